//! The ways that sealed files leave an edge and reach a collector.
//!
//! A transport knows its server and nothing of the ledger. Each client crate stays in its own file.

mod feed;
mod folder;
mod tree;

use std::path::Path;
use std::time::Duration;

use crate::container::Description;
use crate::error::{Error, Result};
use crate::inbox::Inbox;
use crate::metadata::Endpoint;
use crate::plan::{Pull, Push};
use crate::time::Nanos;

/// A sealed file on its way. A retry has the same bytes and the same name.
pub struct Parcel<'p> {
    pub name: &'p str,
    pub path: &'p Path,
    pub size: u64,
    pub media_type: &'p str,
    pub description: &'p Description,
    pub has_sidecar: bool,
}

/// Records that a transport could not carry, however often it tried.
pub type Undeliverable = Vec<Vec<u8>>;

pub trait Sink: Send {
    /// Contacts the server, leaves no log there, and says what it found.
    fn probe(&mut self) -> Result<String>;

    /// Puts the file where its receiver does not look yet. Returns whether this step must be
    /// recorded, so that a retry of [`Sink::commit`] is not preceded by it again.
    fn prepare(&mut self, _parcel: &Parcel) -> Result<bool> {
        Ok(false)
    }

    /// Hands the file over. Doing so twice delivers it once.
    fn commit(&mut self, parcel: &Parcel) -> Result<Undeliverable>;

    /// Clears away what interrupted uploads left and, where this CDN hosts the files, those older than `expiry`.
    fn tidy(&mut self, _expiry: Option<Nanos>) -> Result<()> {
        Ok(())
    }
}

pub trait Puller: Send {
    /// Contacts the server, takes nothing, and says what it found.
    fn probe(&mut self) -> Result<String>;

    /// Brings in what is new, and returns how long to wait before asking again. With `drains`, it
    /// looks everywhere and waits for nothing.
    fn pull(&mut self, inbox: &mut Inbox, drains: bool) -> Result<Duration>;
}

pub fn sink(push: &Push, _stream: &str) -> Result<Box<dyn Sink>> {
    match &push.endpoint {
        Endpoint::Folder(path) => Ok(Box::new(tree::TreeSink(folder::Folder::new(path)))),
        _ => Err(Error::needs_operator("this build of cdnilog lacks that transport")),
    }
}

pub fn puller(pull: &Pull, _source: &str) -> Result<Box<dyn Puller>> {
    match &pull.endpoint {
        Endpoint::Feed(urls) => Ok(Box::new(feed::Feed::new(urls.first().map_or("", String::as_str), pull)?)),
        Endpoint::Folder(path) => Ok(Box::new(tree::TreePuller::new(folder::Folder::new(path), pull))),
        _ => Err(Error::needs_operator("this build of cdnilog lacks that transport")),
    }
}
