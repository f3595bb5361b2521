//! Reads the store's segments on several threads, and sums their rows.

use std::collections::BTreeMap;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use crate::base::time::Nanos;
use crate::collector::store::{Column, Columns, RowFilter, Segments, Sieve, TerminalCounts, column};
use crate::format::column::ending;
use crate::report::group::Groups;
use crate::report::kpi::{Contents, Demand, Insights, Request, Sessions, content_name};
use crate::report::query::{BUCKET, Query};
use crate::sys::error::Result;
use crate::sys::mutex::lock;

/// Each thread has its own tables, so more would take more memory than a report may.
const MAX_THREADS: usize = 4;
/// A local segment is shared out in parts of about this many records.
const PART_RECORDS: u64 = 500_000;

/// A thread with more rows than this hands them over, so that no row is held once for each thread.
const MAX_OWN_GROUPS: usize = 20_000;

/// Every scan begins with these columns.
pub(super) const COMMON: [Column; 2] = [column::TIME, column::BYTES];
pub(super) const FIGURES: [Column; 4] = [column::TOTAL_BYTES, column::CACHED, column::STATUS, column::DURATION_MICROS];
pub(super) const AUDIENCE: [Column; 4] =
    [column::CONTENT_KEY, column::SESSION_KEY, column::TERMINAL, column::ENDED_EARLY];
/// Where those begin, in a scan that has them.
const FIRST_OF_AUDIENCE: usize = COMMON.len() + FIGURES.len();

/// By their keys.
type Urls = BTreeMap<u64, String>;

pub(super) struct Scan<'s> {
    pub segments: Segments<'s>,
    pub query: &'s Query,
}

pub(super) struct Sums {
    pub groups: Groups,
    /// The latest completion time.
    pub last: Nanos,
    pub audience: Option<Audience>,
}

#[derive(Default)]
pub(super) struct Audience {
    pub contents: Contents,
    pub sessions: Sessions,
    pub terminals: TerminalCounts,
    /// By cause.
    pub endings: BTreeMap<&'static str, u64>,
}

impl Audience {
    /// Adds all but the row's session.
    #[inline]
    pub fn add(&mut self, rows: &Rows, row: usize) {
        let columns = rows.columns;
        rows.add_content(FIRST_OF_AUDIENCE, row, &mut self.contents);
        self.terminals.add(columns.number(FIRST_OF_AUDIENCE + 2, row));
        if let Some(cause) = ending::of_stored(columns.text(FIRST_OF_AUDIENCE + 3, row), columns.number(4, row)) {
            *self.endings.entry(cause).or_default() += 1;
        }
    }

    /// The sessions are shared by all threads.
    fn add_all(&mut self, rows: &Rows, sessions: &Mutex<Sessions>) {
        rows.chosen.iter().for_each(|&row| self.add(rows, row));
        let mut sessions = lock(sessions);
        rows.chosen.iter().for_each(|&row| rows.add_session(row, &mut sessions));
    }

    /// Adds all but another's sessions.
    fn merge(&mut self, other: Audience) {
        self.contents.merge(other.contents);
        self.terminals.merge(other.terminals);
        other.endings.iter().for_each(|(cause, count)| *self.endings.entry(cause).or_default() += count);
    }

    /// `length` is that of the time that it is about.
    pub fn into_insights(self, length: Nanos, urls: &Urls) -> Insights {
        let named = |(key, demand): (u64, Demand)| demand.named(urls.get(&key).cloned().unwrap_or_default());
        Insights {
            top_content: self.contents.leaders().into_iter().map(named).collect(),
            terminals: self.terminals.by_name(),
            ended_early: self.endings,
            ..self.sessions.into_insights(length)
        }
    }
}

/// Some rows of one row group.
pub(super) struct Rows<'r> {
    pub columns: &'r Columns,
    /// Those that the query's filters let through.
    pub chosen: &'r [usize],
    pub source: &'r str,
    /// The indexes of the segment and of the row group.
    place: (u32, u32),
}

impl Rows<'_> {
    #[inline]
    pub fn time(&self, row: usize) -> Option<Nanos> {
        self.columns.number(0, row).map(|micros| micros.saturating_mul(1000))
    }

    #[inline]
    pub fn add_content(&self, column: usize, row: usize, contents: &mut Contents) {
        if let Some(key) = self.columns.number(column, row) {
            contents.add(key, self.columns.number(1, row).unwrap_or(0), self.place);
        }
    }

    #[inline]
    pub fn add_session(&self, row: usize, sessions: &mut Sessions) {
        if let (Some(key), Some(end)) = (self.columns.number(FIRST_OF_AUDIENCE + 1, row), self.time(row)) {
            let duration = self.columns.number(5, row).unwrap_or(0).saturating_mul(1000);
            sessions.add(key, end.saturating_sub(duration)..end);
        }
    }
}

