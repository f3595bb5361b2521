//! Files in memory, delivered and pulled by the same code as those of a real folder or an SFTP server.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crate::base::time::Timestamp;
use crate::config::plan::{Access, Pull};
use crate::format::container::{SIDECAR_SUFFIX, sidecar_name};
use crate::sys::clock;
use crate::sys::error::{Doing, Error, Result};
use crate::sys::mutex::lock;
use crate::transport::connector::{Connector, Puller, Sink};
use crate::transport::pulling::is_temporary;
use crate::transport::tree::{Listed, Tree, TreePuller, TreeSink};

#[derive(Clone)]
struct Stored {
    bytes: Vec<u8>,
    modified: Timestamp,
    is_withheld: bool,
    /// The bit that a reader finds flipped.
    flipped: Option<usize>,
}

#[derive(Default)]
struct Server {
    /// By their whole paths.
    files: BTreeMap<String, Stored>,
    is_down: bool,
}

#[derive(Clone)]
pub struct Folder {
    place: String,
    server: Arc<Mutex<Server>>,
}

impl Folder {
    pub(super) fn new(place: String) -> Folder {
        Folder { place, server: Arc::default() }
    }

    pub fn take_down(&self) {
        lock(&self.server).is_down = true;
    }

    pub fn bring_up(&self) {
        lock(&self.server).is_down = false;
    }

    /// The files that have been delivered, without their sidecars, oldest first.
    pub fn names(&self) -> Vec<String> {
        let server = lock(&self.server);
        let mut files: Vec<_> = server.files.iter().map(|(name, file)| (file.modified, name.clone())).collect();
        files.retain(|(_, name)| !is_temporary(name) && !name.ends_with(SIDECAR_SUFFIX));
        files.sort();
        files.into_iter().map(|(_, name)| name).collect()
    }

    fn change(&self, name: &str, change: impl FnOnce(&mut Stored)) {
        change(lock(&self.server).files.get_mut(name).expect("the folder has that file"));
    }

    /// Leaves a file out of listings until [`Folder::mend`].
    pub fn withhold(&self, name: &str) {
        self.change(name, |file| file.is_withheld = true);
    }

    /// Flips one bit of a file until [`Folder::mend`]. `bit` wraps around at its end.
    pub fn damage(&self, name: &str, bit: usize) {
        self.change(name, |file| file.flipped = bit.checked_rem(file.bytes.len() * 8));
    }

    /// Whether a file's flipped bit changes only the case of a letter in its hash directive, which RFC 7937 allows.
    pub fn has_only_case_flipped(&self, name: &str) -> bool {
        const CASE_BIT: usize = 5;
        let file = &lock(&self.server).files[name];
        let directive = memchr::memmem::rfind(&file.bytes, b"#SHA256-hash:");
        file.flipped.zip(directive).is_some_and(|(bit, directive)| {
            bit % 8 == CASE_BIT && bit / 8 > directive && file.bytes[bit / 8].is_ascii_alphabetic()
        })
    }

    /// Copies a file and its sidecar under another name.
    pub fn repeat(&self, name: &str) {
        let mut server = lock(&self.server);
        let copy = format!("copy-{}/{name}", server.files.len());
        for (from, to) in [(sidecar_name(name), sidecar_name(&copy)), (name.to_owned(), copy.clone())] {
            if let Some(file) = server.files.get(&from).cloned() {
                server.files.insert(to, file);
            }
        }
    }

    /// Makes a file the newest, so that it is pulled after all the others.
    pub fn reorder(&self, name: &str) {
        let newest = lock(&self.server).files.values().map(|file| file.modified).max().unwrap_or_default();
        self.change(name, |file| file.modified = newest + Duration::from_secs(1));
    }

    /// Lists every file again, and makes it whole.
    pub fn mend(&self) {
        for file in lock(&self.server).files.values_mut() {
            file.is_withheld = false;
            file.flipped = None;
        }
    }

    fn reach(&self) -> Result<MutexGuard<'_, Server>> {
        let server = lock(&self.server);
        if server.is_down { Err(Error::passing(format!("{} is down", self.place))) } else { Ok(server) }
    }
}

impl Connector for Folder {
    fn sink(&self, _: &Access, _: &str) -> Result<Box<dyn Sink>> {
        Ok(Box::new(TreeSink(self.clone())))
    }

    fn puller(&self, pull: &Pull, _: &str) -> Result<Box<dyn Puller>> {
        Ok(Box::new(TreePuller::new(self.clone(), pull)))
    }
}

impl Tree for Folder {
    fn label(&self) -> String {
        self.place.clone()
    }

    fn origin(&self) -> String {
        "memory".to_owned()
    }

    fn list(&mut self, folder: &str) -> Result<Vec<Listed>> {
        let mut listed: Vec<Listed> = Vec::new();
        for (path, file) in self.reach()?.files.iter().filter(|(_, file)| !file.is_withheld) {
            let Some(rest) = path.strip_prefix(folder) else { continue };
            let name = rest.split('/').next().unwrap_or(rest);
            if listed.last().is_none_or(|last| last.name != name) {
                let size = file.bytes.len() as u64;
                listed.push(Listed { name: name.to_owned(), is_folder: name != rest, size, modified: file.modified });
            }
        }
        Ok(listed)
    }

    fn read(&mut self, path: &str, out: &mut dyn Write) -> Result<bool> {
        let Some(Stored { mut bytes, flipped, .. }) = self.reach()?.files.get(path).cloned() else { return Ok(false) };
        if let Some(bit) = flipped {
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        out.write_all(&bytes).doing("store", path).map(|()| true)
    }

    fn write(&mut self, path: &str, content: &mut dyn Read) -> Result<()> {
        let mut bytes = Vec::new();
        content.read_to_end(&mut bytes).doing("read what is to be", path)?;
        let file = Stored { bytes, modified: clock::now(), is_withheld: false, flipped: None };
        self.reach()?.files.insert(path.to_owned(), file);
        Ok(())
    }

    fn size(&mut self, path: &str) -> Result<Option<u64>> {
        Ok(self.reach()?.files.get(path).map(|file| file.bytes.len() as u64))
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let mut server = self.reach()?;
        assert!(!server.files.contains_key(to), "a rename may not replace {to}");
        let file = server.files.remove(from).ok_or_else(|| Error::passing(format!("there is no {from}")))?;
        server.files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&mut self, path: &str) -> Result<()> {
        self.reach()?.files.remove(path);
        Ok(())
    }
}
