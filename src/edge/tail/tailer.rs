//! The files of all inputs, and the reading of the next lines from one of them.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::chunk::{Chunk, Ending, Outcome};
use super::content::{Content, stamp_of};
use super::file::{File, Trouble};
use super::identity::{self, Identity};
use super::watch::Watch;
use crate::base::id::{LogId, Offset};
use crate::base::time::Timestamp;
use crate::config::plan::{Inlet, Plan};
use crate::edge::books::{Books, Logs};
use crate::edge::input::{self, Input, Receiving};
use crate::edge::names::are_related;
use crate::state::ledger::{Checkpoint, EmptyFile, Inode, Log, Position, Stamp};
use crate::sys::clock::{self, Moment};

/// A file with this much unread is worth more than one thread.
const FAR_BEHIND: u64 = 2 << 20;
/// A log of one second and less than this may be repeated exactly by the next.
const BRIEF: Offset = Offset(4096);

/// Whether compressed files and missing logs are given a moment to settle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// As a daemon does, since a rotation may be under way.
    Waits,
    /// As a command does, which takes things as it finds them.
    None,
}

/// Where the lines that were just read came from.
#[derive(Clone)]
pub struct Found {
    pub inode: Inode,
    pub input: usize,
    pub log: LogId,
    pub start: Position,
    pub ending: Ending,
}

/// How one input stands.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// When all its logs were last readable and read to their end.
    pub caught_up: Option<Timestamp>,
    /// Whether they still are.
    pub is_caught_up: bool,
    /// What stops it, for an operator to mend.
    pub problems: Vec<String>,
    /// What it waits for.
    pub waits: Vec<String>,
    pub empty_files: Vec<EmptyFile>,
}

/// One of the plan's inputs.
pub(super) struct Followed {
    pub input: Box<dyn Input>,
    /// Its pending files, oldest first.
    pub queue: VecDeque<Inode>,
    /// The files that it has written and closed.
    pub closed: HashSet<PathBuf>,
    pub problems: Vec<String>,
    pub waits: Vec<String>,
    pub caught_up: Option<Timestamp>,
    /// The empty files that it had at the last commit of an earlier process, until they are accounted for.
    pub earlier_empty_files: Vec<EmptyFile>,
}

#[derive(Default)]
pub(super) struct Scanning {
    pub last: Option<Moment>,
    /// How long the last scan took. Folders with very many files are scanned less often.
    pub took: Duration,
    pub is_hurried: bool,
    /// When the last scan began.
    pub began: Timestamp,
    /// The logs that lack content which they had, and since when.
    pub missing: HashMap<LogId, Moment>,
}

pub struct Tailer {
    pub(super) plan: Arc<Plan>,
    pub(super) inputs: Vec<Followed>,
    pub(super) files: BTreeMap<Inode, File>,
    pub(super) scanning: Scanning,
    pub(super) watch: Watch,
    pub patience: Patience,
    /// The input that is asked first for the next lines.
    turn: usize,
}

impl Tailer {
    /// It follows nothing until it has been given the plan.
    pub fn new(books: &Books, patience: Patience) -> Tailer {
        Tailer {
            plan: Arc::clone(&books.plan),
            inputs: Vec::new(),
            files: BTreeMap::new(),
            scanning: Scanning::default(),
            watch: Watch::default(),
            patience,
            turn: 0,
        }
    }

    /// Carries on under the books' plan, with the files that are open.
    pub fn set_plan(&mut self, books: &mut Books) {
        let plan = Arc::clone(&books.plan);
        self.files.retain(|_, file| {
            let named = |name: &String| plan.inputs.iter().position(|input| input.name == *name);
            let heir = || named(file.log(&books.logs)?.input.as_ref()?);
            let input = named(&self.plan.inputs[file.input].name).or_else(heir);
            file.input = input.unwrap_or(0);
            input.is_some()
        });
        // A listener that has not changed stays up. One that has must let go of its address before another takes it.
        let earlier = self.plan.inputs.iter().zip(self.inputs.drain(..));
        let is_kept = |old: &Inlet| old.is_recorded() && plan.inputs.iter().any(|new| new.inlet == *old);
        let mut kept: Vec<(&Inlet, Box<dyn Input>)> = earlier
            .filter(|(old, _)| is_kept(&old.inlet))
            .map(|(old, followed)| (&old.inlet, followed.input))
            .collect();
        for (input, book) in plan.inputs.iter().zip(&books.inputs) {
            let same = kept.iter().position(|(inlet, _)| **inlet == input.inlet);
            self.inputs.push(Followed {
                input: same.map_or_else(|| input::open(input), |index| kept.swap_remove(index).1),
                closed: HashSet::new(),
                queue: VecDeque::new(),
                problems: Vec::new(),
                waits: Vec::new(),
                caught_up: None,
                earlier_empty_files: book.state.empty_files.clone(),
            });
        }
        self.scanning = Scanning::default();
        drop(kept);
        self.plan = plan;
        self.list_copies(&mut books.logs);
        if self.patience == Patience::Waits {
            self.receive(Receiving::All);
        }
    }

