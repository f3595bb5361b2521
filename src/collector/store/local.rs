//! A store in the state folder, and the place where any store's segments are staged.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::base::time::{self, DAY_SECONDS, SECOND};
use crate::state::folder::State;
use crate::state::ledger::Segment;
use crate::sys::disk;
use crate::sys::error::Result;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Damage {
    #[error("is missing")]
    Missing,
    #[error("does not match its checksum")]
    Changed,
}

/// A segment's path from the root of its store.
pub fn place(segment: &Segment) -> String {
    format!("source={}/date={}/{}", segment.source, time::date(segment.day * DAY_SECONDS * SECOND), segment.name)
}

pub fn segment_path(root: &Path, segment: &Segment) -> PathBuf {
    root.join("store").join(place(segment))
}

pub fn staged_path(root: &Path, name: &str) -> PathBuf {
    root.join("staging").join(name).with_extension("staged")
}

/// Where a rewrite writes a new segment. Recovery does not look there, so it can run meanwhile.
pub fn scratch_path(root: &Path, name: &str) -> PathBuf {
    root.join("rewriting").join(name).with_extension("part")
}

/// Where a replaced segment waits for the readers that began before it was replaced.
pub fn replaced_path(root: &Path, name: &str) -> PathBuf {
    root.join("replaced").join(name).with_extension("replaced")
}

/// The folder that took the place of a partition's, or was replaced by it, when this segment left.
pub fn twin_path(root: &Path, name: &str) -> PathBuf {
    root.join("replaced").join(name).with_extension("folder")
}

/// Where to look for a segment, in order. Its collector may be moving it from one to the next, or may have crashed there.
pub fn whereabouts(root: &Path, segment: &Segment) -> [PathBuf; 4] {
    let path = segment_path(root, segment);
    [path.clone(), staged_path(root, &segment.name), path, replaced_path(root, &segment.name)]
}

/// What is wrong with a segment of a local store, if anything.
pub fn damage(root: &Path, segment: &Segment) -> Result<Option<Damage>> {
    for path in whereabouts(root, segment) {
        if let Some(found) = disk::checksum(&path, u64::MAX)? {
            return Ok((found != (segment.size, segment.crc32)).then_some(Damage::Changed));
        }
    }
    Ok(Some(Damage::Missing))
}

pub fn install(root: &Path, segment: &Segment) -> Result<()> {
    let target = segment_path(root, segment);
    target.parent().map_or(Ok(()), disk::make_folder)?;
    let staged = staged_path(root, &segment.name);
    disk::rename(&staged, &target)?;
    // If both were names of one file, as after a swap, the rename has done nothing.
    disk::remove(&staged)
}

/// Makes these segments' paths outlast a power cut. A process may have been killed between a rename and its sync.
pub fn sync_places<'s>(root: &Path, segments: impl Iterator<Item = &'s Segment>) -> Result<()> {
    let mut folders = BTreeSet::new();
    for segment in segments {
        let path = segment_path(root, segment);
        folders.extend(path.ancestors().skip(1).take_while(|folder| *folder != root).map(Path::to_owned));
    }
    folders.iter().filter(|folder| folder.is_dir()).try_for_each(|folder| disk::sync_folder(folder))
}

/// The segment that a staged file is, if it counts.
fn committed(state: &State, staged: &Path) -> Result<Option<Segment>> {
    let name = staged.with_extension("parquet").file_name().unwrap_or_default().to_string_lossy().into_owned();
    state.ledger.read(|db| db.segment(&name))
}

/// The segments that count, and have yet to be put in place.
pub fn committed_and_staged(state: &State) -> Result<Vec<Segment>> {
    let staged = disk::list(&state.folder.join("staging"))?;
    staged.iter().filter_map(|path| committed(state, path).transpose()).collect()
}

/// Puts in place the staged files that were committed, and removes those that were not.
pub fn recover(state: &State) -> Result<()> {
    for path in disk::list(&state.folder.join("staging"))? {
        match committed(state, &path)? {
            Some(segment) if state.plan().store.shared.is_none() => install(&state.folder, &segment)?,
            _ => disk::remove(&path)?,
        }
    }
    Ok(())
}

/// Removes a source's `segments`, which are all that it has before the day `kept_from`.
pub fn expire(state: &State, source: &str, segments: &[Segment], kept_from: u64) -> Result<()> {
    // Once staged again, they are recovery's to finish whichever way a crash falls.
    for segment in segments {
        let path = segment_path(&state.folder, segment);
        if path.exists() {
            disk::rename(&path, &staged_path(&state.folder, &segment.name))?;
            // A folder that still has files stays.
            _ = path.parent().map(std::fs::remove_dir);
        }
    }
    state.ledger.write(|db| db.remove_days_before(source, kept_from))?;
    recover(state)
}
