//! The edge's tables: logs, streams and their files.

mod check;
mod coverage;
mod files;
mod gaps;
mod inputs;
mod logs;
mod print;
mod streams;
mod totals;
mod upgrade;

pub use coverage::{Account, Coverage, Delay, Share};
pub use files::{File, FileState, Recipe};
pub use gaps::{PASSED_ON, RELAYED_SOURCES, RelayedSource};
pub use inputs::{Clocks, Counts, EmptyFile, INPUTS, InputState, TERMS};
pub use logs::{
    Aside, AsideReason, Checkpoint, FORGOTTEN, Forgotten, Inode, Log, LostEnd, Position, Reading, Stamp, Trace,
};
pub use print::{Anchor, Print};
pub use streams::{Absence, Body, CommonCcid, OVERSIZED, Part, Stream, StreamId, StreamScope, Thinning, UNDECLARED};
pub use totals::TOTALS_FROM;

pub(super) use check::check;
pub(super) use upgrade::upgrade;
