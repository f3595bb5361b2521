//! Streams and their open bodies.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::base::id::{Arrival, Sequence, TermId};
use crate::base::time::{TimeSet, TimeSpan, Timestamp};
use crate::config::plan::Packaging;
use crate::format::container::{Extent, Gap, GapKind, Outliers};
use crate::state::ledger::db::{Db, damaged, to_json};
use crate::state::ledger::records::Table;
use crate::sys::error::Result;

/// Every file names this many runs of earlier files with outliers, at most.
const MOST_OUTLIERS: usize = 3;

/// The gaps that a stream must still declare, by the id that its files carry.
pub const UNDECLARED: Table<str, Vec<Gap>> = Table::new("undeclared");
/// The last file that had records too large to deliver, and how many there have been, by the same.
pub const OVERSIZED: Table<str, (Sequence, u64)> = Table::new("oversized");

/// A stream's number in this ledger, and its folder in the spool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StreamId(pub i64);

/// The `ccid` that some records share, if they do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CommonCcid {
    #[default]
    NoRecords,
    One(Vec<u8>),
    Mixed,
}

impl CommonCcid {
    #[inline]
    pub fn add(&mut self, ccid: Option<&[u8]>) {
        match (&*self, ccid) {
            (CommonCcid::NoRecords, Some(ccid)) => *self = CommonCcid::One(ccid.to_vec()),
            (CommonCcid::One(known), Some(ccid)) if known == ccid => {}
            _ => *self = CommonCcid::Mixed,
        }
    }

    pub fn merge(&mut self, other: &CommonCcid) {
        match other {
            CommonCcid::NoRecords => {}
            CommonCcid::One(ccid) => self.add(Some(ccid)),
            CommonCcid::Mixed => self.add(None),
        }
    }

    pub fn name(&self) -> Option<&str> {
        if let CommonCcid::One(ccid) = self { std::str::from_utf8(ccid).ok() } else { None }
    }
}

/// The records of one file, or of one member of an archive.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub opened: Timestamp,
    pub length: u64,
    pub extent: Extent,
    pub ccid: CommonCcid,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Body {
    pub opened: Timestamp,
    pub length: u64,
    pub crc32: u32,
    /// Its file's id, if it is the start of that file, which lacks only its ending.
    pub id: Option<String>,
    /// None is empty.
    pub parts: Vec<Part>,
    pub gaps: Vec<Gap>,
    pub mended: Vec<Gap>,
    pub via: Vec<String>,
}

impl Body {
    /// How many of its gaps stand for a fault. That of a `filter` or a `sample` was asked for.
    pub fn losses(&self) -> u64 {
        self.gaps.iter().filter(|gap| gap.kind != GapKind::Filtered).count() as u64
    }

    /// All its parts as one.
    pub fn whole(&self) -> Part {
        let mut whole = Part { opened: self.opened, length: self.length, ..Part::default() };
        for part in &self.parts {
            whole.extent.merge(part.extent);
            whole.ccid.merge(&part.ccid);
        }
        whole
    }
}

/// The time for which a stream has had a `filter` or a `sample`, without a break.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Thinning {
    /// It also holds every record that was left out, however old.
    pub times: TimeSpan,
    /// As the last file declared it.
    pub declared: Option<TimeSpan>,
}

/// The hosts and paths that share one logging object of a HostIndex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamScope {
    /// That of the scope's first stream. It lasts while hosts join and leave the scope.
    pub id: StreamId,
    /// Where the logging object stands in the index.
    pub place: String,
}

/// Why a stream is sent nothing for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Absence {
    /// True when it is over its quota and will catch up; false when it is not in the config.
    pub is_detached: bool,
}

