//! The report on what a collector has stored.
//!
//! Its figures come from the rollups. Records are read only for what those cannot give: a key or a filter that is not
//! among their dimensions, the part of a bucket at either end of the range, buckets that have overflowed, and the audience.

use std::cell::Cell;
use std::ops::Range;

use crate::base::quantity::agreeing;
use crate::base::rollup::{BUCKET, Overflow, Rollup, buckets_in};
use crate::base::time::{self, DAY_SECONDS, Nanos, SECOND, TimeRange, Timestamp};
use crate::collector::audit::Audit;
use crate::collector::store::{Reading, Segments, Shared};
use crate::config::plan::Plan;
use crate::format::column;
use crate::report::kpi::Insights;
use crate::report::query::Query;
use crate::report::row_insights::add_row_insights;
use crate::report::scan::Scan;
use crate::report::summary::{Report, Verdict, must_reach};
use crate::report::summer::Summer;
use crate::state::ledger::{Book, Db, KEPT_FROM, Ledger, Segment, visit_rows};
use crate::sys::error::Result;

/// How often a report begins again because a segment was removed or replaced under it.
const MAX_RESTARTS: usize = 5;

/// Is told how many records of how many have been read.
type Progress<'p> = &'p (dyn Fn(u64, u64) + Sync);

/// What the ledger says of a period, besides its sums.
struct View {
    period: TimeRange,
    sources: Vec<String>,
    audit: Audit,
    /// The latest completion time that is stored.
    latest: Nanos,
    /// The source whose records begin latest, if retention has removed any, and when they do.
    kept_from: Option<(String, Nanos)>,
}

impl View {
    fn read(plan: &Plan, db: &Db, source: Option<&str>, period: TimeRange) -> Result<View> {
        let mut audit = Audit::new(plan, db, period)?;
        if let Some(source) = source {
            audit = audit.only(source);
        }
        let sources = audit.sources.iter().map(|source| source.source.clone()).collect();
        let mut view = View { period, sources, audit, latest: 0, kept_from: None };
        for source in &view.sources {
            let kept_from = db.get(KEPT_FROM, source)?.map(|day| (source.clone(), day * DAY_SECONDS * SECOND));
            view.kept_from = view.kept_from.into_iter().chain(kept_from).max_by_key(|&(_, first)| first);
            if period.to.is_none() {
                let lasts = db.chains(source)?.into_iter().filter_map(|chain| Some(chain.times?.last.0));
                view.latest = lasts.fold(view.latest, Nanos::max);
            }
        }
        Ok(view)
    }

    fn segments(&self, db: &Db, period: TimeRange) -> Result<Vec<Segment>> {
        let mut segments = db.segments_in(period)?;
        segments.retain(|segment| self.sources.contains(&segment.source));
        Ok(segments)
    }

    /// The end of a row's bucket, or of the records if that is earlier.
    fn end_of(&self, bucket: Option<u64>) -> Nanos {
        bucket.map_or(0, |bucket| self.latest.min((bucket + 1) * BUCKET - 1))
    }

    /// `last` is the latest time that was counted, or zero.
    fn verdict(&self, last: Nanos) -> Verdict {
        let shortfalls = self.audit.shortfalls(must_reach(self.period, (last > 0).then_some(Timestamp(last))));
        let late: u64 = self.audit.streams.iter().map(|stream| stream.late_records).sum();
        let note = format!(
            "{} late, after the edge had called that time complete, and {} counted",
            agreeing(late, "request came", "requests came"),
            if late == 1 { "is" } else { "are" }
        );
        Verdict { shortfalls, notes: Vec::from_iter((late > 0).then_some(note)), ..Verdict::default() }
    }

    /// What to say if some records from `start` on have been removed.
    fn removal(&self, start: Nanos) -> Option<String> {
        let (source, first) = self.kept_from.as_ref().filter(|&&(_, first)| start < first)?;
        Some(format!("{source}: the store's retention has removed the records before {}", time::date(*first)))
    }

