//! Finds the files of each input, and decides which to keep open.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, Metadata};
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::chunk::{Chunk, Ending};
use super::content::{Content, stamp_of};
use super::file::{DELETED_GRACE, File, ROTATED_GRACE, Trouble, birth_of};
use super::identity::holds;
use super::loss::{Loss, SETTLING};
use super::tailer::{Patience, Progress, Scanning, Tailer};
use crate::base::id::{LogId, Offset};
use crate::base::time::Timestamp;
use crate::config::plan::Inlet;
use crate::edge::books::Logs;
use crate::edge::line_time;
use crate::edge::names::{are_related, series, warning_of_taken};
use crate::state::ledger::{EmptyFile, Inode, Log, Stamp};
use crate::sys::clock::{self, Moment};

/// How many of an input's files stay open when they have nothing new: the most recently written.
/// As many again stay open of those that it has stopped listing.
const KEPT_OPEN: usize = 32;

/// The compressed files that have been read to their end, and their logs.
type ReadCopies = HashMap<Stamp, LogId>;

fn read_copies(logs: &Logs) -> ReadCopies {
    let present = logs.all().filter(|log| !log.is_gone);
    present.flat_map(|log| log.read_copies.iter().map(|&stamp| (stamp, log.id))).collect()
}

/// The regular files in the folders of these paths. A folder that cannot be read has none, and its logs go missing.
fn neighbours<'p>(paths: impl Iterator<Item = &'p String>) -> HashMap<Inode, (PathBuf, Metadata)> {
    let folders: BTreeSet<&Path> = paths.filter_map(|path| Path::new(path).parent()).collect();
    let entries = folders.into_iter().filter_map(|folder| fs::read_dir(folder).ok()).flatten().flatten();
    let files = entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok().filter(Metadata::is_file)?)));
    files.map(|found| (stamp_of(&found.1).inode, found)).collect()
}

/// What is piped in may be an old log, so its lost lines may follow on from the last that came. This is no later than that.
fn time_of_piped(input: &str, recorded: &[(PathBuf, Metadata)], logs: &Logs) -> Option<Timestamp> {
    const LOOKED_AT: u64 = 64 << 10;
    let own = logs.all().filter(|log| log.input.as_deref() == Some(input));
    let last_read = own.filter_map(|log| Some((log.id, log.times?.last))).max().map(|(_, last)| last);
    let first_time = |(path, _): &(PathBuf, Metadata)| {
        let lines = BufReader::new(fs::File::open(path).ok()?.take(LOOKED_AT)).split(b'\n');
        lines.map_while(Result::ok).find_map(|line| line_time::guess(&line)).map(|times| times.first)
    };
    last_read.into_iter().chain(recorded.iter().rev().find_map(first_time)).min()
}

impl Tailer {
    pub fn scan_is_due(&self) -> bool {
        let Scanning { last, took, is_hurried, .. } = self.scanning;
        let usual = (took * 400).clamp(Duration::from_secs(1), Duration::from_secs(10));
        let pause = if is_hurried { took * 4 } else { usual };
        last.is_none_or(|last| last.elapsed() >= pause)
    }

    /// The losses must be committed together with the logs' changes.
    pub fn scan(&mut self, logs: &mut Logs, chunk: &mut Chunk) -> Vec<Loss> {
        let started = Moment::now();
        self.scanning.began = clock::now();
        self.scanning.is_hurried = false;
        let mut losses = Vec::new();
        let folders = self.list_inputs(logs, &mut losses);
        self.choose_open_files();
        self.find_renamed(logs);
        self.observe_open_files(logs);
        self.check_growth(logs);
        self.scanning.took = started.elapsed();
        self.identify_changed(logs, chunk);
        self.note_lengths(logs);
        self.note_writes(logs);
        self.let_go(logs);
        self.list_copies(logs);
        losses.extend(self.find_losses(logs));
        let of_files = self.files.values().filter_map(|file| file.path.parent());
        self.watch.follow(of_files.chain(folders.iter().map(PathBuf::as_path)));
        self.fill_queues();
        self.scanning.last = Some(Moment::now());
        losses
    }

