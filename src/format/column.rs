//! The columns of the store, and the filters that are written over them. `docs/reference/store.md` describes the columns.

pub mod ending;
pub mod keys;
mod list;
pub mod nulling;
mod record_filter;
mod record_values;
pub mod terminals;

pub use list::*;
pub use record_filter::RecordFilter;
pub use record_values::{RecordValues, Stored, push_extra};
