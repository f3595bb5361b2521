//! The commands that run the daemon, or ask something of it.

use std::path::PathBuf;

use clap::Args;

use super::call::{ConfigFile, Outcome};
use super::output::progress_bar;
use super::query;
use crate::base::id::Sequence;
use crate::base::quantity::{agreeing, counted};
use crate::daemon;
use crate::daemon::control::{self, Reply, Request};
use crate::edge::deliver::Courier;
use crate::edge::export;
use crate::report::status::Status;
use crate::state::folder::State;
use crate::state::ledger::{Decision, Stream};
use crate::state::spool;
use crate::sys::clock;
use crate::sys::error::WrongCall;

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    file: ConfigFile,
    /// Read the logs to their end, deliver, collect what each source has and exit, without serving feeds
    #[arg(long)]
    once: bool,
}

impl Run {
    pub fn run(self) -> Outcome {
        let loaded = self.file.load()?;
        if !self.once {
            return daemon::run(&self.file.config).map(|()| true);
        }
        let state = daemon::open_alone(&loaded)?;
        let bar = progress_bar(None, "{spinner} {decimal_bytes} of logs read, {decimal_bytes_per_sec}");
        let is_fine = daemon::run_once(&state, &|bytes| bar.set_position(bytes))?;
        if is_fine {
            tell_of_unheard_streams(&state)?;
        }
        Ok(is_fine)
    }
}

/// A run that finds no request may send no file, and a collector cannot tell that from an edge that never ran.
fn tell_of_unheard_streams(state: &State) -> anyhow::Result<()> {
    let plan = state.plan();
    for stream in state.ledger.read(|db| db.streams())? {
        let Some(destination) = plan.destination(&stream.partner, &stream.name) else { continue };
        if stream.sequence == Sequence::FIRST && !destination.packaging.needs_records {
            tracing::info!(
                "partner {:?}: {} has had no request, so no file has been sent, and a collector does not know of this node yet; a run after the file's `interval` has ended sends an empty one",
                stream.partner,
                stream.name
            );
        }
    }
    Ok(())
}

#[derive(Args)]
pub struct Reload {
    #[command(flatten)]
    file: ConfigFile,
}

impl Reload {
    pub fn run(self) -> Outcome {
        let loaded = self.file.load()?;
        if loaded.config.gateway.is_some() && !loaded.config.moves_logs() {
            return Err(WrongCall("the config has only a `gateway`, which reloads on SIGHUP".to_owned()).into());
        }
        let folder = loaded.state_dir();
        if !control::is_running(&folder) {
            return Err(WrongCall(format!(
                "no daemon answers in {}; start it, or run this as its user",
                folder.display()
            ))
            .into());
        }
        expect_done(control::ask(&folder, &Request::Reload)?)?;
        tracing::info!("the daemon has reloaded its config");
        Ok(true)
    }
}

#[derive(Args)]
pub struct Drain {
    #[command(flatten)]
    file: ConfigFile,
    /// How long to wait for partners, such as 90 or 10m
    #[arg(long, value_name = "TIME", default_value = "10m")]
    timeout: crate::base::quantity::Period,
}

