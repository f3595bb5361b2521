//! The commands that change the state folder.

use std::path::PathBuf;

use clap::Args;

use super::{ConfigFile, Outcome, WrongCall, progress_bar};
use crate::daemon::control::{self, Reply, Request};
use crate::deliver::Courier;
use crate::ledger::Decision;
use crate::quantity::grouped;
use crate::time::Instant;
use crate::{daemon, export, spool, system};

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    file: ConfigFile,
    /// Read the inputs to their end, deliver, drain each source and exit, without serving
    #[arg(long)]
    once: bool,
}

impl Run {
    pub fn run(self) -> Outcome {
        if !self.once {
            return daemon::run(&self.file.config).map(|()| true);
        }
        let state = daemon::open_alone(&self.file.load()?)?;
        let bar = progress_bar(None, "{spinner} {decimal_bytes} of logs read, {decimal_bytes_per_sec}");
        daemon::run_once(&state, &|bytes| bar.set_position(bytes))
    }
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
    /// Send a log even if it may have been tailed too long ago to be known again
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
        let (reply, state) = control::submit(&self.file.load()?, &request)?;
        drop(bar);
        let mut is_fine = true;
        for log in expect(reply, |reply| if let Reply::Backfilled(logs) = reply { Some(logs) } else { None })? {
            let path = log.path.display();
            tracing::info!(
                "{path}: {} records sent, from {} lines that the partner had not been given",
                grouped(log.sent),
                grouped(log.counts.lines)
            );
            log.first_rejection
                .iter()
                .for_each(|first| tracing::error!("{path}: {} lines were rejected; {first}", log.counts.rejected));
            log.problem.iter().for_each(|problem| tracing::error!("{path}: {problem}"));
            is_fine &= log.problem.is_none() && log.counts.rejected == 0;
        }
        // With no daemon to do so, deliver now.
        if let Some(state) = state {
            spool::seal_all(&state)?;
            for stream in state.ledger.read(|db| db.streams())?.iter().filter(|stream| stream.partner == self.partner) {
                is_fine &= Courier::new(&state.plan(), stream).is_none_or(|courier| courier.drain(&state).0);
            }
        }
        Ok(is_fine)
    }
}

#[derive(Args)]
pub struct Abandon {
    #[command(flatten)]
    file: ConfigFile,
    #[arg(long, value_name = "NAME")]
    partner: String,
    /// As `status` names it; needed if the partner has several
    #[arg(long, value_name = "NAME")]
    destination: Option<String>,
}

impl Abandon {
    pub fn run(self) -> Outcome {
        let (reply, state) = control::submit(
            &self.file.load()?,
            &Request::Abandon { partner: self.partner, destination: self.destination },
        )?;
        let abandoned = expect(reply, |reply| if let Reply::Abandoned(all) = reply { Some(all) } else { None })?;
        for (name, files, records) in abandoned.iter().filter(|_| state.is_none()) {
            tracing::info!(
                "{name}: {files} files with {} records are abandoned; its stream declares the gap",
                grouped(records)
            );
        }
        Ok(true)
    }
}

#[derive(Args)]
struct OnTheRecord {
    #[command(flatten)]
    file: ConfigFile,
    /// Why; `audit` shows it from then on
    #[arg(long, value_name = "TEXT")]
    reason: String,
}

impl OnTheRecord {
    fn submit(self, request: impl FnOnce(Decision) -> Request) -> Outcome {
        let by = ["SUDO_USER", "USER"]
            .iter()
            .find_map(|name| std::env::var(name).ok())
            .unwrap_or_else(|| "an operator".to_owned());
        let decision = Decision { at: Instant(system::now()), by, reason: self.reason };
        let (reply, _) = control::submit(&self.file.load()?, &request(decision))?;
        expect(reply, |reply| matches!(reply, Reply::Recorded).then_some(true))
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
        self.record.submit(|decision| Request::Accept { findings: self.findings, decision })
    }
}

#[derive(Args)]
pub struct Retire {
    #[command(flatten)]
    record: OnTheRecord,
    /// The edge's name, as `audit` shows it
    node: String,
}

impl Retire {
    pub fn run(self) -> Outcome {
        self.record.submit(|decision| Request::Retire { node: self.node, decision })
    }
}

fn expect<T>(reply: Reply, wanted: impl FnOnce(Reply) -> Option<T>) -> anyhow::Result<T> {
    match reply {
        Reply::Refused(reason) => Err(WrongCall(reason).into()),
        reply => wanted(reply).ok_or_else(|| anyhow::anyhow!("the daemon answered another request")),
    }
}
