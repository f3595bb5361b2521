//! What a file says about itself: in a remark, in a JSON container's head, or in a sidecar.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Container;
use crate::base::id::Sequence;
use crate::base::text::without_bom;
use crate::base::time::{self, Nanos, TimeSpan, Timestamp};
use crate::format::codec::{BadType, Billed, Custom, Encoding, Percent, RecordType};

/// The key in a container's `metadata`, and the word that opens a remark, for what only cdnilog reads.
pub(super) const KEY: &str = "cdnilog";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GapKind {
    /// A log went away before it was read to its end.
    LogVanished,
    /// Lines could not be parsed, and are in the edge's quarantine.
    RejectedLines,
    /// A record was too large for the transport.
    OversizedRecord,
    /// An operator gave up on files that were waiting.
    Abandoned,
    /// A relay's own source has a gap.
    Upstream,
    /// A log may repeat lines that were sent before, and is held for the edge's operator.
    LogInDoubt,
    /// Lines that were sent to the edge, by syslog or through a pipe, may not have reached it.
    NotReceived,
    /// The destination has a `filter` or a `sample`.
    Filtered,
    /// A kind that a later release defines.
    #[serde(other)]
    Other,
}

impl std::fmt::Display for GapKind {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            GapKind::LogVanished => "a log went away before it was read to its end",
            GapKind::RejectedLines => "the edge rejected lines that it could not parse",
            GapKind::OversizedRecord => "a record was too large for the transport, or its receiver refused it",
            GapKind::Abandoned => "the edge's operator gave up on sending some records",
            GapKind::Upstream => "a source of the relay has a gap",
            GapKind::LogInDoubt => "a log may repeat lines that were sent before, so the edge holds them back",
            GapKind::NotReceived => "lines that a server sent to the edge may not have reached it",
            GapKind::Filtered => "the sender leaves records out, by a `filter` or a `sample`",
            GapKind::Other => "of a kind that this release does not know",
        })
    }
}

/// Something that may have cost a partner records. It says when, and never how many.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    pub kind: GapKind,
    pub from: Timestamp,
    pub until: Timestamp,
}

impl Gap {
    pub fn new(kind: GapKind, times: TimeSpan) -> Gap {
        Gap { kind, from: times.first, until: times.last }
    }

    pub fn times(&self) -> TimeSpan {
        TimeSpan::new(self.from, self.until)
    }

    pub fn is_within(&self, others: &[Gap]) -> bool {
        others.iter().any(|other| other.kind == self.kind && other.from <= self.from && self.until <= other.until)
    }
}

/// A file's place in its stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Link {
    pub stream: String,
    /// Counts from 1.
    pub sequence: Sequence,
    pub node: String,
    /// The SHA-256 of the stream's previous file, uncompressed.
    pub previous: Option<String>,
    /// The stream's totals, this file included.
    pub total_records: u64,
    pub total_bytes: u64,
    pub opened: Timestamp,
    pub closed: Timestamp,
    /// Every request that ended before this is in this file or an earlier one, gaps aside.
    pub watermark: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub gaps: Vec<Gap>,
    /// The gaps of earlier files that lie within one of these have been made good.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mended: Vec<Gap>,
    /// In a stream of messages: the open gaps that heartbeats have declared since its last record.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recalled: Vec<Gap>,
    /// The relays that its records have come through.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<String>,
    /// Files of version 0.1 do not say whom they are for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub addressee: Option<Addressee>,
    /// The files, up to this one, that hold a request or a gap from before their predecessor's watermark, or from after their own
    /// closing. So a receiver that lacks a file knows which periods it may touch. Files of version 0.1 do not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outliers: Option<Vec<Outliers>>,
}

/// Two streams from one `sender` to different partners are meant to be apart, however their times overlap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addressee {
    /// Stands for the state folder that writes the stream.
    pub sender: String,
    /// Stands for the partner. It means something only beside the same `sender`.
    pub partner: String,
    /// Stands for a scope of the partner's HostIndex, if the stream has only that. Two scopes are apart too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
}

