//! Writes one record in one record type, through a destination's transforms.

use std::sync::atomic::{AtomicBool, Ordering};

use super::direct::{Direct, LastSecond};
use super::field::Field;
use super::form::is_address;
use super::protobuf;
use super::record_type::{Encoding, Percent, RecordType};
use super::scrub::{self, Carrier, Hidden};
use super::seen::{Role, Seen};
use super::value::Value;
use super::write::{is_not_printable, push_cdni, push_csv, push_host, push_json, push_literal, push_whitespace};
use crate::base::json;
use crate::base::record::{Number, Record, Side, Slot, Text, Wanted};
use crate::base::rollup::{Measures, Request};
use crate::base::scan;
use crate::base::time::{MILLISECOND, Nanos};
use crate::format::cmcd;
use crate::format::transform::{Chain, Nonces, Rules, Scratch};

struct Output {
    field: Field,
    chain: Chain,
    /// Set if a hidden value must be taken out of it.
    carrier: Option<(Slot, Carrier)>,
    role: Option<Role>,
    is_withheld: bool,
    is_quoted: bool,
    /// RFC 7937's `s-hostname`, unless a transform gives it a form of its own.
    is_host: bool,
    /// What stands before the value in JSON; in protobuf, a header's name.
    label: Vec<u8>,
    /// Set if a record of RFC 7937 has the value just as it is.
    direct: Option<Direct>,
}

/// The transforms of the fields that a session id may have come from.
struct SessionSources {
    uri: Chain,
    header: Slot,
    header_is_redacted: bool,
}

pub struct Encoder {
    record_type: RecordType,
    outputs: Vec<Output>,
    session_sources: Option<SessionSources>,
    hidden: Hidden,
    has_completion: bool,
    has_duration: bool,
    has_body_size: bool,
    shows_status: bool,
    shows_cached: bool,
    /// The unit that the receiver gets the duration in, if at all.
    duration_unit: Option<Nanos>,
    /// Whether whitespace records have [`Percent::Escapes`].
    escapes_percent: AtomicBool,
}

/// Memory that one thread's encoders share.
pub struct Workspace {
    texts: Texts,
    seen: Seen,
    last_second: LastSecond,
}

/// Room for the texts that a field's value passes through.
struct Texts {
    scratch: Scratch,
    decoded: Vec<u8>,
    buffers: scrub::Buffers,
}

impl Workspace {
    pub fn new(nonces: Nonces) -> Workspace {
        let texts = Texts { scratch: Scratch::new(nonces), decoded: Vec::new(), buffers: scrub::Buffers::default() };
        Workspace { texts, seen: Seen::default(), last_second: LastSecond::default() }
    }
}

/// What the receiver of one record will bill.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Billed {
    /// The completion time, or the start where the record type cannot carry it.
    pub time: Option<Nanos>,
    /// The time that the record shows.
    pub stamp: Option<Nanos>,
    pub bytes: u64,
    pub is_body_size: bool,
}

/// The start that, with the duration in whole milliseconds, gives the completion time back exactly.
fn start(record: &Record) -> Option<Nanos> {
    let duration = record.number(Number::Duration).unwrap_or(0) / MILLISECOND * MILLISECOND;
    Some(record.number(Number::End)?.saturating_sub(duration))
}

