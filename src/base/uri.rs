//! The parts of a URI as a log holds it: bytes, which need not be valid or even text.

use std::ops::Range;

use crate::base::scan::has_any;

/// Where the authority stands in `scheme://authority/path`, if the URI has that form.
#[inline]
pub fn authority(uri: &[u8]) -> Option<Range<usize>> {
    let scheme = match uri {
        [b'h', b't', b't', b'p', b':', ..] => 4,
        [b'h', b't', b't', b'p', b's', b':', ..] => 5,
        _ => uri.iter().position(|&byte| !(byte.is_ascii_alphanumeric() || b"+-.".contains(&byte)))?,
    };
    if scheme == 0 || !uri[scheme..].starts_with(b"://") {
        return None;
    }
    let start = scheme + 3;
    let length = uri[start..].iter().position(|byte| matches!(byte, b'/' | b'?' | b'#'));
    Some(start..length.map_or(uri.len(), |length| start + length))
}

/// Where the host stands in an authority: with no user, port or final dot.
pub fn host_of(authority: &[u8]) -> Range<usize> {
    if !has_any(authority, |byte| (byte == b'@') | (byte == b':') | (byte == b'[')) {
        return 0..authority.strip_suffix(b".").unwrap_or(authority).len();
    }
    let start = authority.iter().rposition(|&byte| byte == b'@').map_or(0, |at| at + 1);
    let rest = &authority[start..];
    let length = match rest.first() {
        Some(b'[') => rest.iter().position(|&byte| byte == b']').map(|at| at + 1),
        _ => rest.iter().position(|&byte| byte == b':'),
    };
    let host = &rest[..length.unwrap_or(rest.len())];
    start..start + host.strip_suffix(b".").unwrap_or(host).len()
}

/// Whether an authority needs no change to be a host: it has only small letters, digits and `-./`, and no final dot.
#[inline(always)]
pub fn is_plain_host(authority: &[u8]) -> bool {
    let is_odd = |byte: u8| (byte.wrapping_sub(b'a') > 25) & (byte.wrapping_sub(b'-') > b'9' - b'-');
    !has_any(authority, is_odd) && !authority.ends_with(b".")
}

/// Where the path stands: after the authority, and before the query or fragment.
pub fn path(uri: &[u8]) -> Range<usize> {
    let start = authority(uri).map_or(0, |authority| authority.end);
    start..memchr::memchr2(b'?', b'#', &uri[start..]).map_or(uri.len(), |length| start + length)
}

/// Where the query stands, without its `?`.
pub fn query(uri: &[u8]) -> Option<Range<usize>> {
    let mark = memchr::memchr2(b'?', b'#', uri).filter(|&at| uri[at] == b'?')?;
    let end = memchr::memchr(b'#', &uri[mark..]).map_or(uri.len(), |length| mark + length);
    Some(mark + 1..end)
}

/// The byte that two hexadecimal digits at the start of `text` stand for.
pub fn hex_pair(text: &[u8]) -> Option<u8> {
    let digit = |at: usize| char::from(*text.get(at)?).to_digit(16);
    Some((digit(0)? * 16 + digit(1)?) as u8)
}

/// Undoes `%XX`, or the same with another `marker`, for the bytes that `was_encoded` accepts.
pub fn decode(text: &[u8], marker: u8, was_encoded: impl Fn(u8) -> bool, out: &mut Vec<u8>) {
    let mut rest = text;
    while let Some(at) = memchr::memchr(marker, rest) {
        out.extend_from_slice(&rest[..at]);
        match hex_pair(&rest[at + 1..]).filter(|&byte| was_encoded(byte)) {
            Some(byte) => {
                out.push(byte);
                rest = &rest[at + 3..];
            }
            None => {
                out.push(marker);
                rest = &rest[at + 1..];
            }
        }
    }
    out.extend_from_slice(rest);
}

pub fn percent_decode(text: &[u8], out: &mut Vec<u8>) {
    decode(text, b'%', |_| true, out);
}

pub fn push_percent(byte: u8, out: &mut Vec<u8>) {
    const DIGITS: &[u8; 16] = b"0123456789ABCDEF";
    out.extend_from_slice(&[b'%', DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]]);
}

/// Copies `text`, with `%XX` for each byte that `is_unsafe` accepts.
#[inline(always)]
pub fn percent_encode(text: &[u8], is_unsafe: impl Fn(u8) -> bool, out: &mut Vec<u8>) {
    if has_any(text, &is_unsafe) { encode_each(text, is_unsafe, out) } else { out.extend_from_slice(text) }
}

#[inline(never)]
fn encode_each(text: &[u8], is_unsafe: impl Fn(u8) -> bool, out: &mut Vec<u8>) {
    let mut rest = text;
    while let Some(at) = rest.iter().position(|&byte| is_unsafe(byte)) {
        out.extend_from_slice(&rest[..at]);
        push_percent(rest[at], out);
        rest = &rest[at + 1..];
    }
    out.extend_from_slice(rest);
}

/// Passes `text` to `write` as valid UTF-8, with `%XX` for each byte that is not.
#[inline]
pub fn as_utf8(text: &[u8], out: &mut Vec<u8>, write: impl Fn(&[u8], &mut Vec<u8>)) {
    if !has_any(text, |byte| !byte.is_ascii()) {
        return write(text, out);
    }
    for chunk in text.utf8_chunks() {
        write(chunk.valid().as_bytes(), out);
        for &byte in chunk.invalid() {
            push_percent(byte, out);
        }
    }
}

/// Copies `text` as valid UTF-8, with `%XX` for each byte that is not.
#[inline]
pub fn push_utf8(text: &[u8], out: &mut Vec<u8>) {
    as_utf8(text, out, |valid, out| out.extend_from_slice(valid));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_follow_rfc_3986() {
        let uri = b"foo://jo@Example.com.:8042/over/there?name=ferret#nose?x";
        let authority = &uri[authority(uri).unwrap()];
        assert_eq!(authority, b"jo@Example.com.:8042");
        assert_eq!(&authority[host_of(authority)], b"Example.com");
        assert_eq!(&uri[path(uri)], b"/over/there");
        assert_eq!(&uri[query(uri).unwrap()], b"name=ferret");
        assert_eq!(host_of(b"[::1]:80"), 0..5);
    }

    #[test]
    fn a_uri_in_the_query_is_not_the_authority() {
        assert_eq!(authority(b"/go?to=http://other.example/"), None);
    }
}