/// A run of files, some of which hold requests that are late, backfilled or ahead of the clock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outliers {
    /// The first and the last file.
    pub files: (Sequence, Sequence),
    /// Holds every such request.
    pub times: TimeSpan,
}

/// What some records add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Extent {
    pub records: u64,
    pub bytes: u64,
    /// How many records have only their body's size.
    pub body_sizes: u64,
    /// The earliest and the latest time that a record shows.
    pub first: Option<Nanos>,
    pub last: Option<Nanos>,
    /// The same of the times that they are billed at.
    pub billed: Option<(Nanos, Nanos)>,
}

impl Extent {
    #[inline]
    pub fn add(&mut self, billed: Billed) {
        let (first, last) = (billed.stamp, billed.stamp);
        self.merge(Extent {
            records: 1,
            bytes: billed.bytes,
            body_sizes: u64::from(billed.is_body_size),
            first,
            last,
            billed: billed.time.map(|time| (time, time)),
        });
    }

    #[inline]
    pub fn merge(&mut self, other: Extent) {
        self.records += other.records;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.body_sizes += other.body_sizes;
        self.first = self.first.into_iter().chain(other.first).min();
        self.last = self.last.max(other.last);
        self.billed = time::widen(self.billed, other.billed);
    }
}

/// The draft's container metadata (section 5.1), and what cdnilog adds under its own key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Description {
    pub shortname: Option<String>,
    pub account_id: Option<String>,
    pub record_type: Option<String>,
    pub include_headers: Vec<String>,
    pub transforms: Vec<Value>,
    pub secret_stores: Vec<Value>,
    pub id: Option<String>,
    pub container_type: Option<Container>,
    /// The record type, where no specification defines it.
    pub definition: Option<Custom>,
    /// The fields of RFC 7937 records that stand without their directives.
    pub cdni_fields: Vec<String>,
    /// Whether whitespace records have percent-escapes. cdnilog's own files have them unless this says otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub percent_escapes: Option<bool>,
    pub extent: Option<Extent>,
    /// The SHA-256 of the described file, uncompressed. Only a description outside the file has it.
    pub sha256: Option<String>,
    pub link: Option<Link>,
}

impl Description {
    pub fn of(record_type: &RecordType, container: Container) -> Description {
        Description {
            record_type: Some(record_type.name.clone()),
            container_type: Some(container),
            definition: record_type.as_custom(),
            // Files with escapes stay as version 0.1 wrote them, with no mark.
            percent_escapes: (record_type.encoding == Encoding::Whitespace && record_type.percent == Percent::Literal)
                .then_some(false),
            ..Description::default()
        }
    }

    /// Just the part that says how to read the records.
    pub fn layout(&self) -> Description {
        let Description { record_type, include_headers, definition, cdni_fields, percent_escapes, .. } = self.clone();
        Description { record_type, include_headers, definition, cdni_fields, percent_escapes, ..Description::default() }
    }

    /// Whether cdnilog wrote it.
    fn is_own(&self) -> bool {
        self.id.is_some() || self.link.is_some()
    }

    pub fn percent(&self) -> Percent {
        if self.percent_escapes.unwrap_or(self.is_own()) { Percent::Escapes } else { Percent::Literal }
    }

    /// This description, with what `other` says of the records where it is silent.
    pub fn or(mut self, other: &Description) -> Description {
        if !self.is_own() {
            self.percent_escapes = self.percent_escapes.or(other.percent_escapes);
        }
        if self.record_type.is_none() {
            self.record_type.clone_from(&other.record_type);
            self.include_headers.clone_from(&other.include_headers);
        }
        self
    }

