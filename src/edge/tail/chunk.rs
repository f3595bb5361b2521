//! Takes whole lines from a log's content, and proves each time that it is still the same log.

use std::io;
use std::ops::Range;

use sha2::{Digest, Sha256};

use super::content::Content;
use crate::base::id::Offset;
use crate::format::access_log::MAX_LINE;
use crate::state::ledger::Checkpoint;

/// How many bytes before an offset its checkpoint covers.
const WINDOW: usize = 512;
/// How much is read at once. It keeps a batch within the processor's cache.
const CHUNK: usize = 256 << 10;
/// How much of an over-long line is kept.
const KEPT_OF_LONG_LINE: usize = 64 << 10;
/// How many lines at the start of a log each get a checkpoint. After them, each is twice as far in.
pub(super) const DENSE_RUNGS: usize = 8;
/// No text has this many NUL bytes in a row. A crash or a truncation leaves them.
const PADDING: &[u8] = &[0; 8];

pub(super) fn hash(bytes: &[u8]) -> u64 {
    Sha256::digest(bytes).iter().take(8).fold(0, |hash, &byte| hash << 8 | u64::from(byte))
}

fn leading_zeros(bytes: &[u8]) -> usize {
    let blocks = bytes.chunks(4096).take_while(|&block| block == [0; 4096]).count() * 4096;
    blocks + bytes[blocks..].iter().take_while(|&&byte| byte == 0).count()
}

/// Whether content may still grow. A last line with no line feed is taken only from content that cannot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    MayGrow,
    Final,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The chunk has new lines.
    Lines,
    /// No whole line is left. The content has this length.
    End(Offset),
    /// The content before the offset is not what it was, or is not there.
    Changed,
}

/// Some lines of a log, in memory that is used again for the next.
#[derive(Default)]
pub struct Chunk {
    buffer: Vec<u8>,
    /// The offset in the log of the buffer's first byte.
    base: Offset,
    text: Range<usize>,
    /// Where in the buffer the chunk ends: after the text, or after NUL bytes.
    end: usize,
    /// The start of a line that is over the limit. The text is then empty.
    pub long_line: Option<Vec<u8>>,
}

impl Chunk {
    pub fn text(&self) -> &[u8] {
        &self.buffer[self.text.clone()]
    }

    /// Makes the chunk end after `length` bytes of its text.
    pub fn shorten(&mut self, length: usize) {
        self.text.end = self.text.start + length;
        self.end = self.text.end;
    }

    /// Makes the chunk end after this many lines, if it has more.
    pub fn keep_lines(&mut self, count: u64) {
        let last = usize::try_from(count.saturating_sub(1)).unwrap_or(usize::MAX);
        if let Some(line_feed) = memchr::memchr_iter(b'\n', self.text()).nth(last) {
            self.shorten(line_feed + 1);
        }
    }

    fn checkpoint(&self, at: usize) -> Checkpoint {
        if self.base == Offset::START && at == 0 {
            Checkpoint::default()
        } else {
            Checkpoint(self.base + at as u64, hash(&self.buffer[at.saturating_sub(WINDOW)..at]))
        }
    }

    pub fn end(&self) -> Checkpoint {
        self.checkpoint(self.end)
    }

    /// The checkpoint after `length` bytes of the text.
    pub(super) fn within(&self, length: usize) -> Checkpoint {
        self.checkpoint(self.text.start + length)
    }

    /// The checkpoint at the end of the first line that ends at or after `offset`.
    fn line_end_from(&self, offset: Offset) -> Option<Checkpoint> {
        let from = usize::try_from(offset.since(self.base + 1)).ok()?.max(self.text.start);
        Some(self.checkpoint(from + memchr::memchr(b'\n', self.buffer.get(from..self.text.end)?)? + 1))
    }