impl Drain {
    pub fn run(self) -> Outcome {
        let since = clock::now();
        let started = std::time::Instant::now();
        let (plan, _) = query::open(&self.file)?;
        if plan.destinations.is_empty() {
            return Err(WrongCall("the config has no `partners`, so there is nothing to drain".to_owned()).into());
        }
        // The server may still hold the lines of requests that have ended.
        std::thread::sleep(plan.inputs.iter().map(|input| input.write_delay).max().unwrap_or_default());
        let (mut lines_at_close, mut said) = (None, Vec::new());
        loop {
            let mut is_alone = false;
            if lines_at_close.is_none() {
                let (reply, state) = control::submit(&self.file.load()?, Request::Drain(since))?;
                is_alone = state.is_some();
                deliver_now(state.as_deref(), |_| true)?;
                if expect(reply, |reply| if let Reply::Drained(is_read) = reply { Some(is_read) } else { None })? {
                    lines_at_close = Some(lines_of(&self.status()?));
                }
            }
            let status = self.status()?;
            let waits = waits(&status, lines_at_close);
            if waits.is_empty() {
                tracing::info!(
                    "drained: stop the daemon, and have each collector run `cdnilog retire {} -c FILE --reason TEXT`, with its own config",
                    plan.node
                );
                return Ok(true);
            }
            let is_logging = lines_at_close.is_some_and(|lines| lines != lines_of(&status));
            if is_alone || is_logging || started.elapsed() >= self.timeout.0 {
                waits.iter().for_each(|wait| tracing::error!("not drained: {wait}"));
                return Ok(false);
            }
            waits.iter().filter(|wait| !said.contains(*wait)).for_each(|wait| tracing::info!("waiting: {wait}"));
            said = waits;
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
    }

    fn status(&self) -> anyhow::Result<Status> {
        let (plan, ledger) = query::open(&self.file)?;
        Ok(ledger.read(|db| Status::new(&plan, db, control::is_running(&plan.state_dir)))?)
    }
}

fn lines_of(status: &Status) -> u64 {
    status.inputs.iter().map(|input| input.counts.lines).sum()
}

/// What stands between an edge and its retirement. `lines_at_close` were read when its last files were closed.
fn waits(status: &Status, lines_at_close: Option<u64>) -> Vec<String> {
    let mut waits = Vec::new();
    match lines_at_close {
        None => waits.push("the logs, or a relay's sources, have not been read to their end".to_owned()),
        Some(lines) if lines != lines_of(status) => waits.push("the server is still logging; stop it first".to_owned()),
        Some(_) => {}
    }
    for input in &status.inputs {
        waits.extend(input.problems.iter().map(|problem| format!("{}: {problem}", input.name)));
        waits.extend(
            (input.lag_bytes > 0)
                .then(|| format!("{}: a log has bytes that are unread, or a last line with no end", input.name)),
        );
    }
    for one in &status.destinations {
        let (label, error) = (
            format!("{}, {}", one.partner, one.name),
            one.health.last_error.as_deref().unwrap_or("they are on their way"),
        );
        let serving = if status.running { "" } else { "; start the daemon, which serves them" };
        waits.extend((one.backlog_files > 0).then(|| format!("{label}: files have not been delivered: {error}")));
        waits.extend((one.unpulled_files > 0).then(|| format!("{label}: files have not been pulled{serving}")));
    }
    waits
}

#[derive(Args)]
pub struct Backfill {
    #[command(flatten)]
    file: ConfigFile,
    /// Who gets the logs
    #[arg(long, value_name = "NAME")]
    partner: String,
    /// The input whose format the logs have, if there are several
    #[arg(long, value_name = "NAME")]
    input: Option<String>,
    /// Send lines even where cdnilog cannot tell whether the partner already has them
    #[arg(long)]
    force: bool,
    /// Logs, plain or compressed with gzip or zstd
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
}

impl Backfill {
    pub fn run(self) -> Outcome {
        let absolute = |path: &PathBuf| {
            path.metadata()
                .and_then(|_| std::path::absolute(path))
                .map_err(|error| WrongCall(format!("cannot read {}: {error}", path.display())))
        };
        let logs = self.logs.iter().map(absolute).collect::<Result<_, _>>()?;
        let request = Request::Backfill(export::Backfill {
            partner: self.partner.clone(),
            input: self.input,
            logs,
            force: self.force,
        });
        let bar = progress_bar(None, "{spinner} reading, {elapsed}");
        bar.enable_steady_tick(std::time::Duration::from_millis(200));
        let (reply, state) = control::submit(&self.file.load()?, request)?;
        drop(bar);
        let mut is_fine = true;
        for log in expect(reply, |reply| if let Reply::Backfilled(logs) = reply { Some(logs) } else { None })? {
            let path = log.path.display();
            tracing::info!(
                "{path}: {} sent, from {} that the partner had not been given",
                counted(log.sent, "record"),
                counted(log.counts.lines, "line")
            );
            log.warnings.iter().for_each(|warning| tracing::warn!("{path}: {warning}"));
            log.first_rejection.iter().for_each(|first| {
                tracing::error!("{path}: {} rejected; {first}", agreeing(log.counts.rejected, "line was", "lines were"))
            });
            log.problem.iter().for_each(|problem| tracing::error!("{path}: {problem}"));
            is_fine &= log.problem.is_none() && log.counts.rejected == 0;
        }
        Ok(deliver_now(state.as_deref(), |stream| stream.partner == self.partner)? && is_fine)
    }
}

/// With no daemon to do so, delivers what these streams have waiting. Returns whether that worked.
pub(super) fn deliver_now(state: Option<&State>, is_chosen: impl Fn(&Stream) -> bool) -> Outcome {
    let Some(state) = state else { return Ok(true) };
    spool::seal_all(state)?;
    let streams = state.ledger.read(|db| db.streams())?;
    let couriers =
        streams.iter().filter(|stream| is_chosen(stream)).filter_map(|stream| Courier::new(&state.plan(), stream));
    Ok(couriers.filter_map(|courier| (!courier.drain(state).0).then_some(())).count() == 0)
}

#[derive(Args)]
struct OnTheRecord {
    #[command(flatten)]
    file: ConfigFile,
    /// Why; `audit` shows it from then on
    #[arg(long, value_name = "TEXT")]
    reason: String,
}

/// By this user, now.
pub(super) fn decision(reason: String) -> Decision {
    let by = ["SUDO_USER", "USER"].iter().find_map(|name| std::env::var(name).ok());
    Decision { at: clock::now(), by: by.unwrap_or_else(|| "an operator".to_owned()), reason }
}

impl OnTheRecord {
    fn submit(self, request: impl FnOnce(Decision) -> Request) -> anyhow::Result<()> {
        let (reply, _) = control::submit(&self.file.load()?, request(decision(self.reason)))?;
        expect_done(reply)
    }
}

#[derive(Args)]
pub struct Accept {
    #[command(flatten)]
    record: OnTheRecord,
    /// The ids that `audit` shows
    #[arg(required = true, value_name = "ID")]
    findings: Vec<String>,
}

impl Accept {
    pub fn run(self) -> Outcome {
        let ids = self.findings.join(", ");
        self.record.submit(|decision| Request::Accept { findings: self.findings, decision })?;
        tracing::info!("accepted [{ids}]; `cdnilog audit` shows the reason from now on");
        Ok(true)
    }
}

#[derive(Args)]
pub struct Retire {
    #[command(flatten)]
    record: OnTheRecord,
    /// The edge's name, as `audit` shows it
    node: String,
    /// Only from this source, if several have a node of that name; it can be repeated
    #[arg(long = "source", value_name = "NAME")]
    sources: Vec<String>,
}

impl Retire {
    pub fn run(self) -> Outcome {
        self.record.submit(|decision| Request::Retire { node: self.node.clone(), sources: self.sources, decision })?;
        tracing::info!("{} is retired: no period waits for it any more, unless it sends another file", self.node);
        Ok(true)
    }
}

fn expect_done(reply: Reply) -> anyhow::Result<()> {
    expect(reply, |reply| matches!(reply, Reply::Done).then_some(()))
}

pub(super) fn expect<T>(reply: Reply, wanted: impl FnOnce(Reply) -> Option<T>) -> anyhow::Result<T> {
    match reply {
        Reply::Refused(reason) => Err(WrongCall(reason).into()),
        reply => wanted(reply).ok_or_else(|| {
            anyhow::anyhow!(
                "the daemon gave an answer that does not fit this request; restart it, if it is another release"
            )
        }),
    }
}
