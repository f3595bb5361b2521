//! cdnilog exchanges CDN logs (RFC 7937 and its extensions), with every request counted once.
//!
//! Its main interface is the `cdnilog` command, and [`run`] is that command's entry point. For Rust programs,
//! [`logfile`] reads, verifies and writes RFC 7937 files and the SVTA containers.
//!
//! `docs/architecture.md` maps the other modules, which stand here in their layers, lowest first.

#![cfg_attr(
    not(all(feature = "azure", feature = "gcs", feature = "kafka", feature = "s3", feature = "sftp")),
    allow(
        dead_code,
        unused_imports,
        unused_variables,
        reason = "lower layers keep what only a transport that is left out uses"
    )
)]

mod base;

mod format;

mod config;

mod sys;

mod state;

pub mod logfile;

mod transport;

mod edge;

mod collector;

mod gateway;

mod report;

mod daemon;

mod cli;

#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;

/// Makes doctests of the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../docs/reference/library.md")]
struct LibraryPage;

/// Runs the command that the process's arguments name.
pub fn run() -> std::process::ExitCode {
    cli::main()
}
