//! Access logs: how each is known, and how far it has been read.

use serde::{Deserialize, Serialize};

use crate::base::id::{LogId, Offset, TermId};
use crate::base::time::{TimeSpan, Timestamp};
use crate::format::access_log;
use crate::state::ledger::db::{Db, to_json};
use crate::state::ledger::edge::print::Print;
use crate::state::ledger::records::Single;
use crate::sys::error::Result;

/// An offset in a log's decompressed content, and a hash of the bytes just before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint(pub Offset, pub u64);

impl Checkpoint {
    /// Stands for a hash that is not known.
    pub const UNCHECKED: u64 = 0;
}

/// The start of a line, and all that is needed to read on from it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub at: Checkpoint,
    /// How many lines come before it.
    pub lines: u64,
    pub parser: access_log::State,
    /// The time of the last request before it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous: Option<Timestamp>,
}

impl Position {
    /// A position of which only the offset is known. Reading from it checks nothing, and counts lines from there.
    pub fn unchecked(offset: Offset) -> Position {
        Position { at: Checkpoint(offset, Checkpoint::UNCHECKED), ..Position::default() }
    }

    pub fn offset(&self) -> Offset {
        self.at.0
    }
}

/// A device, and an inode on it.
pub type Inode = (u64, u64);

/// What the file system says of a file. While it stays the same, so does the content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub inode: Inode,
    pub size: u64,
    pub modified: Timestamp,
}

/// The input's settings under which a log was first read, from one position to the next reading.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    pub start: Position,
    pub settings: TermId,
}

/// A range of a log that live reading gives to nobody.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Aside {
    pub start: Position,
    pub end: Position,
    pub reason: AsideReason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AsideReason {
    /// It comes before the input's `start-at`.
    BeforeStart,
    /// It has just the requests that were read from this other log.
    Repeats(LogId),
    /// It may have requests that were read from another log.
    InDoubt,
}

/// One log, whatever its copies are called and however they are compressed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Log {
    pub id: LogId,
    /// The input that reads it. A log that only `backfill` has seen has none.
    pub input: Option<String>,
    /// A hash of the start of its first request.
    pub key: u64,
    /// Checkpoints in order: close together at first, and then ever further apart.
    pub ladder: Vec<Checkpoint>,
    /// How far live reading has come.
    pub cursor: Position,
    /// How far any reader has come. `backfill` can take it past the cursor.
    pub frontier: Position,
    /// In order.
    pub readings: Vec<Reading>,
    /// In order, and apart.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub asides: Vec<Aside>,
    /// Of the requests before the frontier.
    pub print: Print,
    /// The lines before this have been looked at for signs that another log had them.
    pub vetted: Offset,
    /// Whether any partner has been due a record from it.
    pub is_routed: bool,
    /// How often it has been read anew with other settings. What was rejected before then is not to be retried.
    pub rereadings: u32,
    /// The most content that any copy was seen to have.
    pub length: Offset,
    /// Where it was first seen, and where it was last read.
    pub first_path: String,
    pub path: String,
    pub inode: Inode,
    /// Whether its server is known to have moved on, so that nothing is lost if it goes unwatched.
    pub is_finished: bool,
    /// Compressed copies that have been read to their end.
    pub read_copies: Vec<Stamp>,
    /// Of its requests.
    pub times: Option<TimeSpan>,
    /// Of its lines that were rejected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rejected_times: Option<TimeSpan>,
    /// The earliest time that its first line may show, by the look of it.
    pub begins: Option<Timestamp>,
    /// The latest time at which a file of it was stamped as written, while that had lines to be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub written: Option<Timestamp>,
    pub last_seen: Timestamp,
    pub is_gone: bool,
    /// Set if it went away with lines that may not have been read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<LostEnd>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct LostEnd {
    /// Of the gap that was declared.
    pub times: TimeSpan,
    /// The file that went. If that very file comes back, at least this long, nothing was lost.
    pub inode: Inode,
    pub length: Offset,
}

impl Log {
    pub fn settings_at(&self, offset: Offset) -> Option<TermId> {
        self.readings.iter().rfind(|reading| reading.start.offset() <= offset).map(|reading| reading.settings)
    }

