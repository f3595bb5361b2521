//! One of a web server's logs with its rotated files, and what logrotate and operators do to them.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::model::{Line, LineId};
use super::step::LogChange;
use crate::base::time::Timestamp;

#[derive(Clone)]
struct Entry {
    /// `None` for a monitor's request, which is nobody's traffic.
    id: Option<LineId>,
    time: Timestamp,
    text: String,
}

#[derive(Clone)]
pub struct LogFile {
    pub path: PathBuf,
    entries: Vec<Entry>,
    modified: Timestamp,
    /// Whether the edge has sent all of it since it was rotated or last rewritten.
    is_finished: bool,
    /// Whether it was copied out of a log that the edge may never have seen with a line in it.
    is_traceless: bool,
    /// Whether it has been edited, or is two files joined.
    is_rewritten: bool,
    /// The latest time of writing that the edge has surely seen on it.
    seen_modified: Timestamp,
}

/// What a change means for the model.
pub enum Effect {
    None,
    /// A file has gone that the edge may still have needed.
    DeletedEarly,
    /// These lines have come and gone, and the folder looks as it did before them.
    Vanished(Vec<LineId>),
    LineRemoved(Option<LineId>),
    /// A file has been rewritten so that the edge cannot be sure which lines it has had.
    Doubt,
    /// The folder looks just as it would had another log come and gone since the edge last looked.
    Unjoined,
}

pub struct Log {
    live: LogFile,
    /// The oldest first.
    rotated: Vec<LogFile>,
    deleted: Vec<LogFile>,
    names_used: usize,
    /// Whether the edge has seen a line in the live file.
    is_seen: bool,
    /// Whether the last of the rotated files that the edge had sent has been deleted since it looked.
    has_lost_link: bool,
    /// Whether the edge has surely seen a line in any of its files.
    is_known: bool,
}

fn text_of(time: Timestamp, host: &str, path: &str, bytes: u64, format: usize) -> String {
    let time = jiff::Timestamp::from_nanosecond(time.0.into()).unwrap().strftime("%d/%b/%Y:%H:%M:%S +0000");
    match format {
        0 => format!("192.0.2.17 - - [{time}] \"GET {path} HTTP/1.1\" 200 {bytes} {host}\n"),
        _ => format!("https|{host}|192.0.2.17|[{time}]|\"GET {path} HTTP/1.1\"|200|{bytes}\n"),
    }
}

impl Entry {
    fn of(line: &Line) -> Entry {
        let text = text_of(line.time, &line.host(), &format!("/v?n={}", line.id), line.bytes(), line.format);
        Entry { id: Some(line.id), time: line.time, text }
    }
}

impl LogFile {
    fn new(path: PathBuf, entries: Vec<Entry>, modified: Timestamp) -> LogFile {
        LogFile {
            path,
            entries,
            modified,
            is_finished: false,
            is_traceless: false,
            is_rewritten: false,
            seen_modified: Timestamp::EARLIEST,
        }
    }

    /// A file that no edge follows.
    pub fn archive(path: PathBuf, lines: &[Line], modified: Timestamp) -> LogFile {
        let file = LogFile::new(path, lines.iter().map(Entry::of).collect(), modified);
        file.replace();
        file
    }

    pub fn ids(&self) -> Vec<LineId> {
        self.entries.iter().filter_map(|entry| entry.id).collect()
    }

    fn is_compressed(&self) -> bool {
        self.path.extension().is_some_and(|extension| extension == "gz")
    }

    /// An edge knows a log again if it has read all of it, and if it is more than the requests of one second.
    fn effect_of_rewriting(&self) -> Effect {
        let is_telling = self.entries.iter().any(|entry| entry.time != self.entries[0].time);
        if self.is_finished && is_telling { Effect::None } else { Effect::Doubt }
    }

