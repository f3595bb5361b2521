//! What a reader hands to the committer, and what it hears back.
//!
//! Live reading, reading ahead on other cores, catching up, backfill, retrying and relaying differ only in where
//! their bytes come from and whom they are for. None of them counts anything, or moves a cursor.

use std::path::Path;
use std::sync::Arc;

use super::batch::{Batch, Counts};
use super::books::Books;
use super::tail::{Chunk, Content, Ending, Loss};
use crate::base::id::LogId;
use crate::format::access_log::Caveat;
use crate::state::ledger::{Position, Received, Share, Stamp, Standing, StreamId};
use crate::state::quarantine::Entry;
use crate::sys::error::Result;

#[expect(clippy::large_enum_variant, reason = "there is one piece at a time, and it is never stored")]
pub enum Piece<'r> {
    Lines(Lines<'r>),
    /// One line from the quarantine of the input with this index.
    Rejected {
        input: usize,
        entry: &'r Entry,
    },
    /// A file from the inbox, for the destinations with these indexes.
    Relayed {
        file: &'r Received,
        destinations: &'r [usize],
    },
    /// How a relay's sources stood when the files that a destination has been given were in.
    Standing {
        standing: Arc<Standing>,
        destination: usize,
    },
    /// Lines that went away before anyone was given them.
    Lost(Loss),
    /// Lines that went away before one stream had caught up on them.
    Unavailable {
        log: LogId,
        stream: StreamId,
    },
}

/// A range of one log. It crosses no boundary of [`Books::boundary_after`].
pub struct Lines<'r> {
    pub log: LogId,
    /// The index of the input whose settings read it, unless it was first read with others.
    pub input: usize,
    pub start: Position,
    pub chunk: &'r mut Chunk,
    pub audience: Audience,
    pub file: LogFile<'r>,
    /// Its batch, if another thread has made that already.
    pub parsed: Option<&'r mut Batch>,
}

/// The file that some lines came from, in case the committer has to look further.
pub struct LogFile<'r> {
    pub path: &'r Path,
    pub stamp: Stamp,
    pub ending: Ending,
    pub content: &'r mut Content,
}

pub enum Audience {
    /// Every stream, on its present terms. The lines start at the log's cursor, which moves past them.
    Everyone,
    /// Nobody, since they come before the input's `start-at`. The cursor moves past them too.
    BeforeStart,
    /// One stream that lacks them.
    One(Share, Doubts),
}

/// What to do with lines that another log may have had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubts {
    Refuse,
    /// Nobody is there to ask, so they are held back behind a gap.
    Declare,
    /// The operator vouches for them.
    Overrule,
}

/// Why a backfill stops at a log whose rejected lines stand in the log that was first seen under `other_path`.
pub fn may_repeat_rejected(other_path: &str) -> String {
    format!("its rejected lines may repeat the log that was {other_path}; add --force if the partner never had them")
}

#[derive(Debug, Default)]
pub struct Outcome {
    /// The position after the lines that were taken. It is `None` if none was, and the reader must read again.
    pub end: Option<Position>,
    pub counts: Counts,
    pub caveats: Vec<Caveat>,
    /// How many records went into bodies.
    pub sent: u64,
    /// The line and the reason.
    pub first_rejection: Option<(u64, String)>,
    /// Why the rest of the log cannot be taken until an operator does something.
    pub obstacle: Option<String>,
    /// Set if the file has turned out to hold this other log.
    pub same_as: Option<LogId>,
}

pub trait Reader {
    /// The next piece, if there is one now. It may add a log to the books, and settle a coverage.
    fn next(&mut self, books: &mut Books) -> Result<Option<Piece<'_>>>;

    /// Is told what became of the last piece.
    fn hear(&mut self, _outcome: Outcome, _books: &Books) {}
}
