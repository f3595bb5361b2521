//! Reads old logs for one partner, but for the parts that it already has.

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::id::{LogId, Offset, TermId};
use crate::config::plan::{Input, Plan};
use crate::edge::batch::{Batch, Counts, Recipients};
use crate::edge::books::Books;
use crate::edge::parse::{Parsing, end_of};
use crate::edge::piece::{Audience, Doubts, Lines, LogFile, Outcome, Piece, Reader, may_repeat_rejected};
use crate::edge::tail::{self, Chunk, Content, Ending, Identity};
use crate::state::ledger::{Account, AsideReason, Coverage, Delay, Log, Position, Share, Stamp, StreamId};
use crate::sys::error::{Doing, Error, Result};
use crate::sys::watchdog;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backfill {
    pub partner: String,
    /// The input whose format the logs have. With one input it need not be named.
    pub input: Option<String>,
    pub logs: Vec<PathBuf>,
    /// Sends lines even if they may have been read from another log, or from one that has been forgotten.
    pub force: bool,
}

/// What became of one log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Backfilled {
    pub path: PathBuf,
    /// The most that any of the partner's destinations was sent.
    pub sent: u64,
    pub counts: Counts,
    pub first_rejection: Option<String>,
    #[serde(default)]
    pub warnings: BTreeSet<String>,
    /// Why some of it was not sent.
    pub problem: Option<String>,
}

/// Why a backfill cannot begin.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    NoSuchPartner(String),
    #[error("no input gives the format of {}; name one of these with --input: {}", path.display(), names.join(", "))]
    NoInput { path: PathBuf, names: Vec<String> },
}

/// The log that is being sent.
struct Open {
    log: LogId,
    input: String,
    content: Content,
    stamp: Stamp,
    ending: Ending,
    /// The streams that have yet to be sent it. The first is being served.
    streams: VecDeque<StreamId>,
    /// How far that stream has come, and what it has been sent.
    at: Position,
    sent: u64,
    counts: Counts,
}

pub struct Backfiller {
    pub partner: String,
    doubts: Doubts,
    /// Each log that has not been opened yet, with the name of its input.
    waiting: VecDeque<(PathBuf, String)>,
    open: Option<Open>,
    chunk: Chunk,
    /// One for each log that has been opened. The last is that of the open one.
    pub outcomes: Vec<Backfilled>,
    /// A log that gave no partner a record, and that the input with this index reads with other settings now.
    pub wants_reread: Option<(LogId, usize)>,
}

/// A `*` reaches into folders here, so that a log in an archive below an input's own counts as that input's.
fn reaches(input: &Input, path: &Path) -> bool {
    input.patterns.iter().any(|pattern| glob::Pattern::new(pattern).is_ok_and(|pattern| pattern.matches_path(path)))
}

impl Backfiller {
    pub fn new(request: &Backfill, plan: &Plan) -> Result<Backfiller, Refusal> {
        plan.partner(&request.partner).map_err(|error| Refusal::NoSuchPartner(error.to_string()))?;
        let mut waiting = VecDeque::new();
        for path in &request.logs {
            let input = match (&request.input, &plan.inputs[..]) {
                (Some(name), inputs) => inputs.iter().find(|input| input.name == *name),
                (None, [only]) => Some(only),
                (None, inputs) => inputs.iter().find(|input| reaches(input, path)),
            };
            let names = || plan.inputs.iter().map(|input| input.name.clone()).collect();
            let input = input.ok_or_else(|| Refusal::NoInput { path: path.clone(), names: names() })?;
            waiting.push_back((path.clone(), input.name.clone()));
        }
        Ok(Backfiller {
            partner: request.partner.clone(),
            doubts: if request.force { Doubts::Overrule } else { Doubts::Refuse },
            waiting,
            open: None,
            chunk: Chunk::default(),
            outcomes: Vec::new(),
            wants_reread: None,
        })
    }

    pub fn is_done(&self) -> bool {
        self.open.is_none() && self.waiting.is_empty()
    }

    /// Ends it, and says why of each log that is not done.
    pub fn interrupt(&mut self, reason: &str) {
        if self.open.is_some() {
            self.give_up_log(reason.to_owned());
        }
        let unopened = self.waiting.drain(..).map(|(path, _)| path);
        self.outcomes.extend(unopened.map(|path| Backfilled {
            path,
            problem: Some(reason.to_owned()),
            ..Backfilled::default()
        }));
    }

    fn note_problem(&mut self, problem: String) {
        self.outcomes.last_mut().into_iter().for_each(|outcome| _ = outcome.problem.get_or_insert(problem.clone()));
    }