impl Absence {
    pub const DETACHED: Absence = Absence { is_detached: true };
    pub const REMOVED: Absence = Absence { is_detached: false };
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Stream {
    pub id: StreamId,
    /// The id that its files carry.
    pub uuid: String,
    pub partner: String,
    pub name: String,
    /// Where it is pushed to. A destination with another name and the same place carries the stream on.
    pub place: Option<String>,
    /// When it was made, unless that was in format 1. Just the streams that were made together have the same time.
    pub began: Option<Timestamp>,
    /// The partner's stream that left the config as this one came in, and has not come back.
    pub predecessor: Option<StreamId>,
    /// The times of the lines that were read before it began, and that it was sent all the same.
    pub backfilled: TimeSet,
    /// The times after `began` of which its partner had already been given requests, as when the clock has stepped back.
    pub read_ahead: TimeSet,
    /// Set if it gets the requests of only one scope of its partner's HostIndex.
    pub scope: Option<StreamScope>,
    /// Whether it gets only the cache hits that usage reports are made of.
    pub has_only_hits: bool,
    /// The hosts and paths that it is due.
    pub selection: TermId,
    /// That of the open body.
    pub sequence: Sequence,
    /// Of the closed files.
    pub total_records: u64,
    pub total_bytes: u64,
    pub watermark: Option<Timestamp>,
    /// The highest that a closed file has stated.
    pub highest_watermark: Option<Timestamp>,
    /// Of the closed files, oldest first.
    pub outliers: Vec<Outliers>,
    pub body: Body,
    pub absence: Option<Absence>,
    /// The last inbox file that it has been given, on a node that relays.
    pub relayed: Option<Arrival>,
    /// Its earlier selections, each with the last inbox file that it holds for. Oldest first.
    pub relay_selections: Vec<(Arrival, TermId)>,
    /// The last inbox file that it had been given when it left the config.
    pub relayed_before_removal: Option<Arrival>,
    /// Whether the inbox had later files then, which no successor took over.
    pub left_inbox_unread: bool,
    /// How many gaps its closed files have declared.
    pub gaps: u64,
    /// The times of the losses that nothing can make good. A gap that touches one is never mended.
    pub lasting: BTreeMap<GapKind, TimeSet>,
    /// The open gaps that only heartbeats have declared.
    pub in_heartbeats: Vec<Gap>,
    /// A stream of format 1 gets from a retry only the lines that were rejected after this.
    pub retries_from: Timestamp,
    /// Set while it has a `filter` or a `sample`.
    pub thinning: Option<Thinning>,
    /// How many records those have ever left out.
    pub left_out: u64,
}

impl Stream {
    /// Whether it was made at an earlier start or reload. Ids give the order, since the clock may have stepped back.
    pub fn is_older_than(&self, other: &Stream) -> bool {
        self.id < other.id && self.began != other.began
    }

    /// Whether two streams of one partner are for different scopes, and so never have the same request.
    pub fn is_apart_from(&self, other: &Stream) -> bool {
        self.scope.as_ref().zip(other.scope.as_ref()).is_some_and(|(own, other)| own.id != other.id)
    }

    /// Whether it has never had a record.
    pub fn is_empty(&self) -> bool {
        self.total_records == 0 && self.body.length == 0 && self.left_out == 0
    }

    /// The selection that it had when its ledger was upgraded from format 1.
    pub fn upgraded_selection(&self) -> TermId {
        TermId(-self.id.0)
    }

    /// Notes that some files have requests outside the time between their neighbours.
    pub fn note_outliers(&mut self, files: (Sequence, Sequence), times: TimeSpan) {
        self.outliers.push(Outliers { files, times });
        if self.outliers.len() > MOST_OUTLIERS {
            let oldest = self.outliers.remove(0);
            let next = &mut self.outliers[0];
            next.files.0 = next.files.0.min(oldest.files.0);
            next.times = next.times.join(oldest.times);
        }
    }

    /// The same, of every closed file.
    pub fn note_outliers_in_all_files(&mut self, times: TimeSpan) {
        let last = self.sequence.previous();
        if last >= Sequence::FIRST {
            self.note_outliers((Sequence::FIRST, last), times);
        }
    }
}

impl Db<'_> {
    pub fn streams(&self) -> Result<Vec<Stream>> {
        self.values("SELECT data FROM streams ORDER BY id", [])
    }

    pub fn stream_id(&self, partner: &str, name: &str) -> Result<Option<StreamId>> {
        Ok(self
            .rows("SELECT id FROM streams WHERE partner = ? AND name = ?", (partner, name), |row| {
                Ok(StreamId(row.get(0)?))
            })?
            .pop())
    }

    /// A stream's partner and name.
    pub fn stream_name(&self, stream: StreamId) -> Result<(String, String)> {
        let names = self
            .rows("SELECT partner, name FROM streams WHERE id = ?", [stream.0], |row| Ok((row.get(0)?, row.get(1)?)))?;
        names.into_iter().next().ok_or_else(|| damaged("a file has no stream"))
    }

    /// The packaging of each stream's open body, in the order of [`Db::streams`].
    pub fn packagings(&self) -> Result<Vec<Packaging>> {
        self.values("SELECT packaging FROM streams ORDER BY id", [])
    }

    pub fn stream(&self, id: StreamId) -> Result<Option<Stream>> {
        Ok(self.values("SELECT data FROM streams WHERE id = ?", [id.0])?.pop())
    }

    /// `packaging` is given when the stream is new, or when it has changed.
    pub fn put_stream(&self, stream: &Stream, packaging: Option<&Packaging>) -> Result<()> {
        let data = to_json(stream)?;
        match packaging {
            None => {
                let sql = "UPDATE streams SET partner = ?, name = ?, data = ? WHERE id = ?";
                self.execute(sql, (&stream.partner, &stream.name, data, stream.id.0))?
            }
            Some(packaging) => {
                let row = (stream.id.0, &stream.partner, &stream.name, data, to_json(packaging)?);
                self.execute("INSERT OR REPLACE INTO streams VALUES (?, ?, ?, ?, ?)", row)?
            }
        };
        Ok(())
    }
}
