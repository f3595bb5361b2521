//! Adopts a plan's inputs. One that takes the place of another, as by a new name, carries on where that one stood.

use std::path::Path;

use super::committer::Committer;
use crate::base::id::LogId;
use crate::edge::books::InputBook;
use crate::edge::input;
use crate::edge::tail::stamp_of;
use crate::state::ledger::{InputState, Log};
use crate::sys::disk;
use crate::sys::error::Result;

/// Whether the file that a log was last read from is still there, and longer than what was read.
fn has_unread_lines(log: &Log) -> bool {
    let stamp = std::fs::metadata(&log.path).map(|metadata| stamp_of(&metadata));
    !log.is_gone && stamp.is_ok_and(|stamp| stamp.inode == log.inode && stamp.size > log.cursor.offset().0)
}

impl Committer {
    /// Puts the inputs' books in the plan's order, and returns the indexes of those that are new.
    pub(super) fn arrange_inputs(&mut self) -> Result<Vec<usize>> {
        let books = &mut self.books;
        let mut known = std::mem::take(&mut books.inputs);
        let mut new = Vec::new();
        for (index, input) in books.plan.inputs.iter().enumerate() {
            let mut book = match known.iter().position(|book| book.name == input.name) {
                Some(at) => known.swap_remove(at),
                None => {
                    new.push(index);
                    InputBook::new(&self.state.folder, input.name.clone(), InputState::default())
                }
            };
            let settings = Some(match book.state.settings {
                Some(known) => books.terms.renew(known, input.settings.clone()),
                None => books.terms.id_of(input.settings.clone()),
            });
            book.state.settings = settings;
            book.state.has_left = false;
            book.has_changed = true;
            book.quarantine_size = input.quarantine_size;
            books.inputs.push(book);
        }
        books.inputs.extend(known);
        disk::make_folder(&self.state.folder.join("quarantine"))?;
        books.inputs.iter_mut().try_for_each(InputBook::recover_quarantine)?;
        self.hand_over_logs();
        self.hand_over_states(&new)?;
        Ok(new)
    }

    /// Gives each log of an input that is not in the plan to the input that lists its file, if any does.
    fn hand_over_logs(&mut self) {
        let inputs = &self.books.plan.inputs;
        let heir_of = |log: &Log| {
            log.input.as_ref().filter(|&name| inputs.iter().all(|input| input.name != *name))?;
            let lists_it = |input| [&log.path, &log.first_path].iter().any(|path| input::lists(input, Path::new(path)));
            inputs.iter().find(|&input| lists_it(input)).map(|input| (log.id, input.name.clone()))
        };
        let heirs: Vec<(LogId, String)> = self.books.logs.all().filter_map(heir_of).collect();
        for (log, heir) in heirs {
            self.books.logs.change(log, |log| log.input = Some(heir));
        }
    }

    /// Gives what the inputs that are leaving knew of unseen lines to the `new` ones.
    fn hand_over_states(&mut self, new: &[usize]) -> Result<()> {
        let plan = &self.books.plan;
        let (configured, others) = self.books.inputs.split_at_mut(plan.inputs.len());
        for leaving in others.iter_mut().filter(|book| !book.state.has_left) {
            leaving.state.has_left = true;
            leaving.has_changed = true;
            let mut own = self.books.logs.all().filter(|log| log.input.as_ref() == Some(&leaving.name));
            if let Some(log) = own.find(|log| has_unread_lines(log)) {
                tracing::warn!(
                    "input {:?} has left the config, and {} has lines that it had not read; `cdnilog backfill` sends them",
                    leaving.name,
                    log.path
                );
            }
            for file in &leaving.state.empty_files {
                let Some(&heir) = new.iter().find(|&&heir| input::lists(&plan.inputs[heir], Path::new(&file.path)))
                else {
                    continue;
                };
                let heir = &mut configured[heir].state;
                heir.empty_files.push(file.clone());
                if heir.caught_up.is_none() {
                    heir.caught_up = leaving.state.caught_up;
                    heir.write_delay = leaving.state.write_delay;
                }
            }
            let folder = self.state.folder.join("inputs").join(&leaving.name);
            new.iter().try_for_each(|&heir| input::inherit_notes(&folder, &plan.inputs[heir].inlet))?;
        }
        Ok(())
    }
}
