//! Parses the lines of a CDN's own log into a transcript.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;

use sha2::{Digest, Sha256};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::base::id::Offset;
use crate::base::quantity::grouped;
use crate::base::record::{Number, Record, Text};
use crate::base::time::{SECOND, TimeSpan, Timestamp};
use crate::config::plan::{LEAST_QUIET, Logs, Source};
use crate::config::written::OnOverlap;
use crate::format::access_log::{self, Caveat, Line, MAX_LINE, Marks, Parser};
use crate::format::codec::{Flaws, Redactor};
use crate::format::{compression, route};
use crate::state::ledger::{LogFile, LogForm};
use crate::state::quarantine;
use crate::state::transcript::{self, Kind, Trace};
use crate::sys::error::Result;
use crate::sys::{clock, random};

const CHUNK: usize = 256 << 10;
/// The sifter holds 24 bytes for each line of an object.
const MAX_LINES: u64 = 50_000_000;
/// With more, an object is refused whole.
const MAX_REJECTED: u64 = 100_000;
/// The runs of requests after these are not noted, and so show as quiet.
const MAX_RUNS: usize = 10_000;
const PERIOD_SECONDS: u64 = 10;

/// Whether a name is that of a file which a vendor writes to try its access, and which holds no request.
pub fn is_vendors_test(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    let is_challenge = name.starts_with("ownership-challenge-") && name.ends_with(".txt");
    is_challenge || ["ELBAccessLogTestFile", "test.txt", "test.txt.gz"].contains(&name) || name.ends_with("write_test")
}

/// `None` if the source has no transforms.
pub fn redactor(source: &Source) -> Result<Option<Redactor>> {
    let Some(rules) = &source.transforms else { return Ok(None) };
    Ok(Some(Redactor::new(rules, [random::nonces()?, random::nonces()?])))
}

/// Why a whole object is not read.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it cannot be unpacked: {0}")]
    Damaged(io::Error),
    #[error("it has more than the limit of {} lines; split it", grouped(MAX_LINES))]
    TooManyLines,
    #[error(
        "{count} of its lines cannot be read, such as {first}; correct the source's `logs`, and run `cdnilog quarantine retry`"
    )]
    Mismatch { count: String, first: String },
    /// The fault is this machine's, and not the object's.
    #[error(transparent)]
    Disk(#[from] io::Error),
}

fn of_reading(error: io::Error) -> Unreadable {
    if error.raw_os_error().is_some() { Unreadable::Disk(error) } else { Unreadable::Damaged(error) }
}

#[derive(Default)]
pub struct Transcribed {
    /// Of its lines, however they were packed or ended, and without blank lines and directives.
    pub digest: [u8; 32],
    pub requests: u64,
    pub sizeless: u64,
    pub rejected: u64,
    /// The number and the reason of the first of those.
    pub first_rejection: Option<String>,
    pub detected: Option<&'static str>,
    pub caveats: Vec<Caveat>,
    pub log: LogFile,
}

pub struct Transcriber<'t, W: Write> {
    logs: &'t Logs,
    redactor: Option<Redactor>,
    out: transcript::Writer<W>,
    record: Record,
    decoded: Vec<u8>,
    rules: route::Rules,
    scratch: route::Scratch,
    digest: Sha256,
    /// The first and the last second that has a request, by stretches of [`LEAST_QUIET`].
    active: BTreeMap<u64, (u64, u64)>,
    found: Transcribed,
}

/// Where a line stands.
#[derive(Clone, Copy)]
struct Place<'p> {
    file: &'p str,
    line: u64,
    offset: Offset,
}

