//! What a source's pullers have dealt with: files, a feed's entries and its pages.
//!
//! A key is kept as 64 bits of its SHA-256, within a numbered scope, which takes about 17 bytes.

use sha2::{Digest, Sha256};

use crate::state::ledger::db::{Db, signed};
use crate::sys::error::Result;

fn hash(key: &str) -> i64 {
    let mut start = [0; 8];
    start.copy_from_slice(&Sha256::digest(key)[..8]);
    i64::from_le_bytes(start)
}

fn pages_of(source: &str) -> String {
    format!("{source} pages")
}

/// A feed's pages have a scope of their own, so that they can be forgotten together.
fn scope(source: &str, key: &str) -> String {
    if key.starts_with("page ") { pages_of(source) } else { source.to_owned() }
}

impl Db<'_> {
    pub fn has_seen(&self, source: &str, key: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM seen WHERE scope = (SELECT id FROM scopes WHERE name = ?) AND hash = ?";
        self.exists(sql, (scope(source, key), hash(key)))
    }

    pub fn mark_seen(&self, source: &str, key: &str) -> Result<()> {
        let scope = scope(source, key);
        self.execute("INSERT OR IGNORE INTO scopes (name) VALUES (?)", [&scope])?;
        let [id] = self.numbers("SELECT id FROM scopes WHERE name = ?", [&scope])?;
        self.execute("INSERT OR IGNORE INTO seen VALUES (?, ?)", (signed(id), hash(key))).map(drop)
    }

    /// Has a file pulled again, and with it the pages of a feed that lead to it.
    pub fn forget_seen(&self, source: &str, key: &str) -> Result<()> {
        let sql = "DELETE FROM seen WHERE scope = (SELECT id FROM scopes WHERE name = ?) AND hash = ?";
        self.execute(sql, (scope(source, key), hash(key)))?;
        self.forget_pages(source)
    }

    /// Has a source's feeds walked again, through all their archives.
    pub fn forget_pages(&self, source: &str) -> Result<()> {
        self.execute("DELETE FROM seen WHERE scope = (SELECT id FROM scopes WHERE name = ?)", [pages_of(source)])
            .map(drop)
    }
}
