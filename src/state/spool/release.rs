//! Takes files out of the spool, and has a gap declared for any record that was not delivered.

use super::paths::{body_path, file_path, oversized_path};
use crate::base::id::Sequence;
use crate::base::time::TimeSpan;
use crate::format::container::{Extent, Gap, GapKind};
use crate::state::folder::State;
use crate::state::ledger::{Body, Db, File, FileState, OVERSIZED, Stream, UNDECLARED};
use crate::sys::clock;
use crate::sys::disk;
use crate::sys::error::Result;

/// Takes a sealed file out of the spool: it has been delivered, has expired or is given up.
pub fn release(state: &State, file: &File, to: FileState) -> Result<()> {
    state.ledger.write(|db| db.put_file(&File { state: to, description: None, ..file.clone() }))?;
    disk::crash_point("released");
    disk::remove(&file_path(&state.folder, file))
}

/// Leaves a gap for the committer to put in the stream's next file.
fn leave_gap(db: &Db, stream: &Stream, kind: GapKind, extent: Extent) -> Result<()> {
    // Files with no record cost a partner nothing but their place in the chain.
    let times = extent.billed.map_or(TimeSpan::at(clock::now()), TimeSpan::from_nanos);
    leave(db, stream, Gap::new(kind, times))
}

fn leave(db: &Db, stream: &Stream, gap: Gap) -> Result<()> {
    let mut gaps: Vec<Gap> = db.get(UNDECLARED, &stream.uuid)?.unwrap_or_default();
    gaps.push(gap);
    db.put(UNDECLARED, &stream.uuid, &gaps)
}

/// Keeps the records of a file that its transport could not carry, and has the gap declared.
pub fn quarantine_records(state: &State, stream: &Stream, file: &File, records: &[Vec<u8>]) -> Result<()> {
    let path = oversized_path(&state.folder, stream, file);
    if records.is_empty() {
        return if file.oversized.is_empty() { Ok(()) } else { disk::remove(&path) };
    }
    disk::write_private(&path, &records.join(&b'\n'))?;
    tracing::error!(
        "partner {:?}: {}: records that are too large to deliver or were refused: {}; they are kept in {}, and `cdnilog quarantine retry` sends them again",
        stream.partner,
        stream.name,
        records.len(),
        path.display()
    );
    if !file.oversized.is_empty() {
        // They were counted and declared at the first try.
        return Ok(());
    }
    state.ledger.write(|db| {
        // A delivery that is repeated after a crash finds the same records again.
        let (last, count) = db.get(OVERSIZED, &stream.uuid)?.unwrap_or_default();
        if last != file.sequence {
            db.put(OVERSIZED, &stream.uuid, &(file.sequence, count + records.len() as u64))?;
        }
        leave_gap(db, stream, GapKind::OversizedRecord, file.extent)
    })
}

/// Gives up the files that `is_chosen` accepts, and has the gap declared. Returns how many they were, and what they held.
///
/// One that is not sealed, the open body among them, may be chosen only while no other thread runs.
pub fn abandon(
    state: &State,
    stream: &Stream,
    is_chosen: impl Fn(Sequence, FileState) -> bool,
) -> Result<(u64, Extent)> {
    let mut count = 0;
    let mut extent = Extent::default();
    let mut thinned = None;
    let mut untold = None;
    let mut paths = Vec::new();
    state.ledger.write(|db| {
        for (sequence, file_state) in db.spooled(stream.id)? {
            let Some(file) = db.file(stream.id, sequence)?.filter(|_| is_chosen(sequence, file_state)) else {
                continue;
            };
            paths.extend([file_path(&state.folder, &file), body_path(&state.folder, stream.id, sequence)]);
            count += 1;
            extent.merge(file.extent);
            // What a filter left out is outside the file's own times, and no later file may declare it.
            for gap in file.gaps.iter().filter(|gap| gap.kind == GapKind::Filtered) {
                thinned = TimeSpan::around([thinned, Some(gap.times())]);
            }
            // A heartbeat has no number, so its receiver would never know that it lacks these gaps.
            for gap in file.gaps.iter().filter(|gap| file.is_messages && gap.kind != GapKind::Filtered) {
                untold = TimeSpan::around([untold, Some(gap.times())]);
            }
            db.put_file(&File { state: FileState::Abandoned, recipe: None, description: None, ..file })?;
        }
        if is_chosen(stream.sequence, FileState::Closed) {
            paths.push(body_path(&state.folder, stream.id, stream.sequence));
            extent.merge(stream.body.whole().extent);
            let body = Body {
                opened: stream.body.opened,
                gaps: stream.body.gaps.clone(),
                mended: stream.body.mended.clone(),
                ..Body::default()
            };
            db.put_stream(&Stream { body, ..stream.clone() }, None)?;
        }
        if let Some(times) = thinned {
            leave(db, stream, Gap::new(GapKind::Filtered, times))?;
        }
        if let Some(times) = untold {
            leave(db, stream, Gap::new(GapKind::Abandoned, times))?;
        }
        if count + extent.records > 0 { leave_gap(db, stream, GapKind::Abandoned, extent) } else { Ok(()) }
    })?;
    paths.iter().try_for_each(|path| disk::remove(path))?;
    Ok((count, extent))
}
