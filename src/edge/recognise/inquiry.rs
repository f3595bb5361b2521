//! Follows up the signs in a piece, by reading on in its file and in the other log's.

use std::collections::{BTreeMap, HashSet};
use std::io;

use super::extract::{Search, has_line};
use super::printing::{extend_print, lines_before};
use super::scanner::Scanner;
use super::signs::{Evidence, ROTATION, Sighting, Sign};
use crate::base::id::{LogId, Offset};
use crate::base::time::{TimeSpan, Timestamp};
use crate::edge::batch::{Batch, hash_line};
use crate::edge::books::Books;
use crate::edge::names::are_related;
use crate::edge::parse::{Parsing, Settings};
use crate::edge::piece::Lines;
use crate::edge::tail::{Content, Ending, may_belong_to};
use crate::state::ledger::{Anchor, Inode, Log, Position, Trace};

/// With fewer different marks than this in one second, two logs can be equal by chance.
const TELLING_VARIETY: usize = 3;

pub enum Verdict {
    /// The range has just the requests that were read from the other log, which may have been forgotten.
    Repeats { other: LogId, start: Position, end: Position },
    /// The file begins with just those requests, and the other log's own file has gone. So the file is that log.
    Replaces {
        other: LogId,
        /// The new file's print, ladder and frontier.
        reprinted: Box<Log>,
        /// By the number of lines before it, each position that the books have of the other log, in the new file.
        positions: BTreeMap<u64, Position>,
    },
    /// The range may have requests of these times that were read before, from the log that `other` describes.
    InDoubt { other: String, start: Position, end: Position, times: TimeSpan },
}

pub struct Inquiry<'i> {
    books: &'i Books,
    log: &'i Log,
    /// The piece: where it starts, its text and its batch.
    start: &'i Position,
    text: &'i [u8],
    batch: &'i Batch,
    path: &'i std::path::Path,
    inode: Inode,
    input: usize,
    scanner: Scanner<'i>,
}

impl<'i> Inquiry<'i> {
    pub fn new(
        books: &'i Books,
        log: &'i Log,
        lines: &'i mut Lines,
        batch: &'i Batch,
        parsing: &'i mut Parsing,
    ) -> Self {
        let scanner = Scanner::new(lines.file.content, parsing, lines.file.ending);
        let text = lines.chunk.text();
        Inquiry {
            books,
            log,
            start: &lines.start,
            text,
            batch,
            path: lines.file.path,
            inode: lines.file.stamp.inode,
            input: lines.input,
            scanner,
        }
    }

    /// The verdict on the first range that is not new. `traces` are of the forgotten logs that began as this one does.
    pub fn conclude(mut self, sighting: &Sighting, traces: &[Trace]) -> io::Result<Option<Verdict>> {
        if let Some(verdict) = self.ask_after_forgotten(traces)? {
            return Ok(Some(verdict));
        }
        for signs in sighting.signs.chunk_by(|one, other| one.request == other.request) {
            if let Some(verdict) = self.follow_all(signs, sighting)? {
                return Ok(Some(verdict));
            }
        }
        let first = self.batch.requests.first().filter(|_| sighting.is_first);
        let untraced =
            self.books.logs.untraced_times().filter(|times| first.is_some_and(|first| times.contains(first.time)));
        untraced
            .map(|times| self.doubt(0, "one that was read too long ago to be known".to_owned(), times, None))
            .transpose()
    }

    fn present(&self) -> Settings {
        Settings::present(&self.books.plan, self.input)
    }

    /// How many lines of the log come before a request of the piece.
    fn line_of(&self, request: usize) -> u64 {
        self.start.lines + lines_before(self.text, self.batch.requests[request].range.start)
    }

    /// The same of the line after the request before it, or else of the piece's first line.
    fn line_after_previous(&self, request: usize) -> u64 {
        request.checked_sub(1).map_or(self.start.lines, |previous| self.line_of(previous) + 1)
    }

