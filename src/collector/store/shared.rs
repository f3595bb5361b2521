//! A store in a bucket that several collectors write.
//!
//! Each source has a *journal*: manifests under `_manifests/<source>/`, numbered from 1. To commit is to
//! create the next one, which the bucket lets only one collector do. A collector first mirrors the
//! earlier ones into its ledger, and so never commits a file that another has stored.
//!
//! From time to time a collector writes all that a journal has added up to under `_snapshots/<source>/`, so that a fresh
//! reader needs only that and the manifests after it. Manifests are never deleted, since a number that was free again
//! could be committed twice.
//!
//! Parquet waits under `_staging/` until its manifest is there, so the partitions hold only what counts. Once it has
//! been replaced it waits under `_replaced/`, for the readers that have listed it.

mod rewriting;

mod moving;

use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::panic::resume_unwind;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::base::time::{Nanos, Timestamp};
use crate::collector::store::local::{place, staged_path};
use crate::collector::store::round::Round;
use crate::collector::store::{manifest, marks, snapshot};
use crate::config::plan::{Plan, SharedStore};
use crate::state::folder::{self, State};
use crate::state::inbox;
use crate::state::ledger::{
    ACCEPTED, Db, ERASURES, EXPECTED, FENCES, IS_PROBED, Ledger, Manifest, RETIRED, SNAPSHOTS, Segment, Tip,
    expected_key,
};
use crate::sys::clock;
use crate::sys::disk;
use crate::sys::error::{Doing, Error, Result};
use crate::sys::random;
use crate::sys::watchdog;
use crate::transport::{self, Objects};

const MANIFESTS: &str = "_manifests";
const SNAPSHOT_FOLDER: &str = "_snapshots";
const SNAPSHOT_SUFFIX: &str = ".jsonl.zst";
/// A snapshot is due after this many manifests, or after a hundredth of the journal if that is more.
const SNAPSHOT_AFTER: u64 = 200;
const STAGING: &str = "_staging";
const REPLACED: &str = "_replaced";
/// The journal of `accept`, `retire` and `erase`. No source's name begins with a dot.
const DECISIONS: &str = ".decisions";
/// How many manifests are fetched at once.
const WIDTH: usize = 16;
/// How often a commit is tried while other collectors keep winning.
const TRIES: u32 = 50;
/// A staged file that no manifest lists by this age never will be.
const ABANDONED_AFTER: Duration = Duration::from_secs(7 * 86_400);

pub struct Shared<'s> {
    objects: Box<dyn Objects>,
    pub(super) store: &'s SharedStore,
    plan: &'s Plan,
    ledger: &'s Ledger,
}

/// A manifest as it stands in its journal.
struct Fetched {
    number: u64,
    manifest: Manifest,
    sha256: String,
    /// As a listing has given it.
    written: Option<Nanos>,
}

impl Fetched {
    fn new(number: u64, manifest: Manifest, bytes: &[u8]) -> Fetched {
        Fetched { number, manifest, sha256: hex::encode(Sha256::digest(bytes)), written: None }
    }
}

fn manifest_name(number: u64) -> String {
    format!("{number:012}.json")
}

fn snapshot_name(journal: &str, number: u64) -> String {
    format!("{SNAPSHOT_FOLDER}/{journal}/{number:012}{SNAPSHOT_SUFFIX}")
}

/// It does not end in `.parquet`, so that no reader's pattern matches it.
fn staged_name(segment: &Segment) -> String {
    format!("{STAGING}/{}.{}", segment.name, segment.source)
}

fn replaced_name(segment: &Segment) -> String {
    format!("{REPLACED}/{}.{}", segment.name, segment.source)
}

