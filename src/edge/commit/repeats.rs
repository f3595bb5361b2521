//! Checks new lines against the logs that were read before, and acts on the verdict.

use std::collections::BTreeMap;

use super::committer::Committer;
use crate::base::id::{LogId, Offset};
use crate::base::time::TimeSpan;
use crate::config::plan::Inlet;
use crate::edge::piece::{Audience, Doubts, Lines};
use crate::edge::recognise::{Inquiry, Origin, Verdict, first_print, look_for_signs};
use crate::edge::tail::{Content, key_of};
use crate::format::container::GapKind;
use crate::state::ledger::{Aside, AsideReason, Log, Position, StreamId};
use crate::sys::error::{Doing, Result};

pub(super) enum Vetting {
    /// The piece can be taken.
    New,
    /// Some of it has been set aside, so it must be read again in parts.
    SetAside,
    /// Its file holds this other log.
    SameAs(LogId),
    Refused(String),
}

impl Committer {
    /// The piece starts at its log's frontier, and has been parsed.
    pub(super) fn vet(&mut self, lines: &mut Lines) -> Result<Vetting> {
        match self.compare_with_other_logs(lines)? {
            Vetting::New => Ok(self.doubt_of_received(lines).map_or(Vetting::New, Vetting::Refused)),
            other => Ok(other),
        }
    }

    /// A server's own file has the requests that it also sent to a listener, in lines that need not look the same.
    fn doubt_of_received(&self, lines: &Lines) -> Option<String> {
        let input = &self.books.plan.inputs[lines.input];
        if matches!(input.inlet, Inlet::Files) || !matches!(lines.audience, Audience::One(_, Doubts::Refuse)) {
            return None;
        }
        let own = self.batch.time_span()?;
        let received =
            self.books.logs.all().filter(|log| log.id != lines.log && log.input.as_ref() == Some(&input.name));
        let TimeSpan { first, last } = received.filter_map(|log| log.times).find(|times| times.overlaps(own))?;
        Some(format!(
            "the input received requests from {first} to {last}, which this file may have too; cut the file down to the lines that were not received, and add --force"
        ))
    }

    fn compare_with_other_logs(&mut self, lines: &mut Lines) -> Result<Vetting> {
        let books = &self.books;
        // Whatever arrives is new, however like earlier lines it is.
        if books.plan.inputs[lines.input].inlet.is_recorded() && matches!(lines.audience, Audience::Everyone) {
            return Ok(Vetting::New);
        }
        let Some(log) = books.logs.get(lines.log).filter(|log| log.vetted < lines.chunk.end().0) else {
            return Ok(Vetting::New);
        };
        let path = lines.file.path;
        let origin = Origin { path, stamp: lines.file.stamp, is_deleted: lines.file.content.is_deleted() };
        let sighting = look_for_signs(&books.logs, log, origin, &lines.start, lines.chunk.text(), &self.batch);
        if !sighting.calls_for_inquiry() {
            return Ok(Vetting::New);
        }
        let key = key_of(lines.chunk.text()).filter(|_| sighting.may_begin_a_log() && books.logs.has_forgotten());
        let key = if log.print.requests == 0 { key.map(|_| log.key) } else { key };
        let traces = key.map_or(Ok(Vec::new()), |key| self.state.ledger.read(|db| books.logs.traces(db, key)))?;
        let inquiry = Inquiry::new(books, log, lines, &self.batch, &mut self.parsing);
        let verdict = match inquiry.conclude(&sighting, &traces).doing("read on in", path.display()) {
            Ok(Some(verdict)) => verdict,
            Ok(None) => return Ok(Vetting::New),
            Err(error) => return Ok(Vetting::Refused(error.message)),
        };
        let doubts = if let Audience::One(_, doubts) = lines.audience { Some(doubts) } else { None };
        let name = path.display();
        let aside = match self.narrow(verdict, &lines.audience) {
            Verdict::Replaces { other, reprinted, positions } => {
                self.replace_file(other, lines.log, *reprinted, &positions);
                tracing::info!(
                    "{name} is an edited copy of a log that was read before; its requests are not sent again"
                );
                return Ok(Vetting::SameAs(other));
            }
            Verdict::Repeats { other, start, end } => {
                tracing::info!(
                    "{name}:{} to {} repeat a log that was read, and are not sent again",
                    start.lines + 1,
                    end.lines
                );
                // Whatever the other log had beyond them is in this file too, so nothing is lost with its own.
                if !self.books.logs.is_intact(other) {
                    self.books.logs.change(other, |other| {
                        other.is_finished = true;
                        other.length = other.cursor.offset();
                    });
                }
                Aside { start, end, reason: AsideReason::Repeats(other) }
            }
            Verdict::InDoubt { .. } if doubts == Some(Doubts::Overrule) => return Ok(Vetting::New),
            Verdict::InDoubt { other, start, end, times } => {
                let doubt = format!("lines {} to {} may repeat {other}", start.lines + 1, end.lines);
                if doubts == Some(Doubts::Refuse) {
                    return Ok(Vetting::Refused(format!("{doubt}; add --force if the partner never had them")));
                }
                let input = &mut self.books.inputs[lines.input];
                tracing::error!(
                    input = input.name,
                    "{name}: {doubt}, so they are held back and every partner is told of a gap; if they are new, send them with `cdnilog backfill --force`"
                );
                input.state.held_bytes += end.offset().since(start.offset());
                input.has_changed = true;
                (0..self.writers.len())
                    .for_each(|index| self.outlet(index).declare_lasting(GapKind::LogInDoubt, times));
                Aside { start, end, reason: AsideReason::InDoubt }
            }
        };
        if aside.end.offset() <= aside.start.offset() {
            return Ok(Vetting::Refused(format!(
                "{name} changed while it was compared with the logs that were read before"
            )));
        }
        self.books.logs.change(lines.log, |log| {
            log.vetted = aside.end.offset();
            log.set_aside(aside);
        });
        Ok(Vetting::SetAside)
    }

