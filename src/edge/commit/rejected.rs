//! Keeps the lines that do not parse, each with its audience, and takes them again from a retry.
//!
//! A retry writes the lines that still fail to `<input>.next`. The commit that has the others' records also says
//! that this file is the quarantine, so a line is sent once wherever a crash falls.

use std::collections::BTreeSet;
use std::io::{BufWriter, Write};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::committer::Committer;
use super::lines::Delivery;
use crate::base::id::LogId;
use crate::base::time::{TimeSet, TimeSpan, Timestamp};
use crate::edge::batch::{Batch, Counts, Recipients, Rejection};
use crate::edge::line_time;
use crate::edge::parse::Settings;
use crate::edge::piece::{Audience, Doubts, Lines, Outcome, Piece, may_repeat_rejected};
use crate::format::access_log::Parser;
use crate::format::container::GapKind;
use crate::state::ledger::{Share, Stream};
use crate::state::quarantine::{self, Entry, Origin, Text};
use crate::sys::clock;
use crate::sys::disk;
use crate::sys::error::{Doing, Result};

/// What a retry made of one input's quarantine.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Retried {
    pub input: String,
    /// `rejected` are those that stay in it.
    pub counts: Counts,
    pub first_rejection: Option<String>,
}

const MAY_REPEAT: &str =
    "it may repeat a line of another log; if it is new, take it out of the quarantine and backfill it";

fn whole_share(stream: &Stream) -> Share {
    Share { stream: stream.id, wanted: vec![stream.selection], had: Vec::new() }
}

impl Committer {
    /// Whether a batch can be taken only after a commit, since its input's quarantine has been edited.
    pub fn needs_commit_first(&self, input: usize, batch: &Batch) -> bool {
        !batch.rejections.is_empty() && self.books.inputs[input].is_quarantine_edited()
    }

    /// When a rejected line may have been logged: among its neighbours, and at any time that it seems to show.
    fn times_of(&self, lines: &Lines, rejection: &Rejection, text: &[u8]) -> TimeSpan {
        let requests = &self.batch.requests;
        let now = clock::now();
        let shown = line_time::guess(text);
        let is_first = lines.start.previous.is_none()
            && requests.first().is_none_or(|first| rejection.range.start < first.range.start);
        let is_last = requests.last().is_none_or(|last| last.range.start < rejection.range.start);
        let near = TimeSpan::around([lines.start.previous.map(TimeSpan::at), self.batch.time_span(), shown]);
        let Some(mut times) = near else { return TimeSpan::new(Timestamp::EARLIEST, now) };
        // With no neighbour on one side and no time of its own, only the file says how far that side reaches.
        if is_first && shown.is_none() {
            let caught_up = self.books.inputs[lines.input].state.caught_up;
            times.first = times.first.min(caught_up.unwrap_or(times.first));
        }
        if is_last && shown.is_none() {
            times.last = times.last.max(lines.file.stamp.modified.min(now));
        }
        times
    }

    /// Keeps the batch's rejected lines, and declares the gap to their audience. Returns the first one's line and reason.
    pub(super) fn quarantine(&mut self, lines: &Lines, delivery: &Delivery) -> Result<Option<(u64, String)>> {
        let Some(first) = self.batch.rejections.first() else { return Ok(None) };
        let first = (lines.start.lines + first.index + 1, first.reason.clone());
        let shares = self.shares_of(delivery);
        let origin = Origin {
            log: lines.log,
            rereadings: self.books.logs.get(lines.log).map_or(0, |log| log.rereadings),
            audience: self.books.terms.id_of(serde_json::json!(shares)),
            is_counted: matches!(delivery, Delivery::Live { .. }),
        };
        let mut entries = String::new();
        let mut times = TimeSet::default();
        for rejection in &self.batch.rejections {
            let text = lines.chunk.long_line.as_deref().unwrap_or(&lines.chunk.text()[rejection.range.clone()]);
            let entry = Entry {
                at: clock::now(),
                file: lines.file.path.to_string_lossy().into_owned(),
                line: lines.start.lines + rejection.index + 1,
                offset: lines.start.offset() + rejection.range.start as u64,
                reason: rejection.reason.clone(),
                text: Text::new(text),
                is_cut: lines.chunk.long_line.is_some(),
                gap: self.times_of(lines, rejection, text),
                parser: rejection.parser.clone(),
                origin: Some(origin),
                left_out: Vec::new(),
            };
            times.insert(entry.gap);
            entries += &format!("{}\n", serde_json::json!(entry));
        }
        let book = &mut self.books.inputs[lines.input];
        self.warnings.tell_of_rejection(&book.name, || {
            let (line, reason) = &first;
            let kept = book.quarantine.display();
            format!("{}:{line} was rejected: {reason}; rejected lines are kept in {kept}, and `cdnilog quarantine retry` reads them again", lines.file.path.display())
        });
        let length = self.pending.appends.append_movable(&book.quarantine, entries.as_bytes())?;
        book.note_quarantine_length(length.saturating_sub(entries.len() as u64));
        book.state.quarantine_length = length;
        book.state.quarantined_times.extend(times.spans().iter().copied());
        book.has_changed = true;
        self.books.logs.change(lines.log, |log| {
            log.rejected_times = TimeSpan::around(times.spans().iter().copied().map(Some).chain([log.rejected_times]));
        });
        for index in self.indexes_of(&shares) {
            times.spans().iter().for_each(|&span| self.outlet(index).declare(GapKind::RejectedLines, span));
        }
        Ok(Some(first))
    }

