//! TLS, an HTTP client for plain threads, and the pace of retries.

mod body;
mod http;
mod pace;
pub mod proxy;
pub mod response;
mod runtime;
pub mod server;
pub mod tls;
pub mod tls_settings;

pub use body::Body;
pub use http::{Client, bare_client};
pub use pace::{DISK_FULL_PAUSE, Pace, backoff};
pub use response::Response;
pub use runtime::runtime;
