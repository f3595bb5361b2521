//! The collector's records, as Parquet under `source=<name>/date=<day>/`, in the state folder or in a bucket.
//!
//! Files are written to `staging/`, listed in the ledger together with the inbox files that they
//! hold, and then renamed into place. Recovery finishes that rename. [`Shared`] does the like in a bucket.

mod chunk;
mod columns;
mod compact;
mod copy;
mod days;
mod dense;
mod dictionary;
mod erase;
mod expire;
pub mod iceberg;
mod index;
mod ingest;
mod local;
mod manifest;
mod marks;
mod mirror;
mod pin;
mod proof;
mod read;
mod replaced;
mod rewrite;
mod round;
mod row_filter;
mod rows;
mod shared;
mod snapshot;
mod sort;
mod standing;
mod summing;
mod sums;
mod swap;
#[cfg(test)]
mod tests;
mod texts;
mod upkeep;
mod write;

pub use crate::format::column::terminals::TerminalCounts;
pub use crate::format::column::{self, Column, keys};
pub use columns::Columns;
pub use compact::{Compacted, compact};
pub use erase::{Erased, dry_run as erase_dry_run, erase};
pub use index::{Sieve, extent};
pub use ingest::{ingest, ingest_source, join_source};
pub use local::{damage, segment_path};
pub use mirror::open_mirror;
pub use proof::{Flaw, prove};
pub use read::{Reader, Segments};
pub use replaced::recover;
pub use row_filter::RowFilter;
pub use shared::Shared;
pub use sums::Reading;
pub use upkeep::{Upkeep, settle, tidy};
pub use write::TableWriter;
