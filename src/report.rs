//! The role that sums what was collected, or what was sent, and says whether that is all of it.

pub mod audit;
mod group;
mod render;
pub mod status;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use serde::Serialize;

pub use group::Key;
pub use render::table;

use crate::error::{Error, Result};
use crate::kpi::{Figures, Request, Tally};
use crate::ledger::Ledger;
use crate::plan::Plan;
use crate::record::{Number, Text};
use crate::route::HostPattern;
use crate::store::{self, Column};
use crate::time::{BUCKET_SECONDS, DAY_SECONDS, Instant, LATEST, Nanos, SECOND};
use group::Groups;

const BUCKET: Nanos = BUCKET_SECONDS * SECOND;

/// A half-open range of completion times. An end that is not given is open.
#[derive(Clone, Copy, Debug, Default)]
pub struct Period {
    pub from: Option<Instant>,
    pub to: Option<Instant>,
}

impl Period {
    fn nanos(self) -> Range<Nanos> {
        self.from.map_or(0, |from| from.0)..self.to.map_or(LATEST, |to| to.0)
    }

    /// Whether it has any instant from `first` to `last`.
    fn touches(self, first: Nanos, last: Nanos) -> bool {
        first < self.nanos().end && last >= self.nanos().start
    }
}

pub struct Query {
    pub period: Period,
    pub by: Vec<Key>,
    /// With none, every host.
    pub hosts: Vec<HostPattern>,
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub keys: serde_json::Map<String, serde_json::Value>,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Report {
    pub from: Option<Instant>,
    pub to: Option<Instant>,
    pub complete: bool,
    /// Why it is not complete, and what else its reader should know.
    pub notes: Vec<String>,
    pub total: Figures,
    pub rows: Vec<Row>,
    #[serde(skip)]
    by: Vec<Key>,
}

impl Report {
    fn new(query: &Query, groups: Groups) -> Report {
        let groups = groups.into_sorted();
        let mut total = Tally::default();
        groups.iter().for_each(|group| total.merge(&group.tally));
        let span = total.span();
        let from = query.period.from.or(span.as_ref().map(|span| Instant(span.start * BUCKET)));
        let to = query.period.to.or(span.as_ref().map(|span| Instant(span.end * BUCKET)));
        let whole = from.zip(to).map_or(0..0, |(from, to)| from.0 / BUCKET..to.0.div_ceil(BUCKET));
        let row = |mut group: group::Group| {
            let own = group.period.start / BUCKET..group.period.end / BUCKET;
            Row {
                figures: group.tally.figures(whole.end.min(own.end).saturating_sub(whole.start.max(own.start))),
                keys: group.keys,
            }
        };
        let total = total.figures(whole.end.saturating_sub(whole.start));
        let mut notes = Vec::new();
        if total.body_size_requests > 0 {
            notes.push(format!(
                "{} requests are billed by their body's size, since their logs lack the whole size",
                total.body_size_requests
            ));
        }
        if total.sizeless_requests > 0 {
            notes.push(format!("{} requests have no size", total.sizeless_requests));
        }
        Report {
            from,
            to,
            complete: true,
            notes,
            total,
            rows: groups.into_iter().map(row).collect(),
            by: query.by.clone(),
        }
    }

