//! The quick look at a batch for requests that another log had.

use std::cmp::Reverse;
use std::path::Path;
use std::time::Duration;

use crate::base::id::LogId;
use crate::edge::batch::Batch;
use crate::edge::books::Logs;
use crate::state::ledger::{Log, Position, Stamp};

/// Two logs of one server share the moment of a rotation, and may have the same lines in it.
pub(super) const ROTATION: Duration = Duration::from_secs(2);
/// A request that is this much older than the one before it is out of the usual disorder of a log.
pub(super) const LEAP_BACK: Duration = Duration::from_secs(60);
/// Each sign costs an inquiry, so a piece gets only so many.
const MOST_SIGNS: usize = 8;
/// A part of a log that is at least one in so many of its bytes is all but sure to have one of its anchors.
const SMALL_PART: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Evidence {
    /// The request bills as one of the other log's heads does.
    Head,
    /// The line is one of the other log's anchors.
    Line,
    /// The log has the other's name, and begins within its time.
    Name,
    /// The log has a name of its own, and begins within the time of the other, which is much longer.
    Time,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sign {
    pub other: LogId,
    /// The index of the request in the batch.
    pub request: usize,
    pub evidence: Evidence,
    /// How many different lines of the batch are anchors of the other log.
    pub anchors: usize,
}

/// What a look at one batch has found.
pub struct Sighting {
    pub(super) signs: Vec<Sign>,
    /// Whether the batch has the log's first request.
    pub(super) is_first: bool,
    pub(super) follows_aside: bool,
    /// Whether something other than a server may have put the lines where they are.
    pub(super) is_uprooted: bool,
}

impl Sighting {
    /// A log's first request always calls for an inquiry, which asks after the logs that have been forgotten.
    pub fn calls_for_inquiry(&self) -> bool {
        self.may_begin_a_log() || !self.signs.is_empty()
    }

    /// Whether the batch begins where a log would, were the file several logs joined.
    pub fn may_begin_a_log(&self) -> bool {
        self.is_first || self.follows_aside
    }

    fn add(&mut self, other: LogId, request: usize, evidence: Evidence) {
        // A head may be one that several logs share, so a line of the other log before it is a sign of its own.
        let is_earlier = |sign: &Sign| evidence == Evidence::Line && request < sign.request;
        if self.signs.len() < MOST_SIGNS && self.signs.iter().all(|sign| sign.other != other || is_earlier(sign)) {
            self.signs.push(Sign { other, request, evidence, anchors: 0 });
        }
    }
}

/// The file that a batch came from.
#[derive(Clone, Copy)]
pub struct Origin<'o> {
    pub path: &'o Path,
    pub stamp: Stamp,
    /// Its last lines may have been read from the files that were made of it.
    pub is_deleted: bool,
}

/// The batch's `text` stands at `start`.
pub fn look_for_signs(logs: &Logs, log: &Log, file: Origin, start: &Position, text: &[u8], batch: &Batch) -> Sighting {
    let Origin { path, stamp, is_deleted } = file;
    let requests = &batch.requests;
    let is_first = log.print.requests == 0 && !log.print.is_partial && !requests.is_empty();
    let mut sighting = Sighting { signs: Vec::new(), is_first, follows_aside: false, is_uprooted: false };
    let mut has_leapt = false;
    let mut previous = start.previous;
    for (index, request) in requests.iter().enumerate() {
        let is_behind = |by: Duration| previous.is_some_and(|previous| request.time + by <= previous);
        has_leapt |= is_behind(LEAP_BACK);
        for &other in logs.index.with_head(request.anchor_mark()) {
            // A log's own first line may well be followed by others like it.
            if other != log.id || is_behind(ROTATION) {
                sighting.add(other, index, Evidence::Head);
            }
        }
        previous = Some(request.time);
    }
    let follows_aside = log.asides.iter().any(|aside| aside.end.offset() == start.offset());
    sighting.follows_aside = follows_aside && !requests.is_empty();
    sighting.is_uprooted = is_first || has_leapt || follows_aside || stamp.inode != log.inode || is_deleted;
    let meets_absent_log = requests.first().is_some_and(|first| Some(first.time) <= logs.absent_until());
    if sighting.is_uprooted || meets_absent_log {
        look_for_anchors(&mut sighting, logs, log, text, batch);
    }
    if let Some(first) = requests.first().filter(|_| is_first) {
        // A log that was read in format 1 has no anchors, but its key is its first line.
        for other in logs.with_key(log.key).filter(|other| other.id != log.id) {
            sighting.add(other.id, 0, Evidence::Line);
        }
        let holds_its_time = |other: &&Log| {
            other.times.is_some_and(|times| times.first <= first.time && first.time + ROTATION <= times.last)
        };
        // Where every request is an anchor, the look at the lines has told all that there is to tell.
        let is_unexamined = |other: &&Log| !(other.print.is_dense() && logs.is_intact(other.id));
        let others = logs.related_to(path).filter(holds_its_time).filter(is_unexamined);
        for other in others {
            sighting.add(other.id, 0, Evidence::Name);
        }
        for other in possible_wholes(logs, file, holds_its_time) {
            sighting.add(other.id, 0, Evidence::Time);
        }
    }
    sighting.signs.sort_by_key(|sign| sign.request);
    sighting
}

/// The long logs of which a new file may be a part that has none of their anchors. The likeliest come first.
fn possible_wholes<'l>(logs: &'l Logs, file: Origin, holds_its_time: impl Fn(&&Log) -> bool) -> Vec<&'l Log> {
    let Origin { path, stamp, .. } = file;
    // The next log of a known site is no extract, and a search for each would be slow.
    if logs.related_to(path).any(|other| other.print.requests > 0 && logs.is_intact(other.id)) {
        return Vec::new();
    }
    let is_long = |other: &&Log| !other.print.is_dense() && other.frontier.offset().0 / SMALL_PART >= stamp.size;
    let long = logs.all().filter(is_long).filter(holds_its_time);
    let mut wholes: Vec<&Log> = long.filter(|other| logs.is_intact(other.id)).collect();
    wholes.sort_by_key(|other| (Path::new(&other.path).parent() != path.parent(), Reverse(other.print.requests)));
    wholes
}

fn look_for_anchors(sighting: &mut Sighting, logs: &Logs, log: &Log, text: &[u8], batch: &Batch) {
    let mut found = std::collections::HashSet::new();
    for (index, request) in batch.requests.iter().enumerate() {
        let anchor = request.anchor(text);
        for other in logs.index.with_line(anchor) {
            let is_sign = match other == log.id {
                true => sighting.is_uprooted && log.times.is_some_and(|times| request.time + LEAP_BACK <= times.last),
                false => sighting.is_uprooted || !logs.is_intact(other),
            };
            if is_sign && found.insert((other, anchor.line())) {
                sighting.add(other, index, Evidence::Line);
                sighting.signs.iter_mut().filter(|sign| sign.other == other).for_each(|sign| sign.anchors += 1);
            }
        }
    }
}
