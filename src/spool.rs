//! The folder in which each stream's bodies grow and its sealed files wait.
//!
//! `spool/<stream>/<sequence>.body` holds framed records; sealing turns it into `<sequence>.file`.

mod outlet;
mod seal;

use std::path::{Path, PathBuf};

pub use outlet::{Outlet, Pending};
pub use seal::{seal_all, write_file};

use crate::container::{Extent, Gap, GapKind};
use crate::error::{Doing, Error, Result};
use crate::ledger::{Body, Db, File, FileState, Note, Stream, StreamId};
use crate::state::State;
use crate::time::Instant;
use crate::{disk, system};

pub fn folder(root: &Path, stream: StreamId) -> PathBuf {
    root.join(format!("spool/{}", stream.0))
}

fn body_path(root: &Path, stream: StreamId, sequence: u64) -> PathBuf {
    folder(root, stream).join(format!("{sequence}.body"))
}

pub fn file_path(root: &Path, file: &File) -> PathBuf {
    folder(root, file.stream).join(format!("{}.file", file.sequence))
}

fn damaged(path: &Path, how: &str) -> Error {
    Error::needs_operator(format!(
        "{} {how}, so records that were committed are lost; restore the state folder from a backup, or give them up with `cdnilog abandon`",
        path.display()
    ))
}

/// Brings a stream's bodies back to the last commit. It may run beside the sealer.
pub fn recover_bodies(root: &Path, stream: &Stream) -> Result<()> {
    disk::make_folder(&folder(root, stream.id))?;
    let open = body_path(root, stream.id, stream.sequence);
    if !disk::cut_back(&open, stream.body.length)? {
        return Err(damaged(&open, "is shorter than the ledger says"));
    }
    let later = (stream.sequence + 1..).map(|sequence| body_path(root, stream.id, sequence));
    later.take_while(|path| path.exists()).collect::<Vec<_>>().iter().rev().try_for_each(|path| disk::remove(path))
}

/// Removes what a crash left between a commit and the removal that it allowed. It runs before any other thread.
pub fn sweep(state: &State) -> Result<()> {
    for stream in state.ledger.read(|db| db.streams())? {
        let spooled = state.ledger.read(|db| db.spooled(stream.id))?;
        let name = |&(sequence, is_sealed, _): &(u64, bool, u64)| {
            format!("{sequence}.{}", if is_sealed { "file" } else { "body" })
        };
        let wanted: std::collections::HashSet<String> =
            spooled.iter().chain([&(stream.sequence, false, 0)]).map(name).collect();
        for path in disk::list(&folder(&state.folder, stream.id))? {
            if !wanted.contains(&*path.file_name().unwrap_or_default().to_string_lossy()) {
                disk::remove(&path)?;
            }
        }
    }
    Ok(())
}

/// Takes a sealed file out of the spool: it has been delivered, has expired or is given up.
pub fn release(state: &State, file: &File, to: FileState) -> Result<()> {
    state.ledger.write(|db| db.put_file(&File { state: to, description: None, ..file.clone() }))?;
    disk::crash_point("released");
    disk::remove(&file_path(&state.folder, file))
}

/// Checks that a sealed file is as it was written.
pub fn verify(path: &Path, file: &File) -> Result<()> {
    let mut checked = match std::fs::File::open(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Err(damaged(path, "is missing")),
        opened => flate2::CrcReader::new(opened.doing("read", path.display())?),
    };
    let size = std::io::copy(&mut std::io::BufReader::with_capacity(256 << 10, &mut checked), &mut std::io::sink())
        .doing("read", path.display())?;
    if (size, checked.crc().sum()) == (file.size, file.crc32) {
        Ok(())
    } else {
        Err(damaged(path, "does not match its checksum"))
    }
}

/// Leaves a gap for the exporter to put in the stream's next file.
fn leave_gap(db: &Db, stream: &Stream, kind: GapKind, extent: Extent) -> Result<()> {
    let mut gaps: Vec<Gap> = db.note(Note::Undeclared, &stream.uuid)?.unwrap_or_default();
    let now = system::now();
    gaps.push(Gap { kind, from: Instant(extent.first.unwrap_or(now)), until: Instant(extent.last.unwrap_or(now)) });
    db.set_note(Note::Undeclared, &stream.uuid, &gaps)
}

/// Keeps the records of a file that its transport could not carry, and has the gap declared.
pub fn quarantine_records(state: &State, stream: &Stream, file: &File, records: &[Vec<u8>]) -> Result<()> {
    let path = state.folder.join(format!("quarantine/oversized/{}-{}", stream.partner, file.id));
    disk::write_private(&path, &records.join(&b'\n'))?;
    tracing::error!(
        "partner {:?}: {}: {} records are too large to deliver, and are kept in {}",
        stream.partner,
        stream.name,
        records.len(),
        path.display()
    );
    state.ledger.write(|db| {
        // A delivery that is repeated after a crash finds the same records again.
        let (last, count): (u64, u64) = db.note(Note::Oversized, &stream.uuid)?.unwrap_or_default();
        if last != file.sequence {
            db.set_note(Note::Oversized, &stream.uuid, &(file.sequence, count + records.len() as u64))?;
        }
        leave_gap(db, stream, GapKind::OversizedRecord, file.extent)
    })
}

/// Gives up the files that a stream has waiting, and has the gap declared. Returns what they held.
///
/// With `is_alone`, when no other thread runs, it also gives up bodies that are damaged.
pub fn abandon(state: &State, stream: &Stream, is_alone: bool) -> Result<(u64, Extent)> {
    let (mut count, mut extent, mut paths) = (0, Extent::default(), Vec::new());
    state.ledger.write(|db| {
        for (sequence, is_sealed, _) in db.spooled(stream.id)? {
            let Some(file) = db.file(stream.id, sequence)?.filter(|_| is_sealed || is_alone) else { continue };
            paths.extend([file_path(&state.folder, &file), body_path(&state.folder, stream.id, sequence)]);
            count += 1;
            extent.merge(file.extent);
            db.put_file(&File { state: FileState::Abandoned, recipe: None, description: None, ..file })?;
        }
        if is_alone && recover_bodies(&state.folder, stream).is_err() {
            extent.merge(stream.body.whole().extent);
            let body = Body { opened: stream.body.opened, gaps: stream.body.gaps.clone(), ..Body::default() };
            db.put_stream(&Stream { body, ..stream.clone() }, None)?;
        }
        if count + extent.records > 0 { leave_gap(db, stream, GapKind::Abandoned, extent) } else { Ok(()) }
    })?;
    paths.iter().try_for_each(|path| disk::remove(path))?;
    Ok((count, extent))
}
