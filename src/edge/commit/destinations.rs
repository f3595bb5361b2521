//! Adopts a plan: keeps a stream for each destination, and keeps one destination's backlog from stalling the others.
//!
//! Before a stream's terms change, what live reading has done under the old ones is written into its coverage. So a
//! change of config moves ranges between given, queued and behind a gap, and drops none.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::committer::Committer;
use super::outlet::Writer;
use super::thinning;
use crate::base::id::{Arrival, LogId, Sequence, TermId};
use crate::base::quantity::scaled;
use crate::base::time::Timestamp;
use crate::config::plan::{Delivery, Destination, Plan};
use crate::edge::batch::Batch;
use crate::edge::parse::Parsing;
use crate::format::container::GapKind;
use crate::state::ledger::{Absence, Body, Delay, Stream, StreamId};
use crate::state::spool;
use crate::sys::clock;
use crate::sys::disk;
use crate::sys::error::Result;
use crate::sys::random;

fn place_of(destination: &Destination) -> Option<String> {
    let Delivery::Push(push) = &destination.delivery else { return None };
    // The scopes of a HostIndex may share a place, and each has a stream.
    Some(format!("{} {:?}", push.place(), destination.scope))
}

impl Committer {
    /// Swaps the plan, and returns the indexes of the inputs that are new. Everything before it must have been committed.
    pub fn adopt(&mut self, plan: Arc<Plan>) -> Result<Vec<usize>> {
        self.parsing = Parsing::new(&plan)?;
        self.batch = Batch::default();
        self.books.plan = plan;
        self.warnings = Default::default();
        let last_arrival = self.start_relay()?;
        self.arrange_streams()?;
        for index in 0..self.writers.len() {
            match index < self.books.plan.destinations.len() {
                true => self.keep_destination(index, last_arrival)?,
                false => self.remove_destination(index)?,
            }
            self.place_relay_cursor(index, last_arrival);
        }
        self.review_all_gaps();
        let new_inputs = self.arrange_inputs()?;
        self.declare_stranded_lines();
        self.declare_unrelayed()?;
        Ok(new_inputs)
    }

    /// Puts the streams in the order of the plan's destinations.
    fn arrange_streams(&mut self) -> Result<()> {
        let plan = Arc::clone(&self.books.plan);
        let mut last_id = self.books.streams.iter().map(|stream| stream.id).max().unwrap_or_default();
        let known_until = last_id;
        let began = self.beginning_of_new_streams();
        let names = self.books.streams.iter().map(|stream| (stream.partner.clone(), stream.name.clone()));
        let by_name: HashMap<(String, String), usize> = names.zip(0..).collect();
        let mut known: Vec<Option<(Stream, Writer)>> =
            self.books.streams.drain(..).zip(self.writers.drain(..)).map(Some).collect();
        let named = |destination: &Destination| {
            known[*by_name.get(&(destination.partner.clone(), destination.name.clone()))?].take()
        };
        let named: Vec<Option<(Stream, Writer)>> = plan.destinations.iter().map(named).collect();
        for (destination, named) in plan.destinations.iter().zip(named) {
            // A destination that has only been renamed, as by a change of its record type, carries its stream on.
            let place = place_of(destination);
            let is_forerunner = |(stream, _): &mut (Stream, Writer)| {
                let is_its_partner = stream.partner == destination.partner || plan.partner(&stream.partner).is_err();
                place.is_some() && stream.place == place && is_its_partner
            };
            let (stream, writer) =
                match named.or_else(|| known.iter_mut().find_map(|known| known.take_if(is_forerunner))) {
                    Some(found) => found,
                    None => {
                        last_id.0 += 1;
                        self.new_stream(last_id, destination, began)?
                    }
                };
            self.books.streams.push(stream);
            self.writers.push(writer);
        }
        for (stream, writer) in known.into_iter().flatten() {
            self.books.streams.push(stream);
            self.writers.push(writer);
        }
        self.note_parts();
        self.choose_successors(known_until);
        self.note_read_ahead(known_until, began)
    }

    /// A new stream starts from now. It is owed nothing of what has been read.
    fn new_stream(&mut self, id: StreamId, destination: &Destination, began: Timestamp) -> Result<(Stream, Writer)> {
        self.pending.appends.make_folder(&spool::folder(&self.state.folder, id))?;
        for log in self.books.logs.all().filter(|log| log.cursor.offset().0 > 0) {
            self.books.coverages.change(log.id, id, |coverage| coverage.settled = log.cursor.clone());
        }
        let now = clock::now();
        let body = Body { opened: now, ..Body::default() };
        let stream = Stream {
            id,
            uuid: random::new_id()?,
            partner: destination.partner.clone(),
            sequence: Sequence::FIRST,
            body,
            began: Some(began),
            retries_from: now,
            ..Stream::default()
        };
        Ok((stream, Writer::for_new_stream(destination.packaging.clone())))
    }

