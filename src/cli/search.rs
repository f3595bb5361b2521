//! `query`: prints collected records.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::{Args, ValueEnum};
use tempfile::TempPath;

use super::call::{ConfigFile, Outcome};
use super::query::{self, Range};
use super::store::warn_of_nulled;
use crate::base::quantity::agreeing;
use crate::collector::store::{RowFilter, Shared};
use crate::config::plan::Plan;
use crate::format::column;
use crate::format::filter::Value;
use crate::report::search::{self, Follower, Format, Printer, Search, sessions};
use crate::state::folder;
use crate::state::ledger::Ledger;
use crate::sys::clock;
use crate::sys::error::WrongCall;

const TABLE_LIMIT: u64 = 100;
const LOCAL_POLL: Duration = Duration::from_millis(250);
const BUCKET_POLL: Duration = Duration::from_secs(2);

type Out = BufWriter<Box<dyn Write + Send>>;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    #[command(flatten)]
    range: Range,
    /// A SQL condition over the store's columns, such as "host = 'cdn.example.com' and sc_status >= 500"
    #[arg(long = "where", value_name = "EXPR")]
    filter: Option<String>,
    /// The columns to print [default: all, or a few for a table]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    fields: Vec<String>,
    /// Stop after this many rows [default: 100 for a table, and otherwise none]
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Go on to print records as they are stored
    #[arg(short, long)]
    follow: bool,
    /// Print a row for each playback session of the records that match
    #[arg(long, conflicts_with = "follow")]
    sessions: bool,
    /// How to print them [default: as the name of OUT ends, or else table]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<Format>,
    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// The zone of --from and --to, unless they name their own. Times are printed in UTC
    #[arg(long, value_name = "ZONE", default_value = "UTC")]
    time_zone: String,
    /// Write to this file
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
}

impl Options {
    fn output(&self) -> Option<&Path> {
        self.output.as_deref().filter(|path| *path != Path::new("-"))
    }

    fn format(&self) -> Result<Format, WrongCall> {
        let by_name = self.output().and_then(|path| Format::from_str(path.extension()?.to_str()?, true).ok());
        let format = self.format.or(self.json.then_some(Format::Json)).or(by_name).unwrap_or(Format::Table);
        let refusal = match format {
            Format::Parquet if self.follow => {
                "Parquet can only be read once it has ended; use --follow with json or csv"
            }
            Format::Parquet if self.output().is_none() && io::stdout().is_terminal() => {
                "Parquet is not for a terminal; add -o FILE"
            }
            _ => return Ok(format),
        };
        Err(WrongCall(refusal.to_owned()))
    }

