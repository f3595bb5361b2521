//! Takes a piece of any kind, and moves the watermarks that pieces have earned.

use super::committer::Committer;
use crate::base::time::Timestamp;
use crate::edge::piece::{Outcome, Piece, Reader};
use crate::edge::tail::Progress;
use crate::sys::clock;
use crate::sys::error::Result;

/// Which open bodies become files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Closing {
    /// Those whose interval is over.
    Due,
    /// Those too that have anything to tell.
    WithNews,
    /// Every one that can travel, so that each partner learns its watermark.
    All,
}

impl Committer {
    pub fn take(&mut self, piece: Piece) -> Result<Outcome> {
        match piece {
            Piece::Lines(lines) => return self.take_lines(lines),
            Piece::Rejected { input, entry } => return self.take_rejected(input, entry),
            Piece::Relayed { file, destinations } => self.take_relayed(file, destinations)?,
            Piece::Standing { standing, destination } => self.take_standing(&standing, destination)?,
            Piece::Lost(loss) => self.take_loss(&loss),
            Piece::Unavailable { log, stream } => self.take_unavailable(log, stream),
        }
        Ok(Outcome::default())
    }

    /// Takes a reader's next piece. Returns whether it had one.
    pub fn take_from(&mut self, reader: &mut impl Reader) -> Result<bool> {
        let Some(piece) = reader.next(&mut self.books)? else { return Ok(false) };
        let outcome = self.take(piece)?;
        reader.hear(outcome, &self.books);
        Ok(true)
    }

    /// Records how each input stands, and returns the time up to which all of them have been read.
    pub fn review_inputs(&mut self, all: Vec<Progress>) -> Option<Timestamp> {
        let now = clock::now();
        let mut watermark = Some(now);
        for (index, mut progress) in all.into_iter().enumerate() {
            let book = &mut self.books.inputs[index];
            if !book.watch_clock() && progress.is_caught_up {
                book.forget_steps();
            }
            if book.is_quarantine_full() && !book.quarantine.exists() {
                book.note_quarantine_length(0);
            }
            if book.is_quarantine_full() {
                let path = book.quarantine.display();
                progress
                    .problems
                    .push(format!("the quarantine {path} is full; move it away, or raise `quarantine-size`"));
            }
            progress.problems.extend(self.books.blocked.clone());
            self.warnings.tell_of_progress(&book.name, &progress);
            let state = &mut book.state;
            state.is_paused = !progress.problems.is_empty();
            let problems = [progress.problems, progress.waits].concat();
            book.has_changed |= state.problems != problems || state.empty_files != progress.empty_files;
            state.problems = problems;
            state.empty_files = progress.empty_files;
            // A time from before the clock stepped back would vouch for lines that are yet to be read.
            state.caught_up = progress.caught_up.or(state.caught_up).filter(|&time| time <= now);
            let write_delay = self.books.plan.inputs[index].write_delay;
            state.write_delay =
                if progress.caught_up.is_some() { write_delay } else { write_delay.max(state.write_delay) };
            watermark = watermark.min(state.caught_up.map(|time| time - state.write_delay));
        }
        watermark
    }

    /// Moves the watermarks up to that of the inputs, closes bodies, and commits.
    pub fn advance(&mut self, inputs: Option<Timestamp>, closing: Closing) -> Result<()> {
        self.take_over_gaps()?;
        self.mend_gaps()?;
        let now = clock::now();
        for index in 0..self.books.plan.destinations.len() {
            let stream = &self.books.streams[index];
            let is_current = self.books.is_current(stream);
            let is_detached = stream.absence.is_some();
            // A streaming destination's file grows while the last is on its way, so a slow broker gets fewer and larger ones.
            let is_awaited =
                self.writers[index].is_streaming() && self.state.ledger.read(|db| db.backlog(stream.id))?.files == 0;
            let relayed =
                if stream.relayed.is_some() { self.writers[index].relay_watermark } else { Some(Timestamp::LATEST) };
            let mut outlet = self.outlet(index);
            if is_current {
                // It goes back only with the clock.
                let watermark = outlet.stream.watermark.max(inputs.min(relayed)).min(Some(now));
                // Only the first is worth a commit of its own. Later ones are saved with the stream's next change.
                match outlet.stream.watermark.is_none() && watermark.is_some() {
                    true => outlet.change(|stream| stream.watermark = watermark),
                    false => outlet.stream.watermark = watermark,
                }
            }
            let closes = match closing {
                // A detached stream adds no empty files to a backlog that is already too large.
                _ if is_detached => outlet.has_news(),
                Closing::Due => outlet.is_due(now) || (is_awaited && outlet.has_news()),
                Closing::WithNews => outlet.is_due(now) || outlet.has_news(),
                Closing::All => outlet.has_news() || outlet.writer.can_be_empty(),
            };
            if closes {
                outlet.close(now)?;
            }
        }
        self.commit()?;
        self.check_room()
    }

    /// Closes the bodies of these destinations that have anything to tell, and commits. No watermark moves.
    pub fn close_news(&mut self, destinations: std::ops::Range<usize>) -> Result<()> {
        self.mend_gaps()?;
        for index in destinations {
            let mut outlet = self.outlet(index);
            if outlet.has_news() {
                outlet.close(clock::now())?;
            }
        }
        self.commit()
    }

    /// Whether a streaming destination has records that wait for a commit.
    pub fn has_urgent_news(&self) -> bool {
        self.writers
            .iter()
            .zip(&self.books.streams)
            .any(|(writer, stream)| writer.is_streaming() && writer.has_news(stream))
    }
}
