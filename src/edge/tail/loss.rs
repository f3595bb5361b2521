//! Notices the logs that have gone with lines unread, and those that came and went while nothing watched.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::file::File;
use super::tailer::{Patience, Tailer};
use crate::base::id::{LogId, Offset};
use crate::base::time::{TimeSpan, Timestamp};
use crate::edge::books::Logs;
use crate::edge::names::{are_related, family};
use crate::state::ledger::{EmptyFile, Inode, Log, LostEnd};
use crate::sys::clock::{self, Moment};

/// How long a log may be between two names, and a compressed file between two writes.
pub(super) const SETTLING: Duration = Duration::from_secs(2);

/// Lines of an input that may never be read.
#[derive(Clone, Debug)]
pub struct Loss {
    pub input: Option<usize>,
    /// The log that had them, if its file may come back. Should it do so, nothing was lost.
    pub log: Option<LogId>,
    /// When the first of them may have been logged. `None` is any time since the input was last read to its end.
    pub since: Option<Timestamp>,
    /// When the last of them may have been logged. It is later than now if the clock has stepped back.
    pub until: Timestamp,
    /// How many bytes are known not to have been read.
    pub unread: u64,
    pub message: String,
}

impl Tailer {
    pub(super) fn input_of(&self, log: &Log) -> Option<usize> {
        self.plan.inputs.iter().position(|input| Some(&input.name) == log.input.as_ref())
    }

    /// Whether some log is missing, and has not been given up yet.
    pub fn is_settling(&self) -> bool {
        !self.scanning.missing.is_empty()
    }

    pub(super) fn find_losses(&mut self, logs: &mut Logs) -> Vec<Loss> {
        let unsettled = self.unsettled_inputs();
        let mut losses = self.find_unseen(logs, &unsettled);
        losses.extend(self.find_shrunk(logs, &unsettled));
        self.find_returned(logs);
        losses
    }

    /// The inputs that have a file of which it is not yet known what it holds.
    fn unsettled_inputs(&self) -> HashSet<usize> {
        let is_unknown = |file: &&File| file.shown_at.is_none() || (file.log.is_none() && file.trouble.is_some());
        let unlisted = (0..self.inputs.len()).filter(|&input| !self.inputs[input].problems.is_empty());
        self.files.values().filter(is_unknown).map(|file| file.input).chain(unlisted).collect()
    }

    /// Finds the logs whose copies, if they have any, end before what was once seen of them.
    fn find_shrunk(&mut self, logs: &mut Logs, unsettled: &HashSet<usize>) -> Vec<Loss> {
        let mut available: HashMap<LogId, Offset> = HashMap::new();
        // A new log that has not been read yet may turn out to be a missing one, edited.
        let mut unread_families = HashSet::new();
        for file in self.files.values() {
            let Some(log) = file.log(logs) else { continue };
            let length = match file.is_compressed {
                true if file.is_pending || file.trouble.is_some() => u64::MAX,
                true => 0,
                false => file.stamp.size,
            };
            let known = available.entry(log.id).or_default();
            *known = Offset(length).max(*known);
            if is_unread(file, logs) {
                unread_families.insert(family(&file.path));
            }
        }
        let lacks =
            |log: &&Log| available.get(&log.id).is_none_or(|&length| length.max(log.cursor.offset()) < log.length);
        let lacking: Vec<LogId> =
            logs.all().filter(|log| !log.is_gone && log.input.is_some()).filter(lacks).map(|log| log.id).collect();
        let earlier = std::mem::take(&mut self.scanning.missing);
        let mut losses = Vec::new();
        for id in lacking {
            let Some(log) = logs.get(id) else { continue };
            let input = self.input_of(log);
            let has_waited =
                earlier.get(&id).is_some_and(|since| self.patience == Patience::None || since.elapsed() >= SETTLING);
            let may_be_replaced = || !log.is_finished && unread_families.contains(&family(&log.path));
            // An empty file is judged by whether this log is missing, so the log cannot be given up before then.
            let is_awaited = |input: usize| {
                unsettled.contains(&input)
                    || self.inputs[input].earlier_empty_files.iter().any(|empty| are_related(&empty.path, &log.path))
            };
            if !has_waited || input.is_some_and(is_awaited) || may_be_replaced() {
                self.scanning.missing.insert(id, earlier.get(&id).copied().unwrap_or_else(Moment::now));
                continue;
            }
            let mut loss = loss_of(log, input, self.latest_write(&log.path));
            // A file that is still here has been cut, and what it gets from now on is not what it had.
            if let Some(loss) = loss.as_mut().filter(|_| self.files.contains_key(&log.inode)) {
                loss.log = None;
            }
            let now = clock::now();
            logs.change(id, |log| {
                if let Some(&Loss { log: Some(_), since: Some(since), until, .. }) = loss.as_ref() {
                    let lost = TimeSpan::new(since.min(now), until);
                    let times = TimeSpan::around([Some(lost), log.loss.map(|loss| loss.times)]);
                    log.loss = times.map(|times| LostEnd { times, inode: log.inode, length: log.length });
                }
                log.is_gone = !available.contains_key(&id);
                log.length = available.get(&id).copied().unwrap_or_default().max(log.cursor.offset());
                log.last_seen = now;
            });
            losses.extend(loss);
        }
        losses
    }

