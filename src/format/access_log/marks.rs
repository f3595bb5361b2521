//! Finds, in one vector pass over many lines, every byte at which a line or a value may end.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x64};

const BLOCK: usize = 64;
/// A search reads this many bytes of a bitmap at once.
const WINDOW: usize = 16;

/// A bit for each byte of a text, and then set bits, at which every search ends.
#[derive(Default)]
struct Bitmap(Vec<u8>);

impl Bitmap {
    /// Returns the words of the text's blocks, to be filled.
    fn reset(&mut self, blocks: usize) -> &mut [[u8; 8]] {
        self.0.resize(blocks * 8 + 2 * WINDOW, 0);
        let (words, end) = self.0.split_at_mut(blocks * 8);
        end.fill(u8::MAX);
        words.as_chunks_mut().0
    }

    /// The first set bit at or after `from`, which is within the text or at its end.
    #[inline(always)]
    fn next(&self, mut from: usize) -> usize {
        while let Some(window) = self.0[from / 8..].first_chunk::<WINDOW>() {
            let bits = u128::from_le_bytes(*window) >> (from % 8);
            if bits != 0 {
                return from + bits.trailing_zeros() as usize;
            }
            from = (from / 8 + WINDOW) * 8;
        }
        from
    }

    /// The same, and quicker where the bit is near.
    #[inline(always)]
    fn next_nearby(&self, from: usize) -> usize {
        match self.0[from / 8..].first_chunk().map_or(0, |word| u64::from_le_bytes(*word) >> (from % 8)) {
            0 => self.next(from),
            bits => from + bits.trailing_zeros() as usize,
        }
    }
}

/// Its memory is used again for the next text.
#[derive(Default)]
pub struct Marks {
    /// Line feeds, and what no plain line has: a CR or a backslash.
    breaks: Bitmap,
    quotes: Bitmap,
    /// The bytes up to `,`, among which are all that end a word.
    separators: Bitmap,
}

impl Marks {
    /// The lines of a text. The last need not end in a line feed.
    pub fn lines<'m>(&'m mut self, text: &'m [u8]) -> Lines<'m> {
        dispatch!(Level::new(), simd => self.mark(simd, text));
        Lines { marks: self, text, start: 0 }
    }

    #[inline(always)]
    fn mark<S: Simd>(&mut self, simd: S, text: &[u8]) {
        let (blocks, rest) = text.as_chunks::<BLOCK>();
        let mut last = [b'\n'; BLOCK];
        last[..rest.len()].copy_from_slice(rest);
        let count = blocks.len() + 1;
        let breaks = self.breaks.reset(count);
        let quotes = self.quotes.reset(count);
        let separators = self.separators.reset(count);
        for index in 0..count {
            let bytes = u8x64::load_array_ref(simd, blocks.get(index).unwrap_or(&last));
            let is_break = bytes.simd_eq(b'\n') | bytes.simd_eq(b'\r') | bytes.simd_eq(b'\\');
            breaks[index] = is_break.to_bitmask().to_le_bytes();
            quotes[index] = bytes.simd_eq(b'"').to_bitmask().to_le_bytes();
            separators[index] = bytes.simd_le(b',').to_bitmask().to_le_bytes();
        }
    }
}

pub struct Lines<'m> {
    marks: &'m Marks,
    text: &'m [u8],
    start: usize,
}

impl<'m> Iterator for Lines<'m> {
    type Item = MarkedLine<'m>;

    #[inline(always)]
    fn next(&mut self) -> Option<MarkedLine<'m>> {
        let start = self.start;
        let rest = self.text.get(start..).filter(|rest| !rest.is_empty())?;
        let first_break = self.marks.breaks.next(start) - start;
        let (length, plain_length) = match rest[first_break..] {
            [] | [b'\n', ..] => (first_break, Some(first_break)),
            [b'\r', b'\n', ..] => (first_break + 1, Some(first_break)),
            _ => (memchr::memchr(b'\n', rest).unwrap_or(rest.len()), None),
        };
        self.start += length + 1;
        Some(MarkedLine { marks: self.marks, start, rest, length, plain_length })
    }
}

pub struct MarkedLine<'m> {
    marks: &'m Marks,
    start: usize,
    /// The line, and all the text after it.
    rest: &'m [u8],
    length: usize,
    /// Without a final CR, if it has no other, and no backslash.
    plain_length: Option<usize>,
}

impl<'m> MarkedLine<'m> {
    /// Where it stands in the text, without its line feed.
    #[inline]
    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.length
    }

    #[inline]
    pub fn bytes(&self) -> &'m [u8] {
        &self.rest[..self.length]
    }

    #[inline(always)]
    pub(super) fn plain(&self) -> Option<PlainLine<'m>> {
        let bytes = &self.rest[..self.plain_length?];
        Some(PlainLine { marks: self.marks, start: self.start, rest: self.rest, bytes })
    }
}

/// A line with no CR and no backslash. Places count from its start, and a search may end past its end.
#[derive(Clone, Copy)]
pub(super) struct PlainLine<'m> {
    marks: &'m Marks,
    start: usize,
    /// The line, and all the text after it.
    pub rest: &'m [u8],
    pub bytes: &'m [u8],
}

impl PlainLine<'_> {
    #[inline(always)]
    pub fn next_quote(&self, from: usize) -> usize {
        self.marks.quotes.next(self.start + from) - self.start
    }

    /// The next byte that is a `,` or comes before it in ASCII.
    #[inline(always)]
    pub fn next_separator(&self, from: usize) -> usize {
        self.marks.separators.next_nearby(self.start + from) - self.start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_and_searches_agree_with_plain_loops() {
        let mut random = fastrand::Rng::with_seed(64);
        let mut marks = Marks::default();
        for _ in 0..2000 {
            let rarity = random.usize(8..400);
            let byte = |_| *b"\n\n\r\\\" ,\xff".get(random.usize(..rarity)).unwrap_or(&b'a');
            let text: Vec<u8> = (0..rarity * 2).map(byte).collect();
            let expected =
                text.split_inclusive(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\n").unwrap_or(line));
            assert!(marks.lines(&text).map(|line| &text[line.range()]).eq(expected));
            for line in marks.lines(&text) {
                let is_odd = |byte: &u8| b"\r\\".contains(byte);
                let Some(plain) = line.plain() else {
                    assert!(line.bytes().iter().any(is_odd));
                    continue;
                };
                assert!(!plain.bytes.iter().any(is_odd));
                let first = |test: fn(&u8) -> bool| plain.bytes.iter().position(test).unwrap_or(plain.bytes.len());
                assert_eq!(plain.next_quote(0).min(plain.bytes.len()), first(|&byte| byte == b'"'));
                assert_eq!(plain.next_separator(0), first(|&byte| byte <= b','));
            }
        }
    }
}
