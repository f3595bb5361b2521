//! The command line.

mod call;
mod check;
mod convert;
mod demo;
mod fetch;
mod files;
mod gateway;
mod help;
mod init;
mod install;
mod invoice;
mod metadata;
mod moving;
mod operate;
mod output;
mod query;
mod repair;
mod search;
mod signing;
mod source_logs;
mod statement;
mod store;
mod stored;
mod verify;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::format::document;
use crate::sys::error::WrongCall;
use crate::sys::telemetry;

/// Exchange CDN logs, with every request counted once.
///
/// Exit status: 0 for success, 1 for a problem with the data, 2 for a wrong call or config.
#[derive(Parser)]
#[command(name = "cdnilog", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an edge and a collector on this machine, and print their report
    Demo(demo::Options),
    /// Print a config to start from, or make certificates for a first pairing
    #[command(subcommand)]
    Init(init::What),
    /// Validate a config, and show how the first lines of its logs are read
    Check(check::Options),
    /// Run an edge, a collector or a relay, as the config says
    Run(operate::Run),
    /// Have the running daemon read its config, certificates and secrets again
    Reload(operate::Reload),
    /// Deliver all that an edge has logged, before it is retired
    Drain(operate::Drain),
    /// Show the counts, lag and backlog of each input, destination and source
    Status(query::Status),
    /// Convert access logs or files of records to RFC 7937 or an SVTA container
    Convert(convert::Options),
    /// Check files of records against their specification and hash
    Verify(verify::Verify),
    /// Print files of records, or the store's Parquet, as JSON lines
    Cat(files::Cat),
    /// Print files of records with their encrypted fields decrypted
    Decrypt(files::Decrypt),
    /// Print the billing figures of what was collected, or of what a partner was sent
    Report(query::Report),
    /// Print the collected records that match a filter, or their playback sessions
    Query(search::Options),
    /// Say up to when each edge's logs are complete, and name what is missing
    Audit(query::Audit),
    /// Bill a period in spite of findings of `audit`, and record why
    Accept(operate::Accept),
    /// Record that an edge is retired, so that nothing more is expected of it
    Retire(operate::Retire),
    /// Print a period's totals and files, for the other side to compare
    Statement(statement::Options),
    /// Price a period from a rate card, as the sender or as the collector
    Invoice(invoice::Options),
    /// Merge the statements of a fleet's edges into one
    Merge(statement::Merge),
    /// Compare two statements, and name the hours and files that differ
    Compare(statement::Compare),
    /// List the files that a collector has kept as they came, or print one
    Originals(query::Originals),
    /// Merge the store's small Parquet files into large ones now
    Compact(store::Compact),
    /// Remove one person's records from a collector, with no change to any bill
    Erase(store::Erase),
    /// Send old logs to one partner, skipping what it already has
    Backfill(operate::Backfill),
    /// Give up the files that wait for a partner, which is told of the gap
    Abandon(repair::Abandon),
    /// Send a period's files to a partner again
    Resend(repair::Resend),
    /// List or retry the lines, files and records that could not be taken
    #[command(subcommand)]
    Quarantine(repair::Quarantine),
    /// Check the state folder, and say how to recover it
    Doctor(repair::Doctor),
    /// Move a local store into the config's bucket
    MoveStore(moving::MoveStore),
    /// Print the document (FCI) that tells a partner which logs this CDN can send
    Capabilities(query::Capabilities),
    /// Write the metadata that asks a downstream CDN for logs, or check it against that CDN
    #[command(subcommand)]
    Metadata(metadata::What),
    /// Run the pricing and metering proxy
    Gateway(gateway::Options),
    /// Fetch priced content, within a price and a budget, and report its reuse
    Fetch(fetch::Options),
    /// Print the sshd_config blocks that let partners pull their files by SFTP
    SshdConfig(query::SshdConfig),
    /// Print the config's JSON Schema, for editors
    Schema,
    /// Print the completions for a shell
    Completions(install::Completions),
    /// Write the man pages to a folder
    Man(install::Man),
}

fn program() -> clap::Command {
    help::with_groups_and_examples(Cli::command())
}

pub fn main() -> ExitCode {
    let command = match Cli::from_arg_matches(&program().get_matches()) {
        Ok(cli) => cli.command,
        Err(error) => error.format(&mut program()).exit(),
    };
    telemetry::start();
    // A thread that panicked may have left work half done, and only a restart recovers from that.
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        usual(panic);
        std::process::exit(101);
    }));
    let outcome = match command {
        Command::Demo(options) => options.run(),
        Command::Init(what) => what.run(),
        Command::Check(options) => options.run(),
        Command::Run(options) => options.run(),
        Command::Status(options) => options.run(),
        Command::Convert(options) => options.run(),
        Command::Verify(options) => options.run(),
        Command::Cat(options) => options.run(),
        Command::Decrypt(options) => options.run(),
        Command::Report(options) => options.run(),
        Command::Query(options) => options.run(),
        Command::Audit(options) => options.run(),
        Command::Accept(options) => options.run(),
        Command::Retire(options) => options.run(),
        Command::Statement(options) => options.run(),
        Command::Invoice(options) => options.run(),
        Command::Merge(options) => options.run(),
        Command::Compare(options) => options.run(),
        Command::Originals(options) => options.run(),
        Command::Compact(options) => options.run(),
        Command::Erase(options) => options.run(),
        Command::Backfill(options) => options.run(),
        Command::Abandon(options) => options.run(),
        Command::Capabilities(options) => options.run(),
        Command::Metadata(what) => what.run(),
        Command::Gateway(options) => options.run(),
        Command::Fetch(options) => options.run(),
        Command::SshdConfig(options) => options.run(),
        Command::Reload(options) => options.run(),
        Command::Drain(options) => options.run(),
        Command::Resend(options) => options.run(),
        Command::Quarantine(what) => what.run(),
        Command::Doctor(options) => options.run(),
        Command::MoveStore(options) => options.run(),
        Command::Schema => install::print_schema(),
        Command::Completions(options) => options.run(program()),
        Command::Man(options) => options.run(program()),
    };
    match outcome {
        Ok(is_fine) => ExitCode::from(u8::from(!is_fine)),
        // The reader of a stream of records has had enough.
        Err(error)
            if error
                .chain()
                .filter_map(|cause| cause.downcast_ref::<io::Error>())
                .any(|cause| cause.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            tracing::error!("{error:#}");
            ExitCode::from(if error.is::<WrongCall>() || error.is::<document::Error>() { 2 } else { 1 })
        }
    }
}

#[cfg(test)]
mod tests;
