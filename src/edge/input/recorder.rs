//! An input whose lines arrive by themselves. A thread writes them to files, and what is lost on the way is noted.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::kind::{Input, Listing, Receiving};
use super::receiver::{Arrived, Receiver};
use super::recording::{self, Recording};
use crate::base::time::Timestamp;
use crate::config::plan::Inlet;
use crate::sys::clock::{self, Moment};
use crate::sys::disk;
use crate::sys::error::{Doing, Error, Result};
use crate::sys::mutex::lock;

const NOTES: &str = "notes.json";
/// After a crash, the gap begins up to this long before it.
const NOTE_INTERVAL: Duration = Duration::from_secs(5);
/// How long a stop waits for what the kernel has accepted already.
const LONGEST_DRAIN: Duration = Duration::from_secs(1);

/// What becomes of the lines that are sent while nothing receives them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    /// They are lost.
    GoesOn,
    /// It waits, or has ended.
    Waits,
}

/// What outlasts the process.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Notes {
    /// Every line that came before this is on disk, or among the losses. Absent if no line can have been missed since.
    complete_until: Option<Timestamp>,
    /// Those that partners have not been told of yet.
    losses: Vec<(String, Timestamp)>,
}

/// Has a new input that receives lines answer for the time since the one with this folder stopped, whose place it may take.
pub fn inherit_notes(folder: &Path, heir: &Inlet) -> Result<()> {
    let (Inlet::Syslog { folder: own, .. } | Inlet::Stdin { folder: own }) = heir else { return Ok(()) };
    let path = folder.join(NOTES);
    if !path.exists() || own.join(NOTES).exists() {
        return Ok(());
    }
    disk::make_folder(own)?;
    disk::write_private(&own.join(NOTES), &fs::read(&path).doing("read", path.display())?)
}

/// What the receiving thread shares.
struct Shared {
    recording: Recording,
    losses: Vec<(String, Timestamp)>,
    /// Why lines cannot be written.
    blocked: Option<Error>,
}

struct Running {
    shared: Arc<Mutex<Shared>>,
    must_stop: Arc<AtomicBool>,
    thread: JoinHandle<Result<()>>,
}

pub struct Recorder {
    folder: PathBuf,
    sender: Sender,
    open: Box<dyn Fn() -> Result<Box<dyn Receiver>> + Send>,
    may_receive: bool,
    running: Option<Running>,
    /// How its lines ended, if no more can come.
    ending: Option<Result<()>>,
    /// `None` until they have been read.
    notes: Option<Notes>,
    noted: Moment,
    /// How many of the notes' losses the last listing had.
    listed_losses: usize,
}

impl Recorder {
    pub fn new(
        folder: PathBuf,
        sender: Sender,
        open: impl Fn() -> Result<Box<dyn Receiver>> + Send + 'static,
    ) -> Recorder {
        Recorder {
            folder,
            sender,
            open: Box::new(open),
            may_receive: false,
            running: None,
            ending: None,
            notes: None,
            noted: Moment::now(),
            listed_losses: 0,
        }
    }

    fn notes(&mut self) -> Result<Notes> {
        if let Some(notes) = &self.notes {
            return Ok(notes.clone());
        }
        let path = self.folder.join(NOTES);
        let notes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Notes::default(),
            // Notes that cannot be read could have held a loss of any time.
            read => serde_json::from_slice(&read.doing("read", path.display())?).unwrap_or_else(|error| Notes {
                complete_until: None,
                losses: vec![(format!("{} is damaged ({error})", path.display()), Timestamp::EARLIEST)],
            }),
        };
        Ok(self.notes.insert(notes).clone())
    }

    fn note(&mut self, change: impl FnOnce(&mut Notes)) -> Result<()> {
        let mut notes = self.notes()?;
        change(&mut notes);
        if self.notes.as_ref() != Some(&notes) {
            disk::write_private(&self.folder.join(NOTES), serde_json::json!(notes).to_string().as_bytes())?;
            self.notes = Some(notes);
        }
        Ok(())
    }

    fn start_if_due(&mut self) -> Result<()> {
        if let Some(ending) = &self.ending {
            return ending.clone();
        }
        if !self.may_receive || self.running.is_some() {
            return Ok(());
        }
        let recording = Recording::recover(&self.folder)?;
        let receiver = (self.open)()?;
        let cause = match self.sender {
            Sender::GoesOn => "the listener was down, and whatever was sent meanwhile is lost",
            Sender::Waits => "cdnilog was killed or failed while it read standard input",
        };
        self.note(|notes| {
            let earlier = notes.complete_until.replace(clock::now());
            notes.losses.extend(earlier.map(|since| (cause.to_owned(), since)));
        })?;
        let shared = Arc::new(Mutex::new(Shared { recording, losses: Vec::new(), blocked: None }));
        let must_stop = Arc::new(AtomicBool::new(false));
        let work = {
            let shared = Arc::clone(&shared);
            let must_stop = Arc::clone(&must_stop);
            move || record(receiver, &shared, &must_stop)
        };
        let thread = std::thread::Builder::new().name("receiver".to_owned()).spawn(work).doing("start", "a thread")?;
        self.running = Some(Running { shared, must_stop, thread });
        Ok(())
    }

    /// Makes what has arrived durable, and notes until when that is.
    fn sync(&mut self, shared: &Mutex<Shared>, until: Option<Timestamp>) -> Result<()> {
        let unsynced = lock(shared).recording.take_unsynced();
        for path in &unsynced {
            disk::sync(&File::open(path).doing("open", path.display())?, path)?;
            disk::sync_parent(path)?;
        }
        let losses = lock(shared).losses.clone();
        self.note(|notes| {
            notes.complete_until = until;
            notes.losses.extend(losses.iter().cloned());
        })?;
        lock(shared).losses.drain(..losses.len());
        Ok(())
    }

    fn stop(&mut self) -> Result<()> {
        let Some(Running { shared, must_stop, thread }) = self.running.take() else { return Ok(()) };
        let stopped = clock::now();
        must_stop.store(true, Ordering::Relaxed);
        let outcome =
            thread.join().unwrap_or_else(|_| Err(Error::passing("the thread that receives lines has failed")));
        let until = match (&outcome, self.sender) {
            (Err(_), _) => self.notes()?.complete_until,
            (Ok(()), Sender::GoesOn) => Some(stopped),
            (Ok(()), Sender::Waits) => None,
        };
        self.ending = (self.sender == Sender::Waits).then(|| outcome.clone());
        self.sync(&shared, until).and(outcome)
    }

    /// Starts the thread or collects it, as is due, and syncs.
    fn tend(&mut self) -> Result<()> {
        if self.running.as_ref().is_some_and(|running| running.thread.is_finished()) {
            self.stop()?;
        }
        self.start_if_due()?;
        let Some(shared) = self.running.as_ref().map(|running| Arc::clone(&running.shared)) else { return Ok(()) };
        let blocked = lock(&shared).blocked.clone();
        let mut until = self.notes()?.complete_until;
        if blocked.is_none() && self.noted.elapsed() >= NOTE_INTERVAL {
            self.noted = Moment::now();
            until = Some(clock::now());
        }
        self.sync(&shared, until)?;
        blocked.map_or(Ok(()), Err)
    }

    fn list_files(&self, listing: &mut Listing) -> Result<()> {
        // While this is held, no file is made or written to.
        let mut shared = self.running.as_ref().map(|running| lock(&running.shared));
        if let Some(shared) = shared.as_mut().filter(|shared| shared.blocked.is_none()) {
            shared.recording.close_if_due();
        }
        let open = shared.as_ref().and_then(|shared| shared.recording.open_path());
        for path in recording::files(&self.folder)? {
            let metadata = path.metadata().doing("read", path.display())?;
            listing.closed.extend((open != Some(path.as_path())).then(|| path.clone()));
            listing.files.push((path, metadata));
        }
        Ok(())
    }
}

