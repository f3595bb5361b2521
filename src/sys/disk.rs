//! Writes that survive a power cut.

mod crash;

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::num::NonZero;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub use crash::crash_point;
#[cfg(test)]
pub use crash::simulated;
use rustix::fs::{Advice, CWD, RenameFlags};
use rustix::io::Errno;

use crate::sys::error::{Doing, Error, Kind, Result};
use crate::sys::{crc, watchdog};
use crash::{Change, note};

/// Above this many files, syncing their whole file system is cheaper than syncing each.
const SYNC_ONE_BY_ONE: usize = 8;
/// A growing file's pages are sent on their way to the disk at each multiple of this, so that a sync has little to wait for.
const WRITE_BEHIND: u64 = 4 << 20;
/// Nothing new is taken in when less than this, or than a tenth of the disk, is free.
const RESERVE: u64 = 64 << 20;

/// After a failed sync the kernel may have dropped the data and forgotten it, so a retry proves nothing.
fn synced(outcome: io::Result<()>, path: &Path, change: Change) -> Result<()> {
    watchdog::beat();
    outcome.map(|()| note(change)).map_err(|error| {
        Error::needs_operator(format!(
            "cannot sync {}: {error}; check the disk, and start again to recover from the last commit",
            path.display()
        ))
    })
}

pub fn sync(file: &File, path: &Path) -> Result<()> {
    synced(file.sync_data(), path, Change::Synced(file))
}

pub fn sync_folder(folder: &Path) -> Result<()> {
    synced(File::open(folder).and_then(|folder| folder.sync_all()), folder, Change::SyncedFolder(folder))
}

pub fn sync_parent(path: &Path) -> Result<()> {
    sync_folder(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))
}

/// Makes a folder and its parents, for the owner and the group alone.
pub fn make_folder(folder: &Path) -> Result<()> {
    if folder.as_os_str().is_empty() || folder.is_dir() {
        return Ok(());
    }
    make_unsynced_folder(folder).and_then(|()| sync_parent(folder))
}

fn make_unsynced_folder(folder: &Path) -> Result<()> {
    folder.parent().map_or(Ok(()), make_folder)?;
    DirBuilder::new().recursive(true).mode(0o750).create(folder).doing("make the folder", folder.display())
}

/// Every file that is written is opened here.
fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    let is_new = crash::is_watching() && !path.exists();
    options.write(true).open(path).inspect(|file| note(Change::Opened { file, path, is_new }))
}

pub fn create(path: &Path) -> Result<File> {
    open(path, OpenOptions::new().read(true).create(true).truncate(true).mode(0o640)).doing("create", path.display())
}

/// Takes a state folder for this process. `None` means that another has it.
pub fn lock_folder(folder: &Path) -> Result<Option<File>> {
    make_folder(folder)?;
    let path = folder.join("lock");
    let file = create(&path)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error).doing("lock", path.display()),
    }
}

/// Gives a synced file its name, for good.
pub fn rename(from: &Path, to: &Path) -> Result<()> {
    note(Change::Replacing(to));
    fs::rename(from, to).doing("rename a file to", to.display())?;
    note(Change::Renamed { from, to });
    sync_parent(to)
}

/// Gives each of two synced folders the other's name, at once and for good. Returns false if the file system cannot.
pub fn exchange(one: &Path, other: &Path) -> Result<bool> {
    match rustix::fs::renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => return Ok(false),
        outcome => outcome.map_err(io::Error::from).doing("exchange a folder with", other.display())?,
    }
    note(Change::Exchanged { one, other });
    sync_parent(other)?;
    sync_parent(one).map(|()| true)
}

/// Gives a synced file a second name, for good, in place of any file that has it.
pub fn link(from: &Path, to: &Path) -> Result<()> {
    to.parent().map_or(Ok(()), make_folder)?;
    unsynced_link(from, to).and_then(|()| sync_parent(to))
}

fn unsynced_link(from: &Path, to: &Path) -> Result<()> {
    remove(to)?;
    fs::hard_link(from, to).map(|()| note(Change::Linked(to))).doing("link a file to", to.display())
}

/// Replaces a file that only its owner may read, all at once.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    path.parent().map_or(Ok(()), make_folder)?;
    let temporary = path.with_added_extension("part");
    let file = open(&temporary, OpenOptions::new().create(true).truncate(true).mode(0o600));
    let mut file = file.doing("create", temporary.display())?;
    file.write_all(bytes).doing("write", temporary.display())?;
    sync(&file, &temporary)?;
    rename(&temporary, path)
}

/// Removes a file, if it is there.
pub fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.doing("remove", path.display()),
    }
}

/// Removes a folder with all that is in it, if it is there.
pub fn remove_folder(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.doing("remove", folder.display()),
    }
}

