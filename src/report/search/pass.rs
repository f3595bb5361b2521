//! One pass over some segments, in order of time.
//!
//! Row groups are read in order of their earliest time. Before each, the rows that are earlier still are shown, since
//! nothing unread can come before them. So only rows whose times overlap wait to be sorted.
//!
//! All the rows of one instant are shown together. If a segment is replaced under a pass, it can therefore go on from
//! that instant over a new list of segments, and neither repeat a row nor miss one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use tokio_util::sync::CancellationToken;

use crate::collector::store::{Columns, Reader, RowFilter, Segments, Shared, Sieve, extent};
use crate::config::plan::Plan;
use crate::format::column::{self, Column};
use crate::format::filter::Value;
use crate::report::search::order::Sorter;
use crate::state::ledger::{Ledger, Segment, StoredFiles};
use crate::sys::error::{Error, Result};

/// With this many segments open, each further one is read whole and closed.
const MAX_OPEN: usize = 16;
/// Fewer rows than this are read sooner than they are passed over.
const SHORTEST_SKIP: usize = 64;
/// The key of a row with no time.
const LAST: u64 = u64::MAX;

/// Is shown a row's fields, and returns whether it wants more rows.
pub type Visit<'v, E> = &'v mut dyn FnMut(&[Value]) -> Result<bool, E>;

/// The files whose records are wanted.
pub enum Files {
    All,
    AllBut(StoredFiles),
    Only(StoredFiles),
}

impl Files {
    fn listed(&self, source: &str) -> Option<&BTreeSet<Vec<u8>>> {
        match self {
            Files::All => None,
            Files::AllBut(files) | Files::Only(files) => files.ids.get(source),
        }
    }

    fn wants_listed(&self) -> bool {
        matches!(self, Files::Only(_))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Finished,
    /// The limit has been reached, or no more rows are wanted.
    Stopped,
    /// A segment has been replaced. The pass must be given a new list.
    Outdated,
}

impl End {
    pub fn is_over(self) -> bool {
        self != End::Outdated
    }
}

pub struct Pass<'p> {
    sieve: Sieve<'p>,
    fields: &'p [Column],
    /// How many more rows may be shown.
    pub limit: Option<u64>,
    /// Every row before this many microseconds has been shown, and no other.
    shown_before: u64,
    stop: &'p CancellationToken,
}

/// What waits to be read of a segment.
enum Unread<'u> {
    Whole,
    RowGroup(Rc<Reader<'u>>, usize),
}

/// The ranges to read for some rows, which are in order.
fn parts_around(rows: impl Iterator<Item = usize>) -> Vec<Range<usize>> {
    let mut parts: Vec<Range<usize>> = Vec::new();
    for row in rows {
        match parts.last_mut() {
            Some(last) if row - last.end < SHORTEST_SKIP => last.end = row + 1,
            _ => parts.push(row..row + 1),
        }
    }
    parts
}

