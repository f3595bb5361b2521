//! The files that a collector has taken in, for as long as it has more to do with them.

use serde::{Deserialize, Serialize};

use crate::base::id::{Arrival, Sequence};
use crate::base::time::{TimeSpan, Timestamp};
use crate::format::container::{Description, Link, Outliers};
use crate::state::ledger::collector::lanes::Lane;
use crate::state::ledger::collector::log_file::LogFile;
use crate::state::ledger::db::{Db, from_json, signed, to_json, unsigned};
use crate::state::ledger::records::Single;
use crate::sys::error::Result;

pub const LAST_ARRIVAL: Single<Arrival> = Single::new("last-arrival");

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Received {
    pub number: Arrival,
    pub source: String,
    /// With the source, the key that removes repeats.
    pub id: String,
    /// Its URL or its path at the source.
    pub name: String,
    /// Who the transport showed the sender to be.
    pub origin: String,
    pub at: Timestamp,
    /// The time from which its original's age is counted.
    pub stamp: Timestamp,
    pub sha256: String,
    /// The size and CRC-32 of its bytes in the inbox.
    pub checksum: Option<(u64, u32)>,
    /// What is needed to read it again, and its place in its stream.
    pub description: Description,
    pub records: u64,
    /// Records that were dropped as malformed, or as of an unknown type.
    pub dropped: u64,
    /// Whether its records are in the store. The counts below are known from then on.
    pub is_stored: bool,
    pub bytes: u64,
    /// Records whose time or size could not be read.
    pub flawed: u64,
    pub bad_values: u64,
    /// Records for hosts that the source may not report on.
    pub foreign: u64,
    /// Records that ended before the previous file's watermark.
    pub late: u64,
    /// The earliest and the latest completion time.
    #[serde(with = "exact")]
    pub times: Option<TimeSpan>,
    /// What its transport knows it by, or else its lane's name.
    pub key: String,
    /// Its lane as this file left it, if it was put together from messages. Their numbers prove what its link cannot.
    pub lane: Option<Lane>,
    /// Whether another collector put it in a shared store.
    pub is_elsewhere: bool,
    /// Whether the file itself is still in the inbox.
    pub is_kept: bool,
    /// Whether that copy holds a record that has been erased, and so expires at once.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_erased: bool,
    /// Where its transcript begins in the inbox's file, if it has one. What stands before that is the original.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transcript: Option<u64>,
    /// Set if it is one of a CDN's own logs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub log: Option<LogFile>,
}

/// Keeps a span to the nanosecond, where a time's text has only milliseconds.
pub mod exact {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::base::time::TimeSpan;

    pub fn serialize<S: Serializer>(span: &Option<TimeSpan>, serializer: S) -> Result<S::Ok, S::Error> {
        span.map(|span| (span.first.0, span.last.0)).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<TimeSpan>, D::Error> {
        Ok(Option::deserialize(deserializer)?.map(TimeSpan::from_nanos))
    }
}

impl Received {
    /// Its place in a stream. A link that names no possible place counts as none.
    pub fn link(&self) -> Option<&Link> {
        let is_possible = |link: &&Link| !link.stream.is_empty() && (1..1 << 62).contains(&link.sequence.0);
        self.description.link.as_ref().filter(is_possible)
    }

    /// The node that made it, if it says.
    pub fn node(&self) -> Option<&str> {
        self.link().map(|link| link.node.as_str()).filter(|node| !node.is_empty())
    }

    /// The watermark that it states, but no later than its closing or its arrival.
    pub fn watermark(&self) -> Option<Timestamp> {
        let link = self.link()?;
        Some(link.watermark?.min(link.closed).min(self.at))
    }
}

/// The last of a stream's files that wait for the store.
#[derive(Clone, Debug)]
pub struct Waiting {
    pub source: String,
    pub stream: String,
    pub node: String,
    pub sequence: Sequence,
    pub at: Timestamp,
    /// How many of the stream's files wait.
    pub files: u64,
    /// As the last of them has them.
    pub outliers: Vec<Outliers>,
}

impl Db<'_> {
    /// The number of the last file that was taken in. Its row may have gone.
    pub fn last_arrival(&self) -> Result<Arrival> {
        Ok(self.single(LAST_ARRIVAL)?.unwrap_or_default())
    }

    /// Gives out the next number.
    pub fn new_arrival(&self) -> Result<Arrival> {
        let next = Arrival(self.last_arrival()?.0 + 1);
        self.put_single(LAST_ARRIVAL, &next)?;
        Ok(next)
    }

    /// The number of the last file that [`Db::received_after`] can give.
    pub fn last_received(&self) -> Result<Arrival> {
        let [last] = self.numbers("SELECT max(number) FROM received", [])?;
        Ok(Arrival(signed(last)))
    }