    /// The present time, or a later one at which a rotation of this path was written before the clock stepped back.
    fn latest_write(&self, path: &str) -> Timestamp {
        let now = clock::now();
        let ahead = self.files.values().filter(|file| file.stamp.modified > now);
        ahead.filter(|file| are_related(&file.path, path)).map(|file| file.stamp.modified).max().unwrap_or(now)
    }

    /// A log whose own file has come back, and has been read to its end, has lost nothing.
    fn find_returned(&self, logs: &mut Logs) {
        for file in self.files.values().filter(|file| !file.is_pending && !file.is_behind && file.trouble.is_none()) {
            let Some(log) = file.log(logs) else { continue };
            let is_own =
                |loss: LostEnd| loss.inode == file.stamp.inode && file.born.is_some_and(|born| born <= loss.times.last);
            if log.loss.is_some_and(|loss| is_own(loss) && log.cursor.offset() >= loss.length) {
                logs.change(log.id, |log| log.loss = None);
            }
        }
    }

    /// The files with no request yet that a server may be about to write to: those that are no rotation of another.
    pub(super) fn empty_files_in_use(&self, logs: &Logs) -> Vec<(usize, EmptyFile)> {
        let is_recorded = |file: &File| self.plan.inputs[file.input].inlet.is_recorded();
        let listed = || self.files.values().filter(|file| file.is_listed && !is_recorded(file));
        let names: HashSet<&str> = listed().filter_map(|file| file.path.to_str()).collect();
        let is_rotation = |path: &str| path.match_indices(['.', '-', '_']).any(|(at, _)| names.contains(&path[..at]));
        let empty = listed().filter(|file| file.log.is_none() && !file.is_compressed && file.trouble.is_none());
        let described = empty.map(|file| {
            let path = file.path.to_string_lossy().into_owned();
            (file.input, EmptyFile { path, inode: file.stamp.inode, born: file.born, last_known: logs.last_id() })
        });
        described.filter(|(_, file)| !is_rotation(&file.path)).collect()
    }

