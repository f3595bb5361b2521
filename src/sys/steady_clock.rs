//! The time that things expire by. What it believes is kept in a file, so that a restart does not make a jump true.

mod belief;

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, UNIX_EPOCH};

use crate::base::time::Timestamp;
use crate::sys::clock::{self, Moment};
use crate::sys::disk;
use crate::sys::mutex::lock;
use belief::{Belief, Change, Reading};

const FILE: &str = "clock.json";
/// After a reboot, the file's age looks like time that the machine was off.
const SAVE_INTERVAL: Duration = Duration::from_mins(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

pub struct SteadyClock {
    path: PathBuf,
    kept: Mutex<Kept>,
}

struct Kept {
    belief: Belief,
    save_at: Moment,
}

fn read_clocks() -> Reading {
    Reading { wall: clock::now(), uptime: clock::uptime(), boot: clock::boot_id() }
}

/// The last write to a file, as a reading from some earlier boot.
fn last_write(path: &Path) -> Option<Reading> {
    let since_epoch = path.metadata().ok()?.modified().ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some(Reading { wall: Timestamp::EARLIEST + since_epoch, uptime: Duration::MAX, boot: String::new() })
}

impl SteadyClock {
    /// Call it before the ledger is opened. If the folder has no readable belief, the ledger's last write stands in.
    pub fn open(folder: &Path, ledger: &Path) -> SteadyClock {
        let path = folder.join(FILE);
        let saved = std::fs::read(&path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let belief = saved.unwrap_or_else(|| {
            let belief = Belief::new(last_write(ledger).unwrap_or_else(read_clocks));
            // Opening the ledger writes to it, so what its last write showed must be kept first. On a full disk that
            // write fails too.
            if ledger.exists()
                && let Ok(json) = serde_json::to_vec(&belief)
            {
                _ = disk::write_private(&path, &json);
            }
            belief
        });
        SteadyClock { path, kept: Mutex::new(Kept { belief, save_at: Moment::now() }) }
    }

    /// The time to compare a record's own date with. It follows a jump ahead only once that has lasted a day.
    pub fn now(&self) -> Timestamp {
        self.ask(Belief::steady)
    }

    /// The time to mark a thing with that is to expire.
    pub fn stamp(&self) -> Timestamp {
        self.ask(Belief::stamp)
    }

    /// Whatever this machine stamped before this time is at least `age` old.
    pub fn expiry(&self, age: Duration) -> Timestamp {
        self.ask(|belief| belief.expiry(age))
    }

    fn ask(&self, question: impl FnOnce(&Belief) -> Timestamp) -> Timestamp {
        let mut kept = lock(&self.kept);
        let change = kept.belief.observe(read_clocks());
        if change == Change::Jumped {
            let now = clock::now();
            tracing::info!(
                "the clock says {now}, which cdnilog cannot confirm after a long stop, an upgrade or a change of the clock; to be safe, nothing expires by it for a day, and there is nothing to do if it is right"
            );
        }
        if change != Change::None || Moment::now() >= kept.save_at {
            // Expiry is what frees a full disk, so it goes on. The older file doubts more after a restart, never less.
            let is_saved =
                serde_json::to_vec(&kept.belief).is_ok_and(|json| disk::write_private(&self.path, &json).is_ok());
            kept.save_at = Moment::now() + if is_saved { SAVE_INTERVAL } else { RETRY_INTERVAL };
        }
        question(&kept.belief).whole_millisecond()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::clock::simulated::{self, Clock};

    const YEAR: Duration = Duration::from_hours(365 * 24);

    fn now_after_start(folder: &Path) -> Timestamp {
        SteadyClock::open(folder, &folder.join("ledger")).now()
    }

    #[test]
    fn a_jump_is_doubted_after_a_restart_and_after_a_reboot() {
        let folder = tempfile::tempdir().unwrap();
        let right = Clock { wall: "2026-03-01".parse().unwrap(), uptime: Duration::from_secs(9), boot: 1 };
        simulated::set(right);
        assert_eq!(now_after_start(folder.path()), right.wall);
        for boot in [1, 2] {
            simulated::set(Clock { wall: right.wall + YEAR, boot, ..right });
            assert_eq!(now_after_start(folder.path()), right.wall);
        }
        simulated::advance(Duration::from_hours(24));
        assert_eq!(now_after_start(folder.path()), clock::now());
    }

    #[test]
    fn the_ledgers_last_write_stands_in_for_a_damaged_belief() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(FILE), "{").unwrap();
        let ledger = std::fs::File::create(folder.path().join("ledger")).unwrap();
        ledger.set_modified(UNIX_EPOCH + YEAR * 50).unwrap();
        simulated::set(Clock { wall: Timestamp::EARLIEST + YEAR * 55, uptime: Duration::ZERO, boot: 1 });
        assert_eq!(now_after_start(folder.path()), Timestamp::EARLIEST + YEAR * 50);
    }
}
