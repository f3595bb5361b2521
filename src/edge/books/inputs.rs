//! One input's counts and quarantine.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::state::ledger::{Clocks, InputState};
use crate::state::quarantine;
use crate::sys::clock;
use crate::sys::disk;
use crate::sys::error::Result;

/// The two clocks are not read at the same instant, so a smaller difference is no step.
const LEAST_STEP: Duration = Duration::from_secs(1);

pub struct InputBook {
    pub name: String,
    pub state: InputState,
    pub has_changed: bool,
    pub quarantine: PathBuf,
    /// The length at which the quarantine is full.
    pub quarantine_size: u64,
}

impl InputBook {
    pub fn new(root: &Path, name: String, state: InputState) -> InputBook {
        let quarantine = quarantine::path(root, &name);
        InputBook { name, state, has_changed: false, quarantine, quarantine_size: u64::MAX }
    }

    /// Takes note of any step of the clock since the last call, and returns whether there was one.
    pub fn watch_clock(&mut self) -> bool {
        let now = Clocks { time: clock::now(), uptime: clock::uptime(), boot: clock::boot_id() };
        let Some(earlier) = self.state.clocks.replace(now.clone()) else { return false };
        // Across a reboot at least the uptime has passed.
        let passed = if earlier.boot == now.boot { now.uptime.saturating_sub(earlier.uptime) } else { now.uptime };
        let expected = earlier.time + passed;
        let back = expected.since(now.time);
        if back >= LEAST_STEP {
            self.state.stepped_back = self.state.stepped_back.saturating_add(back);
        }
        let has_stepped = back.max(now.time.since(expected)) >= LEAST_STEP;
        self.has_changed |= has_stepped;
        has_stepped
    }

    /// It has been read to its end, so no line is left that an earlier step of the clock has dated.
    pub fn forget_steps(&mut self) {
        self.has_changed |= !std::mem::take(&mut self.state.stepped_back).is_zero();
    }

    pub fn is_quarantine_full(&self) -> bool {
        self.state.quarantine_length >= self.quarantine_size
    }

    fn length_on_disk(&self) -> u64 {
        self.quarantine.metadata().map_or(0, |metadata| metadata.len())
    }

    pub fn is_quarantine_edited(&self) -> bool {
        self.length_on_disk() != self.state.quarantine_length
    }

    pub fn measure_quarantine(&mut self) {
        self.note_quarantine_length(self.length_on_disk());
    }

    /// An operator may empty or edit the quarantine. No retry can then vouch for what was in it.
    pub fn note_quarantine_length(&mut self, found: u64) {
        if found != self.state.quarantine_length {
            let quarantined = std::mem::take(&mut self.state.quarantined_times);
            self.state.discarded_times.extend(quarantined.spans().iter().copied());
            self.state.quarantine_length = found;
            self.has_changed = true;
        }
    }

    /// Where a retry writes the lines that still fail.
    pub fn next_quarantine(&self) -> PathBuf {
        self.quarantine.with_extension("next")
    }

    /// Brings the quarantine back to the last commit.
    pub fn recover_quarantine(&mut self) -> Result<()> {
        let next = self.next_quarantine();
        if std::mem::take(&mut self.state.is_swapping) {
            self.has_changed = true;
            if next.exists() {
                disk::rename(&next, &self.quarantine)?;
            }
        }
        disk::remove(&next)?;
        disk::cut_back(&self.quarantine, self.state.quarantine_length)?;
        self.measure_quarantine();
        Ok(())
    }
}