    /// Reads the window before `offset` and `length` bytes after it. Returns where the latter stand.
    fn fill(&mut self, content: &mut Content, offset: Offset, length: usize) -> io::Result<Option<Range<usize>>> {
        let window = offset.0.min(WINDOW as u64) as usize;
        if self.buffer.len() < window + length {
            self.buffer.resize(WINDOW + length, 0);
        }
        self.base = Offset(offset.0 - window as u64);
        let filled = content.read_at(self.base.0, &mut self.buffer[..window + length])?;
        Ok((filled >= window).then_some(window..filled))
    }

    /// Whether the content has this checkpoint. `None` means that it does not reach that far.
    pub(super) fn has(&mut self, content: &mut Content, checkpoint: Checkpoint) -> io::Result<Option<bool>> {
        Ok(self.checkpoint_at(content, checkpoint.0)?.map(|found| found == checkpoint))
    }

    pub(super) fn checkpoint_at(&mut self, content: &mut Content, offset: Offset) -> io::Result<Option<Checkpoint>> {
        Ok(self.fill(content, offset, 0)?.map(|found| self.checkpoint(found.start)))
    }

    /// Adds to a log's ladder the checkpoints that fall within these lines.
    pub fn extend_ladder(&self, ladder: &mut Vec<Checkpoint>) {
        loop {
            let last = ladder.last().map_or(Offset::START, |rung| rung.0);
            let next = if ladder.len() <= DENSE_RUNGS { last + 1 } else { last + last.0 };
            let Some(rung) = self.line_end_from(next) else { return };
            ladder.push(rung);
        }
    }

    /// Reads on from `from`, and not beyond `limit`.
    pub fn read(
        &mut self,
        content: &mut Content,
        from: Checkpoint,
        limit: Option<Offset>,
        ending: Ending,
    ) -> io::Result<Outcome> {
        self.long_line = None;
        let room = limit.map_or(u64::MAX, |limit| limit.since(from.0));
        let is_as_known = |found: Checkpoint| found == from || from.1 == Checkpoint::UNCHECKED;
        for wanted in [CHUNK, MAX_LINE + 1] {
            let wanted = room.min(wanted as u64) as usize;
            let Some(found) =
                self.fill(content, from.0, wanted)?.filter(|found| is_as_known(self.checkpoint(found.start)))
            else {
                return Ok(Outcome::Changed);
            };
            let bytes = &self.buffer[found.clone()];
            let is_at_limit = bytes.len() as u64 == room;
            let is_at_end = bytes.len() < wanted;
            let (length, skipped) = match memchr::memmem::find(bytes, PADDING) {
                Some(padding) => (padding, leading_zeros(&bytes[padding..])),
                None if is_at_limit || (is_at_end && ending == Ending::Final && !content.is_cut_short()) => {
                    (bytes.len(), 0)
                }
                None => (memchr::memrchr(b'\n', bytes).map_or(0, |at| at + 1), 0),
            };
            self.text = found.start..found.start + length;
            self.end = self.text.end + skipped;
            if length + skipped > 0 {
                return Ok(Outcome::Lines);
            }
            if is_at_end || is_at_limit {
                return Ok(Outcome::End(from.0 + bytes.len() as u64));
            }
        }
        self.pass_long_line(content, from.0, ending)
    }

    fn pass_long_line(&mut self, content: &mut Content, mut offset: Offset, ending: Ending) -> io::Result<Outcome> {
        let start = self.buffer[self.text.start..][..KEPT_OF_LONG_LINE].to_vec();
        loop {
            let Some(found) = self.fill(content, offset, CHUNK)? else { return Ok(Outcome::Changed) };
            let bytes = &self.buffer[found.clone()];
            let line_feed = memchr::memchr(b'\n', bytes).map(|at| at + 1);
            let length = match line_feed.into_iter().chain(memchr::memmem::find(bytes, PADDING)).min() {
                Some(length) => length,
                None if bytes.len() == CHUNK => {
                    offset = offset + CHUNK as u64;
                    continue;
                }
                None if ending == Ending::Final && !content.is_cut_short() => bytes.len(),
                None => return Ok(Outcome::End(offset + bytes.len() as u64)),
            };
            self.end = found.start + length;
            self.text = self.end..self.end;
            self.long_line = Some(start);
            return Ok(Outcome::Lines);
        }
    }
}
