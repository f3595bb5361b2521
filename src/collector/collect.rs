//! The collector's role: pulls each source's files into the inbox, and from there into the store.

use std::sync::Arc;
use std::time::Duration;

use crate::base::id::Arrival;
use crate::collector::intake::Inbox;
use crate::collector::stalled::Stalled;
use crate::collector::store;
use crate::config::plan::{Plan, Source};
use crate::state::folder::{Sleeper, State};
use crate::state::health::{Monitor, STORE_HEALTH};
use crate::state::inbox;
use crate::state::ledger::{COLLECTION_HEALTH, Received};
use crate::sys::clock::Moment;
use crate::sys::disk;
use crate::sys::error::{Error, Result};
use crate::transport::{self, Pass, Puller};

/// How long the row of a stored batch of messages outlives its original.
const BATCH_ROW_AGE: Duration = Duration::from_secs(3600);

/// Each source begins this long after the one before, so that a thousand do not all have a file in memory at once.
const STAGGER: Duration = Duration::from_millis(15);

/// One of a source's redundant ways in.
struct Way {
    connection: Connection,
    monitor: Monitor,
    due: Moment,
}

/// What lasts from one pull to the next.
struct Connection {
    puller: Option<Box<dyn Puller>>,
    stalled: Stalled,
}

fn ways(source: &Source) -> Vec<Way> {
    let way = |(index, pull)| Way {
        connection: Connection { puller: None, stalled: Stalled::new(transport::patience(pull)) },
        monitor: Monitor::new(COLLECTION_HEALTH, source.way_key(index), format!("source {:?}", source.name)),
        due: Moment::now(),
    };
    source.pulls.iter().enumerate().map(way).collect()
}

fn pull(connection: &mut Connection, source: &Source, way: usize, inbox: &mut Inbox, pass: Pass) -> Result<Duration> {
    let known = connection.puller.take();
    let mut puller = known.map_or_else(|| transport::puller(&source.pulls[way], &source.name), Ok)?;
    inbox.stalled = std::mem::take(&mut connection.stalled);
    let outcome = puller.pull(inbox, pass);
    connection.stalled = std::mem::take(&mut inbox.stalled).after_pass();
    // After a failure of more than some files it is made anew, with fresh connections and secrets.
    if outcome.is_ok() || puller.pause_after_faults().is_some() {
        connection.puller = Some(puller);
    }
    outcome
}

/// Files are pulled even while a shared store is down. Storing them meets the same fault, and reports it.
fn join(state: &State, source: &str) {
    if let Err(error) = store::join_source(state, source) {
        tracing::debug!("source {source:?}: {error}");
    }
}

/// Follows one source until the process stops or the source leaves the config.
pub fn follow(state: &State, name: &str) {
    let _span = tracing::info_span!("collect", source = name).entered();
    let place = state.plan().sources.iter().position(|source| source.name == name).unwrap_or(0);
    state.sleep(Sleeper::Collection(name.to_owned()), STAGGER * place as u32);
    join(state, name);
    let mut current: Option<(Arc<Plan>, Vec<Way>)> = None;
    while !state.is_stopping() {
        let plan = state.plan();
        let Some(source) = plan.sources.iter().find(|source| source.name == name) else { return };
        let known = current.take().filter(|(known, _)| Arc::ptr_eq(known, &plan));
        let (_, ways) = current.insert(known.unwrap_or_else(|| (Arc::clone(&plan), ways(source))));
        for (index, way) in ways.iter_mut().enumerate().filter(|(_, way)| way.due <= Moment::now()) {
            let pause = match pull(&mut way.connection, source, index, &mut Inbox::new(state, source), Pass::Routine) {
                Ok(pause) => {
                    way.monitor.succeeded(state);
                    pause
                }
                Err(error) => {
                    let usual = way.connection.puller.as_ref().and_then(|puller| puller.pause_after_faults());
                    way.monitor.failed(state, &error).min(usual.unwrap_or(Duration::MAX))
                }
            };
            way.due = Moment::now() + pause;
        }
        let pause = ways.iter().map(|way| way.due.since(Moment::now())).min();
        state.sleep(Sleeper::Collection(name.to_owned()), pause.unwrap_or(Duration::from_secs(60)));
    }
}