    /// Returns the folders in which new files may turn up, and adds the losses that the inputs report.
    fn list_inputs(&mut self, logs: &Logs, losses: &mut Vec<Loss>) -> Vec<PathBuf> {
        let were_listed: Vec<Inode> =
            self.files.iter().filter(|(_, file)| file.is_listed).map(|(&inode, _)| inode).collect();
        self.files.values_mut().for_each(|file| file.is_listed = false);
        let read_copies = read_copies(logs);
        let mut folders = Vec::new();
        let is_first = self.scanning.last.is_none();
        for index in 0..self.inputs.len() {
            let listing = self.inputs[index].input.list();
            self.inputs[index].problems = listing.problems;
            self.inputs[index].waits = listing.waits;
            self.inputs[index].closed = listing.closed.into_iter().collect();
            let input = &self.plan.inputs[index];
            let is_piped = matches!(input.inlet, Inlet::Stdin { .. }) && !listing.losses.is_empty();
            let piped_at = is_piped.then(|| time_of_piped(&input.name, &listing.files, logs)).flatten();
            losses.extend(listing.losses.into_iter().map(|(cause, since)| Loss {
                input: Some(index),
                log: None,
                since: Some(piped_at.map_or(since, |time| time.min(since)) - input.write_delay),
                until: clock::now(),
                unread: 0,
                message: format!("input {:?}: {cause}", input.name),
            }));
            folders.extend(listing.folders);
            let (mut own, mut taken) = (Vec::new(), Vec::new());
            for (path, metadata) in listing.files {
                let file = self.meet(path, &metadata, index, logs, &read_copies);
                file.is_listed = true;
                if !is_first {
                    continue;
                }
                if file.input == index { own.push(file.path.clone()) } else { taken.push(file.path.clone()) }
            }
            if let Some(warning) = warning_of_taken(&own, &taken) {
                tracing::warn!("input {:?}: {warning}", self.plan.inputs[index].name);
            }
        }
        // A file's time of grace begins when it loses its name, however long it was quiet before.
        for inode in were_listed {
            if let Some(file) = self.files.get_mut(&inode).filter(|file| !file.is_listed) {
                file.changed = Moment::now();
            }
        }
        folders
    }

    fn meet(&mut self, path: PathBuf, metadata: &Metadata, input: usize, logs: &Logs, read: &ReadCopies) -> &mut File {
        let stamp = stamp_of(metadata);
        let file = self.files.entry(stamp.inode).or_insert_with(|| {
            let mut file = File::new(path.clone(), input, metadata);
            if let Some(log) = read.get(&stamp).and_then(|&id| logs.get(id)) {
                file.set_read_copy_of(log);
            }
            file
        });
        // A file that two inputs list belongs to the first.
        if !file.is_listed {
            // Whatever failed is tried again, but for a compressed file that has not grown.
            let is_still_unfinished =
                file.is_compressed && file.path == path && file.trouble == Some(Trouble::Unfinished);
            if !is_still_unfinished {
                file.is_pending |= file.trouble.take().is_some();
            }
            file.path = path;
            file.input = input;
            file.is_deleted = false;
            file.observe(metadata, file.cursor(logs));
        }
        file
    }

    /// Lets each input's most recently written files stay open. One that is not listed could not be opened again.
    fn choose_open_files(&mut self) {
        let mut listed: Vec<&mut File> = self.files.values_mut().filter(|file| file.is_listed).collect();
        listed.sort_by_key(|file| (file.input, file.is_compressed, Reverse(file.stamp.modified)));
        for files in listed.chunk_by_mut(|one, other| one.input == other.input) {
            for (rank, file) in files.iter_mut().enumerate() {
                file.stays_open = rank < KEPT_OPEN;
            }
        }
        self.files.values_mut().filter(|file| !file.is_listed).for_each(|file| file.stays_open = true);
    }

    /// Looks beside their old names for files that were renamed out of the patterns while they were not open.
    fn find_renamed(&mut self, logs: &Logs) {
        let is_first = self.scanning.last.is_none();
        let is_lost = |log: &&Log| match self.files.get(&log.inode) {
            Some(file) => !file.is_listed && !file.is_compressed && file.content.is_none(),
            None => is_first,
        };
        let lost: Vec<&Log> = logs.all().filter(|log| !log.is_gone).filter(is_lost).collect();
        let mut empty: Vec<(usize, EmptyFile)> = Vec::new();
        for (index, input) in self.inputs.iter().enumerate().filter(|_| is_first) {
            let unlisted = input.earlier_empty_files.iter().filter(|file| !self.files.contains_key(&file.inode));
            empty.extend(unlisted.map(|file| (index, file.clone())));
        }
        let neighbours = neighbours(lost.iter().map(|log| &log.path).chain(empty.iter().map(|(_, file)| &file.path)));
        // Each with its input, and the name that it had.
        let mut renamed: Vec<(Inode, usize, &str)> = Vec::new();
        for log in lost {
            let Some((input, (path, _))) = self.input_of(log).zip(neighbours.get(&log.inode)) else { continue };
            // The inode may since have gone to some other file, which is none of our business.
            if Content::open(path).is_ok_and(|mut content| holds(log, &mut content)) {
                renamed.push((log.inode, input, &log.path));
            }
        }
        for (input, file) in &empty {
            let is_same = |(path, metadata): &(PathBuf, Metadata)| {
                birth_of(metadata) == file.born && are_related(path, &file.path)
            };
            if neighbours.get(&file.inode).is_some_and(is_same) {
                renamed.push((file.inode, *input, &file.path));
            }
        }
        let read_copies = if renamed.is_empty() { ReadCopies::new() } else { read_copies(logs) };
        for (inode, input, name) in renamed {
            let since = stamp_of(&neighbours[&inode].1).modified;
            // The logs that were rotated after it, while nothing watched, have left the patterns in the same way.
            let is_later_rotation = |path: &Path, metadata: &Metadata| {
                let suffix = path.to_str().and_then(|path| path.strip_prefix(name)?.strip_prefix(['.', '-', '_']));
                let is_numbered = suffix.is_some_and(|suffix| suffix.starts_with(|first: char| first.is_ascii_digit()));
                is_first && is_numbered && stamp_of(metadata).modified >= since
            };
            for (other, (path, metadata)) in &neighbours {
                if *other == inode || is_later_rotation(path, metadata) {
                    // One that cannot be opened fails again when it is read, and says so.
                    _ = self.meet(path.clone(), metadata, input, logs, &read_copies).content();
                }
            }
        }
    }

