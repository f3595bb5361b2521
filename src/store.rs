//! The collector's records, as Parquet under `store/source=<name>/date=<day>/`.
//!
//! Files are written to `staging/`, listed in the ledger together with the inbox files that they
//! hold, and then renamed into place. Recovery finishes that rename.

mod read;
mod schema;
mod write;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub use read::{Columns, scan};
pub use schema::Column;

use crate::error::Result;
use crate::ledger::{Received, Segment};
use crate::plan::Plan;
use crate::record::{Number, Record, Text};
use crate::state::State;
use crate::time::{self, DAY_SECONDS, SECOND};
use crate::{disk, inbox, system};
use write::SegmentWriter;

/// One round takes files until it has this many records.
const ROUND_RECORDS: u64 = 5_000_000;
/// How many days' files may be open at once. A backfill can span many.
const MAX_OPEN: usize = 4;

pub fn segment_path(root: &Path, segment: &Segment) -> PathBuf {
    root.join(format!(
        "store/source={}/date={}/{}",
        segment.source,
        time::date(segment.day * DAY_SECONDS * SECOND),
        segment.name
    ))
}

fn staged_path(root: &Path, name: &str) -> PathBuf {
    root.join("staging").join(name).with_extension("staged")
}

fn install(root: &Path, segment: &Segment) -> Result<()> {
    let target = segment_path(root, segment);
    target.parent().map_or(Ok(()), disk::make_folder)?;
    disk::rename(&staged_path(root, &segment.name), &target)
}

/// Puts in place the staged files that were committed, and removes those that were not.
pub fn recover(state: &State) -> Result<()> {
    for path in disk::list(&state.folder.join("staging"))? {
        let name = path.with_extension("parquet").file_name().unwrap_or_default().to_string_lossy().into_owned();
        match state.ledger.read(|db| db.segment(&name))? {
            Some(segment) => install(&state.folder, &segment)?,
            None => disk::remove(&path)?,
        }
    }
    Ok(())
}

/// Moves the records of every verified file to the store.
pub fn ingest(state: &State) -> Result<()> {
    recover(state)?;
    while !state.is_stopping() {
        let mut waiting = state.ledger.read(|db| db.unstored(2000))?;
        let Some(source) = waiting.first().map(|file| file.source.clone()) else { break };
        let mut records = 0;
        waiting.retain(|file| {
            let is_taken = file.source == source && records < ROUND_RECORDS;
            records += if is_taken { file.records } else { 0 };
            is_taken
        });
        ingest_round(state, &state.plan(), waiting)?;
    }
    Ok(())
}

/// `files` are of one source.
fn ingest_round(state: &State, plan: &Plan, mut files: Vec<Received>) -> Result<()> {
    let root = &state.folder;
    disk::make_folder(&root.join("staging"))?;
    let (mut open, mut segments): (BTreeMap<u64, SegmentWriter>, Vec<Segment>) = Default::default();
    let mut record = Record::default();
    for file in &mut files {
        let source = plan.sources.iter().find(|source| source.name == file.source);
        let original = file.clone();
        let previous = |link: &crate::container::Link| {
            state.ledger.read(|db| db.received_at(&file.source, &link.stream, link.sequence.saturating_sub(1)))
        };
        let watermark = original
            .description
            .link
            .as_ref()
            .map(previous)
            .transpose()?
            .flatten()
            .and_then(|previous| previous.description.link?.watermark);
        inbox::read(root, &original, &plan.customs, &mut |row| {
            let flaws = row.to_record(&mut record);
            file.bad_values += flaws.values;
            file.flawed += u64::from(flaws.affects_billing);
            file.bytes = file.bytes.saturating_add(record.billed_bytes().unwrap_or(0));
            if let Some(time) = record.number(Number::End) {
                file.late += u64::from(watermark.is_some_and(|watermark| time < watermark.0));
                file.times = time::widen(file.times, Some((time, time)));
            }
            if source.is_some_and(|source| !source.speaks_for(record.text(Text::Host))) {
                file.foreign += 1;
                return Ok(());
            }
            // A record whose time was lost is filed under the day that it came.
            let day = record.number(Number::End).unwrap_or(file.at) / SECOND / DAY_SECONDS;
            if !open.contains_key(&day) {
                if let Some((_, oldest)) = (open.len() == MAX_OPEN).then(|| open.pop_first()).flatten() {
                    segments.push(oldest.finish()?);
                }
                let segment = Segment {
                    name: format!("{}.parquet", system::new_id()?),
                    source: file.source.clone(),
                    day,
                    records: 0,
                };
                open.insert(day, SegmentWriter::create(staged_path(root, &segment.name), segment)?);
            }
            open.get_mut(&day).map_or(Ok(()), |writer| writer.push(&record, &file.id))
        })?;
        file.is_stored = true;
        if file.dropped + file.flawed + file.foreign > 0 {
            let Received { source, name, dropped, flawed, foreign, .. } = &*file;
            tracing::warn!(
                "source {source:?}: {name}: {dropped} records were malformed, {flawed} lack a time or a size, and {foreign} are outside its `hosts`"
            );
        }
    }
    for writer in open.into_values() {
        segments.push(writer.finish()?);
    }
    disk::sync_folder(&root.join("staging"))?;
    disk::crash_point("store-staged");
    state.ledger.write(|db| {
        segments.iter().try_for_each(|segment| db.put_segment(segment))?;
        files.iter().try_for_each(|file| db.put_received(file))
    })?;
    disk::crash_point("store-recorded");
    segments.iter().try_for_each(|segment| install(root, segment))
}

/// Removes the days that are wholly past the store's retention.
pub fn expire(state: &State) -> Result<()> {
    let Some(retention) = state.plan().store_retention else { return Ok(()) };
    let Some(last) = (system::now().saturating_sub(retention.as_nanos() as u64) / SECOND / DAY_SECONDS).checked_sub(1)
    else {
        return Ok(());
    };
    for segment in state.ledger.read(|db| db.segments(0, last))? {
        // Once staged again, it is recovery's to finish whichever way a crash falls.
        let (path, staged) = (segment_path(&state.folder, &segment), staged_path(&state.folder, &segment.name));
        if path.exists() {
            disk::rename(&path, &staged)?;
        }
        state.ledger.write(|db| db.remove_segment(&segment.name))?;
        disk::remove(&staged)?;
        // A folder that still has files stays.
        _ = path.parent().map(std::fs::remove_dir);
    }
    Ok(())
}
