//! Takes the files of a relay's inbox, and passes on what the audit of their sources finds.

use std::sync::Arc;

use super::committer::Committer;
use crate::base::id::Arrival;
use crate::base::record::Text;
use crate::base::time::{TimeSpan, Timestamp};
use crate::edge::batch::Recipients;
use crate::format::container::GapKind;
use crate::state::inbox;
use crate::state::ledger::{PASSED_ON, RELAYED_SOURCES, Received, RelayedSource, Share, Standing, Stream};
use crate::sys::clock;
use crate::sys::error::Result;

const BATCH_RECORDS: u64 = 2000;

impl Committer {
    /// Takes note of which sources the plan relays, and gives each stream a cursor in the inbox, from now.
    pub(super) fn start_relay(&mut self) -> Result<Arrival> {
        let plan = Arc::clone(&self.books.plan);
        let last = self.state.ledger.read(|db| db.last_arrival())?;
        let before = self.relayed_sources.clone();
        for source in &plan.sources {
            if source.relay {
                let known = self.relayed_sources.get(&source.name);
                if known.is_none() && !self.state.ledger.read(|db| db.chains(&source.name))?.is_empty() {
                    tracing::warn!(
                        "source {:?} is relayed from now on; no partner gets the records that it has already sent",
                        source.name
                    );
                }
                let unrelayed = known.and_then(|known| known.unrelayed);
                self.relayed_sources
                    .insert(source.name.clone(), RelayedSource { hosts: source.hosts.clone(), until: None, unrelayed });
            } else if let Some(known) = self.relayed_sources.get_mut(&source.name) {
                known.until.get_or_insert(last);
            }
        }
        if self.relayed_sources != before {
            self.state.ledger.write(|db| db.put_single(RELAYED_SOURCES, &self.relayed_sources))?;
        }
        Ok(last)
    }

    /// Declares what was passed over of the sources that are relayed again.
    pub(super) fn declare_unrelayed(&mut self) -> Result<()> {
        let resumed = self.relayed_sources.values_mut().filter(|source| source.until.is_none());
        let all: Vec<TimeSpan> = resumed.filter_map(|source| source.unrelayed.take()).collect();
        if all.is_empty() {
            return Ok(());
        }
        for index in 0..self.books.plan.destinations.len() {
            all.iter().for_each(|&times| self.outlet(index).declare_lasting(GapKind::Abandoned, times));
        }
        self.commit()?;
        self.state.ledger.write(|db| db.put_single(RELAYED_SOURCES, &self.relayed_sources))
    }

    /// Lets a new stream go on in the inbox where the one stood that it takes the place of, if both are due the same.
    fn take_over_cursor(&mut self, index: usize, last: Arrival) {
        let own = &self.books.streams[index];
        let is_predecessor = |other: &Stream| Some(other.id) == own.predecessor && other.selection == own.selection;
        let Some(earlier) = self.books.streams.iter().position(is_predecessor) else { return };
        let Stream { relayed: Some(cursor), relay_selections, .. } = self.books.streams[earlier].clone() else {
            return;
        };
        self.outlet(index).change(|stream| {
            stream.relayed = Some(cursor);
            stream.relay_selections = relay_selections;
        });
        self.place_relay_cursor(earlier, last);
        self.outlet(earlier).change(|stream| stream.left_inbox_unread = false);
    }

    /// `last` is the last file in the inbox. A stream that is out of the config holds no original back.
    pub(super) fn place_relay_cursor(&mut self, index: usize, last: Arrival) {
        let is_configured = index < self.books.plan.destinations.len();
        let relays = self.books.plan.relays();
        let stream = &self.books.streams[index];
        if is_configured && stream.predecessor.is_some() && stream.relayed.or(stream.relayed_before_removal).is_none() {
            self.take_over_cursor(index, last);
        }
        let mut outlet = self.outlet(index);
        outlet.writer.relay_watermark = None;
        match outlet.stream.relayed {
            Some(cursor) if !is_configured => outlet.change(|stream| {
                stream.relayed = None;
                stream.relay_selections.clear();
                stream.relayed_before_removal = Some(cursor);
                stream.left_inbox_unread = cursor < last;
            }),
            None if is_configured && (relays || outlet.stream.relayed_before_removal.is_some()) => {
                if outlet.stream.relayed_before_removal.is_some_and(|cursor| cursor < last) {
                    // A file that it missed may have been a late one, of any time.
                    outlet.declare_lasting(GapKind::Abandoned, TimeSpan::new(Timestamp::EARLIEST, clock::now()));
                }
                outlet.change(|stream| {
                    stream.relayed = Some(last);
                    stream.relayed_before_removal = None;
                    stream.left_inbox_unread = false;
                });
            }
            _ => {}
        }
    }

    /// The sources that the plan does not relay, and whose earlier files have been or will be.
    pub fn formerly_relayed(&self) -> Vec<String> {
        let is_relayed =
            |name: &String| self.books.plan.sources.iter().any(|source| source.relay && source.name == *name);
        self.relayed_sources.keys().filter(|name| !is_relayed(name)).cloned().collect()
    }