    fn give_up_log(&mut self, problem: String) {
        self.note_problem(problem);
        self.end_stream();
        self.open = None;
    }

    /// Goes on to the next of the partner's streams.
    fn end_stream(&mut self) {
        let Some((open, outcome)) = self.open.as_mut().zip(self.outcomes.last_mut()) else { return };
        outcome.sent = outcome.sent.max(std::mem::take(&mut open.sent));
        let counts = std::mem::take(&mut open.counts);
        if counts.lines >= outcome.counts.lines {
            outcome.counts = counts;
        }
        open.at = Position::default();
        open.streams.pop_front();
        if open.streams.is_empty() {
            self.open = None;
        }
    }

    fn open_log(&mut self, books: &mut Books, path: &Path, input: &str) -> Result<()> {
        let plan = std::sync::Arc::clone(&books.plan);
        let changed = || Error::needs_operator("the config has changed meanwhile; run it again");
        let index = plan.inputs.iter().position(|known| known.name == input).ok_or_else(changed)?;
        let partner = plan.partner(&self.partner).map_err(|_| changed())?;
        let mut content = Content::open(path).doing("read", path.display())?;
        let stamp = tail::stamp_of(&content.metadata().doing("read", path.display())?);
        // The server may be in the middle of a line of a log that is still in use.
        let ending = if content.is_compressed() || !reaches(&plan.inputs[index], path) {
            Ending::Final
        } else {
            Ending::MayGrow
        };
        let rank = |log: &Log| {
            tail::may_belong_to(&plan, index, log, stamp.inode).then(|| u8::from(log.input.as_deref() == Some(input)))
        };
        let log = match tail::identify(&books.logs, &mut content, ending, &mut self.chunk, rank)
            .doing("read", path.display())?
        {
            Identity::NotYet => return Ok(()),
            Identity::Known { log, .. } => log,
            Identity::New(new) => {
                let name = path.to_string_lossy().into_owned();
                books.logs.add(Log { first_path: name, is_finished: true, ..*new })
            }
        };
        if self.reads_differently_now(books, log, index, &mut content)? {
            let repeated = match self.doubts {
                Doubts::Refuse | Doubts::Declare => self.find_repeated(books, log, index, &mut content, path)?,
                Doubts::Overrule => None,
            };
            if let Some(other) = repeated.and_then(|other| books.logs.get(other)) {
                return Err(Error::needs_operator(may_repeat_rejected(&other.first_path)));
            }
            self.wants_reread = Some((log, index));
        }
        let streams: VecDeque<StreamId> =
            books.streams[partner.destinations.clone()].iter().map(|stream| stream.id).collect();
        let at = Position::default();
        let open = Open {
            log,
            input: input.to_owned(),
            content,
            stamp,
            ending,
            streams,
            at,
            sent: 0,
            counts: Counts::default(),
        };
        self.open = Some(open).filter(|open| !open.streams.is_empty());
        Ok(())
    }

    /// Whether a log gave no partner a record, was read with other settings than the input has, and fits these.
    fn reads_differently_now(
        &mut self,
        books: &Books,
        log: LogId,
        input: usize,
        content: &mut Content,
    ) -> Result<bool> {
        let is_stale = |log: &Log| {
            !log.is_routed && log.readings.iter().any(|reading| reading.settings != books.settings_of(input))
        };
        let start = Position::default();
        if !books.logs.get(log).is_some_and(is_stale)
            || self.chunk.read(content, start.at, None, Ending::MayGrow).is_err()
        {
            return Ok(false);
        }
        let mut batch = Batch::default();
        Parsing::new(&books.plan)?.parse(&books.plan.inputs[input], &start, &self.chunk, Recipients::NONE, &mut batch);
        Ok(batch.counts.requests() > batch.counts.rejected)
    }

    /// Finds another log that has one of this log's rejected lines. Those were never compared with other logs.
    fn find_repeated(
        &mut self,
        books: &Books,
        log: LogId,
        input: usize,
        content: &mut Content,
        path: &Path,
    ) -> Result<Option<LogId>> {
        let Some(log) = books.logs.get(log) else { return Ok(None) };
        if log.rejected_times.is_none() && log.print.requests > 0 {
            return Ok(None);
        }
        let mut parsing = Parsing::new(&books.plan)?;
        let mut batch = Batch::default();
        let mut at = Position::default();
        while at.offset() < log.frontier.offset() {
            watchdog::beat();
            let limit = books.boundary_after(log, at.offset()).map(Position::offset);
            let read = self.chunk.read(content, at.at, limit, Ending::Final).doing("read", path.display())?;
            if read != tail::Outcome::Lines {
                break;
            }
            let settings = parsing.settings(books, input, log.settings_at(at.offset()));
            parsing.parse(&settings, &at, &self.chunk, Recipients::NONE, &mut batch);
            let requests = parsing.recoverable(&settings, &self.chunk, &batch);
            if let Some(other) = requests.into_iter().find_map(|request| books.logs.sharing_rejected(log.id, request)) {
                return Ok(Some(other));
            }
            at = end_of(&at, &self.chunk, &batch);
        }
        Ok(None)
    }

