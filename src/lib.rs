//! cdnilog exchanges CDN logs (RFC 7937 and its extensions), with every request counted once.
//!
//! Its interface is the `cdnilog` command. This library has only that command's entry point.
//! `docs/architecture.md` maps the modules, which stand here in their layers, lowest first.

#![cfg_attr(
    not(all(feature = "kafka", feature = "s3", feature = "sftp")),
    allow(dead_code, unused_variables, reason = "lower layers keep what only a transport that is left out uses")
)]

// Vocabulary
mod address;
mod json;
mod quantity;
mod record;
mod scan;
mod spelling;
mod time;
mod uri;

// Formats and rules
mod access_log;
mod atom;
mod cmcd;
mod codec;
mod container;
mod document;
mod kpi;
mod metadata;
mod metering;
mod pricing;
mod route;
mod transform;
mod usage;

// Composition
mod batch;
mod config;
mod plan;

// I/O primitives
mod disk;
mod error;
mod health;
mod ledger;
mod machine;
mod mutex;
mod net;
mod pulse;
mod secrets;
mod state;
mod system;
mod telemetry;

// Storage and transports
mod inbox;
mod quarantine;
mod sftp_access;
mod spool;
mod store;
mod tail;
mod transport;

// Roles
mod collect;
mod deliver;
mod doctor;
mod export;
mod gateway;
mod report;
mod serve;

// Process
mod cli;
mod daemon;

/// Runs the command that the process's arguments name.
pub fn run() -> std::process::ExitCode {
    cli::main()
}