impl Encoder {
    /// A field that `is_allowed` refuses keeps its place, and is always null.
    pub fn new(record_type: RecordType, rules: &Rules, is_allowed: impl Fn(&Field) -> bool) -> Encoder {
        let hidden = Hidden::new(rules);
        let outputs = record_type.columns.iter().map(|column| {
            let mut label = Vec::new();
            if record_type.encoding == Encoding::Json {
                json::push_string(column.name.as_bytes(), &mut label);
                label.push(b':');
            } else {
                label.extend_from_slice(column.header_name().unwrap_or_default().as_bytes());
            }
            let output = Output {
                field: column.field.clone(),
                chain: column.field.slot().map(|slot| rules.chain(&slot)).unwrap_or_default(),
                carrier: column
                    .field
                    .slot()
                    .and_then(|slot| hidden.carrier(&slot, rules).map(|carrier| (slot, carrier))),
                role: Role::of(&column.field),
                is_withheld: !is_allowed(&column.field),
                is_quoted: column.field.is_quoted(),
                is_host: column.field == Field::Text(Slot::Text(Text::ServerName))
                    && !rules.names(&Slot::Text(Text::ServerName)),
                label,
                direct: None,
            };
            let is_unchanged = output.chain.is_empty() && output.carrier.is_none() && !output.is_withheld;
            Output { direct: Direct::of(&column.field).filter(|_| is_unchanged), ..output }
        });
        let header = Slot::header(Side::Request, cmcd::SESSION_HEADER);
        let sources = SessionSources {
            uri: rules.chain(&Slot::Text(Text::Uri)),
            header_is_redacted: rules.names(&header),
            header,
        };
        let is_exposed = !rules.stands_alone(&Slot::Text(Text::SessionId))
            && (sources.header_is_redacted || !sources.uri.is_empty());
        let shows = |field: Field| record_type.has(&field) && is_allowed(&field);
        let duration_unit = shows(Field::TimeTaken).then_some(1).or(shows(Field::TotalMs).then_some(MILLISECOND));
        Encoder {
            shows_status: shows(Field::Status(Number::Status)),
            shows_cached: shows(Field::Cached),
            duration_unit,
            outputs: outputs.collect(),
            session_sources: is_exposed.then_some(sources),
            has_completion: record_type.has(&Field::Clock),
            has_duration: record_type.has(&Field::TotalMs) || record_type.has(&Field::TimeTaken),
            has_body_size: record_type.has(&Field::BilledBytes) || record_type.has(&Field::Number(Number::EntityBytes)),
            escapes_percent: AtomicBool::new(record_type.percent == Percent::Escapes),
            hidden,
            record_type,
        }
    }

    /// For a stream that version 0.1 began. Only the ledger knows that, so it is said after compiling, and before the
    /// first record.
    pub fn keep_escaping_percent(&self) {
        self.escapes_percent.store(true, Ordering::Release);
    }

    fn writes_literal_whitespace(&self) -> bool {
        self.record_type.encoding == Encoding::Whitespace && !self.escapes_percent.load(Ordering::Acquire)
    }

    pub fn record_type(&self) -> &RecordType {
        &self.record_type
    }

    /// Adds what it reads of a record.
    pub fn add_wanted(&self, wanted: &mut Wanted) {
        self.record_type.add_wanted(wanted);
        self.hidden.slots().for_each(|slot| wanted.add(slot));
    }

    #[inline]
    pub fn billed(&self, record: &Record) -> Billed {
        let end = record.number(Number::End);
        let total = record.number(Number::TotalBytes);
        let body = record.number(Number::EntityBytes).filter(|_| self.has_body_size && total.is_none());
        let stamp = if self.has_completion { end } else { start(record) };
        Billed {
            time: if self.has_duration { end } else { stamp },
            stamp,
            bytes: total.or(body).unwrap_or(0),
            is_body_size: body.is_some(),
        }
    }

