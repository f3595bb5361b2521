//! Delivery to, and collection from, anything that is a tree of files: a local folder or an SFTP server.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::time::Duration;

use super::connector::{Parcel, Pass, Puller, Sink, Undeliverable};
use super::intake::{Candidate, Intake, Pulled};
use super::pulling::{Failures, is_temporary, read_sidecar};
use crate::base::quantity::agreeing;
use crate::base::time::{SECOND, Timestamp};
use crate::config::plan::Pull;
use crate::format::container::{Digesting, SIDECAR_SUFFIX, sidecar_name};
use crate::sys::error::{Doing, Error, Result};

const MAX_DEPTH: usize = 16;
const MAX_FILES: usize = 2_000_000;
/// A file system keeps this folder for root, and nobody uploads to it.
const LOST_AND_FOUND: &str = "lost+found/";
const USUAL_PAUSE: Duration = Duration::from_secs(5);
/// How soon a new file is looked at again, to see whether it has stopped changing.
const SECOND_LOOK: Duration = Duration::from_secs(2);

pub struct Listed {
    pub name: String,
    pub is_folder: bool,
    pub size: u64,
    pub modified: Timestamp,
}

/// Paths are relative to the tree's root, with `/` between their parts.
pub trait Tree: Send {
    /// What to call the tree's root in a message, and who it belongs to.
    fn label(&self) -> String;
    fn origin(&self) -> String;
    /// The files and folders in a folder. Links and devices are left out.
    fn list(&mut self, folder: &str) -> Result<Vec<Listed>>;
    /// Returns false if there is no such file.
    fn read(&mut self, path: &str, out: &mut dyn Write) -> Result<bool>;
    /// Writes and syncs a file, making its folders.
    fn write(&mut self, path: &str, content: &mut dyn Read) -> Result<()>;
    fn size(&mut self, path: &str) -> Result<Option<u64>>;
    /// Never replaces a file.
    fn rename(&mut self, from: &str, to: &str) -> Result<()>;
    fn remove(&mut self, path: &str) -> Result<()>;
}

fn temporary_name(path: &str) -> String {
    match path.rsplit_once('/') {
        Some((folder, name)) => format!("{folder}/.{name}.part"),
        None => format!(".{path}.part"),
    }
}

/// Every file under the root, oldest first. `on_fault` hears of each folder that is left out, and may end the walk.
fn walk(tree: &mut impl Tree, mut on_fault: impl FnMut(Error) -> Result<()>) -> Result<Vec<Listed>> {
    let label = tree.label();
    let mut files = Vec::new();
    let mut folders = vec![(String::new(), 0)];
    let mut count = 0;
    while let Some((folder, depth)) = folders.pop() {
        let listed = if depth > MAX_DEPTH {
            Err(Error::needs_operator(format!("{label}/{folder} is over the limit of {MAX_DEPTH} levels; move it up")))
        } else {
            tree.list(&folder)
        };
        let entries = match listed {
            Ok(entries) => entries,
            Err(error) if folder.is_empty() => return Err(error),
            Err(error) if folder.ends_with(LOST_AND_FOUND) && error.kind.needs_operator() => continue,
            Err(error) => on_fault(error).map(|()| Vec::new())?,
        };
        for entry in entries {
            let is_hidden_folder = entry.is_folder && entry.name.starts_with('.');
            // A server could lead out of the root with a name that has a slash.
            if is_hidden_folder || entry.name.contains('/') {
                continue;
            }
            count += 1;
            if count > MAX_FILES {
                return Err(Error::needs_operator(format!(
                    "{label} is over the limit of {MAX_FILES} files; clear out what has been collected"
                )));
            }
            let name = format!("{folder}{}", entry.name);
            if entry.is_folder { folders.push((name + "/", depth + 1)) } else { files.push(Listed { name, ..entry }) }
        }
    }
    files.sort_by(|a, b| (a.modified, &a.name).cmp(&(b.modified, &b.name)));
    Ok(files)
}

pub struct TreeSink<T>(pub T);

impl<T: Tree> TreeSink<T> {
    /// Gives a prepared file its name. If it is gone, an earlier try did so, and the partner may have taken it since.
    fn reveal(&mut self, name: &str) -> Result<()> {
        let temporary = temporary_name(name);
        if self.0.size(&temporary)?.is_none() {
            return Ok(());
        }
        if self.0.size(name)?.is_none() {
            return self.0.rename(&temporary, name);
        }
        let mut digest = |path: &str| {
            let mut digesting = Digesting::new(std::io::sink());
            self.0.read(path, &mut digesting).map(|_| digesting.sha256())
        };
        if digest(name)? != digest(&temporary)? {
            return Err(Error::needs_operator(format!(
                "{} already has a different {name}, which is never overwritten; move it away",
                self.0.label()
            )));
        }
        self.0.remove(&temporary)
    }
}

impl<T: Tree> Sink for TreeSink<T> {
    fn probe(&mut self) -> Result<String> {
        let name = format!(".cdnilog-check-{}.part", crate::sys::random::new_id()?);
        self.0.write(&name, &mut std::io::empty())?;
        self.0.remove(&name)?;
        Ok(format!("{} can be written to", self.0.label()))
    }