    /// A file that has grown may have been emptied and filled again. Its size says nothing of its log until that is ruled out.
    fn check_growth(&mut self, logs: &Logs) {
        for file in self.files.values_mut().filter(|file| !file.is_compressed && file.shown_at.is_some()) {
            let Some(log) = file.log(logs).filter(|log| Offset(file.stamp.size) > log.length) else { continue };
            if !file.content().is_ok_and(|content| holds(log, content)) {
                file.shown_at = None;
            }
            file.rest();
        }
    }

    fn identify_changed(&mut self, logs: &mut Logs, chunk: &mut Chunk) {
        let is_unknown = |file: &File| file.shown_at.is_none() || file.has_lost_its_log(logs);
        let changed = self.files.values().filter(|file| is_unknown(file) && (file.is_listed || file.content.is_some()));
        let mut changed: Vec<Stamp> = changed.map(|file| file.stamp).collect();
        changed.sort_by_key(|stamp| stamp.modified);
        let now = clock::now();
        for stamp in changed {
            let Some(file) = self.files.get_mut(&stamp.inode) else { continue };
            let is_fresh = now.since(stamp.modified).max(stamp.modified.since(now)) < SETTLING;
            let is_compressed = |content: &mut Content| content.reset().is_ok() && content.is_compressed();
            if self.patience == Patience::Waits && is_fresh && file.is_listed && file.content().is_ok_and(is_compressed)
            {
                // Unpacking it again after each of the compressor's writes would be wasted.
                file.content = None;
                file.trouble = Some(Trouble::Unfinished);
                continue;
            }
            let outcome = self.identify(stamp.inode, logs, chunk);
            let Some(file) = self.files.get_mut(&stamp.inode) else { continue };
            if let Err(error) = outcome {
                file.fail(&error);
            }
            if file.is_listed {
                file.rest();
            }
        }
    }

    /// Records how long each log is, and which have been succeeded by another.
    fn note_lengths(&self, logs: &mut Logs) {
        let listed = self.files.values().filter(|file| file.is_listed);
        let names: HashSet<String> = listed.map(|file| file.path.to_string_lossy().into_owned()).collect();
        // One input may have a log for each site, so a log is succeeded only by one of its own series.
        let mut latest_start: HashMap<String, Timestamp> = HashMap::new();
        for (file, times) in self.files.values().filter_map(|file| Some((file, file.log(logs)?.times?))) {
            let start = latest_start.entry(series(&file.path)).or_default();
            *start = times.first.max(*start);
        }
        for file in self.files.values().filter(|file| !file.is_compressed && file.shown_at.is_some()) {
            let Some(log) = file.log(logs) else { continue };
            let path = file.path.to_string_lossy();
            let is_original = file.stamp.inode == log.inode;
            let is_last_copy =
                !is_original && self.files.get(&log.inode).is_none_or(|original| original.log != file.log);
            let has_moved = is_original && path != log.first_path;
            let is_rotation = path.match_indices(['.', '-', '_']).any(|(at, _)| names.contains(&path[..at]));
            let next_start = latest_start.get(&series(&file.path));
            let is_succeeded =
                log.times.zip(next_start).is_some_and(|(times, &start)| start >= times.last && start > times.first);
            let is_finished = match is_original || is_last_copy {
                true => has_moved || is_last_copy || is_rotation || is_succeeded,
                false => log.is_finished,
            };
            // Growth is believed only of a file that has been read from since it was last looked at.
            let is_believed = file.shown_at == Some(log.cursor.offset()) && !file.is_behind;
            let length = if is_believed { log.length.max(Offset(file.stamp.size)) } else { log.length };
            if length != log.length || is_finished != log.is_finished {
                logs.change(log.id, |log| {
                    log.length = length;
                    log.is_finished = is_finished;
                });
            }
        }
    }

