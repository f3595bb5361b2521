//! The rollups of what an edge has given one partner, and whether they are all that it was due.

use crate::base::rollup::{BUCKET, Dimension, Rollup, buckets_in};
use crate::base::time::{TimeRange, Timestamp};
use crate::config::plan::Plan;
use crate::report::speakers::{
    Succession, counted_twice, former_name, left_out, representatives, shortfalls, succession,
};
use crate::report::summary::{Verdict, must_reach};
use crate::state::ledger::{Db, Stream, visit_rows};
use crate::sys::error::Result;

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
    let successions: Vec<Succession> = chosen.iter().map(|stream| succession(stream, &streams)).collect();
    for (stream, line) in chosen.iter().zip(&successions) {
        let mut last = None;
        for member in line {
            last = last.max(visit_stream(db, &plan.node, member, period, visit)?);
            reasons.extend(shortfalls(db, member, period)?);
        }
        reasons.extend(lag(stream, must_reach(period, last)));
    }
    reasons.extend(counted_twice(db, &successions, period)?);
    // A destination that is asked for by name answers only for what it was due.
    let said = if destination.is_some() { &mut verdict.notes } else { &mut *reasons };
    said.extend(left_out(db, &successions, &all, period)?);
    let counted: Vec<&Stream> = successions.concat();
    let unstarted = names.iter().filter(|&name| chosen.iter().all(|stream| stream.name != *name));
    reasons.extend(unstarted.map(|name| {
        format!("{name} has not yet been given its logs to their end; `cdnilog status` shows what is unread")
    }));

    let sends_messages = |name: &str| plan.destination(partner, name).is_some_and(|known| known.packaging.is_streaming);
    let with_files = counted.iter().filter(|stream| !sends_messages(&stream.name));
    verdict.streams_with_files = with_files.map(|stream| (stream.id, stream.uuid.clone())).collect();
    verdict.notes.extend(former_name(db, &counted, period)?);
    if let Some(stream) = counted.iter().find(|stream| stream.has_only_hits) {
        verdict.notes.push(format!("{} gets only the cache hits that usage reports are made of", stream.name));
    }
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

/// Returns the start of the last bucket that it has shown. All that a state folder has sent is of its one `node`.
fn visit_stream(
    db: &Db,
    node: &str,
    stream: &Stream,
    period: TimeRange,
    visit: &mut dyn FnMut(&Rollup),
) -> Result<Option<Timestamp>> {
    let mut last = None;
    db.each_sheet(stream.id.book(), buckets_in(period), |sheet| {
        last = Some(Timestamp(sheet.bucket * BUCKET));
        visit_rows(&sheet, &stream.partner, period, &mut |row| {
            visit(&Rollup { node: (!row.overflow.hides(Dimension::Node)).then_some(node), ..*row })
        })
    })?;
    Ok(last)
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
