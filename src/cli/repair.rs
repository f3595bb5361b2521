//! The commands that make up for what has gone wrong.

use clap::{Args, Subcommand};
use serde_json::json;

use super::call::{ConfigFile, Outcome};
use super::operate::{deliver_now, expect};
use super::output::{print, print_json};
use super::query;
use crate::base::quantity::{agreeing, counted, grouped};
use crate::base::spelling::printable;
use crate::base::time::Timestamp;
use crate::daemon;
use crate::daemon::control::{self, Reply, Request};
use crate::report::doctor;
use crate::report::status::RefusedFile;
use crate::state::quarantine;
use crate::state::spool;
use crate::sys::error::WrongCall;

/// How many of an input's lines `quarantine list` shows, unless it prints JSON.
const SHOWN: u64 = 20;

#[derive(Args)]
pub struct Abandon {
    #[command(flatten)]
    file: ConfigFile,
    /// Whose backlog
    #[arg(long, value_name = "NAME")]
    partner: String,
    /// As `status` names it; needed if the partner has several
    #[arg(long, value_name = "NAME")]
    destination: Option<String>,
}

impl Abandon {
    pub fn run(self) -> Outcome {
        let request = Request::Abandon { partner: self.partner, destination: self.destination };
        let (reply, state) = control::submit(&self.file.load()?, request)?;
        let (files, records) =
            expect(
                reply,
                |reply| if let Reply::Abandoned(files, records) = reply { Some((files, records)) } else { None },
            )?;
        if state.is_none() {
            tracing::info!(
                "abandoned {} with {}; the partner is told of the gap",
                counted(files, "file"),
                counted(records, "record")
            );
        }
        Ok(true)
    }
}

#[derive(Args)]
pub struct Resend {
    #[command(flatten)]
    file: ConfigFile,
    /// Who gets them
    #[arg(long, value_name = "NAME")]
    partner: String,
    /// As `status` names it [default: all that push files]
    #[arg(long, value_name = "NAME")]
    destination: Option<String>,
    #[command(flatten)]
    range: query::Range,
}

impl Resend {
    pub fn run(self) -> Outcome {
        let period = self.range.period()?;
        let from = period.from.unwrap_or(Timestamp::EARLIEST);
        let to = period.to.unwrap_or(Timestamp::LATEST);
        let request = Request::Resend { partner: self.partner.clone(), destination: self.destination, from, to };
        let (reply, state) = control::submit(&self.file.load()?, request)?;
        let resent = expect(reply, |reply| if let Reply::Resent(all) = reply { Some(all) } else { None })?;
        for (name, queued, gone) in &resent {
            tracing::info!("{name}: sending {} again; a collector counts each only once", counted(queued, "file"));
            if *gone > 0 {
                tracing::error!(
                    "{name}: {} no longer kept, and cannot be sent again; the partner's `keep-sent` says how long sent files are kept",
                    agreeing(gone, "file of that period is", "files of that period are")
                );
            }
        }
        let has_delivered = deliver_now(state.as_deref(), |stream| stream.partner == self.partner)?;
        Ok(has_delivered && resent.iter().all(|(.., gone)| *gone == 0))
    }
}

#[derive(Subcommand)]
pub enum Quarantine {
    /// List rejected lines, refused files and oversized records
    List {
        #[command(flatten)]
        file: ConfigFile,
        /// Print every one, as a line of JSON
        #[arg(long)]
        json: bool,
    },
    /// Try them all again, under the config as it now is
    Retry(ConfigFile),
}

impl Quarantine {
    pub fn run(self) -> Outcome {
        match self {
            Quarantine::List { file, json } => list(&file, json),
            Quarantine::Retry(file) => retry(&file),
        }
    }
}