    pub(super) fn take_relayed(&mut self, file: &Received, destinations: &[usize]) -> Result<()> {
        let times = file.times.unwrap_or(TimeSpan::new(Timestamp::EARLIEST, file.at));
        match self.relayed_sources.get(&file.source).filter(|_| !file.is_elsewhere && file.records > 0).cloned() {
            None => {}
            Some(source) if source.until.is_some_and(|until| file.number > until) => {
                let unrelayed = TimeSpan::around([source.unrelayed, Some(times)]);
                self.relayed_sources.insert(file.source.clone(), RelayedSource { unrelayed, ..source });
                self.state.ledger.write(|db| db.put_single(RELAYED_SOURCES, &self.relayed_sources))?;
            }
            Some(_) if self.is_loop(file) || !file.is_kept => {
                destinations.iter().for_each(|&index| self.outlet(index).declare_lasting(GapKind::Upstream, times));
            }
            Some(source) => self.forward(file, &source, destinations)?,
        }
        for &index in destinations {
            self.outlet(index).change(|stream| {
                stream.relayed = Some(file.number);
                stream.relay_selections.retain(|&(until, _)| until > file.number);
            });
        }
        Ok(())
    }

    fn is_loop(&self, file: &Received) -> bool {
        let plan = &self.books.plan;
        let is_own =
            |node: &String| *node == plan.node || plan.destinations.iter().any(|known| known.packaging.node == *node);
        let is_loop = file.description.link.iter().flat_map(|link| &link.via).any(is_own);
        if is_loop {
            tracing::error!(
                "source {:?}: {} has come round in a loop, and is not relayed again; correct the `hosts` along the chain",
                file.source,
                file.name
            );
        }
        is_loop
    }

    /// Routes a file's records to these destinations, each for the hosts that it had when the file came.
    fn forward(&mut self, file: &Received, source: &RelayedSource, destinations: &[usize]) -> Result<()> {
        let plan = Arc::clone(&self.books.plan);
        let selection_then = |stream: &Stream| {
            let earlier = stream.relay_selections.iter().find(|&&(until, _)| until >= file.number);
            earlier.map_or(stream.selection, |&(_, selection)| selection)
        };
        let streams = || destinations.iter().map(|&index| &self.books.streams[index]);
        let is_as_planned = streams().all(|stream| selection_then(stream) == stream.selection);
        let shares: Vec<Share> = streams()
            .map(|stream| Share { stream: stream.id, wanted: vec![selection_then(stream)], had: Vec::new() })
            .collect();
        let choices = if is_as_planned { Vec::new() } else { self.choices(&shares)? };
        let others: Vec<usize> =
            (0..plan.destinations.len()).filter(|index| destinations.binary_search(index).is_err()).collect();
        let to = if is_as_planned { Recipients::AllBut(&others) } else { Recipients::Chosen(&choices) };
        let via = file.description.link.as_ref().map_or(&[][..], |link| &link.via);
        let folder = self.state.folder.clone();
        self.batch.clear();
        inbox::each_record(&folder, file, &plan.customs, &mut |record, _| {
            let worker = &mut self.parsing.worker;
            std::mem::swap(record, &mut worker.record);
            let host = worker.record.text(Text::Host);
            // The audit finds the records for other hosts, and that finding is passed on.
            if host.is_none() || source.hosts.iter().any(|pattern| pattern.matches(host)) {
                worker.route(to, &mut self.batch);
            }
            if self.batch.counts.lines >= BATCH_RECORDS { self.append_relayed(via) } else { Ok(()) }
        })?;
        self.append_relayed(via)
    }

    fn append_relayed(&mut self, via: &[String]) -> Result<()> {
        let touched = self.batch.touched.clone();
        // Before the records, in case they fill the file, and after them, for the file that they begin.
        touched.iter().for_each(|&index| self.outlet(index).pass_via(via));
        self.append_batch()?;
        touched.iter().for_each(|&index| self.outlet(index).pass_via(via));
        self.batch.clear();
        Ok(())
    }

    /// Declares each finding that is new to the stream, and has the gaps of those that have gone mended.
    pub(super) fn take_standing(&mut self, standing: &Standing, index: usize) -> Result<()> {
        let id = self.books.streams[index].id;
        self.writers[index].relay_watermark =
            if self.books.plan.relays() { standing.watermark } else { Some(Timestamp::LATEST) };
        if self.writers[index].passed_on.is_none() {
            self.writers[index].passed_on = self.state.ledger.read(|db| db.get(PASSED_ON, &id.0))?;
        }
        // Holding the watermark back says nothing of the times that it has already passed, such as backfilled ones.
        let stream = &self.books.streams[index];
        // A gap from the start of time could not be mended past any other gap, so then a late file is given its hour.
        let has_no_gap = standing.findings.is_empty() && !stream.lasting.contains_key(&GapKind::Upstream);
        let is_urgent = |times: &TimeSpan| {
            Some(times.first) < stream.watermark && (times.first > Timestamp::EARLIEST || has_no_gap)
        };
        let mut findings = standing.findings.clone();
        findings.extend(standing.awaited.clone().into_iter().filter(|(_, times)| is_urgent(times)));
        if self.writers[index].passed_on.as_ref() == Some(&findings) {
            return Ok(());
        }
        let known = self.writers[index].passed_on.take();
        let mut outlet = self.outlet(index);
        for (finding, &times) in &findings {
            let is_declared = match &known {
                Some(known) => known.get(finding).is_some_and(|known| known.join(times) == *known),
                // A stream of format 1 kept no list. Its lasting losses have the gaps that it passed on.
                None => outlet.stream.lasting.get(&GapKind::Upstream).is_some_and(|lasting| lasting.holds(times)),
            };
            if !is_declared {
                outlet.declare(GapKind::Upstream, times);
            }
        }
        // A missing file that holds the watermark back again, since the clock has gone back, has not come.
        let still_missing = known.into_iter().flatten().filter(|(finding, _)| standing.awaited.contains_key(finding));
        outlet.set_passed_on(still_missing.chain(findings).collect());
        self.mendable.insert((id, GapKind::Upstream));
        Ok(())
    }
}
