//! Moves a local store into a bucket, and lets other collectors take in what was moved.
//!
//! A moved source's journal begins with a manifest that names a *base*: a snapshot of all that the local ledger had of
//! it. Unlike other snapshots, a base is never deleted.
//!
//! 1. The segments are copied to `_staging/`. So far nothing has changed, and the local store still works.
//! 2. The ledger records the move. From then on the state folder opens for nothing else, so it stays as its bases say.
//! 3. Each source gets its base and its first manifest, and its segments are put in place.
//! 4. The ledger takes the bucket for its store, the local files are removed, and the record of the move is cleared.
//!
//! Each step can be done again.

use std::collections::HashSet;
use std::io::Seek;
use std::path::Path;

use super::rewriting::for_each;
use super::{MANIFESTS, SNAPSHOT_SUFFIX, STAGING, Shared, manifest_name, staged_name};
use crate::collector::store::local::{self, place, segment_path, staged_path};
use crate::collector::store::{manifest, marks, snapshot};
use crate::state::inbox;
use crate::state::ledger::{JOURNALS, MOVE, Manifest, Move, STORE, Segment};
use crate::sys::error::{Doing, Error, Result};
use crate::sys::{disk, random};

/// How many segments are copied between two reports of progress.
const STEP: usize = 256;

fn base_name(source: &str, base: &str) -> String {
    format!("{MANIFESTS}/{source}/base-{base}{SNAPSHOT_SUFFIX}")
}