    fn ask_after_forgotten(&mut self, traces: &[Trace]) -> io::Result<Option<Verdict>> {
        let Some(any) = traces.first() else { return Ok(None) };
        let settings = self.present();
        for trace in traces.iter().filter(|trace| trace.lines > 0) {
            let until = self.line_of(0) + trace.lines;
            let mut sum = 0u64;
            self.scanner.at = self.start.clone();
            while self.scanner.step(&settings, until)? {
                sum = sum.wrapping_add(self.scanner.batch.sum());
            }
            if sum == trace.sum && self.scanner.at.lines == until {
                return Ok(Some(Verdict::Repeats {
                    other: trace.log,
                    start: self.start.clone(),
                    end: self.scanner.at.clone(),
                }));
            }
        }
        let times = traces.iter().fold(any.times, |times, trace| times.join(trace.times));
        self.doubt(0, "one that began alike, and has been forgotten".to_owned(), times, None).map(Some)
    }

    /// Several logs may begin with one request. If the lines repeat one of them whole, the others cast no doubt.
    fn follow_all(&mut self, signs: &[Sign], sighting: &Sighting) -> io::Result<Option<Verdict>> {
        let mut doubt = None;
        for sign in signs {
            let Some(other) = self.books.logs.get(sign.other) else { continue };
            match self.follow(sign, other, sighting)? {
                Some(verdict @ Verdict::InDoubt { .. }) => _ = doubt.get_or_insert(verdict),
                Some(verdict) => return Ok(Some(verdict)),
                None => {}
            }
        }
        Ok(doubt)
    }

    fn follow(&mut self, sign: &Sign, other: &Log, sighting: &Sighting) -> io::Result<Option<Verdict>> {
        let Some(times) = other.times else { return Ok(None) };
        let anchor = self.batch.requests[sign.request].anchor(self.text);
        let is_intact = other.id == self.log.id || self.books.logs.is_intact(other.id);
        let names = [self.path.to_str().unwrap_or_default(), &self.log.first_path];
        let is_related =
            names.iter().any(|name| are_related(name, &other.path) || are_related(name, &other.first_path));
        let is_brief = times.first.seconds() == times.last.seconds() && other.print.variety() < TELLING_VARIETY;
        let is_same_line = other.print.heads.iter().any(|head| head.line() == anchor.line());
        let is_its_start = other.print.heads.first().is_some_and(|head| head.mark() == anchor.mark());
        let is_its_sequel = other.print.heads.iter().skip(1).any(|head| head.line() == anchor.line());
        let whole = if is_its_start && !other.print.is_partial { self.match_whole(sign.request, other)? } else { None };
        // Only the whole sum takes in the hosts, and another site's log may well have the same lines.
        if whole.is_none() && !may_belong_to(&self.books.plan, self.input, other, self.inode) {
            return Ok(None);
        }
        let is_in_doubt = match whole {
            Some(verdict) if !is_brief && (is_related || !is_intact) => return Ok(Some(verdict)),
            Some(_) if !is_intact => true,
            // A rotation explains the same few lines in one second, unless this log began before that second.
            Some(_) if is_brief => {
                let began = self.log.times.map_or(self.batch.requests[0].time, |own| own.first);
                sighting.is_uprooted && began.seconds() < times.first.seconds()
            }
            // It is a copy under another name, or another site that has had just the same visitors.
            Some(_) => sighting.is_uprooted && (is_same_line || other.print.variety() >= TELLING_VARIETY),
            // The other log was cut out of this one, and its new lines were read there first.
            None if is_related && is_its_sequel && other.id > self.log.id => true,
            None if is_intact => (sighting.is_uprooted || is_related) && self.is_extract(sign, other, sighting)?,
            None => match sign.evidence {
                Evidence::Head => is_same_line || (is_related && !is_brief) || sign.anchors > 2,
                Evidence::Line => {
                    // A rotation explains a line from the other log's last moment, if that is of a kind that repeats.
                    let is_well_before = self.batch.requests[sign.request].time + ROTATION <= times.last;
                    let is_at_the_start =
                        sign.request == 0 || other.print.has_mark(self.batch.requests[0].anchor(self.text));
                    let is_out_of_place =
                        anchor.second() < times.last.seconds() || (sighting.may_begin_a_log() && is_at_the_start);
                    sign.anchors > 2 || is_well_before || (is_out_of_place && self.is_unique(anchor, other))
                }
                Evidence::Name => self.bills_alike(other)?,
                Evidence::Time => false,
            },
        };
        let last_line = other.print.last.map(|last| last.line());
        is_in_doubt
            .then(|| self.doubt(sign.request, format!("the log that was {}", other.path), times, last_line))
            .transpose()
    }

