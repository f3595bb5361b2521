//! Reads one log, line by line.

use std::num::NonZeroU8;
use std::sync::Arc;

use super::auto::{self, Chosen, SAMPLE_LINES, TRIAL_LINES};
use super::caveat::Caveat;
use super::columns::Columns;
use super::dialect::w3c;
use super::format::Format;
use super::guess::HostColumn;
use super::key_order::KeyOrder;
use super::kind::Kind;
use super::layout::Layout;
use super::line::{Line, MAX_LINE, Reason, trim};
use super::marks::{MarkedLine, PlainLine};
use super::mismatch::Mismatch;
use super::notice;
use super::reader::Reader;
use super::resaved;
use super::state::{Choice, State, Stream};
use super::wrapper::{self, Message};
use crate::base::record::Record;

/// The name under which a guessed variant of the combined format is shown.
const GUESSED: &str = "combined";

/// The layouts that are tried first, and taken without a look at their values.
enum Preferred {
    /// `auto` has not chosen, or is in doubt.
    Nothing,
    Candidate(usize),
    Guessed(Layout),
}

impl Preferred {
    #[inline(always)]
    fn layouts<'l>(&'l self, format: &'l Format) -> &'l [Layout] {
        match self {
            Preferred::Nothing => &[],
            Preferred::Candidate(index) => &format.candidates[*index].layouts,
            Preferred::Guessed(layout) => std::slice::from_ref(layout),
        }
    }
}

pub struct Parser {
    format: Arc<Format>,
    state: State,
    /// Compiled from `state.fields`.
    declared: Option<Columns>,
    /// Follows from the format and `state.choice`.
    preferred: Preferred,
    /// One for each of those layouts that has been tried on a plain line.
    key_orders: Vec<KeyOrder>,
    reader: Reader,
    joined: Vec<u8>,
    /// The fragments that the last rejected line ended, if it ended any.
    rejected_fragments: Option<(Stream, Vec<u8>)>,
    /// What `auto` had to say when this parser chose.
    choice_caveat: Option<Caveat>,
    has_read_request: bool,
}