    /// Moves past what the stream has, and returns its share of the lines that come next, and where those end.
    fn next_share(&mut self, books: &mut Books, index: usize) -> Option<(Share, Option<Offset>)> {
        let open = self.open.as_mut()?;
        books.settle(open.log, index);
        let other_scopes = of_other_scopes(books, index);
        other_scopes.iter().for_each(|&other| books.settle(open.log, other));
        let stream = &books.streams[index];
        let log = books.logs.get(open.log)?;
        let mut problem = None;
        let found = loop {
            let offset = open.at.offset();
            let run = books.coverages.get(log.id, stream.id).and_then(|coverage| coverage.run_at(offset));
            let mut account = run.map(|run| run.account.clone()).unwrap_or_default();
            account.owe(stream.selection, account.delay);
            if let Some(aside) = log.aside_at(offset).filter(|_| !account.owed.is_empty()) {
                let lines = format!("lines {} to {}", aside.start.lines + 1, aside.end.lines);
                let (is_sent, reason) = judge_aside(books, aside.reason, index, self.doubts);
                problem = problem.or(reason.map(|reason| format!("{lines} {reason}")));
                if !is_sent {
                    account = Account::default();
                }
            }
            match books.boundary_after(log, offset) {
                // Beyond the frontier even lines for nobody are read, for the log's print.
                Some(boundary) if account.owed.is_empty() && offset < log.frontier.offset() => {
                    open.at = boundary.clone()
                }
                boundary => {
                    let elsewhere = other_scopes.iter().flat_map(|&other| selections_due(books, log.id, other, offset));
                    let had = account.given.into_iter().chain(elsewhere).collect();
                    break (Share { stream: stream.id, wanted: account.owed, had }, boundary.map(Position::offset));
                }
            }
        };
        problem.into_iter().for_each(|problem| self.note_problem(problem));
        Some(found)
    }

    /// Reads the stream's next lines into the chunk, and returns their share and their input.
    fn read(&mut self, books: &mut Books) -> Result<Option<(Share, usize)>> {
        let Some(open) = &self.open else { return Ok(None) };
        let changed = || Error::needs_operator("the config has changed meanwhile; run it again");
        let input = books.plan.inputs.iter().position(|input| input.name == open.input).ok_or_else(changed)?;
        let index = open.streams.front().and_then(|&stream| books.destination_of(stream)).ok_or_else(changed)?;
        if let Some(reason) = &books.blocked {
            return Err(Error::needs_operator(format!("{reason}; run this again then")));
        } else if books.inputs[input].is_quarantine_full() {
            return Err(Error::needs_operator("the input's quarantine is full; move it away, and run this again"));
        } else if books.streams[index].absence.is_some() {
            self.note_problem(format!(
                "{} is over its quota; run this again once it has caught up",
                books.streams[index].name
            ));
            self.end_stream();
            return Ok(None);
        }
        let (share, limit) = self.next_share(books, index).ok_or_else(changed)?;
        let Some((open, outcome)) = self.open.as_mut().zip(self.outcomes.last()) else { return Ok(None) };
        let path = outcome.path.display();
        if !open.content.approach(open.at.offset().0).doing("read", &path)? {
            return Ok(None);
        }
        // A copy that ends before the frontier may end in the middle of a line.
        let ending = if limit.is_none() { open.ending } else { Ending::MayGrow };
        match self.chunk.read(&mut open.content, open.at.at, limit, ending).doing("read", &path)? {
            tail::Outcome::Lines => return Ok(Some((share, input))),
            _ if open.content.is_cut_short() => self.note_problem("the compressed file is cut short".to_owned()),
            _ => {}
        }
        self.end_stream();
        Ok(None)
    }
}

/// The indexes of the partner's streams for other scopes. A path may have moved here from one of them, with its lines sent.
fn of_other_scopes(books: &Books, index: usize) -> Vec<usize> {
    let own = &books.streams[index];
    let is_other =
        |other: &usize| books.streams[*other].partner == own.partner && books.streams[*other].is_apart_from(own);
    if own.scope.is_some() { (0..books.streams.len()).filter(is_other).collect() } else { Vec::new() }
}

