//! The folder `pushed/<source>`, where uploads wait between their answer and the intake.
//!
//! Each is one file: a line of JSON that says how it came, and then its body. The file's name is the time of its
//! arrival and its identity, which is the same for a delivery and its retries.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::admission::Admission;
use crate::base::quantity::agreeing;
use crate::base::time::Timestamp;
use crate::config::plan::Pull;
use crate::format::container::Description;
use crate::sys::error::{Doing, Error, Result};
use crate::sys::{clock, disk, random};
use crate::transport::connector::{Pass, Puller};
use crate::transport::intake::{Candidate, Intake, Pulled};
use crate::transport::pulling::{Failures, MAX_SIDECAR, is_temporary};

const USUAL_PAUSE: Duration = Duration::from_millis(500);

/// How an upload came.
#[derive(Serialize, Deserialize)]
pub struct Label {
    /// Its file's name, or else the path that it was sent to.
    pub name: String,
    pub sender: String,
    /// A hash of its path and its `Idempotency-Key`, if it had one.
    pub key: Option<String>,
    pub description: Option<Description>,
}

pub fn root(state_dir: &Path) -> PathBuf {
    state_dir.join("pushed")
}

/// Removes what a crash has left of uploads that were never answered.
pub fn sweep(folder: &Path) -> Result<()> {
    disk::list(folder)?.iter().filter(|path| is_partial(path)).try_for_each(|path| disk::remove(path))
}

fn is_partial(path: &Path) -> bool {
    is_temporary(&path.to_string_lossy())
}

pub fn waiting(folder: &Path) -> Result<Vec<PathBuf>> {
    Ok(disk::list(folder)?.into_iter().filter(|path| !is_partial(path)).collect())
}

/// An upload that is being written. Unless it is kept, it is removed.
pub struct Partial {
    path: PathBuf,
    file: File,
}

impl Partial {
    pub fn begin(folder: &Path, label: &Label) -> Result<Partial> {
        let path = folder.join(format!(".{}.part", random::new_id()?));
        let mut partial = Partial { file: disk::create(&path)?, path };
        let line = serde_json::to_string(label).map_err(io::Error::other).doing("write", partial.path.display())?;
        partial.write((line + "\n").as_bytes())?;
        Ok(partial)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).doing("write", self.path.display())
    }

    /// Its body so far.
    pub fn body(&self) -> Result<impl Read + Send> {
        open(&self.path).map(|(_, body)| body)
    }

    /// From here on it survives a power cut.
    pub fn keep(self, identity: &str) -> Result<()> {
        disk::sync(&self.file, &self.path)?;
        disk::crash_point("upload-synced");
        disk::rename(&self.path, &self.path.with_file_name(format!("{:020}-{identity}", clock::now().0)))?;
        disk::crash_point("upload-kept");
        Ok(())
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        // The next start sweeps away what cannot be removed now.
        _ = disk::remove(&self.path);
    }
}

fn damaged(path: &Path) -> Error {
    Error::needs_operator(format!("{} is damaged, or is no upload; move it away", path.display()))
}

fn open(path: &Path) -> Result<(Label, BufReader<File>)> {
    let mut file = BufReader::new(File::open(path).doing("read", path.display())?);
    let mut line = Vec::new();
    file.by_ref().take(MAX_SIDECAR as u64).read_until(b'\n', &mut line).doing("read", path.display())?;
    Ok((serde_json::from_slice(&line).map_err(|_| damaged(path))?, file))
}

/// An upload that has been answered, and is still in its folder.
pub struct HeldUpload {
    pub path: PathBuf,
    pub source: String,
    pub at: Timestamp,
    /// It is marked as seen once the intake has refused the upload.
    pub refusal_key: String,
}