    pub fn aside_at(&self, offset: Offset) -> Option<&Aside> {
        self.asides.iter().find(|aside| (aside.start.offset()..aside.end.offset()).contains(&offset))
    }

    pub fn set_aside(&mut self, aside: Aside) {
        let at = self.asides.partition_point(|known| known.start.offset() < aside.start.offset());
        self.asides.insert(at, aside);
    }

    /// The positions at which the way to read it changes.
    pub fn boundaries(&self) -> impl Iterator<Item = &Position> {
        let readings = self.readings.iter().map(|reading| &reading.start);
        let asides = self.asides.iter().flat_map(|aside| [&aside.start, &aside.end]);
        [&self.cursor, &self.frontier].into_iter().chain(readings).chain(asides)
    }

    pub fn boundaries_mut(&mut self) -> impl Iterator<Item = &mut Position> {
        let readings = self.readings.iter_mut().map(|reading| &mut reading.start);
        let asides = self.asides.iter_mut().flat_map(|aside| [&mut aside.start, &mut aside.end]);
        [&mut self.cursor, &mut self.frontier].into_iter().chain(readings).chain(asides)
    }
}

/// What is kept of a log that has been forgotten: enough to know it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trace {
    pub log: LogId,
    pub key: u64,
    /// The lines from its first request on, and the [`Print::sum`] of their requests.
    pub lines: u64,
    pub sum: u64,
    pub times: TimeSpan,
}

/// What is known of the logs that have been forgotten, as a whole.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Forgotten {
    /// Of the requests in those that have left no [`Trace`].
    pub times: Option<TimeSpan>,
    pub last_id: LogId,
}

pub const FORGOTTEN: Single<Forgotten> = Single::new("forgotten-logs");

impl Db<'_> {
    pub fn logs(&self) -> Result<Vec<Log>> {
        self.values("SELECT data FROM logs ORDER BY id", [])
    }

    pub fn put_log(&self, log: &Log) -> Result<()> {
        self.execute("INSERT OR REPLACE INTO logs VALUES (?, ?)", (log.id.0, to_json(log)?)).map(drop)
    }

    pub fn remove_log(&self, log: LogId) -> Result<()> {
        self.execute("DELETE FROM coverage WHERE log = ?", [log.0])?;
        self.execute("DELETE FROM logs WHERE id = ?", [log.0]).map(drop)
    }

    /// Hashes keep their bits in SQLite's signed integers. Times are kept to the second.
    pub fn put_trace(&self, trace: &Trace) -> Result<()> {
        let first = trace.times.first.seconds();
        let span = trace.times.last.seconds() - first;
        let [key, lines, sum, first, span] = [trace.key, trace.lines, trace.sum, first, span].map(u64::cast_signed);
        let row = (key, trace.log.0, lines, sum, first, span);
        self.execute("INSERT OR REPLACE INTO traces VALUES (?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    pub fn traces(&self, key: u64) -> Result<Vec<Trace>> {
        self.rows("SELECT log, lines, sum, first, span FROM traces WHERE key = ?", [key.cast_signed()], |row| {
            let number = |column: usize| row.get::<_, i64>(column).map(i64::cast_unsigned);
            let first = number(3)?;
            let last = first.saturating_add(number(4)?);
            let times = TimeSpan::new(Timestamp::from_seconds(first), Timestamp::end_of_second(last));
            Ok(Trace { log: LogId(row.get(0)?), key, lines: number(1)?, sum: number(2)?, times })
        })
    }

    /// Removes the traces of the logs before this one, and returns the times of their requests.
    pub fn remove_traces_before(&self, log: LogId) -> Result<Option<TimeSpan>> {
        let sql = "SELECT count(*), min(first), max(first + span) FROM traces WHERE log < ?";
        let [count, first, last] = self.numbers(sql, [log.0])?;
        self.execute("DELETE FROM traces WHERE log < ?", [log.0])?;
        Ok((count > 0).then(|| TimeSpan::new(Timestamp::from_seconds(first), Timestamp::end_of_second(last))))
    }
}
