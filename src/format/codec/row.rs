//! One record as a file holds it: under the file's own names, and not yet interpreted.

use std::ops::Range;

use super::field::{Column, Field};
use crate::base::json;
use crate::base::record::{MAX_BYTES, Number, Record, Side, Slot, Span, Text};
use crate::base::time::{self, DAY_SECONDS, LATEST, MILLISECOND, Nanos, SECOND};
use crate::base::uri;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Null,
    /// Text from a positional record, whose type its field tells.
    Untyped,
    String,
    /// A JSON number, truth value, object or array.
    Literal,
}

#[derive(Debug)]
pub(super) struct Cell {
    pub column: usize,
    pub kind: Kind,
    pub value: Range<usize>,
}

#[derive(Debug, Default)]
pub struct Row {
    pub(super) columns: Vec<Column>,
    pub(super) cells: Vec<Cell>,
    pub(super) buffer: Vec<u8>,
    /// Whether `timestamp-ns` counts microseconds, as in the draft's Figure 4.
    pub(super) is_in_microseconds: bool,
}

/// The values of one record that could not be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flaws {
    pub values: u64,
    /// Whether a time or a size is among them.
    pub affects_billing: bool,
}

#[derive(Default)]
struct Times {
    days: Option<i64>,
    of_day: Option<Nanos>,
    start: Option<Nanos>,
}

impl Row {
    pub(super) fn clear(&mut self) {
        self.cells.clear();
        self.buffer.clear();
        self.is_in_microseconds = false;
    }

    /// The value in a place of a positional record. It is empty if there is none.
    pub(super) fn value_at(&self, place: usize) -> &[u8] {
        self.cells.get(place).map_or(&[], |cell| &self.buffer[cell.value.clone()])
    }

    pub(super) fn values(&self) -> impl Iterator<Item = (&Column, Kind, &[u8])> {
        self.cells.iter().map(|cell| (&self.columns[cell.column], cell.kind, &self.buffer[cell.value.clone()]))
    }

    pub(super) fn push(&mut self, column: usize, kind: Kind, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.buffer.len();
        write(&mut self.buffer);
        self.cells.push(Cell { column, kind, value: start..self.buffer.len() });
    }

    /// Writes the row as a JSON object. `rewrite` may replace the text of any field, given its name.
    pub fn push_json(&self, mut rewrite: impl FnMut(&str, &[u8]) -> Option<Vec<u8>>, out: &mut Vec<u8>) {
        out.push(b'{');
        for (index, cell) in self.cells.iter().enumerate() {
            let column = &self.columns[cell.column];
            let value = &self.buffer[cell.value.clone()];
            if index > 0 {
                out.push(b',');
            }
            json::push_string(column.name.as_bytes(), out);
            out.push(b':');
            match (cell.kind, typed(&column.field, value)) {
                (Kind::Null, _) => out.extend_from_slice(b"null"),
                // White space between the tokens of a nested value would break the line.
                (Kind::Literal, _) => {
                    uri::as_utf8(value, out, |text, out| out.extend(text.iter().filter(|byte| !b"\r\n".contains(byte))))
                }
                (Kind::Untyped, Some(literal)) => out.extend_from_slice(literal),
                _ => json::push_string(rewrite(&column.name, value).as_deref().unwrap_or(value), out),
            }
        }
        out.push(b'}');
    }

