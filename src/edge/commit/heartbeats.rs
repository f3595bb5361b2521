//! Keeps a gap from being lost with the heartbeat that declares it.
//!
//! A heartbeat has no number and travels on a topic of its own, so a receiver cannot tell that it lacks one. Every later
//! link therefore *recalls* that heartbeat's gaps, up to and with the next file that has records.

use crate::format::container::Gap;
use crate::state::ledger::{Body, Stream};

/// A link has room to recall only so many.
const MOST_RECALLED: usize = 16;

/// The gaps that have become too many to recall. The open body must declare them again, which merges them.
pub(super) fn take_excess(stream: &mut Stream) -> Vec<Gap> {
    stream.in_heartbeats.retain(|gap| !gap.is_within(&stream.body.mended));
    if stream.in_heartbeats.len() > MOST_RECALLED { std::mem::take(&mut stream.in_heartbeats) } else { Vec::new() }
}

/// The gaps that the link of a closing body recalls.
pub(super) fn recall(stream: &mut Stream, body: &Body, is_heartbeat: bool) -> Vec<Gap> {
    let mut recalled = std::mem::take(&mut stream.in_heartbeats);
    recalled.retain(|gap| !gap.is_within(&body.mended));
    if is_heartbeat {
        stream.in_heartbeats = [&recalled[..], &body.gaps].concat();
    }
    recalled
}