    /// Accounts for the files that were empty when an earlier process last looked.
    fn find_unseen(&mut self, logs: &Logs, unsettled: &HashSet<usize>) -> Vec<Loss> {
        let mut losses = Vec::new();
        if self.inputs.iter().all(|input| input.earlier_empty_files.is_empty()) {
            return losses;
        }
        let mut families: HashMap<PathBuf, Vec<Inode>> = HashMap::new();
        self.files.values().for_each(|file| families.entry(family(&file.path)).or_default().push(file.stamp.inode));
        for input in (0..self.inputs.len()).filter(|input| !unsettled.contains(input)) {
            for empty in std::mem::take(&mut self.inputs[input].earlier_empty_files) {
                let related = families.get(&family(&empty.path)).map_or(&[][..], Vec::as_slice);
                if self.is_joined(&empty, related, logs) {
                    continue;
                }
                let mut files = related.iter().filter_map(|inode| self.files.get(inode));
                if files.any(|file| is_unread(file, logs)) {
                    // It may turn out to be a log that was known, edited.
                    self.inputs[input].earlier_empty_files.push(empty);
                } else {
                    let message = format!(
                        "{} was rotated while cdnilog was stopped, and the files that are there now do not continue the logs that it knew, so a log in between may have been deleted unread",
                        empty.path
                    );
                    let until = self.latest_write(&empty.path);
                    losses.push(Loss { input: Some(input), log: None, since: None, until, unread: 0, message });
                }
            }
        }
        losses
    }

    /// Whether the files that are here now show that no log went between an empty file and them.
    ///
    /// Rotation deletes the oldest first. So nothing is missing while the last log that was known is still here, or
    /// while the empty file itself is and nothing else is new.
    fn is_joined(&self, empty: &EmptyFile, related: &[Inode], logs: &Logs) -> bool {
        let is_known = |id: LogId| id <= empty.last_known;
        let related: Vec<&File> = related.iter().filter_map(|inode| self.files.get(inode)).collect();
        let is_same = |file: &File| file.stamp.inode == empty.inode && file.born == empty.born;
        let known = logs.related_to(Path::new(&empty.path)).filter(|log| is_known(log.id) && !log.is_gone);
        let predecessor = known.max_by_key(|log| (log.times.map(|times| times.last), log.id));
        if predecessor.is_some_and(|log| log.inode == empty.inode && log.first_path == empty.path && !log.is_finished) {
            // It got its first request just before the stop, and is accounted for as a log.
            return true;
        }
        let is_predecessor_here = predecessor.map(|log| logs.is_here(log));
        let new_rotations: Vec<&&File> = related
            .iter()
            .filter(|file| !is_same(file) && *file.path != *empty.path && file.log.is_none_or(|log| !is_known(log)))
            .collect();
        match self.files.get(&empty.inode).filter(|file| is_same(file)) {
            Some(file) if *file.path != *empty.path => true,
            // It is rotated by copying, if at all.
            Some(_) => new_rotations.is_empty() || is_predecessor_here != Some(false),
            // It may have become one of the compressed files.
            None => new_rotations.iter().any(|file| file.is_compressed) && is_predecessor_here != Some(false),
        }
    }
}

/// Whether a file holds a log of which nothing has been read yet, and that is about to be.
fn is_unread(file: &File, logs: &Logs) -> bool {
    file.is_pending
        && file.trouble.is_none()
        && file.log(logs).is_some_and(|log| log.frontier.offset() == Offset::START)
}

/// What is lost with a log that has gone or shrunk, if anything may be. Its rotations show no write after `latest_write`.
fn loss_of(log: &Log, input: Option<usize>, latest_write: Timestamp) -> Option<Loss> {
    let unread = log.length.since(log.cursor.offset());
    let what = match unread {
        0 if log.is_finished || input.is_none() => return None,
        0 => "went away while it was still in use, and may have had more lines".to_owned(),
        _ => format!("went away with at least {unread} bytes unread"),
    };
    let since = log.cursor.previous.or(log.times.map(|times| times.last)).or(log.begins).unwrap_or(Timestamp::EARLIEST);
    let message = format!("the log that was {} {what}", log.path);
    let until = latest_write.max(since).max(log.written.unwrap_or(since));
    Some(Loss { input, log: Some(log.id), since: Some(since), until, unread, message })
}