    fn stamp(&self, file: &File) {
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.modified.0)).unwrap();
    }

    /// Writes it whole under a new inode, as `sed -i` does.
    fn replace(&self) {
        let text: String = self.entries.iter().map(|entry| entry.text.as_str()).collect();
        let temporary = self.path.parent().unwrap().with_file_name("temporary");
        let mut file = File::create(&temporary).unwrap();
        if self.is_compressed() {
            let mut encoder = flate2::write::GzEncoder::new(&file, flate2::Compression::fast());
            encoder.write_all(text.as_bytes()).unwrap();
            encoder.finish().unwrap();
        } else {
            file.write_all(text.as_bytes()).unwrap();
        }
        self.stamp(&file);
        fs::rename(temporary, &self.path).unwrap();
    }

    fn append(&mut self, entry: Entry, now: Timestamp) {
        let mut file = File::options().append(true).open(&self.path).unwrap();
        file.write_all(entry.text.as_bytes()).unwrap();
        self.entries.push(entry);
        self.modified = now;
        self.stamp(&file);
    }
}

impl Log {
    pub fn new(path: &Path, now: Timestamp) -> Log {
        let live = LogFile::new(path.to_owned(), Vec::new(), now);
        live.replace();
        Log {
            live,
            rotated: Vec::new(),
            deleted: Vec::new(),
            names_used: 0,
            is_seen: false,
            has_lost_link: false,
            is_known: false,
        }
    }

    pub fn files(&self) -> impl Iterator<Item = &LogFile> {
        self.rotated.iter().chain([&self.live])
    }

    pub fn is_empty(&self) -> bool {
        self.live.entries.is_empty()
    }

    pub fn write(&mut self, line: &Line) {
        self.live.append(Entry::of(line), line.time);
    }

    pub fn write_monitors_request(&mut self, now: Timestamp, format: usize) {
        self.live
            .append(Entry { id: None, time: now, text: text_of(now, "monitor.example", "/health", 2, format) }, now);
    }

    /// The edge has listed every file, though it may not have read them.
    pub fn note_listed(&mut self) {
        for file in self.rotated.iter_mut().chain([&mut self.live]).filter(|file| !file.entries.is_empty()) {
            file.seen_modified = file.seen_modified.max(file.modified);
            self.is_known = true;
        }
    }

    /// The lines of the rewritten files that the edge may not have met yet.
    pub fn rewritten_lines(&self) -> impl Iterator<Item = LineId> {
        self.rotated.iter().filter(|file| file.is_rewritten && !file.is_finished).flat_map(LogFile::ids)
    }

    pub fn deleted_lines(&self) -> impl Iterator<Item = LineId> {
        self.deleted.iter().flat_map(LogFile::ids)
    }

    /// The lines of deleted files whose times are later than any that the edge's clock or its files can show it.
    pub fn lost_in_the_future(&self, now: Timestamp) -> Vec<LineId> {
        let shown = self.files().map(|file| file.modified).fold(now, Timestamp::max);
        let mut ids = Vec::new();
        for file in &self.deleted {
            let later = file.entries.iter().filter(|entry| entry.time > shown.max(file.seen_modified));
            ids.extend(later.filter_map(|entry| entry.id));
        }
        ids
    }

    /// The edge has looked at every file.
    pub fn note_seen(&mut self) {
        self.has_lost_link = false;
        self.is_seen = !self.is_empty();
        self.rotated.iter_mut().for_each(|file| file.is_traceless = false);
    }

    /// The edge has sent every line that it could parse. `is_read` says which those are.
    pub fn note_sent(&mut self, is_read: impl Fn(LineId) -> bool) {
        for file in &mut self.rotated {
            file.is_finished = file.ids().into_iter().all(&is_read);
        }
    }

    fn new_name(&mut self) -> PathBuf {
        self.names_used += 1;
        self.live.path.with_added_extension(self.names_used.to_string())
    }

    /// Like logrotate's `notifempty`, it leaves an empty log alone.
    fn rotate(&mut self, change: LogChange, now: Timestamp) {
        if self.is_empty() {
            return;
        }
        let mut old = LogFile { path: self.new_name(), ..self.live.clone() };
        self.live.entries.clear();
        self.live.modified = now;
        self.live.seen_modified = Timestamp::EARLIEST;
        if change == LogChange::Rename {
            fs::rename(&self.live.path, &old.path).unwrap();
            self.live.replace();
        } else {
            old.modified = now;
            old.is_traceless = !self.is_seen;
            old.replace();
            self.live.stamp(&File::create(&self.live.path).unwrap());
        }
        self.is_seen = false;
        self.rotated.push(old);
    }

