//! The texts of one column of a row group, kept as Parquet's plain encoding has them: each after its length.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::base::scan;
use crate::base::uri;

const LENGTH_SIZE: usize = size_of::<u32>();

/// Texts, end to end.
#[derive(Clone, Default)]
struct Entries {
    bytes: Vec<u8>,
    /// Where each begins, with its length.
    starts: Vec<u32>,
}

impl Entries {
    #[inline]
    fn push(&mut self, text: &[u8]) {
        self.starts.push(self.bytes.len() as u32);
        self.bytes.extend_from_slice(&(text.len() as u32).to_le_bytes());
        self.bytes.extend_from_slice(text);
    }

    #[inline]
    fn encoded(&self, index: u32) -> &[u8] {
        let end = self.starts.get(index as usize + 1).map_or(self.bytes.len(), |&end| end as usize);
        &self.bytes[self.starts[index as usize] as usize..end]
    }

    #[inline]
    fn get(&self, index: u32) -> &[u8] {
        &self.encoded(index)[LENGTH_SIZE..]
    }
}

#[derive(Clone, Default)]
pub struct Texts {
    entries: Entries,
    /// Whether each different text has one entry. If not, each value has its own.
    is_dictionary: bool,
    /// The entry of each value, in a dictionary.
    indexes: Vec<u32>,
    known: HashTable<u32>,
    hashing: RandomState,
}

impl Texts {
    pub fn plain() -> Texts {
        Texts::default()
    }

    pub fn dictionary() -> Texts {
        Texts { is_dictionary: true, ..Texts::default() }
    }

    /// It keeps about the memory that it was using, and not the most that it has ever used.
    pub fn clear(&mut self) {
        self.entries.bytes.shrink_to(2 * self.entries.bytes.len());
        self.entries.bytes.clear();
        self.entries.starts.clear();
        self.indexes.clear();
        self.known.clear();
    }

    /// A byte that is not UTF-8 becomes `%XX`.
    #[inline]
    pub fn push(&mut self, text: &[u8]) {
        match self.indexes.last() {
            Some(&last) if self.entries.get(last) == text => self.indexes.push(last),
            _ => self.push_other(text),
        }
    }

    fn push_other(&mut self, text: &[u8]) {
        let Texts { entries, indexes, known, hashing, .. } = self;
        let hash = self.is_dictionary.then(|| hashing.hash_one(text));
        if let Some(&index) = hash.and_then(|hash| known.find(hash, |&index| entries.get(index) == text)) {
            return indexes.push(index);
        }
        if scan::has_any(text, |byte| !byte.is_ascii()) && std::str::from_utf8(text).is_err() {
            let mut valid = Vec::new();
            uri::push_utf8(text, &mut valid);
            return self.push(&valid);
        }
        let index = entries.starts.len() as u32;
        entries.push(text);
        if let Some(hash) = hash {
            known.insert_unique(hash, index, |&index| hashing.hash_one(entries.get(index)));
            indexes.push(index);
        }
    }

    /// Every value at least once.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        (0..self.entries.starts.len() as u32).map(|index| self.entries.get(index))
    }

    /// The bytes of its dictionary's page, and each value's place in that.
    pub fn as_dictionary(&self) -> Option<(&[u8], &[u32])> {
        self.is_dictionary.then_some((&self.entries.bytes, &self.indexes))
    }

    /// Each value with its length before it.
    pub fn encoded_values(&self) -> impl Iterator<Item = &[u8]> {
        let count = if self.is_dictionary { self.indexes.len() } else { self.entries.starts.len() };
        (0..count).map(|value| self.entries.encoded(self.indexes.get(value).copied().unwrap_or(value as u32)))
    }
}
