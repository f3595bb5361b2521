//! Which of a partner's streams speak for it, and why their sum may not be all of its requests, once each.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::rollup::{BUCKET, buckets_in};
use crate::base::time::{TimeRange, TimeSpan, Timestamp};
use crate::config::plan::{Destination, Plan};
use crate::state::ledger::{Absence, Db, Stream, TOTALS_FROM};
use crate::sys::error::Result;

/// How many of a stream's gaps are named.
const MAX_GAPS: usize = 10;

/// A stream, and those that it took over from, newest first. Each was given what the next was not, backfills aside.
pub(super) type Succession<'s> = Vec<&'s Stream>;

/// A partner's destinations carry the same requests, so one speaks for it, or one for each scope of its HostIndex.
pub(super) fn representatives<'s>(
    plan: &'s Plan,
    partner: &str,
    destination: Option<&str>,
    streams: &'s [Stream],
) -> Vec<&'s str> {
    let is_asked_for =
        |known: &&Destination| known.partner == partner && destination.is_none_or(|name| known.name == name);
    let mut candidates: Vec<&Destination> = plan.destinations.iter().filter(is_asked_for).collect();
    // One that has only cache hits, or has a `filter` or a `sample`, speaks for it only if no other can.
    if candidates.iter().any(|known| known.hits.is_none()) {
        candidates.retain(|known| known.hits.is_none());
    }
    candidates.sort_by_key(|known| known.thinner.is_some());
    let mut by_scope: BTreeMap<Option<usize>, &str> = BTreeMap::new();
    for known in candidates {
        by_scope.entry(known.scope).or_insert(&known.name);
    }
    match by_scope.get(&None) {
        Some(name) => vec![name],
        None if by_scope.is_empty() => {
            let oldest = streams.iter().min_by_key(|stream| (stream.has_only_hits, stream.id));
            Vec::from_iter(oldest.map(|stream| stream.name.as_str()))
        }
        None => by_scope.into_values().collect(),
    }
}

pub(super) fn succession<'s>(stream: &'s Stream, all: &'s [Stream]) -> Succession<'s> {
    let predecessor =
        |later: &&Stream| all.iter().find(|earlier| Some(earlier.id) == later.predecessor && earlier.absence.is_some());
    std::iter::successors(Some(stream), predecessor).collect()
}

/// The part of the period that lies from `first` up to `end`, if there is any.
fn within(period: TimeRange, first: Timestamp, end: Timestamp) -> Option<TimeRange> {
    let from = period.from.map_or(first, |from| from.max(first));
    let to = period.to.map_or(end, |to| to.min(end));
    (from < to).then_some(TimeRange { from: Some(from), to: Some(to) })
}

fn has_requests(db: &Db, stream: &Stream, period: TimeRange) -> Result<bool> {
    Ok(db.first_bucket(stream.id.book(), buckets_in(period))?.is_some())
}

/// Whether a stream has requests of the period in a bucket that touches some times.
fn has_requests_near(db: &Db, stream: &Stream, period: TimeRange, times: &[TimeSpan]) -> Result<bool> {
    for times in times {
        let part = within(period, Timestamp(times.first.0 / BUCKET * BUCKET), times.last + Duration::from_nanos(1));
        if part.map_or(Ok(false), |part| has_requests(db, stream, part))? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Why the sum may be too high: one stream was backfilled with what an earlier one had, or ran beside another.
pub(super) fn counted_twice(db: &Db, counted: &[Succession], period: TimeRange) -> Result<Option<String>> {
    let all = || counted.iter().flatten();
    for later in all().filter(|stream| !stream.backfilled.spans().is_empty()) {
        for earlier in all().filter(|earlier| earlier.id < later.id && !earlier.is_apart_from(later)) {
            if has_requests_near(db, earlier, period, later.backfilled.spans())? {
                let (later, earlier) = (&later.name, &earlier.name);
                return Ok(Some(format!(
                    "{later} was backfilled with requests that {earlier} may have had, and they count for both; `--destination` shows each alone"
                )));
            }
        }
    }
    for (former, other) in side_by_side(counted) {
        if has_requests(db, former, period)? && has_requests(db, other, period)? {
            let (former, other) = (&former.name, &other.name);
            return Ok(Some(format!(
                "{former} and {other} may have had the same requests, which count for both; `--destination` shows each alone"
            )));
        }
    }
    Ok(None)
}

/// Each stream that has been succeeded, with each of another succession that was due some of the same requests meanwhile.
fn side_by_side<'s>(counted: &[Succession<'s>]) -> Vec<(&'s Stream, &'s Stream)> {
    let mut pairs = Vec::new();
    for (place, succession) in counted.iter().enumerate() {
        for pair in succession.windows(2) {
            let (successor, former) = (pair[0], pair[1]);
            for &other in counted[..place].iter().chain(&counted[place + 1..]).flatten() {
                if other.is_older_than(successor) && !other.is_apart_from(former) {
                    pairs.push((former, other));
                }
            }
        }
    }
    pairs
}

