//! The role that pushes sealed files, each destination on its own and in order, and expires feeds.

use std::sync::Arc;
use std::time::Duration;

use crate::base::time::{DAY_SECONDS, TimeSpan, Timestamp};
use crate::config::plan::{Delivery, Plan, Push};
use crate::state::folder::{Sleeper, State};
use crate::state::health::Monitor;
use crate::state::ledger::{DELIVERY_HEALTH, File, FileState, Stream};
use crate::state::spool;
use crate::sys::clock::Moment;
use crate::sys::disk;
use crate::sys::error::{Error, Result};
use crate::transport::{self, Parcel, Sink};

const TIDY_INTERVAL: Duration = Duration::from_secs(3600);
/// How long a file's digest and a bucket's totals stay in the ledger: thirteen months.
const DIGESTS_KEPT_FOR: Duration = Duration::from_secs(397 * DAY_SECONDS);

/// Delivers one stream's files.
pub struct Courier {
    stream: Stream,
    push: Push,
    sink: Option<Box<dyn Sink>>,
    last_tidied: Option<Moment>,
}

impl Courier {
    /// A stream has a courier only if the plan pushes it.
    pub fn new(plan: &Plan, stream: &Stream) -> Option<Courier> {
        let Delivery::Push(push) = &plan.destination(&stream.partner, &stream.name)?.delivery else { return None };
        Some(Courier { stream: stream.clone(), push: Push::clone(push), sink: None, last_tidied: None })
    }

    fn monitor(&self) -> Monitor {
        Monitor::new(
            DELIVERY_HEALTH,
            self.stream.uuid.clone(),
            format!("partner {:?}: {}", self.stream.partner, self.stream.name),
        )
    }

    /// Delivers until the process stops. A destination that leaves the config is drained first, as it was.
    pub fn run(mut self, state: &State) {
        let (mut plan, mut monitor) = (state.plan(), self.monitor());
        let _span =
            tracing::info_span!("deliver", partner = self.stream.partner, destination = self.stream.name).entered();
        let mut retry_at = Moment::now();
        let mut is_unplanned = false;
        while !state.is_stopping() {
            let current = state.plan();
            if !Arc::ptr_eq(&current, &plan) || is_unplanned {
                // The exporter may have renamed the stream, or be about to.
                if let Ok(Some(stream)) = state.ledger.read(|db| db.stream(self.stream.id)) {
                    self.stream = stream;
                }
                let fresh = Courier::new(&current, &self.stream);
                if fresh.is_some() || !Arc::ptr_eq(&current, &plan) {
                    retry_at = Moment::now();
                }
                is_unplanned = fresh.is_none();
                self = fresh.map(|fresh| Courier { last_tidied: self.last_tidied, ..fresh }).unwrap_or(self);
                plan = current;
            }
            let mut pause = retry_at.since(Moment::now());
            if pause.is_zero() {
                pause = match self.deliver_next(state) {
                    Ok(true) => {
                        monitor.succeeded(state);
                        continue;
                    }
                    Ok(false) => self.tidy(state),
                    Err(error) => {
                        retry_at = Moment::now() + monitor.failed(state, &error);
                        continue;
                    }
                };
            }
            state.sleep(Sleeper::Delivery(self.stream.id), pause);
        }
    }

    /// Delivers everything that is sealed. Returns whether that worked, and whether anything went.
    pub fn drain(mut self, state: &State) -> (bool, bool) {
        let mut has_delivered = false;
        let has_worked = self.monitor().insist(state, |has_progressed| {
            while !state.is_stopping() && self.deliver_next(state)? {
                (*has_progressed, has_delivered) = (true, true);
            }
            Ok(())
        });
        if has_worked {
            self.tidy(state);
        }
        (has_worked, has_delivered)
    }

    /// Uses the sink. After a failure the next use gets a new one, with fresh connections and secrets.
    fn with_sink<T>(&mut self, work: impl FnOnce(&mut dyn Sink) -> Result<T>) -> Result<T> {
        let mut sink = self.sink.take().map_or_else(|| transport::sink(&self.push, &self.stream.uuid), Ok)?;
        let outcome = work(&mut *sink)?;
        self.sink = Some(sink);
        Ok(outcome)
    }

