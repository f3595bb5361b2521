//! The daemon's main thread: it hears signals, swaps the config and answers to systemd's watchdog.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use super::admin::{self, Admin};
use super::failure::Failure;
use super::threads::spawn;
use crate::config::plan::Plan;
use crate::config::written::Loaded;
use crate::edge::serve::{Gate, Server};
use crate::edge::sftp_access;
use crate::state::folder::State;
use crate::sys::environment::{self, Reach};
use crate::sys::error::Error;
use crate::sys::net;
use crate::sys::secrets;
use crate::sys::telemetry;
use crate::sys::watchdog;
use crate::transport::{self, Doors};

/// The period within which repeated messages are limited.
const LOG_PERIOD: Duration = Duration::from_secs(60);

/// Is told why a reload failed, if it did.
pub(super) type Asker = Sender<Result<(), Failure>>;

/// A config, its plan, and the certificates of the feed's server and of the admin listener.
type Compiled = (Loaded, Plan, Gate, Option<tokio_rustls::TlsAcceptor>);

pub(super) enum Event {
    Stop,
    Reload(Option<Asker>),
    /// The config has been compiled again.
    Compiled(Box<anyhow::Result<Compiled>>),
    Failed(Error),
}

/// Until the returned flag is set there is nothing to save, and a stop ends the process at once: starting may wait
/// for a partner's server.
pub(super) fn forward_signals(events: &Sender<Event>) -> anyhow::Result<Arc<AtomicBool>> {
    let (runtime, is_ready) = (net::runtime()?, Arc::new(AtomicBool::new(false)));
    let _inside = runtime.enter();
    for kind in [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()] {
        let mut signals = signal(kind).context("cannot listen for signals")?;
        let (events, is_ready) = (events.clone(), Arc::clone(&is_ready));
        runtime.spawn(async move {
            while signals.recv().await.is_some() {
                _ = events.send(match is_ready.load(Ordering::SeqCst) {
                    _ if kind == SignalKind::hangup() => Event::Reload(None),
                    true => Event::Stop,
                    false => std::process::exit(0),
                });
            }
        });
    }
    Ok(is_ready)
}

/// Compiles the config again: as it is on disk, or as it was, for the documents and keys that it refers to.
fn recompile(path: &Path, loaded: Option<Loaded>, current: &Plan, doors: &Doors) -> anyhow::Result<Compiled> {
    let loaded = loaded.map_or_else(|| environment::load(path), Ok)?;
    let fixed = |plan: &Plan| {
        let serve = plan.serve.as_ref().map(|serve| (serve.listen.clone(), serve.timeout(), serve.tls.is_some()));
        let store = plan.store.shared.as_ref().map(|shared| shared.name.clone());
        let admin = plan.admin.as_ref().map(|admin| (admin.listen.clone(), admin.tls.is_some()));
        (plan.node.clone(), plan.state_dir.clone(), store, admin, serve)
    };
    if fixed(&environment::compile(&loaded, Reach::Describe, transport::ALL)?) != fixed(current) {
        bail!(
            "`node`, `state-dir`, `admin.listen`, the store's bucket, `serve.listen`, `serve.timeout` and the use of TLS change only with a restart"
        );
    }
    let plan = environment::compile(&loaded, Reach::Run, transport::ALL)?;
    let gate = Gate::new(&plan)?;
    let acceptor = admin::acceptor(&plan)?;
    sftp_access::write_keys(&plan)?;
    // It takes effect at once, so nothing that can fail may follow.
    doors.follow(&plan)?;
    Ok((loaded, plan, gate, acceptor))
}

pub(super) struct Supervisor {
    pub path: PathBuf,
    pub loaded: Loaded,
    pub state: Arc<State>,
    pub server: Option<Server>,
    pub doors: Arc<Doors>,
    pub admin: Option<Arc<Admin>>,
    pub events: Sender<Event>,
}

/// Tells systemd that the daemon lives, for as long as each of its roles gets on with its work.
fn feed_watchdog(period: Duration) {
    match watchdog::stalled(period) {
        None => _ = sd_notify::notify(&[NotifyState::Watchdog]),
        Some(role) => {
            tracing::error!("the thread `{role}` has made no progress for {period:?}; check the state folder's disk")
        }
    }
}