    fn shares_of(&self, delivery: &Delivery) -> Vec<Share> {
        match delivery {
            Delivery::Share(share) => vec![share.clone()],
            Delivery::Nobody => Vec::new(),
            Delivery::Live { left_out } => {
                let streams = self.books.configured().iter().enumerate();
                streams.filter(|(index, _)| !left_out.contains(index)).map(|(_, stream)| whole_share(stream)).collect()
            }
        }
    }

    /// Gives the batch's rejected lines a try with the present settings, unless they may repeat another log.
    /// Returns the reason if the piece must then not be taken.
    pub(super) fn reconsider(
        &mut self,
        lines: &Lines,
        settings: &Settings,
        delivery: &Delivery,
    ) -> Result<Option<String>> {
        let is_forced = matches!(lines.audience, Audience::One(_, Doubts::Overrule));
        let requests = self.parsing.recoverable(settings, lines.chunk, &self.batch);
        let repeated: BTreeSet<LogId> =
            requests.into_iter().filter_map(|request| self.books.logs.sharing_rejected(lines.log, request)).collect();
        if is_forced || repeated.is_empty() {
            let choices = self.choices_of(delivery)?;
            self.parsing.reconsider(settings, lines.chunk, delivery.recipients(&choices), &mut self.batch);
            return Ok(None);
        }
        if let Audience::One(_, Doubts::Refuse) = lines.audience {
            let other = repeated.first().and_then(|&other| self.books.logs.get(other));
            return Ok(Some(may_repeat_rejected(other.map_or("", |other| &other.first_path))));
        }
        self.batch.rejections.iter_mut().for_each(|rejection| MAY_REPEAT.clone_into(&mut rejection.reason));
        for index in self.indexes_of(&self.shares_of(delivery)) {
            for &other in &repeated {
                let times = self.times_of_log(other);
                self.outlet(index).declare_lasting(GapKind::LogInDoubt, times);
            }
        }
        Ok(None)
    }

    fn indexes_of(&self, shares: &[Share]) -> Vec<usize> {
        let streams: std::collections::HashSet<_> = shares.iter().map(|share| share.stream).collect();
        (0..self.books.streams.len()).filter(|&index| streams.contains(&self.books.streams[index].id)).collect()
    }

    /// The shares of the streams that are owed a line from the quarantine.
    fn audience_of(&self, entry: &Entry) -> Result<Vec<Share>> {
        let upgraded = self.books.streams.iter().filter(|stream| stream.began.is_none());
        let mut shares: Vec<Share> = match entry.origin {
            Some(origin) => self.books.terms.read(origin.audience)?,
            None => {
                let owed = upgraded.clone().filter(|stream| !entry.left_out.contains(&stream.id));
                owed.map(|stream| Share { wanted: vec![stream.upgraded_selection()], ..whole_share(stream) }).collect()
            }
        };
        // These get the line from `backfill`, if at all.
        for stream in upgraded.filter(|stream| entry.at < stream.retries_from) {
            let is_from_backfill = entry.origin.is_some_and(|origin| !origin.is_counted);
            shares.retain(|share| {
                is_from_backfill || share.stream != stream.id || share.wanted != [stream.upgraded_selection()]
            });
        }
        Ok(shares)
    }

