//! What a relay must tell its partners of its own sources, and how far it has passed their files on.

use std::collections::BTreeMap;

use crate::base::id::Arrival;
use crate::base::time::{TimeSpan, Timestamp};
use crate::state::ledger::db::Db;
use crate::sys::error::Result;

/// How the relayed sources stood at one moment. It holds for a stream that has been given every file up to `through`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// The last file that had been taken in.
    pub through: Arrival,
    /// Every request that ended before this is in those files, or within the times of a finding.
    pub watermark: Option<Timestamp>,
    /// By id: the times that each finding may touch. Accepted findings are among them.
    pub findings: BTreeMap<String, TimeSpan>,
    /// The same of the missing files that hold the watermark back. One that has been passed on is not mended.
    pub awaited: BTreeMap<String, TimeSpan>,
}

impl Db<'_> {
    /// The last file that every relaying stream has been given, if any stream relays.
    pub fn relay_cursor(&self) -> Result<Option<Arrival>> {
        Ok(self.streams()?.iter().filter_map(|stream| stream.relayed).min())
    }
}