    /// The record type with its added headers, if the description names one.
    pub fn resolve(&self, customs: &[Custom]) -> Result<Option<RecordType>, BadType> {
        let record_type = if let Some(definition) = &self.definition {
            RecordType::custom(definition)?
        } else if !self.cdni_fields.is_empty() {
            RecordType::cdni_as_declared(&self.cdni_fields.iter().map(String::as_str).collect::<Vec<_>>()).0
        } else if let Some(name) = &self.record_type {
            let mut record_type = RecordType::named(name, customs)?;
            self.include_headers.iter().try_for_each(|header| record_type.include_header(header))?;
            record_type
        } else {
            return Ok(None);
        };
        Ok(Some(RecordType { percent: self.percent(), ..record_type }))
    }

    /// The members that tell when the records were.
    pub(super) fn time_members(extent: Extent) -> Map<String, Value> {
        let mut members = Map::new();
        for (which, time) in [("start", extent.first), ("end", extent.last)] {
            if let Some(time) = time {
                members.insert(format!("timestamp-{which}-ns"), json!(time));
                members.insert(format!("timestamp-{which}-iso8601"), json!(time::iso(time)));
            }
        }
        members
    }

    /// The members of a sidecar, which are those of a JSON container but for `records`.
    pub fn to_members(&self) -> Map<String, Value> {
        let own = json!({
            "id": self.id,
            "container-type": self.container_type,
            "definition": self.definition,
            "cdni-fields": self.cdni_fields,
            "percent-escapes": self.percent_escapes,
            "records": self.extent.map(|extent| extent.records),
            "body-size-stands-in": self.extent.map(|extent| extent.body_sizes).filter(|&count| count > 0),
            "sha256": self.sha256,
            "link": self.link,
        });
        let metadata = json!({
            "record-type": self.record_type,
            "include-headers": self.include_headers,
            "transforms": self.transforms,
            "secret-stores": self.secret_stores,
            KEY: present(own),
        });
        let mut members = present(json!({"shortname": self.shortname}));
        members.extend(self.extent.map(Description::time_members).unwrap_or_default());
        members.extend(present(json!({"account-id": self.account_id, "metadata": present(metadata)})));
        members
    }

    pub fn to_json(&self) -> String {
        Value::Object(self.to_members()).to_string()
    }

    /// Takes what it knows from a sidecar or from a JSON container's members. It fails only on
    /// cdnilog's own part, since other writers' extras must not make a file unreadable.
    pub fn from_members(members: &Map<String, Value>) -> Result<Description, BadDescription> {
        let text = |value: Option<&Value>| value.and_then(Value::as_str).map(str::to_owned);
        let metadata = members.get("metadata").unwrap_or(&Value::Null);
        let list = |key: &str| metadata.get(key).and_then(Value::as_array).cloned().unwrap_or_default();
        let own = metadata.get(KEY).cloned().unwrap_or_else(|| json!({}));
        let own: Description = serde_json::from_value(own).map_err(BadDescription::OwnPart)?;
        Ok(Description {
            shortname: text(members.get("shortname")),
            account_id: text(members.get("account-id")),
            record_type: text(metadata.get("record-type").or(members.get("record-type"))),
            include_headers: list("include-headers").iter().filter_map(|header| text(Some(header))).collect(),
            transforms: list("transforms"),
            secret_stores: list("secret-stores"),
            ..own
        })
    }

    pub fn from_json(text: &[u8]) -> Result<Description, BadDescription> {
        let text = without_bom(text);
        Description::from_members(&serde_json::from_slice(text).map_err(BadDescription::NotAnObject)?)
    }
}

/// A sidecar, or a JSON container's members, that cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum BadDescription {
    #[error("it is not a JSON object: {0}")]
    NotAnObject(serde_json::Error),
    #[error("its `{KEY}` metadata is damaged: {0}")]
    OwnPart(serde_json::Error),
}

/// The members of `object` that are neither null nor empty lists.
fn present(object: Value) -> Map<String, Value> {
    let Value::Object(mut members) = object else { return Map::new() };
    members.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty()));
    members
}
