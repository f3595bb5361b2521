//! JSON over borrowed bytes, for the paths that see it on every line.
//!
//! Unlike `serde_json` it allocates nothing, and it passes on strings that are not UTF-8, which
//! nginx and others write.

use crate::base::scan;
use crate::base::uri;

/// How deeply objects and arrays may nest.
pub const MAX_DEPTH: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {expected} at column {}", at + 1)]
pub struct Error {
    pub at: usize,
    pub expected: &'static str,
}

/// A value as it stands in the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Null,
    /// What is between the quotes, still escaped.
    String(&'a [u8]),
    /// A number, `true` or `false`.
    Scalar(&'a [u8]),
    /// A whole object or array.
    Nested(&'a [u8]),
}

pub struct Scanner<'a> {
    text: &'a [u8],
    at: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a [u8]) -> Scanner<'a> {
        Scanner { text, at: 0 }
    }

    pub fn position(&self) -> usize {
        self.at
    }

    /// The next byte that is not white space.
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.get(self.at)? {
                byte if byte > b' ' || !b" \t\r\n".contains(&byte) => return Some(byte),
                _ => self.at += 1,
            }
        }
    }

    fn error(&self, expected: &'static str) -> Error {
        Error { at: self.at, expected }
    }

    fn accept(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn expect(&mut self, byte: u8, expected: &'static str) -> Result<(), Error> {
        if self.accept(byte) { Ok(()) } else { Err(self.error(expected)) }
    }

    pub fn end(&mut self) -> Result<(), Error> {
        self.peek().map_or(Ok(()), |_| Err(self.error("the end of the line")))
    }

    /// Calls `member` with each key of an object. It must consume the value.
    pub fn object<E: From<Error>>(
        &mut self,
        mut member: impl FnMut(&mut Self, &'a [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.expect(b'{', "`{`")?;
        if self.accept(b'}') {
            return Ok(());
        }
        loop {
            let key = self.string()?;
            self.expect(b':', "`:`")?;
            member(self, key)?;
            if !self.accept(b',') {
                return Ok(self.expect(b'}', "`,` or `}`")?);
            }
        }
    }

    /// Calls `element` at each element of an array. It must consume the value.
    pub fn array(&mut self, mut element: impl FnMut(&mut Self) -> Result<(), Error>) -> Result<(), Error> {
        self.expect(b'[', "`[`")?;
        if self.accept(b']') {
            return Ok(());
        }
        loop {
            element(self)?;
            if !self.accept(b',') {
                return self.expect(b']', "`,` or `]`");
            }
        }
    }

    #[inline(always)]
    fn string(&mut self) -> Result<&'a [u8], Error> {
        self.expect(b'"', "a string")?;
        let start = self.at;
        let Some(length) = closing_quote(&self.text[start..]) else {
            self.at = self.text.len();
            return Err(self.error("a closing `\"`"));
        };
        self.at = start + length + 1;
        Ok(&self.text[start..start + length])
    }

    #[inline]
    pub fn value(&mut self) -> Result<Token<'a>, Error> {
        if self.text.get(self.at) == Some(&b'"') { self.string().map(Token::String) } else { self.nested_value(0) }
    }

    fn nested_value(&mut self, depth: usize) -> Result<Token<'a>, Error> {
        let first = self.peek();
        let start = self.at;
        match first {
            Some(b'"') => return self.string().map(Token::String),
            Some(b'{' | b'[') if depth == MAX_DEPTH => return Err(self.error("at most 64 levels of nesting")),
            Some(b'{') => self.object(|scanner, _| scanner.nested_value(depth + 1).map(drop))?,
            Some(b'[') => self.array(|scanner| scanner.nested_value(depth + 1).map(drop))?,
            _ => return self.scalar(),
        }
        Ok(Token::Nested(&self.text[start..self.at]))
    }

    fn scalar(&mut self) -> Result<Token<'a>, Error> {
        let rest = &self.text[self.at..];
        let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'+');
        let word = &rest[..rest.iter().position(|byte| !is_part(byte)).unwrap_or(rest.len())];
        let token = match word {
            b"null" => Token::Null,
            b"true" | b"false" => Token::Scalar(word),
            _ if is_number(word) => Token::Scalar(word),
            _ => return Err(self.error("a value")),
        };
        self.at += word.len();
        Ok(token)
    }
}

