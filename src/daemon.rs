//! Runs the roles that a config calls for, each on threads of its own, until a signal or a fault.

pub mod control;
mod once;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

pub use once::run_once;

use crate::cli::WrongCall;
use crate::config::Loaded;
use crate::deliver::Courier;
use crate::error::{Error, Kind};
use crate::export::{Exporter, Job};
use crate::machine::{self, Reach};
use crate::plan::Plan;
use crate::serve::{Gate, Server};
use crate::state::{self, Sleeper, State};
use crate::{collect, deliver, net, secrets, sftp_access, spool, store};

/// How long a role waits for room on a full disk before it tries again.
const DISK_FULL_PAUSE: Duration = Duration::from_secs(2);

enum Event {
    Stop,
    Reload,
    /// The config has been compiled again.
    Compiled(Box<anyhow::Result<(Loaded, Plan, Gate)>>),
    Failed(Error),
}

/// Takes the state folder, and brings it back to its last commit. `None` means that another process has it.
pub fn open(loaded: &Loaded) -> anyhow::Result<Option<Arc<State>>> {
    // A config that is wrong must leave no state folder behind.
    machine::compile(loaded, Reach::Describe)?;
    let Some(lock) = state::try_lock(&loaded.state_dir())? else { return Ok(None) };
    let plan = machine::compile(loaded, Reach::Run)?;
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let state = State::open(plan, lock)?;
    sftp_access::write_keys(&state.plan())?;
    spool::sweep(&state)?;
    store::recover(&state)?;
    Ok(Some(Arc::new(state)))
}

pub fn open_alone(loaded: &Loaded) -> anyhow::Result<Arc<State>> {
    let in_use = || {
        WrongCall(format!(
            "another cdnilog is using {}; stop it, or give this one its own `state-dir`",
            loaded.state_dir().display()
        ))
    };
    Ok(open(loaded)?.ok_or_else(in_use)?)
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> anyhow::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).context("cannot start a thread")
}

/// Runs a role until the process stops. A full disk only pauses it; any other error ends the process.
fn spawn_role(
    name: &'static str,
    state: &Arc<State>,
    events: &Sender<Event>,
    mut work: impl FnMut(&Arc<State>) -> Result<(), Error> + Send + 'static,
) -> anyhow::Result<JoinHandle<()>> {
    let (state, events) = (Arc::clone(state), events.clone());
    spawn(name, move || {
        let mut has_warned = false;
        while !state.is_stopping() {
            match work(&state) {
                Ok(()) => has_warned = false,
                Err(error) if error.kind == Kind::DiskFull => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::error!("{error}; nothing is lost, and work goes on by itself once there is room");
                    }
                    std::thread::sleep(DISK_FULL_PAUSE);
                }
                Err(error) => return drop(events.send(Event::Failed(error))),
            }
        }
    })
}

fn forward_signals(events: &Sender<Event>) -> anyhow::Result<()> {
    let runtime = net::runtime()?;
    let _inside = runtime.enter();
    for (kind, is_stop) in
        [(SignalKind::terminate(), true), (SignalKind::interrupt(), true), (SignalKind::hangup(), false)]
    {
        let (mut signals, events) = (signal(kind).context("cannot listen for signals")?, events.clone());
        runtime.spawn(async move {
            while signals.recv().await.is_some()
                && events.send(if is_stop { Event::Stop } else { Event::Reload }).is_ok()
            {}
        });
    }
    Ok(())
}

/// Gives each push destination and each source its thread, and expires what is old.
#[derive(Default)]
struct Housekeeper {
    threads: HashMap<Sleeper, JoinHandle<()>>,
    last_forgot: Option<Instant>,
}

impl Housekeeper {
    fn turn(&mut self, state: &Arc<State>) -> Result<(), Error> {
        let plan = state.plan();
        self.threads.retain(|_, thread| !thread.is_finished());
        let mut start = |sleeper: Sleeper, name: &str, work: Box<dyn FnOnce(&State) + Send>| {
            if let std::collections::hash_map::Entry::Vacant(place) = self.threads.entry(sleeper) {
                let state = Arc::clone(state);
                place.insert(
                    spawn(name, move || work(&state)).map_err(|error| Error::needs_operator(format!("{error:#}")))?,
                );
            }
            Ok::<_, Error>(())
        };
        for stream in state.ledger.read(|db| db.streams())? {
            if let Some(courier) = Courier::new(&plan, &stream) {
                start(Sleeper::Delivery(stream.id), "deliver", Box::new(|state| courier.run(state)))?;
            }
        }
        for name in plan.sources.iter().map(|source| source.name.clone()) {
            start(Sleeper::Collection(name.clone()), "collect", Box::new(move |state| collect::follow(state, &name)))?;
        }
        let forgets = self.last_forgot.is_none_or(|last| last.elapsed() >= Duration::from_secs(3600));
        self.last_forgot = if forgets { Some(Instant::now()) } else { self.last_forgot };
        deliver::expire(state, forgets)?;
        collect::expire_originals(state)?;
        state.sleep(Sleeper::Housekeeping, Duration::from_secs(1 + plan.destinations.len() as u64 / 50));
        Ok(())
    }
}

