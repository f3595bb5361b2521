//! Learns from the kernel when a folder of logs changes. Where it cannot, the tailer's own polling remains.

use std::collections::HashSet;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

/// Only names are watched. An event for every write would cost more than looking at the open files does.
///
/// It starts at the first wait. Ending a watch takes the kernel some milliseconds, which a command is thus spared.
#[derive(Default)]
pub struct Watch {
    inotify: Option<OwnedFd>,
    folders: HashSet<PathBuf>,
    /// The folders to watch from the next wait on.
    wanted: Option<HashSet<PathBuf>>,
}

impl Watch {
    pub fn follow<'p>(&mut self, folders: impl Iterator<Item = &'p Path>) {
        let folders: HashSet<&Path> = folders.collect();
        self.wanted = Some(folders.into_iter().map(Path::to_owned).collect());
    }

    /// The kernel drops a watch when its folder goes.
    fn start_watching(&mut self, folders: HashSet<PathBuf>) {
        if self.inotify.is_none() {
            self.inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok();
        }
        self.folders.retain(|known| folders.contains(known));
        for folder in folders {
            if let Some(inotify) = self.inotify.as_ref().filter(|_| !self.folders.contains(&folder))
                && inotify::add_watch(inotify, &folder, WatchFlags::CREATE | WatchFlags::MOVE | WatchFlags::DELETE)
                    .is_ok()
            {
                self.folders.insert(folder);
            }
        }
    }

    /// Whether a name has changed since the last call, waiting up to `longest` for that.
    pub fn wait(&mut self, longest: std::time::Duration) -> bool {
        if let Some(folders) = self.wanted.take() {
            self.start_watching(folders);
        }
        let Some(inotify) = &self.inotify else {
            crate::sys::clock::sleep(longest);
            return false;
        };
        if !longest.is_zero() {
            let timeout = rustix::event::Timespec::try_from(longest).ok();
            _ = rustix::event::poll(
                &mut [rustix::event::PollFd::new(inotify, rustix::event::PollFlags::IN)],
                timeout.as_ref(),
            );
        }
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        std::iter::from_fn(|| events.next().ok().map(drop)).take(100_000).count() > 0
    }
}