    /// Returns whether there was a file.
    fn deliver_next(&mut self, state: &State) -> Result<bool> {
        let Some(file) = state.ledger.read(|db| db.sealed_files(self.stream.id, 1))?.pop() else { return Ok(false) };
        let (path, description) =
            (spool::file_path(&state.folder, &file), file.description.clone().unwrap_or_default());
        let amend = |change: &dyn Fn(File) -> File| {
            state.ledger.write(|db| match db.file(file.stream, file.sequence)? {
                Some(known) if known.state == FileState::Sealed => db.put_file(&change(known)),
                _ => Err(Error::passing(format!(
                    "{} was given up by `cdnilog abandon` while it was being delivered",
                    file.name
                ))),
            })
        };
        let parcel = Parcel {
            name: &file.name,
            path: &path,
            size: file.size,
            media_type: &file.media_type,
            description: &description,
            has_sidecar: file.has_sidecar,
            only: &file.oversized,
            progress: &file.progress,
            save_progress: &|progress| amend(&|known| File { progress: progress.clone(), ..known }),
        };
        // What was prepared at an endpoint that has since been corrected is of no use.
        let place = self.push.place().to_owned();
        let mark_prepared = |place: Option<String>| amend(&|known| File { prepared_at: place.clone(), ..known });
        let undeliverable = self.with_sink(|sink| {
            if file.prepared_at.as_ref() != Some(&place) {
                spool::verify(&path, &file)?;
                if sink.prepare(&parcel)? {
                    disk::crash_point("delivery-prepared");
                    mark_prepared(Some(place.clone()))?;
                }
            }
            sink.commit(&parcel).or_else(|error| {
                // A plain refusal means that it was not handed over. What was prepared may be cleared away before the next try.
                if error.kind.needs_operator() {
                    mark_prepared(None)?;
                }
                Err(error)
            })
        })?;
        disk::crash_point("delivery-committed");
        let (oversized, records): (Vec<usize>, Vec<Vec<u8>>) = undeliverable.into_iter().unzip();
        spool::quarantine_records(state, &self.stream, &file, &records)?;
        if oversized.is_empty() && self.push.keep_sent.is_zero() {
            return spool::release(state, &file, FileState::Done).map(|()| true);
        }
        spool::sent::keep(state, &File { oversized, ..file.clone() }).map(|()| true)
    }

    /// Returns how long it is until the next tidying.
    fn tidy(&mut self, state: &State) -> Duration {
        let retention = self.push.offer.as_ref().map(|offer| offer.retention);
        let interval =
            retention.map_or(TIDY_INTERVAL, |retention| (retention / 10).clamp(Duration::from_secs(1), TIDY_INTERVAL));
        if self.last_tidied.is_none_or(|last| last.elapsed() >= interval)
            && (self.sink.is_some() || retention.is_some())
        {
            self.last_tidied = Some(Moment::now());
            let expiry = retention.map(|retention| state.expiry(retention));
            if let Err(error) = self.with_sink(|sink| sink.tidy(expiry)) {
                tracing::warn!("partner {:?}: {}: {error}", self.stream.partner, self.stream.name);
            }
        }
        interval
    }
}

/// Removes the files whose time in a feed or as a copy is over and, with `forgets`, what the ledger need not keep.
pub fn expire(state: &State, forgets: bool) -> Result<()> {
    let plan = state.plan();
    let now = state.stamp();
    // Copies take at most a fifth of the room that there would be without them.
    let room = disk::space(&state.folder)?.0 / 4 / plan.destinations.len().max(1) as u64;
    for stream in state.ledger.read(|db| db.streams())? {
        let destination = plan.destination(&stream.partner, &stream.name);
        let mut kept_for = DIGESTS_KEPT_FOR;
        match destination.map(|destination| &destination.delivery) {
            Some(Delivery::Feed { retention, .. }) => {
                let oldest = || state.ledger.read(|db| db.sealed_files(stream.id, 1)).map(|mut files| files.pop());
                while let Some(file) = oldest()?.filter(|file| file.sealed < state.expiry(*retention)) {
                    if !file.is_pulled && file.extent.records > 0 {
                        let partner = &stream.partner;
                        let sequence = file.sequence;
                        tracing::warn!(
                            partner,
                            "partner {partner:?}: file {sequence} has expired, and was never pulled; check that its collector runs, or raise the feed's `retention`"
                        );
                    }
                    spool::release(state, &file, FileState::Done)?;
                }
                kept_for += *retention;
            }
            Some(Delivery::Push(push)) => spool::sent::expire(state, stream.id, state.expiry(push.keep_sent), room)?,
            _ => spool::sent::expire(state, stream.id, now, 0)?,
        }
        if forgets {
            // A streaming destination has several files a second, and nobody to compare their digests with.
            let is_streaming = destination.is_some_and(|destination| destination.packaging.is_streaming);
            state.ledger.write(|db| {
                db.forget_files(stream.id, if is_streaming { now } else { state.expiry(kept_for) })?;
                db.forget_totals(stream.id, state.steady_now() - DIGESTS_KEPT_FOR)
            })?;
        }
    }
    Ok(())
}

/// Queues a stream's delivered files with a request from `from` to before `to` once more.
/// Returns how many were queued, and how many are no longer kept.
pub fn resend(state: &State, stream: &Stream, from: Timestamp, to: Timestamp) -> Result<(u64, u64)> {
    let mut files = Vec::new();
    state.ledger.read(|db| {
        db.each_file(stream.id, |file| {
            // An empty file is a link of the chain too.
            let times = file.extent.billed.map_or(TimeSpan::at(file.sealed), TimeSpan::from_nanos);
            if times.first < to && times.last >= from && matches!(file.state, FileState::Sent | FileState::Done) {
                files.push(file);
            }
        })
    })?;
    let queued = files.iter().map(|file| spool::sent::send_again(state, file).map(u64::from)).sum::<Result<u64>>()?;
    Ok((queued, files.len() as u64 - queued))
}
