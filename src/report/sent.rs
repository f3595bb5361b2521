//! The rollups of what an edge has given one partner, and whether they are all that it was due.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::rollup::{BUCKET, Dimension, Rollup, buckets_in};
use crate::base::time::{TimeRange, Timestamp};
use crate::config::plan::Plan;
use crate::report::summary::{Verdict, must_reach};
use crate::state::ledger::{Db, Stream, TOTALS_FROM, visit_rows};
use crate::sys::error::Result;

/// How many of a stream's gaps are named.
const MAX_GAPS: usize = 10;

pub(super) fn each_sent(
    plan: &Plan,
    db: &Db,
    partner: &str,
    destination: Option<&str>,
    period: TimeRange,
    visit: &mut dyn FnMut(&Rollup),
) -> Result<Verdict> {
    let mut all = db.streams()?;
    all.retain(|stream| stream.partner == partner);
    let mut streams = all.clone();
    streams.retain(|stream| destination.is_none_or(|name| stream.name == name));
    let names = representatives(plan, partner, destination, &streams);
    let chosen: Vec<&Stream> = streams.iter().filter(|stream| names.contains(&stream.name.as_str())).collect();

    let mut verdict = Verdict::default();
    let reasons = &mut verdict.shortfalls;
    let mut counted: Vec<&Stream> = Vec::new();
    for stream in &chosen {
        let line = succession(stream, &streams);
        let mut last = Timestamp::EARLIEST;
        for member in &line {
            last = last.max(visit_stream(db, &plan.node, member, period, visit)?);
            reasons.extend(shortfalls(db, member, period)?);
        }
        reasons.extend(lag(stream, must_reach(period, Some(last).filter(|&last| last > Timestamp::EARLIEST))));
        reasons.extend(counted_twice(db, &line, period)?);
        // A destination that is asked for by name answers only for what it was due.
        let late = late_start(db, &line, &all, period)?;
        if destination.is_some() {
            verdict.notes.extend(late)
        } else {
            reasons.extend(late)
        }
        counted.extend(line);
    }
    let unstarted = names.iter().filter(|&name| chosen.iter().all(|stream| stream.name != *name));
    reasons.extend(unstarted.map(|name| {
        format!("{name} has not yet been given its logs to their end; `cdnilog status` shows what is unread")
    }));

    let sends_messages = |name: &str| plan.destination(partner, name).is_some_and(|known| known.packaging.is_streaming);
    let with_files = counted.iter().filter(|stream| !sends_messages(&stream.name));
    verdict.streams_with_files = with_files.map(|stream| (stream.id, stream.uuid.clone())).collect();
    if [period.from, period.to].iter().flatten().any(|end| !end.0.is_multiple_of(BUCKET)) {
        verdict.notes.push(
            "what was sent is kept by five minutes, so these are the whole five-minute buckets that begin in the range"
                .to_owned(),
        );
    }
    if streams.len() > counted.len().max(names.len()) {
        verdict.notes.push(format!("these are the figures of {}; --destination chooses another", names.join(" and ")));
    }
    Ok(verdict)
}

/// A partner's destinations carry the same requests, so one speaks for it, or one for each scope of its HostIndex.
fn representatives<'s>(
    plan: &'s Plan,
    partner: &str,
    destination: Option<&str>,
    streams: &'s [Stream],
) -> Vec<&'s str> {
    let mut by_scope: BTreeMap<Option<usize>, &str> = BTreeMap::new();
    // One with a `filter` or a `sample` speaks for it only if no other can.
    let (whole, thinned): (Vec<_>, Vec<_>) = plan.destinations.iter().partition(|known| known.thinner.is_none());
    for known in whole.into_iter().chain(thinned) {
        if known.partner == partner && destination.is_none_or(|name| known.name == name) {
            by_scope.entry(known.scope).or_insert(&known.name);
        }
    }
    match by_scope.get(&None) {
        Some(name) => vec![name],
        None if by_scope.is_empty() => Vec::from_iter(streams.first().map(|stream| stream.name.as_str())),
        None => by_scope.into_values().collect(),
    }
}