impl Sums {
    fn add(&mut self, rows: &Rows, sessions: &Mutex<Sessions>) {
        let (columns, first) = (rows.columns, FIRST_OF_AUDIENCE);
        let keys = first + self.audience.as_ref().map_or(0, |_| AUDIENCE.len());
        let mut previous = None;
        for &row in rows.chosen {
            let time = rows.time(row);
            let number = |column| columns.number(column, row);
            let (bytes, total, cached, status, micros) = (number(1), number(2), number(3), number(4), number(5));
            let (bucket, is_body_size) = (time.map(|time| time / BUCKET), bytes.is_some() && total.is_none());
            let request = Request { bucket, bytes, is_body_size, is_hit: cached.map(|hit| hit == 1), status, micros };
            self.groups.tally_row(rows.source, time, (columns, keys, row), &mut previous).add(request);
            self.last = self.last.max(time.unwrap_or(0));
        }
        self.audience.iter_mut().for_each(|audience| audience.add_all(rows, sessions));
    }

    fn merge(&mut self, other: Sums) {
        self.groups.merge(other.groups);
        self.last = self.last.max(other.last);
        if let (Some(audience), Some(theirs)) = (&mut self.audience, other.audience) {
            audience.merge(theirs);
        }
    }
}

impl Scan<'_> {
    /// `progress` is told how many records of how many have been read.
    pub fn run(&self, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Sums> {
        let audience = if self.query.is_brief { &[][..] } else { &AUDIENCE };
        let keys = self.query.by.iter().filter_map(|key| key.column());
        let columns: Vec<Column> = FIGURES.iter().chain(audience).copied().chain(keys).collect();
        let fresh = || Sums {
            groups: Groups::new(self.query),
            last: 0,
            audience: (!self.query.is_brief).then(Audience::default),
        };
        let sessions = Mutex::default();
        let handed_over = Mutex::new(Groups::new(self.query));
        let done = AtomicU64::new(0);
        let all = self.segments.list.iter().map(|segment| segment.records).sum();
        let parts = self.in_parallel(&columns, &fresh, &|sums, rows| {
            sums.add(rows, &sessions);
            if sums.groups.count() > MAX_OWN_GROUPS {
                lock(&handed_over).merge(std::mem::replace(&mut sums.groups, Groups::new(self.query)));
            }
            progress(done.fetch_add(rows.columns.rows as u64, Ordering::Relaxed), all);
        })?;
        let groups = handed_over.into_inner().unwrap_or_else(PoisonError::into_inner);
        let mut sums = Sums { groups, ..fresh() };
        parts.into_iter().for_each(|part| sums.merge(part));
        sums.audience.iter_mut().for_each(|audience| audience.sessions = std::mem::take(&mut lock(&sessions)));
        Ok(sums)
    }

    /// The same, for a report that has its figures from the rollups.
    pub fn audience(&self, progress: &(dyn Fn(u64, u64) + Sync)) -> Result<Audience> {
        let columns: Vec<Column> = FIGURES.iter().chain(&AUDIENCE).copied().collect();
        let sessions = Mutex::default();
        let done = AtomicU64::new(0);
        let all = self.segments.list.iter().map(|segment| segment.records).sum();
        let parts = self.in_parallel(&columns, &Audience::default, &|audience, rows| {
            audience.add_all(rows, &sessions);
            progress(done.fetch_add(rows.columns.rows as u64, Ordering::Relaxed), all);
        })?;
        let mut audience = Audience { sessions: std::mem::take(&mut lock(&sessions)), ..Audience::default() };
        parts.into_iter().for_each(|part| audience.merge(part));
        Ok(audience)
    }

    /// `length` is that of the report's range.
    pub fn insights(&self, mut audience: Audience, length: Nanos) -> Result<Insights> {
        // The sessions' memory is free again before the URLs are counted.
        let sessions = std::mem::take(&mut audience.sessions).into_insights(length);
        if let Some(leaders) = audience.contents.recount() {
            audience.contents = Contents::default();
            let count = |contents: &mut Contents, rows: &Rows| {
                rows.chosen.iter().for_each(|&row| rows.add_content(COMMON.len(), row, contents));
            };
            let parts = self.in_parallel(&[column::CONTENT_KEY], &|| leaders.clone(), &count)?;
            parts.into_iter().for_each(|part| audience.contents.merge(part));
        }
        let urls = self.urls_of(audience.contents.leaders())?;
        let Insights { top_content, terminals, ended_early, .. } = audience.into_insights(length, &urls);
        Ok(Insights { top_content, terminals, ended_early, ..sessions })
    }

    /// Looks each leader's URL up in a row group that has it.
    pub fn urls_of(&self, mut leaders: Vec<(u64, Demand)>) -> Result<Urls> {
        leaders.sort_by_key(|(_, demand)| demand.place);
        let mut unnamed: foldhash::HashSet<u64> = leaders.iter().map(|&(key, _)| key).collect();
        let mut urls = Urls::new();
        let mut open = None;
        for here in leaders.chunk_by(|(_, one), (_, other)| one.place == other.place) {
            let is_any_unnamed = |unnamed: &foldhash::HashSet<u64>| here.iter().any(|(key, _)| unnamed.contains(key));
            if !is_any_unnamed(&unnamed) {
                continue;
            }
            let (segment, group) = here[0].1.place;
            let reader = match open.take() {
                Some((known, reader)) if known == segment => reader,
                _ => self.segments.open(segment as usize)?,
            };
            reader.scan(group as usize, &[column::CONTENT_KEY, column::UPSTREAM_URI], &mut |columns| {
                for row in 0..columns.rows {
                    if let Some(key) = columns.number(0, row).filter(|key| unnamed.remove(key)) {
                        urls.insert(key, content_name(columns.text(1, row).unwrap_or_default()));
                    }
                }
                is_any_unnamed(&unnamed)
            })?;
            open = Some((segment, reader));
        }
        Ok(urls)
    }

    /// Shows every row to `visit`, with [`COMMON`] and then `more` as its columns. Returns what each thread gathered.
    pub fn in_parallel<T: Send>(
        &self,
        more: &[Column],
        fresh: &(dyn Fn() -> T + Sync),
        visit: &(dyn Fn(&mut T, &Rows) + Sync),
    ) -> Result<Vec<T>> {
        let host = (!self.query.hosts.is_empty()).then_some(column::HOST);
        let columns: Vec<Column> =
            COMMON.iter().chain(more).chain(self.filter_columns()).copied().chain(host).collect();
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
        // A segment in a bucket is fetched whole, so only one thread reads it.
        let most = if self.segments.are_remote() { 1 } else { threads };
        let parts = self.segments.list.iter().enumerate().flat_map(|(index, segment)| {
            let count = (segment.records.div_ceil(PART_RECORDS) as usize).clamp(1, most);
            (0..count).map(move |part| (index, part, count))
        });
        // Each thread's share is fixed, so that sums of fractions come out the same each time.
        let work = |thread: usize| {
            let mut gathered = fresh();
            for (index, part, count) in parts.clone().skip(thread).step_by(threads) {
                self.read_part(index, (part, count), &columns, &mut |rows| visit(&mut gathered, rows))?;
            }
            Ok(gathered)
        };
        std::thread::scope(|scope| {
            let running: Vec<_> = (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
            running.into_iter().map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic))).collect()
        })
    }

    fn filter_columns(&self) -> &[Column] {
        self.query.filter.as_ref().map_or(&[], RowFilter::columns)
    }

    /// The last of `wanted` are the filter's columns, and then the host if the query has `hosts`.
    fn read_part(
        &self,
        index: usize,
        (part, count): (usize, usize),
        wanted: &[Column],
        visit: &mut dyn FnMut(&Rows),
    ) -> Result<()> {
        let segment = &self.segments.list[index];
        let Query { period, hosts, filter, .. } = self.query;
        let sieve = Sieve { period: *period, filter: filter.as_ref() };
        let Some((reader, groups)) = self.segments.open_sifted(index, &sieve)? else { return Ok(()) };
        let host = wanted.len() - usize::from(!hosts.is_empty());
        let first_of_filter = host - self.filter_columns().len();
        let mut chosen = Vec::new();
        for group in groups.iter().skip(part).step_by(count).map(|group| group.number) {
            reader.scan(group, wanted, &mut |columns| {
                let is_chosen = |&row: &usize| {
                    sieve.has_time(columns.number(0, row))
                        && (hosts.is_empty() || hosts.iter().any(|pattern| pattern.matches(columns.text(host, row))))
                        && sieve.filter.is_none_or(|filter| filter.matches(columns, first_of_filter, row))
                };
                chosen.clear();
                chosen.extend((0..columns.rows).filter(is_chosen));
                visit(&Rows { columns, chosen: &chosen, source: &segment.source, place: (index as u32, group as u32) });
                true
            })?;
        }
        Ok(())
    }
}
