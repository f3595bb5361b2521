//! The bytes of a file that may be compressed, and may be hostile.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};
use std::rc::Rc;

use flate2::bufread::MultiGzDecoder;
use sha2::{Digest, Sha256};

use super::error::Error;
use crate::base::text::BYTE_ORDER_MARK;
use crate::format::codec::MAX_RECORD;

/// How many times its own size a compressed file may unpack to, beyond the first [`FREE_BYTES`].
pub const MAX_RATIO: u64 = 400;
const FREE_BYTES: u64 = 128 << 20;
/// The magic number, and the only method that there is.
const GZIP_START: [u8; 3] = [0x1f, 0x8b, 8];
const BUFFER: usize = 128 << 10;

struct Counting<R> {
    inner: R,
    count: Rc<Cell<u64>>,
}

impl<R: Read> Read for Counting<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.count.set(self.count.get() + length as u64);
        Ok(length)
    }
}

/// Decompresses if need be, and counts what comes out.
pub(super) struct Decoded<'r> {
    inner: Box<dyn Read + 'r>,
    stored: Rc<Cell<u64>>,
    is_compressed: bool,
    length: u64,
}

impl<'r> Decoded<'r> {
    /// A gzip file that a server has compressed again on its way (RFC 9110 section 8.4) is unpacked twice.
    pub fn new(input: impl Read + 'r) -> io::Result<Decoded<'r>> {
        let stored = Rc::new(Cell::new(0));
        let (head, input) = peek(Counting { inner: input, count: Rc::clone(&stored) }, 2)?;
        let layer = |inner: Box<dyn Read + 'r>, is_compressed| Decoded {
            inner,
            stored: Rc::clone(&stored),
            is_compressed,
            length: 0,
        };
        if head != GZIP_START[..2] {
            return Ok(layer(Box::new(input), false));
        }
        let (head, once) =
            peek(layer(Box::new(MultiGzDecoder::new(BufReader::with_capacity(BUFFER / 2, input))), true), 3)?;
        if head != GZIP_START {
            return Ok(layer(Box::new(once), false));
        }
        Ok(layer(Box::new(MultiGzDecoder::new(BufReader::new(once))), true))
    }
}

impl Read for Decoded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let invalid = |reason: String| io::Error::new(io::ErrorKind::InvalidData, reason);
        let length = self.inner.read(buffer).map_err(|error| match error.raw_os_error() {
            None if self.is_compressed => invalid(format!("its gzip stream is damaged or cut short: {error}")),
            _ => error,
        })?;
        self.length += length as u64;
        if self.length > FREE_BYTES + self.stored.get().saturating_mul(MAX_RATIO) {
            return Err(invalid(format!("it unpacks to more than the limit of {MAX_RATIO} times its size")));
        }
        Ok(length)
    }
}

/// Up to `count` bytes from the start of `input`, and a reader that still begins with them.
pub(super) fn peek<R: Read>(mut input: R, count: u64) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    input.by_ref().take(count).read_to_end(&mut head)?;
    Ok((head.clone(), io::Cursor::new(head).chain(input)))
}

/// Reads through a buffer, and hashes what has been taken from it.
pub(super) struct Source<R> {
    inner: R,
    buffer: Vec<u8>,
    /// `hashed <= start <= end <= buffer.len()`; what lies before `start` has been taken.
    hashed: usize,
    start: usize,
    end: usize,
    hasher: Option<Sha256>,
    length: u64,
}

impl<R: Read> Source<R> {
    pub fn new(inner: R) -> Source<R> {
        Source { inner, buffer: vec![0; BUFFER], hashed: 0, start: 0, end: 0, hasher: Some(Sha256::new()), length: 0 }
    }

    pub fn without_hash(self) -> Source<R> {
        Source { hasher: None, ..self }
    }

    /// The SHA-256 of everything taken so far, in lower-case hexadecimal.
    pub fn sha256(&mut self) -> Option<String> {
        self.hash();
        self.hasher.clone().map(|hasher| hex::encode(hasher.finalize()))
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    fn hash(&mut self) {
        self.hasher.iter_mut().for_each(|hasher| hasher.update(&self.buffer[self.hashed..self.start]));
        self.hashed = self.start;
    }

    /// Reads more, keeping what has not been taken. Returns whether there was more.
    fn refill(&mut self) -> io::Result<bool> {
        self.hash();
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        self.start = 0;
        self.hashed = 0;
        if self.end == self.buffer.len() {
            self.buffer.resize(self.end * 2, 0);
        }
        let length = self.inner.read(&mut self.buffer[self.end..])?;
        self.end += length;
        self.length += length as u64;
        Ok(length > 0)
    }

    /// Leaves a byte order mark out, of the hash too. Returns whether there was one.
    pub fn skip_byte_order_mark(&mut self) -> io::Result<bool> {
        while self.end - self.start < 3 && self.refill()? {}
        let found = self.buffer[self.start..self.end].starts_with(BYTE_ORDER_MARK.as_bytes());
        if found {
            self.start += 3;
            self.hashed = self.start;
        }
        Ok(found)
    }

    /// Takes the next piece, or the rest if that never ends. `find_end` is given the piece so far
    /// in parts, each once, and says how much of a part completes it.
    pub fn piece(&mut self, mut find_end: impl FnMut(&[u8]) -> Result<Option<usize>, Error>) -> Result<&[u8], Error> {
        let mut seen = 0;
        let length = loop {
            if let Some(length) = find_end(&self.buffer[self.start + seen..self.end])? {
                break seen + length;
            }
            seen = self.end - self.start;
            if seen > MAX_RECORD {
                return Err(Error::too_long());
            }
            if !self.refill()? {
                break seen;
            }
        };
        self.start += length;
        Ok(&self.buffer[self.start - length..self.start])
    }

    /// Takes the next line, with its line feed. It is empty only at the end.
    pub fn line(&mut self) -> Result<&[u8], Error> {
        self.piece(|part| Ok(memchr::memchr(b'\n', part).map(|at| at + 1)))
    }

    pub fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.fill_buf()?.first().copied())
    }
}

impl<R: Read> Read for Source<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(out)?;
        self.consume(length);
        Ok(length)
    }
}

impl<R: Read> BufRead for Source<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.start == self.end {
            self.refill()?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    fn consume(&mut self, length: usize) {
        self.start += length;
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn the_limit_holds_for_two_layers_together() {
        let bomb = gzip(&gzip(&vec![b'A'; 1 << 20]).repeat(200));
        let error = io::copy(&mut Decoded::new(&bomb[..]).unwrap(), &mut io::sink()).unwrap_err();
        assert!(error.to_string().contains("limit of 400 times"), "{error}");
    }
}