/// The selections under which the stream with this index has been given the lines at an offset, or will be.
fn selections_due(books: &Books, log: LogId, index: usize, offset: Offset) -> Vec<TermId> {
    let run = books.coverages.get(log, books.streams[index].id).and_then(|coverage| coverage.run_at(offset));
    let Some(account) = run.map(|run| &run.account) else { return Vec::new() };
    let will_catch_up = index < books.plan.destinations.len() && account.is_delayed(Delay::Queued);
    account.given.iter().chain(account.owed.iter().filter(|_| will_catch_up)).copied().collect()
}

/// Whether the stream with this index has been given all that was read of a log, or will be by live reading.
fn has_all_of(books: &Books, log: &Log, index: usize) -> bool {
    let stream = &books.streams[index];
    let none = Coverage::default();
    let coverage = books.coverages.get(log.id, stream.id).unwrap_or(&none);
    let is_still_read = !log.is_gone && log.input.is_some();
    let unsettled = coverage.settled.offset()..if is_still_read { log.frontier.offset() } else { log.cursor.offset() };
    let starts = coverage.boundaries().chain(log.boundaries()).map(Position::offset).chain([Offset::START]);
    starts.filter(|&start| start < log.frontier.offset()).all(|start| {
        let is_given = coverage.run_at(start).is_some_and(|run| run.account.given.contains(&stream.selection));
        is_given || (unsettled.contains(&start) && log.aside_at(start).is_none())
    })
}

/// Whether lines that were set aside are sent to the stream with this index, and what to say if it may lack them.
fn judge_aside(books: &Books, reason: AsideReason, index: usize, doubts: Doubts) -> (bool, Option<String>) {
    let unsure = match reason {
        AsideReason::BeforeStart => return (true, None),
        AsideReason::InDoubt => "may repeat another log",
        AsideReason::Repeats(other) => match books.logs.get(other) {
            None => "repeat a log that was read too long ago to know who had it",
            Some(other) if has_all_of(books, other, index) => return (false, None),
            Some(other) if doubts == Doubts::Refuse => {
                let name = &other.first_path;
                let advice = "backfill that file for them, or add --force if the partner never had any of it";
                return (false, Some(format!("repeat the log that was {name}; {advice}")));
            }
            Some(_) => return (true, None),
        },
    };
    match doubts {
        Doubts::Overrule => (true, None),
        Doubts::Refuse | Doubts::Declare => {
            (false, Some(format!("{unsure}; add --force if the partner never had them")))
        }
    }
}

impl Reader for Backfiller {
    /// Each call takes one short step, which need not give a piece. [`Backfiller::is_done`] says when to stop.
    fn next(&mut self, books: &mut Books) -> Result<Option<Piece<'_>>> {
        if self.open.is_none() {
            if let Some((path, input)) = self.waiting.pop_front() {
                self.outcomes.push(Backfilled { path: path.clone(), ..Backfilled::default() });
                self.open_log(books, &path, &input).unwrap_or_else(|error| self.note_problem(error.message));
            }
            return Ok(None);
        }
        let read = self.read(books).unwrap_or_else(|error| {
            self.give_up_log(error.message);
            None
        });
        let (Some((share, input)), Some(open), Some(outcome)) = (read, &mut self.open, self.outcomes.last()) else {
            return Ok(None);
        };
        Ok(Some(Piece::Lines(Lines {
            log: open.log,
            input,
            start: open.at.clone(),
            chunk: &mut self.chunk,
            audience: Audience::One(share, self.doubts),
            file: LogFile { path: &outcome.path, stamp: open.stamp, ending: open.ending, content: &mut open.content },
            parsed: None,
        })))
    }

    fn hear(&mut self, taken: Outcome, _: &Books) {
        let Some((open, outcome)) = self.open.as_mut().zip(self.outcomes.last_mut()) else { return };
        open.sent += taken.sent;
        open.counts.add(taken.counts);
        outcome.warnings.extend(taken.caveats.iter().map(ToString::to_string));
        if let Some((line, reason)) = taken.first_rejection {
            outcome.first_rejection.get_or_insert(format!("line {line} was rejected: {reason}"));
        }
        if let Some(other) = taken.same_as {
            open.log = other;
            open.at = Position::default();
        }
        if let Some(end) = taken.end {
            open.at = end;
        }
        if let Some(obstacle) = taken.obstacle {
            self.give_up_log(obstacle);
        }
    }
}
