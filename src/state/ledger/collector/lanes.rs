//! Which numbered messages of a source have been taken in.

use serde::{Deserialize, Serialize};

use super::hearsay::Hearsay;
use crate::state::ledger::db::Db;
use crate::state::ledger::records::Table;
use crate::sys::error::Result;

/// By [`lane_name`]: each lane as its last batch in the inbox left it.
pub const LANES: Table<str, Lane> = Table::new("lanes");
/// The same, as its last stored batch left it.
pub const STORED_LANES: Table<str, Lane> = Table::new("stored_lanes");

/// How many runs of missing numbers a lane keeps open for latecomers.
const MAX_MISSING: usize = 10_000;
/// Format 1 kept this many, and no trace of any more.
const FORMAT_1_MAX_MISSING: usize = 1000;

pub fn lane_name(source: &str, key: &str) -> String {
    format!("{source} {key}")
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Lane {
    /// Numbers count from 1.
    pub highest: u64,
    /// The first and the last of each run of lower numbers that have not come, in order.
    pub missing: Vec<(u64, u64)>,
    /// Holds the runs for which `missing` had no room. A latecomer among them cannot be told from a repeat, so it is
    /// dropped, and these numbers stay a finding.
    pub scattered: Option<(u64, u64)>,
    /// The latest time of a plain message, in milliseconds.
    pub latest: i64,
    /// How many inbox files it has made.
    pub files: u64,
    pub node: String,
    #[serde(skip_serializing_if = "Hearsay::is_empty")]
    pub hearsay: Hearsay,
}

impl Lane {
    /// Takes note of a record's number, and returns whether it is new.
    pub fn admit(&mut self, number: u64) -> bool {
        if number > self.highest {
            if number > self.highest + 1 {
                self.skip(self.highest + 1, number - 1);
            }
            self.highest = number;
            return true;
        }
        let at = self.missing.partition_point(|&(_, last)| last < number);
        let Some(&(first, last)) = self.missing.get(at).filter(|&&(first, _)| first <= number) else { return false };
        let rest = [(first, number - 1), (number + 1, last)];
        self.missing.splice(at..=at, rest.into_iter().filter(|(first, last)| first <= last));
        true
    }

    /// Takes note that the sender has used every number up to `last`. Those that have not come are missing.
    pub fn expect_through(&mut self, last: u64) {
        if last > self.highest {
            self.skip(self.highest + 1, last);
            self.highest = last;
        }
    }

    fn skip(&mut self, first: u64, last: u64) {
        if self.missing.len() < MAX_MISSING {
            self.missing.push((first, last));
        } else {
            self.scattered = Some((self.scattered.map_or(first, |(first, _)| first), last));
        }
    }

    /// The same for a plain message, by its offset. An old offset with a new time means that the topic was made again.
    pub fn admit_offset(&mut self, offset: i64, time: i64) -> bool {
        let number = offset.max(0) as u64 + 1;
        let is_new = number > self.highest || time > self.latest;
        if is_new {
            self.highest = number;
            self.latest = self.latest.max(time);
        }
        is_new
    }

    /// Puts in doubt the numbers that came while a lane of format 1 was full.
    pub fn upgrade(&mut self) {
        if let Some(&(_, last)) = self.missing.last().filter(|_| self.missing.len() >= FORMAT_1_MAX_MISSING)
            && last + 2 < self.highest
        {
            self.scattered = Some((last + 2, self.highest - 1));
        }
    }
}

impl Db<'_> {
    pub fn lane(&self, source: &str, key: &str) -> Result<Option<Lane>> {
        self.get(LANES, &lane_name(source, key))
    }

    pub fn put_lane(&self, source: &str, key: &str, lane: &Lane) -> Result<()> {
        self.put(LANES, &lane_name(source, key), lane)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_number_is_new_once_in_whatever_order_it_comes() {
        let (mut random, mut lane, mut seen) =
            (fastrand::Rng::with_seed(5), Lane::default(), std::collections::HashSet::new());
        for number in std::iter::repeat_with(|| random.u64(1..300)).take(3000) {
            assert_eq!(lane.admit(number), seen.insert(number), "{number}");
        }
    }

    #[test]
    fn no_missing_number_is_forgotten_however_many_there_are() {
        let mut lane = Lane::default();
        assert!((1..=12_000).all(|half| lane.admit(half * 2)));
        assert_eq!(lane.scattered, Some((20_001, 23_999)));
        assert!(lane.admit(19_999) && !lane.admit(19_999) && !lane.admit(20_002));
    }
}
