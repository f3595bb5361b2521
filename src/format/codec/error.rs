//! Why a record type cannot be had, and why a record is dropped.

use crate::base::json;
use crate::base::spelling::Unknown;

/// A record type, or one of its fields, that is wrongly named or defined.
#[derive(Debug, thiserror::Error)]
pub enum BadType {
    #[error(transparent)]
    Unknown(#[from] Unknown),
    #[error("a custom record type's encoding is json, csv or whitespace")]
    CustomEncoding,
    #[error("the field `{0}` stands twice")]
    FieldTwice(String),
    #[error("the record type has no time; add `timestamp-ns`")]
    NoTime,
    #[error("`{0}` is not a header; write it like cs-hdr-Range or sc-hdr-Content-Length")]
    NotAHeader(String),
}

/// A record that cannot be read.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadRecord {
    #[error("the record has {found} fields, and its type has {expected}")]
    FieldCount { found: usize, expected: usize },
    #[error("the record has more than {limit} fields")]
    TooManyFields { limit: usize },
    #[error("a field's name is longer than {limit} bytes")]
    LongName { limit: usize },
    #[error("a header's name is too long")]
    LongHeaderName,
    #[error("a quote is never closed")]
    OpenQuote,
    #[error("text follows a closing quote")]
    TextAfterQuote,
    #[error(transparent)]
    Json(#[from] json::Error),
    #[error(transparent)]
    Protobuf(#[from] prost::DecodeError),
    #[error("the protobuf message has a group field, which the schema does not allow")]
    Group,
    #[error("the message is cut short")]
    CutShort,
}