    /// Records when each log with unread lines was written, for the gap that it leaves should it go.
    fn note_writes(&self, logs: &mut Logs) {
        for file in self.files.values().filter(|file| file.is_pending && file.shown_at.is_some() && !file.is_behind) {
            let has_unread = file.is_compressed || Offset(file.stamp.size) > file.cursor(logs);
            let written = Some(file.stamp.modified);
            if let Some(log) = file.log(logs).filter(|log| has_unread && log.written < written) {
                logs.change(log.id, |log| log.written = written);
            }
        }
    }

    /// Closes the files that need no watching, and forgets those that no input lists any more.
    fn let_go(&mut self, logs: &mut Logs) {
        let mut unlisted: Vec<&File> = self.files.values().filter(|file| !file.is_listed).collect();
        unlisted.sort_by_key(|file| (file.input, Reverse(file.stamp.modified)));
        let by_input = unlisted.chunk_by(|one, other| one.input == other.input);
        let surplus: HashSet<Inode> =
            by_input.flat_map(|files| files.iter().skip(KEPT_OPEN)).map(|file| file.stamp.inode).collect();
        let listed = self.files.values().filter(|file| file.is_listed);
        let sizes: HashMap<PathBuf, u64> = listed.map(|file| (file.path.clone(), file.stamp.size)).collect();
        let mut drained = Vec::new();
        self.files.retain(|inode, file| {
            let log = file.log(logs);
            let has_last_line =
                log.is_some() && !file.is_compressed && !file.is_behind && Offset(file.stamp.size) > file.cursor(logs);
            file.is_pending |= has_last_line && file.ending(log) == Ending::Final;
            // A new file under the old name that is still empty shows a server that has not moved on yet.
            let has_moved_on = sizes.get(&file.path).map(|&size| size > 0);
            let grace = if file.is_deleted && has_moved_on != Some(false) { DELETED_GRACE } else { ROTATED_GRACE };
            let is_left = !file.is_listed && file.changed.elapsed() >= grace;
            if !file.is_pending && (is_left || !file.stays_open || surplus.contains(inode)) {
                let has_been_watched_out = is_left && (!file.is_deleted || has_moved_on == Some(true));
                drained.extend(file.log.filter(|_| has_been_watched_out));
                file.content = None;
            }
            // A file that cannot be read on is tried again at each scan, listed or not.
            file.is_pending |= !file.is_listed && file.trouble.take().is_some();
            file.is_listed || file.content.is_some()
        });
        // These were watched until their server had left them, so nothing of them is unknown.
        drained.into_iter().for_each(|log| logs.change(log, |log| log.is_finished = true));
    }

    /// How each input stands, given that all the lines that were found so far have been taken.
    pub fn progress(&mut self, logs: &Logs) -> Vec<Progress> {
        let mut all = Vec::new();
        let mut is_behind = Vec::new();
        for input in &self.inputs {
            let empty_files = input.earlier_empty_files.clone();
            is_behind.push(self.scanning.last.is_none() || !empty_files.is_empty());
            all.push(Progress {
                caught_up: None,
                is_caught_up: false,
                problems: input.problems.clone(),
                waits: input.waits.clone(),
                empty_files,
            });
        }
        for file in self.files.values() {
            is_behind[file.input] |= file.is_pending || file.trouble.is_some();
            let progress = &mut all[file.input];
            match &file.trouble {
                Some(Trouble::Failed(message)) => progress.problems.push(message.clone()),
                Some(Trouble::Unfinished) if file.is_compressed => {
                    progress.waits.push(format!("{} is not all there yet", file.path.display()))
                }
                _ => {}
            }
        }
        for (input, file) in self.empty_files_in_use(logs) {
            if !self.inputs[input].earlier_empty_files.iter().any(|earlier| earlier.is_same_file(&file)) {
                all[input].empty_files.push(file);
            }
        }
        for input in self.scanning.missing.keys().filter_map(|&id| self.input_of(logs.get(id)?)) {
            is_behind[input] = true;
        }
        for ((input, progress), is_behind) in self.inputs.iter_mut().zip(&mut all).zip(is_behind) {
            progress.is_caught_up = !is_behind && progress.problems.is_empty() && progress.waits.is_empty();
            if progress.is_caught_up {
                input.caught_up = Some(self.scanning.began);
            }
            progress.caught_up = input.caught_up;
        }
        all
    }
}
