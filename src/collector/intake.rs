//! Takes a source's files in: whole, verified and once each.
//!
//! A file is in the inbox from the commit that lists it. Its records reach the store later.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::base::id::Sequence;
use crate::collector::examine::{self, Examined, Flaw};
use crate::collector::stalled::Stalled;
use crate::collector::{logs, store};
use crate::config::plan::Source;
use crate::format::container::{Container, Description, Hints};
use crate::state::folder::{Sleeper, State};
use crate::state::inbox;
use crate::state::ledger::{BOOKMARKS, Db, Lane, LogForm, Received, Refused};
use crate::sys::error::{Doing, Error, Result};
use crate::sys::{clock, disk};
use crate::transport::intake::{Candidate, Download, Intake, Member, Messages, Pulled};

/// How often a file is pulled before its damage is taken to be its own.
const PULLS: usize = 3;

pub struct Inbox<'i> {
    state: &'i State,
    source: &'i Source,
    /// How many files have been taken in, and how many refused.
    pub accepted: u64,
    pub refused: u64,
    /// The ids of the batches that have been taken since the last [`Intake::secure`].
    batches: Vec<String>,
    /// What a file is called until it is verified.
    incoming: &'static str,
    /// Those of the way that is being pulled.
    pub(super) stalled: Stalled,
    /// What the operator has been told of the source's logs.
    warnings: Vec<String>,
}

/// A file on its way in.
struct Arriving<'a> {
    candidate: &'a Candidate,
    /// The lane whose progress is committed with it, and that lane's name.
    lane: Option<(&'a str, &'a Lane)>,
    temporary: PathBuf,
}

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("the source listed it, but it was gone when it was fetched")]
    Gone,
    #[error("it is over the limit of {0} bytes (`maximum-file-size`)")]
    TooLarge(u64),
    #[error(transparent)]
    Unsound(Flaw),
    #[error("it has the id of {0}, but other content; ask the sender which is right")]
    IdTaken(String),
    #[error(
        "it has the sequence number of {0}, but other content; check that no two edges run from copies of one state folder"
    )]
    PlaceTaken(String),
}

/// What a refused file says of itself, as far as that could be read.
#[derive(Default)]
struct Claims {
    id: Option<String>,
    /// From its sidecar.
    sha256: Option<String>,
    /// Only a CDN's own log has one.
    opening: Option<String>,
}

fn overtaken() -> Error {
    Error::passing("another collector has stored some of the same messages; reading starts again after them")
}

struct Limited<W> {
    inner: W,
    room: u64,
    is_over: bool,
}

