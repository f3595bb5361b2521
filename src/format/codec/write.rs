//! Writes one value in each encoding.

use super::form::{is_address, is_host, is_host_byte};
use super::record_type::Percent;
use super::value::{NULL, Value};
use crate::base::digits::push_integer;
use crate::base::time::{self, SECOND};
use crate::base::{json, scan, uri};

/// Writes a value that needs no escaping in any encoding.
#[inline(always)]
pub fn push_plain(value: Value, out: &mut Vec<u8>) {
    match value {
        Value::Null | Value::Text(_) => out.extend_from_slice(NULL),
        Value::Integer(number) => push_integer(number, out),
        Value::Flag(flag) => out.extend_from_slice(if flag { b"true" } else { b"false" }),
        Value::Status(code) => {
            out.extend_from_slice(&[code / 100 % 10, code / 10 % 10, code % 10].map(|digit| b'0' + digit as u8))
        }
        Value::Date(time) => time::push_date(time, out),
        Value::Clock(time) => time::push_clock(time, out),
        Value::Iso(time) => time::push_iso(time, out),
        Value::Seconds(nanos) => {
            push_integer(nanos / SECOND, out);
            time::push_fraction(nanos, out);
            // As in RFC 7937's examples, so that a relayed record keeps its text.
            while out.ends_with(b"0") && !out.ends_with(b".0") {
                out.pop();
            }
        }
    }
}

#[inline]
pub fn is_not_printable(byte: u8) -> bool {
    byte.wrapping_sub(0x20) > 0x5e
}

fn push_quoted(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    uri::percent_encode(text, |byte| is_not_printable(byte) | (byte == b'"') | (byte == b'%'), out);
    out.push(b'"');
}

#[inline(always)]
pub fn push_cdni(value: Value, is_quoted: bool, out: &mut Vec<u8>) {
    match value {
        Value::Text(text) if is_quoted => push_quoted(text, out),
        Value::Null | Value::Text(b"") => out.push(b'-'),
        Value::Text(text) => uri::percent_encode(text, is_not_printable, out),
        Value::Flag(flag) => out.push(b'0' + u8::from(flag)),
        plain => push_plain(plain, out),
    }
}

pub fn push_csv(value: Value, out: &mut Vec<u8>) {
    let Value::Text(text) = value else { return push_plain(value, out) };
    let needs_quotes =
        text == NULL || scan::has_any(text, |byte| (byte == b'"') | (byte == b',') | (byte == b'\r') | (byte == b'\n'));
    if !needs_quotes {
        return uri::push_utf8(text, out);
    }
    out.push(b'"');
    for part in text.split_inclusive(|&byte| byte == b'"') {
        uri::push_utf8(part, out);
        if part.ends_with(b"\"") {
            out.push(b'"');
        }
    }
    out.push(b'"');
}

/// RFC 3986's `host`: an IPv6 address has brackets, and what no name may hold is percent-encoded.
pub fn push_host(name: &[u8], out: &mut Vec<u8>) {
    if is_host(name) {
        out.extend_from_slice(name);
    } else if is_address(name) {
        out.extend_from_slice(&[b"[", name, b"]"].concat());
    } else {
        uri::percent_encode(name, |byte| !is_host_byte(byte), out);
    }
}

/// Encodes only what would break a whitespace record, or is not UTF-8.
pub fn push_literal(text: &[u8], out: &mut Vec<u8>) {
    uri::as_utf8(text, out, |valid, out| {
        uri::percent_encode(valid, |byte| byte.is_ascii_control() | (byte == b'"'), out)
    });
}

pub fn push_whitespace(value: Value, percent: Percent, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.extend_from_slice(NULL),
        Value::Text(text) if percent == Percent::Escapes => push_quoted(text, out),
        Value::Text(text) => {
            out.push(b'"');
            push_literal(text, out);
            out.push(b'"');
        }
        plain => push_in_quotes(plain, out),
    }
}

pub fn push_json(value: Value, out: &mut Vec<u8>) {
    match value {
        Value::Text(text) => json::push_string(text, out),
        Value::Integer(_) | Value::Flag(_) | Value::Seconds(_) => push_plain(value, out),
        plain => push_in_quotes(plain, out),
    }
}

fn push_in_quotes(plain: Value, out: &mut Vec<u8>) {
    out.push(b'"');
    push_plain(plain, out);
    out.push(b'"');
}