    /// Whether neither the piece nor the other log's anchors have a line more than once.
    fn is_unique(&self, line: Anchor, other: &Log) -> bool {
        let here = self.batch.requests.iter().filter(|request| request.anchor(self.text) == line).count();
        here <= 1 && other.print.anchors.iter().filter(|&&anchor| anchor == line).count() <= 1
    }

    /// Whether the lines from a request on are as many as were read from the other log, and bill the same.
    fn match_whole(&mut self, request: usize, other: &Log) -> io::Result<Option<Verdict>> {
        let head = self.line_of(request);
        // Headers and rejected lines before the first request belong to the repeat too.
        let first = head.saturating_sub(other.print.lead).max(self.line_after_previous(request));
        let start = self.scanner.seek(&self.present(), self.start, first)?;
        let is_aligned = first == 0 && head == other.print.lead;
        let mut positions = BTreeMap::from([(0, Position::default())]);
        let mut reprinted = Log { ladder: self.log.ladder.clone(), frontier: start.clone(), ..Log::default() };
        let coverages = self.books.coverages.of_log(other.id).flat_map(|(_, coverage)| coverage.boundaries());
        let mut stops: Vec<&Position> = other.boundaries().chain(coverages).collect();
        stops.sort_by_key(|stop| stop.offset());
        let mut from = Position::default();
        for stop in stops {
            let settings = self.scanner.parsing.settings(self.books, self.input, other.settings_at(from.offset()));
            let until = (head + stop.lines).saturating_sub(other.print.lead).max(first);
            while self.scanner.step(&settings, until)? {
                extend_print(&mut reprinted, &self.scanner.chunk, &self.scanner.batch, &self.scanner.at);
            }
            if self.scanner.at.lines != until {
                return Ok(None);
            }
            positions.insert(stop.lines, self.scanner.at.clone());
            from = stop.clone();
        }
        if (reprinted.print.requests, reprinted.print.sum) != (other.print.requests, other.print.sum) {
            return Ok(None);
        }
        Ok(Some(match is_aligned && other.id != self.log.id && !self.books.logs.is_intact(other.id) {
            true => Verdict::Replaces { other: other.id, reprinted: Box::new(reprinted), positions },
            false => Verdict::Repeats { other: other.id, start, end: self.scanner.at.clone() },
        }))
    }

    /// Whether the piece's requests from a sign on stand in that order in the other log, as far as that was read.
    fn is_extract(&mut self, sign: &Sign, other: &Log, sighting: &Sighting) -> io::Result<bool> {
        let Some(times) = other.times else { return Ok(false) };
        let requests = &self.batch.requests[sign.request..];
        let in_its_time = requests.iter().take_while(|request| request.time <= times.last);
        let copy = self.books.logs.whole_copy(other.id);
        let mut content = match Content::open(copy.map_or(self.path, |copy| &copy.path)) {
            // It has just been renamed or removed, so the lines are judged by their anchors alone.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(sign.anchors > 2),
            opened => opened?,
        };
        let first_line = &self.text[requests[0].range.clone()];
        if sign.evidence == Evidence::Time
            && !has_line(&mut content, other.frontier.offset(), first_line, requests[0].time)?
        {
            return Ok(false);
        }
        let is_related = are_related(self.path, &other.path);
        let is_at_its_start = sign.evidence == Evidence::Head || requests[0].time.seconds() <= times.first.seconds();
        let mut search;
        if is_related && is_at_its_start {
            // It may be an edited copy, whose lines are known only by what they bill.
            search = Search::new(in_its_time, |request| request.mark);
            let settings = self.scanner.parsing.settings(self.books, self.input, other.settings_at(Offset::START));
            let mut scanner = Scanner::new(&mut content, self.scanner.parsing, Ending::Final);
            search.by_marks(&mut scanner, &settings, other.frontier.lines)?;
        } else {
            search = Search::new(in_its_time, |request| hash_line(&self.text[request.range.clone()]));
            search.by_lines(&mut content, other.frontier.offset())?;
        }
        // Two sites' logs may well begin with the same line, as from a monitor.
        let may_be_chance = !sighting.is_first || (is_at_its_start && !is_related);
        // The other log may be the extract, as when lines were deleted from a log whose original comes only now.
        let is_its_source = is_related && search.shows_much_in_common(times.last, other.print.requests);
        Ok(is_its_source || search.shows_extract(times.last, if may_be_chance { 2 } else { 1 }))
    }

