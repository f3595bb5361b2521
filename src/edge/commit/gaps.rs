//! Declares what is lost, and mends a gap once nothing within its times is missing any more.
//!
//! Each gap has a *cause* in the books: a line in the quarantine, a log that has gone, a run that a stream is owed,
//! a finding of a relay's source, or an entry among the stream's lasting losses. A gap is declared when its cause
//! arises. It is mended when no cause of its kind touches its times.

use super::committer::Committer;
use crate::base::id::LogId;
use crate::base::time::{TimeSet, TimeSpan, Timestamp};
use crate::config::plan::Inlet;
use crate::edge::books::REMEMBERED_FOR;
use crate::edge::input::matching_files;
use crate::edge::tail::{Loss, unread_bytes};
use crate::format::container::{Gap, GapKind};
use crate::state::ledger::{Delay, PASSED_ON, StreamId, UNDECLARED};
use crate::sys::clock;
use crate::sys::error::Result;

/// A file has room to name only so many ranges of time as mended.
const MOST_MENDED: usize = 6;
/// An input that has left the config has no `write-delay` to say how late its lines may have come.
const STRANDED_MARGIN: std::time::Duration = std::time::Duration::from_secs(3600);
const MENDABLE: [GapKind; 4] = [GapKind::RejectedLines, GapKind::LogVanished, GapKind::Abandoned, GapKind::Upstream];

/// The kind of gap that stands for a run that is owed.
fn kind_of(delay: Delay) -> GapKind {
    if delay == Delay::Away { GapKind::Abandoned } else { GapKind::LogVanished }
}

/// Ranges that hold each gap which no cause touches, and that touch no cause themselves.
fn mended_by(gaps: &[Gap], causes: &[TimeSpan]) -> Vec<TimeSpan> {
    let is_clear = |times: TimeSpan| !causes.iter().any(|cause| cause.overlaps(times));
    let mut clear: Vec<TimeSpan> = gaps.iter().map(Gap::times).filter(|&times| is_clear(times)).collect();
    clear.sort_unstable();
    let mut ranges: Vec<TimeSpan> = Vec::new();
    for times in clear {
        match ranges.last_mut() {
            Some(last) if is_clear(last.join(times)) => *last = last.join(times),
            _ => ranges.push(times),
        }
    }
    ranges
}

impl Committer {
    pub(super) fn take_loss(&mut self, loss: &Loss) {
        let input = loss.input.map(|input| &mut self.books.inputs[input]);
        let name = input.as_ref().map(|input| &input.name);
        tracing::error!(input = name, "{}; every partner is told of the gap", loss.message);
        if let Some(input) = input {
            input.watch_clock();
            input.state.gaps += 1;
            input.state.lost_bytes += loss.unread;
            input.has_changed = true;
        }
        let times = self.times_of_loss(loss);
        let mut own = None;
        if let Some(log) = loss.log {
            self.books.logs.change(log, |log| {
                log.loss.iter_mut().for_each(|lost| lost.times = lost.times.join(times));
                own = log.loss;
            });
        }
        let was_on_its_way =
            loss.log.is_none() && loss.input.is_some_and(|input| self.books.plan.inputs[input].inlet.is_recorded());
        let kind = if was_on_its_way { GapKind::NotReceived } else { GapKind::LogVanished };
        for index in 0..self.writers.len() {
            match own {
                Some(own) => self.outlet(index).declare(GapKind::LogVanished, own.times),
                None => self.outlet(index).declare_lasting(kind, times),
            }
        }
    }

    /// The times that the lost lines may have, by any clock that the machine has had since their input was caught up.
    fn times_of_loss(&self, loss: &Loss) -> TimeSpan {
        let now = clock::now();
        let Some(index) = loss.input else {
            return TimeSpan::new(loss.since.unwrap_or(Timestamp::EARLIEST).min(now), loss.until);
        };
        let input = &self.books.plan.inputs[index];
        let state = &self.books.inputs[index].state;
        let caught_up = state.caught_up.map(|time| time - input.write_delay.max(state.write_delay));
        let since = match (loss.since, caught_up) {
            // The last line that was read may have been dated ahead of those that followed it.
            (Some(since), Some(caught_up)) if loss.log.is_some() => since.min(caught_up),
            (since, caught_up) => since.or(caught_up).unwrap_or(Timestamp::EARLIEST),
        };
        let first = (since - state.stepped_back).min(now);
        TimeSpan::new(first, (now + state.stepped_back).max(loss.until).max(since))
    }

