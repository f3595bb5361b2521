//! Sorts records into a segment for each day, in bounded memory and with few files open, however the days are mixed.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use crate::base::record::Record;
use crate::collector::store::local::staged_path;
use crate::collector::store::rows::{Origin, Rows};
use crate::collector::store::write::SegmentWriter;
use crate::format::column::terminals::Terminals;
use crate::state::ledger::Segment;
use crate::sys::error::Result;
use crate::sys::random;

/// Past this much memory, the days with the most rows are written until half is left.
const MAX_HELD: usize = 64 << 20;
const MAX_OPEN: usize = 16;

pub struct Days<'d> {
    root: &'d Path,
    source: &'d str,
    /// By day: the rows that are not written yet.
    held: BTreeMap<u64, Rows>,
    /// The memory that those take.
    size: usize,
    /// The emptied rows of the last full row group. Using their memory again saves the kernel's making it anew.
    spare: Option<Rows>,
    /// With their days. The one that was written to last is at the end.
    open: Vec<(u64, SegmentWriter)>,
    finished: Vec<Segment>,
    terminals: Terminals,
}

impl<'d> Days<'d> {
    pub fn new(root: &'d Path, source: &'d str) -> Days<'d> {
        let terminals = Terminals::default();
        Days {
            root,
            source,
            held: BTreeMap::new(),
            size: 0,
            spare: None,
            open: Vec::new(),
            finished: Vec::new(),
            terminals,
        }
    }

    /// `day` counts from the epoch.
    pub fn push(&mut self, day: u64, record: &Record, origin: Origin) -> Result<()> {
        let rows = self.held.entry(day).or_insert_with(|| self.spare.take().unwrap_or_default());
        self.size -= if rows.is_empty() { 0 } else { rows.memory() };
        rows.push(record, origin, &mut self.terminals);
        self.size += rows.memory();
        if rows.is_full() {
            self.write(day)?;
        }
        if self.size > MAX_HELD {
            self.make_room()?;
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        let mut days: Vec<u64> = self.held.keys().copied().collect();
        days.sort_by_cached_key(|day| Reverse(self.held[day].memory()));
        for day in days {
            if self.size > MAX_HELD / 2 {
                self.write(day)?;
            }
        }
        Ok(())
    }

    /// Writes a day's rows as one row group.
    fn write(&mut self, day: u64) -> Result<()> {
        let Some(mut rows) = self.held.remove(&day) else { return Ok(()) };
        self.size -= rows.memory();
        let mut writer = match self.open.iter().position(|(open, _)| *open == day) {
            Some(at) => self.open.remove(at).1,
            None => self.create(day)?,
        };
        writer.write(&rows)?;
        self.open.push((day, writer));
        // Only while one day at a time is held, so that there is never more than one such memory beyond what is counted.
        if rows.is_full() && self.held.is_empty() {
            rows.clear();
            self.spare = Some(rows);
        }
        Ok(())
    }

    fn create(&mut self, day: u64) -> Result<SegmentWriter> {
        if self.open.len() == MAX_OPEN {
            let (_, stalest) = self.open.remove(0);
            self.finished.push(stalest.finish()?);
        }
        let name = format!("{}.parquet", random::new_id()?);
        let path = staged_path(self.root, &name);
        let segment = Segment { name, source: self.source.to_owned(), day, ..Segment::default() };
        SegmentWriter::create(path, segment)
    }

    /// Completes and syncs every segment.
    pub fn finish(mut self) -> Result<Vec<Segment>> {
        // The days with a file go first, so that no other closes it early.
        let open: Vec<u64> = self.open.iter().map(|(day, _)| *day).collect();
        let held: Vec<u64> = self.held.keys().copied().collect();
        open.into_iter().chain(held).try_for_each(|day| self.write(day))?;
        for (_, writer) in self.open {
            self.finished.push(writer.finish()?);
        }
        Ok(self.finished)
    }
}