impl<W: Write> Write for Limited<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.is_over |= bytes.len() as u64 > self.room;
        if self.is_over {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let written = self.inner.write(bytes)?;
        self.room -= written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl Intake for Inbox<'_> {
    fn is_stopping(&self) -> bool {
        self.state.is_stopping()
    }

    fn has_several_ways(&self) -> bool {
        self.source.pulls.len() > 1
    }

    fn has_seen(&self, key: &str) -> Result<bool> {
        self.state.ledger.read(|db| db.has_seen(&self.source.name, key))
    }

    fn mark_seen(&mut self, key: &str) -> Result<()> {
        self.state.ledger.write(|db| db.mark_seen(&self.source.name, key))
    }

    fn bookmark(&self, listing: &str) -> Result<Option<String>> {
        self.state.ledger.read(|db| db.get(BOOKMARKS, &format!("{} {listing}", self.source.name)))
    }

    fn set_bookmark(&mut self, listing: &str, name: Option<&str>) -> Result<()> {
        let key = format!("{} {listing}", self.source.name);
        self.state.ledger.write(|db| match name {
            Some(name) => db.put(BOOKMARKS, &key, &name.to_owned()),
            None => db.remove(BOOKMARKS, &key),
        })
    }

    fn take_file(&mut self, candidate: &Candidate, hints: &Hints, download: Download) -> Result<()> {
        if self.has_seen(&candidate.key)? || self.has_seen(&candidate.refusal_key)? {
            return Ok(());
        }
        let temporary = self.temporary()?;
        let attempt = self.stalled.begin(&candidate.key)?;
        let outcome = self.take(&Arriving { candidate, lane: None, temporary }, hints, download);
        self.stalled.end(attempt, outcome)
    }

    fn may_keep_refused(&self) -> bool {
        self.source.transforms.is_none()
    }

    fn lane(&self, key: &str) -> Result<Lane> {
        Ok(self.state.ledger.read(|db| db.lane(&self.source.name, key))?.unwrap_or_default())
    }

    fn take_messages(&mut self, messages: Messages) -> Result<()> {
        let Messages { place, lane_key, mut lane, mut description, records } = messages;
        lane.files += 1;
        description.container_type = Some(Container::Protobuf);
        description.sha256 = Some(hex::encode(Sha256::digest(records)));
        if let Some(link) = &mut description.link {
            link.sequence = Sequence(lane.files);
            link.node.clone_from(&lane.node);
        }
        let id = format!("{lane_key}#{}", lane.files);
        let name = format!("{place} {id}");
        let candidate = Candidate {
            name,
            origin: place.to_owned(),
            key: id.clone(),
            refusal_key: id.clone(),
            id,
            is_distinct: true,
        };
        let hints = Hints { description, customs: self.state.plan().customs.clone() };
        let arriving = Arriving { candidate: &candidate, lane: Some((lane_key, &lane)), temporary: self.temporary()? };
        let has_logs = self.source.logs.is_some();
        self.take(&arriving, &hints, &mut |out: &mut dyn Write| {
            let written = if has_logs { examine::write_as_lines(records, out) } else { out.write_all(records) };
            written.doing("store", place).map(|()| Pulled::Whole(None))
        })
    }

    fn declare_lost(&mut self, what: &str, reason: &str) -> Result<()> {
        let source = &self.source.name;
        tracing::error!(source, "source {source:?}: {what} are missing: {reason}");
        let at = clock::now();
        self.state.ledger.write(|db| {
            db.add_refused(&Refused {
                source: source.clone(),
                name: what.to_owned(),
                reason: reason.to_owned(),
                at,
                is_lost: true,
                // A topic that has been made again can lose the same offsets, which no earlier acceptance covers.
                version: db.refused_as(source, what)?.map_or(0, |earlier| earlier.version + 1),
                reach: db.latest_watermark(source)?.filter(|&watermark| watermark > at),
                ..Refused::default()
            })
        })?;
        self.refused += 1;
        self.state.wake(Sleeper::Ingest);
        Ok(())
    }

    /// It also learns of other collectors' batches, and fails if one of them has stored the same lane meanwhile.
    fn secure(&mut self) -> Result<()> {
        let batches = std::mem::take(&mut self.batches);
        if self.state.plan().store.shared.is_none() {
            return Ok(());
        }
        store::ingest_source(self.state, &self.source.name)?;
        for id in batches {
            let found = self.state.ledger.read(|db| db.received(&self.source.name, &id))?;
            if !found.is_some_and(|batch| batch.is_stored && !batch.is_elsewhere) {
                return Err(overtaken());
            }
        }
        Ok(())
    }

    fn member(&self) -> Result<Member> {
        let id = self.state.ledger.write(|db| db.own_id())?;
        let plan = self.state.plan();
        let store = plan.store.shared.as_ref().map(|shared| hex::encode(&Sha256::digest(&shared.name)[..8]));
        Ok(Member { group: store.unwrap_or_else(|| id.clone()), id })
    }

    fn flush_interval(&self) -> Option<Duration> {
        let store = &self.state.plan().store;
        store.shared.as_ref().map(|_| store.flush_interval)
    }
}