    /// Fills `record`. A value that cannot be read is left null, and counted.
    pub fn to_record(&self, record: &mut Record) -> Flaws {
        record.clear();
        // One copy of all is quicker than one of each text.
        record.store(&self.buffer);
        let mut flaws = Flaws::default();
        let mut times = Times::default();
        for cell in self.cells.iter().filter(|cell| cell.kind != Kind::Null) {
            let column = &self.columns[cell.column];
            let value = &self.buffer[cell.value.clone()];
            if read(column, (value, Span::new(cell.value.clone())), record, &mut times).is_none() {
                flaws.values += 1;
                flaws.affects_billing |= matches!(
                    column.field,
                    Field::BilledBytes | Field::Number(Number::TotalBytes | Number::EntityBytes)
                );
            }
        }
        if self.is_in_microseconds {
            times.start = times.start.and_then(|start| start.checked_mul(1000));
        }
        let completion =
            || u64::try_from(times.days?).ok()?.checked_mul(DAY_SECONDS * SECOND)?.checked_add(times.of_day?);
        let end = completion().or_else(|| times.start?.checked_add(record.number(Number::Duration).unwrap_or(0)));
        record.set_number(Number::End, end.filter(|&end| end < LATEST));
        flaws.affects_billing |= record.number(Number::End).is_none();
        let uri = record.span(Text::UpstreamUri).or(record.span(Text::Uri));
        if let Some(authority) = uri.and_then(|uri| Some(uri.part(uri::authority(record.bytes(uri))?))) {
            record.set_host_from(authority);
        }
        flaws
    }
}

/// Whether [`Row::to_record`] can use a value.
pub(super) fn is_readable(column: &Column, value: &[u8]) -> bool {
    let is_text = column.field.slot().is_some() || column.field == Field::Unknown;
    is_text || read(column, (value, Span::new(0..0)), &mut Record::default(), &mut Times::default()).is_some()
}

fn flag(value: &[u8]) -> Option<bool> {
    let is = |word: &[u8]| value.eq_ignore_ascii_case(word);
    (is(b"1") || is(b"true")).then_some(true).or((is(b"0") || is(b"false")).then_some(false))
}

/// The JSON literal for a positional value, if its field is a number or a truth value and it is one.
fn typed<'v>(field: &Field, value: &'v [u8]) -> Option<&'v [u8]> {
    match field {
        Field::Cached if !matches!(value, b"0" | b"1") => {
            flag(value).map(|flag| if flag { &b"true"[..] } else { b"false" })
        }
        Field::TimeTaken
        | Field::StartNs
        | Field::TotalMs
        | Field::Number(_)
        | Field::Upstream(_)
        | Field::BilledBytes
        | Field::Cached => serde_json::from_slice::<serde_json::Number>(value).ok().map(|_| value),
        _ => None,
    }
}

/// The span is that of a copy of the value in the record.
#[inline(always)]
fn read(column: &Column, (value, span): (&[u8], Span), record: &mut Record, times: &mut Times) -> Option<()> {
    let mut set = |number, value: Option<u64>| value.map(|value| record.set_number(number, Some(value)));
    let integer = || time::parse_integer(value).filter(|&number| number <= MAX_BYTES);
    match &column.field {
        Field::Text(Slot::Text(text)) => record.set_span(*text, Some(span)),
        Field::Text(slot) => record.set_slot(slot, Some(span)),
        Field::Unknown => record.push_named(Side::Unknown, column.name.as_bytes(), value),
        _ if value.is_empty() => {}
        Field::AnyUri => record.set_span(Text::Uri, Some(span)),
        Field::UpstreamUri | Field::TransformedUri => record.set_span(Text::UpstreamUri, Some(span)),
        Field::Date => times.days = Some(time::date_prefix(value).filter(|_| value.len() == 10)?),
        Field::Clock => {
            let (seconds, fraction, _) = time::clock_prefix(value).filter(|found| found.2 == value.len())?;
            times.of_day = Some(seconds as u64 * SECOND + fraction.unwrap_or(0));
        }
        Field::StartNs => times.start = Some(time::parse_integer(value)?),
        Field::StartIso => times.start = times.start.or(Some(time::parse_iso(value)?)),
        Field::TimeTaken => set(Number::Duration, time::parse_decimal(value, SECOND))?,
        Field::TotalMs => set(Number::Duration, time::parse_decimal(value, MILLISECOND))?,
        Field::Number(number) | Field::Upstream(number) => set(*number, integer())?,
        Field::BilledBytes => set(Number::TotalBytes, integer())?,
        Field::Status(number) => set(*number, integer().filter(|&code| code < 1000))?,
        Field::Cached => set(Number::Cached, flag(value).map(u64::from))?,
    }
    Some(())
}