impl Parser {
    pub fn new(format: Arc<Format>, state: State) -> Parser {
        Parser {
            declared: format.declared(&state),
            preferred: preferred(&format, &state),
            format,
            state,
            key_orders: Vec::new(),
            reader: Reader::default(),
            joined: Vec::new(),
            rejected_fragments: None,
            choice_caveat: None,
            has_read_request: false,
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// The state with which the line that was just rejected can be read again by itself.
    pub fn state_for_retry(&self) -> State {
        let mut state = self.state.clone();
        if let Some((stream, fragments)) = &self.rejected_fragments {
            state.fragments.of(*stream).clone_from(fragments);
        }
        state
    }

    /// The name of the log's format, once a request has been read.
    pub fn detected(&self) -> Option<&'static str> {
        match self.preferred {
            _ if !self.has_read_request => None,
            Preferred::Nothing => None,
            Preferred::Candidate(index) => Some(self.format.candidates[index].definition.name),
            Preferred::Guessed(_) => Some(GUESSED),
        }
    }

    /// What the operator should know of the lines that were read so far.
    pub fn caveats(&self) -> Vec<Caveat> {
        let of_format = match (&self.preferred, &self.state.choice) {
            (Preferred::Candidate(index), _) => self.format.caveat(self.format.candidates[*index].definition),
            (Preferred::Guessed(_), Some(Choice::Guessed(text))) => Some(Caveat::Guessed(text.clone())),
            _ => None,
        };
        let sampled = self.reader.is_sampled.then_some(Caveat::Sampled);
        [of_format, self.choice_caveat.clone(), sampled].into_iter().flatten().collect()
    }

    /// Shows it the lines that it is about to read, so that `auto` can choose from many. Without this, the
    /// first request alone decides. Once `auto` has chosen, and for any other format, it does nothing.
    pub fn look_ahead(&mut self, text: &[u8]) {
        if !self.has_to_choose() {
            return;
        }
        let mut fragments = self.state.fragments.clone();
        let mut lines = Vec::new();
        for line in text.split(|&byte| byte == b'\n').filter(|line| line.len() <= MAX_LINE) {
            let Ok(Some(message)) = wrapper::unwrap(line, &mut fragments, &mut self.joined) else { continue };
            if lines.len() == SAMPLE_LINES || w3c::directive(message.text, "Fields").is_some() {
                break;
            }
            if !matches!(message.text, [] | [b'#', ..]) && !notice::is_from_error_log(message.text) {
                lines.push(message.text.to_vec());
            }
        }
        self.choose(&lines);
    }

    fn has_to_choose(&self) -> bool {
        matches!(self.format.kind(), Kind::Auto) && self.state.choice.is_none()
    }

    fn choose(&mut self, lines: &[Vec<u8>]) {
        if let Some(chosen) = auto::choose(&self.format, self.declared.as_ref(), lines) {
            let is_on_trial = chosen.host == HostColumn::Possible && lines.len() < usize::from(TRIAL_LINES);
            self.adopt(chosen);
            self.state.trial_lines = NonZeroU8::new(TRIAL_LINES).filter(|_| is_on_trial);
        }
    }

    fn adopt(&mut self, chosen: Chosen) {
        self.state.choice = Some(chosen.choice);
        self.state.trial_lines = None;
        self.choice_caveat = chosen.caveat;
        self.preferred = preferred(&self.format, &self.state);
        self.key_orders.clear();
    }

    /// Takes the line's own reading in place of the first choice, if it shows a host column.
    fn look_for_host(&mut self, line: &[u8], lines_left: NonZeroU8) {
        self.state.trial_lines = NonZeroU8::new(lines_left.get() - 1);
        if matches!(self.format.kind(), Kind::Auto)
            && let Some(chosen) = auto::choose(&self.format, self.declared.as_ref(), &[line.to_vec()])
            && chosen.host == HostColumn::Found
        {
            self.adopt(chosen);
        }
    }

    /// Reads one line, given without its line feed.
    pub fn parse(&mut self, line: &[u8], record: &mut Record) -> Line {
        // The same as what follows, for the usual line.
        if line.len() <= MAX_LINE
            && self.state.trial_lines.is_none()
            && !wrapper::may_be_wrapped(line)
            && let Some(outcome @ Line::Request) = self.read_preferred(trim(line), record)
        {
            return outcome;
        }
        self.parse_any(line, record)
    }

    /// The same as [`Parser::parse`], and quicker.
    #[inline]
    pub fn parse_marked(&mut self, line: &MarkedLine, record: &mut Record) -> Line {
        if let Some(plain) = line.plain()
            && line.bytes().len() <= MAX_LINE
            && self.state.trial_lines.is_none()
            && !wrapper::may_be_wrapped(plain.bytes)
            && !plain.bytes.ends_with(b" ")
        {
            return match self.read_plain(&plain, record) {
                Some(Line::Request) => Line::Request,
                Some(other) if !wrapper::has_container_name(plain.bytes) => other,
                _ => self.parse_any(line.bytes(), record),
            };
        }
        self.parse(line.bytes(), record)
    }

    /// What the first preferred layout that fits the line makes of it.
    fn read_plain(&mut self, line: &PlainLine, record: &mut Record) -> Option<Line> {
        let Parser { format, preferred, key_orders, reader, state, declared, .. } = self;
        let layouts = preferred.layouts(format);
        if key_orders.len() != layouts.len() {
            key_orders.resize_with(layouts.len(), KeyOrder::default);
        }
        for (layout, key_order) in layouts.iter().zip(key_orders) {
            if matches!(layout, Layout::Template(template) if template.refuses_start(line.bytes)) {
                continue;
            }
            if let Some(outcome) = reader.read_plain((layout, key_order), &format.defaults, line, state, record) {
                self.has_read_request = true;
                return Some(outcome);
            }
            let Ok(outcome) = reader.read(layout, declared.as_ref(), &format.defaults, line.bytes, state, record)
            else {
                continue;
            };
            if let Layout::Json(json) = layout {
                key_order.note(json, line.bytes);
            }
            self.has_read_request = true;
            return Some(outcome);
        }
        None
    }

    /// Passes over a line, and takes from it only what later lines depend on.
    pub fn skim(&mut self, line: &[u8]) {
        let mut joined = std::mem::take(&mut self.joined);
        if let Ok(Some(message)) = wrapper::unwrap(line, &mut self.state.fragments, &mut joined) {
            self.read_directive(message.text);
        }
        self.joined = joined;
    }

    #[inline(never)]
    fn parse_any(&mut self, line: &[u8], record: &mut Record) -> Line {
        self.rejected_fragments = None;
        if line.len() > MAX_LINE {
            return Line::Rejected(Reason::TooLong);
        }
        let mut joined = std::mem::take(&mut self.joined);
        let outcome = match wrapper::unwrap(line, &mut self.state.fragments, &mut joined) {
            Err(reason) => Line::Rejected(reason),
            Ok(None) => Line::Fragment,
            Ok(Some(message)) => match self.read_message(&message, record) {
                Line::Request if message.count > 1 => Line::Repeated(message.count),
                Line::Hop { hop, .. } => Line::Hop { hop, count: message.count },
                rejected @ Line::Rejected(_) => {
                    self.rejected_fragments = message.stream.map(|stream| (stream, message.earlier.to_vec()));
                    rejected
                }
                outcome => outcome,
            },
        };
        self.joined = joined;
        outcome
    }

    fn read_message(&mut self, message: &Message, record: &mut Record) -> Line {
        let text = message.text;
        if text.is_empty() || self.read_directive(text) {
            return Line::Skipped;
        }
        let prefix = if message.has_prefix() { message.with_prefixes.len() - text.len() } else { 0 };
        let reason = match self.read_request(text, prefix, record) {
            Line::Rejected(reason) => reason,
            outcome => return outcome,
        };
        if message.has_prefix()
            && message.count == 1
            && let outcome @ (Line::Request | Line::Hop { .. }) = self.read_request(message.with_prefixes, 0, record)
        {
            return outcome;
        }
        match reason {
            Reason::CarriageReturn => Line::Rejected(reason),
            _ if self.is_notice(message) => Line::Skipped,
            _ if resaved::is_spread_json(text) => Line::Rejected(Reason::SpreadJson),
            _ if text.iter().take(8).filter(|&&byte| byte == 0).count() >= 3 => Line::Rejected(Reason::Utf16),
            _ => Line::Rejected(reason),
        }
    }

    /// Returns whether the line is a directive of a W3C log.
    fn read_directive(&mut self, line: &[u8]) -> bool {
        if !line.starts_with(b"#") || line.contains(&b'\r') {
            return false;
        }
        if let Some(software) = w3c::directive(line, "Software") {
            self.state.is_iis = software.to_ascii_lowercase().starts_with(b"microsoft");
        } else if let Some(fields) = w3c::directive(line, "Fields") {
            self.state.fields = Some(String::from_utf8_lossy(fields).into_owned());
        } else {
            return ["Version", "Date", "Start-Date", "End-Date", "Remark"]
                .iter()
                .any(|name| w3c::directive(line, name).is_some());
        }
        self.declared = self.format.declared(&self.state);
        true
    }

    fn is_notice(&self, message: &Message) -> bool {
        let text = message.text;
        let candidates = match self.preferred {
            Preferred::Candidate(index) => &self.format.candidates[index..=index],
            Preferred::Nothing => &self.format.candidates[..],
            Preferred::Guessed(_) => &[],
        };
        let may_be_remark = text[0] == b'#' || message.stream == Some(Stream::Stderr);
        let is_own = |text| candidates.iter().any(|candidate| (candidate.definition.is_notice)(text));
        // The start of a server's own message can pass for a syslog prefix.
        is_own(text) || (message.has_prefix() && is_own(message.with_prefixes))
            || (message.is_wrapped() && notice::is_from_error_log(text))
// The start of nginx's error line passes for a syslog prefix.
|| (message.stream.is_some() && notice::is_from_error_log(message.with_prefixes))
            || (may_be_remark && !notice::looks_like_request(text))
    }

    #[inline]
    fn read_preferred(&mut self, line: &[u8], record: &mut Record) -> Option<Line> {
        for layout in self.preferred.layouts(&self.format) {
            if let Ok(outcome) =
                self.reader.read(layout, self.declared.as_ref(), &self.format.defaults, line, &mut self.state, record)
            {
                self.has_read_request = true;
                return Some(outcome);
            }
        }
        None
    }

    /// `prefix` is how many bytes stand before `line` in the log.
    fn read_request(&mut self, line: &[u8], prefix: usize, record: &mut Record) -> Line {
        if self.has_to_choose() {
            self.choose(&[line.to_vec()]);
        } else if let Some(lines_left) = self.state.trial_lines {
            self.look_for_host(line, lines_left);
        }
        if let (Kind::Auto, Some(Choice::Doubt(readings))) = (self.format.kind(), &self.state.choice) {
            return Line::Rejected(Reason::TwoReadings(readings.clone()));
        }
        self.read_preferred(line, record).unwrap_or_else(|| self.read_by_any_candidate(line, prefix, record))
    }

    /// A log may change its format, or mix two. The choice stays, so that one odd line cannot change how the rest are read.
    #[cold]
    fn read_by_any_candidate(&mut self, line: &[u8], prefix: usize, record: &mut Record) -> Line {
        let format = &*self.format;
        let guessed = match &self.preferred {
            Preferred::Guessed(layout) => Some((GUESSED, layout, true)),
            _ => None,
        };
        let stock = format.candidates.iter().enumerate().flat_map(|(index, candidate)| {
            let is_preferred = matches!(self.preferred, Preferred::Candidate(preferred) if preferred == index);
            candidate.layouts.iter().map(move |layout| (candidate.definition.name, layout, is_preferred))
        });
        // The preferred layouts are the nearest, and else the one that got furthest.
        let mut nearest: Option<((bool, usize), &'static str, Mismatch)> = None;
        for (name, layout, is_preferred) in guessed.into_iter().chain(stock) {
            let mismatch =
                match self.reader.read(layout, self.declared.as_ref(), &format.defaults, line, &mut self.state, record)
                {
                    Ok(outcome) => match auto::flaw(record) {
                        Some(what) => Mismatch::value(0, what, "the request"),
                        None => return outcome,
                    },
                    Err(mismatch) => mismatch,
                };
            let merit = (is_preferred, mismatch.at);
            if nearest.is_none_or(|(best, ..)| merit > best) {
                nearest = Some((merit, name, mismatch));
            }
        }
        let (name, mismatch) = match nearest {
            Some((_, name, mismatch)) => (Some(name).filter(|_| format.candidates.len() > 1), mismatch),
            None => (None, Mismatch::value(0, "a `log-format`", "this server")),
        };
        Line::Rejected(mismatch.after(prefix).reason(name))
    }
}

fn preferred(format: &Format, state: &State) -> Preferred {
    let named = |name: &str| format.candidates.iter().position(|candidate| candidate.definition.name == name);
    match (format.kind(), &state.choice) {
        (Kind::Named(_), _) => Preferred::Candidate(0),
        (Kind::Auto, Some(Choice::Stock(name))) => named(name).map_or(Preferred::Nothing, Preferred::Candidate),
        // A field map that was added later can keep a guess from compiling. Its lines are then rejected, or fit a stock format.
        (Kind::Auto, Some(Choice::Guessed(text))) => {
            format.guessed(text).map_or(Preferred::Nothing, Preferred::Guessed)
        }
        (Kind::Auto, Some(Choice::Doubt(_)) | None) => Preferred::Nothing,
    }
}
