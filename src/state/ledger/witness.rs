//! A file beside the ledger with the number of its last commit.
//!
//! SQLite takes a write-ahead log that is cut or zeroed for one that was never finished, and says nothing.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::base::quantity::counted;
use crate::state::ledger::db::{Db, damaged};
use crate::state::ledger::records::Single;
use crate::sys::error::{Doing, Result};

const COMMITS: Single<u64> = Single::new("commits");

pub struct Witness(File);

impl Witness {
    fn path(ledger: &Path) -> PathBuf {
        ledger.with_extension("witness")
    }

    pub fn open(ledger: &Path) -> Result<Witness> {
        let path = Witness::path(ledger);
        let file = File::options().write(true).create(true).truncate(false).mode(0o640).open(&path);
        file.map(Witness).doing("open", path.display())
    }

    /// It is written after the commit, and not synced, so it may be behind and is never ahead.
    pub fn record(&self, number: u64) {
        _ = self.0.write_all_at(format!("{number:020} {number:020}\n").as_bytes(), 0);
    }

    /// One that is damaged or missing has seen nothing.
    pub fn last_commit(ledger: &Path) -> u64 {
        let text = std::fs::read_to_string(Witness::path(ledger)).unwrap_or_default();
        let agreed = text.trim_end().split_once(' ').filter(|(first, second)| first == second);
        agreed.and_then(|(number, _)| number.parse().ok()).unwrap_or(0)
    }
}

/// Returns the number of the commit that is under way.
pub fn count_commit(db: &Db) -> Result<u64> {
    let number = db.single(COMMITS)?.unwrap_or(0) + 1;
    db.put_single(COMMITS, &number)?;
    Ok(number)
}

/// `witnessed` must have been read before the transaction began.
pub fn check_commits(db: &Db, witnessed: u64) -> Result<()> {
    match witnessed.saturating_sub(db.single(COMMITS)?.unwrap_or(0)) {
        0 => Ok(()),
        lost => Err(damaged(format!("it lacks its last {}, or is an older copy", counted(lost, "commit")))),
    }
}