/// Why the sum may be too low: a stream that is not counted was due requests that no counted one was.
pub(super) fn left_out(db: &Db, counted: &[Succession], all: &[Stream], period: TimeRange) -> Result<Vec<String>> {
    let is_counted = |stream: &Stream| counted.iter().flatten().any(|own| own.id == stream.id);
    let mut reasons = Vec::new();
    for other in all.iter().filter(|other| !other.has_only_hits && !is_counted(other)) {
        let name = &other.name;
        match stand_in(counted, other) {
            Some(first) if had_requests_before(db, other, first, period)? => {
                let began = first.began.unwrap_or(Timestamp::EARLIEST);
                reasons.push(format!(
                    "{} began only at {began}; `--destination {name}` has the requests before that",
                    first.name
                ));
            }
            None if has_requests(db, other, period)? || !shortfalls(db, other, period)?.is_empty() => {
                reasons.push(format!(
                    "these figures may leave out some of the partner's requests; `--destination '{name}'` has them"
                ));
            }
            _ => {}
        }
    }
    Ok(reasons)
}

/// The counted stream from whose beginning on, without a break, the counted ones have been due all that `other` was.
fn stand_in<'s>(counted: &[Succession<'s>], other: &Stream) -> Option<&'s Stream> {
    let is_of_its_scope = |stream: &Stream| other.scope.is_some() && !stream.is_apart_from(other);
    let covers = |stream: &&&Stream| !stream.has_only_hits && (stream.scope.is_none() || is_of_its_scope(stream));
    let firsts = counted.iter().filter_map(|succession| succession.iter().take_while(covers).last());
    firsts.min_by_key(|stream| stream.id).copied()
}

/// Whether `earlier` was given a request of the period, or may lack one, from before `later` began.
fn had_requests_before(db: &Db, earlier: &Stream, later: &Stream, period: TimeRange) -> Result<bool> {
    let Some(began) = later.began.filter(|_| earlier.is_older_than(later)) else { return Ok(false) };
    if has_requests_near(db, earlier, period, later.read_ahead.spans())? {
        return Ok(true);
    }
    let Some(before) = within(period, Timestamp::EARLIEST, began) else { return Ok(false) };
    Ok(earlier.absence.is_some()
        || db.is_catching_up(earlier.id)?
        || has_requests(db, earlier, before)?
        || !shortfalls(db, earlier, before)?.is_empty())
}

/// Why the stream may lack some of the period's requests for good.
pub(super) fn shortfalls(db: &Db, stream: &Stream, period: TimeRange) -> Result<Vec<String>> {
    let name = &stream.name;
    let mut reasons = Vec::new();
    let lacks_relayed = stream.left_inbox_unread && (period.to.is_none() || period.to > stream.watermark);
    let owed = stream.absence.is_some_and(|absence| !absence.is_detached)
        && (lacks_relayed || db.is_catching_up(stream.id)?);
    reasons.extend(owed.then(|| format!("{name} left the config before it had caught up")));
    let kept_from = db.get(TOTALS_FROM, &stream.uuid)?.map(|bucket| Timestamp(bucket * BUCKET));
    if let Some(first) = kept_from.filter(|&first| period.from.is_some_and(|from| from < first)) {
        reasons.push(format!("the totals of {name} are kept only from {first}"));
    }
    let gaps = db.open_gaps(stream)?;
    let gaps = gaps.iter().filter(|gap| period.touches(gap.from.0, gap.until.0)).take(MAX_GAPS);
    reasons.extend(gaps.map(|gap| format!("{name} has a gap from {} to {}: {}", gap.from, gap.until, gap.kind)));
    Ok(reasons)
}

/// What to say if the partner may only have been renamed: one that has left the config had just the same hosts before it.
pub(super) fn former_name(db: &Db, counted: &[&Stream], period: TimeRange) -> Result<Option<String>> {
    let Some(first) = counted.iter().min_by_key(|stream| stream.id) else { return Ok(None) };
    for other in db.streams()? {
        let has_left = other.partner != first.partner && other.absence == Some(Absence::REMOVED);
        if has_left && other.id < first.id && other.selection == first.selection && has_requests(db, &other, period)? {
            let name = &other.partner;
            return Ok(Some(format!(
                "the partner {name} had the same hosts before; `--partner {name}` has what it was sent"
            )));
        }
    }
    Ok(None)
}
