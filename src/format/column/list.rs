//! The columns of the store, each declared once.
//!
//! To add one, put it at the end of [`ALL`], with a constant if a report reads it. Columns are read by name, so in a
//! segment from before it existed it is null. A released column never changes, nor does its place, which is its field id.

use crate::base::record::{Number, Record, Text};
use crate::format::column::{ending, keys};
use crate::format::filter::Type;

#[derive(Clone, Copy, Debug)]
pub struct Column {
    pub name: &'static str,
    pub content: Content,
    pub layout: Layout,
    pub index: Index,
}

/// A column's type, and where a record has its value.
#[derive(Clone, Copy, Debug)]
pub enum Content {
    /// In microseconds.
    Time(fn(&Record) -> Option<u64>),
    Number(Number),
    Text(Text),
    Flag(Number),
    DerivedNumber(fn(&Record) -> Option<u64>),
    DerivedText(fn(&Record) -> Option<&[u8]>),
    /// Other headers and unknown fields, as a JSON object.
    Extra,
    FileId,
    Terminal,
    /// The node that made the file which the record came in.
    Node,
    Source,
    /// The country that `c_groupid` begins with.
    Region,
}

#[derive(Clone, Copy, Debug)]
pub enum Layout {
    Dictionary,
    /// For values that are mostly all different, whose dictionary would be built only to be thrown away.
    Plain,
    /// Packed differences are as small as compression would make these, and far quicker to read.
    Deltas,
}

/// What a segment says of each row group, so that a search can pass over it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    None,
    /// The least and the greatest value, and the number of nulls.
    Range,
    /// Those, and a Bloom filter. Only a text can have one.
    Bloom,
}

const fn column(name: &'static str, content: Content) -> Column {
    Column { name, content, layout: Layout::Dictionary, index: Index::Range }
}

const fn number(name: &'static str, number: Number) -> Column {
    column(name, Content::Number(number))
}

const fn text(name: &'static str, text: Text) -> Column {
    column(name, Content::Text(text))
}

fn micros(record: &Record, number: Number) -> Option<u64> {
    record.number(number).map(|nanos| nanos / 1000)
}

/// `cs-uri`, where it differs from `u-uri`.
fn other_uri(record: &Record) -> Option<&[u8]> {
    record.text(Text::Uri).filter(|&uri| Some(uri) != record.upstream_uri())
}

/// The completion time.
pub const TIME: Column = column("time", Content::Time(|record| micros(record, Number::End))).laid_out(Layout::Deltas);
pub const HOST: Column = text("host", Text::Host).indexed(Index::Bloom);
/// The size that is billed.
pub const BYTES: Column = column("bytes", Content::DerivedNumber(Record::billed_bytes)).laid_out(Layout::Deltas);
pub const DURATION_MICROS: Column =
    column("duration_us", Content::DerivedNumber(|record| micros(record, Number::Duration))).laid_out(Layout::Deltas);
pub const STATUS: Column = number("sc_status", Number::Status);
pub const TOTAL_BYTES: Column = number("sc_total_bytes", Number::TotalBytes).laid_out(Layout::Deltas);
pub const CACHED: Column = column("s_cached", Content::Flag(Number::Cached));
pub const UPSTREAM_URI: Column =
    column("u_uri", Content::DerivedText(Record::upstream_uri)).laid_out(Layout::Plain).indexed(Index::None);
pub const GROUP_ID: Column = text("c_groupid", Text::GroupId);
pub const CCID: Column = text("ccid", Text::Ccid).indexed(Index::Bloom);
pub const SESSION_ID: Column = text("s_sid", Text::SessionId).indexed(Index::Bloom);
pub const USER_AGENT: Column = text("user_agent", Text::UserAgent).indexed(Index::None);
/// These three are worked out as a record is stored, so that a report reads no long text.
pub const CONTENT_KEY: Column =
    column("content_key", Content::DerivedNumber(|record| record.upstream_uri().map(keys::content_key)));
