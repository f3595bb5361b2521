//! Splits a positional record into its values.

use std::ops::Range;

use super::error::BadRecord;
use super::field::{Column, Field};
use super::record_type::{Encoding, Percent};
use super::row::{Cell, Kind, Row};
use super::value::NULL;
use crate::base::scan;
use crate::base::uri;

/// Fills the row's columns from a positional record, and returns how many values that has.
pub(super) fn split(encoding: Encoding, percent: Percent, record: &[u8], row: &mut Row) -> Result<usize, BadRecord> {
    if encoding == Encoding::Cdni {
        return Ok(split_cdni(record, row));
    }
    let mut rest = Some(if encoding == Encoding::Whitespace { record.trim_ascii() } else { record });
    let mut count = 0;
    while let Some(text) = rest {
        let (value, is_quoted, after) =
            if encoding == Encoding::Csv { next_csv(text)? } else { next_whitespace(text)? };
        rest = after;
        match is_quoted {
            _ if count >= row.columns.len() => {}
            false if value == NULL => row.push(count, Kind::Null, |_| ()),
            false => row.push(count, Kind::Untyped, |buffer| buffer.extend_from_slice(value)),
            true if encoding == Encoding::Csv => row.push(count, Kind::Untyped, |buffer| {
                let mut is_doubled = false;
                buffer.extend(value.iter().filter(|&&byte| {
                    is_doubled = byte == b'"' && !is_doubled;
                    byte != b'"' || is_doubled
                }));
            }),
            true if percent == Percent::Literal => {
                row.push(count, Kind::Untyped, |buffer| buffer.extend_from_slice(value));
            }
            true => row.push(count, Kind::Untyped, |buffer| unquote(value, buffer)),
        }
        count += 1;
    }
    Ok(count)
}

/// The row's buffer gets the whole record, and only a value with an escape is copied again.
fn split_cdni(record: &[u8], row: &mut Row) -> usize {
    row.buffer.extend_from_slice(record);
    let (blocks, rest) = record.as_chunks::<64>();
    // A tab after the record ends its last value.
    let mut last = [0; 64];
    last[..rest.len()].copy_from_slice(rest);
    last[rest.len()] = b'\t';
    let mut start = 0;
    let mut count = 0;
    for index in 0..=blocks.len() {
        let mut tabs = scan::bits_within(blocks.get(index).unwrap_or(&last), b'\t'..=b'\t');
        while tabs != 0 {
            let end = 64 * index + tabs.trailing_zeros() as usize;
            push_cdni(record, start..end, count, row);
            start = end + 1;
            count += 1;
            tabs &= tabs - 1;
        }
    }
    count
}

#[inline(always)]
fn push_cdni(record: &[u8], place: Range<usize>, column: usize, row: &mut Row) {
    let Some(Column { field, .. }) = row.columns.get(column) else { return };
    let (kind, value) = match &record[place.clone()] {
        b"-" => (Kind::Null, place.end..place.end),
        [b'"', inside @ .., b'"'] if matches!(field, Field::Unknown) || field.is_quoted() => {
            if scan::has_any(inside, |byte| byte == b'%') {
                return row.push(column, Kind::Untyped, |buffer| unquote(inside, buffer));
            }
            (Kind::Untyped, place.start + 1..place.end - 1)
        }
        _ => (Kind::Untyped, place),
    };
    row.cells.push(Cell { column, kind, value });
}

/// Percent-decodes a quoted string, where `%x22` and `%X22` are also quotes, as in RFC 7937's examples.
fn unquote(mut text: &[u8], out: &mut Vec<u8>) {
    if !scan::has_any(text, |byte| byte == b'%') {
        return out.extend_from_slice(text);
    }
    while let Some(at) = memchr::memchr_iter(b'%', text).find(|&at| is_printed_quote(&text[at..])) {
        uri::percent_decode(&text[..at], out);
        out.push(b'"');
        text = &text[at + 4..];
    }
    uri::percent_decode(text, out);
}

pub(super) fn is_printed_quote(text: &[u8]) -> bool {
    text.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"%x22"))
}

/// A value without its quotes, whether it had them, and what follows its separator.
type Next<'t> = (&'t [u8], bool, Option<&'t [u8]>);

#[inline]
fn until(separator: u8, text: &[u8]) -> (&[u8], Option<&[u8]>) {
    scan::find_either(separator, separator, text).map_or((text, None), |at| (&text[..at], Some(&text[at + 1..])))
}

pub(super) fn next_csv(text: &[u8]) -> Result<Next<'_>, BadRecord> {
    let Some(inside) = text.strip_prefix(b"\"") else {
        let (value, rest) = until(b',', text);
        return Ok((value, false, rest));
    };
    let mut at = 0;
    loop {
        at += memchr::memchr(b'"', &inside[at..]).ok_or(BadRecord::OpenQuote)?;
        match inside.get(at + 1) {
            Some(b'"') => at += 2,
            Some(b',') => return Ok((&inside[..at], true, Some(&inside[at + 2..]))),
            None => return Ok((&inside[..at], true, None)),
            Some(_) => return Err(BadRecord::TextAfterQuote),
        }
    }
}

pub(super) fn next_whitespace(text: &[u8]) -> Result<Next<'_>, BadRecord> {
    let (value, is_quoted, length) = match text.strip_prefix(b"\"") {
        Some(inside) => {
            let length = memchr::memchr(b'"', inside).ok_or(BadRecord::OpenQuote)?;
            (&inside[..length], true, length + 2)
        }
        None => {
            let length = memchr::memchr2(b' ', b'\t', text).unwrap_or(text.len());
            (&text[..length], false, length)
        }
    };
    Ok((value, is_quoted, Some(text[length..].trim_ascii_start()).filter(|rest| !rest.is_empty())))
}