impl<'s> Shared<'s> {
    /// `None` if the plan's store is local.
    pub fn open(plan: &'s Plan, ledger: &'s Ledger) -> Result<Option<Shared<'s>>> {
        let Some(store) = &plan.store.shared else { return Ok(None) };
        let objects = transport::objects(&store.endpoint, &store.access)?;
        Ok(Some(Shared { objects, store, plan, ledger }))
    }

    pub(super) fn objects(&self) -> &dyn Objects {
        &*self.objects
    }

    /// Checks that the bucket refuses to create an object twice, on which all the rest stands.
    pub fn probe(store: &SharedStore) -> Result<String> {
        let objects = transport::objects(&store.endpoint, &store.access)?;
        let name = format!("{STAGING}/probe-{}", random::new_id()?);
        let outcomes = [objects.create(&name, b"1")?, objects.create(&name, b"2")?];
        objects.remove(&name)?;
        if outcomes == [true, false] {
            return Ok("the bucket can hold a shared store".to_owned());
        }
        Err(Error::needs_operator(format!(
            "the server of {} ignores `If-None-Match`, so two collectors could store one file; use AWS S3 or MinIO, or a local store",
            store.name
        )))
    }

    /// Mirrors every journal, so that the ledger speaks for all the collectors.
    pub fn catch_up_on_all(&self) -> Result<()> {
        self.ledger.write(|db| folder::bind_store(db, self.plan))?;
        self.objects.names(MANIFESTS, None)?.iter().try_for_each(|(journal, _)| self.catch_up(journal))
    }

    pub(super) fn catch_up(&self, journal: &str) -> Result<()> {
        self.start_from_snapshot(journal)?;
        let last = self.ledger.read(|db| db.last_manifest(journal))?;
        let after = (last > 1).then(|| manifest_name(last - 1));
        let names = self.objects.names(&format!("{MANIFESTS}/{journal}"), after.as_deref())?;
        let listed: BTreeMap<u64, Nanos> = names
            .iter()
            .filter_map(|(name, written)| Some((name.strip_suffix(".json")?.parse().ok()?, *written)))
            .collect();
        let newest = listed.last_key_value().map_or(0, |(&number, _)| number);
        if newest < last {
            return Err(self.missing(journal, last));
        }
        if let Some(&written) = listed.get(&last) {
            self.check_tip(journal, last, written)?;
        }
        for numbers in (last + 1..=newest).collect::<Vec<u64>>().chunks(WIDTH) {
            let manifests: Result<Vec<Fetched>> = std::thread::scope(|scope| {
                let fetch = |&number| {
                    let written = listed.get(&number).copied();
                    scope.spawn(move || Ok(Fetched { written, ..self.fetch(journal, number)? }))
                };
                let fetches: Vec<_> = numbers.iter().map(fetch).collect();
                watchdog::rest(|| {
                    fetches.into_iter().map(|fetch| fetch.join().unwrap_or_else(|panic| resume_unwind(panic))).collect()
                })
            });
            self.apply(journal, &manifests?)?;
        }
        Ok(())
    }

    /// Fails if the last manifest that was applied is not the one that the bucket now has under its number.
    fn check_tip(&self, journal: &str, number: u64, written: Nanos) -> Result<()> {
        let known = self.ledger.read(|db| db.tip(journal))?.filter(|tip| tip.number == number);
        if known.as_ref().is_some_and(|tip| tip.written == Some(written)) {
            return Ok(());
        }
        let sha256 = self.fetch(journal, number)?.sha256;
        if known.is_some_and(|tip| tip.sha256 != sha256) {
            return Err(Error::needs_operator(format!(
                "{}{MANIFESTS}/{journal}/{} is not the one that this machine has read, as if the bucket had been restored from a backup; start again with an empty `state-dir`",
                self.store.name,
                manifest_name(number)
            )));
        }
        let tip = Tip { number, sha256, written: Some(written) };
        self.ledger.write(|db| if db.last_manifest(journal)? == number { db.put_tip(journal, &tip) } else { Ok(()) })
    }

    /// The numbers of the last manifests that a journal's snapshots cover, in order.
    fn snapshots(&self, journal: &str) -> Result<Vec<u64>> {
        let names = self.objects.names(&format!("{SNAPSHOT_FOLDER}/{journal}"), None)?;
        Ok(names.iter().filter_map(|(name, _)| name.strip_suffix(SNAPSHOT_SUFFIX)?.parse().ok()).collect())
    }

    fn start_from_snapshot(&self, journal: &str) -> Result<()> {
        if journal == DECISIONS || !self.ledger.read(|db| db.can_import_snapshot(journal))? {
            return Ok(());
        }
        let Some(name) = self.snapshots(journal)?.pop().map(|number| snapshot_name(journal, number)) else {
            return Ok(());
        };
        let mut file = tempfile::tempfile().doing("make a file in", std::env::temp_dir().display())?;
        // If a newer one has just replaced it, the manifests will do.
        if !self.objects.read(&name, &mut file)? {
            return Ok(());
        }
        let name = format!("{}{name}", self.store.name);
        file.rewind().doing("read", &name)?;
        let advice = "delete it, since it only sums up the manifests, which are then read in its place";
        self.ledger.write(|db| {
            if db.can_import_snapshot(journal)? { snapshot::read(db, journal, file, &name, advice) } else { Ok(()) }
        })
    }

    /// Writes a snapshot of each of this collector's sources that is due for one.
    pub(super) fn compact_journals(&self) -> Result<()> {
        for source in self.plan.sources.iter().map(|source| source.name.as_str()) {
            let last = self.ledger.read(|db| db.last_manifest(source))?;
            let is_due = |covered: u64| last >= covered + SNAPSHOT_AFTER.max(last / 100);
            if !is_due(self.ledger.read(|db| db.get(SNAPSHOTS, source))?.unwrap_or(0)) {
                continue;
            }
            let known = self.snapshots(source)?;
            let mut covered = known.last().copied().unwrap_or(0);
            if is_due(covered) {
                covered = self.write_snapshot(source)?;
                // The one before stays, for a reader that has just listed it.
                known.iter().rev().skip(1).try_for_each(|&old| self.objects.remove(&snapshot_name(source, old)))?;
            }
            self.ledger.write(|db| db.put(SNAPSHOTS, source, &covered))?;
        }
        Ok(())
    }

    fn write_snapshot(&self, source: &str) -> Result<u64> {
        let path = staged_path(&self.plan.state_dir, "snapshot");
        path.parent().map_or(Ok(()), disk::make_folder)?;
        let covered = self.ledger.read(|db| snapshot::write(db, source, &path))?;
        self.objects.upload(&snapshot_name(source, covered), &path)?;
        disk::remove(&path)?;
        Ok(covered)
    }

    fn missing(&self, journal: &str, number: u64) -> Error {
        Error::needs_operator(format!(
            "{}{MANIFESTS}/{journal}/{} is missing; put it back, and keep lifecycle rules off {MANIFESTS}/",
            self.store.name,
            manifest_name(number)
        ))
    }

    fn fetch(&self, journal: &str, number: u64) -> Result<Fetched> {
        let (name, mut bytes) = (format!("{MANIFESTS}/{journal}/{}", manifest_name(number)), Vec::new());
        if !self.objects.read(&name, &mut bytes)? {
            return Err(self.missing(journal, number));
        }
        let manifest = manifest::from_bytes(&bytes)
            .map_err(|fault| Error::needs_operator(format!("{}{name} {fault}", self.store.name)))?;
        Ok(Fetched::new(number, manifest, &bytes))
    }

    fn apply(&self, journal: &str, manifests: &[Fetched]) -> Result<()> {
        if let Some(Fetched { number: 1, manifest: first @ Manifest { base: Some(base), .. }, .. }) = manifests.first()
        {
            self.apply_base(journal, base, first)?;
        }
        let void = self.ledger.write(|db| {
            let applied = manifests.iter().map(|one| db.apply_manifest(journal, one.number, &one.manifest));
            let void = applied.collect::<Result<Vec<_>>>()?;
            if let Some(Fetched { number, sha256, written, .. }) = manifests.last()
                && db.last_manifest(journal)? == *number
            {
                db.put_tip(journal, &Tip { number: *number, sha256: sha256.clone(), written: *written })?;
            }
            Ok(void)
        })?;
        if self.ledger.is_copy() {
            return Ok(());
        }
        void.iter().flatten().try_for_each(|file| disk::remove(&inbox::path(&self.plan.state_dir, file)))
    }

    /// Makes a manifest the journal's next, if `holds` is still true after all the earlier ones. Returns whether it was.
    pub(super) fn append(
        &self,
        journal: &str,
        manifest: Manifest,
        holds: impl Fn(&Db) -> Result<bool>,
    ) -> Result<bool> {
        if self.ledger.read(|db| db.single(IS_PROBED))?.is_none() {
            Shared::probe(self.store)?;
            self.ledger.write(|db| db.put_single(IS_PROBED, &true))?;
        }
        let nodes = self.plan.sources.iter().find(|source| source.name == journal).map(|source| source.nodes.clone());
        let collector = Some(self.plan.node.clone());
        let manifest = Manifest { writer: self.ledger.write(|db| db.own_id())?, collector, nodes, ..manifest };
        let bytes = manifest::to_bytes(&manifest);
        for _ in 0..TRIES {
            let (is_valid, last) = self.ledger.read(|db| Ok((holds(db)?, db.last_manifest(journal)?)))?;
            if !is_valid {
                return Ok(false);
            }
            if self.objects.create(&format!("{MANIFESTS}/{journal}/{}", manifest_name(last + 1)), &bytes)? {
                disk::crash_point("manifest-written");
                return self.apply(journal, &[Fetched::new(last + 1, manifest, &bytes)]).map(|()| true);
            }
            clock::sleep(Duration::from_millis(fastrand::u64(..100)));
            self.catch_up(journal)?;
        }
        Err(Error::passing(format!("too many collectors are committing to {journal:?}; raise `store.flush-interval`")))
    }

    /// Commits a round, or drops it if another collector has stored one of its files first.
    pub(super) fn commit(&self, source: &str, round: Round) -> Result<()> {
        for segment in &round.segments {
            let path = staged_path(&self.plan.state_dir, &segment.name);
            self.objects.upload(&staged_name(segment), &path).and_then(|()| disk::remove(&path))?;
        }
        let sifted = round.sifted.as_ref();
        marks::upload(self.objects(), source, sifted)?;
        disk::crash_point("store-uploaded");
        let all_wait = |db: &Db| {
            if db.get(FENCES, source)? != round.fence {
                return Ok(false);
            }
            for file in &round.files {
                if db.received(source, &file.id)?.is_none_or(|known| known.number != file.number || known.is_stored) {
                    return Ok(false);
                }
            }
            marks::holds(db, source, sifted)
        };
        let manifest = Manifest {
            segments: round.segments.clone(),
            files: round.files.clone(),
            rollups: round.rollups.clone(),
            erased_sums: round.erased_sums.clone(),
            response_times: Some(round.response_times.clone()),
            ..Manifest::default()
        };
        if self.append(source, manifest, all_wait)? {
            self.ledger.write(|db| marks::keep(db, source, sifted))?;
        } else {
            marks::discard(self.objects(), source, sifted)?;
        }
        disk::crash_point("store-recorded");
        self.settle(source, &round.segments)
    }

    /// The segment of this name, if a manifest has listed it and its file has not been deleted.
    fn committed(&self, name: &str) -> Result<Option<Segment>> {
        self.ledger.read(|db| Ok(db.segment(name)?.or(db.replaced_as(name)?.map(|replaced| replaced.segment))))
    }

    /// Puts in place those of this collector's staged segments that were committed, and removes the others.
    fn settle(&self, source: &str, staged: &[Segment]) -> Result<()> {
        let mut installed = Vec::new();
        for segment in staged {
            match self.committed(&segment.name)? {
                Some(_) => self.install(segment).map(|()| installed.push(segment))?,
                None => self.objects.remove(&staged_name(segment))?,
            }
        }
        if installed.is_empty() {
            return Ok(());
        }
        // While the copy was under way, another collector may have replaced the segment and found nothing to take out.
        self.catch_up(source)?;
        for segment in installed {
            match self.ledger.read(|db| Ok((db.segment(&segment.name)?, db.replaced_as(&segment.name)?)))? {
                (Some(_), _) => {}
                (None, Some(replaced)) => self.ledger.write(|db| db.put_replaced(&replaced))?,
                (None, None) => self.objects.remove(&place(segment))?,
            }
        }
        Ok(())
    }

    fn install(&self, segment: &Segment) -> Result<()> {
        self.objects.rename(&staged_name(segment), &place(segment), segment.size)
    }

    /// Finishes what any collector of this one's sources left between its commit and its rename.
    pub(super) fn recover(&self, state: &State) -> Result<()> {
        for (staged, written) in self.objects.names(STAGING, None)? {
            let Some((id, source)) = staged.split_once(".parquet.") else { continue };
            if self.plan.sources.iter().any(|own| own.name == source) {
                self.catch_up(source)?;
                match self.committed(&format!("{id}.parquet"))? {
                    Some(segment) => self.install(&segment)?,
                    None if Timestamp(written) < state.expiry(ABANDONED_AFTER) => {
                        self.objects.remove(&format!("{STAGING}/{staged}"))?
                    }
                    None => {}
                }
            }
        }
        Ok(())
    }

    /// Tells the other collectors what an audit needs besides files: refusals, expected nodes and decisions.
    pub(super) fn publish_facts(&self) -> Result<()> {
        for (source, nodes) in self.plan.sources.iter().map(|source| (&source.name, &source.nodes)) {
            let (refused, known) = self.ledger.read(|db| {
                Ok((
                    db.unshared(source, db.refused(source)?)?,
                    db.get(EXPECTED, &expected_key(source, &self.plan.node))?,
                ))
            })?;
            if !refused.is_empty() || known.as_ref() != Some(nodes) {
                self.catch_up(source)?;
                self.append(source, Manifest { refused, ..Manifest::default() }, |_| Ok(true))?;
            }
        }
        self.publish_decisions()
    }

    pub fn publish_decisions(&self) -> Result<()> {
        self.catch_up(DECISIONS)?;
        let accepted = self.ledger.read(|db| db.unshared(DECISIONS, db.all(ACCEPTED)?))?;
        let retired = self.ledger.read(|db| db.unshared(DECISIONS, db.all(RETIRED)?))?;
        let erasures = self.ledger.read(|db| db.unshared(DECISIONS, db.all(ERASURES)?))?;
        if !(accepted.is_empty() && retired.is_empty() && erasures.is_empty()) {
            self.append(DECISIONS, Manifest { accepted, retired, erasures, ..Manifest::default() }, |_| Ok(true))?;
        }
        Ok(())
    }

    /// The objects go first, so that a crash leaves none that the catalogue has forgotten.
    pub(super) fn expire(&self, source: &str, kept_from: u64) -> Result<()> {
        let expired = |db: &Db| {
            let all = db.segments(0, kept_from.saturating_sub(1))?;
            Ok(all.into_iter().filter(|segment| segment.source == source).collect::<Vec<_>>())
        };
        let segments = self.ledger.read(expired)?;
        segments.iter().try_for_each(|segment| self.objects.remove(&place(segment)))?;
        let manifest = Manifest { kept_from: Some(kept_from), ..Manifest::default() };
        self.append(source, manifest, |db| Ok(expired(db)? == segments)).map(drop)
    }

    /// A segment's bytes from `start` on, if it is in its place.
    pub(super) fn download_from(&self, segment: &Segment, start: u64) -> Result<Option<Vec<u8>>> {
        self.objects.read_from(&place(segment), start)
    }

    /// Its collector may be between its commit and its rename, or may have crashed there.
    pub(super) fn download(&self, segment: &Segment, out: &mut dyn Write) -> Result<()> {
        for name in [place(segment), staged_name(segment), place(segment), replaced_name(segment)] {
            if self.objects.read(&name, out)? {
                return Ok(());
            }
        }
        Err(Error::needs_operator(format!(
            "{}{} is missing; if retention or `erase` has just removed it, run this again, and otherwise put it back",
            self.store.name,
            place(segment)
        )))
    }
}
