//! Takes a range of a log, whoever read it.

use super::committer::Committer;
use super::repeats::Vetting;
use crate::base::id::{LogId, Offset};
use crate::base::time::TimeSpan;
use crate::edge::batch::{Choice, Recipients};
use crate::edge::parse::{Settings, end_of};
use crate::edge::piece::{Audience, Lines, Outcome};
use crate::edge::recognise::extend_print;
use crate::format::access_log::MAX_LINE;
use crate::state::ledger::{Aside, AsideReason, Position, Reading, Share};
use crate::sys::error::Result;

/// This many bad lines in a row, with no good one after them, mean that the format does not match.
const MISMATCH_RUN: usize = 100;

/// This much of a log that comes before `start-at` is parsed all the same, so that it is known if it is edited.
const PARSED_BEFORE_START: Offset = Offset(1 << 20);

fn is_skimmed(lines: &Lines) -> bool {
    matches!(lines.audience, Audience::BeforeStart) && lines.start.offset() >= PARSED_BEFORE_START
}

/// Whom a piece's lines go to, once the books have been consulted.
pub(super) enum Delivery {
    /// Every destination but these.
    Live {
        left_out: Vec<usize>,
    },
    Share(Share),
    /// The lines are set aside. They are read only for the log's print, and nothing is counted.
    Nobody,
}

impl Delivery {
    /// `choices` are from [`Committer::choices_of`].
    pub(super) fn recipients<'r>(&'r self, choices: &'r [Choice]) -> Recipients<'r> {
        match self {
            Delivery::Live { left_out } => Recipients::AllBut(left_out),
            Delivery::Share(_) => Recipients::Chosen(choices),
            Delivery::Nobody => Recipients::NONE,
        }
    }
}

impl Committer {
    /// The destinations that live reading leaves out at an offset: those that are detached, and those that `backfill`
    /// has served there already.
    pub fn left_out(&self, log: LogId, offset: Offset) -> Vec<usize> {
        let books = &self.books;
        let is_behind_frontier = books.logs.get(log).is_some_and(|log| offset < log.frontier.offset());
        let was_served = |stream| {
            let run = books.coverages.get(log, stream).and_then(|coverage| coverage.run_at(offset));
            run.is_some_and(|run| !run.account.given.is_empty())
        };
        let streams = books.configured().iter().enumerate();
        let left_out =
            streams.filter(|(_, stream)| stream.absence.is_some() || (is_behind_frontier && was_served(stream.id)));
        left_out.map(|(index, _)| index).collect()
    }

    pub(super) fn take_lines(&mut self, mut lines: Lines) -> Result<Outcome> {
        let Some(log) = self.books.logs.get(lines.log) else { return Ok(Outcome::default()) };
        let offset = lines.start.offset();
        let is_new = offset >= log.frontier.offset();
        let is_aside = log.aside_at(offset).is_some();
        let settings = self.parsing.settings(&self.books, lines.input, log.settings_at(offset).filter(|_| !is_new));
        let delivery = match &lines.audience {
            Audience::Everyone if !is_aside => Delivery::Live { left_out: self.left_out(lines.log, offset) },
            Audience::One(share, _) if !share.wanted.is_empty() => Delivery::Share(share.clone()),
            _ => Delivery::Nobody,
        };
        self.parse(&mut lines, &settings, &delivery)?;
        if !is_new && let Some(doubt) = self.reconsider(&lines, &settings, &delivery)? {
            return Ok(Outcome { obstacle: Some(doubt), ..Outcome::default() });
        }
        let mut outcome = Outcome::default();
        if is_new && !is_aside && !matches!(delivery, Delivery::Nobody) {
            if let Some((length, message)) = self.find_mismatch(&lines) {
                outcome.obstacle = Some(message);
                if length == 0 {
                    return Ok(outcome);
                }
                lines.chunk.shorten(length);
                self.parse(&mut lines, &settings, &delivery)?;
            }
            match self.vet(&mut lines)? {
                Vetting::New => {}
                Vetting::SetAside => return Ok(Outcome::default()),
                Vetting::SameAs(other) => return Ok(Outcome { same_as: Some(other), ..Outcome::default() }),
                Vetting::Refused(reason) => return Ok(Outcome { obstacle: Some(reason), ..Outcome::default() }),
            }
        }
        // Recovery cuts a quarantine back to its committed length, so that must be the length of this very file.
        if self.needs_commit_first(lines.input, &self.batch) {
            self.books.inputs[lines.input].measure_quarantine();
            self.commit()?;
        }
        let end = end_of(&lines.start, lines.chunk, &self.batch);
        if !matches!(delivery, Delivery::Nobody) {
            outcome.sent = self.append_batch()?;
            outcome.counts = self.batch.counts;
            outcome.caveats.clone_from(&self.batch.caveats);
            outcome.first_rejection = self.quarantine(&lines, &delivery)?;
        }
        if outcome.sent > 0 {
            self.note_backfilled(&lines, is_new);
        }
        self.record_reading(&lines, &end);
        self.record_delivery(&lines, &delivery, &end);
        Ok(Outcome { end: Some(end), ..outcome })
    }

