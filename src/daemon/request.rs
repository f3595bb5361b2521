//! What a command can ask of the process that has the state folder, and how each is done.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::supervisor::Event;
use crate::base::quantity::counted;
use crate::base::time::Timestamp;
use crate::collector::audit::{self, Refusal};
use crate::collector::store;
use crate::config::plan::{Delivery, Plan};
use crate::edge::deliver;
use crate::edge::export::{Backfill, Backfilled, Exporter, Job, Patience, Retried};
use crate::format::criterion::Hidden;
use crate::state::folder::State;
use crate::state::ledger::{Db, Decision, FileState, Stream};
use crate::state::spool;
use crate::sys::error::Error;
use crate::sys::mutex::lock;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Reload,
    Backfill(Backfill),
    /// Reads to the end of the logs, and closes each stream's file if it then has everything up to this time.
    Drain(Timestamp),
    Retry,
    Resend {
        partner: String,
        destination: Option<String>,
        from: Timestamp,
        to: Timestamp,
    },
    Abandon {
        partner: String,
        destination: Option<String>,
    },
    Accept {
        findings: Vec<String>,
        decision: Decision,
    },
    Retire {
        node: String,
        #[serde(default)]
        sources: Vec<String>,
        decision: Decision,
    },
    Compact,
    Erase {
        criterion: Hidden,
        decision: Decision,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Done,
    Backfilled(Vec<Backfilled>),
    /// Whether every stream has everything.
    Drained(bool),
    /// With each source, how many files were taken in and how many will be pulled again.
    Retried {
        inputs: Vec<Retried>,
        sources: Vec<(String, u64, u64)>,
        oversized: u64,
    },
    /// Each destination, and the files that were queued and that are no longer kept.
    Resent(Vec<(String, u64, u64)>),
    /// The files and the records that were given up.
    Abandoned(u64, u64),
    Compacted(store::Compacted),
    Erased(store::Erased),
    /// What is wrong with the request.
    Refused(String),
}

/// The ways to a running daemon's threads.
pub(super) struct Handles {
    pub jobs: Sender<Job>,
    pub events: Sender<Event>,
}

/// Requests that move files are done one at a time.
static MOVING: Mutex<()> = Mutex::new(());

fn with_exporter<T: Send + 'static>(
    state: &Arc<State>,
    daemon: Option<&Handles>,
    work: impl FnOnce(&mut Exporter) -> Result<T, Error> + Send + 'static,
) -> anyhow::Result<T> {
    let Some(daemon) = daemon else {
        return Ok(work(&mut Exporter::open(Arc::clone(state), Patience::None, audit::standing)?)?);
    };
    let (sender, outcome) = mpsc::channel();
    _ = daemon.jobs.send(Box::new(move |exporter| work(exporter).map(|outcome| drop(sender.send(outcome)))));
    outcome.recv().context("the daemon could not finish; its log says why")
}

impl Request {
    /// With no `daemon`, this is the only thread.
    pub(super) fn perform(self, state: &Arc<State>, daemon: Option<&Handles>) -> anyhow::Result<Reply> {
        Ok(match self {
            Request::Reload => {
                let (asker, outcome) = mpsc::channel();
                if let Some(daemon) = daemon {
                    _ = daemon.events.send(Event::Reload(Some(asker)));
                } else {
                    drop(asker);
                }
                outcome
                    .recv()
                    .context("the daemon is stopping")?
                    .map_or_else(|failure| Reply::Refused(failure.to_string()), |()| Reply::Done)
            }
            Request::Backfill(request) => backfill(state, daemon, request)?,
            Request::Drain(time) => Reply::Drained(with_exporter(state, daemon, move |exporter| exporter.drain(time))?),
            Request::Retry => retry(state, with_exporter(state, daemon, Exporter::retry)?)?,
            Request::Resend { partner, destination, from, to } => {
                resend(state, &partner, destination.as_deref(), from, to)?
            }
            Request::Abandon { partner, destination } => abandon(state, &partner, destination.as_deref(), daemon)?,
            Request::Accept { findings, decision } => {
                decide(state, |db, plan| audit::accept(db, plan, &findings, &decision))?
            }
            Request::Retire { node, sources, decision } => {
                decide(state, |db, plan| audit::retire(db, plan, &node, &sources, &decision))?
            }
            Request::Compact => Reply::Compacted(store::compact(state)?),
            Request::Erase { criterion, decision } => Reply::Erased(store::erase(state, criterion, decision)?),
        })
    }
}

