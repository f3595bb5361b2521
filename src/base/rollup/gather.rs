//! Sums requests in memory, until they are committed.

use foldhash::HashMap;

use crate::base::rollup::key::{Key, MAX_NAME};
use crate::base::rollup::row::{BUCKET, DAY_BUCKETS, Overflow, Request};
use crate::base::rollup::sheet::{OpenSheet, Sheet};
use crate::base::rollup::sums::Sums;

/// With more open rows or sheets than this, all are packed, which takes a fifth of the memory.
const MAX_OPEN_ROWS: usize = 100_000;
const MAX_OPEN_SHEETS: usize = 20_000;

/// A bucket, and a node.
type Place = (u64, Option<String>);

#[derive(Debug, Default)]
pub struct Rollups {
    /// The node of the requests that are being added, and the bucket of the last.
    place: Place,
    /// The mark that those requests get for their node.
    overflow: Overflow,
    /// Where the sheet of that place is in `open`, if that is known.
    current: Option<usize>,
    open: Vec<(Place, OpenSheet)>,
    index: HashMap<Place, usize>,
    open_rows: usize,
    /// There may be several of one place.
    packed: Vec<Sheet>,
    key: Vec<u8>,
}

impl Rollups {
    /// Names the edge that sent the requests which follow.
    #[inline]
    pub fn set_node(&mut self, node: Option<&str>) {
        let is_too_long = node.is_some_and(|node| node.len() > MAX_NAME);
        self.overflow = if is_too_long { Overflow::Node } else { Overflow::None };
        let node = node.filter(|node| !node.is_empty() && !is_too_long);
        if self.place.1.as_deref() != node {
            self.place.1 = node.map(str::to_owned);
            self.current = None;
        }
    }

    /// `day` is the one that the request is stored under. It counts only if the request has no time.
    #[inline]
    pub fn add(&mut self, request: &Request, day: u64) {
        let bucket = request.time.map_or(day * DAY_BUCKETS, |time| time / BUCKET);
        let at = match self.current {
            Some(at) if self.place.0 == bucket => at,
            _ => self.turn_to(bucket),
        };
        let key = Key::of(request).marked(self.overflow);
        let sums = Sums::of_one(request.measures);
        match self.open[at].1.row_of(&key) {
            Some(row) => row.merge(&sums),
            None => self.add_under_new_key(at, key, &sums),
        }
    }

    #[inline(never)]
    fn add_under_new_key(&mut self, at: usize, key: Key, sums: &Sums) {
        key.write(&mut self.key);
        let sheet = &mut self.open[at].1;
        let before = sheet.rows();
        sheet.add(&self.key, sums);
        self.open_rows += sheet.rows() - before;
        self.pack_if_large();
    }

    #[inline(never)]
    fn turn_to(&mut self, bucket: u64) -> usize {
        self.place.0 = bucket;
        let at = self.index.get(&self.place).copied().unwrap_or_else(|| self.open_sheet(self.place.clone()));
        self.current = Some(at);
        at
    }

    fn open_sheet(&mut self, place: Place) -> usize {
        self.index.insert(place.clone(), self.open.len());
        self.open.push((place, OpenSheet::default()));
        self.open.len() - 1
    }

    #[inline]
    fn pack_if_large(&mut self) {
        if self.open_rows > MAX_OPEN_ROWS || self.open.len() > MAX_OPEN_SHEETS {
            self.pack();
        }
    }

    #[cold]
    fn pack(&mut self) {
        self.packed.extend(self.open.drain(..).map(|((bucket, node), sheet)| sheet.pack(bucket, node)));
        self.clear_open();
    }

    fn clear_open(&mut self) {
        self.open.clear();
        self.index.clear();
        self.open_rows = 0;
        self.current = None;
    }

    pub fn clear(&mut self) {
        self.clear_open();
        self.packed.clear();
    }

    /// Adds all that another has gathered, and leaves it empty.
    pub fn take_from(&mut self, other: &mut Rollups) {
        for (place, mut theirs) in other.open.drain(..) {
            let at = self.index.get(&place).copied().unwrap_or_else(|| self.open_sheet(place));
            let sheet = &mut self.open[at].1;
            let before = sheet.rows();
            sheet.take_from(&mut theirs);
            self.open_rows += sheet.rows() - before;
        }
        self.packed.append(&mut other.packed);
        other.clear();
        self.pack_if_large();
    }

    /// Gives up all that it has gathered, in order of bucket and node.
    pub fn take(&mut self) -> Vec<Sheet> {
        self.pack();
        let mut sheets = std::mem::take(&mut self.packed);
        sheets.sort_by(|one, other| (one.bucket, &one.node).cmp(&(other.bucket, &other.node)));
        sheets
    }
}
