//! The quick way to write a value of RFC 7937 that no transform touches: straight from the record, with its tab.

use super::field::Field;
use super::record_type::Encoding;
use super::seen::{Role, Seen};
use super::value::Value;
use super::write::{is_not_printable, push_cdni, push_plain};
use crate::base::digits::push_integer;
use crate::base::record::{Number, Record, Slot, Text};
use crate::base::scan;
use crate::base::time::{self, Nanos, SECOND};

/// Each holds the place of its value in a record, even where that is always the same. With a fixed place, the compiler
/// moves the formatting out of the loop over the fields, and so does it for values that are absent.
#[derive(Clone, Copy)]
pub enum Direct {
    Date(Number),
    Clock(Number),
    Seconds(Number),
    Integer(Number),
    Status(Number),
    Flag(Number),
    /// A text that is nearly always short.
    Word(Text),
    GroupId(Text),
    /// `u-uri`, and the text that stands in for it.
    Uri(Text, Text),
    Quoted(Text),
}

/// Most records are of the same second as the one before, so its date and time are kept as text.
pub struct LastSecond {
    start: Nanos,
    /// With its tab.
    date: [u8; 11],
    clock: [u8; 8],
}

impl Default for LastSecond {
    fn default() -> LastSecond {
        LastSecond { start: 0, date: *b"1970-01-01\t", clock: *b"00:00:00" }
    }
}

impl LastSecond {
    #[inline(always)]
    fn turn_to(&mut self, time: Nanos) -> &LastSecond {
        if time.wrapping_sub(self.start) >= SECOND {
            self.write(time);
        }
        self
    }

    #[inline(never)]
    fn write(&mut self, time: Nanos) {
        let mut text = Vec::with_capacity(32);
        time::push_iso(time, &mut text);
        self.start = time / SECOND * SECOND;
        self.date[..10].copy_from_slice(&text[..10]);
        self.clock.copy_from_slice(&text[11..19]);
    }
}

impl Direct {
    pub fn of(field: &Field) -> Option<Direct> {
        Some(match *field {
            Field::Date => Direct::Date(Number::End),
            Field::Clock => Direct::Clock(Number::End),
            Field::TimeTaken => Direct::Seconds(Number::Duration),
            Field::Number(number) => Direct::Integer(number),
            Field::Status(number) => Direct::Status(number),
            Field::Cached => Direct::Flag(Number::Cached),
            Field::UpstreamUri => Direct::Uri(Text::UpstreamUri, Text::Uri),
            Field::Text(Slot::Text(text @ Text::GroupId)) => Direct::GroupId(text),
            Field::Text(Slot::Text(text @ (Text::Method | Text::Protocol))) => Direct::Word(text),
            Field::Text(ref slot @ Slot::Text(text)) if slot.as_header().is_some() => Direct::Quoted(text),
            _ => return None,
        })
    }

    #[inline(always)]
    pub fn push(self, record: &Record, last_second: &mut LastSecond, seen: &mut Seen, out: &mut Vec<u8>) {
        match self {
            Direct::Date(number) if let Some(end) = record.number(number) => {
                out.extend_from_slice(&last_second.turn_to(end).date);
            }
            Direct::Clock(number) if let Some(end) = record.number(number) => {
                out.extend_from_slice(&last_second.turn_to(end).clock);
                if end == last_second.start {
                    return out.extend_from_slice(b".000\t");
                }
                time::push_fraction(end, out);
                out.push(b'\t');
            }
            Direct::Integer(number) if let Some(number) = record.number(number) => {
                push_integer(number, out);
                out.push(b'\t');
            }
            Direct::Seconds(number) if let Some(nanos) = record.number(number) => {
                push_plain(Value::Seconds(nanos), out);
                out.push(b'\t');
            }
            Direct::Status(number) if let Some(code @ ..1000) = record.number(number) => {
                let [hundreds, tens, ones] =
                    [code as u16 / 100, code as u16 / 10 % 10, code as u16 % 10].map(|digit| b'0' + digit as u8);
                out.extend_from_slice(&[hundreds, tens, ones, b'\t']);
            }
            Direct::Status(number) if let Some(code) = record.number(number) => {
                push_any(Value::Status(code), false, out)
            }
            Direct::Flag(number) if let Some(flag) = record.number(number) => {
                out.extend_from_slice(&[b'0' + u8::from(flag == 1), b'\t']);
            }
            Direct::Word(text) if let Some(span) = record.span(text) => match record.block::<16>(span) {
                Some(block) if !span.range().is_empty() && !scan::has_any(block, is_not_printable) => {
                    scan::push_start(block, span.range().len(), out);
                    out.push(b'\t');
                }
                _ => push_any(Value::Text(record.bytes(span)), false, out),
            },
            Direct::GroupId(text) if let Some(group) = record.text(text) => {
                seen.note(Role::GroupId, group, Encoding::Cdni);
                push_bare(group, out);
            }
            Direct::Uri(text, other) if let Some(uri) = record.text(text).or_else(|| record.text(other)) => {
                seen.note(Role::UpstreamUri, uri, Encoding::Cdni);
                push_bare(uri, out);
            }
            Direct::Quoted(text) if let Some(text) = record.text(text) => {
                if scan::has_unprintable_or(b'"', b'%', text) {
                    return push_any(Value::Text(text), true, out);
                }
                out.push(b'"');
                out.extend_from_slice(text);
                out.extend_from_slice(b"\"\t");
            }
            _ => out.extend_from_slice(b"-\t"),
        }
    }
}

#[inline(always)]
fn push_bare(text: &[u8], out: &mut Vec<u8>) {
    if text.is_empty() || scan::has_any(text, is_not_printable) {
        return push_any(Value::Text(text), false, out);
    }
    out.extend_from_slice(text);
    out.push(b'\t');
}

#[inline(never)]
fn push_any(value: Value, is_quoted: bool, out: &mut Vec<u8>) {
    push_cdni(value, is_quoted, out);
    out.push(b'\t');
}
