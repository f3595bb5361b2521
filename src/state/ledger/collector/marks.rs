//! The marks of the requests that came lately in a CDN's own logs, in 8 bytes each. One with no id has a hash of its line.
//!
//! A request's time is part of its mark, so they are kept by period, and only a new file's own periods are read.

use std::collections::BTreeMap;

use rusqlite::Row;

use crate::base::time::Timestamp;
use crate::state::ledger::collector::log_file::MarkSet;
use crate::state::ledger::db::{Db, damaged, signed, unsigned};
use crate::sys::error::Result;

pub(super) const SCHEMA: &str = "
    CREATE TABLE mark_sets (id INTEGER PRIMARY KEY, source TEXT NOT NULL, name TEXT NOT NULL, until INTEGER NOT NULL,
        loaded INTEGER NOT NULL, UNIQUE (source, name));
    CREATE INDEX mark_sets_by_age ON mark_sets (until);
    CREATE INDEX mark_sets_unloaded ON mark_sets (source) WHERE NOT loaded;
    CREATE TABLE marks (source TEXT NOT NULL, period INTEGER NOT NULL, mark_set INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE INDEX marks_by_period ON marks (source, period);
    CREATE INDEX marks_by_set ON marks (mark_set);
";

/// By period.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marks(pub BTreeMap<u32, Vec<u64>>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a set of requests' marks does not match its checksum")]
pub struct DamagedMarks;

/// Words of 64 bits: each period, its count and its marks. A CRC-32 ends them.
fn to_bytes<'m>(periods: impl IntoIterator<Item = (&'m u32, &'m Vec<u64>)>) -> Vec<u8> {
    let mut out = Vec::new();
    for (&period, marks) in periods {
        out.extend([period.into(), marks.len() as u64].iter().chain(marks).flat_map(|word| word.to_le_bytes()));
    }
    out.extend(crc32fast::hash(&out).to_le_bytes());
    out
}

impl Marks {
    pub fn to_bytes(&self) -> Vec<u8> {
        to_bytes(&self.0)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Marks, DamagedMarks> {
        let (body, stated) = bytes.split_last_chunk().ok_or(DamagedMarks)?;
        if crc32fast::hash(body).to_le_bytes() != *stated {
            return Err(DamagedMarks);
        }
        let mut words = body.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        let mut marks = Marks::default();
        while let (Some(period), Some(count)) = (words.next(), words.next()) {
            marks.0.insert(period as u32, words.by_ref().take(count as usize).collect());
        }
        Ok(marks)
    }
}

pub(super) fn from_row(row: &Row) -> Result<Marks> {
    Marks::from_bytes(row.get_ref(0)?.as_bytes().map_err(damaged)?).map_err(damaged)
}

impl Db<'_> {
    /// Lists a set whose marks are still to be loaded, unless it is listed.
    pub(super) fn add_mark_set(&self, source: &str, set: &MarkSet) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO mark_sets (source, name, until, loaded) VALUES (?, ?, ?, FALSE)";
        self.execute(sql, (source, &set.name, signed(set.until.0))).map(drop)
    }

    pub(super) fn mark_sets(&self, source: &str) -> Result<Vec<MarkSet>> {
        self.rows("SELECT name, until FROM mark_sets WHERE source = ?", [source], |row| {
            Ok(MarkSet { name: row.get(0)?, until: Timestamp(unsigned(row, 1)?) })
        })
    }

    pub fn unloaded_mark_sets(&self, source: &str) -> Result<Vec<String>> {
        let sql = "SELECT name FROM mark_sets INDEXED BY mark_sets_unloaded WHERE NOT loaded AND source = ?";
        self.rows(sql, [source], |row| Ok(row.get(0)?))
    }

    /// Fills a listed set, unless that has been done.
    pub fn load_marks(&self, source: &str, name: &str, marks: &Marks) -> Result<()> {
        let sql = "UPDATE mark_sets SET loaded = TRUE WHERE source = ? AND name = ? AND NOT loaded RETURNING id";
        for set in self.rows(sql, (source, name), |row| Ok(row.get::<_, i64>(0)?))? {
            for entry @ (period, _) in &marks.0 {
                self.execute("INSERT INTO marks VALUES (?, ?, ?, ?)", (source, period, set, to_bytes([entry])))?;
            }
        }
        Ok(())
    }

    /// Shows each of a source's sets to `visit`, with its name.
    pub fn each_mark_set(&self, source: &str, mut visit: impl FnMut(&str, Marks) -> Result<()>) -> Result<()> {
        self.each("SELECT id, name FROM mark_sets WHERE source = ?", [source], |set| {
            let parts = self.rows("SELECT data FROM marks WHERE mark_set = ?", [set.get::<_, i64>(0)?], from_row)?;
            visit(&set.get::<_, String>(1)?, Marks(parts.into_iter().flat_map(|part| part.0).collect()))
        })
    }

    pub fn each_mark(&self, source: &str, period: u32, mut visit: impl FnMut(u64)) -> Result<()> {
        self.each("SELECT data FROM marks WHERE source = ? AND period = ?", (source, period), |row| {
            from_row(row)?.0.into_values().flatten().for_each(&mut visit);
            Ok(())
        })
    }

    /// The source and the name of some of the sets that could be forgotten by this time.
    pub fn expired_mark_sets(&self, time: Timestamp) -> Result<Vec<(String, String)>> {
        let sql = "SELECT source, name FROM mark_sets WHERE until < ? LIMIT 100";
        self.rows(sql, [signed(time.0)], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    pub fn remove_mark_set(&self, source: &str, name: &str) -> Result<()> {
        let sql = "DELETE FROM marks WHERE mark_set = (SELECT id FROM mark_sets WHERE source = ? AND name = ?)";
        self.execute(sql, (source, name))?;
        self.execute("DELETE FROM mark_sets WHERE source = ? AND name = ?", (source, name)).map(drop)
    }
}
