//! Reads each log from its cursor, for everyone.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::id::{LogId, Offset};
use crate::base::record::{Number, Record};
use crate::config::plan::{Input, StartAt};
use crate::edge::books::Books;
use crate::edge::input::lists;
use crate::edge::names::{family, series};
use crate::edge::piece::{Audience, Lines, LogFile, Outcome, Piece, Reader};
use crate::edge::tail::{Chunk, Found, Loss, Patience, Tailer};
use crate::format::access_log::{Line, Parser};
use crate::state::ledger::{Log, Position};
use crate::sys::error::Result;

/// While new inputs are moved to their `start-at`.
struct Starting {
    inputs: Vec<usize>,
    /// Their logs that have not arrived there yet. A log that was read under another input's name is not among them.
    logs: Vec<LogId>,
}

pub struct Live {
    pub tailer: Tailer,
    chunk: Chunk,
    /// Where the last piece came from.
    pub(super) last: Option<Found>,
    starting: Option<Starting>,
    pub bytes_read: u64,
}

impl Live {
    pub fn new(books: &Books, patience: Patience) -> Live {
        Live {
            tailer: Tailer::new(books, patience),
            chunk: Chunk::default(),
            last: None,
            starting: None,
            bytes_read: 0,
        }
    }

    pub fn scan(&mut self, books: &mut Books) -> Vec<Loss> {
        self.tailer.scan(&mut books.logs, &mut self.chunk)
    }

    /// Until it next has no piece, yields only the lines of these inputs' unread logs that come before `start-at`.
    pub fn skip_to_start(&mut self, inputs: Vec<usize>, books: &Books) {
        let is_read = |log: &Log| log.cursor.offset() > Offset::START;
        // A new input that takes over a log's sequels, as by a new name, must not skip them.
        let is_given_up = |log: &Log| {
            let own = books.plan.inputs.iter().position(|input| Some(&input.name) == log.input.as_ref());
            let stays =
                |own: usize| !inputs.contains(&own) && lists(&books.plan.inputs[own], Path::new(&log.first_path));
            log.input.is_some() && !own.is_some_and(stays)
        };
        let read = || books.logs.all().filter(|log| is_read(log));
        let families: HashSet<PathBuf> =
            read().filter(|log| !log.is_gone || is_given_up(log)).map(|log| family(&log.path)).collect();
        let all_series: HashSet<String> =
            read().filter(|log| is_given_up(log)).map(|log| series(Path::new(&log.first_path))).collect();
        let is_sequel = |path: &str| families.contains(&family(path)) || all_series.contains(&series(Path::new(path)));
        let unread = books.logs.all().filter(|log| !is_read(log) && !is_sequel(&log.first_path));
        self.starting = Some(Starting { inputs, logs: unread.map(|log| log.id).collect() });
    }

    fn find(&mut self, books: &mut Books) -> Option<(Found, Audience)> {
        let Some(starting) = &mut self.starting else {
            let may_read =
                |books: &Books, input: usize| books.blocked.is_none() && !books.inputs[input].is_quarantine_full();
            return Some((self.tailer.next(books, &mut self.chunk, may_read)?, Audience::Everyone));
        };
        while let Some(found) = self.tailer.next(books, &mut self.chunk, |_, input| starting.inputs.contains(&input)) {
            let whole = self.chunk.text().len();
            let is_starting = starting.logs.binary_search(&found.log).is_ok();
            let length = length_before_start(&books.plan.inputs[found.input], &found.start, self.chunk.text());
            if is_starting && (length > 0 || whole == 0) {
                if length < whole {
                    self.chunk.shorten(length);
                }
                return Some((found, Audience::BeforeStart));
            }
            self.tailer.pass_over(&found);
        }
        self.starting = None;
        None
    }
}

/// How much of `text` comes before the input's `start-at`.
fn length_before_start(input: &Input, start: &Position, text: &[u8]) -> usize {
    let StartAt::Time(time) = input.start_at else { return text.len() };
    let mut parser = Parser::new(Arc::clone(&input.format), start.parser.clone());
    parser.look_ahead(text);
    let mut record = Record::default();
    let is_early = |line: &&[u8]| {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let has_time = matches!(parser.parse(line, &mut record), Line::Request | Line::Repeated(_) | Line::Hop { .. });
        !has_time || record.number(Number::End) < Some(time)
    };
    text.split_inclusive(|&byte| byte == b'\n').take_while(is_early).map(<[u8]>::len).sum()
}

/// The piece for lines that the tailer has found.
pub(super) fn piece_of<'r>(
    tailer: &'r mut Tailer,
    found: &Found,
    chunk: &'r mut Chunk,
    audience: Audience,
) -> Option<Lines<'r>> {
    let (path, stamp, content) = tailer.file_of(found)?;
    let file = LogFile { path, stamp, ending: found.ending, content };
    Some(Lines { log: found.log, input: found.input, start: found.start.clone(), chunk, audience, file, parsed: None })
}

impl Reader for Live {
    fn next(&mut self, books: &mut Books) -> Result<Option<Piece<'_>>> {
        self.last = None;
        let Some((found, audience)) = self.find(books) else { return Ok(None) };
        let found = self.last.insert(found);
        Ok(piece_of(&mut self.tailer, found, &mut self.chunk, audience).map(Piece::Lines))
    }

    /// Afterwards `last` is where to read on from, if the piece was taken whole.
    fn hear(&mut self, outcome: Outcome, books: &Books) {
        let Some(mut found) = self.last.take() else { return };
        if let Some(other) = outcome.same_as {
            self.tailer.doubt(other);
        }
        if let Some(end) = &outcome.end {
            self.bytes_read += end.offset().since(found.start.offset());
            self.tailer.advanced(&found, &books.logs);
        }
        match (outcome.obstacle, outcome.end) {
            (Some(obstacle), _) => self.tailer.pause(&found, obstacle),
            // Lines can be parsed out of turn only while they tell the parser nothing.
            (None, Some(end)) if end.parser == found.start.parser => {
                found.start = end;
                self.last = Some(found);
            }
            _ => {}
        }
    }
}
