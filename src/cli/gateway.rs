//! The gateway's process, and its parts of `check` and `report`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::query::Format;
use super::{ConfigFile, Outcome, WrongCall, print, print_json};
use crate::config::Loaded;
use crate::config::gateway::Role;
use crate::gateway::{Gateway, Setup};
use crate::ledger::gateway::Ledger;
use crate::machine::{self, Machine, Reach};
use crate::plan::gateway::{self as plan, Plan, Rule};
use crate::report::charges::Charges;
use crate::report::{self, Period};
use crate::{net, secrets, state, system};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
}

fn set_up(loaded: &Loaded, reach: Reach) -> anyhow::Result<Setup> {
    let plan = Plan::compile(loaded, &Machine { state_dir: loaded.state_dir(), reach })?;
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(Setup::new(plan).map_err(|error| WrongCall(error.message))?)
}

impl Options {
    pub fn run(self) -> Outcome {
        // Unlike the daemon's network work, this is all that the process does, so it gets every core.
        let runtime = tokio::runtime::Builder::new_multi_thread().thread_name("gateway").enable_all().build();
        let runtime = runtime.context("cannot start the gateway's threads")?;
        let signals = runtime.block_on(async { Signals::new() }).context("cannot listen for signals")?;
        let setup = set_up(&self.file.load()?, Reach::Run)?;
        let folder = &setup.plan.folder;
        let in_use = || {
            WrongCall(format!(
                "another gateway is using {}; stop it, or give this one its own `state-dir`",
                folder.display()
            ))
        };
        let _lock = match setup.plan.role {
            Role::Origin => Some(state::try_lock(folder)?.ok_or_else(in_use)?),
            Role::Cache => None,
        };
        let gateway = Gateway::start(setup, &runtime)?;
        if let Some(limit) = sd_notify::watchdog_enabled() {
            runtime.spawn(feed_watchdog(limit));
        }
        tracing::info!("ready, and listening on {}", gateway.address);
        _ = sd_notify::notify(&[NotifyState::Ready]);
        runtime.block_on(async {
            signals.supervise(&gateway, self.file.config).await;
            _ = sd_notify::notify(&[NotifyState::Stopping]);
            gateway.stop().await;
        });
        // A name look-up or a reload may hang, and neither has anything to save.
        runtime.shutdown_background();
        Ok(true)
    }
}

/// It runs among the requests, so it falls silent when they cannot run.
async fn feed_watchdog(limit: Duration) {
    loop {
        _ = sd_notify::notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 3).await;
    }
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    fn new() -> std::io::Result<Signals> {
        Ok(Signals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    /// Reloads when asked, and returns when told to stop, even in the middle of a reload.
    async fn supervise(mut self, gateway: &Gateway, path: PathBuf) {
        let reloads = async {
            while self.hangup.recv().await.is_some() {
                _ = NotifyState::monotonic_usec_now().and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now]));
                match reload(gateway, &path).await {
                    Ok(()) => tracing::info!("the config is reloaded"),
                    Err(error) => tracing::error!("the config in use stays, since the new one cannot be: {error:#}"),
                }
                _ = sd_notify::notify(&[NotifyState::Ready]);
            }
        };
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
            () = reloads => {}
        }
    }
}

async fn reload(gateway: &Gateway, path: &Path) -> anyhow::Result<()> {
    secrets::forget_cached();
    let path = path.to_owned();
    let setup = tokio::task::spawn_blocking(move || set_up(&machine::load(&path)?, Reach::Run)).await??;
    Ok(gateway.reload(setup)?)
}

/// The gateway's part of `check`.
pub(super) fn check(loaded: &Loaded, connects: bool) -> Outcome {
    let setup = set_up(loaded, if connects { Reach::Online } else { Reach::Offline })?;
    let Plan { role, listen, upstream, clients, rules, .. } = &setup.plan;
    let role = if *role == Role::Origin { "an origin" } else { "a cache" };
    let upstream = format!("{}://{}", upstream.scheme, upstream.authority);
    print(&format!("gateway: {role} on {listen}, in front of {upstream}; clients: {}\n", clients.count))?;
    let rows: Vec<_> = rules.0.iter().map(|rule| vec![format!("  {}", rule.prefix.normal), describe(rule)]).collect();
    print(&report::table(&rows, 2))?;
    if connects {
        match net::runtime()?.block_on(setup.probe()) {
            Ok(status) => print(&format!("  the upstream answers {status} for /\n"))?,
            Err(error) => {
                tracing::error!("{error}");
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn describe(rule: &Rule) -> String {
    let limits = rule.meter.iter().flat_map(|terms| {
        [("uses", terms.max_uses), ("reuses", terms.max_reuses), ("minutes to report", terms.timeout)]
    });
    let facts = [
        rule.clients.as_ref().map(|clients| format!("only for [{}]", clients.join(", "))),
        rule.price.as_ref().map(|price| price.quote(system::now())),
        rule.issues_ids.then(|| "with a Response-Id".to_owned()),
        rule.meter.map(|_| "metered".to_owned()),
    ];
    let limits = limits.filter_map(|(what, limit)| Some(format!("at most {} {what}", limit?)));
    let facts: Vec<String> = facts.into_iter().flatten().chain(limits).collect();
    if facts.is_empty() { "open to all".to_owned() } else { facts.join("; ") }
}

/// The gateway's `report`.
pub(super) fn report(loaded: &Loaded, period: Period, format: Format) -> Outcome {
    if plan::config(loaded)?.role == Role::Cache {
        return Err(WrongCall(
            "a cache sends its counts upstream, and keeps none; run `report` on the origin's config".to_owned(),
        )
        .into());
    }
    let charges = Charges::read(&Ledger::open_to_read(&plan::folder(loaded))?, period)?;
    match format {
        Format::Table => print(&charges.to_table())?,
        Format::Json => print_json(&charges)?,
        Format::Csv => print(&charges.to_csv())?,
        Format::Html => print(&charges.to_html())?,
    }
    Ok(true)
}