    fn keep_destination(&mut self, index: usize, last_arrival: Arrival) -> Result<()> {
        let plan = Arc::clone(&self.books.plan);
        let destination = &plan.destinations[index];
        let mut outlet = self.outlet(index);
        let mut packaging = destination.packaging.clone();
        if destination.follows_streams_escapes && outlet.stream.began.is_none() {
            destination.encoder.keep_escaping_percent();
            packaging.envelope.description.percent_escapes = None;
        }
        outlet.set_packaging(&packaging)?;
        match (&destination.thinner, &outlet.stream.thinning) {
            (Some(_), None) => outlet.change(thinning::begin),
            (None, Some(_)) => outlet.change(thinning::end),
            _ => {}
        }
        let stream = &outlet.stream;
        let place = place_of(destination);
        if stream.partner != destination.partner || stream.name != destination.name || stream.place != place {
            outlet.change(|stream| {
                stream.partner.clone_from(&destination.partner);
                stream.name.clone_from(&destination.name);
                stream.place = place;
            });
        }
        if self.books.streams[index].absence == Some(Absence::REMOVED) {
            self.set_absence(index, None);
            self.declare_absence(index);
            self.end_succession(index);
        }
        let value = serde_json::json!(plan.selection(index));
        let known = self.books.streams[index].selection;
        let is_new = known == TermId::default();
        let selection = if is_new { self.books.terms.id_of(value) } else { self.books.terms.renew(known, value) };
        if selection != known {
            self.settle_all(index);
            self.outlet(index).change(|stream| {
                if stream.relayed.is_some_and(|cursor| cursor < last_arrival) {
                    stream.relay_selections.push((last_arrival, known));
                }
                stream.selection = selection;
            });
        }
        Ok(())
    }

    /// Tells a stream that is back in the config of the logs that were read without it.
    fn declare_absence(&mut self, index: usize) {
        let id = self.books.streams[index].id;
        let coverages = &self.books.coverages;
        let was_missed = |log: &LogId| coverages.get(*log, id).is_some_and(|coverage| coverage.has(Delay::Away));
        for log in coverages.stalled_logs(id).filter(was_missed).collect::<Vec<_>>() {
            let times = self.times_of_log(log);
            self.outlet(index).declare(GapKind::Abandoned, times);
        }
    }

    fn remove_destination(&mut self, index: usize) -> Result<()> {
        if self.books.streams[index].absence != Some(Absence::REMOVED) {
            self.set_absence(index, Some(Absence::REMOVED));
        }
        let mut outlet = self.outlet(index);
        if outlet.stream.body.length > 0 { outlet.close(clock::now()) } else { Ok(()) }
    }

    fn settle_all(&mut self, index: usize) {
        let logs: Vec<LogId> = self.books.logs.all().map(|log| log.id).collect();
        logs.into_iter().for_each(|log| self.books.settle(log, index));
    }

    fn set_absence(&mut self, index: usize, absence: Option<Absence>) {
        self.settle_all(index);
        self.outlet(index).change(|stream| stream.absence = absence);
    }

    /// Has a log that gave no partner a record read anew with the settings of the input with this index, for every
    /// stream that was given it. That makes up for a wrong `default-host` or field map.
    pub fn reread(&mut self, log: LogId, input: usize) {
        let settings = self.books.settings_of(input);
        for index in 0..self.writers.len() {
            self.books.settle(log, index);
            self.books.coverages.change(log, self.books.streams[index].id, |coverage| {
                for account in coverage.runs.iter_mut().map(|run| &mut run.account) {
                    let delay = account.delay;
                    std::mem::take(&mut account.given).into_iter().for_each(|given| account.owe(given, delay));
                }
            });
        }
        self.books.logs.change(log, |log| {
            log.readings.truncate(1);
            log.readings.iter_mut().for_each(|reading| reading.settings = settings);
            log.rereadings += 1;
            // Its marks were made with the old settings.
            log.print.is_partial = true;
        });
    }

    /// Format 1 kept no hosts, so they may have been corrected before the upgrade. A stream from then that has never had
    /// a record is taken to lack everything. It gets the lines in the quarantine from `backfill`, and not from a retry.
    pub fn prepare_for_backfill(&mut self, index: usize) {
        let stream = &self.books.streams[index];
        let id = stream.id;
        let upgraded = stream.upgraded_selection();
        if !stream.is_empty() || stream.began.is_some() || !self.books.is_current(stream) {
            return;
        }
        self.settle_all(index);
        for log in self.books.logs.all() {
            self.books.coverages.change(log.id, id, |coverage| {
                coverage.runs.iter_mut().for_each(|run| run.account.given.retain(|&given| given != upgraded));
            });
        }
        self.outlet(index).change(|stream| stream.retries_from = clock::now() + Duration::from_millis(1));
    }

    /// Pauses reading when the disk is nearly full, and detaches or attaches destinations by their
    /// quotas. Everything before it must have been committed.
    pub fn check_room(&mut self) -> Result<()> {
        let plan = Arc::clone(&self.books.plan);
        let (free, _) = disk::space(&self.state.folder)?;
        self.books.blocked = disk::check_room(&self.state.folder).err().map(|error| error.message);
        for (index, destination) in plan.destinations.iter().enumerate() {
            let stream = &self.books.streams[index];
            let is_detached = stream.absence.is_some();
            let Delivery::Push(push) = &destination.delivery else { continue };
            let backlog = self.state.ledger.read(|db| db.backlog(stream.id))?.size;
            let quota = push.quota.unwrap_or((free + backlog) / 2 / plan.destinations.len() as u64);
            let partner = &destination.partner;
            let label = format!("partner {partner:?}: {}", destination.name);
            if is_detached && backlog <= quota / 2 {
                tracing::info!(partner, "{label} has room again, and is catching up");
                self.set_absence(index, None);
            } else if !is_detached && backlog >= quota && push.blocks_when_full {
                self.books.blocked = Some(format!(
                    "{label} is at its quota, and has `on-full: block`, so reading waits until its files are delivered"
                ));
            } else if !is_detached && backlog >= quota {
                let waiting = scaled(backlog as f64, "B");
                tracing::error!(
                    partner,
                    "{label} has {waiting} waiting, which is its quota; it will catch up from the logs once that is delivered"
                );
                self.set_absence(index, Some(Absence::DETACHED));
            }
        }
        self.commit()
    }
}