    /// Waits up to `longest` for a file to be renamed, made or deleted, and then looks at the open files.
    pub fn wait(&mut self, longest: Duration, logs: &Logs) {
        self.scanning.is_hurried |= self.watch.wait(longest);
        if self.inputs.iter().all(|input| input.queue.is_empty()) {
            self.observe_open_files(logs);
            self.fill_queues();
        }
    }

    pub(super) fn observe_open_files(&mut self, logs: &Logs) {
        for file in self.files.values_mut() {
            if let Some(Ok(metadata)) = file.content.as_ref().map(Content::metadata) {
                file.observe(&metadata, file.cursor(logs));
            }
        }
    }

    /// Plain copies come before compressed ones of the same log, since they are cheaper to read.
    pub(super) fn fill_queues(&mut self) {
        let mut ready: Vec<&File> =
            self.files.values().filter(|file| file.is_pending && file.trouble.is_none()).collect();
        let plain: HashSet<LogId> =
            ready.iter().filter(|file| !file.is_compressed).filter_map(|file| file.log).collect();
        ready.sort_by_key(|file| {
            let has_plain_copy = file.is_compressed && file.log.is_some_and(|log| plain.contains(&log));
            (has_plain_copy, file.stamp.modified, std::cmp::Reverse(&file.path))
        });
        self.inputs.iter_mut().for_each(|input| input.queue.clear());
        for file in ready {
            self.inputs[file.input].queue.push_back(file.stamp.inode);
        }
    }

    /// Reads the next lines of any input that `may_read` accepts. Inputs take turns, and within one the oldest file
    /// is finished first. The cursor stays where it was.
    pub fn next(
        &mut self,
        books: &mut Books,
        chunk: &mut Chunk,
        may_read: impl Fn(&Books, usize) -> bool,
    ) -> Option<Found> {
        let count = self.inputs.len();
        for input in (0..count).map(|step| (self.turn + step) % count).collect::<Vec<_>>() {
            while let Some(&inode) = self.inputs[input].queue.front() {
                if may_read(books, input) {
                    match self.read(inode, books, chunk) {
                        Ok(Some(found)) => {
                            self.turn = input + 1;
                            return Some(found);
                        }
                        Ok(None) => {}
                        Err(error) => self.files.get_mut(&inode)?.fail(&error),
                    }
                }
                self.inputs[input].queue.pop_front();
            }
        }
        None
    }

    fn read(&mut self, inode: Inode, books: &mut Books, chunk: &mut Chunk) -> io::Result<Option<Found>> {
        // The second try is for a file that the first found to have been written over.
        for _ in 0..2 {
            let Some(file) = self.files.get(&inode) else { break };
            let is_log_unknown = file.has_lost_its_log(&books.logs);
            if is_log_unknown || file.shown_at.is_none_or(|at| !file.is_behind && at != file.cursor(&books.logs)) {
                let before = file.log;
                self.identify(inode, &mut books.logs, chunk)?;
                if self.files.get(&inode).is_some_and(|file| file.log != before) {
                    self.list_copies(&mut books.logs);
                }
            }
            let Some(file) = self.files.get_mut(&inode) else { break };
            let Some(log) = file.log(&books.logs).filter(|_| !file.is_behind) else {
                file.is_pending = false;
                file.rest();
                break;
            };
            let ending = file.ending(Some(log));
            let limit = books.boundary_after(log, log.cursor.offset()).map(Position::offset);
            match chunk.read(file.content()?, log.cursor.at, limit, ending)? {
                Outcome::Lines => {
                    return Ok(Some(Found {
                        inode,
                        input: file.input,
                        log: log.id,
                        start: log.cursor.clone(),
                        ending,
                    }));
                }
                Outcome::Changed => file.shown_at = None,
                Outcome::End(length) => {
                    reach_end(file, length, &mut books.logs);
                    break;
                }
            }
        }
        Ok(None)
    }

