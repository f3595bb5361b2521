//! The life of the daemon, from top to bottom.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

use super::admin::{self, Admin};
use super::control::{Handles, Listener};
use super::housekeeping::Housekeeper;
use super::opening::open_alone;
use super::supervisor::{self, Event, Supervisor};
use super::threads::{spawn, spawn_role};
use crate::collector::{audit, collect, store};
use crate::edge::export::{Exporter, Patience};
use crate::edge::serve::{Gate, Server};
use crate::state::folder::{Sleeper, State};
use crate::state::spool;
use crate::sys::error::Error;
use crate::sys::net::tls_settings;
use crate::sys::{environment, telemetry};
use crate::transport::Doors;

/// How long a stop waits for the exporter. What it has not committed by then is read again at the next start.
const LAST_COMMIT_PATIENCE: Duration = Duration::from_secs(5);
/// The sealer is woken when a body closes. It looks by itself this often.
const SEALER_PAUSE: Duration = Duration::from_secs(60);

/// Runs the config at `path` until a signal or a fault.
pub fn run(path: &Path) -> anyhow::Result<()> {
    // 1. Listen for signals, since what follows may wait for a partner's server.
    let (events, inbox) = mpsc::channel();
    let is_ready = supervisor::forward_signals(&events)?;
    telemetry::next_period();

    // 2. Compile the config, take the state folder, and bring it back to its last commit.
    let loaded = environment::load(path)?;
    let state = open_alone(&loaded)?;
    let plan = state.plan();

    // 3. Open the ports.
    let wrong = |error| tls_settings::explain(&loaded, error);
    let gate = Gate::new(&plan).map_err(wrong)?;
    let doors = Arc::new(Doors::open(&plan)?);
    let feeds = plan.serve.as_ref().map(|serve| Server::start(Arc::clone(&state), serve, gate)).transpose()?;
    let acceptor = admin::acceptor(&plan).map_err(wrong)?;
    let admin = plan.admin.as_ref().map(|admin| Admin::start(Arc::clone(&state), &admin.listen, acceptor, path));
    let admin = admin.transpose()?;

    // 4. Start the roles. Housekeeping starts a thread for each push destination and each source.
    let mut first_exporter = Some(open_exporter(&state)?);
    is_ready.store(true, Ordering::SeqCst);
    let (jobs, queue) = mpsc::channel();
    let exporter = spawn_role("export", &state, failing_to(&events), move |state| {
        // After a full disk, a new one goes back to the last commit.
        let mut exporter = first_exporter.take().map_or_else(|| open_exporter(state), Ok)?;
        exporter.run(&queue)
    })?;
    spawn_role("seal", &state, failing_to(&events), |state| {
        spool::seal_all(state)?;
        state.sleep(Sleeper::Sealer, SEALER_PAUSE);
        Ok(())
    })?;
    spawn_role("store", &state, failing_to(&events), |state| collect::keep_storing(state))?;
    let for_upkeep = Arc::clone(&state);
    spawn("upkeep", move || store::Upkeep::new().run(&for_upkeep))?;
    let mut housekeeper = Housekeeper::default();
    spawn_role("housekeeping", &state, failing_to(&events), move |state| housekeeper.turn(state))?;

    // 5. Take commands.
    let control = Listener::bind(&state.folder)?;
    let handles = Handles { jobs, events: events.clone() };
    let for_control = Arc::clone(&state);
    spawn("control", move || control.serve(&for_control, &handles))?;

    // 6. Say so, and see to reloads and the watchdog until it is time to stop.
    match &feeds {
        Some((_, address)) => tracing::info!("ready, and serving feeds on {address}"),
        None => tracing::info!("ready"),
    }
    _ = sd_notify::notify(&[NotifyState::Ready]);
    let server = feeds.map(|(server, _)| server);
    let supervisor =
        Supervisor { path: path.to_owned(), loaded, state: Arc::clone(&state), server, doors, admin, events };
    let outcome = supervisor.supervise(&inbox);

    // 7. Stop. Only the exporter has anything to save. The rest can be cut off anywhere, even in a call to a hung server.
    _ = sd_notify::notify(&[NotifyState::Stopping]);
    state.stop();
    wait_for(&exporter);
    outcome?;
    match inbox.try_iter().find(|event| matches!(event, Event::Failed(_))) {
        Some(Event::Failed(error)) => Err(error.into()),
        _ => Ok(()),
    }
}

fn open_exporter(state: &Arc<State>) -> Result<Exporter, Error> {
    Exporter::open(Arc::clone(state), Patience::Waits, audit::standing)
}

/// What a role calls to end the process. Nobody hears it once the process is ending anyway.
fn failing_to(events: &Sender<Event>) -> impl FnOnce(Error) + Send + 'static {
    let events = events.clone();
    move |error| drop(events.send(Event::Failed(error)))
}

fn wait_for(exporter: &JoinHandle<()>) {
    let deadline = Instant::now() + LAST_COMMIT_PATIENCE;
    while !exporter.is_finished() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
}