impl<'i> Inbox<'i> {
    pub fn new(state: &'i State, source: &'i Source) -> Inbox<'i> {
        Inbox {
            state,
            source,
            accepted: 0,
            refused: 0,
            batches: Vec::new(),
            incoming: "incoming",
            stalled: Stalled::default(),
            warnings: Vec::new(),
        }
    }

    /// One that can work beside the source's own.
    pub fn for_retry(state: &'i State, source: &'i Source) -> Inbox<'i> {
        Inbox { incoming: "retried", ..Inbox::new(state, source) }
    }

    fn temporary(&self) -> Result<PathBuf> {
        let folder = self.state.folder.join("inbox").join(&self.source.name);
        disk::check_room(&self.state.folder)?;
        disk::make_folder(&folder)?;
        Ok(folder.join(self.incoming))
    }

    /// Pulls a file, and takes it in or refuses it. An error leaves it for another time.
    fn take(&mut self, arriving: &Arriving, hints: &Hints, download: Download) -> Result<()> {
        let temporary = &arriving.temporary;
        let mut pulls = 0;
        loop {
            let file = examine::create(self.source, temporary)?;
            let description = match self.pull(&file, temporary, download)? {
                Ok(Some(found)) => found.or(&hints.description),
                Ok(None) => hints.description.clone(),
                Err(refusal) => {
                    return self.refuse(
                        arriving,
                        Claims { opening: self.opening(&file), ..Claims::default() },
                        &refusal,
                    );
                }
            };
            let sha256 = description.sha256.clone();
            let name = &arriving.candidate.name;
            let examined = match &self.source.logs {
                Some(logs) => {
                    let form = match arriving.lane {
                        Some(_) => LogForm::Messages,
                        None if arriving.candidate.is_distinct => LogForm::Distinct,
                        None => LogForm::Object,
                    };
                    examine::log(self.source, logs, (name, form), &file, temporary)?
                }
                None => {
                    let hints = Hints { description, customs: hints.customs.clone() };
                    examine::container(self.source, &file, temporary, &hints)?
                }
            };
            pulls += 1;
            match examined {
                Ok(examined) => return self.accept(arriving, examined),
                Err((_, Flaw::Lasting(_))) if logs::is_vendors_test(name) => {
                    disk::remove(temporary)?;
                    return self.mark_seen(&arriving.candidate.key);
                }
                Err((id, flaw)) if pulls == PULLS || matches!(flaw, Flaw::Lasting(_)) => {
                    return self.refuse(
                        arriving,
                        Claims { id, sha256, opening: self.opening(&file) },
                        &Refusal::Unsound(flaw),
                    );
                }
                Err(_) => {}
            }
        }
    }

    /// Takes in a file that `make` writes under the name that it is given. It may make none.
    pub fn take_made(
        &mut self,
        candidate: &Candidate,
        make: impl FnOnce(&Path) -> Result<Option<Examined>>,
    ) -> Result<()> {
        let arriving = Arriving { candidate, lane: None, temporary: self.temporary()? };
        match make(&arriving.temporary)? {
            Some(examined) => self.accept(&arriving, examined),
            None => disk::remove(&arriving.temporary),
        }
    }

    /// Fills `file`, and returns what a sidecar or the transport says of it.
    fn pull(&self, file: &File, path: &Path, download: Download) -> Result<Result<Option<Box<Description>>, Refusal>> {
        let limit = self.source.maximum_file_size;
        // A thousand sources may be pulling at once, and what they write comes in large pieces anyway.
        let mut out = Limited { inner: BufWriter::with_capacity(16 << 10, file), room: limit, is_over: false };
        let pulled = download(&mut out).and_then(|pulled| out.flush().doing("write", path.display()).map(|()| pulled));
        match pulled {
            Ok(Pulled::Whole(description)) => Ok(Ok(description)),
            Ok(Pulled::Gone) => Ok(Err(Refusal::Gone)),
            Err(_) if out.is_over => Ok(Err(Refusal::TooLarge(limit))),
            Err(error) => disk::remove(path).and(Err(error)),
        }
    }

    fn accept(&mut self, arriving: &Arriving, examined: Examined) -> Result<()> {
        let Arriving { candidate, lane, temporary } = arriving;
        let Examined { summary, transcript, log, flawed, warnings } = examined;
        for warning in warnings {
            if !self.warnings.contains(&warning) {
                let source = &self.source.name;
                tracing::warn!(source, "source {source:?}: {}: {warning}", candidate.name.escape_debug());
                self.warnings.push(warning);
            }
        }
        let received = Received {
            transcript,
            log,
            flawed,
            source: self.source.name.clone(),
            id: summary.description.id.clone().unwrap_or_else(|| candidate.id.clone()),
            name: candidate.name.clone(),
            origin: candidate.origin.clone(),
            at: clock::now(),
            stamp: self.state.stamp(),
            sha256: summary.sha256,
            checksum: disk::checksum(temporary, u64::MAX)?,
            description: Description {
                container_type: summary.container,
                transforms: Vec::new(),
                secret_stores: Vec::new(),
                sha256: None,
                ..summary.description
            },
            records: summary.records,
            dropped: summary.rejected + summary.skipped,
            is_kept: true,
            key: lane.map_or(&*candidate.key, |(key, _)| key).to_owned(),
            lane: lane.map(|(_, lane)| lane.clone()),
            ..Received::default()
        };
        let id = received.id.clone();
        let state = self.state;
        let conflict = state.ledger.write(|db| self.record(db, arriving, received))?;
        disk::crash_point("inbox-recorded");
        state.wake(Sleeper::Ingest);
        conflict.map_or(Ok(()), |refusal| self.refuse(arriving, Claims { id: Some(id), ..Claims::default() }, &refusal))
    }

    /// Lists a verified file, unless it is a repeat or conflicts with one that is known.
    fn record(&mut self, db: &Db, arriving: &Arriving, mut file: Received) -> Result<Option<Refusal>> {
        if let Some((key, lane)) = arriving.lane
            && db.lane(&file.source, key)?.map_or(0, |known| known.files) + 1 != lane.files
        {
            return Err(overtaken());
        }
        match db.rival(&file)? {
            Some(known) if known.sha256 == file.sha256 => disk::remove(&arriving.temporary)?,
            Some(known) if known.id == file.id => return Ok(Some(Refusal::IdTaken(known.name))),
            Some(known) => return Ok(Some(Refusal::PlaceTaken(known.name))),
            None => {
                file.number = db.new_arrival()?;
                disk::rename(&arriving.temporary, &inbox::path(&self.state.folder, &file))?;
                disk::crash_point("inbox-renamed");
                db.put_received(&file)?;
                self.accepted += 1;
                self.batches.extend(arriving.lane.map(|_| file.id.clone()));
            }
        }
        db.clear_refused_for(&file)?;
        self.mark_done(db, arriving, &arriving.candidate.key)?;
        Ok(None)
    }

    fn mark_done(&self, db: &Db, arriving: &Arriving, key: &str) -> Result<()> {
        match arriving.lane {
            Some((key, lane)) => db.put_lane(&self.source.name, key, lane),
            None => db.mark_seen(&self.source.name, key),
        }
    }

    /// Only a CDN's own log has one.
    fn opening(&self, pulled: &File) -> Option<String> {
        self.source.logs.as_ref().and_then(|_| examine::opening(pulled))
    }

    /// Takes nothing from a file, and keeps it for an operator.
    fn refuse(&mut self, arriving: &Arriving, claims: Claims, refusal: &Refusal) -> Result<()> {
        let Claims { id, sha256, opening } = claims;
        let source = &self.source.name;
        let candidate = arriving.candidate;
        let mut path = None;
        if self.source.transforms.is_some() {
            // They cannot be applied to a file that is not sound, so no copy is kept.
            disk::remove(&arriving.temporary)?;
        } else if !matches!(refusal, Refusal::Gone | Refusal::TooLarge(_)) {
            let copy = format!("quarantine/{source}/{}", hex::encode(&Sha256::digest(&candidate.refusal_key)[..8]));
            disk::make_folder(&self.state.folder.join("quarantine").join(source))?;
            disk::rename(&arriving.temporary, &self.state.folder.join(&copy))?;
            path = Some(copy);
        }
        tracing::error!(source, "source {source:?}: {} is quarantined: {refusal}", candidate.name.escape_debug());
        let at = clock::now();
        let name = match (refusal, opening) {
            (Refusal::Unsound(Flaw::Lasting(_)), _) => Refused::name_apart(&candidate.name, &candidate.key),
            (_, Some(opening)) => Refused::name_apart(&candidate.name, &opening),
            _ => candidate.name.clone(),
        };
        self.state.ledger.write(|db| {
            db.add_refused(&Refused {
                source: source.clone(),
                name: name.clone(),
                id: id.or(Some(candidate.id.clone())),
                reason: refusal.to_string(),
                at,
                path,
                is_conflict: matches!(refusal, Refusal::IdTaken(_) | Refusal::PlaceTaken(_)),
                is_lost: false,
                candidate: arriving.lane.is_none().then(|| candidate.clone()),
                version: version(db.refused_as(source, &name)?, candidate),
                reach: db.latest_watermark(source)?.filter(|&watermark| watermark > at),
                sha256,
            })?;
            self.mark_done(db, arriving, &candidate.refusal_key)
        })?;
        self.refused += 1;
        self.state.wake(Sleeper::Ingest);
        Ok(())
    }
}

/// Another file under a refused one's name is another finding, which an acceptance of the first does not cover.
fn version(earlier: Option<Refused>, candidate: &Candidate) -> u64 {
    let Some(earlier) = earlier else { return 0 };
    let is_other = earlier.candidate.is_some_and(|known| known.refusal_key != candidate.refusal_key);
    earlier.version + u64::from(is_other)
}