/// Compiles the config again: as it is on disk, or as it was, for the documents and keys that it refers to.
fn recompile(path: &Path, loaded: Option<Loaded>, current: &Plan) -> anyhow::Result<(Loaded, Plan, Gate)> {
    let loaded = loaded.map_or_else(|| machine::load(path), Ok)?;
    let fixed = |plan: &Plan| {
        (
            plan.node.clone(),
            plan.state_dir.clone(),
            plan.store.shared.as_ref().map(|shared| shared.name.clone()),
            plan.serve.as_ref().map(|serve| (serve.listen.clone(), serve.tls.is_some())),
        )
    };
    if fixed(&machine::compile(&loaded, Reach::Describe)?) != fixed(current) {
        bail!("`node`, `state-dir`, the store's bucket, `serve.listen` and the use of TLS change only with a restart");
    }
    let plan = machine::compile(&loaded, Reach::Run)?;
    let gate = Gate::new(&plan)?;
    sftp_access::write_keys(&plan)?;
    Ok((loaded, plan, gate))
}

pub fn run(path: &Path) -> anyhow::Result<()> {
    let (events, inbox) = mpsc::channel();
    forward_signals(&events)?;
    let loaded = machine::load(path)?;
    let state = open_alone(&loaded)?;
    let plan = state.plan();
    let wrong = |error: Error| WrongCall(error.message);
    let gate = Gate::new(&plan).map_err(wrong)?;
    let server =
        plan.serve.as_ref().map(|serve| Server::start(Arc::clone(&state), serve, gate)).transpose().map_err(wrong)?;

    let (jobs, queue): (Sender<Job>, Receiver<Job>) = mpsc::channel();
    let mut opened = Some(Exporter::open(Arc::clone(&state), true)?);
    let exporter = spawn_role("export", &state, &events, move |state| {
        opened.take().map_or_else(|| Exporter::open(Arc::clone(state), true), Ok)?.run(&queue)
    })?;
    spawn_role("seal", &state, &events, |state| {
        spool::seal_all(state).map(|_| state.sleep(Sleeper::Sealer, Duration::from_secs(60)))
    })?;
    spawn_role("store", &state, &events, |state| collect::keep_storing(state))?;
    let mut housekeeper = Housekeeper::default();
    spawn_role("housekeeping", &state, &events, move |state| housekeeper.turn(state))?;
    let control = control::Listener::bind(&state.folder)?;
    let for_control = Arc::clone(&state);
    spawn("control", move || control.serve(&for_control, &jobs))?;

    match &server {
        Some((_, address)) => tracing::info!("ready, and serving feeds on {address}"),
        None => tracing::info!("ready"),
    }
    _ = sd_notify::notify(&[NotifyState::Ready]);
    let supervisor = Supervisor {
        path: path.to_owned(),
        loaded,
        state: Arc::clone(&state),
        server: server.map(|(server, _)| server),
        events,
    };
    let outcome = supervisor.supervise(&inbox);
    _ = sd_notify::notify(&[NotifyState::Stopping]);
    state.stop();
    // Only the exporter has anything to save. The rest is safe to cut off anywhere, even in a call to a hung server.
    _ = exporter.join();
    match inbox.try_iter().find_map(|event| if let Event::Failed(error) = event { Some(error) } else { None }) {
        Some(error) if outcome.is_ok() => Err(error.into()),
        _ => outcome,
    }
}

struct Supervisor {
    path: PathBuf,
    loaded: Loaded,
    state: Arc<State>,
    server: Option<Server>,
    events: Sender<Event>,
}

impl Supervisor {
    fn supervise(mut self, inbox: &Receiver<Event>) -> anyhow::Result<()> {
        // Whether a compilation is under way and is a reload, and whether another reload was asked for meanwhile.
        let (mut compiling, mut is_reload_wanted) = (None, false);
        loop {
            let mut is_refresh_due = false;
            match inbox.recv_timeout(self.state.plan().refresh.unwrap_or(Duration::from_secs(86_400))) {
                Ok(Event::Stop) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Ok(Event::Failed(error)) => return Err(error.into()),
                Ok(Event::Reload) => is_reload_wanted = true,
                Ok(Event::Compiled(outcome)) => self.adopt(*outcome, compiling.take() == Some(true)),
                Err(RecvTimeoutError::Timeout) => is_refresh_due = self.state.plan().refresh.is_some(),
            }
            if compiling.is_none() && (is_reload_wanted || is_refresh_due) {
                let is_reload = *compiling.insert(std::mem::take(&mut is_reload_wanted));
                if is_reload {
                    secrets::forget_cached();
                    _ = NotifyState::monotonic_usec_now()
                        .and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now]));
                }
                // A partner's server may hang, and a signal must still be heard.
                let (path, loaded, plan, events) = (
                    self.path.clone(),
                    (!is_reload).then(|| self.loaded.clone()),
                    self.state.plan(),
                    self.events.clone(),
                );
                spawn("reload", move || drop(events.send(Event::Compiled(Box::new(recompile(&path, loaded, &plan))))))?;
            }
        }
    }

    fn adopt(&mut self, outcome: anyhow::Result<(Loaded, Plan, Gate)>, is_reload: bool) {
        match outcome {
            Ok((loaded, plan, gate)) => {
                let current = self.state.plan();
                plan.warnings
                    .iter()
                    .filter(|warning| is_reload || !current.warnings.contains(warning))
                    .for_each(|warning| tracing::warn!("{warning}"));
                self.server.iter().zip([gate]).for_each(|(server, gate)| server.set_gate(gate));
                self.loaded = loaded;
                if is_reload || plan.fetched != current.fetched {
                    self.state.set_plan(plan);
                    tracing::info!(
                        "{}",
                        if is_reload {
                            "the config is reloaded"
                        } else {
                            "a partner's document or a key has changed, and is in use"
                        }
                    );
                }
            }
            Err(error) => tracing::error!("the config in use stays, since the new one cannot be: {error:#}"),
        }
        _ = sd_notify::notify(&[NotifyState::Ready]);
    }
}
