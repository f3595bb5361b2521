//! The rows of one node and one bucket: packed as they are kept, or open to be added to.
//!
//! Packed rows are in the order of their keys. Each has how much of the key before it is repeated, the rest of its key,
//! and its sums. Whole numbers are varints.

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use prost::encoding::{decode_varint, encode_varint};
use serde::{Deserialize, Serialize};

use crate::base::rollup::key::Key;
use crate::base::rollup::row::{Overflow, Rollup};
use crate::base::rollup::sums::{Sums, Throughput};

/// Past this many rows, new ones lose their ccid, so that many ccids cannot cost a bill its hosts.
pub const MAX_CCID_ROWS: usize = 5000;
/// Past this many, they lose their host and region too. What is left is bounded by the number of statuses.
pub const MAX_ROWS: usize = 10_000;

const HAS_HIGH_BYTES: u8 = 1;
const HAS_ODD_SIZES: u8 = 2;
const HAS_THROUGHPUT: u8 = 4;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a sheet of rollups is malformed")]
pub struct Malformed;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sheet {
    /// Records that lost their time are in the first bucket of the day that they are stored under.
    pub bucket: u64,
    pub node: Option<String>,
    #[serde(with = "base_64")]
    pub rows: Vec<u8>,
}

mod base_64 {
    use base64::Engine;
    use base64::prelude::BASE64_STANDARD;
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

fn push_sums(sums: &Sums, out: &mut Vec<u8>) {
    let high_bytes = (sums.bytes >> 64) as u64;
    let has_odd_sizes = sums.body_sizes > 0 || sums.sizeless > 0;
    let Throughput { count, sum, least, most } = sums.throughput;
    let flags = [(HAS_HIGH_BYTES, high_bytes > 0), (HAS_ODD_SIZES, has_odd_sizes), (HAS_THROUGHPUT, count > 0)];
    out.push(flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).sum());
    encode_varint(sums.requests, out);
    encode_varint(sums.bytes as u64, out);
    if high_bytes > 0 {
        encode_varint(high_bytes, out);
    }
    if has_odd_sizes {
        encode_varint(sums.body_sizes, out);
        encode_varint(sums.sizeless, out);
    }
    if count > 0 {
        encode_varint(count, out);
        out.extend_from_slice(&sum.to_le_bytes());
    }
    if count > 1 {
        out.extend_from_slice(&least.to_le_bytes());
        out.extend_from_slice(&most.to_le_bytes());
    }
}

#[inline]
fn take_number(rest: &mut &[u8]) -> Option<u64> {
    decode_varint(rest).ok()
}

#[inline]
fn take_rate(rest: &mut &[u8]) -> Option<f64> {
    Some(f64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?))
}

#[inline]
fn take_sums(rest: &mut &[u8]) -> Option<Sums> {
    let flags = *rest.split_off_first()?;
    let mut sums = Sums { requests: take_number(rest)?, bytes: take_number(rest)?.into(), ..Sums::default() };
    if flags & HAS_HIGH_BYTES != 0 {
        sums.bytes |= u128::from(take_number(rest)?) << 64;
    }
    if flags & HAS_ODD_SIZES != 0 {
        sums.body_sizes = take_number(rest)?;
        sums.sizeless = take_number(rest)?;
    }
    if flags & HAS_THROUGHPUT != 0 {
        let count = take_number(rest)?;
        let sum = take_rate(rest)?;
        sums.throughput = match count {
            1 => Throughput::of_one(sum),
            _ => Throughput { count, sum, least: take_rate(rest)?, most: take_rate(rest)? },
        };
    }
    Some(sums)
}

#[inline]
fn as_text(bytes: Option<&[u8]>) -> Option<Option<&str>> {
    bytes.map(std::str::from_utf8).transpose().ok()
}

impl Sheet {
    /// A sheet of requests of which only the sums are known.
    pub fn of_totals(bucket: u64, sums: &Sums) -> Sheet {
        let key = Key::of(&Default::default());
        let mut bytes = Vec::new();
        Key { is_timeless: false, ..key }.marked(Overflow::All).write(&mut bytes);
        let mut open = OpenSheet::default();
        open.add(&bytes, sums);
        open.pack(bucket, None)
    }

    #[inline]
    fn each_packed(&self, mut visit: impl FnMut(&[u8], Sums) -> Option<()>) -> Result<(), Malformed> {
        let rest = &mut &self.rows[..];
        let mut key = Vec::new();
        let mut take_row = |rest: &mut &[u8]| {
            key.truncate(take_number(rest)? as usize);
            let length = take_number(rest)? as usize;
            key.extend_from_slice(rest.split_off(..length)?);
            visit(&key, take_sums(rest)?)
        };
        while !rest.is_empty() {
            take_row(rest).ok_or(Malformed)?;
        }
        Ok(())
    }