    pub(super) fn list_copies(&self, logs: &mut Logs) {
        logs.list_copies(self.files.values().filter_map(File::as_copy));
    }

    /// The file that some lines were just found in.
    pub fn file_of(&mut self, found: &Found) -> Option<(&Path, Stamp, &mut Content)> {
        let file = self.files.get_mut(&found.inode)?;
        Some((&file.path, file.stamp, file.content.as_mut()?))
    }

    /// Takes note that the log's cursor has moved past those lines.
    pub fn advanced(&mut self, found: &Found, logs: &Logs) {
        if let Some(file) = self.files.get_mut(&found.inode) {
            file.shown_at = Some(file.cursor(logs));
        }
    }

    /// Has every file of a log looked at afresh, now that an edited copy stands for it.
    pub fn doubt(&mut self, log: LogId) {
        for file in self.files.values_mut().filter(|file| file.log == Some(log)) {
            // A deleted original that was read to its end is dropped. It is looked at again only if it grows.
            if file.is_deleted && file.shown_at >= Some(Offset(file.stamp.size)) {
                file.log = None;
            } else {
                file.shown_at = None;
            }
        }
    }

    /// Whether much more can be read from that file with [`Tailer::read_ahead`].
    pub fn is_far_behind(&self, found: &Found, logs: &Logs) -> bool {
        self.files.get(&found.inode).is_some_and(|file| {
            !file.is_compressed && file.trouble.is_none() && Offset(file.stamp.size) >= file.cursor(logs) + FAR_BEHIND
        })
    }

    /// Reads lines from beyond the cursor. Whatever stops it is left for [`Tailer::next`] to find.
    pub fn read_ahead(&mut self, found: &Found, from: Checkpoint, chunk: &mut Chunk) -> bool {
        let Some((.., content)) = self.file_of(found) else { return false };
        matches!(chunk.read(content, from, None, Ending::MayGrow), Ok(Outcome::Lines)) && chunk.long_line.is_none()
    }

    /// Stops reading a file until the next scan, and says why.
    pub fn pause(&mut self, found: &Found, message: String) {
        if let Some(file) = self.files.get_mut(&found.inode) {
            file.trouble = Some(Trouble::Failed(message));
        }
        self.pass_over(found);
    }

    /// Leaves a file until the queues are next filled.
    pub fn pass_over(&mut self, found: &Found) {
        self.files.get_mut(&found.inode).into_iter().for_each(File::rest);
        self.inputs[found.input].queue.retain(|&inode| inode != found.inode);
    }

    /// Finds out which log a file holds, and makes a new one of it if none does.
    pub(super) fn identify(&mut self, inode: Inode, logs: &mut Logs, chunk: &mut Chunk) -> io::Result<()> {
        let Some(mut file) = self.files.remove(&inode) else { return Ok(()) };
        let outcome = self.identify_file(&mut file, logs, chunk);
        self.files.insert(inode, file);
        outcome
    }

