//! A report's figures and its verdict, whichever side made it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use crate::base::quantity::agreeing;
use crate::base::time::{Nanos, TimeRange, Timestamp};
use crate::collector::audit::Audit;
use crate::report::group::{Group, Groups, Keys};
use crate::report::key::Key;
use crate::report::kpi::{Figures, Insights};
use crate::report::query::{BUCKET, Query};
use crate::state::ledger::StreamId;
use crate::sys::clock;

/// What there is to say of the sums that were read.
#[derive(Default)]
pub struct Verdict {
    /// Why they may not be all of the period's requests. With none, the period is complete.
    pub shortfalls: Vec<String>,
    /// What else their reader should know.
    pub notes: Vec<String>,
    /// The streams of what was sent, but for those that send messages.
    pub streams_with_files: Vec<(StreamId, String)>,
    /// Of what was collected, from the same view of the ledger as the rows.
    pub audit: Option<Audit>,
}

/// The time before which every request must be there, for a report to be complete. `last` is the latest time that was counted.
///
/// A period with no end is judged as far as it is shown, but for the last minutes, whose files may be on their way.
pub(super) fn must_reach(period: TimeRange, last: Option<Timestamp>) -> Timestamp {
    const ON_THEIR_WAY: Duration = Duration::from_secs(900);
    if let Some(to) = period.to {
        return to;
    }
    let shown = match last {
        Some(last) => Timestamp((last.0 / BUCKET + 1) * BUCKET),
        None if period.from.is_some() => Timestamp::LATEST,
        None => Timestamp::EARLIEST,
    };
    let counted = last.max(period.from).unwrap_or(Timestamp::EARLIEST);
    counted.max(shown.min(clock::now() - ON_THEIR_WAY))
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub keys: Keys,
    #[serde(flatten)]
    pub figures: Figures,
    #[serde(flatten)]
    pub insights: Option<Box<Insights>>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Report {
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    pub complete: bool,
    /// Why it is not complete, and what else its reader should know.
    pub notes: Vec<String>,
    pub total: Figures,
    #[serde(flatten)]
    pub insights: Option<Insights>,
    pub rows: Vec<Row>,
    /// The total's bytes by bucket.
    #[serde(skip)]
    pub(super) buckets: BTreeMap<u64, u128>,
    #[serde(skip)]
    pub(super) by: Vec<Key>,
    #[serde(skip)]
    pub(super) is_full: bool,
    #[serde(skip)]
    pub(super) zone: jiff::tz::TimeZone,
}

impl Report {
    pub(super) fn new(query: &Query, groups: Groups, verdict: Verdict) -> Report {
        let mut total = groups.total();
        let span = total.span();
        let from = query.period.from.or(span.as_ref().map(|span| Timestamp(span.start * BUCKET)));
        let to = query.period.to.or(span.as_ref().map(|span| Timestamp(span.end * BUCKET)));
        let whole = from.zip(to).map_or(0..0, |(from, to)| from.0 / BUCKET..to.0.div_ceil(BUCKET));
        let row = |(keys, mut group): (Keys, Group)| {
            // A minute has no whole bucket, and so no rates.
            let own = group.period.start.div_ceil(BUCKET)..group.period.end / BUCKET;
            let buckets = whole.end.min(own.end).saturating_sub(whole.start.max(own.start));
            Row { keys, figures: group.tally.figures(buckets), insights: None }
        };
        let rows = groups.into_sorted().map(row).collect();
        let buckets = total.clone().into_buckets();
        let total = total.figures(whole.end.saturating_sub(whole.start));
        let mut notes = Vec::new();
        if total.body_size_requests > 0 {
            notes.push(format!(
                "{} billed by the body's size alone, since the log lacks the size with headers",
                agreeing(total.body_size_requests, "request is", "requests are")
            ));
        }
        if total.sizeless_requests > 0 {
            notes.push(format!(
                "{} no size in the log, which is billed as 0 bytes",
                agreeing(total.sizeless_requests, "request has", "requests have")
            ));
        }
        let complete = verdict.shortfalls.is_empty();
        notes.extend(verdict.shortfalls.into_iter().chain(verdict.notes));
        Report {
            from,
            to,
            complete,
            notes,
            total,
            buckets,
            insights: None,
            rows,
            by: query.by.clone(),
            is_full: query.is_full,
            zone: query.zone.clone(),
        }
    }

    /// How much of its range is from `start` on.
    pub(super) fn length_from(&self, start: Nanos) -> Nanos {
        self.from.zip(self.to).map_or(0, |(from, to)| to.0.saturating_sub(from.0.max(start)))
    }
}
