//! Reads, verifies and writes RFC 7937's CDNI Logging Files, and the containers of SVTA's logging extensions.
//!
//! ```
//! use std::io::Cursor;
//!
//! use cdnilog::logfile::{Reader, Record, Writer};
//!
//! let mut record = Record::new();
//! record.set("date", "2026-03-01").set("time", "12:00:00.250").set("sc-total-bytes", "6729891");
//!
//! let mut file = Vec::new();
//! let mut writer = Writer::new(&mut file, "cdni_v1", "cdni_http_request_v1")?;
//! writer.write(&record)?;
//! writer.finish()?;
//!
//! let summary = Reader::new().read(Cursor::new(&file), |record| {
//!     assert_eq!(record.get("sc-total-bytes"), Some("6729891"));
//!     Ok(())
//! })?;
//! assert_eq!(summary.records(), 1);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Every error is a [`std::io::Error`]. Its text is for people, and may change. Its kind is:
//!
//! - [`InvalidData`](std::io::ErrorKind::InvalidData) for a file that is damaged, or cannot be shown to be whole;
//! - [`InvalidInput`](std::io::ErrorKind::InvalidInput) for a name or a record that cannot be written;
//! - otherwise that of the caller's own reader, writer or closure, or of the operating system.

mod reader;
mod record;
mod writer;

pub use reader::{Reader, Summary};
pub use record::Record;
pub use writer::Writer;