    fn identify_file(&self, file: &mut File, logs: &mut Logs, chunk: &mut Chunk) -> io::Result<()> {
        file.is_pending |= file.trouble.take_if(|trouble| *trouble == Trouble::Unfinished).is_some();
        let content = file.content()?;
        content.reset()?;
        let stamp = stamp_of(&content.metadata()?);
        file.is_compressed = content.is_compressed();
        file.stamp = stamp;
        let Some(mut content) = file.content.take() else { return Ok(()) };
        let has_namesake = OnceCell::new();
        let rank = |log: &Log| self.rank(file, log, logs, &has_namesake);
        let identity = identity::identify(logs, &mut content, file.ending(None), chunk, rank);
        let is_cut_short = content.is_cut_short();
        let content = file.content.insert(content);
        file.is_short = match &identity {
            Ok(Identity::Known { log, is_behind: true }) => {
                logs.get(*log).is_some_and(|log| !content.states_length(log.cursor.offset().0))
            }
            _ => false,
        };
        let path = file.path.to_string_lossy().into_owned();
        (file.log, file.is_behind) = match identity? {
            Identity::NotYet => (None, false),
            Identity::Known { log, is_behind } => (Some(log), is_behind),
            Identity::New(new) => (Some(logs.add(Log { first_path: path.clone(), ..*new })), false),
        };
        file.shown_at = Some(file.cursor(logs));
        let has_nothing_to_give = file.log.is_none() || file.is_behind;
        if is_cut_short && has_nothing_to_give {
            file.trouble = Some(Trouble::Unfinished);
        }
        if let Some(id) = file.log {
            logs.change(id, |log| {
                log.input = Some(self.plan.inputs[file.input].name.clone());
                log.is_gone = false;
                log.last_seen = clock::now();
                if log.path.is_empty() {
                    log.path = path;
                    log.inode = stamp.inode;
                }
                if file.is_compressed && file.is_behind && !is_cut_short {
                    log.is_finished = true;
                    if !file.is_short {
                        remember_copy(log, stamp);
                    }
                }
            });
        }
        if has_nothing_to_give {
            file.rest();
        }
        Ok(())
    }

    /// How likely a file is to be a copy of a log that begins as it does. `None` means that it cannot be one.
    /// `has_namesake` remembers whether any log that begins so is named like the file.
    fn rank(&self, file: &File, log: &Log, logs: &Logs, has_namesake: &OnceCell<bool>) -> Option<u8> {
        if !identity::may_belong_to(&self.plan, file.input, log, file.stamp.inode) {
            return None;
        }
        // A sender may well repeat itself, so a file that an input wrote is a copy of no other.
        if self.plan.inputs[file.input].inlet.is_recorded() {
            let is_own = log.input.as_ref() == Some(&self.plan.inputs[file.input].name);
            return (is_own && Path::new(&log.first_path).file_name() == file.path.file_name()).then_some(0);
        }
        let is_named_like = |log: &Log| are_related(&file.path, &log.first_path) || are_related(&file.path, &log.path);
        let is_related = is_named_like(log);
        // A file that has the name of one log is not taken for another site's, which only begins alike.
        let is_elsewhere = !is_related && log.inode != file.stamp.inode && log.cursor.offset() == log.frontier.offset();
        if is_elsewhere && *has_namesake.get_or_init(|| logs.with_key(log.key).any(is_named_like)) {
            return None;
        }
        let original = self.files.get(&log.inode).filter(|other| {
            other.log == Some(log.id) && other.shown_at.is_some() && !other.is_deleted && !other.is_compressed
        });
        if let Some(original) = original.filter(|_| !file.is_compressed) {
            let is_longer = file.stamp.size > original.stamp.size;
            let has_its_name = file.path == Path::new(&log.first_path);
            // Two logs can have the same lines of one second, on either side of a rotation.
            let is_one_second = log.times.is_some_and(|times| times.first.seconds() == times.last.seconds());
            let is_brief = log.cursor.offset() < BRIEF;
            // Before either has been read, it is chance which of two sites' logs was met first.
            let is_unread_twin = log.cursor.offset() == Offset::START && file.stamp.size != original.stamp.size;
            let is_another_sites = (is_longer || is_unread_twin) && !is_related && !log.is_finished;
            if (is_one_second && (has_its_name || (is_brief && is_longer))) || is_another_sites {
                return None;
            }
        }
        Some(u8::from(is_related))
    }
}

fn reach_end(file: &mut File, length: Offset, logs: &mut Logs) {
    let is_cut_short = file.content.as_ref().is_some_and(Content::is_cut_short);
    file.is_pending = false;
    file.trouble = is_cut_short.then_some(Trouble::Unfinished);
    file.rest();
    if let Some(id) = file.log.filter(|_| file.is_compressed) {
        logs.change(id, |log| {
            log.length = log.length.max(length);
            log.is_finished = !is_cut_short;
            if !is_cut_short {
                remember_copy(log, file.stamp);
            }
        });
    }
}

fn remember_copy(log: &mut Log, stamp: Stamp) {
    log.read_copies.retain(|known| known.inode != stamp.inode);
    log.read_copies.insert(0, stamp);
    log.read_copies.truncate(4);
}
