//! Answers a query from rows of the rollups, and keeps count of the requests that it cannot place.

use crate::base::quantity::agreeing;
use crate::base::rollup::{Dimension, Rollup};
use crate::format::filter::Value;
use crate::report::group::{Groups, OVERFLOW};
use crate::report::query::Query;
use crate::report::summary::{Report, Verdict};

pub(super) struct Summer<'q> {
    query: &'q Query,
    /// Those that choose the query's requests, beginning with its filter's columns.
    choosing: Vec<Dimension>,
    /// Whether the filter names nothing else.
    can_choose: bool,
    pub groups: Groups,
    /// Requests that are counted in a marked row.
    marked: u64,
    /// Requests that are left out, since they may or may not pass the filters.
    undecided: u64,
    /// Erased requests to which either has happened.
    erased: u64,
}

impl<'q> Summer<'q> {
    pub fn new(query: &'q Query) -> Summer<'q> {
        let choosing = query.choosing_dimensions();
        let can_choose = query.filter_dimensions().is_some();
        Summer { query, choosing, can_choose, groups: Groups::new(query), marked: 0, undecided: 0, erased: 0 }
    }

    #[inline]
    pub fn add(&mut self, row: &Rollup) {
        if self.choosing.iter().any(|&dimension| row.overflow.hides(dimension)) {
            self.undecided += row.sums.requests;
        } else if self.admits(row) && !self.groups.add_rollup(row) {
            self.marked += row.sums.requests;
        }
    }

    #[inline]
    fn admits(&self, row: &Rollup) -> bool {
        let Query { hosts, filter, .. } = self.query;
        let value = |column: usize| Value::from(row.value(self.choosing[column]));
        (hosts.is_empty() || hosts.iter().any(|pattern| pattern.matches(row.host.map(str::as_bytes))))
            && filter.as_ref().is_none_or(|filter| filter.matches_values(value))
    }

    /// Adds erased requests to a stretch that is otherwise read from the records.
    pub fn add_erased(&mut self, row: &Rollup) {
        if !self.can_choose {
            return self.leave_out_erased(row);
        }
        let marked = self.marked;
        self.add(row);
        self.erased += std::mem::replace(&mut self.marked, marked) - marked;
    }

    pub fn leave_out_erased(&mut self, row: &Rollup) {
        self.erased += row.sums.requests;
    }

    pub fn into_report(self, mut verdict: Verdict) -> Report {
        let Summer { query, groups, marked, undecided, erased, .. } = self;
        let cause = "the rollups had too many different values to keep them apart";
        let doubts = [
            (marked, format!("counted in the rows marked {OVERFLOW}, since {cause}; the total is not affected")),
            (undecided, format!("left out, and may match, since {cause}")),
            (erased, "erased, and the sums that remain are too coarse for this report; group by fewer keys".to_owned()),
        ];
        let doubts = doubts.iter().filter(|(count, _)| *count > 0);
        verdict
            .shortfalls
            .extend(doubts.map(|(count, doubt)| format!("{} {doubt}", agreeing(count, "request is", "requests are"))));
        Report::new(query, groups, verdict)
    }
}