    pub fn change(&mut self, change: LogChange, now: Timestamp) -> Effect {
        let effect = self.apply(change, now);
        // Only a renamed file shows, by its inode, that it is the next after those that the edge knew.
        let is_new_copy = |file: &LogFile| file.is_traceless || (file.is_compressed() && !file.is_finished);
        // With no earlier log to go by, the edge takes a compressed file for the empty one that it knew.
        let hides_deletions = !self.is_known && self.rotated.iter().any(LogFile::is_compressed);
        match effect {
            Effect::None | Effect::DeletedEarly if hides_deletions && !self.deleted.is_empty() => {
                Effect::Vanished(self.deleted_lines().collect())
            }
            Effect::None if self.has_lost_link && self.rotated.iter().any(is_new_copy) => Effect::Unjoined,
            effect => effect,
        }
    }

    fn apply(&mut self, change: LogChange, now: Timestamp) -> Effect {
        let count = self.rotated.len();
        match change {
            LogChange::Rename | LogChange::CopyTruncate => self.rotate(change, now),
            LogChange::Restore(which) if !self.deleted.is_empty() => {
                let at = which % self.deleted.len();
                let file = self.deleted.remove(at);
                file.replace();
                self.rotated.insert(0, file);
                // An edge that finds the older file takes it that no later one has been deleted.
                let later = self.deleted[at..].iter().filter(|file| file.seen_modified == Timestamp::EARLIEST);
                let hidden: Vec<LineId> = later.filter(|file| !file.is_finished).flat_map(LogFile::ids).collect();
                if !hidden.is_empty() {
                    return Effect::Vanished(hidden);
                }
            }
            _ if count == 0 => {}
            LogChange::Compress(which) if !self.rotated[which % count].is_compressed() => {
                let file = &mut self.rotated[which % count];
                let plain = file.path.clone();
                file.path.add_extension("gz");
                file.replace();
                fs::remove_file(plain).unwrap();
            }
            LogChange::DeleteOldest => {
                let file = self.rotated.remove(0);
                fs::remove_file(&file.path).unwrap();
                let effect = match file {
                    LogFile { is_finished: true, .. } => Effect::None,
                    LogFile { is_traceless: true, .. } => Effect::Vanished(file.ids()),
                    _ => Effect::DeletedEarly,
                };
                self.has_lost_link |= !self.rotated.iter().any(|file| file.is_finished);
                self.deleted.push(file);
                return effect;
            }
            LogChange::Edit(which) => {
                let file = &mut self.rotated[which % count];
                let effect = file.effect_of_rewriting();
                let at = which % file.entries.len();
                file.entries[at].text = file.entries[at].text.replace("192.0.2.17", "0.0.0.0");
                file.is_rewritten = true;
                file.modified = now;
                file.is_finished = false;
                file.replace();
                return effect;
            }
            LogChange::RemoveLine(which) if self.rotated[which % count].entries.len() > 1 => {
                let file = &mut self.rotated[which % count];
                let removed = file.entries.remove(which % file.entries.len());
                file.modified = now;
                file.is_finished = false;
                file.replace();
                return Effect::LineRemoved(removed.id);
            }
            LogChange::Join if count > 1 => {
                let parts: Vec<LogFile> = self.rotated.drain(..2).collect();
                let entries = parts.iter().flat_map(|part| part.entries.clone()).collect();
                let is_traceless = parts.iter().any(|part| part.is_traceless);
                let joined =
                    LogFile { is_traceless, is_rewritten: true, ..LogFile::new(self.new_name(), entries, now) };
                joined.replace();
                parts.iter().for_each(|part| fs::remove_file(&part.path).unwrap());
                self.rotated.insert(0, joined);
                if parts.iter().any(|part| matches!(part.effect_of_rewriting(), Effect::Doubt)) {
                    return Effect::Doubt;
                }
            }
            LogChange::Split(which) if self.rotated[which % count].entries.len() > 1 => {
                let whole = self.rotated.remove(which % count);
                let (first, second) = whole.entries.split_at(whole.entries.len() / 2);
                for entries in [second, first] {
                    let part = LogFile {
                        is_traceless: whole.is_traceless,
                        ..LogFile::new(self.new_name(), entries.to_vec(), now)
                    };
                    part.replace();
                    self.rotated.insert(which % count, part);
                }
                fs::remove_file(whole.path).unwrap();
                return Effect::Doubt;
            }
            _ => {}
        }
        Effect::None
    }
}