impl Input for Recorder {
    fn list(&mut self) -> Listing {
        let mut listing = Listing { folders: vec![self.folder.clone()], ..Listing::default() };
        let outcomes = [self.tend(), self.list_files(&mut listing)];
        listing.problems.extend(outcomes.into_iter().filter_map(Result::err).map(|error| error.message));
        match self.notes() {
            Ok(notes) => {
                self.listed_losses = notes.losses.len();
                listing.losses = notes.losses;
                // The gap for the time since is declared when it next receives, and the watermark must not get ahead of that.
                let may_miss_lines = self.sender == Sender::GoesOn || notes.complete_until.is_some();
                if !self.may_receive && may_miss_lines {
                    listing.waits.push("only the daemon receives its lines".to_owned());
                }
            }
            Err(error) => listing.problems.push(error.message),
        }
        listing
    }

    fn receive(&mut self, receiving: Receiving) {
        self.may_receive = receiving == Receiving::All || self.sender == Sender::Waits;
        // The next listing tries again, and reports what fails then.
        _ = self.start_if_due();
    }

    fn is_receiving(&self) -> bool {
        self.running.is_some()
    }

    fn forget_losses(&mut self) -> Result<()> {
        let declared = std::mem::take(&mut self.listed_losses);
        self.note(|notes| drop(notes.losses.drain(..declared)))
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        // The notes then keep an earlier time, and the next start declares a wider gap.
        if let Err(error) = self.stop() {
            tracing::error!("{error}");
        }
    }
}

/// Writes what arrives, until nothing more can or it must stop.
fn record(mut receiver: Box<dyn Receiver>, shared: &Mutex<Shared>, must_stop: &AtomicBool) -> Result<()> {
    let mut arrived = Arrived::default();
    let mut stopping: Option<Moment> = None;
    let mut outcome = Ok(());
    while !arrived.has_ended && stopping.is_none_or(|since| since.elapsed() < LONGEST_DRAIN) {
        let was_told = must_stop.load(Ordering::Relaxed);
        stopping = stopping.or(was_told.then(Moment::now));
        let received = receiver.receive(&mut arrived);
        write(&mut arrived, shared, must_stop)?;
        match received {
            Ok(has_more) if has_more || !was_told => {}
            _ => {
                outcome = received.map(drop);
                break;
            }
        }
    }
    receiver.close(&mut arrived);
    write(&mut arrived, shared, must_stop).and(outcome)
}

/// While the disk refuses, nothing more is received: senders wait, or the kernel drops and counts.
fn write(arrived: &mut Arrived, shared: &Mutex<Shared>, must_stop: &AtomicBool) -> Result<()> {
    lock(shared).losses.append(&mut arrived.losses);
    while !arrived.lines.is_empty() {
        let mut shared = lock(shared);
        match shared.recording.write(&arrived.lines) {
            Ok(()) => {
                shared.blocked = None;
                arrived.lines.clear();
            }
            Err(error) if must_stop.load(Ordering::Relaxed) => return Err(error),
            Err(error) => {
                shared.blocked = Some(error);
                drop(shared);
                clock::sleep(Duration::from_millis(200));
            }
        }
    }
    Ok(())
}
