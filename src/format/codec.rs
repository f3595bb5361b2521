//! Record types: which fields a record has, and how one record is written and read.
//!
//! Framing, headers and hashes belong to [`crate::format::container`].

mod decode;
mod direct;
mod encode;
mod error;
mod field;
mod form;
mod names;
mod protobuf;
mod record_type;
mod redact;
mod row;
pub mod rule;
mod scrub;
mod seen;
mod split;
mod value;
mod write;

pub use decode::{Decoder, MAX_RECORD};
pub use encode::{Billed, Encoder, Workspace};
pub use error::BadType;
pub use field::{Column, Field};
pub use form::{is_host, is_printable};
pub use protobuf::push_delimited;
pub use record_type::{CDNI, Custom, Encoding, Percent, RecordType};
pub use redact::Redactor;
pub use row::{Flaws, Row};
pub use scrub::without_copies;

#[cfg(test)]
mod tests;