    /// The stretches of the period that the rollups cannot answer, in order and apart.
    fn stretches_for_records(&self, db: &Db, query: &Query) -> Result<Vec<Range<Nanos>>> {
        let whole = self.period.nanos();
        let mut stretches =
            vec![whole.start..whole.start.next_multiple_of(BUCKET), whole.end / BUCKET * BUCKET..whole.end];
        if let Some(mark) = query.dimensions().into_iter().filter_map(Overflow::hiding).min() {
            let wanted = buckets_in(self.period);
            let kept = self.kept_from.as_ref().map_or(0, |(_, first)| first / BUCKET);
            for source in &self.sources {
                let marked = db.marked_buckets(Book::Collected(source), wanted.start.max(kept)..wanted.end, mark)?;
                stretches.extend(marked.map(|buckets| buckets.start * BUCKET..buckets.end * BUCKET));
            }
        }
        stretches.sort_by_key(|stretch| stretch.start);
        let mut apart: Vec<Range<Nanos>> = Vec::new();
        for stretch in stretches {
            let stretch = stretch.start.max(whole.start)..stretch.end.min(whole.end);
            match apart.last_mut() {
                _ if stretch.is_empty() => {}
                Some(last) if stretch.start <= last.end => last.end = last.end.max(stretch.end),
                _ => apart.push(stretch),
            }
        }
        Ok(apart)
    }

    /// Adds the sums of what was erased from a period that is read from the records.
    fn add_erased(&self, db: &Db, period: TimeRange, summer: &mut Summer) -> Result<()> {
        let times = period.nanos();
        for source in &self.sources {
            db.each_sheet(Book::Erased(source), times.start / BUCKET..times.end.div_ceil(BUCKET), |sheet| {
                let is_within = times.start <= sheet.bucket * BUCKET && (sheet.bucket + 1) * BUCKET <= times.end;
                visit_rows(&sheet, source, period, &mut |row| match is_within {
                    true => summer.add_erased(row),
                    false => summer.leave_out_erased(row),
                })
            })?;
        }
        Ok(())
    }
}

pub(super) fn each_collected(
    plan: &Plan,
    ledger: &Ledger,
    source: Option<&str>,
    period: TimeRange,
    visit: &mut dyn FnMut(&Rollup),
) -> Result<Verdict> {
    let mut last_bucket = None;
    let mut visit = |row: &Rollup| {
        last_bucket = last_bucket.max(row.bucket);
        visit(row);
    };
    let (view, reading) = ledger.read(|db| {
        let view = View::read(plan, db, source, period)?;
        let reading = Reading::begin(db, &view.sources, period, &mut visit)?;
        Ok((view, reading))
    })?;
    let shortfalls = reading.finish(plan, ledger, &mut visit)?;
    let mut verdict = view.verdict(view.end_of(last_bucket));
    verdict.shortfalls.extend(shortfalls);
    verdict.audit = Some(view.audit);
    Ok(verdict)
}

pub fn collected(plan: &Plan, ledger: &Ledger, query: &Query, progress: Progress) -> Result<Report> {
    let store = Store { plan, ledger, shared: Shared::open(plan, ledger)?, progress, is_outdated: Cell::new(false) };
    let attempt =
        || if query.needs_records() { store.report_from_records(query) } else { store.report_from_rollups(query) };
    for _ in 0..MAX_RESTARTS {
        let outcome = attempt();
        if !store.is_outdated.take() {
            return outcome;
        }
    }
    attempt()
}

struct Store<'s> {
    plan: &'s Plan,
    ledger: &'s Ledger,
    shared: Option<Shared<'s>>,
    progress: Progress<'s>,
    /// Whether a scan has failed on segments of which one has left the catalogue.
    is_outdated: Cell<bool>,
}