/// Returns the start of the last bucket that it has shown. All that a state folder has sent is of its one `node`.
fn visit_stream(
    db: &Db,
    node: &str,
    stream: &Stream,
    period: TimeRange,
    visit: &mut dyn FnMut(&Rollup),
) -> Result<Timestamp> {
    let mut last = Timestamp::EARLIEST;
    db.each_sheet(stream.id.book(), buckets_in(period), |sheet| {
        last = Timestamp(sheet.bucket * BUCKET);
        visit_rows(&sheet, &stream.partner, period, &mut |row| {
            visit(&Rollup { node: (!row.overflow.hides(Dimension::Node)).then_some(node), ..*row })
        })
    })?;
    Ok(last)
}

/// A stream, and those that it took over from, newest first. Each was given what the next was not, backfills aside.
fn succession<'s>(stream: &'s Stream, all: &'s [Stream]) -> Vec<&'s Stream> {
    let predecessor =
        |later: &&Stream| all.iter().find(|earlier| Some(earlier.id) == later.predecessor && earlier.absence.is_some());
    std::iter::successors(Some(stream), predecessor).collect()
}

/// Why the stream may not have every request that ended before `until` yet.
fn lag(stream: &Stream, until: Timestamp) -> Option<String> {
    let name = &stream.name;
    match stream.watermark {
        Some(watermark) if watermark >= until => None,
        Some(watermark) => Some(format!("{name} has been given everything only through {watermark}")),
        None => {
            Some(format!("{name} has not yet been given its logs to their end; `cdnilog status` shows what is unread"))
        }
    }
}

/// The part of the period that lies within some times, if there is any.
fn within(period: TimeRange, first: Timestamp, end: Timestamp) -> Option<TimeRange> {
    let from = period.from.map_or(first, |from| from.max(first));
    let to = period.to.map_or(end, |to| to.min(end));
    (from < to).then_some(TimeRange { from: Some(from), to: Some(to) })
}

/// Why the sum of a succession may be too high: one stream was backfilled with what an earlier one had.
fn counted_twice(db: &Db, succession: &[&Stream], period: TimeRange) -> Result<Option<String>> {
    for (place, later) in succession.iter().enumerate() {
        for times in later.backfilled.spans() {
            let first = Timestamp(times.first.0 / BUCKET * BUCKET);
            let Some(part) = within(period, first, times.last + Duration::from_nanos(1)) else { continue };
            for earlier in &succession[place + 1..] {
                if db.first_bucket(earlier.id.book(), buckets_in(part))?.is_some() {
                    let (later, earlier) = (&later.name, &earlier.name);
                    return Ok(Some(format!(
                        "{later} was backfilled with requests that {earlier} may have had, and they count for both; `--destination` shows each alone"
                    )));
                }
            }
        }
    }
    Ok(None)
}

/// Why a succession of streams does not speak for the whole period: another was due the partner's requests before it.
fn late_start(db: &Db, succession: &[&Stream], all: &[Stream], period: TimeRange) -> Result<Option<String>> {
    let Some((first, began)) = succession.last().and_then(|first| Some((first, first.began?))) else { return Ok(None) };
    let Some(before) = within(period, Timestamp::EARLIEST, began) else { return Ok(None) };
    for earlier in all.iter().filter(|other| other.began < first.began) {
        if may_have_been_due_any(db, earlier, before)? {
            let (name, earlier) = (&first.name, &earlier.name);
            return Ok(Some(format!(
                "{name} began only at {began}; `--destination {earlier}` has the requests before that"
            )));
        }
    }
    Ok(None)
}

/// Whether a stream was given a request of the period, or may lack one.
fn may_have_been_due_any(db: &Db, stream: &Stream, period: TimeRange) -> Result<bool> {
    Ok(stream.absence.is_some()
        || db.is_catching_up(stream.id)?
        || db.first_bucket(stream.id.book(), buckets_in(period))?.is_some()
        || !shortfalls(db, stream, period)?.is_empty())
}

/// Why the stream may lack some of the period's requests for good.
fn shortfalls(db: &Db, stream: &Stream, period: TimeRange) -> Result<Vec<String>> {
    let name = &stream.name;
    let mut reasons = Vec::new();
    let owed = stream.absence.is_some_and(|absence| !absence.is_detached) && db.is_catching_up(stream.id)?;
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