    /// Whether the log may be the other with its lines edited: it has most of the anchors of the time that it covers.
    fn bills_alike(&mut self, other: &Log) -> io::Result<bool> {
        /// How many anchors are looked for.
        const ENOUGH: usize = 4;
        /// With no anchor to go by, it takes more requests than a few slow ones, logged after a rotation, explain.
        const MANY: usize = 10;
        let settings = self.present();
        let first = self.batch.requests[0].time.seconds();
        let later: Vec<_> = other.print.anchors.iter().filter(|anchor| anchor.second() >= first).take(ENOUGH).collect();
        let mut found = HashSet::new();
        let mut reached = first;
        self.scanner.at = self.start.clone();
        while later.last().is_some_and(|last| reached <= last.second()) && self.scanner.step(&settings, u64::MAX)? {
            for request in &self.scanner.batch.requests {
                found.extend(later.iter().map(|anchor| anchor.mark()).filter(|&mark| mark == request.anchor_mark()));
                reached = reached.max(request.time.seconds());
            }
        }
        let passed = later.iter().filter(|anchor| anchor.second() <= reached).count();
        if passed > 0 || other.print.is_dense() {
            return Ok(passed > 0 && 2 * found.len() >= passed);
        }
        // One request from a clock that was ahead can make a log's times reach far past its anchors.
        let last_anchor = other.print.anchors.last().map(|anchor| Timestamp::from_seconds(anchor.second()));
        let until = if other.print.is_partial { other.times.map(|times| times.last) } else { last_anchor };
        Ok(self.batch.requests.iter().filter(|request| Some(request.time + ROTATION) <= until).count() >= MANY)
    }

    /// Holds back the run of lines around a request that lie within `times`, up to the other log's `last_line`.
    fn doubt(&mut self, request: usize, other: String, times: TimeSpan, last_line: Option<u64>) -> io::Result<Verdict> {
        let within =
            self.batch.requests[..request].iter().rev().take_while(|earlier| times.contains(earlier.time)).count();
        let settings = self.present();
        let start = self.scanner.seek(&settings, self.start, self.line_after_previous(request - within))?;
        let evidence = self.line_of(request);
        let mut held = TimeSpan::at(self.batch.requests[request].time);
        // Where to stop, as a position to seek from and a number of lines.
        let mut after_last_line = None;
        let mut before_later = None;
        while before_later.is_none() && self.scanner.step(&settings, u64::MAX)? {
            let text = self.scanner.chunk.text();
            let mut line = self.scanner.start.lines;
            let mut counted = 0;
            for request in &self.scanner.batch.requests {
                line += lines_before(&text[counted..], request.range.start.saturating_sub(counted));
                counted = counted.max(request.range.start);
                if line > evidence && request.time > times.last {
                    before_later = Some((self.scanner.start.clone(), line));
                    break;
                }
                held = held.join(TimeSpan::at(request.time));
                if line >= evidence && last_line == Some(request.anchor(text).line()) {
                    after_last_line = Some((self.scanner.start.clone(), line + 1));
                }
            }
        }
        if let Some((from, lines)) = after_last_line.or(before_later) {
            self.scanner.seek(&settings, &from, lines)?;
        }
        Ok(Verdict::InDoubt { other, start, end: self.scanner.at.clone(), times: times.join(held) })
    }
}