/// A daemon goes on with its other work meanwhile.
fn backfill(state: &Arc<State>, daemon: Option<&Handles>, request: Backfill) -> anyhow::Result<Reply> {
    let (sender, outcomes) = mpsc::channel();
    let is_alone = daemon.is_none();
    let started = with_exporter(state, daemon, move |exporter| {
        let started = exporter.start_backfill(&request, Box::new(move |logs| drop(sender.send(logs))))?;
        if is_alone {
            exporter.finish_backfills()?;
        }
        Ok(started)
    })?;
    match started {
        Ok(()) => Ok(Reply::Backfilled(outcomes.recv().context("the daemon could not finish; its log says why")?)),
        Err(refusal) => Ok(Reply::Refused(refusal.to_string())),
    }
}

/// A partner's streams, and the refusal for a request that they do not suit.
fn streams_of(state: &State, partner: &str, destination: Option<&str>) -> Result<(Vec<Stream>, Reply), Error> {
    let mut streams = state.ledger.read(|db| db.streams())?;
    let flags = |stream: &Stream| format!("--partner {} --destination {}", stream.partner, stream.name);
    let refusal = match streams.iter().take(20).map(flags).collect::<Vec<_>>() {
        none if none.is_empty() => "this node has sent nothing yet".to_owned(),
        names => format!("name one destination: {}", names.join(", or ")),
    };
    streams.retain(|stream| stream.partner == partner && destination.is_none_or(|name| stream.name == name));
    Ok((streams, Reply::Refused(refusal)))
}

fn retry(state: &State, inputs: Vec<Retried>) -> Result<Reply, Error> {
    let _turn = lock(&MOVING);
    let mut sources = Vec::new();
    let mut oversized = 0;
    for source in &state.plan().sources {
        let (taken, awaited) = crate::collector::retry::retry(state, source)?;
        sources.push((source.name.clone(), taken, awaited));
    }
    for file in state.ledger.read(|db| db.oversized())? {
        oversized += file.oversized.len() as u64 * u64::from(spool::sent::send_again(state, &file)?);
    }
    Ok(Reply::Retried { inputs, sources, oversized })
}

fn resend(
    state: &State,
    partner: &str,
    destination: Option<&str>,
    from: Timestamp,
    to: Timestamp,
) -> Result<Reply, Error> {
    let _turn = lock(&MOVING);
    let plan = state.plan();
    let (mut streams, refusal) = streams_of(state, partner, destination)?;
    if streams.is_empty() {
        return Ok(refusal);
    }
    streams.retain(|stream| {
        let destination = plan.destination(&stream.partner, &stream.name);
        destination.is_some_and(|found| {
            matches!(found.delivery, Delivery::Push(_)) && !found.packaging.is_streaming && found.hits.is_none()
        })
    });
    if streams.is_empty() {
        let reason = "only pushed files can be sent again; a partner can read a feed or a Kafka topic again by itself, for as long as its retention lasts";
        return Ok(Reply::Refused(reason.to_owned()));
    }
    let resent = |stream: &Stream| {
        deliver::resend(state, stream, from, to).map(|(queued, gone)| (stream.name.clone(), queued, gone))
    };
    streams.iter().map(resent).collect::<Result<_, _>>().map(Reply::Resent)
}

fn abandon(state: &State, partner: &str, destination: Option<&str>, daemon: Option<&Handles>) -> Result<Reply, Error> {
    let _turn = lock(&MOVING);
    let (streams, refusal) = streams_of(state, partner, destination)?;
    let [stream] = &streams[..] else { return Ok(refusal) };
    // Beside a daemon, bodies belong to its other threads. The open one is given up only if it is damaged.
    let is_alone = daemon.is_none();
    let is_body_lost = is_alone && spool::recover_bodies(&state.folder, stream).is_err();
    let is_chosen = |sequence, file_state| match file_state {
        FileState::Sealed => true,
        _ if sequence == stream.sequence => is_body_lost,
        _ => is_alone,
    };
    let (files, extent) = spool::abandon(state, stream, is_chosen)?;
    let name = &stream.name;
    let records = extent.records;
    tracing::warn!(
        partner,
        "partner {partner:?}: {name}: abandoned {} with {}; the partner is told of the gap",
        counted(files, "file"),
        counted(records, "record")
    );
    Ok(Reply::Abandoned(files, records))
}

/// Puts a decision on the record, and shares it with the other collectors of the store.
fn decide(
    state: &State,
    record: impl FnOnce(&Db, &Plan) -> Result<Result<(), Refusal>, Error>,
) -> Result<Reply, Error> {
    let plan = state.plan();
    let shared = store::Shared::open(&plan, &state.ledger)?;
    shared.iter().try_for_each(store::Shared::catch_up_on_all)?;
    let outcome = state.ledger.write(|db| record(db, &plan))?;
    shared.iter().try_for_each(store::Shared::publish_decisions)?;
    Ok(outcome.map_or_else(|refusal| Reply::Refused(refusal.to_string()), |()| Reply::Done))
}