    /// What the receiver's rollups will take from the record that was encoded last.
    #[inline]
    pub fn request<'w>(&self, record: &Record, billed: &Billed, workspace: &'w Workspace) -> Request<'w> {
        let has_size = billed.is_body_size || record.number(Number::TotalBytes).is_some();
        let micros = record.number(Number::Duration).and_then(|nanos| match self.duration_unit? {
            MILLISECOND => Some(nanos / MILLISECOND * 1000),
            _ => Some(nanos / 1000),
        });
        Request {
            time: billed.time,
            host: workspace.seen.host(),
            ccid: workspace.seen.ccid(),
            group_id: workspace.seen.region(),
            status: record.number(Number::Status).filter(|_| self.shows_status),
            is_hit: record.number(Number::Cached).filter(|_| self.shows_cached).map(|hit| hit == 1),
            measures: Measures { bytes: has_size.then_some(billed.bytes), is_body_size: billed.is_body_size, micros },
        }
    }

    /// Appends the record, with no delimiter after it.
    pub fn encode(&self, record: &Record, workspace: &mut Workspace, out: &mut Vec<u8>) {
        let begin = out.len();
        match self.record_type.encoding {
            Encoding::Cdni => self.encode_cdni(record, workspace, out),
            Encoding::Csv => self.each_value(record, workspace, |_, value| {
                push_csv(value, out);
                out.push(b',');
            }),
            Encoding::Whitespace => {
                let percent = if self.writes_literal_whitespace() { Percent::Literal } else { Percent::Escapes };
                self.each_value(record, workspace, |_, value| {
                    push_whitespace(value, percent, out);
                    out.push(b' ');
                });
            }
            Encoding::Json => self.each_value(record, workspace, |output, value| {
                if !matches!(value, Value::Null) {
                    out.push(if out.len() == begin { b'{' } else { b',' });
                    out.extend_from_slice(&output.label);
                    push_json(value, out);
                }
            }),
            Encoding::Protobuf => self.each_value(record, workspace, |output, value| {
                protobuf::push(&output.field, &output.label, value, out)
            }),
        }
        match self.record_type.encoding {
            Encoding::Json => out.extend_from_slice(if out.len() == begin { b"{}" } else { b"}" }),
            Encoding::Protobuf => {}
            _ => _ = out.pop(),
        }
    }

    /// Each value has a tab after it.
    #[inline(always)]
    fn encode_cdni(&self, record: &Record, workspace: &mut Workspace, out: &mut Vec<u8>) {
        workspace.seen.clear();
        for output in &self.outputs {
            match output.direct {
                Some(direct) => direct.push(record, &mut workspace.last_second, &mut workspace.seen, out),
                None => self.push_cdni_value(output, record, workspace, out),
            }
        }
    }

    #[inline(never)]
    fn push_cdni_value(&self, output: &Output, record: &Record, workspace: &mut Workspace, out: &mut Vec<u8>) {
        let value = self.value(output, record, &mut workspace.texts);
        if let (Value::Text(text), Some(role)) = (value, output.role) {
            workspace.seen.note(role, text, Encoding::Cdni);
        }
        match value {
            Value::Text(name) if output.is_host && !name.is_empty() => push_host(name, out),
            _ => push_cdni(value, output.is_quoted, out),
        }
        out.push(b'\t');
    }

    /// The same encoder, with every value written the general way.
    #[cfg(test)]
    pub(super) fn without_short_cuts(mut self) -> Encoder {
        self.outputs.iter_mut().for_each(|output| output.direct = None);
        self
    }

    pub(super) fn each_field(&self, record: &Record, workspace: &mut Workspace, mut visit: impl FnMut(&Field, Value)) {
        self.each_value(record, workspace, |output, value| visit(&output.field, value));
    }

    /// Fills `out` with the record's numbers, and with the texts that would be written.
    pub fn transform(&self, record: &Record, workspace: &mut Workspace, out: &mut Record) {
        out.clear();
        out.copy_numbers(record);
        self.each_value(record, workspace, |output, value| {
            if let (Some(slot), Value::Text(text)) = (output.field.slot(), value) {
                let text = out.store(text);
                out.set_slot(&slot, Some(text));
            }
        });
    }

    /// Each encoding gets a loop of its own, in which a field leads straight to the code that writes it.
    fn each_value(&self, record: &Record, workspace: &mut Workspace, mut push: impl FnMut(&Output, Value)) {
        let Workspace { texts, seen, .. } = workspace;
        seen.clear();
        let is_literal = self.writes_literal_whitespace();
        for output in &self.outputs {
            let value = self.value(output, record, texts);
            if let (Value::Text(text), Some(role)) = (value, output.role) {
                if is_literal && scan::has_any(text, |byte| is_not_printable(byte) | (byte == b'"')) {
                    // The receiver decodes nothing.
                    let mut written = Vec::new();
                    push_literal(text, &mut written);
                    seen.note(role, &written, Encoding::Whitespace);
                } else {
                    seen.note(role, text, self.record_type.encoding);
                }
            }
            push(output, value);
        }
    }

    #[inline(always)]
    fn value<'v>(&self, output: &Output, record: &'v Record, workspace: &'v mut Texts) -> Value<'v> {
        if output.is_withheld {
            return Value::Null;
        }
        let number = |number, value: fn(u64) -> Value<'v>| record.number(number).map_or(Value::Null, value);
        let text = match &output.field {
            Field::Date => return number(Number::End, Value::Date),
            Field::Clock => return number(Number::End, Value::Clock),
            Field::TimeTaken => return number(Number::Duration, Value::Seconds),
            Field::StartNs => return start(record).map_or(Value::Null, Value::Integer),
            Field::StartIso => return start(record).map_or(Value::Null, Value::Iso),
            Field::TotalMs => return number(Number::Duration, |nanos| Value::Integer(nanos / MILLISECOND)),
            Field::Upstream(which) if record.number(Number::Cached) == Some(1) => {
                return Value::Integer(record.number(*which).unwrap_or(0));
            }
            Field::Number(which) | Field::Upstream(which) => return number(*which, Value::Integer),
            Field::Status(which) => return number(*which, Value::Status),
            Field::Cached => return number(Number::Cached, |hit| Value::Flag(hit == 1)),
            Field::BilledBytes => return record.billed_bytes().map_or(Value::Null, Value::Integer),
            Field::Text(Slot::Text(Text::SessionId)) => {
                record.text(Text::SessionId).filter(|_| !self.session_is_redacted(record, workspace))
            }
            Field::Text(slot) => record.get(slot),
            Field::UpstreamUri => record.upstream_uri(),
            Field::AnyUri => record.text(Text::Uri).or_else(|| record.upstream_uri()),
            Field::TransformedUri => match (record.text(Text::Uri), record.upstream_uri()) {
                (Some(original), Some(transformed)) if original != transformed => Some(transformed),
                (_, Some(_)) => return Value::Text(b""),
                (_, None) => None,
            },
            Field::Unknown => None,
        };
        let Some(mut text) = text else { return Value::Null };
        if let Some(carrier) = &output.carrier {
            text = self.hidden.scrub(text, carrier, record, &mut workspace.buffers, &mut workspace.scratch);
        }
        let text = output.chain.apply(text, &mut workspace.scratch);
        // RFC 7937 allows nothing but an address in `s-ip`.
        let is_valid =
            |text: &&[u8]| !matches!(output.field, Field::Text(Slot::Text(Text::ServerIp))) || is_address(text);
        text.filter(is_valid).map_or(Value::Null, Value::Text)
    }

    /// Whether the session id stood in a field whose transforms take it out.
    fn session_is_redacted(&self, record: &Record, workspace: &mut Texts) -> bool {
        let Some(sources) = &self.session_sources else { return false };
        let session = record.text(Text::SessionId);
        let in_header = record.get(&sources.header).and_then(|header| Some(&header[cmcd::session_in(header)?]));
        if in_header == session {
            return sources.header_is_redacted;
        }
        let Some(uri) = record.text(Text::Uri).or_else(|| record.upstream_uri()) else { return false };
        let Texts { scratch, decoded, .. } = workspace;
        let mut holds_session = |uri: &[u8]| {
            cmcd::session_in_uri(uri, decoded) == session
                || session.is_some_and(|session| memchr::memmem::find(uri, session).is_some())
        };
        holds_session(uri) && !sources.uri.apply(uri, scratch).is_some_and(holds_session)
    }
}