    /// Shows `visit` each row. Those of one host come together.
    pub fn each(&self, source: &str, mut visit: impl FnMut(&Rollup)) -> Result<(), Malformed> {
        self.each_packed(|key, sums| {
            let key = Key::read(key)?;
            visit(&Rollup {
                bucket: (!key.is_timeless).then_some(self.bucket),
                source,
                node: self.node.as_deref(),
                host: as_text(key.host)?,
                ccid: as_text(key.ccid)?,
                status: key.status,
                is_hit: key.is_hit,
                region: as_text(key.region)?,
                overflow: key.overflow,
                sums,
            });
            Some(())
        })
    }
}

/// The same additions, in the same order, always leave the same rows. So every collector of a store has the same.
#[derive(Debug, Default)]
pub struct OpenSheet {
    /// Each with the bytes of its key.
    rows: HashTable<(Box<[u8]>, Sums)>,
    hashing: RandomState,
    overflow: Overflow,
    /// Room for a key that is being made.
    spare: Vec<u8>,
}

fn hash(key: &[u8], hashing: &RandomState) -> u64 {
    Key::read(key).map_or(0, |key| key.hash(hashing))
}

impl OpenSheet {
    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    /// The widest mark that a row has.
    pub fn overflow(&self) -> Overflow {
        self.overflow
    }

    /// Opens a sheet as it is, whatever its size.
    pub fn unpack(sheet: &Sheet) -> Result<OpenSheet, Malformed> {
        let mut open = OpenSheet::default();
        sheet.each_packed(|key, sums| {
            open.overflow = open.overflow.max(Key::read(key)?.overflow);
            open.insert(key, sums);
            Some(())
        })?;
        Ok(open)
    }

    /// Adds another's rows, each with at least this mark.
    pub fn add_sheet(&mut self, sheet: &Sheet, overflow: Overflow) -> Result<(), Malformed> {
        let mut marked = Vec::new();
        sheet.each_packed(|key, sums| {
            Key::read(key)?.marked(overflow).write(&mut marked);
            self.add(&marked, &sums);
            Some(())
        })
    }

    /// A key with a name that [`Key::write`] would change has no row.
    #[inline(always)]
    pub(super) fn row_of(&mut self, key: &Key) -> Option<&mut Sums> {
        self.rows.find_mut(key.hash(&self.hashing), |(bytes, _)| key.is(bytes)).map(|(_, sums)| sums)
    }

    pub(super) fn add(&mut self, key: &[u8], sums: &Sums) {
        match self.rows.find_mut(hash(key, &self.hashing), |(bytes, _)| **bytes == *key) {
            Some((_, known)) => known.merge(sums),
            None => self.admit(key, sums),
        }
    }

    /// The key has no row yet.
    fn insert(&mut self, key: &[u8], sums: Sums) {
        let hashing = &self.hashing;
        self.rows.insert_unique(hash(key, hashing), (key.into(), sums), |(bytes, _)| hash(bytes, hashing));
    }

    /// Finds a row for the sums of a key that has none. The key's bytes are ones that [`Key::write`] made.
    #[inline(never)]
    fn admit(&mut self, bytes: &[u8], sums: &Sums) {
        let key = Key::read(bytes).expect("a key that was written can be read");
        let mark = match self.rows.len() {
            MAX_CCID_ROWS.. if key.ccid.is_some() => Overflow::Ccid,
            MAX_ROWS.. if key.host.or(key.region).is_some() => Overflow::Host,
            _ => {
                self.overflow = self.overflow.max(key.overflow);
                self.insert(bytes, *sums);
                return;
            }
        };
        let mut marked = std::mem::take(&mut self.spare);
        key.marked(mark).write(&mut marked);
        self.add(&marked, sums);
        self.spare = marked;
    }

    /// Adds another's rows, and leaves it with none.
    pub(super) fn take_from(&mut self, other: &mut OpenSheet) {
        if self.rows.is_empty() {
            return std::mem::swap(self, other);
        }
        if self.rows.len() + other.rows.len() > MAX_CCID_ROWS {
            other.sorted().into_iter().for_each(|(key, sums)| self.add(key, sums));
        } else {
            other.rows.iter().for_each(|(key, sums)| self.add(key, sums));
        }
        *other = OpenSheet::default();
    }

    fn sorted(&self) -> Vec<(&[u8], &Sums)> {
        let mut rows: Vec<(&[u8], &Sums)> = self.rows.iter().map(|(key, sums)| (&key[..], sums)).collect();
        rows.sort_unstable_by_key(|&(key, _)| key);
        rows
    }

    pub fn pack(&self, bucket: u64, node: Option<String>) -> Sheet {
        let mut rows = Vec::new();
        let mut previous: &[u8] = &[];
        for (key, sums) in self.sorted() {
            let repeated = key.iter().zip(previous).take_while(|(own, theirs)| own == theirs).count();
            encode_varint(repeated as u64, &mut rows);
            encode_varint((key.len() - repeated) as u64, &mut rows);
            rows.extend_from_slice(&key[repeated..]);
            push_sums(sums, &mut rows);
            previous = key;
        }
        rows.shrink_to_fit();
        Sheet { bucket, node, rows }
    }
}