/// Pulls all that a source has. Returns whether that worked by at least one way, with nothing left in quarantine.
pub fn drain(state: &State, source: &Source) -> Result<bool> {
    join(state, &source.name);
    let mut inbox = Inbox::new(state, source);
    let mut has_worked = false;
    for (index, mut way) in ways(source).into_iter().enumerate() {
        has_worked |= way.monitor.insist(state, |has_progressed| {
            let before = inbox.accepted;
            let pulled = pull(&mut way.connection, source, index, &mut inbox, Pass::Drain);
            *has_progressed = inbox.accepted > before;
            pulled.map(drop)
        });
    }
    // Another way may have had a good copy of what one refused.
    Ok(has_worked && (inbox.refused == 0 || state.ledger.read(|db| db.refused(&source.name))?.is_empty()))
}

fn store_monitor() -> Monitor {
    Monitor::new(COLLECTION_HEALTH, STORE_HEALTH.to_owned(), "the store".to_owned())
}

/// Stores what has been pulled, until the process stops. Files that come close together share a Parquet file.
pub fn keep_storing(state: &State) -> Result<(), Error> {
    let mut monitor = store_monitor();
    while !state.is_stopping() {
        let is_shared = state.plan().store.shared.is_some();
        let pause = match store::ingest(state) {
            // Files wait in the inbox while a bucket is down.
            Err(error) if is_shared => monitor.failed(state, &error),
            Err(error) => return Err(error),
            Ok(()) => {
                monitor.succeeded(state);
                state.sleep(Sleeper::Ingest, Duration::from_secs(if is_shared { 300 } else { 3600 }));
                state.plan().store.flush_interval
            }
        };
        let until = Moment::now() + pause;
        while !state.is_stopping() && Moment::now() < until {
            state.sleep(Sleeper::Ingest, until.since(Moment::now()));
        }
    }
    Ok(())
}

/// Stores what has been pulled. Returns false if a shared store could not be reached.
pub fn store_once(state: &State) -> Result<bool> {
    let work = || store::ingest(state).and_then(|()| store::tidy(state));
    match state.plan().store.shared {
        Some(_) => Ok(store_monitor().insist(state, |_| work())),
        None => work().map(|()| true),
    }
}

/// Removes the originals whose time is over, and then their rows. Nothing goes that a relay has yet to pass.
pub fn expire_originals(state: &State) -> Result<()> {
    let relayed = state.ledger.read(|db| db.relay_cursor())?;
    let through = relayed.unwrap_or(Arrival(i64::MAX));
    let plan = state.plan();
    let own = plan.sources.iter().filter(|source| !source.relay || relayed.is_some());
    let mut ages: Vec<(String, Duration)> = own.map(|source| (source.name.clone(), source.keep_originals)).collect();
    // A source that has left the config has no `keep-originals`, and its originals have every column that expires.
    if let Some(shortest) = plan.store.expire.iter().map(|&(_, age)| age).min() {
        let mut gone = state.ledger.read(|db| db.sources())?;
        gone.retain(|name| plan.sources.iter().all(|own| own.name != *name));
        ages.extend(gone.into_iter().map(|name| (name, shortest)));
    }
    for (source, age) in ages {
        let expiry = state.expiry(age);
        while !state.is_stopping() {
            let expired = state.ledger.read(|db| db.kept_since(&source, expiry, through))?;
            if expired.is_empty() {
                break;
            }
            expired.iter().try_for_each(|file| disk::remove(&inbox::path(&state.folder, file)))?;
            state.ledger.write(|db| {
                expired.into_iter().try_for_each(|file| db.put_received(&Received { is_kept: false, ..file }))
            })?;
        }
    }
    let batches_by = state.expiry(BATCH_ROW_AGE);
    if state.ledger.read(|db| db.can_settle(through, batches_by))? {
        state.ledger.write(|db| db.settle(through, batches_by))?;
    }
    Ok(())
}