/// The paths in a folder, in order. A folder that is not there has none.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths: Vec<PathBuf> = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        entries => entries
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
            .doing("list", folder.display())?,
    };
    paths.sort();
    Ok(paths)
}

/// The bytes that are free, and that there are in all, on the file system of `path`.
pub fn space(path: &Path) -> Result<(u64, u64)> {
    let status = rustix::fs::statvfs(path).map_err(io::Error::from).doing("measure the disk of", path.display())?;
    Ok((status.f_bavail * status.f_frsize, status.f_blocks * status.f_frsize))
}

/// Fails if the disk of `folder` is so full that what is under way needs the rest.
pub fn check_room(folder: &Path) -> Result<()> {
    let (free, total) = space(folder)?;
    if free >= RESERVE.min(total / 10) {
        return Ok(());
    }
    let message = format!("the disk of {} is nearly full; work goes on by itself once there is room", folder.display());
    Err(Error { kind: Kind::DiskFull, message })
}

/// The CRC-32 of a file's first `limit` bytes, and how many it has of them. `None` means that it is not there.
pub fn checksum(path: &Path, limit: u64) -> Result<Option<(u64, u32)>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened.doing("read", path.display())?,
    };
    crc::of_all(io::Read::take(file, limit)).map(Some).doing("read", path.display())
}

/// Files that have been made or added to since the last commit, and must be synced before the next.
#[derive(Default)]
pub struct Appends {
    /// Each file, and whether its name is new too.
    unsynced: std::collections::HashMap<PathBuf, bool>,
    /// Files that an operator may move away meanwhile, which are therefore held open.
    held: std::collections::HashMap<PathBuf, File>,
}

impl Appends {
    pub fn write(&mut self, path: &Path, offset: u64, bytes: &[u8]) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let file = open(path, OpenOptions::new().create(offset == 0).mode(0o640)).doing("write", path.display())?;
        file.write_all_at(bytes, offset).doing("write", path.display())?;
        let passed = (offset + bytes.len() as u64) / WRITE_BEHIND * WRITE_BEHIND;
        if passed > offset {
            // On Linux this starts the writing of dirty pages, and drops none of them.
            _ = rustix::fs::fadvise(&file, passed - WRITE_BEHIND, NonZero::new(WRITE_BEHIND), Advice::DontNeed);
        }
        *self.unsynced.entry(path.to_owned()).or_default() |= offset == 0;
        Ok(())
    }

    pub fn add_new(&mut self, path: &Path) {
        self.unsynced.insert(path.to_owned(), true);
    }

    /// Gives a file a second name, in place of any file that has it.
    pub fn link(&mut self, from: &Path, to: &Path) -> Result<()> {
        unsynced_link(from, to).map(|()| self.add_new(to))
    }

    pub fn make_folder(&mut self, folder: &Path) -> Result<()> {
        make_unsynced_folder(folder).map(|()| self.add_new(folder))
    }

    /// Appends to a file that may be moved away or emptied at any time, and returns its new length.
    pub fn append_movable(&mut self, path: &Path, bytes: &[u8]) -> Result<u64> {
        let mut file =
            open(path, OpenOptions::new().append(true).create(true).mode(0o640)).doing("open", path.display())?;
        let length = file.write_all(bytes).and_then(|()| file.metadata()).doing("write", path.display())?.len();
        self.held.insert(path.to_owned(), file);
        Ok(length)
    }

    /// Takes the files over, unless they are so many that syncing them early would be dear.
    pub fn take_if_few(&mut self) -> Appends {
        if self.unsynced.len() > SYNC_ONE_BY_ONE { Appends::default() } else { std::mem::take(self) }
    }

    /// `root` is a folder on the same file system as the files.
    pub fn sync(&mut self, root: &Path) -> Result<()> {
        self.held.drain().try_for_each(|(path, file)| sync(&file, &path).and_then(|()| sync_parent(&path)))?;
        if self.unsynced.len() > SYNC_ONE_BY_ONE {
            self.unsynced.clear();
            return synced(File::open(root).and_then(|root| Ok(rustix::fs::syncfs(root)?)), root, Change::SyncedAll);
        }
        for (path, is_new) in self.unsynced.drain() {
            sync(&File::open(&path).doing("open", path.display())?, &path)?;
            if is_new {
                sync_parent(&path)?;
            }
        }
        Ok(())
    }
}

/// Cuts off what a crash left after the last commit. Returns false if the file is shorter than `length`.
pub fn cut_back(path: &Path, length: u64) -> Result<bool> {
    let file = match OpenOptions::new().write(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(length == 0),
        file => file.doing("open", path.display())?,
    };
    let found = file.metadata().doing("measure", path.display())?.len();
    if found > length {
        file.set_len(length).doing("cut back", path.display())?;
    }
    Ok(found >= length)
}