    /// Declares the lines that an input had received, and not read, when it left the config or stopped receiving.
    pub(super) fn declare_stranded_lines(&mut self) {
        for index in 0..self.books.inputs.len() {
            let is_receiving =
                self.books.plan.inputs.get(index).is_some_and(|input| !matches!(input.inlet, Inlet::Files));
            let folder = self.state.folder.join("inputs").join(&self.books.inputs[index].name);
            let pattern = format!("{}/*.log", glob::Pattern::escape(&folder.to_string_lossy()));
            let unread = if is_receiving { 0 } else { unread_bytes(&self.books.logs, &matching_files(&[pattern]).0) };
            let book = &mut self.books.inputs[index];
            let was_declared = std::mem::replace(&mut book.state.has_stranded_lines, unread > 0);
            book.has_changed |= was_declared != (unread > 0);
            if unread > 0 && !was_declared {
                let since = book.state.caught_up.map_or(Timestamp::EARLIEST, |time| time - STRANDED_MARGIN);
                let place = folder.display();
                tracing::error!(
                    "{place} has lines that no input reads; every partner is told of the gap, and `cdnilog backfill` sends them"
                );
                let times = TimeSpan::new(since, clock::now());
                (0..self.writers.len())
                    .for_each(|index| self.outlet(index).declare_lasting(GapKind::NotReceived, times));
            }
        }
    }

    pub(super) fn take_unavailable(&mut self, log: LogId, stream: StreamId) {
        let Some(index) = self.books.destination_of(stream) else { return };
        let partner = &self.books.streams[index].partner;
        let name = &self.books.streams[index].name;
        tracing::error!("partner {partner:?}: {name} cannot catch up on a log that has gone; it is told of the gap");
        self.books.coverages.change(log, stream, |coverage| {
            let queued = coverage.runs.iter_mut().filter(|run| run.account.is_delayed(Delay::Queued));
            queued.for_each(|run| run.account.delay = Delay::Lost);
        });
        let times = self.times_of_log(log);
        self.outlet(index).declare(GapKind::LogVanished, times);
    }

    /// When any line of a log may have been logged. The lines that were rejected may lie outside its requests' times.
    pub(super) fn times_of_log(&self, log: LogId) -> TimeSpan {
        let log = self.books.logs.get(log);
        let known = log.and_then(|log| TimeSpan::around([log.times, log.rejected_times]));
        known.unwrap_or_else(|| TimeSpan::new(Timestamp::EARLIEST, clock::now()))
    }

    /// Forgets the logs that went long ago. What a stream still lacked of one is lost for good.
    pub fn forget_old_logs(&mut self) {
        let expiry = self.state.expiry(REMEMBERED_FOR);
        for log in self.books.logs.overdue(expiry) {
            let times = self.times_of_log(log);
            let loss = self.books.logs.get(log).and_then(|log| log.loss);
            for index in 0..self.writers.len() {
                if self.books.streams[index].absence.is_some() {
                    self.books.settle(log, index);
                }
                let coverage = self.books.coverages.get(log, self.books.streams[index].id);
                let owed = [Delay::Queued, Delay::Lost, Delay::Away]
                    .map(|delay| coverage.is_some_and(|coverage| coverage.has(delay)).then_some(delay));
                let mut outlet = self.outlet(index);
                loss.into_iter().for_each(|loss| outlet.note_lasting(GapKind::LogVanished, loss.times));
                for delay in owed.into_iter().flatten() {
                    let is_declared = delay == Delay::Lost || (delay == Delay::Away && outlet.stream.absence.is_none());
                    match is_declared {
                        true => outlet.note_lasting(kind_of(delay), times),
                        false => outlet.declare_lasting(kind_of(delay), times),
                    }
                }
            }
            self.books.coverages.forget(log);
            self.books.logs.forget(log);
        }
    }

    /// Moves the gaps that other threads have found into their streams' bodies.
    pub(super) fn take_over_gaps(&mut self) -> Result<()> {
        if !self.state.ledger.read(|db| db.has_any(UNDECLARED))? {
            return Ok(());
        }
        self.commit()?;
        let state = std::sync::Arc::clone(&self.state);
        state.ledger.write(|db| {
            for (uuid, gaps) in db.all(UNDECLARED)? {
                db.remove(UNDECLARED, &uuid)?;
                let Some(index) = self.books.streams.iter().position(|stream| stream.uuid == uuid) else { continue };
                gaps.iter().for_each(|gap| self.outlet(index).declare_lasting(gap.kind, gap.times()));
                self.writers[index].save(db, &self.books.streams[index])?;
            }
            Ok(())
        })
    }

