//! The commands that rewrite the store.

use clap::Args;
use serde_json::json;

use super::call::{ConfigFile, Outcome};
use super::operate::{decision, expect};
use super::output::{print, print_json, progress_bar};
use super::query;
use crate::base::quantity::{counted, grouped};
use crate::base::spelling::printable;
use crate::base::time::TimeRange;
use crate::collector::store::{self, Column, Erased};
use crate::daemon::control::{self, Reply, Request};
use crate::format::criterion::{Criterion, Hidden};
use crate::state::ledger::{Decision, ERASURES, Erasure, Ledger};
use crate::sys::error::WrongCall;
use crate::sys::random;

/// Has the daemon, or else this process, carry out a request that may take long.
fn submit(file: &ConfigFile, request: Request) -> anyhow::Result<Reply> {
    let loaded = file.load()?;
    let bar = progress_bar(None, "{spinner} working, {elapsed}");
    bar.enable_steady_tick(std::time::Duration::from_millis(200));
    Ok(control::submit(&loaded, request)?.0)
}

#[derive(Args)]
pub struct Compact {
    #[command(flatten)]
    file: ConfigFile,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Compact {
    pub fn run(self) -> Outcome {
        let reply = submit(&self.file, Request::Compact)?;
        let done = expect(reply, |reply| if let Reply::Compacted(done) = reply { Some(done) } else { None })?;
        if self.json {
            print_json(&done)?;
        } else if done.files_before > 0 {
            print(&format!(
                "{}: {} of {} bytes became {} of {} bytes\n",
                counted(done.records, "record"),
                counted(done.files_before, "file"),
                grouped(done.bytes_before),
                grouped(done.files_after),
                grouped(done.bytes_after)
            ))?;
        } else if done.problems.is_empty() {
            print("the store is compact already\n")?;
        }
        done.problems.iter().for_each(|problem| tracing::error!("some files are not merged: {problem}"));
        Ok(done.problems.is_empty())
    }
}

#[derive(Args)]
pub struct Erase {
    #[command(flatten)]
    file: ConfigFile,
    /// Which records, as for `query`
    #[arg(long = "where", value_name = "EXPR", required_unless_present = "list", allow_hyphen_values = true)]
    filter: Option<String>,
    /// Why. It stays on the record, so it should not name the person
    #[arg(long, value_name = "TEXT", required_unless_present_any = ["list", "dry_run"])]
    reason: Option<String>,
    /// Say what would be removed, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// List the erasures on record instead
    #[arg(long, conflicts_with_all = ["filter", "reason", "dry_run"])]
    list: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Erase {
    pub fn run(self) -> Outcome {
        let Some(filter) = &self.filter else { return self.list() };
        let criterion = Hidden::new(filter, u64::from_le_bytes(random::bytes()?));
        let criterion = criterion.map_err(|error| WrongCall(format!("--where: {error}")))?;
        let decision = decision(self.reason.clone().unwrap_or_default());
        if decision.reason.trim().is_empty() && !self.dry_run {
            return Err(WrongCall("--reason is empty; say why, for the record".to_owned()).into());
        }
        if criterion.has_clear_values {
            tracing::warn!(
                "the record of this erasure keeps a personal value as it is written; only `=`, `in`, `like` and `ilike` can be hidden"
            );
        }
        let columns = Criterion::new(criterion.clone())?.columns();
        let erased = if self.dry_run {
            let (plan, ledger) = query::open_store(&self.file)?;
            warn_of_nulled(&ledger, TimeRange::default(), &columns)?;
            store::erase_dry_run(&plan, &ledger, criterion, decision)?
        } else {
            let reply = submit(&self.file, Request::Erase { criterion, decision })?;
            // The erasure has brought the ledger up to date, and this process may lack the bucket's secrets.
            warn_of_nulled(&query::open(&self.file)?.1, TimeRange::default(), &columns)?;
            expect(reply, |reply| if let Reply::Erased(erased) = reply { Some(erased) } else { None })?
        };
        if self.json {
            print_json(&erased)?;
        } else {
            print(&describe(&erased))?;
        }
        if erased.swept.originals_to_relay > 0 {
            let count = erased.swept.originals_to_relay;
            tracing::warn!(
                "{} with such records will be deleted only after the relay has passed them on",
                counted(count, "original file")
            );
        }
        Ok(true)
    }

    fn list(&self) -> Outcome {
        let (_, ledger) = query::open_store(&self.file)?;
        let mut all = ledger.read(|db| db.all(ERASURES))?;
        all.sort_by_key(|(_, erasure)| erasure.decision.at);
        for (id, Erasure { decision: Decision { at, by, reason }, criterion, records, is_done, .. }) in &all {
            let filter = &criterion.shown;
            let line = if self.json {
                json!({"id": id, "at": at, "by": by, "reason": reason, "where": filter, "records": records, "done": is_done})
                    .to_string()
            } else {
                let count = records.map_or_else(|| "uncounted records".to_owned(), |count| counted(count, "record"));
                let state = if *is_done { "" } else { "; unfinished" };
                printable(&format!("{id} {at} {by}: {count} where {filter} ({reason}){state}"))
            };
            print(&(line + "\n"))?;
        }
        if all.is_empty() {
            tracing::info!("nothing has been erased");
        }
        Ok(all.iter().all(|(_, erasure)| erasure.is_done))
    }
}

/// Says so if `store.expire` has taken one of a filter's columns from some records of the period.
pub(super) fn warn_of_nulled(ledger: &Ledger, period: TimeRange, columns: &[Column]) -> anyhow::Result<()> {
    if columns.is_empty() {
        return Ok(());
    }
    let segments = ledger.read(|db| db.segments_in(period))?;
    for name in columns.iter().map(|column| column.stored_name()) {
        let nulled = segments.iter().filter(|segment| segment.expired.iter().any(|gone| gone == name));
        let records: u64 = nulled.map(|segment| segment.records).sum();
        if records > 0 {
            tracing::warn!(
                "`store.expire` has nulled `{name}` in {}, so --where cannot find those by it; name another column too",
                counted(records, "record")
            );
        }
    }
    Ok(())
}

fn describe(erased: &Erased) -> String {
    let Erased { id, records, files, swept } = erased;
    let head = id.as_ref().map_or_else(|| "a dry run; this would be erased".to_owned(), |id| format!("erasure {id}"));
    format!(
        "{head}: {}, from {}; {}, {} and {}\n",
        counted(records, "record"),
        counted(files, "Parquet file"),
        counted(swept.originals, "original"),
        counted(swept.refused_files, "refused file"),
        counted(swept.rejected_lines, "rejected line")
    )
}
