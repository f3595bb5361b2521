//! One file that the tailer follows.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use super::chunk::Ending;
use super::content::{Content, stamp_of};
use crate::base::id::{LogId, Offset};
use crate::base::time::Timestamp;
use crate::edge::books::{LogCopy, Logs};
use crate::state::ledger::{Log, Stamp};
use crate::sys::clock::{self, Moment};

/// How long a deleted file is watched for lines that its server still writes to it.
pub const DELETED_GRACE: Duration = Duration::from_secs(5);
/// How long a rotated file must be still before it is taken never to grow again.
pub const ROTATED_GRACE: Duration = Duration::from_secs(300);

pub struct File {
    pub path: PathBuf,
    pub input: usize,
    pub stamp: Stamp,
    pub born: Option<Timestamp>,
    pub changed: Moment,
    /// Whether its input lists it now.
    pub is_listed: bool,
    pub is_deleted: bool,
    pub is_compressed: bool,
    /// Whether it stays open between reads, so that it can be drained whatever happens to its name.
    pub stays_open: bool,
    pub content: Option<Content>,
    pub log: Option<LogId>,
    /// The log's cursor when this file was last shown to hold it. `None` calls for a new look.
    pub shown_at: Option<Offset>,
    /// Whether it has nothing beyond the cursor to give, until it changes.
    pub is_behind: bool,
    /// Whether it even ends before the cursor.
    pub is_short: bool,
    /// Whether it may have lines beyond the cursor.
    pub is_pending: bool,
    /// Why it cannot be read on, until it changes or is tried again.
    pub trouble: Option<Trouble>,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Trouble {
    /// A compressed file is still being written, or a file was renamed under a read.
    Unfinished,
    Failed(String),
}

/// When the file was made, if its file system says.
pub fn birth_of(metadata: &Metadata) -> Option<Timestamp> {
    Some(Timestamp::EARLIEST + metadata.created().ok()?.duration_since(UNIX_EPOCH).ok()?)
}

impl File {
    pub fn new(path: PathBuf, input: usize, metadata: &Metadata) -> File {
        File {
            path,
            input,
            stamp: stamp_of(metadata),
            born: birth_of(metadata),
            changed: Moment::now(),
            is_listed: false,
            is_deleted: false,
            is_compressed: false,
            stays_open: true,
            content: None,
            log: None,
            shown_at: None,
            is_behind: false,
            is_short: false,
            is_pending: true,
            trouble: None,
        }
    }

    /// Marks it as a compressed copy that has been read to its end.
    pub fn set_read_copy_of(&mut self, log: &Log) {
        self.is_compressed = true;
        self.log = Some(log.id);
        self.shown_at = Some(log.cursor.offset());
        self.is_behind = true;
        self.is_pending = false;
    }

    pub fn content(&mut self) -> io::Result<&mut Content> {
        let content = match self.content.take() {
            Some(content) => content,
            None => Content::open(&self.path)?,
        };
        if stamp_of(&content.metadata()?).inode != self.stamp.inode {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(self.content.insert(content))
    }

    /// Closes it, unless it is one of those that stay open.
    pub fn rest(&mut self) {
        if self.is_compressed || !self.stays_open {
            self.content = None;
        }
    }

    pub fn log<'l>(&self, logs: &'l Logs) -> Option<&'l Log> {
        logs.get(self.log?)
    }

    /// Whether the log that it was taken for has been forgotten, as when it has turned out to be an edited copy.
    pub fn has_lost_its_log(&self, logs: &Logs) -> bool {
        self.log.is_some() && self.log(logs).is_none()
    }

    pub fn cursor(&self, logs: &Logs) -> Offset {
        self.log(logs).map_or(Offset::START, |log| log.cursor.offset())
    }

    /// How far into its log it goes, at most.
    fn reach(&self) -> Option<Offset> {
        match self.is_compressed {
            true => self.shown_at.filter(|_| self.is_behind || !self.is_pending),
            false => Some(Offset(self.stamp.size)),
        }
    }

    pub fn as_copy(&self) -> Option<(LogId, LogCopy)> {
        let copy = LogCopy {
            path: self.path.clone(),
            input: self.input,
            stamp: self.stamp,
            is_compressed: self.is_compressed,
            is_short: self.is_short,
            reach: self.reach(),
        };
        Some((self.log.filter(|_| !self.is_deleted)?, copy))
    }

    /// Takes note of what the file system now says.
    pub fn observe(&mut self, metadata: &Metadata, cursor: Offset) {
        let stamp = stamp_of(metadata);
        self.born = birth_of(metadata);
        if metadata.nlink() == 0 && !self.is_deleted {
            self.is_deleted = true;
            self.changed = Moment::now();
        }
        if stamp == self.stamp {
            return;
        }
        // Plain growth needs no new look, since each read checks the bytes before the cursor.
        let has_only_grown = stamp.size > cursor.0 && stamp.size >= self.stamp.size;
        if self.log.is_none() || self.is_compressed || self.is_behind || !has_only_grown {
            self.shown_at = None;
        }
        self.stamp = stamp;
        self.changed = Moment::now();
        self.is_pending = true;
        self.trouble.take_if(|trouble| *trouble == Trouble::Unfinished);
    }

    /// Whether a last line with no line feed may still get one.
    pub fn ending(&self, log: Option<&Log>) -> Ending {
        let is_long_deleted = self.is_deleted && self.changed.elapsed() >= DELETED_GRACE;
        let is_long_rotated =
            log.is_some_and(|log| log.is_finished) && self.stamp.modified + ROTATED_GRACE < clock::now();
        if self.is_compressed || is_long_deleted || is_long_rotated { Ending::Final } else { Ending::MayGrow }
    }

    pub fn fail(&mut self, error: &io::Error) {
        self.rest();
        self.trouble = Some(match error.kind() {
            // The next scan finds its new name.
            io::ErrorKind::NotFound => Trouble::Unfinished,
            _ => Trouble::Failed(format!("cannot read {}: {error}", self.path.display())),
        });
    }
}
