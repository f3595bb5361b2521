//! The role that checks a state folder against its ledger, and says how to recover it.

use serde::Serialize;

use crate::base::id::Sequence;
use crate::base::quantity::counted;
use crate::collector::store::{self, Flaw, Shared};
use crate::config::plan::Plan;
use crate::format::container::{self, Description, Hints, Summary};
use crate::state::folder::{self, State};
use crate::state::inbox;
use crate::state::ledger::{Ledger, NODE, Received, StreamId};
use crate::state::spool;
use crate::sys::disk;
use crate::sys::error::{Doing, Error, Kind, Result};

const START_AFRESH: &str = "On a collector: restore the whole state folder from a backup, or move it away; either way it \
    pulls again all that its sources still have. On an edge: move the state folder away, keeping `own.key`, and set each \
    input's `start-at` to the `complete-through` that the partner's audit shows. The partner then sees a new stream.";

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Fault {
    pub problem: String,
    pub remedy: &'static str,
    #[serde(skip)]
    repair: Option<Repair>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Repair {
    GiveUp(StreamId, Sequence),
    Forget(Box<Received>),
}

fn fault(problem: String, remedy: &'static str) -> Fault {
    Fault { problem, remedy, repair: None }
}

/// Reads every file that the ledger lists. It may run beside the daemon.
pub fn examine(plan: &Plan) -> Result<Vec<Fault>> {
    let mut faults = look(plan)?;
    // A running daemon may have moved a file between the ledger's word and the look at it.
    if !faults.is_empty() {
        let again = look(plan)?;
        faults.retain(|fault| again.contains(fault));
    }
    Ok(faults)
}

fn look(plan: &Plan) -> Result<Vec<Fault>> {
    let (root, path) = (&plan.state_dir, plan.state_dir.join(folder::LEDGER));
    if path.exists() {
        std::fs::File::open(&path).doing("read", path.display())?;
    }
    let opened = Ledger::open_to_read(&path).and_then(|ledger| {
        ledger.check()?;
        Ok((ledger.read(|db| db.single(NODE))?, ledger))
    });
    let (node, ledger) = match opened {
        Ok(opened) => opened,
        Err(Error { kind: Kind::Damaged { .. }, message }) => {
            return Ok(vec![fault(format!("{}: {message}", path.display()), START_AFRESH)]);
        }
        // Starting afresh is no remedy for a ledger that is of a later format, or that there is no room to read.
        Err(error) => return Err(error),
    };
    let mut faults = Vec::from_iter(folder::check_node(node.as_deref(), plan).err().map(|error| {
        fault(error.message, if node.is_some() { "Correct `node` or `state-dir`." } else { START_AFRESH })
    }));
    for stream in ledger.read(|db| db.streams())? {
        for (sequence, error) in spool::faults(root, &ledger, &stream)? {
            let problem = error.message;
            faults.push(Fault {
                problem: format!("partner {:?}: {}: {problem}", stream.partner, stream.name),
                remedy: "Restore the file from a backup. Or stop the daemon and add --repair, which gives its records up \
                    and declares the gap to the partner.",
                repair: Some(Repair::GiveUp(stream.id, sequence)),
            });
        }
    }
    for source in ledger.read(|db| db.sources())? {
        // One that holds an erased record may have gone already.
        let kept = ledger.read(|db| db.kept(&source))?.into_iter().filter(|file| !file.is_erased);
        faults.extend(kept.filter_map(|file| of_original(plan, file)));
    }
    let others = faults.len();
    for segment in ledger.read(|db| db.segments(0, u64::MAX))?.iter().filter(|_| plan.store.shared.is_none()) {
        if let Some(how) = store::damage(root, segment)? {
            let problem = format!(
                "{} {how}; it has {}",
                store::segment_path(root, segment).display(),
                counted(segment.records, "record")
            );
            faults.push(fault(problem, "Restore the file from a backup: a Parquet file never changes. Or collect the period again, into a fresh `state-dir`."));
        }
    }
    let is_damage_known = faults.len() > others;
    let flaws = match prove_rollups(plan, &ledger) {
        // What is wrong with the state folder is still worth telling while the bucket is down.
        Err(error) if plan.store.shared.is_some() => {
            faults.push(fault(
                format!("the rollups cannot be checked against the records: {error}"),
                "Run this again once the store can be read.",
            ));
            Vec::new()
        }
        flaws => flaws?,
    };
    for (source, flaw) in flaws {
        match flaw {
            Flaw::Unreadable(_) if is_damage_known => {}
            Flaw::Unreadable(error) => faults.push(fault(
                format!("source {source:?}: the rollups cannot be checked against the records: {error}"),
                "Make the file readable, or restore it from a backup. Bills come from the rollups, and do not need it.",
            )),
            Flaw::Differs { start, rollups, records } => faults.push(fault(
                format!(
                    "source {source:?}: the rollups of the five minutes from {start} do not match the records: they have {} \
                    requests and {} bytes, and the records, with those erased, have {} and {}",
                    rollups.0, rollups.1, records.0, records.1
                ),
                "Do not bill that day yet. Restore the state folder from a backup, or collect the period again, into a \
                fresh `state-dir`. With a shared store, a fresh `state-dir` reads the rollups from the bucket again.",
            )),
        }
    }
    Ok(faults)
}

/// In a shared store, a collector answers for its own sources, and a machine that has none for all.
fn prove_rollups(plan: &Plan, ledger: &Ledger) -> Result<Vec<(String, Flaw)>> {
    let shared = Shared::open(plan, ledger)?;
    shared.iter().try_for_each(Shared::catch_up_on_all)?;
    let mut flaws = Vec::new();
    for source in ledger.read(|db| db.sources())? {
        if shared.is_none() || plan.sources.is_empty() || plan.sources.iter().any(|own| own.name == source) {
            let found = store::prove(plan, ledger, shared.as_ref(), &source)?;
            flaws.extend(found.into_iter().map(|flaw| (source.clone(), flaw)));
        }
    }
    Ok(flaws)
}

fn of_original(plan: &Plan, file: Received) -> Option<Fault> {
    let path = inbox::path(&plan.state_dir, &file);
    let description = Description { sha256: Some(file.sha256.clone()), ..file.description.clone() };
    let hints = Hints { description, customs: plan.customs.clone() };
    let read = |opened| container::read(opened, &hints, &mut Summary::default(), None);
    let error = match file.transcript {
        Some(_) => inbox::each_entry(&plan.state_dir, &file, |_| Ok(())).err().map(|_| "it has changed".to_owned())?,
        None => std::fs::File::open(&path).map_err(container::Error::Io).and_then(read).err()?.to_string(),
    };
    let remedy = match (file.is_stored, &file.lane) {
        (true, _) => "Its records are in the store. Stop the daemon and add --repair, which drops this copy.",
        (false, None) => "Stop the daemon and add --repair, which has it pulled again.",
        (false, Some(_)) => {
            "Stop the daemon and add --repair, which gives these messages up; `audit` then shows them as missing."
        }
    };
    let problem = format!("{}, which came as {}, cannot be read: {error}", path.display(), file.name);
    Some(Fault { problem, remedy, repair: Some(Repair::Forget(Box::new(file))) })
}

impl Fault {
    pub fn can_be_repaired(&self) -> bool {
        self.repair.is_some()
    }

    /// No other thread may run.
    pub fn repair(&self, state: &State) -> Result<()> {
        match &self.repair {
            None => Ok(()),
            Some(Repair::GiveUp(id, damaged)) => {
                let streams = state.ledger.read(|db| db.streams())?;
                let give_up = |stream| spool::abandon(state, stream, |sequence, _| sequence == *damaged).map(drop);
                streams.iter().filter(|stream| stream.id == *id).try_for_each(give_up)
            }
            Some(Repair::Forget(file)) => {
                state.ledger.write(|db| match file.is_stored {
                    true => db.put_received(&Received { is_kept: false, ..Received::clone(file) }),
                    false => db.remove_received(file).and_then(|()| db.forget_seen(&file.source, &file.key)),
                })?;
                disk::remove(&inbox::path(&state.folder, file))
            }
        }
    }
}
