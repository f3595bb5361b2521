//! Reads, for one stream at a time, the runs of logs that it is owed.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use crate::base::id::LogId;
use crate::edge::books::{Books, LogCopy};
use crate::edge::piece::{Audience, Doubts, Lines, LogFile, Piece, Reader};
use crate::edge::tail::{Chunk, Content, Ending, Outcome};
use crate::state::ledger::{Delay, Position, Share, StreamId};
use crate::sys::clock::Moment;
use crate::sys::error::Result;

/// A copy that cannot be read is tried again this often, and for this long.
const RETRY: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(600);

/// A try at a run that found no copy with its lines.
struct Failure {
    copies: Vec<LogCopy>,
    /// How often the logs' copies had been listed by then.
    listings: u64,
    /// Whether a copy could not be read, and may have the lines after all.
    is_unsure: bool,
    first: Moment,
    last: Moment,
}

enum Attempt {
    /// The chunk has the lines.
    Read,
    /// A compressed copy is being unpacked up to them.
    Approaching,
    Failed {
        is_unsure: bool,
    },
}

#[derive(Default)]
pub struct CatchUp {
    chunk: Chunk,
    /// The copy that is being read.
    open: Option<(LogId, LogCopy, Content)>,
    failures: HashMap<(StreamId, LogId), Failure>,
    /// Whether the last call made progress without having a piece.
    pub is_busy: bool,
}

impl CatchUp {
    /// Whether a log is waiting for another scan, before it is given up.
    pub fn is_settling(&self, books: &Books) -> bool {
        books.coverages.queued().any(|key| self.failures.get(&key).is_some_and(|failure| !failure.is_unsure))
    }

    /// The stream and the log to work on, and why the stream has not had it yet.
    fn choose(&self, books: &Books) -> Option<(StreamId, LogId, Delay)> {
        let is_attached =
            |stream| books.destination_of(stream).is_some_and(|index| books.streams[index].absence.is_none());
        let has_new_copies =
            |key, log| self.failures.get(&key).is_none_or(|failure: &Failure| failure.copies != books.logs.copies(log));
        let queued = books.coverages.queued().find(|&(stream, log)| {
            // A log with no copy may be between two names, until the tailer gives it up.
            let is_missing = books.logs.copies(log).is_empty()
                && books.logs.get(log).is_some_and(|log| !log.is_gone && log.input.is_some());
            let is_due = self.failures.get(&(stream, log)).is_none_or(|failure| match failure.is_unsure {
                true => failure.last.elapsed() >= RETRY,
                false => failure.listings < books.logs.listings(),
            });
            !is_missing && is_due && is_attached(stream)
        });
        let found_again = || {
            books.coverages.stalled().find(|&(stream, log)| {
                let is_lost = books.coverages.get(log, stream).is_some_and(|coverage| coverage.has(Delay::Lost));
                !books.logs.copies(log).is_empty()
                    && is_lost
                    && has_new_copies((stream, log), log)
                    && is_attached(stream)
            })
        };
        let queued = queued.map(|(stream, log)| (stream, log, Delay::Queued));
        queued.or_else(|| found_again().map(|(stream, log)| (stream, log, Delay::Lost)))
    }

    /// Reads from the copy that is open, or else from the first that has the lines.
    fn attempt(&mut self, books: &Books, log: LogId, start: &Position, limit: &Position) -> Attempt {
        let open = self.open.take().filter(|(known, ..)| *known == log).map(|(_, copy, content)| Ok((copy, content)));
        let others = books.logs.copies(log).iter().map(|copy| Ok((copy.clone(), Content::open(&copy.path)?)));
        let mut is_unsure = false;
        for candidate in open.into_iter().chain(others) {
            let attempt = candidate.and_then(|(copy, mut content): (LogCopy, Content)| {
                let attempt = match content.approach(start.offset().0)? {
                    false => Attempt::Approaching,
                    true => match self.chunk.read(&mut content, start.at, Some(limit.offset()), Ending::MayGrow)? {
                        Outcome::Lines => Attempt::Read,
                        _ => return Ok(Attempt::Failed { is_unsure: content.is_cut_short() }),
                    },
                };
                self.open = Some((log, copy, content));
                Ok::<_, io::Error>(attempt)
            });
            match attempt {
                Ok(Attempt::Failed { is_unsure: is_this_unsure }) => is_unsure |= is_this_unsure,
                Ok(attempt) => return attempt,
                Err(error) => is_unsure |= error.kind() != io::ErrorKind::NotFound,
            }
        }
        Attempt::Failed { is_unsure }
    }

    /// Takes note of a failed try, and returns whether it is time to give the log up.
    fn gives_up(&mut self, books: &Books, key: (StreamId, LogId), is_unsure: bool) -> bool {
        let copies = books.logs.copies(key.1).to_vec();
        let earlier = self.failures.remove(&key);
        let first = earlier.as_ref().map_or_else(Moment::now, |earlier| earlier.first);
        let is_hopeless = match is_unsure {
            true => first.elapsed() >= PATIENCE,
            // A copy that was renamed a moment ago is not gone, so it takes a second scan that finds nothing else.
            false => copies.is_empty() || earlier.is_some_and(|earlier| earlier.copies == copies),
        };
        self.failures
            .insert(key, Failure { copies, listings: books.logs.listings(), is_unsure, first, last: Moment::now() });
        is_hopeless
    }
}

impl Reader for CatchUp {
    fn next(&mut self, books: &mut Books) -> Result<Option<Piece<'_>>> {
        self.is_busy = false;
        let chosen = self.choose(books).filter(|_| books.blocked.is_none());
        let Some((stream, id, delay)) = chosen else {
            self.open = None;
            return Ok(None);
        };
        let runs = books.coverages.get(id, stream).map_or(&[][..], |coverage| &coverage.runs);
        let Some((log, run)) = books.logs.get(id).zip(runs.iter().find(|run| run.account.is_delayed(delay))) else {
            return Ok(Some(Piece::Unavailable { log: id, stream }));
        };
        let limit = books.boundary_after(log, run.start.offset()).unwrap_or(&run.end);
        match self.attempt(books, id, &run.start, limit) {
            Attempt::Read => self.failures.remove(&(stream, id)),
            Attempt::Approaching => {
                self.is_busy = true;
                return Ok(None);
            }
            Attempt::Failed { is_unsure } => {
                self.is_busy = true;
                let is_given_up = self.gives_up(books, (stream, id), is_unsure) && delay == Delay::Queued;
                return Ok(is_given_up.then_some(Piece::Unavailable { log: id, stream }));
            }
        };
        let Some((_, copy, content)) = &mut self.open else { return Ok(None) };
        if books.inputs[copy.input].is_quarantine_full() {
            return Ok(None);
        }
        let share = Share { stream, wanted: run.account.owed.clone(), had: run.account.given.clone() };
        Ok(Some(Piece::Lines(Lines {
            log: id,
            input: copy.input,
            start: run.start.clone(),
            chunk: &mut self.chunk,
            audience: Audience::One(share, Doubts::Declare),
            file: LogFile { path: &copy.path, stamp: copy.stamp, ending: Ending::MayGrow, content },
            parsed: None,
        })))
    }
}
