//! The folder of the table's metadata, in the state folder or in a bucket.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use crate::base::time::Timestamp;
use crate::collector::store::iceberg::name::{Name, Role};
use crate::collector::store::shared::Shared;
use crate::sys::disk;
use crate::sys::error::{Doing, Error, Result};

const METADATA: &str = "metadata";
/// Where a local file is written before it gets its name.
const UNFINISHED: &str = ".unfinished";

#[derive(Clone, Copy)]
pub enum Folder<'f> {
    /// With the state folder. One thread at a time writes there.
    Local(&'f Path),
    Bucket(&'f Shared<'f>),
}

/// The table's own files, and when each was written.
pub struct Listing(pub Vec<(Name, Timestamp)>);

impl Listing {
    pub fn versions(&self) -> impl Iterator<Item = (u64, Timestamp)> {
        self.0.iter().filter(|(name, _)| name.role == Role::Metadata).map(|(name, written)| (name.version, *written))
    }

    pub fn newest(&self) -> Option<u64> {
        self.versions().map(|(version, _)| version).max()
    }

    pub fn oldest(&self) -> Option<u64> {
        self.versions().map(|(version, _)| version).min()
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.0.iter().map(|(name, _)| name)
    }
}

fn local(root: &Path) -> PathBuf {
    root.join("store").join(METADATA)
}

fn key(name: &str) -> String {
    format!("{METADATA}/{name}")
}

/// The URL of a file of the table at `location`.
pub fn url(location: &str, name: &str) -> String {
    format!("{location}/{}", key(name))
}

impl<'f> Folder<'f> {
    /// `root` is the state folder.
    pub fn new(root: &'f Path, shared: Option<&'f Shared<'f>>) -> Folder<'f> {
        shared.map_or(Folder::Local(root), Folder::Bucket)
    }

    /// The URL of the store, with no `/` at its end. Iceberg's readers take its characters as they are.
    pub fn location(self) -> Result<String> {
        match self {
            Folder::Bucket(shared) => Ok(shared.store.name.trim_end_matches('/').to_owned()),
            Folder::Local(root) => {
                let store = root.canonicalize().doing("find", root.display())?.join("store");
                let usable = store.to_str().filter(|path| !path.contains(['#', '?']));
                usable.map(|path| format!("file://{path}")).ok_or_else(|| {
                    let store = store.display();
                    Error::needs_operator(format!(
                        "Iceberg's readers cannot take {store} for a URL; give `state-dir` a path in UTF-8, with no `#` or `?`"
                    ))
                })
            }
        }
    }

    pub fn list(self) -> Result<Listing> {
        let mut files = Vec::new();
        match self {
            Folder::Bucket(shared) => {
                for (name, written) in shared.objects().names(METADATA, None)? {
                    files.extend(Name::parse(&name).map(|name| (name, Timestamp(written))));
                }
            }
            Folder::Local(root) => {
                for path in disk::list(&local(root))? {
                    let Some(name) = Name::parse(&path.to_string_lossy()) else { continue };
                    let written = path.metadata().and_then(|found| found.modified()).doing("read", path.display())?;
                    let written = written.duration_since(UNIX_EPOCH).unwrap_or_default();
                    files.push((name, Timestamp::from_seconds(written.as_secs())));
                }
            }
        }
        Ok(Listing(files))
    }

    /// `None` means that it is not there.
    pub fn read(self, name: &str) -> Result<Option<Vec<u8>>> {
        match self {
            Folder::Bucket(shared) => {
                let mut bytes = Vec::new();
                Ok(shared.objects().read(&key(name), &mut bytes)?.then_some(bytes))
            }
            Folder::Local(root) => match std::fs::read(local(root).join(name)) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                read => read.map(Some).doing("read", local(root).join(name).display()),
            },
        }
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn create(self, name: &str, bytes: &[u8]) -> Result<bool> {
        match self {
            Folder::Bucket(shared) => shared.objects().create(&key(name), bytes),
            Folder::Local(root) if local(root).join(name).exists() => Ok(false),
            Folder::Local(_) => self.replace(name, bytes).map(|()| true),
        }
    }

    /// Writes a file all at once, in place of any that has its name.
    pub fn replace(self, name: &str, bytes: &[u8]) -> Result<()> {
        match self {
            Folder::Bucket(shared) => shared.objects().replace(&key(name), bytes),
            Folder::Local(root) => {
                let folder = local(root);
                disk::make_folder(&folder)?;
                let unfinished = folder.join(UNFINISHED);
                let mut file = disk::create(&unfinished)?;
                file.write_all(bytes).doing("write", unfinished.display())?;
                disk::sync(&file, &unfinished)?;
                disk::rename(&unfinished, &folder.join(name))
            }
        }
    }

    /// Makes the names in it last. A process may have been killed between a rename and its sync.
    pub fn sync(self) -> Result<()> {
        match self {
            Folder::Bucket(_) => Ok(()),
            Folder::Local(root) => disk::sync_folder(&local(root)),
        }
    }

    pub fn remove(self, name: &str) -> Result<()> {
        match self {
            Folder::Bucket(shared) => shared.objects().remove(&key(name)),
            Folder::Local(root) => disk::remove(&local(root).join(name)),
        }
    }

    /// Removes a local folder whose files have gone. One with anybody else's files stays.
    pub fn remove_if_empty(self) -> Result<()> {
        if let Folder::Local(root) = self {
            self.remove(UNFINISHED)?;
            _ = std::fs::remove_dir(local(root));
        }
        Ok(())
    }
}