impl Store<'_> {
    fn scan<T>(&self, segments: Vec<Segment>, query: &Query, work: impl FnOnce(&Scan) -> Result<T>) -> Result<T> {
        let segments = Segments::new(&self.plan.state_dir, self.shared.as_ref(), segments).with_ledger(self.ledger);
        let scan = Scan { segments, query };
        work(&scan).or_else(|error| {
            self.is_outdated.set(scan.segments.is_outdated()?);
            Err(error)
        })
    }

    fn report_from_records(&self, query: &Query) -> Result<Report> {
        let mut summer = Summer::new(query);
        // One view for all, so that the verdict is about just the records that are counted.
        let (view, segments) = self.ledger.read(|db| {
            let view = View::read(self.plan, db, query.source.as_deref(), query.period)?;
            view.add_erased(db, query.period, &mut summer)?;
            let segments = view.segments(db, query.period)?;
            Ok((view, segments))
        })?;
        self.scan(segments, query, |scan| {
            let sums = scan.run(self.progress)?;
            summer.groups.merge(sums.groups);
            let mut verdict = view.verdict(sums.last);
            verdict.shortfalls.extend(nulled(&scan.segments.list, query));
            let removal = view.removal(query.period.nanos().start);
            verdict
                .shortfalls
                .extend(removal.map(|removal| format!("{removal}, and the rollups cannot answer this report")));
            let mut report = summer.into_report(verdict);
            report.insights =
                sums.audience.map(|audience| scan.insights(audience, report.length_from(0))).transpose()?;
            self.add_row_insights(scan.segments.list.clone(), query, &mut report, 0)?;
            Ok(report)
        })
    }

    fn report_from_rollups(&self, query: &Query) -> Result<Report> {
        let mut summer = Summer::new(query);
        let mut last_bucket = None;
        let mut add = |summer: &mut Summer, stretches: &[Range<Nanos>], row: &Rollup| {
            let is_read = |bucket| stretches.iter().any(|stretch| stretch.contains(&(bucket * BUCKET)));
            if !row.bucket.is_some_and(is_read) {
                last_bucket = last_bucket.max(row.bucket);
                summer.add(row);
            }
        };
        let (view, stretches, lists, reading, all) = self.ledger.read(|db| {
            let view = View::read(self.plan, db, query.source.as_deref(), query.period)?;
            let stretches = view.stretches_for_records(db, query)?;
            let reading =
                Reading::begin(db, &view.sources, query.period, &mut |row| add(&mut summer, &stretches, row))?;
            let mut lists = Vec::new();
            for stretch in &stretches {
                view.add_erased(db, period_of(stretch), &mut summer)?;
                lists.push(view.segments(db, period_of(stretch))?);
            }
            let all = (!query.is_brief).then(|| view.segments(db, query.period)).transpose()?;
            Ok((view, stretches, lists, reading, all))
        })?;
        let mut shortfalls = reading.finish(self.plan, self.ledger, &mut |row| add(&mut summer, &stretches, row))?;
        let mut last = view.end_of(last_bucket);
        for (stretch, segments) in stretches.iter().zip(lists) {
            let part = Query { period: period_of(stretch), is_brief: true, ..query.clone() };
            shortfalls.extend(nulled(&segments, query));
            let sums = self.scan(segments, &part, |scan| scan.run(self.progress))?;
            summer.groups.merge(sums.groups);
            last = last.max(sums.last);
            let advice = "so the range must begin and end on a multiple of five minutes";
            shortfalls.extend(view.removal(stretch.start).map(|removal| format!("{removal}, {advice}")));
        }
        shortfalls.sort();
        shortfalls.dedup();
        let mut verdict = view.verdict(last);
        verdict.shortfalls.extend(shortfalls);
        let mut report = summer.into_report(verdict);
        if let Some(segments) = all {
            let audience = [column::CONTENT_KEY, column::SESSION_KEY, column::TERMINAL];
            if audience.iter().any(|column| is_nulled(&segments, column.name)) {
                report.notes.push(
                    "`store.expire` has nulled a column that sessions, top content or terminals come from".to_owned(),
                );
            }
            report.insights = self.insights(&view, segments.clone(), query, &report)?;
            self.add_row_insights(
                segments,
                query,
                &mut report,
                view.kept_from.as_ref().map_or(0, |&(_, first)| first),
            )?;
            let removal = view.removal(query.period.nanos().start);
            let loss = "so sessions, top content and terminals leave those days out";
            report.notes.extend(removal.map(|removal| format!("{removal}, {loss}")));
        }
        Ok(report)
    }

    /// `start` is the time from which the store has records.
    fn add_row_insights(&self, segments: Vec<Segment>, query: &Query, report: &mut Report, start: Nanos) -> Result<()> {
        if query.is_full { self.scan(segments, query, |scan| add_row_insights(scan, report, start)) } else { Ok(()) }
    }

    fn insights(
        &self,
        view: &View,
        segments: Vec<Segment>,
        query: &Query,
        report: &Report,
    ) -> Result<Option<Insights>> {
        let whole = Query { by: Vec::new(), ..query.clone() };
        let length = report.length_from(view.kept_from.as_ref().map_or(0, |&(_, first)| first));
        self.scan(segments, &whole, |scan| scan.insights(scan.audience(self.progress)?, length).map(Some))
    }
}

fn is_nulled(segments: &[Segment], column: &str) -> bool {
    segments.iter().flat_map(|segment| &segment.expired).any(|expired| expired == column)
}

/// What to say if some of these records no longer have a value that the query groups or filters by.
fn nulled(segments: &[Segment], query: &Query) -> Option<String> {
    let name = query.column_names().find(|name| is_nulled(segments, name))?;
    Some(format!("`store.expire` has nulled `{name}` in some of the records that this report reads"))
}

fn period_of(stretch: &Range<Nanos>) -> TimeRange {
    TimeRange { from: Some(Timestamp(stretch.start)), to: Some(Timestamp(stretch.end)) }
}
