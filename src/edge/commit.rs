//! The committer: the one way in for a line. It takes every reader's pieces alike: it parses, routes, counts,
//! quarantines, declares gaps and moves cursors, and then commits all of that together.
//!
//! Nothing counts until a commit. Whatever fails before one, [`Committer::open`] goes back to the last.

mod committer;
mod destinations;
mod gaps;
mod heartbeats;
mod inputs;
mod lineage;
mod lines;
mod outlet;
mod rejected;
mod relayed;
mod repeats;
mod take;
mod thinning;
mod warnings;

pub use committer::Committer;
pub use rejected::Retried;
pub use take::Closing;
