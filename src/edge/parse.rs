//! Turns a chunk of a log into a batch, with the settings that its input had when the chunk was first read.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;

use super::batch::{Batch, Recipients, Rejection, Worker};
use super::books::Books;
use super::tail::Chunk;
use crate::base::id::TermId;
use crate::config::plan::{Input, Plan};
use crate::format::access_log::{Parser, Reason};
use crate::state::ledger::{Anchor, Position};
use crate::sys::environment::{Machine, Reach};
use crate::sys::error::Result;
use crate::sys::random;

/// One of the plan's inputs, as it is or as it once was.
#[derive(Clone)]
pub struct Settings {
    plan: Arc<Plan>,
    input: usize,
    earlier: Option<Arc<Input>>,
}

impl Settings {
    pub fn present(plan: &Arc<Plan>, input: usize) -> Settings {
        Settings { plan: Arc::clone(plan), input, earlier: None }
    }
}

impl Deref for Settings {
    type Target = Input;

    fn deref(&self) -> &Input {
        self.earlier.as_deref().unwrap_or(&self.plan.inputs[self.input])
    }
}

pub struct Parsing {
    pub worker: Worker,
    /// `None` for settings that cannot be compiled any more.
    earlier: HashMap<TermId, Option<Arc<Input>>>,
}

impl Parsing {
    pub fn new(plan: &Arc<Plan>) -> Result<Parsing> {
        Ok(Parsing { worker: Worker::new(Arc::clone(plan), random::nonces()?), earlier: HashMap::new() })
    }

    /// The settings with this id. Where they are not known, or cannot be used, the input's present ones stand in.
    pub fn settings(&mut self, books: &Books, input: usize, id: Option<TermId>) -> Settings {
        let present = Settings::present(&books.plan, input);
        let Some(id) = id.filter(|&id| id != books.settings_of(input)) else { return present };
        let compile = || {
            let machine = Machine { state_dir: books.plan.state_dir.clone(), reach: Reach::Describe };
            let compiled = books.plan.input_with(books.terms.value(id)?, &machine);
            let warn = |error: &_| {
                tracing::warn!("input {:?} reads old lines with its present settings: {error}", present.name)
            };
            compiled.inspect_err(warn).ok().map(Arc::new)
        };
        let earlier = self.earlier.entry(id).or_insert_with(compile).clone();
        Settings { earlier, ..present }
    }

    /// Replaces `batch` with that of the chunk.
    pub fn parse(&mut self, input: &Input, start: &Position, chunk: &Chunk, to: Recipients, batch: &mut Batch) {
        let mut parser = Parser::new(Arc::clone(&input.format), start.parser.clone());
        batch.clear();
        self.worker.lines(input, &mut parser, chunk.text(), to, batch);
        batch.parser = parser.state().clone();
        if chunk.long_line.is_some() {
            let reason = Reason::TooLong.to_string();
            batch.rejections.push(Rejection { range: 0..0, index: 0, reason, parser: None });
            batch.line_count = 1;
            batch.counts.lines = 1;
            batch.counts.rejected = 1;
        }
    }

    /// Replaces `batch` with that of a chunk which nobody gets. Only what the lines after it depend on is parsed.
    pub fn skim(&mut self, input: &Input, start: &Position, chunk: &Chunk, batch: &mut Batch) {
        let mut parser = Parser::new(Arc::clone(&input.format), start.parser.clone());
        batch.clear();
        batch.line_count = u64::from(chunk.long_line.is_some());
        parser.look_ahead(chunk.text());
        for line in chunk.text().split_inclusive(|&byte| byte == b'\n') {
            parser.skim(line.strip_suffix(b"\n").unwrap_or(line));
            batch.line_count += 1;
        }
        batch.parser = parser.state().clone();
    }

    /// The requests that the present settings make of the lines of a batch that earlier settings rejected.
    pub fn recoverable(&mut self, settings: &Settings, chunk: &Chunk, batch: &Batch) -> Vec<Anchor> {
        if settings.earlier.is_none() || chunk.long_line.is_some() {
            return Vec::new();
        }
        let present = &settings.plan.inputs[settings.input];
        let mut trial = Batch::default();
        let read = |rejection: &Rejection| {
            let mut parser = Parser::new(Arc::clone(&present.format), rejection.parser.clone().unwrap_or_default());
            let line = &chunk.text()[rejection.range.clone()];
            trial.clear();
            self.worker.lines(present, &mut parser, line, Recipients::NONE, &mut trial);
            trial.requests.first().map(|request| request.anchor(line))
        };
        batch.rejections.iter().filter_map(read).collect()
    }

    /// Gives the lines that earlier settings rejected a try with the present ones, as a retry would.
    pub fn reconsider(&mut self, settings: &Settings, chunk: &Chunk, to: Recipients, batch: &mut Batch) {
        if settings.earlier.is_none() || chunk.long_line.is_some() {
            return;
        }
        let present = &settings.plan.inputs[settings.input];
        let line_count = batch.line_count;
        let requests = batch.requests.len();
        let caveats = std::mem::take(&mut batch.caveats);
        for rejection in std::mem::take(&mut batch.rejections) {
            let mut parser = Parser::new(Arc::clone(&present.format), rejection.parser.clone().unwrap_or_default());
            let before = batch.rejections.len();
            batch.counts.lines -= 1;
            batch.counts.rejected -= 1;
            self.worker.lines(present, &mut parser, &chunk.text()[rejection.range.clone()], to, batch);
            if let Some(again) = batch.rejections.get_mut(before) {
                *again = rejection;
            }
        }
        batch.line_count = line_count;
        batch.requests.truncate(requests);
        batch.caveats = caveats;
    }
}

/// The position after a chunk that begins at `start`.
pub fn end_of(start: &Position, chunk: &Chunk, batch: &Batch) -> Position {
    Position {
        at: chunk.end(),
        lines: start.lines + batch.line_count,
        parser: batch.parser.clone(),
        previous: batch.requests.last().map(|request| request.time).or(start.previous),
    }
}