fn is_number(word: &[u8]) -> bool {
    let (whole, rest) = word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let is_fraction = |digits: &[u8]| !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    let is_plain = matches!(whole, [_] | [b'1'..=b'9', ..])
        && (rest.is_empty() || rest.strip_prefix(b".").is_some_and(is_fraction));
    is_plain || serde_json::from_slice::<f64>(word).is_ok()
}

/// Where the first `"` stands that no backslash escapes.
#[inline]
pub fn closing_quote(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += scan::find_either(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at);
        }
        at += 2;
    }
}

/// Undoes backslash escapes: JSON's, and the `\xHH` and `\v` of C that web servers add.
pub fn unescape(text: &[u8], out: &mut Vec<u8>) {
    let mut rest = text;
    while let Some(at) = memchr::memchr(b'\\', rest) {
        out.extend_from_slice(&rest[..at]);
        rest = &rest[at + 1..];
        let mut push = |byte: u8, length: usize| {
            out.push(byte);
            length
        };
        let used = match rest.first() {
            Some(&byte @ (b'"' | b'\\' | b'/')) => push(byte, 1),
            Some(b'n') => push(b'\n', 1),
            Some(b'r') => push(b'\r', 1),
            Some(b't') => push(b'\t', 1),
            Some(b'b') => push(8, 1),
            Some(b'v') => push(11, 1),
            Some(b'f') => push(12, 1),
            Some(b'x') if let Some(byte) = uri::hex_pair(&rest[1..]) => push(byte, 3),
            Some(b'u') if let Some((character, length)) = unicode_escape(rest) => {
                out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                length
            }
            _ => push(b'\\', 0),
        };
        rest = &rest[used..];
    }
    out.extend_from_slice(rest);
}

/// The character of `uXXXX`, or of a surrogate pair, and the length of the escape.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit =
        |at: usize| Some(u16::from_be_bytes([uri::hex_pair(text.get(at..)?)?, uri::hex_pair(text.get(at + 2..)?)?]));
    let second = unit(7).filter(|_| text.get(5..7) == Some(b"\\u"));
    let character = char::decode_utf16(std::iter::once(unit(1)?).chain(second)).next()?;
    Some(character.map_or((char::REPLACEMENT_CHARACTER, 5), |found| (found, found.len_utf16() * 6 - 1)))
}

/// Writes a JSON string. Bytes that are not UTF-8 become `%XX`.
#[inline]
pub fn push_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    if scan::has_unprintable_or(b'"', b'\\', text) {
        push_escaped(text, out);
    } else {
        out.extend_from_slice(text);
    }
    out.push(b'"');
}

fn push_escaped(text: &[u8], out: &mut Vec<u8>) {
    uri::as_utf8(text, out, |valid, out| {
        for &byte in valid {
            match byte {
                b'"' | b'\\' => out.extend_from_slice(&[b'\\', byte]),
                0..0x20 => out.extend_from_slice(&[
                    b'\\',
                    b'u',
                    b'0',
                    b'0',
                    b'0' + (byte >> 4),
                    b"0123456789abcdef"[usize::from(byte & 15)],
                ]),
                _ => out.push(byte),
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_agree_with_serde_json() {
        let mut random = fastrand::Rng::with_seed(8259);
        let alphabet = ['a', '"', '\\', '/', '\n', '\t', '\u{1}', '\u{1f}', 'é', '😀', 'u', 'x'];
        for _ in 0..2000 {
            let text: String = (0..random.usize(..8)).map(|_| alphabet[random.usize(..alphabet.len())]).collect();
            let mut ours = Vec::new();
            push_string(text.as_bytes(), &mut ours);
            assert_eq!(serde_json::from_slice::<String>(&ours).unwrap(), text);

            let theirs = serde_json::to_vec(&text).unwrap();
            let Ok(Token::String(escaped)) = Scanner::new(&theirs).value() else { panic!("{text:?}") };
            let mut read = Vec::new();
            unescape(escaped, &mut read);
            assert_eq!(read, text.as_bytes());
        }
    }

    #[test]
    fn surrogate_pairs_join() {
        let mut read = Vec::new();
        unescape(br"\uD834\uDD1E \ud800\u0041", &mut read);
        assert_eq!(read, "\u{1D11E} \u{FFFD}A".as_bytes());
    }

    #[test]
    fn deep_nesting_names_the_limit() {
        let error = Scanner::new(&[b'['; 100_000]).value().unwrap_err();
        assert!(error.to_string().contains("64 levels"), "{error}");
    }
}