    /// Live reading cannot pass over a repeat of lines that only `backfill` has read, since other partners lack them.
    fn narrow(&self, verdict: Verdict, audience: &Audience) -> Verdict {
        let Verdict::Repeats { other, start, end } = &verdict else { return verdict };
        match self.books.logs.get(*other).filter(|other| !self.books.logs.reaches_everyone(other)) {
            Some(log) if matches!(audience, Audience::Everyone) => Verdict::InDoubt {
                other: format!("{}, which was backfilled", log.first_path),
                start: start.clone(),
                end: end.clone(),
                times: self.times_of_log(*other),
            },
            _ => verdict,
        }
    }

    /// Gives a print to each log of format 1 that is still on disk. A log that cannot be read now is left for the next start.
    pub fn print_upgraded_logs(&mut self) {
        let lacks_print = |log: &&Log| log.print.is_partial && log.print.heads.is_empty() && log.times.is_some();
        let unprinted: Vec<LogId> = self.books.logs.all().filter(lacks_print).map(|log| log.id).collect();
        for id in unprinted {
            let Some((log, copy)) = self.books.logs.get(id).zip(self.books.logs.copies(id).first()) else { continue };
            let settings = self.parsing.settings(&self.books, copy.input, log.settings_at(Offset::START));
            let content = Content::open(&copy.path);
            if let Ok(print) =
                content.and_then(|mut content| first_print(log, &mut content, &mut self.parsing, &settings))
            {
                self.books.logs.change_print(id, |log| log.print = print);
            }
        }
    }

    /// Makes the file of the log `new`, of which nothing has been read, the file of the log `old`.
    fn replace_file(&mut self, old: LogId, new: LogId, reprinted: Log, positions: &BTreeMap<u64, Position>) {
        let Some((mut log, file)) = self.books.logs.get(old).cloned().zip(self.books.logs.get(new).cloned()) else {
            return;
        };
        let shift = |position: &mut Position| {
            if let Some(moved) = positions.get(&position.lines) {
                *position = moved.clone();
            }
        };
        log.boundaries_mut().for_each(shift);
        let streams: Vec<StreamId> = self.books.coverages.of_log(old).map(|(stream, _)| stream).collect();
        for stream in streams {
            self.books.coverages.change(old, stream, |coverage| coverage.boundaries_mut().for_each(shift));
        }
        log.key = file.key;
        log.ladder = reprinted.ladder;
        log.print = reprinted.print;
        log.vetted = Offset::START;
        log.length = log.cursor.offset();
        log.read_copies.clear();
        if file.input.is_some() {
            log.input = file.input;
            log.path = file.path;
            log.inode = file.inode;
            log.is_gone = false;
        }
        self.books.logs.put(log);
        self.books.logs.forget(new);
        self.books.coverages.forget(new);
    }
}
