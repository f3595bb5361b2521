//! One node's machine: its clock, its disk, its config, and the product's process on it.
//!
//! Each job does what one of the daemon's threads would, through the same functions.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, UNIX_EPOCH};

use super::settings::Settings;
use super::step::{Crash, Job, Node, Setup, Stop};
use super::verdict::Checked;
use crate::base::time::{SECOND, Timestamp};
use crate::collector::{audit, collect};
use crate::config::written::Loaded;
use crate::daemon;
use crate::daemon::request::{Reply, Request};
use crate::edge::deliver::{self, Courier};
use crate::edge::export::{Exporter, Patience};
use crate::state::folder::{LEDGER, State};
use crate::state::ledger::Ledger;
use crate::state::spool;
use crate::sys::clock::simulated::{self, Clock};
use crate::sys::disk::simulated::Disk;
use crate::sys::environment::{self, Reach};
use crate::transport;

/// Enough for a small quota to let a whole backlog through.
const MAX_ROUNDS: usize = 200;

pub struct Process {
    pub state: Arc<State>,
    /// A daemon's. A command and `run --once` have their own.
    exporter: Option<Exporter>,
}

/// How far a job has got.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// It has read to the end of the logs, unless a partner blocks that.
    pub has_read: bool,
    /// It has also delivered all of that.
    pub has_sent: bool,
}

pub struct Machine {
    pub node: Node,
    pub folder: PathBuf,
    pub settings: Settings,
    /// How many seconds its clock is ahead of the truth.
    pub clock_offset: i64,
    /// The latest time that the product has seen on that clock.
    pub latest_shown: Timestamp,
    pub has_lost_state: bool,
    setup: Setup,
    boots: u64,
    booted: Timestamp,
    disk: Disk,
    process: Option<Process>,
}

impl Machine {
    pub fn new(node: Node, setup: Setup, folder: PathBuf, truth: Timestamp) -> Machine {
        std::fs::create_dir(&folder).unwrap();
        Machine {
            node,
            folder,
            settings: Settings::default(),
            clock_offset: 0,
            latest_shown: Timestamp::EARLIEST,
            has_lost_state: false,
            setup,
            boots: 0,
            booted: truth,
            disk: Disk::default(),
            process: None,
        }
    }

    pub fn wall(&self, truth: Timestamp) -> Timestamp {
        Timestamp(truth.0.saturating_add_signed(self.clock_offset * SECOND as i64))
    }

    pub fn has_rebooted(&self) -> bool {
        self.boots > 0
    }

    fn load(&self) -> Loaded {
        let text = self.settings.config(self.node, self.setup).to_string();
        Loaded::parse("config", &self.folder, text.as_bytes()).unwrap()
    }

    /// Gives a new state folder a copy of an empty ledger. Making each one would take an eighth of a run.
    fn provide_ledger(&self, now: Timestamp) -> std::io::Result<()> {
        static EMPTY: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join(LEDGER);
            drop(Ledger::open(&path).unwrap());
            std::fs::read(path).unwrap()
        });
        let state = self.folder.join("state");
        if state.exists() {
            return Ok(());
        }
        std::fs::create_dir(&state)?;
        let mut ledger = File::create(state.join(LEDGER))?;
        ledger.write_all(&EMPTY)?;
        ledger.set_modified(UNIX_EPOCH + Duration::from_nanos(now.0))
    }

    /// Does `work` in the process, which is started if need be. `None` means that it was cut off.
    /// Whatever time the product sleeps passes for everyone.
    pub fn enter<T>(
        &mut self,
        truth: &mut Timestamp,
        crash: Crash,
        work: impl FnOnce(&mut Process) -> anyhow::Result<T>,
    ) -> Checked<Option<T>> {
        let began = self.wall(*truth);
        let uptime = truth.since(self.booted) + Duration::from_secs(10);
        simulated::set(Clock { wall: began, uptime, boot: self.boots });
        let loaded = self.process.is_none().then(|| self.load());
        if loaded.is_some() {
            self.provide_ledger(began)?;
        }
        let process = &mut self.process;
        let outcome = self.disk.run(crash.map(|(_, points)| points), || {
            if let Some(loaded) = loaded {
                *process = Some(Process { state: daemon::open_alone(&loaded)?, exporter: None });
            }
            work(process.as_mut().unwrap())
        });
        let slept = simulated::get().unwrap().wall.since(began);
        *truth = *truth + Duration::from_secs(slept.as_secs_f64().ceil() as u64);
        self.latest_shown = self.latest_shown.max(self.wall(*truth));
        if let Some((stop, _)) = crash {
            self.halt(stop, *truth);
        }
        Ok(outcome.ok().transpose()?)
    }

    pub fn halt(&mut self, stop: Stop, truth: Timestamp) {
        self.process = None;
        if stop == Stop::PowerCut {
            self.disk.cut_power();
            self.boots += 1;
            self.booted = truth;
        }
    }

    pub fn lose_state(&mut self) {
        self.process = None;
        self.disk = Disk::default();
        self.has_lost_state = true;
        // One that has been lost before may not have been made again.
        _ = std::fs::remove_dir_all(self.folder.join("state"));
    }

    /// Has a running process take up the settings.
    pub fn reload(&mut self, truth: &mut Timestamp) -> Checked {
        if self.process.is_some() {
            let loaded = self.load();
            self.enter(truth, None, |process| {
                process.state.set_plan(environment::compile(&loaded, Reach::Run, transport::ALL)?);
                Ok(())
            })?;
        }
        Ok(())
    }
}