impl Shared<'_> {
    /// Fails unless the bucket can take the store. It changes nothing.
    pub fn check_move(&self) -> Result<()> {
        Shared::probe(self.store)?;
        let begun = self.begun()?;
        for source in self.ledger.read(|db| db.sources())? {
            self.is_moved(&source, begun.as_ref())?;
        }
        Ok(())
    }

    /// The move to this bucket that was cut short, if any.
    fn begun(&self) -> Result<Option<Move>> {
        Ok(self.ledger.read(|db| db.single(MOVE))?.filter(|begun| begun.to == self.store.name))
    }

    /// Whether this move has begun a source's journal. It is an error if anything else has.
    fn is_moved(&self, source: &str, begun: Option<&Move>) -> Result<bool> {
        let name = format!("{MANIFESTS}/{source}/{}", manifest_name(1));
        if !self.objects.read(&name, &mut std::io::sink())? {
            return Ok(false);
        }
        let base = self.fetch(source, 1)?.manifest.base;
        if base.zip(begun).is_some_and(|(base, begun)| base.starts_with(&begun.id)) {
            return Ok(true);
        }
        Err(Error::needs_operator(format!(
            "{} already has a source named {source:?}, and merging the two could count a file twice; give `store.s3` another `prefix`",
            self.store.name
        )))
    }

    /// Takes steps 1 to 3, and gives the ledger the bucket. `progress` is told how many segments of how many are copied.
    pub fn move_in(&self, progress: &dyn Fn(usize, usize)) -> Result<()> {
        let (sources, segments) = self.ledger.read(|db| Ok((db.sources()?, db.segments(0, u32::MAX.into())?)))?;
        let begun = self.begun()?;
        let mut unmoved = Vec::new();
        for source in &sources {
            if !self.is_moved(source, begun.as_ref())? {
                unmoved.push(source.as_str());
            }
        }
        self.stage(&unmoved, &segments, progress)?;
        let begun = match begun {
            Some(begun) => begun,
            None => Move { id: random::new_id()?, to: self.store.name.clone() },
        };
        self.ledger.write(|db| db.put_single(MOVE, &begun))?;
        disk::crash_point("move-begun");
        unmoved.iter().try_for_each(|source| self.begin_journal(source, &begun))?;
        self.install_staged(segments.iter())?;
        disk::crash_point("move-installed");
        self.ledger.write(|db| {
            sources.iter().try_for_each(|source| db.put(JOURNALS, source, &1))?;
            db.put_single(STORE, &self.store.name)
        })?;
        disk::crash_point("move-recorded");
        Ok(())
    }

    /// Has `_staging/` hold just these sources' segments. An earlier try may have copied some that have gone since.
    fn stage(&self, sources: &[&str], segments: &[Segment], progress: &dyn Fn(usize, usize)) -> Result<()> {
        let mut surplus = HashSet::new();
        for (name, _) in self.objects.names(STAGING, None)? {
            if name.split_once(".parquet.").is_some_and(|(_, source)| sources.contains(&source)) {
                surplus.insert(format!("{STAGING}/{name}"));
            }
        }
        let mut lacking = segments.to_vec();
        lacking.retain(|segment| sources.contains(&segment.source.as_str()) && !surplus.remove(&staged_name(segment)));
        for (index, some) in lacking.chunks(STEP).enumerate() {
            progress(index * STEP, lacking.len());
            for_each(some, |segment| self.copy(segment))?;
        }
        surplus.iter().try_for_each(|name| self.objects.remove(name))
    }

    fn copy(&self, segment: &Segment) -> Result<()> {
        let path = segment_path(&self.plan.state_dir, segment);
        if let Some(damage) = local::damage(&self.plan.state_dir, segment)? {
            let path = path.display();
            return Err(Error::needs_operator(format!(
                "{path} {damage}; restore it from a backup, and run this again"
            )));
        }
        self.objects.upload(&staged_name(segment), &path)?;
        disk::crash_point("move-copied");
        Ok(())
    }

    fn begin_journal(&self, source: &str, begun: &Move) -> Result<()> {
        self.ledger.read(|db| marks::upload_all(self.objects(), db, source))?;
        // An object is never overwritten, so each try has a name of its own.
        let base = format!("{}-{}", begun.id, hex::encode(random::bytes::<4>()?));
        let path = staged_path(&self.plan.state_dir, "snapshot");
        path.parent().map_or(Ok(()), disk::make_folder)?;
        self.ledger.read(|db| snapshot::write(db, source, &path))?;
        self.objects.upload(&base_name(source, &base), &path)?;
        disk::remove(&path)?;
        disk::crash_point("move-based");
        let nodes = self.plan.sources.iter().find(|own| own.name == source).map(|own| own.nodes.clone());
        let writer = self.ledger.write(|db| db.own_id())?;
        let first = manifest::to_bytes(&Manifest { writer, nodes, base: Some(base), ..Manifest::default() });
        let is_created = self.objects.create(&format!("{MANIFESTS}/{source}/{}", manifest_name(1)), &first)?;
        if !is_created && !self.is_moved(source, Some(begun))? {
            return Err(Error::passing(format!("another collector is writing the source {source:?}; run this again")));
        }
        disk::crash_point("move-committed");
        Ok(())
    }

    /// Removes the local files of a store that has been moved, and ends the move.
    pub fn end_move(&self) -> Result<()> {
        if self.ledger.read(|db| db.single(MOVE))?.is_none() {
            return Ok(());
        }
        self.fill_holes()?;
        let store = self.plan.state_dir.join("store");
        if !remove_segments(&store)? {
            tracing::warn!("{} stays, since it has files that are not the store's", store.display());
        }
        disk::sync_folder(&self.plan.state_dir)?;
        self.ledger.write(|db| db.remove_single(MOVE))
    }

    /// Copies again whatever has gone from `_staging/` while the move was interrupted, since the local file is about to go.
    fn fill_holes(&self) -> Result<()> {
        self.ledger.read(|db| db.sources())?.iter().try_for_each(|source| self.catch_up(source))?;
        for (source, day) in self.ledger.read(|db| db.partitions_after(0))? {
            let mut segments = self.ledger.read(|db| db.partition(&source, day))?;
            segments.retain(|segment| segment_path(&self.plan.state_dir, segment).exists());
            let Some(path) = segments.first().map(place) else { continue };
            let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
            let present: HashSet<String> =
                self.objects.names(folder, None)?.into_iter().map(|(name, _)| name).collect();
            segments.retain(|segment| !present.contains(&segment.name));
            for_each(&segments, |segment| {
                self.objects.remove(&staged_name(segment)).and_then(|()| self.copy(segment))
            })?;
            self.settle(&source, &segments)?;
        }
        Ok(())
    }

    /// Takes in a journal's first manifest, and the base that it names.
    pub(super) fn apply_base(&self, source: &str, base: &str, first: &Manifest) -> Result<()> {
        const ADVICE: &str = "put a good copy back";
        let name = base_name(source, base);
        let shown = format!("{}{name}", self.store.name);
        let mut file = tempfile::tempfile().doing("make a file in", std::env::temp_dir().display())?;
        if !self.objects.read(&name, &mut file)? {
            return Err(Error::needs_operator(format!("{shown} is missing; {ADVICE}")));
        }
        file.rewind().doing("read", &shown)?;
        let void = self.ledger.write(|db| {
            if db.last_manifest(source)? > 0 {
                return Ok(Vec::new());
            }
            let void = db.import_under_waiting(source, || snapshot::read(db, source, file, &shown, ADVICE))?;
            db.apply_manifest(source, 1, first)?;
            Ok(void)
        })?;
        let mut own = void.iter().filter(|_| !self.ledger.is_copy());
        own.try_for_each(|file| disk::remove(&inbox::path(&self.plan.state_dir, file)))
    }

    /// Puts in place those of these committed segments that are still staged.
    pub(in crate::collector::store) fn install_staged<'g>(
        &self,
        segments: impl Iterator<Item = &'g Segment>,
    ) -> Result<()> {
        let staged = self.objects.names(STAGING, None)?.into_iter();
        let staged: HashSet<String> = staged.map(|(name, _)| format!("{STAGING}/{name}")).collect();
        let waiting: Vec<Segment> =
            segments.filter(|segment| staged.contains(&staged_name(segment))).cloned().collect();
        for_each(&waiting, |segment| self.install(segment))
    }
}

/// Removes the Parquet files under a folder, and then each folder that is empty. Returns whether it has gone.
fn remove_segments(folder: &Path) -> Result<bool> {
    for path in disk::list(folder)? {
        if path.is_dir() {
            remove_segments(&path)?;
        } else if path.file_name().and_then(|name| name.to_str()?.strip_suffix(".parquet")).is_some_and(is_an_id) {
            disk::remove(&path)?;
            disk::crash_point("move-removing");
        }
    }
    Ok(std::fs::remove_dir(folder).is_ok() || disk::list(folder)?.is_empty())
}

fn is_an_id(text: &str) -> bool {
    uuid::Uuid::try_parse(text).is_ok()
}