    /// Has a stream's gaps looked at before its next file closes.
    pub(super) fn review_gaps_of(&mut self, stream: StreamId) {
        self.mendable.extend(MENDABLE.map(|kind| (stream, kind)));
    }

    pub fn review_all_gaps(&mut self) {
        let has_had_gaps =
            self.books.configured().iter().filter(|stream| stream.gaps > 0 || !stream.body.gaps.is_empty());
        let streams: Vec<StreamId> = has_had_gaps.map(|stream| stream.id).collect();
        streams.into_iter().for_each(|stream| self.review_gaps_of(stream));
    }

    pub(super) fn mend_gaps(&mut self) -> Result<()> {
        // The ledger must know of the files that have closed, and of the gaps that other threads have found.
        if !self.mendable.is_empty() {
            self.commit()?;
            self.take_over_gaps()?;
        }
        for (stream, kind) in std::mem::take(&mut self.mendable) {
            let Some(index) = self.books.destination_of(stream) else { continue };
            let mut declared = self.state.ledger.read(|db| db.declared_gaps(&self.books.streams[index]))?;
            declared.retain(|gap| gap.kind == kind);
            let causes = self.causes(index, kind)?;
            let is_needless = |gap: &Gap| gap.kind == kind && !causes.iter().any(|cause| cause.overlaps(gap.times()));
            let mended = mended_by(&declared, &causes);
            let body = &self.books.streams[index].body;
            let room = MOST_MENDED.saturating_sub(body.mended.len());
            if mended.len() > room {
                self.mendable.insert((stream, kind));
            }
            if body.gaps.iter().any(is_needless) || mended.len().min(room) > 0 {
                self.outlet(index).change(|stream| {
                    stream.body.gaps.retain(|gap| !is_needless(gap));
                    stream.body.mended.extend(mended.iter().take(room).map(|&times| Gap::new(kind, times)));
                });
            }
        }
        Ok(())
    }

    /// The times of all that a stream may still lack, of one kind.
    fn causes(&self, index: usize, kind: GapKind) -> Result<Vec<TimeSpan>> {
        let books = &self.books;
        let stream = &books.streams[index];
        let mut causes = stream.lasting.get(&kind).map(TimeSet::spans).unwrap_or_default().to_vec();
        for log in books.coverages.stalled_logs(stream.id) {
            let has = |delay: &Delay| books.coverages.get(log, stream.id).is_some_and(|coverage| coverage.has(*delay));
            if [Delay::Lost, Delay::Away].iter().any(|delay| kind_of(*delay) == kind && has(delay)) {
                causes.push(self.times_of_log(log));
            }
        }
        match kind {
            GapKind::RejectedLines => {
                let sets = books
                    .inputs
                    .iter()
                    .flat_map(|input| [&input.state.quarantined_times, &input.state.discarded_times]);
                causes.extend(sets.flat_map(TimeSet::spans));
                // A log that is being read anew has had its lines taken out of the quarantine.
                let queued = books.coverages.queued().filter(|(queued, _)| *queued == stream.id);
                causes.extend(queued.filter_map(|(_, log)| books.logs.get(log)?.rejected_times));
            }
            GapKind::LogVanished => causes.extend(books.logs.all().filter_map(|log| Some(log.loss?.times))),
            GapKind::Upstream => causes
                .extend(self.state.ledger.read(|db| db.get(PASSED_ON, &stream.id.0))?.unwrap_or_default().values()),
            _ => {}
        }
        Ok(causes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_mended_just_when_no_cause_touches_it() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut spans = |count| -> Vec<TimeSpan> {
            let firsts = std::iter::repeat_with(|| random.u64(..60));
            firsts.map(|first| TimeSpan::from_nanos((first, first + first % 5))).take(count).collect()
        };
        let as_gaps =
            |spans: &[TimeSpan]| spans.iter().map(|&times| Gap::new(GapKind::RejectedLines, times)).collect::<Vec<_>>();
        for _ in 0..2000 {
            let gaps = as_gaps(&spans(6));
            let causes = spans(3);
            let mended = as_gaps(&mended_by(&gaps, &causes));
            for gap in &gaps {
                let is_clear = causes.iter().all(|cause| cause.last < gap.from || cause.first > gap.until);
                assert_eq!(gap.is_within(&mended), is_clear);
            }
        }
    }
}