impl Supervisor {
    pub fn supervise(mut self, inbox: &Receiver<Event>) -> anyhow::Result<()> {
        // Those who wait for a reload: one that is yet to begin, and one that is under way. A refresh has none.
        let (mut wanted, mut compiling): (Vec<Option<Asker>>, Option<Vec<Option<Asker>>>) = Default::default();
        let (watchdog, mut compiled, mut period) = (sd_notify::watchdog_enabled(), Instant::now(), Instant::now());
        loop {
            let refresh = self.state.plan().refresh.filter(|_| compiling.is_none());
            let refresh = refresh.map(|refresh| refresh.saturating_sub(compiled.elapsed()));
            match inbox.recv_timeout(
                refresh.into_iter().chain(watchdog.map(|period| period / 4)).fold(LOG_PERIOD, Duration::min),
            ) {
                Ok(Event::Stop) => return Ok(()),
                Ok(Event::Failed(error)) => return Err(error.into()),
                Ok(Event::Reload(asker)) => wanted.push(asker),
                Ok(Event::Compiled(outcome)) => {
                    self.adopt(*outcome, compiling.take().unwrap_or_default());
                    compiled = Instant::now();
                }
                Err(_) => {}
            }
            watchdog.into_iter().for_each(feed_watchdog);
            if period.elapsed() >= LOG_PERIOD {
                telemetry::next_period();
                period = Instant::now();
            }
            let is_refresh_due = self.state.plan().refresh.is_some_and(|refresh| compiled.elapsed() >= refresh);
            if compiling.is_none() && (!wanted.is_empty() || is_refresh_due) {
                self.begin_compiling(!wanted.is_empty())?;
                compiling = Some(std::mem::take(&mut wanted));
            }
        }
    }

    /// It has a thread of its own, since a partner's server may hang, and a signal must still be heard.
    fn begin_compiling(&self, is_reload: bool) -> anyhow::Result<()> {
        if is_reload {
            secrets::forget_cached();
            _ = NotifyState::monotonic_usec_now().and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now]));
        }
        let (path, loaded) = (self.path.clone(), (!is_reload).then(|| self.loaded.clone()));
        let (plan, events) = (self.state.plan(), self.events.clone());
        let doors = Arc::clone(&self.doors);
        let compile = move || Event::Compiled(Box::new(recompile(&path, loaded, &plan, &doors)));
        spawn("reload", move || drop(events.send(compile())))?;
        Ok(())
    }

    fn adopt(&mut self, outcome: anyhow::Result<Compiled>, askers: Vec<Option<Asker>>) {
        let (is_reload, current) = (!askers.is_empty(), self.state.plan());
        let outcome = outcome.map_err(|error| Failure::of(&error)).map(|(loaded, plan, gate, acceptor)| {
            let is_news = |warning: &&String| is_reload || !current.warnings.contains(warning);
            plan.warnings.iter().filter(is_news).for_each(|warning| tracing::warn!("{warning}"));
            self.server.iter().zip([gate]).for_each(|(server, gate)| server.set_gate(gate));
            self.admin.iter().zip([acceptor]).for_each(|(admin, acceptor)| admin.set_acceptor(acceptor));
            self.loaded = loaded;
            let has_changed = is_reload || plan.fetched != current.fetched;
            if has_changed {
                self.state.set_plan(plan);
            }
            has_changed
        });
        if let Some(admin) = self.admin.as_ref().filter(|_| is_reload) {
            admin.note_reload(outcome.is_ok());
        }
        match &outcome {
            Ok(_) if is_reload => tracing::info!("the config is reloaded"),
            Ok(true) => tracing::info!("a partner's document or a key has changed, and is in use"),
            Ok(false) => {}
            Err(error) => tracing::error!("the config in use stays, since the new one is refused: {error}"),
        }
        _ = sd_notify::notify(&[NotifyState::Ready]);
        askers.into_iter().flatten().for_each(|asker| _ = asker.send(outcome.clone().map(drop)));
    }
}
