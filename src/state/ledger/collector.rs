//! The collector's tables: the files that it has taken in, what their chains show, and the store's catalogue.
//!
//! A file has a row in `received` from its arrival until its original has gone. When its records are stored it is
//! *entered*: it joins its stream's chain, leaves its findings, and is listed in a pack. Only those outlive the row, so
//! no question costs more as history grows.

mod bookmarks;
mod chain;
mod chains;
mod check;
mod days;
mod decisions;
mod erasures;
mod finding;
mod findings;
mod hearsay;
mod lanes;
mod log_file;
mod logs;
mod manifests;
mod marks;
mod moving;
mod open_findings;
mod pack;
mod packs;
mod received;
mod refused;
mod replaced;
mod seen;
mod segments;
mod slots;
mod snapshot;
mod sources;
mod standing;
mod stored_files;
mod summed;
mod traffic;
mod upgrade;

pub use bookmarks::BOOKMARKS;
pub use chain::Chain;
pub use days::{KEEPS_TABLE, SegmentDay};
pub use decisions::{ACCEPTED, Acceptance, Decision, RETIRED, Retirement, Scope};
pub use erasures::{ERASURES, Erasure, FENCES, LAST_ERASURE, SWEPT, SweepMark, UNSWEPT};
pub use finding::{Finding, Kind as FindingKind, Subject};
pub use lanes::Lane;
pub use log_file::{LogFile, LogForm, MarkSet, ObjectPrint, OpenEnd, RejectedLines};
pub use manifests::{EXPECTED, IS_PROBED, JOURNALS, Manifest, SNAPSHOTS, STORE, Tip, expected_key};
pub use marks::Marks;
pub use moving::{MOVE, Move};
pub use received::{Received, Waiting};
pub use refused::{Candidate, Refused};
pub use replaced::{Replaced, Rewrite};
pub use segments::{KEPT_FROM, Segment};
pub use snapshot::SnapshotPart;
pub use sources::SourceTotals;
pub use standing::Standing;
pub use stored_files::{StoreMark, StoredFiles};
pub use summed::{ROLLUPS_FROM, UNSUMMED};
pub use traffic::TRAFFIC;

pub(super) use check::check;
pub(super) use upgrade::upgrade;