pub const SESSION_KEY: Column =
    column("session_key", Content::DerivedNumber(|record| record.text(Text::SessionId).map(keys::key)));
pub const TERMINAL: Column = column("terminal", Content::Terminal);
pub const FILE_ID: Column = column("file_id", Content::FileId);
pub const NODE: Column = column("node", Content::Node);
pub const ENDED_EARLY: Column = column("ended_early", Content::DerivedText(ending::of_record));
/// It is in a segment's path, and not in its file.
pub const SOURCE: Column = column("source", Content::Source);
/// It is in no file either, and is there so that a filter can name each of the rollups' dimensions.
pub const REGION: Column = column("region", Content::Region);

/// The columns of a Parquet file.
pub const ALL: &[Column] = &[
    TIME,
    HOST,
    BYTES,
    DURATION_MICROS,
    STATUS,
    TOTAL_BYTES,
    number("sc_entity_bytes", Number::EntityBytes).laid_out(Layout::Deltas),
    CACHED,
    text("cs_method", Text::Method),
    UPSTREAM_URI,
    column("cs_uri", Content::DerivedText(other_uri)).laid_out(Layout::Plain).indexed(Index::None),
    text("protocol", Text::Protocol),
    GROUP_ID,
    text("c_ip", Text::ClientIp).indexed(Index::Bloom),
    CCID,
    SESSION_ID,
    text("s_hostname", Text::ServerName),
    text("s_ip", Text::ServerIp),
    number("s_port", Number::ServerPort),
    text("s_shortname", Text::ShortName),
    USER_AGENT,
    text("referer", Text::Referer).indexed(Index::None),
    text("request_range", Text::Range).indexed(Index::None),
    text("content_type", Text::ContentType),
    number("sc_header_size_bytes", Number::HeaderBytes),
    number("s_time_first_ms", Number::FirstByteMs),
    number("s_sdur_ms", Number::SessionMs),
    number("s_time_upstream_ms", Number::UpstreamMs),
    number("s_upstream_status", Number::UpstreamStatus),
    number("s_upstream_header_size_bytes", Number::UpstreamHeaderBytes),
    number("s_upstream_total_bytes", Number::UpstreamBytes),
    column("extra", Content::Extra).indexed(Index::None),
    FILE_ID,
    CONTENT_KEY,
    SESSION_KEY,
    TERMINAL,
    NODE,
    ENDED_EARLY,
];

impl Column {
    /// The name of the stored column that it is, or that a reader works it out from.
    pub fn stored_name(&self) -> &'static str {
        if self.name == REGION.name { GROUP_ID.name } else { self.name }
    }

    const fn laid_out(self, layout: Layout) -> Column {
        Column { layout, ..self }
    }

    const fn indexed(self, index: Index) -> Column {
        Column { index, ..self }
    }

    /// Its place in [`readable`].
    pub fn place(&self) -> usize {
        ALL.iter().position(|column| column.name == self.name).unwrap_or(ALL.len())
    }

    pub fn kind(&self) -> Type {
        match self.content {
            Content::Time(_) => Type::Time,
            Content::Number(_) | Content::DerivedNumber(_) | Content::Terminal => Type::Number,
            Content::Flag(_) => Type::Flag,
            Content::Text(_) | Content::DerivedText(_) | Content::Extra => Type::Text,
            Content::FileId | Content::Node | Content::Source | Content::Region => Type::Text,
        }
    }
}

/// Every column that a stored row has: those of its Parquet file, and [`SOURCE`].
pub fn readable() -> impl Iterator<Item = Column> {
    ALL.iter().copied().chain([SOURCE])
}

/// Those, and what a reader works out from them.
pub fn searchable() -> impl Iterator<Item = Column> {
    readable().chain([REGION])
}

/// What a filter over these columns is parsed against.
pub fn schema(columns: &[Column]) -> Vec<(&'static str, Type)> {
    columns.iter().map(|column| (column.name, column.kind())).collect()
}