impl<'p> Pass<'p> {
    pub fn new(sieve: Sieve<'p>, fields: &'p [Column], limit: Option<u64>, stop: &'p CancellationToken) -> Pass<'p> {
        Pass { sieve, fields, limit, shown_before: 0, stop }
    }

    pub fn read<E: From<Error>>(
        &mut self,
        plan: &Plan,
        ledger: &Ledger,
        shared: Option<&Shared>,
        (mut list, files): (Vec<Segment>, &Files),
        visit: Visit<E>,
    ) -> Result<End, E> {
        list.retain(|segment| self.sieve.may_match(segment));
        list.retain(|segment| !files.wants_listed() || files.listed(&segment.source).is_some());
        let segments = Segments::new(&plan.state_dir, shared, list).with_ledger(ledger);
        // By their earliest time, their segment and their row group.
        let mut unread: BTreeMap<(u64, usize, usize), Unread> = BTreeMap::new();
        for (index, segment) in segments.list.iter().enumerate() {
            unread.insert((extent(segment).0 / 1000, index, 0), Unread::Whole);
        }
        let mut sorter = Sorter::new(self.limit);
        let mut open = 0;
        while let Some(((earliest, index, _), part)) = unread.pop_first() {
            if self.stop.is_cancelled() {
                return Err(Error::passing("the search took too long; narrow its range, or use `cdnilog query`").into());
            }
            if !self.show(&mut sorter, Some(earliest), visit)? {
                return Ok(End::Stopped);
            }
            let source = &segments.list[index].source;
            if let Unread::RowGroup(reader, group) = part {
                self.read_group(&reader, group, (source, files), &mut sorter)?;
                open -= usize::from(Rc::strong_count(&reader) == 1);
                continue;
            }
            let (reader, groups) = match segments.open_sifted(index, &self.sieve) {
                Ok(Some(opened)) => opened,
                Ok(None) => continue,
                Err(error) => return if segments.is_outdated()? { Ok(End::Outdated) } else { Err(error.into()) },
            };
            if open == MAX_OPEN {
                groups
                    .iter()
                    .try_for_each(|group| self.read_group(&reader, group.number, (source, files), &mut sorter))?;
                continue;
            }
            let reader = Rc::new(reader);
            open += 1;
            for group in groups {
                let place = ((group.earliest / 1000).max(earliest), index, group.number);
                unread.insert(place, Unread::RowGroup(Rc::clone(&reader), group.number));
            }
        }
        Ok(if self.show(&mut sorter, None, visit)? { End::Finished } else { End::Stopped })
    }

    /// Shows the rows before `end`, and returns whether more are wanted.
    fn show<E: From<Error>>(&mut self, sorter: &mut Sorter, end: Option<u64>, visit: Visit<E>) -> Result<bool, E> {
        while let Some(row) = sorter.take_before(end)? {
            self.limit = self.limit.map(|limit| limit - 1);
            if !visit(&row.values())? {
                return Ok(false);
            }
        }
        self.shown_before = self.shown_before.max(end.unwrap_or(LAST));
        Ok(self.limit != Some(0))
    }

    /// The fields are read only around the rows that are chosen.
    fn read_group(&self, reader: &Reader, group: usize, files: (&str, &Files), sorter: &mut Sorter) -> Result<()> {
        let chosen = self.choose(reader, group, files, sorter)?;
        if chosen.is_empty() {
            return Ok(());
        }
        let parts = parts_around(chosen.iter().map(|&(row, _)| row));
        let mut chosen = chosen.into_iter().peekable();
        let mut outcome = Ok(());
        reader.scan_parts(group, self.fields, &parts, &mut |first, batch| {
            while outcome.is_ok()
                && let Some((row, key)) = chosen.next_if(|&(row, _)| row < first + batch.rows)
            {
                outcome = sorter.push(key, (0..self.fields.len()).map(|field| batch.value(field, row - first)));
            }
            outcome.is_ok()
        })?;
        outcome
    }

    /// The place and the key of each row that is wanted.
    fn choose(
        &self,
        reader: &Reader,
        group: usize,
        (source, files): (&str, &Files),
        sorter: &Sorter,
    ) -> Result<Vec<(usize, u64)>> {
        let listed = files.listed(source);
        let mut columns = vec![column::TIME];
        columns.extend(listed.map(|_| column::FILE_ID));
        let filter_start = columns.len();
        let matching = self.sieve.filter.map(|filter| reader.rows_by_dictionary(group, filter)).transpose()?.flatten();
        let filter = self.sieve.filter.filter(|_| matching.is_none());
        columns.extend(filter.map_or(&[][..], RowFilter::columns));
        let is_of_wanted_file = |batch: &Columns, row| {
            listed.is_none_or(|ids| batch.text(1, row).is_some_and(|id| ids.contains(id)) == files.wants_listed())
        };
        let mut chosen = Vec::new();
        let parts = match &matching {
            Some(rows) => parts_around(rows.iter().copied()),
            None => Vec::from([reader.rows_of(group)?]),
        };
        let mut matching = matching.map(|rows| rows.into_iter().peekable());
        reader.scan_parts(group, &columns, &parts, &mut |first, batch| {
            for row in 0..batch.rows {
                if matching.as_mut().is_some_and(|rows| rows.next_if_eq(&(first + row)).is_none()) {
                    continue;
                }
                let time = batch.number(0, row);
                let key = time.unwrap_or(LAST);
                let is_due = key >= self.shown_before && sorter.has_use_for(key) && self.sieve.has_time(time);
                if is_due
                    && filter.is_none_or(|filter| filter.matches(batch, filter_start, row))
                    && is_of_wanted_file(batch, row)
                {
                    chosen.push((first + row, key));
                }
            }
            true
        })?;
        Ok(chosen)
    }
}
