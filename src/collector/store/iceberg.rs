//! The store as an Apache Iceberg table of format 2, under `metadata/`. `docs/reference/iceberg.md` is for its readers.
//!
//! The table is a projection of the catalogue, and nothing is ever learnt from it. To bring it up to date, a collector
//! reads its newest version, then the journals, and creates the next version if the two differ. That order means that no
//! version knows less than the one before. Whoever loses the race for a version, or was killed, just starts again.
//!
//! A manifest's name has a digest of the files that it lists, so one that is still right is reused unread.

mod avro;
mod folder;
mod groups;
mod metadata;
mod name;
mod schema;
mod switch;
mod table;
mod version;

pub use table::Table;
#[cfg(test)]
pub use version::current_files;