    fn fall_short(&mut self, reason: String) {
        self.complete = false;
        self.notes.push(reason);
    }
}

/// The figures of everything collected. `progress` is told how many records of how many have been read.
pub fn collected(plan: &Plan, ledger: &Ledger, query: &Query, progress: &dyn Fn(u64, u64)) -> Result<Report> {
    let range = query.period.nanos();
    let day = DAY_SECONDS * SECOND;
    // One view for both, so that the verdict is about just the records that are counted.
    let (segments, audit) = ledger.read(|db| {
        Ok((db.segments(range.start / day, range.end / day)?, audit::Audit::new(plan, db, query.period)?))
    })?;
    let mut groups = Groups::new(&query.by);
    let (mut done, all, mut last) = (0, segments.iter().map(|segment| segment.records).sum(), 0);
    for segment in &segments {
        last = last.max(scan(&plan.state_dir, segment, query, &mut groups)?);
        done += segment.records;
        progress(done, all);
    }
    let mut report = Report::new(query, groups);
    audit.shortfalls(query.period.to.map_or(last, |to| to.0)).into_iter().for_each(|reason| report.fall_short(reason));
    let late: u64 = audit.streams.iter().map(|stream| stream.late_records).sum();
    if late > 0 {
        report.notes.push(format!("{late} requests came in behind their stream's watermark; they are counted"));
    }
    Ok(report)
}

/// Adds a segment's records to their groups, and returns the latest time among them.
fn scan(root: &Path, segment: &crate::ledger::Segment, query: &Query, groups: &mut Groups) -> Result<Nanos> {
    const TIME: usize = 0;
    const TOTAL: usize = 1;
    const BYTES: usize = 2;
    const CACHED: usize = 3;
    const KEYS: usize = 4;
    let mut columns = vec![Column::Time, Column::Number(Number::TotalBytes), Column::Bytes, Column::Cached];
    columns.extend(query.by.iter().filter_map(|key| key.column()));
    columns.extend((!query.hosts.is_empty()).then_some(Column::Text(Text::Host)));
    let (range, is_bounded, mut last) = (query.period.nanos(), query.period.from.or(query.period.to).is_some(), 0);
    store::scan(root, segment, &columns, &mut |rows| {
        for row in 0..rows.rows {
            let time = rows.number(TIME, row).map(|micros| micros * 1000);
            let is_for_host = query.hosts.is_empty()
                || query.hosts.iter().any(|pattern| pattern.matches(rows.text(columns.len() - 1, row)));
            if is_for_host && time.map_or(!is_bounded, |time| range.contains(&time)) {
                last = last.max(time.unwrap_or(0));
                let bytes = rows.number(BYTES, row);
                let is_body_size = bytes.is_some() && rows.number(TOTAL, row).is_none();
                let request = Request {
                    bucket: time.map(|time| time / BUCKET),
                    bytes,
                    is_body_size,
                    is_hit: rows.number(CACHED, row).map(|hit| hit == 1),
                };
                groups.tally(&segment.source, time, Some((rows, KEYS, row))).add(request);
            }
        }
    })?;
    Ok(last)
}

/// The billing figures of what one partner was sent, from the ledger's five-minute totals.
pub fn sent(plan: &Plan, ledger: &Ledger, partner: &str, destination: Option<&str>, query: &Query) -> Result<Report> {
    let mut streams = ledger.read(|db| db.streams())?;
    streams.retain(|stream| stream.partner == partner && destination.is_none_or(|name| stream.name == name));
    let current = plan
        .destinations
        .iter()
        .filter(|known| known.partner == partner && destination.is_none_or(|name| known.name == name));
    // A partner's destinations carry the same requests, so one speaks for it, or one for each scope of its HostIndex.
    let mut chosen: BTreeMap<Option<usize>, &str> = BTreeMap::new();
    current.for_each(|known| _ = chosen.entry(known.scope).or_insert(&known.name));
    let mut names: Vec<&str> = chosen.get(&None).map_or_else(|| chosen.values().copied().collect(), |&name| vec![name]);
    names.extend(streams.first().filter(|_| chosen.is_empty()).map(|stream| stream.name.as_str()));
    if names.is_empty() {
        return Err(Error::needs_operator(plan.partner(partner).err().unwrap_or_else(|| {
            "the partner has no destination of that name; `cdnilog status` lists them".to_owned()
        })));
    }
    let (mut groups, mut shortfalls) = (Groups::new(&query.by), Vec::new());
    for stream in streams.iter().filter(|stream| names.contains(&stream.name.as_str())) {
        let mut last = 0;
        for (bucket, usage) in ledger
            .read(|db| db.usage(stream.id))?
            .into_iter()
            .filter(|(bucket, _)| query.period.nanos().contains(&(bucket * BUCKET)))
        {
            groups.tally(partner, Some(bucket * BUCKET), None).add_many(
                Some(bucket),
                usage.records,
                usage.bytes,
                usage.body_sizes,
            );
            last = bucket * BUCKET;
        }
        if stream.watermark < Some(query.period.to.map_or(last, |to| to.0)) {
            shortfalls.push(format!(
                "{} has been given everything only through {}",
                stream.name,
                stream.watermark.map_or("no time yet".to_owned(), crate::time::iso)
            ));
        }
        let gaps = ledger.read(|db| db.declared_gaps(stream.id))?;
        let gaps = gaps.iter().chain(&stream.body.gaps).filter(|gap| query.period.touches(gap.from.0, gap.until.0));
        shortfalls.extend(
            gaps.take(10)
                .map(|gap| format!("{} has a gap from {} to {}: {}", stream.name, gap.from, gap.until, gap.kind)),
        );
    }
    let mut report = Report::new(query, groups);
    shortfalls.into_iter().for_each(|reason| report.fall_short(reason));
    if streams.len() > names.len() {
        report.notes.push(format!("these are the figures of {}; --destination chooses another", names.join(" and ")));
    }
    Ok(report)
}