    pub fn put_received(&self, file: &Received) -> Result<()> {
        let link = file.link();
        let row = (
            file.number.0,
            &file.source,
            &file.id,
            link.map(|link| &link.stream),
            link.map(|link| signed(link.sequence.0)),
            file.is_stored,
            file.is_kept,
            file.lane.is_some(),
            if file.is_erased && file.is_kept { 0 } else { signed(file.stamp.0) },
            signed(file.records),
            signed(file.dropped),
            to_json(file)?,
        );
        self.execute("INSERT OR REPLACE INTO received VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    pub fn remove_received(&self, file: &Received) -> Result<()> {
        self.execute("DELETE FROM received WHERE number = ?", [file.number.0]).map(drop)
    }

    pub fn received(&self, source: &str, id: &str) -> Result<Option<Received>> {
        Ok(self.values("SELECT data FROM received WHERE source = ? AND id = ?", (source, id))?.pop())
    }

    pub fn received_at(&self, source: &str, stream: &str, sequence: Sequence) -> Result<Option<Received>> {
        let sql = "SELECT data FROM received WHERE source = ? AND stream = ? AND sequence = ?";
        Ok(self.values(sql, (source, stream, signed(sequence.0)))?.pop())
    }

    /// The file that came next after this one. Every file that a relay has yet to pass is there.
    pub fn received_after(&self, number: Arrival) -> Result<Option<Received>> {
        Ok(self.values("SELECT data FROM received WHERE number > ? ORDER BY number LIMIT 1", [number.0])?.pop())
    }

    /// The sources that have files waiting for the store.
    pub fn unstored_sources(&self) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT source FROM received INDEXED BY received_unstored WHERE NOT stored";
        self.rows(sql, [], |row| Ok(row.get(0)?))
    }

    /// A source's oldest files that wait for the store, up to the one numbered `through`.
    pub fn unstored(&self, source: &str, through: Arrival, limit: u32) -> Result<Vec<Received>> {
        self.values(
            "SELECT data FROM received INDEXED BY received_unstored WHERE NOT stored AND source = ? AND number <= ?
                ORDER BY number LIMIT ?",
            (source, through.0, limit),
        )
    }

    /// A source's oldest file that has no chain, and waits for the store.
    pub fn first_unchained_waiting(&self, source: &str) -> Result<Option<Received>> {
        let sql = "SELECT data FROM received INDEXED BY received_unstored
            WHERE NOT stored AND source = ? AND stream IS NULL ORDER BY number LIMIT 1";
        Ok(self.values(sql, [source])?.pop())
    }

    /// The streams that have files waiting for the store.
    pub fn waiting(&self) -> Result<Vec<Waiting>> {
        let sql = "SELECT data, count(*), max(sequence) FROM received INDEXED BY received_unstored
            WHERE NOT stored AND stream NOT NULL GROUP BY source, stream";
        self.rows(sql, [], |row| {
            let file: Received = from_json(row, 0)?;
            let link = file.description.link.unwrap_or_default();
            Ok(Waiting {
                source: file.source,
                stream: link.stream,
                node: link.node,
                sequence: link.sequence,
                at: file.at,
                files: unsigned(row, 1)?,
                outliers: link.outliers.unwrap_or_default(),
            })
        })
    }

    /// A source's files that are still in the inbox, oldest first.
    pub fn kept(&self, source: &str) -> Result<Vec<Received>> {
        self.values("SELECT data FROM received WHERE kept AND source = ? ORDER BY stamp", [source])
    }

    /// Some of a source's stored files that are still in the inbox, of those stamped by `time` and numbered up to
    /// `through`.
    pub fn kept_since(&self, source: &str, time: Timestamp, through: Arrival) -> Result<Vec<Received>> {
        self.values(
            "SELECT data FROM received INDEXED BY received_kept
                WHERE kept AND source = ? AND stamp <= ? AND number <= ? AND stored LIMIT 1000",
            (source, signed(time.0), through.0),
        )
    }

    /// Whether [`Db::settle`] would do anything.
    pub fn can_settle(&self, through: Arrival, batches_by: Timestamp) -> Result<bool> {
        self.exists(&format!("SELECT 1 {SETTLED}"), (through.0, signed(batches_by.0)))
    }

    /// Drops the rows of stored files whose originals have gone, up to the one numbered `through`. A lane's batch
    /// stays unless it was stamped by `batches_by`, since its puller looks it up before it tells the broker.
    pub fn settle(&self, through: Arrival, batches_by: Timestamp) -> Result<()> {
        self.execute(&format!("DELETE {SETTLED}"), (through.0, signed(batches_by.0))).map(drop)
    }
}

const SETTLED: &str = "FROM received INDEXED BY received_done
    WHERE stored AND NOT kept AND number <= ? AND (NOT batch OR stamp <= ?)";
