//! Looks for some lines in another log's own file, to tell an extract of it from lines that only look alike.

use std::io;

use foldhash::HashMap;

use super::scanner::Scanner;
use super::signs::{LEAP_BACK, ROTATION};
use crate::base::id::Offset;
use crate::base::time::Timestamp;
use crate::config::plan::Input;
use crate::edge::batch::{Request, hash_line};
use crate::edge::line_time;
use crate::edge::tail::{Chunk, Content, Ending, Outcome};
use crate::state::ledger::{Checkpoint, Position};

/// A search of a plain file begins within this much of the first line that may matter.
const NEAR: u64 = 1 << 20;
/// A look for one line, with no sign that it is there, gives up after this much.
const LONGEST_LOOK: u64 = 64 << 20;

/// A search of a log for a run of requests, each by a hash of its line or by its mark.
pub(super) struct Search {
    wanted: Vec<(u64, Timestamp)>,
    /// How many of them, from the first on, have been met in that order.
    found: usize,
    /// How often each has been met at all.
    met: HashMap<u64, u32>,
}

impl Search {
    pub fn new<'r>(requests: impl Iterator<Item = &'r Request>, key: impl Fn(&Request) -> u64) -> Search {
        let wanted: Vec<(u64, Timestamp)> = requests.map(|request| (key(request), request.time)).collect();
        let met = wanted.iter().map(|&(key, _)| (key, 0)).collect();
        Search { wanted, found: 0, met }
    }

    fn meet(&mut self, key: u64) {
        let Some(count) = self.met.get_mut(&key) else { return };
        *count = count.saturating_add(1);
        if self.wanted.get(self.found).is_some_and(|&(next, _)| next == key) {
            self.found += 1;
        }
    }

    /// Goes through a log's lines up to `end`, without parsing them.
    pub fn by_lines(&mut self, content: &mut Content, end: Offset) -> io::Result<()> {
        let Some(earliest) = self.wanted.iter().map(|&(_, time)| time).min() else { return Ok(()) };
        let mut chunk = Chunk::default();
        let mut from = Checkpoint(bisect(content, end, earliest - LEAP_BACK)?, Checkpoint::UNCHECKED);
        while chunk.read(content, from, Some(end), Ending::Final)? == Outcome::Lines {
            let text = chunk.text();
            let mut start = 0;
            for end in memchr::memchr_iter(b'\n', text).chain([text.len()]) {
                self.meet(hash_line(&text[start..end]));
                start = end + 1;
            }
            from = chunk.end();
        }
        Ok(())
    }

    /// Goes through a log's requests from its start, until they are past the wanted ones or it has read `lines`.
    pub fn by_marks(&mut self, scanner: &mut Scanner, input: &Input, lines: u64) -> io::Result<()> {
        let Some(latest) = self.wanted.iter().map(|&(_, time)| time).max() else { return Ok(()) };
        scanner.at = Position::default();
        while scanner.at.previous <= Some(latest + LEAP_BACK) && scanner.step(input, lines)? {
            scanner.batch.requests.iter().for_each(|request| self.meet(request.mark));
        }
        Ok(())
    }

    /// Whether most of the requests were met, in any order, or else most of the log's `total`. Those of its last
    /// second, which is that of `last`, are not enough, since a rotation explains them.
    pub fn shows_much_in_common(&self, last: Timestamp, total: u64) -> bool {
        let mut wanted: HashMap<u64, u32> = HashMap::default();
        self.wanted.iter().for_each(|&(key, _)| *wanted.entry(key).or_default() += 1);
        let is_telling = |key: &u64| self.met[key] == 1 && wanted[key] == 1;
        let shared: Vec<Timestamp> =
            self.wanted.iter().filter(|(key, _)| is_telling(key)).map(|&(_, time)| time).collect();
        let is_most = 2 * shared.len() as u64 > total.min(self.wanted.len() as u64);
        is_most && shared.len() > 1 && shared.iter().any(|time| time.seconds() < last.seconds())
    }

    /// Whether what was found shows that the requests were taken from the log, whose last one was at `last`.
    /// Well before that, `fewest` of them are enough to tell.
    pub fn shows_extract(&self, last: Timestamp, fewest: usize) -> bool {
        let Some(&(_, first)) = self.wanted.first() else { return false };
        // A line that the log has more than once, as from a load test or a health check, may well be logged once more.
        let telling = self.wanted[..self.found].iter().filter(|(key, _)| self.met[key] == 1).count();
        let missing = self.wanted.get(self.found);
        let is_enough = match first + ROTATION <= last {
            // The lines of its last second that it lacks were logged after it was read.
            true => telling >= fewest && missing.is_none_or(|&(_, time)| time.seconds() >= last.seconds()),
            false => telling >= if missing.is_none() { 3 } else { 8 },
        };
        is_enough && 2 * telling > self.found
    }
}

/// Whether a log has, before `end`, a line that was logged at `time`. It reads only the lines of about that time.
pub(super) fn has_line(content: &mut Content, end: Offset, line: &[u8], time: Timestamp) -> io::Result<bool> {
    let finder = memchr::memmem::Finder::new(line.trim_ascii_end());
    let start = bisect(content, end, time - ROTATION)?;
    let end = end.min(start + LONGEST_LOOK);
    let mut chunk = Chunk::default();
    let mut from = Checkpoint(start, Checkpoint::UNCHECKED);
    while chunk.read(content, from, Some(end), Ending::Final)? == Outcome::Lines {
        if finder.find(chunk.text()).is_some() {
            return Ok(true);
        }
        let last_lines = chunk.text().rsplit(|&byte| byte == b'\n').take(4);
        let reached = last_lines.filter_map(line_time::guess).map(|times| times.first).min();
        if reached > Some(time + LEAP_BACK) {
            break;
        }
        from = chunk.end();
    }
    Ok(false)
}

/// An offset in a log before which its lines are older than `time`, as far as their look tells.
fn bisect(content: &mut Content, end: Offset, time: Timestamp) -> io::Result<Offset> {
    let mut low = 0;
    let mut high = if content.is_compressed() { 0 } else { end.0 };
    let mut sample = vec![0; 16 << 10];
    while high - low > NEAR {
        let middle = low + (high - low) / 2;
        let length = content.read_at(middle, &mut sample)?;
        let times = sample[..length].split(|&byte| byte == b'\n').skip(1).filter_map(line_time::guess);
        match times.map(|times| times.last).max() {
            Some(latest) if latest < time => low = middle,
            _ => high = middle,
        }
    }
    Ok(Offset(low))
}