    /// Also returns the temporary name of a file that gets its own only once it is whole.
    fn create(&self) -> anyhow::Result<(Out, Option<TempPath>)> {
        let buffered = |out: Box<dyn Write + Send>| BufWriter::with_capacity(128 << 10, out);
        let Some(path) = self.output() else { return Ok((buffered(Box::new(io::stdout())), None)) };
        let refusal = |error| WrongCall(format!("cannot write {}: {error}", path.display()));
        let found = path.symlink_metadata();
        if self.follow || found.as_ref().is_ok_and(|found| !found.is_file()) {
            return Ok((buffered(Box::new(File::create(path).map_err(refusal)?)), None));
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let permissions = found.map_or(Permissions::from_mode(0o666), |found| found.permissions());
        let made = tempfile::Builder::new().permissions(permissions).tempfile_in(folder);
        let (file, name) = made.map_err(refusal)?.into_parts();
        Ok((buffered(Box::new(file)), Some(name)))
    }

    fn record_fields(&self, format: Format) -> Result<Vec<column::Column>, WrongCall> {
        match format {
            _ if !self.fields.is_empty() => search::fields(&self.fields).map_err(WrongCall::of),
            Format::Table => Ok(search::USUAL.to_vec()),
            _ => Ok(column::readable().collect()),
        }
    }

    fn session_fields(&self, format: Format) -> Result<Vec<usize>, WrongCall> {
        let names = sessions::FIELDS.map(|(name, _)| name);
        match format {
            _ if !self.fields.is_empty() => search::choose_fields(&self.fields, &names).map_err(WrongCall::of),
            Format::Table => Ok((0..sessions::USUAL).collect()),
            _ => Ok((0..names.len()).collect()),
        }
    }

    pub fn run(self) -> Outcome {
        let format = self.format()?;
        let own_limit = (format == Format::Table && self.limit.is_none() && !self.follow).then_some(TABLE_LIMIT);
        let session_fields = self.sessions.then(|| self.session_fields(format)).transpose()?;
        let search = Search {
            period: self.range.period_in(&query::time_zone(&self.time_zone)?)?,
            filter: query::parse_filter(self.filter.as_deref())?,
            fields: if self.sessions { Vec::new() } else { self.record_fields(format)? },
            // One more shows whether any are left out.
            limit: self.limit.or(own_limit.map(|limit| limit + 1)),
            ..Search::default()
        };
        let (plan, ledger) = query::open_store(&self.file)?;
        if plan.sources.is_empty() && plan.store.shared.is_none() {
            tracing::warn!(
                "the config has no `sources`, and `query` is about what was collected; run it on the collector"
            );
        }
        warn_of_nulled(&ledger, search.period, search.filter.as_ref().map_or(&[], RowFilter::columns))?;
        let schema = match &session_fields {
            Some(fields) => fields.iter().map(|&field| sessions::FIELDS[field]).collect(),
            None => column::schema(&search.fields),
        };
        let (out, unfinished) = self.create()?;
        let mut printer = Printer::new(format, schema, out)?;
        let mut found = 0;
        let mut print = |row: &[Value]| {
            found += 1;
            if own_limit.is_none_or(|limit| found <= limit) {
                printer.push(row).context("cannot write the rows")?;
            }
            anyhow::Ok(true)
        };
        let mut sessionless = 0;
        match &session_fields {
            Some(fields) => sessionless = sessions::run(&search, fields, &plan, &ledger, &mut print)?,
            None if self.follow => follow(&search, &plan, &ledger, &mut printer)?,
            None => search.run(&plan, &ledger, &mut print)?,
        }
        printer.finish().context("cannot write the rows")?;
        if let Some((name, path)) = unfinished.zip(self.output()) {
            name.persist(path).with_context(|| format!("cannot write {}", path.display()))?;
        }
        if own_limit.is_some_and(|limit| found > limit) {
            tracing::info!("these are the first {TABLE_LIMIT} rows; for more, add --limit N or --format json");
        }
        if sessionless > 0 {
            tracing::info!(
                "{} no session id (`s_sid`), and cannot be put in a session",
                agreeing(sessionless, "record has", "records have")
            );
        }
        Ok(true)
    }
}

fn follow(search: &Search, plan: &Plan, ledger: &Ledger, printer: &mut Printer<Out>) -> anyhow::Result<()> {
    let shared = Shared::open(plan, ledger)?;
    let mut follower = Follower::new(search);
    loop {
        // A collector that has not run yet has no ledger, so it is opened anew each time.
        let local = shared.is_none().then(|| Ledger::open_to_read(&plan.state_dir.join(folder::LEDGER))).transpose()?;
        if local.as_ref().is_some_and(Ledger::is_copy) {
            anyhow::bail!(
                "the state folder is of an older release; start this release's daemon before you use --follow"
            );
        }
        let mut print = |row: &[Value]| printer.push(row).map(|()| true).context("cannot write the rows");
        if !follower.poll(plan, local.as_ref().unwrap_or(ledger), shared.as_ref(), &mut print)? {
            return Ok(());
        }
        printer.flush().context("cannot write the rows")?;
        clock::sleep(if shared.is_some() { BUCKET_POLL } else { LOCAL_POLL });
        shared.iter().try_for_each(Shared::catch_up_on_all)?;
    }
}
