//! The state folder, and what the threads of one process share.

use std::collections::HashMap;
use std::fs::File;
use std::io::Sink;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use crate::base::time::Timestamp;
use crate::config::plan::Plan;
use crate::format::container::Digesting;
use crate::state::ledger::{Db, JOURNALS, Ledger, MOVE, Move, NODE, STORE, StreamId};
use crate::sys::clock::Moment;
use crate::sys::disk;
use crate::sys::error::{Error, Result};
use crate::sys::mutex::lock;
use crate::sys::steady_clock::SteadyClock;
use crate::sys::watchdog;

pub const LEDGER: &str = "ledger.sqlite";
/// What the ledger calls a store that is in no bucket.
pub const LOCAL_STORE: &str = "its own folder";

/// Who can be woken.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Sleeper {
    Sealer,
    Delivery(StreamId),
    Collection(String),
    Ingest,
    Upkeep,
    Housekeeping,
}

#[derive(Default)]
struct Bell {
    has_rung: Mutex<bool>,
    rung: Condvar,
}

pub struct State {
    pub folder: PathBuf,
    pub ledger: Ledger,
    clock: SteadyClock,
    plan: Mutex<Arc<Plan>>,
    /// Held by the one thread that is writing to the store.
    pub storing: Mutex<()>,
    /// Held by the one thread that is erasing. It is taken before `rewriting`.
    pub erasing: Mutex<()>,
    /// Held by the one thread that is rewriting segments. It is taken before `storing`.
    pub rewriting: Mutex<()>,
    /// Held while a file moves between the spool and `sent`.
    pub moving: Mutex<()>,
    /// By file id: the digests of closed bodies that were hashed as they grew, for the sealer.
    pub digests: Mutex<HashMap<String, Digesting<Sink>>>,
    /// When a write last failed for want of room. The ledger could not be told.
    was_full: Mutex<Option<Moment>>,
    is_stopping: AtomicBool,
    bells: Mutex<HashMap<Sleeper, Arc<Bell>>>,
    /// Held for the life of the process.
    _lock: File,
}

/// Checks that the state folder is this node's, or is new. `node` is what its ledger says.
pub fn check_node(node: Option<&str>, plan: &Plan) -> Result<()> {
    let folder = plan.state_dir.display();
    if let Some(node) = node.filter(|&node| node != plan.node) {
        return Err(Error::needs_operator(format!(
            "{folder} belongs to the node {node}, and this is {}; set `node: {node}` if this is that machine; a copy would send its files twice, so on another use a fresh `state-dir`, with `start-at: end` if it has that node's logs too",
            plan.node
        )));
    }
    for name in ["spool", "inbox", "store"] {
        if node.is_none() && !disk::list(&plan.state_dir.join(name))?.is_empty() {
            return Err(Error::needs_operator(format!(
                "{folder} has a {name} and no ledger for it; `cdnilog doctor` says how to recover"
            )));
        }
    }
    Ok(())
}

/// The ledger is the catalogue of one store, so once it lists a file the store cannot change.
pub fn bind_store(db: &Db, plan: &Plan) -> Result<()> {
    let folder = plan.state_dir.display();
    if let Some(Move { to, .. }) = db.single(MOVE)? {
        return Err(Error::needs_operator(format!(
            "the store of {folder} is on its way to {to}; run `cdnilog move-store` to finish the move"
        )));
    }
    let wanted = plan.store.shared.as_ref().map_or(LOCAL_STORE, |shared| &shared.name);
    match db.single(STORE)?.as_deref().unwrap_or(LOCAL_STORE) {
        known if known == wanted => Ok(()),
        _ if db.last_arrival()?.0 == 0 && !db.has_any(JOURNALS)? => db.put_single(STORE, &wanted.to_owned()),
        known => Err(Error::needs_operator(format!(
            "{folder} has its store in {known}, and the config says {wanted}; {}set `store` as it was, or use a fresh `state-dir`",
            if known == LOCAL_STORE { "run `cdnilog move-store`, " } else { "" }
        ))),
    }
}

impl State {
    /// `lock` is from [`disk::lock_folder`].
    pub fn open(plan: Plan, lock: File) -> Result<State> {
        let folder = plan.state_dir.clone();
        let path = folder.join(LEDGER);
        let in_folder = |error: Error| Error { message: format!("{}: {}", path.display(), error.message), ..error };
        if !path.exists() {
            check_node(None, &plan)?;
        }
        let clock = SteadyClock::open(&folder, &path);
        let ledger = Ledger::open(&path).map_err(in_folder)?;
        let node = ledger.read(|db| db.single(NODE)).map_err(in_folder)?;
        check_node(node.as_deref(), &plan)?;
        if node.is_none() {
            ledger.write(|db| db.put_single(NODE, &plan.node))?;
            disk::sync_folder(&folder)?;
        }
        ledger.write(|db| bind_store(db, &plan))?;
        Ok(State {
            folder,
            ledger,
            clock,
            plan: Mutex::new(Arc::new(plan)),
            storing: Mutex::default(),
            erasing: Mutex::default(),
            rewriting: Mutex::default(),
            moving: Mutex::default(),
            digests: Mutex::default(),
            was_full: Mutex::default(),
            is_stopping: AtomicBool::new(false),
            bells: Mutex::default(),
            _lock: lock,
        })
    }

    pub fn plan(&self) -> Arc<Plan> {
        Arc::clone(&lock(&self.plan))
    }

    pub fn set_plan(&self, plan: Plan) {
        *lock(&self.plan) = Arc::new(plan);
        self.wake_all();
    }

    /// The time to compare a record's own date with. It follows a jump ahead only once that has lasted a day.
    pub fn steady_now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The time to mark a thing with that is to expire.
    pub fn stamp(&self) -> Timestamp {
        self.clock.stamp()
    }

    /// Whatever this machine stamped before this time is at least `age` old, however its clock has jumped.
    pub fn expiry(&self, age: Duration) -> Timestamp {
        self.clock.expiry(age)
    }

    pub fn note_full_disk(&self) {
        *lock(&self.was_full) = Some(Moment::now());
    }

    pub fn was_full_within(&self, time: Duration) -> bool {
        lock(&self.was_full).is_some_and(|last| last.elapsed() < time)
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::SeqCst)
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::SeqCst);
        self.wake_all();
    }

    fn bell(&self, sleeper: Sleeper) -> Arc<Bell> {
        Arc::clone(lock(&self.bells).entry(sleeper).or_default())
    }

    pub fn wake(&self, sleeper: Sleeper) {
        let bell = self.bell(sleeper);
        *lock(&bell.has_rung) = true;
        bell.rung.notify_all();
    }

    fn wake_all(&self) {
        let sleepers: Vec<Sleeper> = lock(&self.bells).keys().cloned().collect();
        sleepers.into_iter().for_each(|sleeper| self.wake(sleeper));
    }

    /// Sleeps until it is woken, or for `longest`. A call to wake since the last sleep ends it at once.
    pub fn sleep(&self, sleeper: Sleeper, longest: Duration) {
        let bell = self.bell(sleeper);
        let is_quiet = |has_rung: &mut bool| !*has_rung && !self.is_stopping();
        let waited = watchdog::rest(|| bell.rung.wait_timeout_while(lock(&bell.has_rung), longest, is_quiet));
        *waited.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}