    fn prepare(&mut self, parcel: &Parcel) -> Result<bool> {
        if parcel.has_sidecar {
            self.0.write(&temporary_name(&sidecar_name(parcel.name)), &mut parcel.description.to_json().as_bytes())?;
        }
        let temporary = temporary_name(parcel.name);
        self.0.write(&temporary, &mut std::fs::File::open(parcel.path).doing("read", parcel.path.display())?)?;
        match self.0.size(&temporary)? {
            Some(size) if size == parcel.size => Ok(true),
            _ => Err(Error::passing(format!("{} did not keep all of {temporary}", self.0.label()))),
        }
    }

    /// The sidecar comes first, so that whoever sees the file can read it.
    fn commit(&mut self, parcel: &Parcel) -> Result<Undeliverable> {
        if parcel.has_sidecar {
            self.reveal(&sidecar_name(parcel.name))?;
        }
        self.reveal(parcel.name).map(|()| Vec::new())
    }

    fn tidy(&mut self, expiry: Option<Timestamp>) -> Result<()> {
        let Some(expiry) = expiry else { return Ok(()) };
        let files = walk(&mut self.0, |error| {
            tracing::warn!("{error}");
            Ok(())
        })?;
        // A prepared file that went missing would be taken for delivered.
        files
            .iter()
            .filter(|file| file.modified < expiry && !is_temporary(&file.name))
            .try_for_each(|file| self.0.remove(&file.name))
    }
}

pub struct TreePuller<T> {
    tree: T,
    pull: Pull,
    /// The size and time of each new file at the last look. Another uploader may write in place, so
    /// a file is taken only once it has stopped changing.
    last_look: HashMap<String, (u64, Timestamp)>,
    pause_after_faults: Option<Duration>,
}

impl<T: Tree> TreePuller<T> {
    pub fn new(tree: T, pull: &Pull) -> TreePuller<T> {
        TreePuller { tree, pull: pull.clone(), last_look: HashMap::new(), pause_after_faults: None }
    }

    fn take(&mut self, file: &Listed, key: String, sidecar: Option<&str>, intake: &mut dyn Intake) -> Result<()> {
        let candidate = Candidate {
            name: format!("{}/{}", self.tree.label(), file.name),
            id: file.name.clone(),
            origin: self.tree.origin(),
            refusal_key: key.clone(),
            key,
            is_distinct: false,
        };
        intake.take_file(&candidate, &self.pull.hints, &mut |out: &mut dyn Write| {
            let description = match sidecar {
                Some(sidecar) => read_sidecar(|out| self.tree.read(sidecar, out).map(drop))?,
                None => None,
            };
            Ok(if self.tree.read(&file.name, out)? { Pulled::Whole(description) } else { Pulled::Gone })
        })
    }
}

impl<T: Tree> Puller for TreePuller<T> {
    fn probe(&mut self) -> Result<String> {
        Ok(format!("{} has {}", self.tree.label(), agreeing(self.tree.list("")?.len(), "entry", "entries")))
    }

    fn pause_after_faults(&self) -> Option<Duration> {
        self.pause_after_faults
    }

    fn pull(&mut self, intake: &mut dyn Intake, pass: Pass) -> Result<Duration> {
        self.pause_after_faults = None;
        let mut failures = Failures::new(&self.pull);
        let files = walk(&mut self.tree, |error| failures.note(Err(error)))?;
        let names = files.iter().map(|file| file.name.as_str());
        let sidecars: HashMap<&str, &str> =
            names.filter_map(|name| Some((name.strip_suffix(SIDECAR_SUFFIX)?, name))).collect();
        let last_look = std::mem::take(&mut self.last_look);
        let mut is_any_new = false;
        let label = self.tree.label().to_string();
        for file in files.iter().filter(|file| !is_temporary(&file.name) && !file.name.ends_with(SIDECAR_SUFFIX)) {
            // A file that is uploaded again, or that gains its sidecar, is looked at again.
            let sidecar = sidecars.get(file.name.as_str()).copied();
            let plain = format!("file {} {} {} {}", file.name, file.size, file.modified.0 / SECOND, sidecar.is_some());
            // Two folders may well each have a file of one name, size and time. What a source took while it had one way
            // in, or under version 0.1, stays known by its plain key.
            let placed = format!("{plain} in {label}");
            let (key, former) = if intake.has_several_ways() { (placed, plain) } else { (plain, placed) };
            if intake.is_stopping() || intake.has_seen(&key)? || intake.has_seen(&former)? {
                continue;
            }
            if pass == Pass::Routine && last_look.get(&file.name) != Some(&(file.size, file.modified)) {
                self.last_look.insert(file.name.clone(), (file.size, file.modified));
                is_any_new = true;
                continue;
            }
            let taken = self.take(file, key, sidecar, intake);
            // Were it new again at the next look, that pass would seem to have no fault.
            if taken.is_err() {
                self.last_look.insert(file.name.clone(), (file.size, file.modified));
            }
            failures.note(taken)?;
        }
        let pause = self.pull.poll_interval.unwrap_or(USUAL_PAUSE);
        let pause = if is_any_new { pause.min(SECOND_LOOK) } else { pause };
        self.pause_after_faults = Some(pause);
        failures.outcome().map(|()| pause)
    }
}
