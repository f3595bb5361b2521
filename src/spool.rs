//! The folder in which each stream's bodies grow and its sealed files wait.
//!
//! `spool/<stream>/<sequence>.body` holds framed records; sealing turns it into `<sequence>.file`.

mod outlet;
mod seal;

use std::path::{Path, PathBuf};

pub use outlet::{Outlet, Pending};
pub use seal::{seal_all, write_file};

use crate::disk;
use crate::error::{Error, Result};
use crate::ledger::{File, FileState, Stream, StreamId};
use crate::state::State;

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
        let name = |&(sequence, is_sealed, _): &(u64, bool, u64)| format!("{sequence}.{}", if is_sealed { "file" } else { "body" });
        let wanted: std::collections::HashSet<String> = spooled.iter().chain([&(stream.sequence, false, 0)]).map(name).collect();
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