    /// Sends a line from the quarantine to its audience, if the input's present settings read it.
    pub(super) fn take_rejected(&mut self, input: usize, entry: &Entry) -> Result<Outcome> {
        let still_rejected =
            |reason: &str| Outcome { first_rejection: Some((entry.line, reason.to_owned())), ..Outcome::default() };
        let log = entry.origin.and_then(|origin| self.books.logs.get(origin.log));
        // Its log has been read anew since, and that reading has sent it or kept it.
        if log.zip(entry.origin).is_some_and(|(log, origin)| log.rereadings != origin.rereadings) {
            return Ok(Outcome { counts: Counts { lines: 1, skipped: 1, ..Counts::default() }, ..Outcome::default() });
        }
        let plan = Arc::clone(&self.books.plan);
        // The lines of an input that has been renamed are read by the input that has their log now, or the only one.
        let heir = || {
            plan.inputs
                .iter()
                .find(|heir| plan.inputs.len() == 1 || log.is_some_and(|log| log.input.as_ref() == Some(&heir.name)))
        };
        let Some(settings) = plan.inputs.get(input).or_else(heir) else {
            return Ok(still_rejected("its input is not in the config"));
        };
        let Some(text) = entry.text.bytes().filter(|_| !entry.is_cut) else { return Ok(still_rejected(&entry.reason)) };
        let shares = self.audience_of(entry)?;
        let choices = self.choices(&shares)?;
        let mut parser = Parser::new(Arc::clone(&settings.format), entry.parser.clone().unwrap_or_default());
        self.batch.clear();
        self.parsing.worker.lines(settings, &mut parser, &text, Recipients::Chosen(&choices), &mut self.batch);
        if let Some(rejection) = self.batch.rejections.pop() {
            return Ok(still_rejected(&rejection.reason));
        }
        let request = self.batch.requests.first().map(|request| request.anchor(&text));
        let repeated = entry
            .origin
            .zip(request)
            .and_then(|(origin, request)| self.books.logs.sharing_rejected(origin.log, request));
        if let Some(times) = repeated.map(|other| self.times_of_log(other)) {
            for index in self.indexes_of(&shares) {
                self.outlet(index).declare_lasting(GapKind::LogInDoubt, times.join(entry.gap));
            }
            return Ok(still_rejected(MAY_REPEAT));
        }
        // A stream that was told of the gap, and does not get the line, keeps the gap for good.
        let told = match entry.origin {
            Some(origin) => self.indexes_of(&self.books.terms.read::<Vec<Share>>(origin.audience)?),
            None => (0..self.writers.len()).collect(),
        };
        for index in told.into_iter().filter(|&index| choices.iter().all(|choice| choice.destination != index)) {
            self.outlet(index).note_lasting(GapKind::RejectedLines, entry.gap);
        }
        if let Some(origin) = entry.origin {
            self.books.logs.change_print(origin.log, |log| {
                // With no request of its own to begin with, the log's sum could not be told from another's.
                log.print.is_partial |= log.print.requests == 0;
                request.into_iter().for_each(|request| log.print.add_head(request));
                log.is_routed |= self.batch.counts.records > 0;
                log.times = TimeSpan::around([log.times, self.batch.time_span()]);
            });
        }
        Ok(Outcome { sent: self.append_batch()?, counts: self.batch.counts, ..Outcome::default() })
    }

    /// Takes every quarantined line again, keeps those that still fail, and mends the gaps of the rest.
    pub fn retry(&mut self) -> Result<Vec<Retried>> {
        self.commit()?;
        let mut all = Vec::new();
        for input in 0..self.books.inputs.len() {
            let retried = self.retry_input(input)?;
            if input < self.books.plan.inputs.len() || retried.counts.lines > 0 {
                all.push(retried);
            }
        }
        self.commit()?;
        disk::crash_point("retry-committed");
        self.books.inputs.iter_mut().try_for_each(|input| input.recover_quarantine())?;
        self.review_all_gaps();
        self.close_news(0..self.books.plan.destinations.len())?;
        Ok(all)
    }

    fn retry_input(&mut self, input: usize) -> Result<Retried> {
        let book = &mut self.books.inputs[input];
        book.measure_quarantine();
        let mut retried = Retried { input: book.name.clone(), ..Retried::default() };
        if book.state.quarantine_length == 0 {
            return Ok(retried);
        }
        let path = book.quarantine.clone();
        let next = book.next_quarantine();
        let file = disk::create(&next)?;
        let mut out = BufWriter::new(&file);
        let mut left = TimeSet::default();
        // What the lines that the input had counted as rejected have turned out to be.
        let mut recounted = Counts::default();
        let mut recounted_lines = 0;
        quarantine::each(&path, |line, entry| {
            let reason = match &entry {
                None => format!("{} has a line that is not one of its entries", path.display()),
                Some(entry) => {
                    let outcome = self.take(Piece::Rejected { input, entry })?;
                    let Some((number, reason)) = outcome.first_rejection else {
                        retried.counts.add(outcome.counts);
                        if entry.origin.is_none_or(|origin| origin.is_counted) {
                            recounted.add(outcome.counts);
                            recounted_lines += 1;
                        }
                        return Ok(());
                    };
                    format!("{}:{number}: {reason}", entry.file)
                }
            };
            retried.counts.add(Counts { lines: 1, rejected: 1, ..Counts::default() });
            retried.first_rejection.get_or_insert(reason);
            left.insert(entry.map_or(TimeSpan::ALWAYS, |entry| entry.gap));
            out.write_all(line).and_then(|()| out.write_all(b"\n")).doing("write", next.display())
        })?;
        out.flush().doing("write", next.display())?;
        disk::sync(&file, &next)?;
        disk::sync_parent(&next)?;
        let book = &mut self.books.inputs[input];
        let state = &mut book.state;
        state.counts.add(recounted);
        state.counts.lines = state.counts.lines.saturating_sub(recounted_lines);
        state.counts.rejected = state.counts.rejected.saturating_sub(recounted_lines);
        state.retried += recounted_lines;
        state.quarantine_length = file.metadata().doing("measure", next.display())?.len();
        state.quarantined_times = left;
        state.is_swapping = true;
        book.has_changed = true;
        Ok(retried)
    }
}
