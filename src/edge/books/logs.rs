//! Every known log, the files that hold each, and the changes that the next commit must write.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::index::Index;
use crate::base::id::{LogId, Offset};
use crate::base::time::{DAY_SECONDS, TimeSpan, Timestamp};
use crate::edge::names::{are_related, family};
use crate::state::ledger::{Anchor, AsideReason, Db, FORGOTTEN, Forgotten, Log, Stamp, Trace};
use crate::sys::error::Result;

/// A log that has gone is remembered this long, unless too many have gone since.
pub const REMEMBERED_FOR: Duration = Duration::from_secs(35 * DAY_SECONDS);
const MOST_REMEMBERED: usize = 2000;
/// A forgotten log keeps its trace until this many more logs have been found.
const TRACES_KEPT: i64 = 100_000;

/// A file that holds a log, as the tailer last saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogCopy {
    pub path: PathBuf,
    /// The index of the input that it belongs to.
    pub input: usize,
    pub stamp: Stamp,
    pub is_compressed: bool,
    /// Whether it is known to end before the cursor.
    pub is_short: bool,
    /// Where its content ends, at most. That of a compressed file is known only once it has been read.
    pub reach: Option<Offset>,
}

#[derive(Default)]
pub struct Logs {
    by_id: BTreeMap<LogId, Log>,
    by_key: HashMap<u64, Vec<LogId>>,
    /// By the family of the path that each was first seen at.
    by_family: BTreeSet<(PathBuf, LogId)>,
    pub index: Index,
    copies: HashMap<LogId, Vec<LogCopy>>,
    /// The latest request of any log that no file holds whole.
    absent_until: Option<Timestamp>,
    /// How often the copies have been listed afresh.
    listings: u64,
    changed: BTreeSet<LogId>,
    forgotten: Forgotten,
    new_traces: Vec<Trace>,
}

