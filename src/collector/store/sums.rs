//! Reads the store's rollups for a period. Where it has records and no rollups, it sums the records.

use std::ops::Range;

use crate::base::rollup::{DAY_BUCKETS, Overflow, Rollup, Sheet, buckets_in};
use crate::base::time::{self, DAY_SECONDS, SECOND, TimeRange};
use crate::collector::store::read::Segments;
use crate::collector::store::shared::Shared;
use crate::collector::store::summing::sum_segment;
use crate::config::plan::Plan;
use crate::format::column;
use crate::state::ledger::{Book, Db, KEPT_FROM, Ledger, ROLLUPS_FROM, Segment, buckets_of, visit_rows};
use crate::sys::error::Result;

/// What is left to do once the ledger has shown its rows.
#[must_use]
pub struct Reading {
    period: TimeRange,
    /// Their records are in none of those rows.
    segments: Vec<Segment>,
    /// Why some of the period's requests are in neither.
    pub shortfalls: Vec<String>,
}

fn clip(range: Range<u64>, within: &Range<u64>) -> Range<u64> {
    range.start.max(within.start)..range.end.min(within.end)
}

impl Reading {
    /// Shows `visit` the ledger's rows of the buckets that begin in the period.
    pub fn begin(db: &Db, sources: &[String], period: TimeRange, visit: &mut dyn FnMut(&Rollup)) -> Result<Reading> {
        let mut reading = Reading { period, segments: Vec::new(), shortfalls: Vec::new() };
        let wanted = buckets_in(period);
        let unsummed = db.unsummed_segments_of(wanted.start / DAY_BUCKETS, wanted.end / DAY_BUCKETS)?;
        for source in sources {
            let kept_from = db.get(KEPT_FROM, source)?.unwrap_or(0);
            let summed_from = db.get(ROLLUPS_FROM, source)?.unwrap_or(0);
            let first_day = kept_from.min(summed_from);
            let only_records = buckets_of(first_day..summed_from);
            for (book, buckets) in [
                (Book::Collected(source), 0..only_records.start),
                (Book::Erased(source), only_records.clone()),
                (Book::Collected(source), only_records.end..u64::MAX),
            ] {
                db.each_sheet(book, clip(buckets, &wanted), |sheet| visit_rows(&sheet, source, period, visit))?;
            }
            let is_wanted = |segment: &Segment| !clip(buckets_of(segment.day..segment.day + 1), &wanted).is_empty();
            let is_only_records = |segment: &Segment| (first_day..summed_from).contains(&segment.day);
            if let Some(last_bucket) = clip(only_records, &wanted).next_back() {
                let days = db.segments(first_day.max(wanted.start / DAY_BUCKETS), last_bucket / DAY_BUCKETS)?;
                reading.segments.extend(days.into_iter().filter(|segment| segment.source == *source));
            }
            let own = unsummed.iter().filter(|segment| segment.source == *source);
            reading.segments.extend(own.filter(|segment| is_wanted(segment) && !is_only_records(segment)).cloned());
            if wanted.start < first_day * DAY_BUCKETS {
                let first = time::date(first_day * DAY_SECONDS * SECOND);
                reading.shortfalls.push(format!(
                    "{source}: the store's retention has removed the days before {first}, and no rollups of them are kept"
                ));
            }
        }
        Ok(reading)
    }

    /// Shows it the rest. The ledger must be free.
    pub fn finish(self, plan: &Plan, ledger: &Ledger, visit: &mut dyn FnMut(&Rollup)) -> Result<Vec<String>> {
        if self.segments.is_empty() {
            return Ok(self.shortfalls);
        }
        let wanted = buckets_in(self.period);
        let shared = Shared::open(plan, ledger)?;
        let segments = Segments::new(&plan.state_dir, shared.as_ref(), self.segments).with_ledger(ledger);
        for (index, segment) in segments.list.iter().enumerate() {
            let sheets: Vec<Sheet> = sum_segment(&segments, index)?.take();
            let has_regions = !segment.expired.iter().any(|name| name == column::GROUP_ID.name);
            for sheet in sheets.iter().filter(|sheet| wanted.contains(&sheet.bucket)) {
                visit_rows(sheet, &segment.source, self.period, &mut |row| match has_regions {
                    true => visit(row),
                    false => {
                        visit(&Rollup { host: None, ccid: None, overflow: row.overflow.max(Overflow::Host), ..*row })
                    }
                })?;
            }
        }
        Ok(self.shortfalls)
    }
}