impl<'t, W: Write> Transcriber<'t, W> {
    pub fn new(logs: &'t Logs, redactor: Option<Redactor>, form: LogForm, out: W) -> io::Result<Transcriber<'t, W>> {
        let log = LogFile {
            form,
            repeat_window_seconds: logs.repeat_window.as_secs(),
            quiet_after_seconds: logs.quiet_after.as_secs(),
            bills_overlap: logs.on_overlap == OnOverlap::Bill,
            ..LogFile::default()
        };
        Ok(Transcriber {
            logs,
            redactor,
            out: transcript::Writer::new(out)?,
            record: Record::default(),
            decoded: Vec::new(),
            rules: route::Rules::default(),
            scratch: route::Scratch::default(),
            digest: Sha256::new(),
            active: BTreeMap::new(),
            found: Transcribed { log, ..Transcribed::default() },
        })
    }

    /// Reads a whole log of `size` bytes, plain or compressed.
    pub fn read(&mut self, name: &str, input: impl Read + Send, size: u64) -> Result<(), Unreadable> {
        let is_object = matches!(self.found.log.form, LogForm::Object | LogForm::Distinct);
        // Messages have been unpacked one by one, so that none decides how the others are read.
        let lines = if is_object {
            access_log::as_lines(compression::unpack(input, size).map_err(of_reading)?)
        } else {
            Box::new(input)
        };
        let mut input = BufReader::with_capacity(CHUNK, lines);
        let mut parser = Parser::new(Arc::clone(&self.logs.format), Default::default());
        let mut place = Place { file: name, line: 0, offset: Offset(0) };
        let mut text = Vec::new();
        let mut marks = Marks::default();
        let mut is_open_ended = false;
        while !input.fill_buf().map_err(of_reading)?.is_empty() {
            text.clear();
            access_log::take_lines(&mut input, &mut text).map_err(of_reading)?;
            parser.look_ahead(&text);
            for line in marks.lines(&text) {
                place.line += 1;
                let is_ended = line.range().end < text.len();
                let outcome = parser.parse_marked(&line, &mut self.record);
                if self.add(&parser, outcome, line.bytes(), place)? {
                    is_open_ended = !is_ended;
                }
                place.offset.0 += line.bytes().len() as u64 + u64::from(is_ended);
            }
            if place.line > MAX_LINES {
                return Err(Unreadable::TooManyLines);
            } else if is_object && self.found.rejected > MAX_REJECTED {
                return Err(self.mismatch(format!("more than {}", grouped(MAX_REJECTED))));
            }
        }
        if is_object && self.found.rejected > 0 && self.found.requests + self.found.log.hops == 0 {
            return Err(self.mismatch("all".to_owned()));
        } else if self.found.log.form == LogForm::Object && is_open_ended {
            self.found.log.form = LogForm::OpenEnded;
        }
        self.found.detected = parser.detected();
        self.found.caveats = parser.caveats();
        Ok(())
    }

    fn mismatch(&self, count: String) -> Unreadable {
        Unreadable::Mismatch { count, first: self.found.first_rejection.clone().unwrap_or_default() }
    }

    /// Reads a line of the quarantine again.
    pub fn retry(&mut self, entry: &quarantine::Entry) -> io::Result<()> {
        let Some(text) = entry.text.bytes().filter(|_| !entry.is_cut) else {
            return self.add_rejected(Trace::default(), entry);
        };
        let mut parser = Parser::new(Arc::clone(&self.logs.format), entry.parser.clone().unwrap_or_default());
        let outcome = parser.parse(&text, &mut self.record);
        self.add(&parser, outcome, &text, Place { file: &entry.file, line: entry.line, offset: entry.offset }).map(drop)
    }

    /// Takes a line that has just been parsed, and returns whether it has an entry. A blank line and a directive have
    /// none, so that they may differ between two copies of a log.
    fn add(&mut self, parser: &Parser, outcome: Line, line: &[u8], place: Place) -> io::Result<bool> {
        let trimmed = access_log::trim(line);
        if outcome == Line::Skipped && matches!(trimmed, [] | [b'#', ..]) {
            return Ok(false);
        }
        self.digest.update(trimmed);
        self.digest.update(b"\n");
        let trace = Trace { kind: Kind::Other, line: xxh3_64(trimmed), ..Trace::default() };
        match outcome {
            Line::Request => self.add_request(Trace { count: 1, ..trace })?,
            Line::Repeated(count) => self.add_request(Trace { count: count as u16, ..trace })?,
            Line::Hop { count, .. } => {
                self.found.log.hops += u64::from(count);
                self.out.add_other(trace)?;
            }
            Line::Fragment | Line::Skipped => self.out.add_other(trace)?,
            Line::Rejected(reason) => {
                // No transform can be applied to a line that was not understood, so its text is not kept.
                let is_hidden = self.redactor.is_some();
                let kept = if is_hidden { &[] } else { &line[..line.len().min(MAX_LINE)] };
                let entry = quarantine::Entry {
                    at: clock::now(),
                    file: place.file.to_owned(),
                    line: place.line,
                    offset: place.offset,
                    reason: reason.to_string(),
                    text: quarantine::Text::new(kept),
                    is_cut: kept.len() < line.len(),
                    gap: TimeSpan::new(Timestamp::EARLIEST, clock::now()),
                    parser: Some(parser.state_for_retry()).filter(|state| !is_hidden && *state != Default::default()),
                    origin: None,
                    left_out: Vec::new(),
                };
                self.add_rejected(trace, &entry)?;
            }
        }
        Ok(true)
    }

    fn add_rejected(&mut self, trace: Trace, entry: &quarantine::Entry) -> io::Result<()> {
        self.found.rejected += 1;
        self.found.first_rejection.get_or_insert_with(|| format!("line {}: {}", entry.line, entry.reason));
        self.out.add_rejected(Trace { kind: Kind::Rejected, ..trace }, entry)
    }

    fn add_request(&mut self, mut trace: Trace) -> io::Result<()> {
        let record = &mut self.record;
        let end = record.number(Number::End).unwrap_or(0);
        let size = record.billed_bytes();
        let billing = xxh3_64_with_seed(&size.unwrap_or(0).to_le_bytes(), end);
        let id = record.text(Text::RequestId);
        let is_identified = id.is_some() && trace.count == 1 && !self.logs.repeat_window.is_zero();
        trace.kind = if is_identified { Kind::Identified } else { Kind::Request };
        trace.mark = xxh3_64_with_seed(id.unwrap_or_default(), billing);
        let second = end / SECOND;
        trace.period = (second / PERIOD_SECONDS) as u32;
        let stretch = self.active.entry(second / LEAST_QUIET.as_secs()).or_insert((second, second));
        *stretch = (stretch.0.min(second), stretch.1.max(second));
        self.found.requests += u64::from(trace.count);
        self.found.sizeless += u64::from(trace.count) * u64::from(size.is_none());

        record.set_span(Text::RequestId, None);
        self.logs.clients.apply(record, &mut self.decoded);
        self.rules.fill_in(record, &mut self.scratch);
        let record = self.redactor.as_mut().map_or(&*record, |redactor| redactor.apply(record));
        self.out.add_record(trace, record, Flaws::default())
    }

    pub fn finish(mut self) -> io::Result<Transcribed> {
        self.out.finish()?;
        let runs = &mut self.found.log.active;
        for (first, last) in self.active.into_values() {
            match runs.last_mut().filter(|run| first <= run.1 + LEAST_QUIET.as_secs()) {
                Some(run) => run.1 = last,
                None => runs.push((first, last)),
            }
        }
        runs.truncate(MAX_RUNS);
        Ok(Transcribed { digest: self.digest.finalize().into(), ..self.found })
    }
}