impl Logs {
    pub fn load(db: &Db) -> Result<Logs> {
        let mut logs = Logs { forgotten: db.single(FORGOTTEN)?.unwrap_or_default(), ..Logs::default() };
        db.logs()?.into_iter().for_each(|log| logs.put(log));
        logs.changed.clear();
        Ok(logs)
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn save(&mut self, db: &Db) -> Result<()> {
        let mut has_removed = false;
        for id in std::mem::take(&mut self.changed) {
            match self.by_id.get(&id) {
                Some(log) => db.put_log(log)?,
                None => {
                    db.remove_log(id)?;
                    has_removed = true;
                }
            }
        }
        self.new_traces.drain(..).try_for_each(|trace| db.put_trace(&trace))?;
        if has_removed {
            let oldest_kept = self.forgotten.last_id.0 - TRACES_KEPT;
            let untraced = if oldest_kept > 0 { db.remove_traces_before(LogId(oldest_kept))? } else { None };
            self.forgotten.times = TimeSpan::around([self.forgotten.times, untraced]);
            db.put_single(FORGOTTEN, &self.forgotten)?;
        }
        Ok(())
    }

    pub fn get(&self, id: LogId) -> Option<&Log> {
        self.by_id.get(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Log> {
        self.by_id.values()
    }

    pub fn with_key(&self, key: u64) -> impl Iterator<Item = &Log> {
        self.by_key.get(&key).into_iter().flatten().filter_map(|&id| self.get(id))
    }

    /// The logs that were first seen under a name like this one.
    pub fn related_to(&self, path: &Path) -> impl Iterator<Item = &Log> {
        let family = family(path);
        let related = self.by_family.range((family.clone(), LogId(i64::MIN))..=(family, LogId(i64::MAX)));
        related.filter_map(|&(_, id)| self.get(id))
    }

    /// For a change that leaves the log's key and print alone.
    pub fn change(&mut self, id: LogId, change: impl FnOnce(&mut Log)) {
        if let Some(log) = self.by_id.get_mut(&id) {
            change(log);
            self.changed.insert(id);
        }
    }

    /// For a change that leaves the log's key alone.
    pub fn change_print(&mut self, id: LogId, change: impl FnOnce(&mut Log)) {
        if let Some(log) = self.by_id.get_mut(&id) {
            self.index.remove(log);
            change(log);
            self.index.add(log);
            self.changed.insert(id);
        }
    }

    /// Ids only grow, even past logs that have been forgotten.
    pub fn last_id(&self) -> LogId {
        self.by_id.keys().next_back().copied().unwrap_or_default().max(self.forgotten.last_id)
    }

    pub fn add(&mut self, log: Log) -> LogId {
        let id = LogId(self.last_id().0 + 1);
        self.put(Log { id, ..log });
        id
    }

    /// Adds a log under its own id, in place of any that has it.
    pub fn put(&mut self, log: Log) {
        self.take(log.id);
        self.by_key.entry(log.key).or_default().push(log.id);
        self.by_family.insert((family(&log.first_path), log.id));
        self.index.add(&log);
        self.changed.insert(log.id);
        self.by_id.insert(log.id, log);
    }

    fn take(&mut self, id: LogId) -> Option<Log> {
        let log = self.by_id.remove(&id)?;
        self.by_family.remove(&(family(&log.first_path), id));
        self.index.remove(&log);
        let alike = self.by_key.entry(log.key).or_default();
        alike.retain(|&other| other != id);
        if alike.is_empty() {
            self.by_key.remove(&log.key);
        }
        self.changed.insert(id);
        Some(log)
    }

    /// Forgets a log, but for its trace.
    pub fn forget(&mut self, id: LogId) {
        let Some(log) = self.take(id) else { return };
        self.copies.remove(&id);
        self.forgotten.last_id = self.forgotten.last_id.max(id);
        let lines = if log.print.is_partial { 0 } else { log.frontier.lines.saturating_sub(log.print.lead) };
        self.new_traces.extend(log.times.map(|times| Trace {
            log: id,
            key: log.key,
            lines,
            sum: log.print.sum,
            times,
        }));
    }

    /// The logs that went before `expiry`, or behind too many others to be remembered.
    pub fn overdue(&self, expiry: Timestamp) -> Vec<LogId> {
        let gone = self.all().filter(|log| log.is_gone && log.input.is_some());
        let mut gone: Vec<(Timestamp, LogId)> = gone.map(|log| (log.last_seen, log.id)).collect();
        gone.sort_unstable();
        let excess = gone.len().saturating_sub(MOST_REMEMBERED);
        let expired = gone.partition_point(|&(seen, _)| seen < expiry);
        gone[..excess.max(expired)].iter().map(|&(_, id)| id).collect()
    }

    pub fn has_forgotten(&self) -> bool {
        self.forgotten.last_id != LogId::default()
    }

    /// How many logs have gone with lines that may not have been read.
    pub fn losses(&self) -> usize {
        self.all().filter(|log| log.loss.is_some()).count()
    }

    /// What is left of the forgotten logs that had this key.
    pub fn traces(&self, db: &Db, key: u64) -> Result<Vec<Trace>> {
        let mut traces = db.traces(key)?;
        traces.extend(self.new_traces.iter().filter(|trace| trace.key == key));
        Ok(traces)
    }

    /// The times of the logs that have been forgotten without a trace.
    pub fn untraced_times(&self) -> Option<TimeSpan> {
        self.forgotten.times
    }

    /// Plain ones first, and then the longest first.
    pub fn copies(&self, id: LogId) -> &[LogCopy] {
        self.copies.get(&id).map_or(&[], Vec::as_slice)
    }

    /// Whether some file still holds all that was read of it.
    pub fn is_intact(&self, id: LogId) -> bool {
        self.whole_copy(id).is_some()
    }

    /// Such a file. A copy that was long enough when it was listed may since have been outrun in another file.
    pub fn whole_copy(&self, id: LogId) -> Option<&LogCopy> {
        let log = self.get(id)?;
        let reaches_cursor = |copy: &LogCopy| {
            copy.stamp.inode == log.inode || copy.reach.is_none_or(|reach| reach >= log.cursor.offset())
        };
        self.copies(id).iter().find(|copy| !copy.is_short && reaches_cursor(copy))
    }

    /// Whether live reading has been through all that was read of it, or still can be.
    pub fn reaches_everyone(&self, log: &Log) -> bool {
        let frontier = log.frontier.offset();
        let has_all = |copy: &LogCopy| !copy.is_short && copy.reach >= Some(frontier);
        log.input.is_some() && (log.cursor.offset() >= frontier || self.copies(log.id).iter().any(has_all))
    }

    /// Whether some file holds it, by itself or joined to others under a name that rotation still deletes.
    pub fn is_here(&self, log: &Log) -> bool {
        let repeats_it = |other: &&Log| other.asides.iter().any(|aside| aside.reason == AsideReason::Repeats(log.id));
        let mut joined = self.related_to(Path::new(&log.first_path)).filter(repeats_it);
        !self.copies(log.id).is_empty() || joined.any(|joined| self.is_intact(joined.id))
    }

    /// Rejected lines have no marks, so a repeat of them is known only once they parse. Finds another log that has
    /// this request of the log `own`, as after a join, an edit or a copy.
    pub fn sharing_rejected(&self, own: LogId, request: Anchor) -> Option<LogId> {
        let has_gone = |log: LogId| !self.is_intact(log);
        let same_line = self.index.with_line(request).filter(|&other| has_gone(other) || has_gone(own));
        let same_mark = self.index.with_head(request.mark()).iter().copied().filter(|&other| has_gone(other));
        let gone = self.get(own).filter(|_| has_gone(own)).into_iter();
        let later = gone.flat_map(|log| self.related_to(Path::new(&log.first_path))).filter(|other| other.id > own);
        let edited = later.filter(|other| other.print.has_mark(request)).map(|other| other.id);
        let mut found = same_line.chain(same_mark).chain(edited);
        found.find(|&other| other != own).or_else(|| self.copied_from(self.get(own)?, request))
    }

    /// Finds a log that has the very line of a request of `own`, and not as its first, which two logs may well share.
    fn copied_from(&self, own: &Log, request: Anchor) -> Option<LogId> {
        let is_the_line = |anchor: &Anchor| anchor.line() == request.line();
        let is_related = |other: &Log| are_related(&own.first_path, &other.first_path);
        let by_anchor = self.index.with_line(request).filter_map(|other| self.get(other));
        let by_anchor = by_anchor.filter(|other| is_related(other) || other.input == own.input);
        // A line that was itself rejected at first is only among its log's heads.
        let by_head = self.index.with_head(request.mark()).iter().filter_map(|&other| self.get(other));
        let by_head = by_head.filter(|other| is_related(other) && other.print.heads.iter().any(is_the_line));
        let is_source = |other: &&Log| other.id != own.id && !other.print.heads.first().is_some_and(is_the_line);
        by_anchor.chain(by_head).find(is_source).map(|other| other.id)
    }

    pub fn absent_until(&self) -> Option<Timestamp> {
        self.absent_until
    }

    pub fn listings(&self) -> u64 {
        self.listings
    }

    /// Replaces what is known of which file holds which log.
    pub fn list_copies(&mut self, found: impl Iterator<Item = (LogId, LogCopy)>) {
        self.copies.clear();
        for (log, copy) in found {
            self.copies.entry(log).or_default().push(copy);
        }
        for copies in self.copies.values_mut() {
            copies.sort_by_key(|copy| (copy.is_compressed, std::cmp::Reverse(copy.stamp.size)));
        }
        let absent = self.all().filter(|log| !self.is_intact(log.id));
        self.absent_until = absent.filter_map(|log| Some(log.times?.last)).max();
        self.listings += 1;
    }
}
