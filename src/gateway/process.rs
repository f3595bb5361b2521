//! The gateway's process: its signals, its watchdog and its reloads.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::config::Role;
use super::plan::Plan;
use super::server::Gateway;
use super::setup::Setup;
use crate::config::written::Loaded;
use crate::format::document;
use crate::sys::environment::{self, Machine, Reach};
use crate::sys::error::{self, Doing, WrongCall};
use crate::sys::{disk, secrets};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] document::Error),
    #[error(transparent)]
    WrongCall(#[from] WrongCall),
    #[error(transparent)]
    Machine(#[from] error::Error),
    #[error(transparent)]
    Task(#[from] tokio::task::JoinError),
}

pub fn set_up(loaded: &Loaded, reach: Reach) -> Result<Setup, Error> {
    let plan = Plan::compile(loaded, &Machine { state_dir: loaded.state_dir(), reach })?;
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(Setup::new(plan).map_err(WrongCall::of)?)
}

pub fn run(path: &Path) -> Result<(), Error> {
    // Unlike the daemon's network work, this is all that the process does, so it gets every core.
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_name("gateway").enable_all().build();
    let runtime = runtime.doing("start", "the gateway's threads")?;
    let signals = runtime.block_on(async { Signals::new() }).doing("listen for", "signals")?;
    let setup = set_up(&environment::load(path)?, Reach::Run)?;
    let folder = &setup.plan.folder;
    let in_use = || {
        WrongCall(format!(
            "another gateway is using {}; stop it, or give this one its own `state-dir`",
            folder.display()
        ))
    };
    let _lock = match setup.plan.role {
        Role::Origin => Some(disk::lock_folder(folder)?.ok_or_else(in_use)?),
        Role::Cache => None,
    };
    let gateway = Gateway::start(setup, &runtime)?;
    if let Some(limit) = sd_notify::watchdog_enabled() {
        runtime.spawn(feed_watchdog(limit));
    }
    tracing::info!("ready, and listening on {}", gateway.address);
    _ = sd_notify::notify(&[NotifyState::Ready]);
    runtime.block_on(async {
        signals.supervise(&gateway, path).await;
        _ = sd_notify::notify(&[NotifyState::Stopping]);
        gateway.stop().await;
    });
    // A name look-up or a reload may hang, and neither has anything to save.
    runtime.shutdown_background();
    Ok(())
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
    async fn supervise(mut self, gateway: &Gateway, path: &Path) {
        let reloads = async {
            while self.hangup.recv().await.is_some() {
                _ = NotifyState::monotonic_usec_now().and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now]));
                let outcome = reload(gateway, path).await;
                gateway.metrics.has_reload_failed.store(outcome.is_err(), Ordering::Relaxed);
                match outcome {
                    Ok(()) => tracing::info!("the config is reloaded"),
                    Err(error) => tracing::error!("the config in use stays, since the new one is refused: {error}"),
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

async fn reload(gateway: &Gateway, path: &Path) -> Result<(), Error> {
    secrets::forget_cached();
    let path = path.to_owned();
    let setup = tokio::task::spawn_blocking(move || set_up(&environment::load(&path)?, Reach::Run)).await??;
    Ok(gateway.reload(setup)?)
}
