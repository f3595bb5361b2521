//! How a sealed file becomes messages, and what their headers say. No client is needed for this.

use crate::base::time;
use crate::format::container::Link;
use crate::sys::error::{Doing, Error, Result};
use crate::transport::connector::Parcel;

const STREAM: &str = "cdnilog-stream";
const SEQUENCE: &str = "cdnilog-sequence";
const RECORD_TYPE: &str = "record-type";
const ACCOUNT: &str = "account-id";
/// The fields of a record type that its name does not give, as a sidecar would state them.
const LAYOUT: &str = "cdnilog-layout";
/// A file's link, on its last message and [some others](Outgoing::headers). A heartbeat is a link alone.
const LINK: &str = "cdnilog-link";
/// The length of a UUID.
const MAX_STREAM_ID: usize = 36;

/// A sealed file, as the messages that it is sent as.
pub struct Outgoing<'o> {
    pub records: Vec<&'o [u8]>,
    pub link: &'o Link,
    /// A heartbeat's payload.
    pub link_text: String,
    stream: &'o str,
    record_type: Option<&'o str>,
    account: Option<&'o str>,
    layout: Option<String>,
}

pub fn read_file(parcel: &Parcel) -> Result<Vec<u8>> {
    std::fs::read(parcel.path).doing("read", parcel.path.display())
}

/// The records of a file, each of which stands after its length.
fn split(mut file: &[u8]) -> Option<Vec<&[u8]>> {
    let mut records = Vec::new();
    while !file.is_empty() {
        let length = prost::encoding::decode_varint(&mut file).ok()?;
        records.push(file.split_off(..usize::try_from(length).ok()?)?);
    }
    Some(records)
}

impl<'o> Outgoing<'o> {
    /// `file` is the parcel's content.
    pub fn new(parcel: &Parcel<'o>, file: &'o [u8], stream: &'o str) -> Result<Outgoing<'o>> {
        let description = parcel.description;
        let (Some(records), Some(link)) = (split(file), &description.link) else {
            return Err(Error::needs_operator(format!(
                "{} was made for another transport, and cannot go to Kafka; give it up with `cdnilog abandon`",
                parcel.path.display()
            )));
        };
        let layout = description.layout();
        let is_named_fully = layout.definition.is_none()
            && layout.include_headers.is_empty()
            && layout.cdni_fields.is_empty()
            && layout.percent_escapes.is_none();
        Ok(Outgoing {
            records,
            link,
            link_text: serde_json::json!(link).to_string(),
            stream,
            record_type: description.record_type.as_deref(),
            account: description.account_id.as_deref(),
            layout: (!is_named_fully).then(|| layout.to_json()),
        })
    }

    /// The headers of the record at `place`. `digits` is room for its number.
    pub fn headers<'h>(
        &'h self,
        place: usize,
        digits: &'h mut itoa::Buffer,
    ) -> impl Iterator<Item = (&'static str, &'h str)> {
        let records_after = self.records.len() - 1 - place;
        let number = self.link.total_records.saturating_sub(records_after as u64);
        // Gaps ride on every message, since the last may turn out too large.
        let has_gaps = !self.link.gaps.is_empty() || !self.link.recalled.is_empty();
        // A receiver finds an overlap by the node's name. One of version 0.1 would take a mend before its records.
        let names_the_node = number == 1 && self.link.mended.is_empty();
        let has_link = records_after == 0 || has_gaps || names_the_node;
        let headers = [
            (STREAM, Some(self.stream)),
            (RECORD_TYPE, self.record_type),
            (ACCOUNT, self.account),
            (LAYOUT, self.layout.as_deref()),
            (SEQUENCE, Some(digits.format(number))),
            (LINK, has_link.then_some(self.link_text.as_str())),
        ];
        headers.into_iter().filter_map(|(key, value)| Some((key, value?)))
    }

    pub fn heartbeat_headers(&self) -> [(&'static str, &str); 2] {
        [(STREAM, self.stream), (LINK, &self.link_text)]
    }
}

/// What a message's headers say. Those of other producers may say nothing.
#[derive(Default)]
pub struct Labels<'m> {
    /// Set only on a message of ours, which also has a number or a link.
    pub stream: Option<&'m str>,
    pub number: Option<u64>,
    pub link: Option<Link>,
    /// A description of the record's fields, or else the name of its type.
    pub layout: Option<&'m [u8]>,
}

impl<'m> Labels<'m> {
    /// Where a header is repeated, the first counts.
    pub fn read(headers: impl Iterator<Item = (&'m str, &'m [u8])>) -> Labels<'m> {
        let mut values = [None; 5];
        for (key, value) in headers {
            if let Some(at) = [STREAM, SEQUENCE, LINK, LAYOUT, RECORD_TYPE].iter().position(|&known| known == key) {
                values[at].get_or_insert(value);
            }
        }
        let [stream, number, link, layout, record_type] = values;
        let number = number.and_then(time::parse_integer);
        let link = link.and_then(|link| serde_json::from_slice::<Link>(link).ok());
        let stream = stream.and_then(|stream| std::str::from_utf8(stream).ok());
        let stream = stream.filter(|stream| stream.len() <= MAX_STREAM_ID && (number.is_some() || link.is_some()));
        Labels { stream, number, link, layout: layout.or(record_type) }
    }
}

pub struct Incoming<'m> {
    pub topic: &'m str,
    pub partition: i32,
    pub offset: i64,
    /// The broker's timestamp, in milliseconds.
    pub milliseconds: i64,
    pub labels: Labels<'m>,
    pub payload: &'m [u8],
}