impl Process {
    pub fn work(&mut self, job: Job) -> anyhow::Result<Progress> {
        if matches!(job, Job::Pull | Job::Store) && !self.state.plan().destinations.is_empty() {
            // A daemon has its streams before it pulls anything for them.
            self.exporter()?;
        }
        match job {
            Job::Read => self.read()?,
            Job::Seal => _ = spool::seal_all(&self.state)?,
            Job::Deliver => _ = self.deliver()?,
            Job::Pull => self.pull()?,
            Job::Store => _ = collect::store_once(&self.state)?,
            Job::Expire => self.expire()?,
            Job::Once => return self.once(),
        }
        Ok(Progress::default())
    }

    pub fn request(&mut self, request: Request) -> anyhow::Result<Reply> {
        self.exporter = None;
        request.perform(&self.state, None)
    }

    fn exporter(&mut self) -> anyhow::Result<&mut Exporter> {
        Ok(match &mut self.exporter {
            Some(exporter) => exporter,
            none => none.insert(Exporter::open(Arc::clone(&self.state), Patience::Waits, audit::standing)?),
        })
    }

    fn read(&mut self) -> anyhow::Result<()> {
        let exporter = self.exporter()?;
        for _ in 0..5 {
            exporter.follow_plan()?;
            exporter.turn()?;
            simulated::advance(Duration::from_millis(400));
        }
        Ok(())
    }

    /// Returns whether every destination has worked, and whether one that works has been sent anything.
    fn deliver(&self) -> anyhow::Result<(bool, bool)> {
        let plan = self.state.plan();
        let streams = self.state.ledger.read(|db| db.streams())?;
        let couriers = streams.iter().filter_map(|stream| Courier::new(&plan, stream));
        let outcomes: Vec<(bool, bool)> = couriers.map(|courier| courier.drain(&self.state)).collect();
        Ok((outcomes.iter().all(|&(has_worked, _)| has_worked), outcomes.contains(&(true, true))))
    }

    fn pull(&self) -> anyhow::Result<()> {
        for source in &self.state.plan().sources {
            collect::drain(&self.state, source)?;
        }
        Ok(())
    }

    fn expire(&self) -> anyhow::Result<()> {
        deliver::expire(&self.state, true)?;
        Ok(collect::expire_originals(&self.state)?)
    }

    fn once(&mut self) -> anyhow::Result<Progress> {
        self.exporter = None;
        let plan = self.state.plan();
        let sends = !plan.destinations.is_empty();
        let exporter =
            sends.then(|| Exporter::open(Arc::clone(&self.state), Patience::None, audit::standing)).transpose()?;
        if !plan.sources.is_empty() {
            self.pull()?;
            collect::store_once(&self.state)?;
        }
        let progress = exporter.map(|exporter| self.export(exporter)).transpose()?;
        self.expire()?;
        Ok(progress.unwrap_or_default())
    }

    fn export(&self, mut exporter: Exporter) -> anyhow::Result<Progress> {
        for _ in 0..MAX_ROUNDS {
            exporter.run_to_end(&|_| ())?;
            spool::seal_all(&self.state)?;
            let (has_worked, has_delivered) = self.deliver()?;
            if !(exporter.is_held_back() && has_delivered) {
                let has_read = !exporter.is_paused();
                return Ok(Progress { has_read, has_sent: has_read && has_worked && !exporter.is_held_back() });
            }
        }
        anyhow::bail!("`run --once` has not ended after {MAX_ROUNDS} rounds")
    }
}
