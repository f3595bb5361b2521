//! Which of the store's days and segments the rollups speak for.

use crate::base::rollup::{DAY_BUCKETS, Sheet};
use crate::base::time::Timestamp;
use crate::state::ledger::collector::segments::{KEPT_FROM, Segment};
use crate::state::ledger::db::{Db, from_json, signed, unsigned};
use crate::state::ledger::records::{Table, from_record};
use crate::state::ledger::rollups::Book;
use crate::sys::error::Result;

/// The first day from which the rollups have all that was stored, by source.
pub const ROLLUPS_FROM: Table<str, u64> = Table::new("rollups_from");
/// The segments of format 1 that are not in the rollups yet, by name, and when the last try at each failed.
pub const UNSUMMED: Table<str, Option<Timestamp>> = Table::new("unsummed");

impl Db<'_> {
    pub fn is_unsummed(&self, segment: &str) -> Result<bool> {
        Ok(self.get(UNSUMMED, segment)?.is_some())
    }

    /// By source and day.
    pub fn unsummed_segments(&self) -> Result<Vec<(Segment, Option<Timestamp>)>> {
        let sql = "SELECT key, unsummed.data, segments.data FROM unsummed CROSS JOIN segments ON name = key
            ORDER BY source, day, segments.rowid";
        self.rows(sql, [], |row| Ok((from_json(row, 2)?, from_record(UNSUMMED.name, row)?.1)))
    }

    /// Those of some days. Its cost follows the days, and not how many segments are still to be summed.
    pub fn unsummed_segments_of(&self, first_day: u64, last_day: u64) -> Result<Vec<Segment>> {
        let sql = "SELECT segments.data FROM segments CROSS JOIN unsummed ON key = name
            WHERE day BETWEEN ? AND ? AND EXISTS (SELECT 1 FROM unsummed) ORDER BY day, segments.rowid";
        self.rows(sql, (signed(first_day), signed(last_day)), |row| from_json(row, 0))
    }

    /// Adds the sums of new records, or of the `summed` segments of format 1.
    pub fn add_collected(&self, source: &str, sheets: &[Sheet], summed: &[String]) -> Result<()> {
        self.add_rollups(Book::Collected(source), sheets)?;
        summed.iter().try_for_each(|name| self.remove(UNSUMMED, name))
    }

    /// The first day from this one on of which the source has a segment.
    pub fn first_stored_day(&self, source: &str, day: u64) -> Result<Option<u64>> {
        let sql = "SELECT day FROM segments WHERE day >= ? AND source = ? ORDER BY day LIMIT 1";
        Ok(self.rows(sql, (signed(day), source), |row| unsigned(row, 0))?.pop())
    }

    /// Notes that the rollups may lack requests of the days before this one.
    pub(super) fn begin_rollups_at(&self, source: &str, day: u64) -> Result<()> {
        self.put(ROLLUPS_FROM, source, &day.max(self.get(ROLLUPS_FROM, source)?.unwrap_or(0)))
    }

    pub fn remove_rollups_before(&self, source: &str, day: u64) -> Result<()> {
        self.remove_sheets_before(Book::Collected(source), day * DAY_BUCKETS)?;
        self.begin_rollups_at(source, day)
    }

    /// Comes before a segment is replaced. Only an Iceberg table's retention replaces one that was never summed.
    pub(super) fn settle_sums_of(&self, segment: &Segment) -> Result<()> {
        if !self.is_unsummed(&segment.name)? {
            return Ok(());
        }
        self.remove(UNSUMMED, &segment.name)?;
        self.begin_rollups_at(&segment.source, segment.day + 1)
    }

    /// Comes before a source's earlier segments leave the catalogue. One that was never summed leaves the rollups short.
    pub(super) fn settle_sums_before(&self, source: &str, day: u64) -> Result<()> {
        let sql = "DELETE FROM unsummed WHERE key IN (SELECT name FROM segments WHERE source = ? AND day < ?)";
        if self.execute(sql, (source, signed(day)))? > 0 {
            self.begin_rollups_at(source, day)?;
        }
        self.remove_sheets_before(Book::Erased(source), day * DAY_BUCKETS).map(drop)
    }
}

/// Format 1 had no rollups. Its segments are summed as the collector runs, and the days that it has removed never are.
pub(super) fn upgrade(db: &Db) -> Result<()> {
    db.create_records(ROLLUPS_FROM.name)?;
    db.create_records(UNSUMMED.name)?;
    for (source, day) in db.all(KEPT_FROM)? {
        db.begin_rollups_at(&source, day)?;
    }
    db.each("SELECT name FROM segments", [], |row| db.put(UNSUMMED, &row.get::<_, String>(0)?, &None))
}
