//! Gives a source's refused files and rejected lines another chance.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::collector::examine::{self, Examined};
use crate::collector::intake::Inbox;
use crate::collector::logs::{self, Transcriber};
use crate::config::plan::{Logs, Source};
use crate::format::container::{self, Container, Description, Hints, Summary};
use crate::state::folder::{Sleeper, State};
use crate::state::ledger::{Candidate, LogForm};
use crate::state::quarantine::{self, Entry};
use crate::sys::disk;
use crate::sys::error::{Doing, Error, Result};
use crate::transport::intake::{Intake, Pulled};

/// Whether a quarantined copy holds. A file with no word of its own must come with its sidecar again.
fn holds(copy: &Path, source: &Source, hints: &Hints) -> bool {
    if source.logs.is_some() {
        return copy.exists();
    }
    let mut summary = Summary::default();
    File::open(copy).is_ok_and(|file| container::read(file, hints, &mut summary, None).is_ok())
        && summary.container.is_some_and(Container::describes_itself)
        && (summary.has_hash || !source.requires_hash)
}

/// Takes in the refused files that hold under the source's present settings, and has the others pulled again.
/// Returns how many were taken in, and how many will be pulled.
pub fn retry(state: &State, source: &Source) -> Result<(u64, u64)> {
    let mut inbox = Inbox::for_retry(state, source);
    let mut awaited = 0;
    state.ledger.write(|db| db.forget_pages(&source.name))?;
    let mut all = state.ledger.read(|db| db.refused(&source.name))?;
    // A log that has grown must come after its shorter self.
    all.sort_by_key(|refused| refused.at);
    for refused in all {
        let Some(candidate) = &refused.candidate else { continue };
        state.ledger.write(|db| db.forget_seen(&source.name, &candidate.refusal_key))?;
        let description = Description { sha256: refused.stated_sha256(), ..Description::default() };
        let hints = Hints { description, customs: state.plan().customs.clone() };
        let copy = refused.path.map(|path| state.folder.join(path));
        if let Some(copy) = copy.as_ref().filter(|copy| !refused.is_conflict && holds(copy, source, &hints)) {
            inbox.take_file(candidate, &hints, &mut |out: &mut dyn Write| {
                let copied = File::open(copy).and_then(|mut file| io::copy(&mut file, out));
                copied.doing("read", copy.display()).map(|_| Pulled::Whole(None))
            })?;
        }
        let stands = state.ledger.read(|db| db.refused_as(&source.name, &refused.name))?;
        match copy.filter(|copy| stands.is_none_or(|again| again.path.is_none_or(|path| !copy.ends_with(path)))) {
            Some(copy) => disk::remove(&copy)?,
            None => awaited += 1,
        }
    }
    if let Some(logs) = &source.logs {
        for set in state.ledger.read(|db| db.rejected_line_sets(&source.name))? {
            retry_lines(state, (source, logs), &set, &mut inbox)?;
        }
    }
    state.wake(Sleeper::Collection(source.name.clone()));
    Ok((inbox.accepted, awaited))
}

/// Makes a file of a set of rejected lines, if any of them can now be read. Once that is stored it takes the set's
/// place, and the lines that it still rejects are a new set. Its id comes from the set's, so no set is taken twice.
fn retry_lines(state: &State, (source, logs): (&Source, &Logs), set: &str, inbox: &mut Inbox) -> Result<()> {
    let path = quarantine::path_of_set(&state.folder, &source.name, set);
    let mut entries: Vec<Entry> = Vec::new();
    quarantine::each(&path, |_, entry| {
        let damaged = || Error::needs_operator(format!("{} has a line that is damaged; remove it", path.display()));
        entries.push(entry.ok_or_else(damaged)?);
        Ok(())
    })?;
    let Some(first) = entries.first() else { return Ok(()) };
    let key = format!("lines {set}");
    let candidate = Candidate {
        name: format!("{} (retried)", first.file),
        id: key.clone(),
        origin: String::new(),
        refusal_key: key.clone(),
        key,
        is_distinct: false,
    };
    inbox.take_made(&candidate, |temporary| -> Result<Option<Examined>> {
        let out = disk::create(temporary)?;
        let redactor = logs::redactor(source)?;
        let transcribe = || {
            let mut transcriber = Transcriber::new(logs, redactor, LogForm::Retried, &out)?;
            entries.iter().try_for_each(|entry| transcriber.retry(entry))?;
            transcriber.finish()
        };
        let mut transcribed = transcribe().doing("write", temporary.display())?;
        if transcribed.rejected == entries.len() as u64 {
            return Ok(None);
        }
        disk::sync(&out, temporary)?;
        transcribed.digest = Sha256::digest(&candidate.key).into();
        transcribed.log.replaces.push(set.to_owned());
        Ok(Some(examine::of_transcript(transcribed, 0)))
    })
}
