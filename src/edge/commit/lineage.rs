//! Keeps what the sender's report needs to add up a partner's streams: which part of its requests each one gets, since
//! when, and in whose place.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::committer::Committer;
use crate::base::rollup::BUCKET;
use crate::base::time::{TimeSet, TimeSpan, Timestamp};
use crate::edge::piece::{Audience, Doubts, Lines};
use crate::state::ledger::{Absence, Stream, StreamId, StreamScope};
use crate::sys::clock;
use crate::sys::error::Result;

impl Committer {
    /// One time for all the streams that are made together, which no other stream has.
    pub(super) fn beginning_of_new_streams(&self) -> Timestamp {
        let mut began = clock::now();
        while self.books.streams.iter().any(|stream| stream.began == Some(began)) {
            began = began + Duration::from_millis(1);
        }
        began
    }

    /// Notes which part of its partner's requests each stream in the config gets.
    pub(super) fn note_parts(&mut self) {
        let plan = Arc::clone(&self.books.plan);
        let (configured, others) = self.books.streams.split_at(plan.destinations.len());
        // A scope keeps the id that one of its streams has, or that a former stream for the same place had.
        let former: HashMap<(&str, &str), StreamId> = others
            .iter()
            .filter_map(|stream| stream.scope.as_ref().map(|scope| ((&*stream.partner, &*scope.place), scope.id)))
            .collect();
        let mut ids: HashMap<(&str, usize), StreamId> = HashMap::new();
        for (destination, stream) in plan.destinations.iter().zip(configured) {
            let Some(number) = destination.scope else { continue };
            let inherited = former.get(&(&*destination.partner, &*destination.scope_place)).copied();
            let id = stream.scope.as_ref().map(|scope| scope.id).or(inherited).unwrap_or(stream.id);
            ids.entry((&destination.partner, number)).and_modify(|known| *known = id.min(*known)).or_insert(id);
        }
        for (index, destination) in plan.destinations.iter().enumerate() {
            let id = destination.scope.map(|number| ids[&(&*destination.partner, number)]);
            let scope = id.map(|id| StreamScope { id, place: destination.scope_place.clone() });
            let has_only_hits = destination.hits.is_some();
            let stream = &self.books.streams[index];
            if stream.scope != scope || stream.has_only_hits != has_only_hits {
                self.outlet(index).change(|stream| {
                    stream.scope = scope;
                    stream.has_only_hits = has_only_hits;
                });
            }
        }
    }

    /// Gives each stream that is leaving the config a successor among its partner's new ones, which have later ids than
    /// `known_until`.
    pub(super) fn choose_successors(&mut self, known_until: StreamId) {
        let (configured, others) = self.books.streams.split_at_mut(self.books.plan.destinations.len());
        for leaving in others.iter().filter(|stream| stream.absence != Some(Absence::REMOVED)) {
            let can_succeed = |new: &&mut Stream| {
                let is_of_its_kind = new.partner == leaving.partner && new.has_only_hits == leaving.has_only_hits;
                new.id > known_until && new.predecessor.is_none() && is_of_its_kind
            };
            let successor = configured.iter_mut().filter(can_succeed).min_by_key(|new| new.is_apart_from(leaving));
            successor.into_iter().for_each(|new| new.predecessor = Some(leaving.id));
        }
    }

    /// A stream that is back in the config may be given what its successor has, so their totals no longer add up.
    pub(super) fn end_succession(&mut self, index: usize) {
        let id = self.books.streams[index].id;
        if let Some(successor) = self.books.streams.iter().position(|stream| stream.predecessor == Some(id)) {
            self.outlet(successor).change(|stream| stream.predecessor = None);
        }
    }

    /// Tells the new streams of the requests that their partners have been given, and that are dated after `began`.
    pub(super) fn note_read_ahead(&mut self, known_until: StreamId, began: Timestamp) -> Result<()> {
        let streams = &mut self.books.streams;
        if streams.iter().all(|stream| stream.id <= known_until) {
            return Ok(());
        }
        let mut by_partner: HashMap<String, TimeSet> = HashMap::new();
        self.state.ledger.read(|db| {
            for stream in streams.iter().filter(|stream| stream.id <= known_until) {
                let mut next = began.0.div_ceil(BUCKET);
                while let Some(bucket) = db.first_bucket(stream.id.book(), next..u64::MAX / BUCKET)? {
                    let times = TimeSpan::at(Timestamp(bucket * BUCKET));
                    by_partner.entry(stream.partner.clone()).or_default().insert(times);
                    next = bucket + 1;
                }
            }
            Ok(())
        })?;
        for stream in streams.iter_mut().filter(|stream| stream.id > known_until) {
            stream.read_ahead = by_partner.get(&stream.partner).cloned().unwrap_or_default();
        }
        Ok(())
    }

    /// Takes note if a stream is being sent lines that were read before it began, which an earlier one may have had.
    pub(super) fn note_backfilled(&mut self, lines: &Lines, is_new: bool) {
        let Audience::One(share, doubts) = &lines.audience else { return };
        let Some(index) = self.books.destination_of(share.stream) else { return };
        let coverage = self.books.coverages.get(lines.log, share.stream);
        let run = coverage.and_then(|coverage| coverage.run_at(lines.start.offset()));
        let is_its_own = run.is_some_and(|run| !run.account.given.is_empty() || !run.account.owed.is_empty());
        let was_read_before = !is_new || *doubts == Doubts::Overrule;
        if was_read_before && !is_its_own {
            // The batch's own times leave out the lines that only the present settings read.
            let rejected = self.books.logs.get(lines.log).and_then(|log| log.rejected_times);
            let times = TimeSpan::around([self.batch.time_span(), rejected]);
            self.outlet(index).change(|stream| stream.backfilled.extend(times));
        }
    }
}