fn list(file: &ConfigFile, is_json: bool) -> Outcome {
    let (plan, ledger) = query::open(file)?;
    let mut printed = Ok(());
    let mut is_empty = true;
    let mut show = |text: String, object: serde_json::Value| {
        let line = if is_json { object.to_string() } else { printable(&text) };
        if printed.is_ok() {
            printed = print(&(line + "\n"));
            is_empty = false;
        }
    };
    for name in plan.inputs.iter().map(|input| &input.name) {
        let path = quarantine::path(&plan.state_dir, name);
        let mut count = 0;
        quarantine::each(&path, |_, entry| {
            count += 1;
            if let Some(entry) = entry.filter(|_| is_json || count <= SHOWN) {
                let quarantine::Entry { at, file, line, offset, reason, text, .. } = entry;
                let text = String::from_utf8_lossy(&text.bytes().unwrap_or_default()).into_owned();
                show(
                    format!("input {name}: {file}:{line}: {reason}: {text:.200}"),
                    json!({"kind": "line", "input": name, "at": at, "file": file, "line": line, "offset": offset, "reason": reason, "text": text}),
                );
            }
            Ok(())
        })?;
        if count > SHOWN && !is_json {
            show(format!("input {name}: {} more are in {}", grouped(count - SHOWN), path.display()), json!(null));
        }
    }
    for source in &plan.sources {
        let name = &source.name;
        let mut count = 0;
        for set in ledger.read(|db| db.rejected_line_sets(name))? {
            quarantine::each(&quarantine::path_of_set(&plan.state_dir, name, &set), |_, entry| {
                count += 1;
                if let Some(entry) = entry.filter(|_| is_json || count <= SHOWN) {
                    let quarantine::Entry { at, file, line, offset, reason, text, .. } = entry;
                    let text = String::from_utf8_lossy(&text.bytes().unwrap_or_default()).into_owned();
                    show(
                        format!("source {name}: {file}:{line}: {reason}: {text:.200}"),
                        json!({"kind": "line", "source": name, "at": at, "file": file, "line": line, "offset": offset, "reason": reason, "text": text}),
                    );
                }
                Ok(())
            })?;
        }
        if count > SHOWN && !is_json {
            show(format!("source {name}: {}; --json lists them all", counted(count - SHOWN, "more line")), json!(null));
        }
        for file in ledger.read(|db| db.refused(&source.name))?.into_iter().filter(|file| !file.is_lost) {
            let RefusedFile { name, at, reason, path } = RefusedFile::new(&plan, file);
            let kept = path.as_ref().map(|path| format!("; it is kept as {path}")).unwrap_or_default();
            show(
                format!("source {}: {name}: {reason}{kept}", source.name),
                json!({"kind": "file", "source": source.name, "at": at, "name": name, "reason": reason, "path": path}),
            );
        }
    }
    let (streams, files) = ledger.read(|db| Ok((db.streams()?, db.oversized()?)))?;
    for (file, stream) in
        files.iter().filter_map(|file| Some((file, streams.iter().find(|stream| stream.id == file.stream)?)))
    {
        let path = spool::oversized_path(&plan.state_dir, stream, file).display().to_string();
        let records = file.oversized.len();
        show(
            format!(
                "partner {}: {}: {} too large to deliver; see {path}",
                stream.partner,
                stream.name,
                agreeing(records, "record was", "records were")
            ),
            json!({"kind": "oversized", "partner": stream.partner, "destination": stream.name, "records": records, "path": path}),
        );
    }
    if is_empty {
        tracing::info!("nothing is in quarantine");
    }
    Ok(printed.map(|()| true)?)
}

fn retry(file: &ConfigFile) -> Outcome {
    let loaded = file.load()?;
    // A retry is for after a correction, which the daemon may not have heard of.
    if control::is_running(&loaded.state_dir()) {
        expect(control::ask(&loaded.state_dir(), &Request::Reload)?, |_| Some(()))?;
    }
    let (reply, state) = control::submit(&loaded, Request::Retry)?;
    let found = |reply| {
        if let Reply::Retried { inputs, sources, oversized } = reply {
            Some((inputs, sources, oversized))
        } else {
            None
        }
    };
    let (inputs, sources, oversized) = expect(reply, found)?;
    for retried in &inputs {
        let name = &retried.input;
        let counts = retried.counts;
        tracing::info!(
            "input {name}: {} of {} lines now parse",
            grouped(counts.lines - counts.rejected),
            grouped(counts.lines)
        );
        retried
            .first_rejection
            .iter()
            .for_each(|first| tracing::error!("input {name}: the others stay in quarantine, such as {first}"));
    }
    for (name, taken, awaited) in &sources {
        tracing::info!(
            "source {name}: {} taken in, and {awaited} will be pulled again",
            agreeing(taken, "file is", "files are")
        );
    }
    if oversized > 0 {
        tracing::info!("sending {} again", counted(oversized, "oversized record"));
    }
    let has_finished = match &state {
        Some(state) if sources.iter().any(|(_, taken, awaited)| taken + awaited > 0) => {
            daemon::run_once(state, &|_| ())?
        }
        state => deliver_now(state.as_deref(), |_| true)?,
    };
    let mut is_left = false;
    if let Some(state) = &state {
        for name in sources.iter().map(|(name, ..)| name) {
            let left = state.ledger.read(|db| db.rejected_line_sets(name))?.len();
            if left > 0 {
                tracing::error!(
                    "source {name}: lines of {} stay in quarantine; `cdnilog quarantine list` says why",
                    counted(left, "file")
                );
                is_left = true;
            }
        }
    }
    Ok(has_finished && !is_left && inputs.iter().all(|retried| retried.counts.rejected == 0))
}

#[derive(Args)]
pub struct Doctor {
    #[command(flatten)]
    file: ConfigFile,
    /// Give up the damaged files that the remedies name; the daemon must be stopped
    #[arg(long)]
    repair: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Doctor {
    pub fn run(self) -> Outcome {
        let plan = self.file.describe()?;
        if !plan.state_dir.is_dir() {
            return Err(WrongCall(format!(
                "there is no {} yet; the first `cdnilog run` makes it",
                plan.state_dir.display()
            ))
            .into());
        }
        let mut faults = doctor::examine(&plan)?;
        if self.repair && faults.iter().any(doctor::Fault::can_be_repaired) {
            let state = daemon::open_alone(&self.file.load()?)?;
            for fault in doctor::examine(&plan)?.iter().filter(|fault| fault.can_be_repaired()) {
                fault.repair(&state)?;
                tracing::warn!("given up: {}", fault.problem);
            }
            faults = doctor::examine(&plan)?;
        }
        if self.json {
            print_json(&json!({"sound": faults.is_empty(), "faults": faults}))?;
        } else if faults.is_empty() {
            print(&format!("{} is sound\n", plan.state_dir.display()))?;
        } else {
            let line = |fault: &doctor::Fault| format!("{}\n  = {}\n", printable(&fault.problem), fault.remedy);
            print(&faults.iter().map(line).collect::<String>())?;
        }
        Ok(faults.is_empty())
    }
}