    fn parse(&mut self, lines: &mut Lines, settings: &Settings, delivery: &Delivery) -> Result<()> {
        if let Some(parsed) = lines.parsed.take() {
            std::mem::swap(&mut self.batch, parsed);
            return Ok(());
        }
        let choices = self.choices_of(delivery)?;
        let mut start = lines.start.clone();
        if let Some(log) = self.books.logs.get(lines.log).filter(|log| start.offset() < log.frontier.offset()) {
            start.parser = start.parser.with_choice_of(&log.frontier.parser);
        }
        if is_skimmed(lines) {
            self.parsing.skim(settings, &start, lines.chunk, &mut self.batch);
        } else {
            self.parsing.parse(settings, &start, lines.chunk, delivery.recipients(&choices), &mut self.batch);
        }
        Ok(())
    }

    pub(super) fn choices_of(&mut self, delivery: &Delivery) -> Result<Vec<Choice>> {
        match delivery {
            Delivery::Share(share) => self.choices(std::slice::from_ref(share)),
            Delivery::Live { .. } | Delivery::Nobody => Ok(Vec::new()),
        }
    }

    /// Where in the piece the format stops matching, if it plainly does, and what to tell the operator.
    fn find_mismatch(&self, lines: &Lines) -> Option<(usize, String)> {
        let batch = &self.batch;
        let is_live = matches!(lines.audience, Audience::Everyone);
        let matched_before = match is_live {
            true => self.books.inputs[lines.input].state.counts.requests(),
            false => self.books.logs.get(lines.log)?.frontier.previous.map_or(0, |_| 1),
        };
        let has_never_matched = matched_before + batch.counts.requests() == 0;
        let run = &batch.rejections[batch.rejections.len() - batch.trailing_rejections..];
        let first = run.first().filter(|first| first.range.len() <= MAX_LINE)?;
        let line = lines.start.lines + first.index + 1;
        let message = if is_live {
            let pauses = self.books.plan.inputs[lines.input].pauses_on_mismatch;
            (pauses && (has_never_matched || run.len() >= MISMATCH_RUN)).then(|| {
                format!(
                    "{}:{line} does not match the format: {}; correct `format` or `log-format` and reload, or set `on-mismatch: quarantine`",
                    lines.file.path.display(),
                    first.reason
                )
            })
        } else {
            has_never_matched.then(|| {
                format!("line {line} was rejected: {}; the log does not match the input's format", first.reason)
            })
        };
        Some((first.range.start, message?))
    }

    /// Takes note of what the lines say about their log.
    fn record_reading(&mut self, lines: &Lines, end: &Position) {
        let settings = self.books.settings_of(lines.input);
        let batch = &self.batch;
        self.books.logs.change_print(lines.log, |log| {
            log.is_routed |= batch.counts.records > 0;
            if lines.start.offset() < log.frontier.offset() {
                // Lines before `start-at`, or rejected ones, may have been read as requests only now.
                log.times = TimeSpan::around([log.times, batch.time_span()]);
                return;
            }
            if log.readings.last().is_none_or(|last| last.settings != settings) {
                log.readings.push(Reading { start: lines.start.clone(), settings });
            }
            log.print.is_partial |= is_skimmed(lines);
            extend_print(log, lines.chunk, batch, end);
        });
    }

    /// Moves the cursor or the coverage past the lines.
    fn record_delivery(&mut self, lines: &Lines, delivery: &Delivery, end: &Position) {
        if let Audience::One(share, _) = &lines.audience {
            return self.record_share(lines, share, end);
        }
        let stamp = self.state.stamp();
        self.books.logs.change(lines.log, |log| {
            log.cursor = end.clone();
            log.read_copies.clear();
            log.length = log.length.max(end.offset());
            log.last_seen = stamp;
            log.path = lines.file.path.to_string_lossy().into_owned();
            log.inode = lines.file.stamp.inode;
            if matches!(lines.audience, Audience::BeforeStart) && log.aside_at(lines.start.offset()).is_none() {
                match log.asides.last_mut() {
                    Some(last)
                        if last.reason == AsideReason::BeforeStart && last.end.offset() == lines.start.offset() =>
                    {
                        last.end = end.clone()
                    }
                    _ => log.set_aside(Aside {
                        start: lines.start.clone(),
                        end: end.clone(),
                        reason: AsideReason::BeforeStart,
                    }),
                }
            }
        });
        let Delivery::Live { left_out } = delivery else { return };
        let book = &mut self.books.inputs[lines.input];
        book.state.counts.add(self.batch.counts);
        book.has_changed = true;
        self.warnings.tell_of_batch(&book.name, &self.batch);
        for &index in left_out {
            // It may be owed these lines for other hosts than `backfill` sent them for, and must then catch up.
            if self.books.streams[index].absence.is_none() {
                self.books.settle(lines.log, index);
            }
        }
    }

    fn record_share(&mut self, lines: &Lines, share: &Share, end: &Position) {
        if share.wanted.is_empty() {
            return;
        }
        if self.books.coverages.stalled_logs(share.stream).any(|log| log == lines.log) {
            self.review_gaps_of(share.stream);
        }
        self.books.coverages.change(lines.log, share.stream, |coverage| {
            coverage.update(&lines.start, end, |account| share.wanted.iter().for_each(|&wanted| account.give(wanted)));
        });
    }
}
