//! What the links in a stream's files prove, and what they show to be wrong. Nothing here touches the ledger.
//!
//! Stored files with consecutive numbers are one [`Stretch`], of which only the two ends are kept. Two files are
//! compared once, when they become neighbours, in whichever order they come.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::id::Sequence;
use crate::base::quantity::counted;
use crate::base::time::{TimeSpan, Timestamp};
use crate::format::container::{Addressee, Gap, Link, Outliers};
use crate::state::ledger::collector::finding::{Finding, Subject};
use crate::state::ledger::collector::log_file::LogTotals;
use crate::state::ledger::collector::received::{Received, exact};

/// How far two clocks may differ and still be taken to agree.
const SKEW: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChainId(pub i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackId(pub i64);

/// The sum of one stream's stored files. A source's files that carry no chain are summed under the empty stream id.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Chain {
    pub id: ChainId,
    pub source: String,
    pub stream: String,
    pub node: String,
    pub addressee: Option<Addressee>,
    pub files: u64,
    pub records: u64,
    pub dropped: u64,
    pub bad_values: u64,
    pub foreign: u64,
    pub late: u64,
    /// Of its records.
    #[serde(with = "exact")]
    pub times: Option<TimeSpan>,
    /// The file with the highest number: that number, when it came, and from when to when it was open.
    pub highest: Sequence,
    pub arrived: Timestamp,
    pub opened: Timestamp,
    pub closed: Timestamp,
    /// Every request that ended before this is stored, or within the times of a finding.
    pub watermark: Option<Timestamp>,
    /// A watermark that was ahead of the collector's clock. It counts once both clocks have passed it.
    pub promised: Option<Timestamp>,
    pub open_pack: Option<PackId>,
    /// Set once one of its files is a CDN's own log.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logs: Option<LogTotals>,
}

/// What is kept of a file at the end of a stretch, to compare it with a neighbour that has yet to come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct End {
    pub sequence: Sequence,
    name: String,
    sha256: String,
    previous: Option<String>,
    total_records: u64,
    total_bytes: u64,
    records: u64,
    dropped: u64,
    flawed: u64,
    bytes: u64,
    times: Option<TimeSpan>,
    opened: Timestamp,
    closed: Timestamp,
    pub watermark: Option<Timestamp>,
    pub arrived: Timestamp,
    is_batch: bool,
    outliers: Option<Vec<Outliers>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    pub head: End,
    pub tail: End,
}

impl End {
    pub fn new(file: &Received, link: &Link) -> End {
        End {
            sequence: link.sequence,
            name: file.name.clone(),
            sha256: file.sha256.clone(),
            previous: link.previous.clone(),
            total_records: link.total_records,
            total_bytes: link.total_bytes,
            records: file.records,
            dropped: file.dropped,
            flawed: file.flawed,
            bytes: file.bytes,
            times: file.times,
            opened: link.opened,
            closed: link.closed,
            watermark: file.watermark(),
            arrived: file.at,
            is_batch: file.lane.is_some(),
            outliers: link.outliers.clone(),
        }
    }

    fn label(&self) -> String {
        format!("file {} ({})", self.sequence, self.name)
    }

    /// The times of its records, with those that it may have had and that could not be read.
    fn possible_times(&self, before: Option<&End>) -> TimeSpan {
        let since = before.and_then(|before| before.watermark).unwrap_or(Timestamp::EARLIEST);
        let until = if self.is_batch { self.closed.max(self.arrived) } else { self.closed };
        let open = TimeSpan::new(since, until);
        self.times.map_or(open, |times| times.join(open))
    }
}

fn losses(file: &Received) -> Option<String> {
    let kinds = [
        (file.dropped, "malformed"),
        (file.flawed, "with no time or size"),
        (file.foreign, "for hosts that are not the source's"),
    ];
    let found: Vec<String> = kinds
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("{} {what}", counted(count, "record")))
        .collect();
    (!found.is_empty()).then(|| format!("has {}", found.join(", and ")))
}

impl Chain {
    pub fn is_unchained(&self) -> bool {
        self.stream.is_empty()
    }

    /// Its watermark, unless that lies ahead of the clock: then one of the two was wrong.
    pub fn watermark_at(&self, now: Timestamp) -> Option<Timestamp> {
        self.watermark.filter(|&watermark| watermark <= now + SKEW)
    }

    pub fn finding(&self, subject: Subject, times: TimeSpan, message: String, found: Timestamp) -> Finding {
        Finding {
            source: self.source.clone(),
            stream: self.stream.clone(),
            subject,
            times: vec![times],
            message,
            found,
        }
    }

    /// Adds a file to the sums.
    pub fn count(&mut self, file: &Received, times: Option<TimeSpan>) {
        self.files += 1;
        self.records += file.records;
        self.dropped += file.dropped;
        self.bad_values += file.bad_values;
        self.foreign += file.foreign;
        self.late += file.late;
        self.times = TimeSpan::around([self.times, times]);
    }

