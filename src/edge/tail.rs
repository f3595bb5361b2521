//! Follows access logs through every kind of rotation.
//!
//! A *log* is content, and the ledger has its cursor. A *file* is one copy of a log, by inode. The
//! tailer finds files, works out which log each holds, and reads from whichever copy has
//! something beyond the cursor. Every read proves that the bytes before the cursor are unchanged.

mod chunk;
mod content;
mod file;
mod identity;
mod loss;
mod recorded;
mod scan;
mod tailer;
#[cfg(test)]
mod tests;
mod watch;

pub use chunk::{Chunk, Ending, Outcome};
pub use content::{Content, stamp_of};
pub use identity::{Identity, identify, key_of, may_belong_to, unread_bytes};
pub use loss::Loss;
pub use tailer::{Found, Patience, Progress, Tailer};
