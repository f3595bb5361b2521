//! How soon to try again, and how slow a download may be.

use crate::sys::error::{Error, Kind, Result};
use std::time::{Duration, Instant};

const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// How long work waits for room on a full disk before it tries again.
pub const DISK_FULL_PAUSE: Duration = Duration::from_secs(2);

/// The pause before the next try: it doubles up to a minute, with jitter so that a fleet does not retry in step.
pub fn backoff(failures: u32, error: &Error) -> Duration {
    let first = match error.kind {
        Kind::DiskFull => return DISK_FULL_PAUSE,
        Kind::Busy(asked) => return asked,
        Kind::NeedsOperator | Kind::Damaged { .. } => Duration::from_secs(2),
        Kind::Passing => Duration::from_millis(250),
    };
    first
        .saturating_mul(1 << failures.saturating_sub(1).min(16))
        .min(LONGEST_PAUSE)
        .mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// Gives up a download that has become a trickle, however fast it began.
pub struct Pace {
    window: Duration,
    since: Instant,
    bytes: u64,
}

impl Pace {
    /// In bytes a second.
    const SLOWEST: u64 = 2000;

    pub fn new(window: Duration) -> Pace {
        Pace { window, since: Instant::now(), bytes: 0 }
    }

    /// Takes note of some bytes that have come from `place`.
    pub fn note(&mut self, bytes: usize, place: &str) -> Result<()> {
        self.bytes += bytes as u64;
        if self.since.elapsed() < self.window {
            return Ok(());
        }
        let bytes = std::mem::replace(self, Pace::new(self.window)).bytes;
        if bytes * 1000 < Pace::SLOWEST * self.window.as_millis() as u64 {
            return Err(Error::passing(format!(
                "{place} sends too slowly, at under {} bytes a second; check the network and the server",
                Pace::SLOWEST
            )));
        }
        Ok(())
    }
}