impl HeldUpload {
    /// Those of every source, also of one that has left the config.
    pub fn all(state_dir: &Path) -> Result<Vec<HeldUpload>> {
        let mut all = Vec::new();
        for folder in disk::list(&root(state_dir))?.into_iter().filter(|path| path.is_dir()) {
            let source = folder.file_name().unwrap_or_default().to_string_lossy();
            for path in waiting(&folder)? {
                let Some((at, identity)) = parse_name(&path) else { continue };
                let refusal_key = refusal_key(identity);
                all.push(HeldUpload { path, source: source.to_string(), at, refusal_key });
            }
        }
        Ok(all)
    }

    /// Where its body begins, and what its sender said of that.
    pub fn body(&self) -> Result<(u64, Description)> {
        let (label, mut body) = open(&self.path)?;
        Ok((body.stream_position().doing("read", self.path.display())?, label.description.unwrap_or_default()))
    }
}

/// The time of an upload's arrival, and its identity.
fn parse_name(path: &Path) -> Option<(Timestamp, &str)> {
    let (at, identity) = path.file_name()?.to_str()?.split_once('-')?;
    Some((Timestamp(at.parse().ok()?), identity))
}

fn refusal_key(identity: &str) -> String {
    format!("refused upload {identity}")
}

pub struct HeldPuller {
    pull: Pull,
    source: String,
    folder: PathBuf,
}

impl HeldPuller {
    pub fn new(pull: &Pull, source: &str) -> HeldPuller {
        HeldPuller { pull: pull.clone(), source: source.to_owned(), folder: root(&pull.state_dir).join(source) }
    }

    fn pause(&self) -> Duration {
        self.pull.poll_interval.unwrap_or(USUAL_PAUSE)
    }

    /// An upload that the intake refuses stays, since nobody can be asked for it again after `quarantine retry`.
    fn take(&self, path: &Path, intake: &mut dyn Intake) -> Result<()> {
        let (_, identity) = parse_name(path).ok_or_else(|| damaged(path))?;
        let key = format!("upload {identity}");
        let refusal_key = refusal_key(identity);
        if intake.has_seen(&refusal_key)? {
            return if intake.may_keep_refused() { Ok(()) } else { disk::remove(path) };
        }
        let (label, _) = open(path)?;
        if label.key.is_none() && intake.has_seen(&key)? {
            tracing::warn!(
                "source {:?}: {} has sent {} a body that came there before, with no Idempotency-Key; it is taken for a retry, and counts once",
                self.source,
                label.sender,
                label.name
            );
        }
        let candidate = Candidate {
            name: format!("{} (upload {identity:.12})", label.name),
            is_distinct: label.key.is_some(),
            id: label.key.unwrap_or_else(|| identity.to_owned()),
            origin: label.sender,
            key,
            refusal_key,
        };
        intake.take_file(&candidate, &self.pull.hints, &mut |out: &mut dyn Write| {
            let (label, mut body) = open(path)?;
            io::copy(&mut body, out).doing("copy", path.display())?;
            Ok(Pulled::Whole(label.description.map(Box::new)))
        })?;
        disk::crash_point("upload-taken");
        let is_unwanted = !intake.may_keep_refused() && intake.has_seen(&candidate.refusal_key)?;
        if is_unwanted || intake.has_seen(&candidate.key)? { disk::remove(path) } else { Ok(()) }
    }
}

impl Puller for HeldPuller {
    fn probe(&mut self) -> Result<String> {
        if let Some(reception) = &self.pull.endpoint.reception {
            Admission::load(reception, &self.pull.access)?;
        }
        Ok(format!(
            "its secrets can be read, and {} to be taken in",
            agreeing(waiting(&self.folder)?.len(), "upload waits", "uploads wait")
        ))
    }

    /// A disk that failed on one upload asks for no pause before the next.
    fn pause_after_faults(&self) -> Option<Duration> {
        Some(self.pause())
    }

    fn pull(&mut self, intake: &mut dyn Intake, _: Pass) -> Result<Duration> {
        let mut failures = Failures::new(&self.pull);
        for path in waiting(&self.folder)? {
            if intake.is_stopping() {
                break;
            }
            failures.note(self.take(&path, intake))?;
        }
        failures.outcome()?;
        Ok(self.pause())
    }
}