    /// Takes what a file says of its stream, unless a later file has said it.
    pub fn advance(&mut self, file: &Received, link: &Link) {
        if link.sequence < self.highest {
            return;
        }
        self.highest = link.sequence;
        self.arrived = file.at;
        self.node.clone_from(&link.node);
        if link.addressee.is_some() {
            self.addressee.clone_from(&link.addressee);
        }
        // A batch of messages has these times only if one of them carried a link.
        if link.closed == Timestamp::EARLIEST {
            return;
        }
        self.opened = link.opened;
        self.closed = link.closed;
        // The sender's clock has gone back, so requests from before the watermark are still to come.
        self.watermark = self.watermark.filter(|&watermark| watermark <= link.closed);
        self.promised = self.promised.filter(|&promised| promised <= link.closed);
        let Some(stated) = link.watermark.map(|watermark| watermark.min(link.closed)) else { return };
        if stated <= file.at + SKEW {
            self.watermark = self.watermark.max(Some(stated.min(file.at)));
            self.promised = None;
        } else {
            let kept = self.promised.take_if(|promised| *promised <= file.at);
            self.watermark = self.watermark.max(kept);
            self.promised.get_or_insert(stated);
        }
    }

    /// The files between `before` and `after`. Without `before`, those from the stream's first.
    pub fn missing_between(before: Option<&End>, after: &End) -> Option<Subject> {
        let first = before.map_or(Sequence::FIRST, |before| before.sequence.next());
        (first < after.sequence).then(|| Subject::MissingFiles { first, last: after.sequence.previous() })
    }

    /// What is wrong between two stored files that have no stored file between them.
    pub fn findings_between(&self, before: Option<&End>, after: &End, found: Timestamp) -> Vec<Finding> {
        if let Some(Subject::MissingFiles { first, last }) = Chain::missing_between(before, after) {
            return vec![self.missing(before, after, (first, last), found)];
        }
        let broken_link = before.and_then(|before| self.broken_link(before, after));
        broken_link.into_iter().chain(self.wrong_totals(before, after)).collect()
    }

    fn missing(&self, before: Option<&End>, after: &End, files: (Sequence, Sequence), found: Timestamp) -> Finding {
        let (first, last) = files;
        let message = if first == last {
            format!("file {first} is missing")
        } else {
            format!("files {first} to {last} are missing")
        };
        let since = before.and_then(|before| before.watermark).unwrap_or(Timestamp::EARLIEST);
        let until = if after.is_batch { after.closed.max(after.arrived) } else { after.opened };
        let mut usual = TimeSpan::new(since, until);
        // A sender that does not list its outliers may have backfilled any earlier time.
        let earliest = if after.outliers.is_some() { after.watermark } else { Some(Timestamp::EARLIEST) };
        usual.first = usual.first.min(earliest.unwrap_or(usual.first));
        let mut finding = self.finding(Subject::MissingFiles { first, last }, usual, message, found);
        let outliers = after.outliers.iter().flatten().filter(|run| run.files.0 <= last && first <= run.files.1);
        finding.times.extend(outliers.map(|run| run.times));
        finding
    }

    fn broken_link(&self, before: &End, after: &End) -> Option<Finding> {
        after.previous.as_ref().filter(|&previous| *previous != before.sha256)?;
        let message = format!(
            "{} does not have the hash that the next file states for it, so it was changed or replaced",
            before.label()
        );
        let open = TimeSpan::new(before.opened, before.closed);
        let times = before.times.map_or(open, |times| times.join(open));
        let mut finding = self.finding(Subject::BrokenLink(before.sequence), times, message, after.arrived);
        let outliers =
            after.outliers.iter().flatten().filter(|run| (run.files.0..=run.files.1).contains(&before.sequence));
        finding.times.extend(outliers.map(|run| run.times));
        Some(finding)
    }

    fn wrong_totals(&self, before: Option<&End>, file: &End) -> Option<Finding> {
        let records = file.total_records.saturating_sub(before.map_or(0, |before| before.total_records));
        let bytes = file.total_bytes.saturating_sub(before.map_or(0, |before| before.total_bytes));
        let has_other_bytes = file.dropped + file.flawed == 0 && bytes != file.bytes;
        if file.is_batch || (records == file.records + file.dropped && !has_other_bytes) {
            return None;
        }
        let message = format!(
            "{} has {} and {} bytes, but the stream's totals say that it should have {records} and {bytes}",
            file.label(),
            counted(file.records, "record"),
            file.bytes
        );
        Some(self.finding(Subject::Totals(file.sequence), file.possible_times(before), message, file.arrived))
    }

    pub fn declared(&self, file: &End, gap: &Gap) -> Finding {
        let message = format!("{} declares a gap from {} to {}: {}", file.label(), gap.from, gap.until, gap.kind);
        self.finding(Subject::Gap(file.sequence, gap.clone()), gap.times(), message, file.arrived)
    }

    pub fn bad_records(&self, file: &Received, end: &End, before: Option<&End>) -> Option<Finding> {
        let message = format!("{} {}", end.label(), losses(file)?);
        let are_all_known = file.dropped + file.flawed == 0;
        let times = file.times.filter(|_| are_all_known).unwrap_or_else(|| end.possible_times(before));
        Some(self.finding(Subject::BadRecords(end.sequence), times, message, file.at))
    }

    /// The same for a file with no chain.
    pub fn bad_file(&self, file: &Received) -> Option<Finding> {
        let message = format!("{} {}", file.name, losses(file)?);
        let subject = Subject::BadFile { id: file.id.clone() };
        Some(self.finding(subject, file.times.unwrap_or(TimeSpan::ALWAYS), message, file.at))
    }
}
