//! The gaps that each stream's files have declared, and that no later file has mended.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::base::id::Arrival;
use crate::base::time::TimeSpan;
use crate::format::container::{Gap, GapKind};
use crate::format::route::HostPattern;
use crate::state::ledger::db::{Db, from_json, to_json};
use crate::state::ledger::edge::streams::{Stream, StreamId, Thinning, UNDECLARED};
use crate::state::ledger::records::{Single, Table};
use crate::sys::error::Result;

/// The findings of a relay's sources that a stream has declared as gaps, by the stream's number and their ids.
pub const PASSED_ON: Table<i64, BTreeMap<String, TimeSpan>> = Table::new("passed_on");

/// Every source that this node has relayed, by name. One that leaves the config stays here, so its files still go on.
pub const RELAYED_SOURCES: Single<BTreeMap<String, RelayedSource>> = Single::new("relayed-sources");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RelayedSource {
    /// Those that it may report on.
    pub hosts: Vec<HostPattern>,
    /// The last file to relay, if its `relay` has been turned off.
    pub until: Option<Arrival>,
    /// The times of the records that have been passed over since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unrelayed: Option<TimeSpan>,
}

impl Db<'_> {
    /// Takes note of what a file that has been closed mends, and then of what it declares.
    pub fn note_gaps(&self, stream: StreamId, mended: &[Gap], declared: &[Gap]) -> Result<()> {
        if !mended.is_empty() {
            let sql = "SELECT rowid, data FROM gaps WHERE stream = ?";
            let open: Vec<(i64, Gap)> = self.rows(sql, [stream.0], |row| Ok((row.get(0)?, from_json(row, 1)?)))?;
            for (row, _) in open.iter().filter(|(_, gap)| gap.is_within(mended)) {
                self.execute("DELETE FROM gaps WHERE rowid = ?", [row])?;
            }
        }
        for gap in declared {
            self.execute("INSERT INTO gaps VALUES (?, ?)", (stream.0, to_json(gap)?))?;
        }
        Ok(())
    }

    /// The open gaps of a stream's closed files, but for those that its open body mends.
    pub fn declared_gaps(&self, stream: &Stream) -> Result<Vec<Gap>> {
        let mut gaps: Vec<Gap> = self.values("SELECT data FROM gaps WHERE stream = ? ORDER BY rowid", [stream.id.0])?;
        gaps.retain(|gap| !gap.is_within(&stream.body.mended));
        Ok(gaps)
    }

    /// Those, and the gaps that its open body has or will be given.
    pub fn open_gaps(&self, stream: &Stream) -> Result<Vec<Gap>> {
        let undeclared = self.get(UNDECLARED, &stream.uuid)?.unwrap_or_default();
        let mut gaps = [self.declared_gaps(stream)?, stream.body.gaps.clone(), undeclared].concat();
        if let Some(Thinning { times, .. }) = stream.thinning {
            let last = stream.watermark.unwrap_or(times.last).max(times.last);
            let present = [Gap::new(GapKind::Filtered, TimeSpan::new(times.first, last))];
            gaps.retain(|gap| !gap.is_within(&present));
            gaps.extend(present);
        }
        Ok(gaps)
    }
}
