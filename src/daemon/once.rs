//! `run --once`: everything that there is to do now, and then an exit.

use std::sync::{Arc, Mutex};

use crate::base::quantity::counted;
use crate::collector::{audit, collect};
use crate::edge::deliver::{self, Courier};
use crate::edge::export::{Exporter, Patience};
use crate::state::folder::{Sleeper, State};
use crate::state::spool;
use crate::sys::mutex::lock;

/// How many destinations or sources are worked on at once.
const WIDTH: usize = 64;

fn in_parallel<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    let threads = items.len().min(WIDTH);
    let queue = Mutex::new(items);
    let outcomes = Mutex::new(Vec::new());
    let next = || lock(&queue).pop();
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| std::iter::from_fn(next).map(&work).for_each(|outcome| lock(&outcomes).push(outcome)));
        }
    });
    std::mem::take(&mut *lock(&outcomes))
}

/// Reads to the end of the logs, while another thread seals the files that this fills.
fn export_and_seal(state: &State, exporter: &mut Exporter, progress: &dyn Fn(u64)) -> anyhow::Result<()> {
    let is_reading = std::sync::atomic::AtomicBool::new(true);
    std::thread::scope(|scope| {
        let sealer = scope.spawn(|| {
            while is_reading.load(std::sync::atomic::Ordering::SeqCst) {
                state.sleep(Sleeper::Sealer, std::time::Duration::from_secs(60));
                spool::seal_all(state)?;
            }
            spool::seal_all(state)
        });
        // The sealer must be told to end even after a panic, or the scope would wait for it for ever.
        let exported = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            exporter.read_piped(progress)?;
            exporter.run_to_end(progress)
        }));
        is_reading.store(false, std::sync::atomic::Ordering::SeqCst);
        state.wake(Sleeper::Sealer);
        let sealed = sealer
            .join()
            .map_err(|_| anyhow::anyhow!("the thread that finishes files has failed; run this again to recover"))?;
        let exported = exported
            .map_err(|_| anyhow::anyhow!("the thread that reads the logs has failed; run this again to recover"))?;
        Ok(exported.and(sealed).map(drop)?)
    })
}

/// Returns whether everything was read, delivered and collected. `progress` is told the bytes of log read.
pub fn run_once(state: &Arc<State>, progress: &dyn Fn(u64)) -> anyhow::Result<bool> {
    let plan = state.plan();
    // A new stream starts from now, so it must be there before what it relays.
    let mut exporter = Exporter::open(Arc::clone(state), Patience::None, audit::standing)?;
    let drained = in_parallel(plan.sources.iter().collect(), |source| collect::drain(state, source));
    let mut is_whole = collect::store_once(state)?;
    is_whole &= drained.into_iter().collect::<Result<Vec<bool>, _>>()?.into_iter().all(|has_worked| has_worked);

    let streams = state.ledger.read(|db| db.streams())?;
    let mut pushed: Vec<_> = streams.iter().filter(|stream| Courier::new(&plan, stream).is_some()).collect();
    // A destination at its quota takes its backlog in several rounds. One that has failed is not tried again.
    loop {
        export_and_seal(state, &mut exporter, progress)?;
        let count = pushed.len();
        let outcomes =
            in_parallel(pushed, |stream| Courier::new(&plan, stream).map(|courier| (stream, courier.drain(state))));
        let working: Vec<_> = outcomes.into_iter().flatten().filter(|(_, (has_worked, _))| *has_worked).collect();
        is_whole &= working.len() == count;
        let has_more =
            exporter.is_held_back() || state.ledger.read(|db| db.has_any(crate::state::ledger::UNDECLARED))?;
        if !(has_more && working.iter().any(|(_, (_, has_delivered))| *has_delivered)) {
            break;
        }
        pushed = working.into_iter().map(|(stream, _)| stream).collect();
    }
    for stream in streams.iter().filter(|stream| plan.destination(&stream.partner, &stream.name).is_none()) {
        let backlog = state.ledger.read(|db| db.backlog(stream.id))?.records;
        if backlog > 0 {
            tracing::warn!(
                "partner {:?}: {} is out of the config with {} undelivered; put it back, or run `cdnilog abandon`",
                stream.partner,
                stream.name,
                counted(backlog, "record")
            );
        }
    }
    deliver::expire(state, true)?;
    collect::expire_originals(state)?;
    Ok(is_whole && !exporter.is_held_back() && !exporter.is_paused())
}
