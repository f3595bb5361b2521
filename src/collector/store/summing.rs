//! Works rollups out from stored records, and gives the segments of format 1 theirs.

use std::time::Duration;

use crate::base::quantity::counted;
use crate::base::rollup::{Measures, Request, Rollups};
use crate::collector::store::columns::Columns;
use crate::collector::store::read::Segments;
use crate::collector::store::shared::Shared;
use crate::format::column::{self, Column};
use crate::state::folder::State;
use crate::state::ledger::{Db, Manifest, Segment, UNSUMMED};
use crate::sys::error::Result;
use crate::sys::mutex::lock;
use crate::sys::{clock, disk, watchdog};

/// What [`add_row`] reads.
pub const COLUMNS: [Column; 10] = [
    column::TIME,
    column::NODE,
    column::HOST,
    column::CCID,
    column::GROUP_ID,
    column::STATUS,
    column::CACHED,
    column::BYTES,
    column::TOTAL_BYTES,
    column::DURATION_MICROS,
];

/// One commit sums segments until it has this many records, or this many segments.
const MAX_RECORDS: u64 = 20_000_000;
const MAX_SEGMENTS: usize = 500;
/// How long a segment that could not be read is left alone.
const PATIENCE: Duration = Duration::from_secs(3600);

/// Adds a row of a segment of `day`. [`COLUMNS`] begin at `first` in its batch.
#[inline]
pub fn add_row(rollups: &mut Rollups, columns: &Columns, first: usize, row: usize, day: u64) {
    let number = |column| columns.number(first + column, row);
    let text = |column| columns.text(first + column, row);
    let bytes = number(7);
    let request = Request {
        time: number(0).map(|micros| micros.saturating_mul(1000)),
        host: text(2),
        ccid: text(3),
        group_id: text(4),
        status: number(5),
        is_hit: number(6).map(|hit| hit == 1),
        measures: Measures { bytes, is_body_size: bytes.is_some() && number(8).is_none(), micros: number(9) },
    };
    rollups.set_node(text(1).map(String::from_utf8_lossy).as_deref());
    rollups.add(&request, day);
}

/// The sums of one of the segments.
pub fn sum_segment(segments: &Segments, index: usize) -> Result<Rollups> {
    let day = segments.list[index].day;
    let reader = segments.open(index)?;
    let mut rollups = Rollups::default();
    for group in 0..reader.row_groups() {
        reader.scan(group, &COLUMNS, &mut |columns| {
            (0..columns.rows).for_each(|row| add_row(&mut rollups, columns, 0, row, day));
            true
        })?;
        watchdog::beat();
    }
    Ok(rollups)
}

/// Adds every segment of format 1 that can be read to the rollups. The caller must not hold the store's lock.
pub fn sum_old_segments(state: &State) -> Result<()> {
    let plan = state.plan();
    sum_in_turns(state, Shared::open(&plan, &state.ledger)?.as_ref(), &|| Ok(()))
}

/// The same, with `between` after each commit, so that new files need not wait for a large store.
pub(super) fn sum_in_turns(state: &State, shared: Option<&Shared>, between: &dyn Fn() -> Result<()>) -> Result<()> {
    let plan = state.plan();
    let now = clock::now();
    let mut due = state.ledger.read(|db| db.unsummed_segments())?;
    // Another collector's sources are that collector's to sum.
    due.retain(|(segment, _)| shared.is_none() || plan.sources.iter().any(|own| own.name == segment.source));
    due.retain(|(_, failed)| failed.is_none_or(|failed| !(failed..failed + PATIENCE).contains(&now)));
    if !due.is_empty() {
        tracing::info!(
            "adding {} of an older release to the rollups; reports are right meanwhile, but slower",
            counted(due.len(), "Parquet file")
        );
    }
    let mut due = due.into_iter().map(|(segment, _)| segment).peekable();
    while let Some(source) = due.peek().filter(|_| !state.is_stopping()).map(|next| next.source.clone()) {
        let mut batch = Vec::new();
        let mut records = 0;
        while let Some(segment) =
            due.next_if(|next| next.source == source && records < MAX_RECORDS && batch.len() < MAX_SEGMENTS)
        {
            records += segment.records;
            batch.push(segment);
        }
        sum_batch(state, shared, &source, batch)?;
        between()?;
    }
    Ok(())
}

fn sum_batch(state: &State, shared: Option<&Shared>, source: &str, batch: Vec<Segment>) -> Result<()> {
    let _turn = watchdog::rest(|| lock(&state.storing));
    shared.iter().try_for_each(|shared| shared.catch_up(source))?;
    let segments = Segments::new(&state.folder, shared, batch).with_ledger(&state.ledger);
    let mut rollups = Rollups::default();
    let mut summed = Vec::new();
    for (index, Segment { name, .. }) in segments.list.iter().enumerate() {
        if state.is_stopping() || !state.ledger.read(|db| db.is_unsummed(name))? {
            continue;
        }
        match sum_segment(&segments, index) {
            Ok(mut more) => {
                rollups.take_from(&mut more);
                summed.push(name.clone());
            }
            // A report that needs this file fails, and one that does not need not wait for it.
            Err(error) if error.kind.needs_operator() => {
                tracing::warn!(source, "source {source:?}: a file cannot be added to the rollups: {error}");
                state.ledger.write(|db| db.put(UNSUMMED, name, &Some(clock::now())))?;
            }
            Err(error) => return Err(error),
        }
    }
    if summed.is_empty() {
        return Ok(());
    }
    disk::crash_point("store-summed");
    let Some(shared) = shared else {
        return state.ledger.write(|db| db.add_collected(source, &rollups.take(), &summed));
    };
    // If another collector has summed one of them first, the rest wait for the next turn.
    let all_wait = |db: &Db| summed.iter().try_fold(true, |all, name| Ok(all && db.is_unsummed(name)?));
    let manifest = Manifest { rollups: rollups.take(), summed: summed.clone(), ..Manifest::default() };
    shared.append(source, manifest, all_wait).map(drop)
}
