//! What each input has counted, and the terms of earlier configs.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::id::{LogId, TermId};
use crate::base::time::{TimeSet, Timestamp};
use crate::format::access_log::{Hop, HopCounts};
use crate::state::ledger::edge::logs::Inode;
use crate::state::ledger::records::Table;

/// By the input's name.
pub const INPUTS: Table<str, InputState> = Table::new("inputs");

/// Inputs' settings, destinations' selections and rejected lines' audiences, each stored once. Keys are [`TermId`]s.
pub const TERMS: Table<i64, Value> = Table::new("terms");

/// Always: `lines = records + unrouted + rejected + skipped`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub lines: u64,
    /// Requests that at least one partner gets.
    pub records: u64,
    pub unrouted: u64,
    /// The part of `unrouted` that no client asked for.
    #[serde(default, skip_serializing_if = "HopCounts::is_empty")]
    pub hops: HopCounts,
    pub rejected: u64,
    pub skipped: u64,
}

impl Counts {
    pub fn add(&mut self, other: Counts) {
        self.lines += other.lines;
        self.records += other.records;
        self.unrouted += other.unrouted;
        self.rejected += other.rejected;
        self.skipped += other.skipped;
        other.hops.named().into_iter().for_each(|(hop, count)| self.hops.add(hop, count));
    }

    pub fn add_hops(&mut self, hop: Hop, count: u64) {
        self.lines += count;
        self.unrouted += count;
        self.hops.add(hop, count);
    }

    pub fn requests(&self) -> u64 {
        self.records + self.unrouted
    }
}

/// A file with no request in it yet. It has no content to be known by, and its server may be about to write to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EmptyFile {
    pub path: String,
    pub inode: Inode,
    /// Tells it from a later file on the same inode, where the file system says.
    pub born: Option<Timestamp>,
    /// The last log that had been found when it was last seen empty. Any later one may be what it became.
    #[serde(default)]
    pub last_known: LogId,
}

impl EmptyFile {
    pub fn is_same_file(&self, other: &EmptyFile) -> bool {
        self.path == other.path && self.inode == other.inode && self.born == other.born
    }
}

/// What the machine's two clocks said at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Clocks {
    pub time: Timestamp,
    pub uptime: Duration,
    pub boot: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct InputState {
    pub counts: Counts,
    /// Those that it last read with.
    pub settings: Option<TermId>,
    pub quarantine_length: u64,
    /// The times of the lines in the quarantine.
    pub quarantined_times: TimeSet,
    /// The times of the lines that were taken out of it by hand.
    pub discarded_times: TimeSet,
    /// Whether a retry has committed what is left of the quarantine, and that file may not have its name yet.
    pub is_swapping: bool,
    /// How many rejected lines a retry has read since. `counts` has them as what they turned out to be.
    pub retried: u64,
    /// How many of its logs went away with lines that may not have been read.
    pub gaps: u64,
    /// How much of those logs is known to have been unread.
    pub lost_bytes: u64,
    /// How many bytes are held back because another log may have had their lines.
    pub held_bytes: u64,
    /// Whether it was out of the config at the last start or reload.
    pub has_left: bool,
    /// Whether it has left the config with received lines unread, and that has been declared.
    pub has_stranded_lines: bool,
    pub empty_files: Vec<EmptyFile>,
    /// When all its logs were last readable and read to their end.
    pub caught_up: Option<Timestamp>,
    /// The input's `write-delay` at that time. A shorter one says nothing of the lines that its server then still held.
    pub write_delay: Duration,
    /// When it was last looked at.
    pub clocks: Option<Clocks>,
    /// How far the clock has stepped back since it was last caught up.
    pub stepped_back: Duration,
    pub problems: Vec<String>,
    /// Whether one of those stops it, and is not only something that it waits for.
    pub is_paused: bool,
}
