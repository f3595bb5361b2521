//! Where a puller hands over what it finds. A collector's inbox is one; a test's may be a list.

use std::io::Write;
use std::time::Duration;

use crate::format::container::{Description, Hints};
pub use crate::state::ledger::{Candidate, Lane};
use crate::sys::error::Result;

pub enum Pulled {
    /// With what a sidecar or the transport says of it.
    Whole(Option<Box<Description>>),
    /// The source has it no more.
    Gone,
}

/// Writes a file's bytes to what it is given. It may be called again if they arrive damaged.
pub type Download<'d> = &'d mut dyn FnMut(&mut dyn Write) -> Result<Pulled>;

/// The messages that one lane has brought since its last batch.
pub struct Messages<'m> {
    /// The topic, for people.
    pub place: &'m str,
    pub lane_key: &'m str,
    /// How far the lane has come with these.
    pub lane: Lane,
    pub description: Description,
    /// Each record after its length.
    pub records: &'m [u8],
}

/// A collector's place among those that share a broker's partitions.
pub struct Member {
    /// It stays with the state folder.
    pub id: String,
    /// The same for all the collectors of one store.
    pub group: String,
}

pub trait Intake {
    fn is_stopping(&self) -> bool;

    /// Whether other pullers share its record of what has been seen.
    fn has_several_ways(&self) -> bool {
        false
    }

    fn has_seen(&self, key: &str) -> Result<bool>;

    fn mark_seen(&mut self, key: &str) -> Result<()>;

    /// The last name that a long listing has dealt with. An intake that keeps none has each listing start again.
    fn bookmark(&self, _listing: &str) -> Result<Option<String>> {
        Ok(None)
    }

    fn set_bookmark(&mut self, _listing: &str, _name: Option<&str>) -> Result<()> {
        Ok(())
    }

    /// Pulls a file, unless it has been seen, and takes it in or refuses it. An error leaves it for another time.
    fn take_file(&mut self, candidate: &Candidate, hints: &Hints, download: Download) -> Result<()>;

    /// Whether a file that it has refused may stay on this machine. One that transforms have not reached may not.
    fn may_keep_refused(&self) -> bool {
        true
    }

    /// How far a lane had come with its last batch.
    fn lane(&self, key: &str) -> Result<Lane>;

    /// Takes in a lane's messages and its progress, both or neither.
    fn take_messages(&mut self, messages: Messages) -> Result<()>;

    /// Makes it a finding that some messages, named by `what`, can never be had.
    fn declare_lost(&mut self, what: &str, reason: &str) -> Result<()>;

    /// Makes the messages so far outlive this collector, which a broker may then be told.
    fn secure(&mut self) -> Result<()>;

    fn member(&self) -> Result<Member>;

    /// How long the store would have messages gather, if it minds.
    fn flush_interval(&self) -> Option<Duration>;
}
