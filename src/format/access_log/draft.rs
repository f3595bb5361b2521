//! Gathers the variables of one line, in any order, and makes a record of them.

use super::action::Action;
use super::cache_state::{is_hit, is_hit_by_rfc_9211, is_revalidated};
use super::clock::{Clock, LastTime};
use super::defaults::Defaults;
use super::escape::Escape;
use super::line::Hop;
use super::target::Target;
use super::var::{Moment, Rank, TimeForm, Var};
use crate::base::address;
use crate::base::record::{MAX_BYTES, Number, Record, Slot, Span, Text};
use crate::base::time::{self, LATEST, MILLISECOND, Nanos, SECOND};

#[derive(Clone, Copy, Default)]
struct Ranks {
    duration: Rank,
    status: Rank,
    client: Rank,
    target: Rank,
}

fn wins(best: &mut Rank, rank: Rank) -> bool {
    let wins = rank > *best;
    *best = rank.max(*best);
    wins
}

pub struct Draft<'r> {
    record: &'r mut Record,
    /// Whether the line has no backslash.
    is_plain: bool,
    pub has_carriage_return: bool,
    pub last_time: &'r mut LastTime,
    start: Clock,
    end: Clock,
    ranks: Ranks,
    url: Target,
    /// The kind of request, if no client made it.
    pub hop: Option<Hop>,
    pub is_sampled: bool,
    is_unanswered: bool,
}

/// The items of nginx's `1, 2 : 3`, without the dashes.
fn list(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| matches!(byte, b',' | b':')).map(<[u8]>::trim_ascii).filter(|&item| !is_unknown_number(item))
}

fn is_unknown_number(text: &[u8]) -> bool {
    matches!(text, b"" | b"-" | b"-1")
}

/// HAProxy marks with `+` a number that it logged before the response ended.
fn unsigned(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"+").unwrap_or(text)
}

fn size(text: &[u8]) -> Option<u64> {
    time::parse_integer(unsigned(text)).filter(|&bytes| bytes <= MAX_BYTES)
}

/// A whole number as a tool writes it that holds JSON's numbers as floats, such as `200.0` or `1.2e6`.
#[cold]
fn whole_float(text: &[u8], escape: Escape) -> Option<u64> {
    let value: f64 = std::str::from_utf8(text).ok().filter(|_| escape.is_json())?.parse().ok()?;
    (value.fract() == 0.0 && (0.0..=MAX_BYTES as f64).contains(&value)).then_some(value as u64)
}

/// A count of `unit`, unless it names a unit of its own, as in `0.125s`.
fn duration(text: &[u8], unit: Nanos) -> Option<Nanos> {
    time::parse_decimal(unsigned(text), unit).or_else(|| {
        let units = [("ns", 1), ("us", 1000), ("µs", 1000), ("ms", MILLISECOND), ("s", SECOND)];
        units.into_iter().find_map(|(name, unit)| time::parse_decimal(text.strip_suffix(name.as_bytes())?, unit))
    })
}

#[inline(always)]
fn status(text: &[u8]) -> Option<u64> {
    time::parse_integer(text).filter(|&code| code < 1000)
}

impl<'r> Draft<'r> {
    #[inline]
    pub fn new(record: &'r mut Record, line: &[u8], last_time: &'r mut LastTime) -> Draft<'r> {
        let is_plain = memchr::memchr2(b'\r', b'\\', line).is_none();
        Draft { is_plain, has_carriage_return: !is_plain && line.contains(&b'\r'), ..Draft::empty(record, last_time) }
    }

    /// For a line with no CR and no backslash. The record's text begins with the line, so that a value's place in the
    /// line is its span.
    #[inline(always)]
    pub fn of_plain_line(record: &'r mut Record, line: &[u8], last_time: &'r mut LastTime) -> Draft<'r> {
        let draft = Draft::empty(record, last_time);
        draft.record.store(line);
        draft
    }

    #[inline(always)]
    fn empty(record: &'r mut Record, last_time: &'r mut LastTime) -> Draft<'r> {
        record.clear();
        Draft {
            record,
            is_plain: true,
            has_carriage_return: false,
            last_time,
            start: Clock::default(),
            end: Clock::default(),
            ranks: Ranks::default(),
            url: Target::default(),
            hop: None,
            is_sampled: false,
            is_unanswered: false,
        }
    }

    /// Does what [`Draft::set`] would, for a usual value of a plain line. Returns false if it has done nothing.
    #[inline(always)]
    pub fn set_usual(&mut self, action: Action, text: &[u8], span: Span) -> bool {
        let record = &mut *self.record;
        // No shorter text is taken as it is, since a dash may mean several things.
        let is_text = text.len() > 1;
        match action {
            Action::Text(slot) if is_text => record.set_span(slot, Some(span)),
            Action::RequestLine if is_text => self.url.request_line = Some(span),
            Action::Client(rank) if is_text && wins(&mut self.ranks.client, rank) => {
                record.set_span(Text::ClientIp, Some(span));
            }
            Action::Host(rank) if is_text && wins(&mut self.url.host_rank, rank) => self.url.host = Some(span),
            Action::Target(rank) if is_text && wins(&mut self.ranks.target, rank) => self.url.target = Some(span),
            Action::Status(rank)
                if let Some(code @ 1..) = status(text)
                    && wins(&mut self.ranks.status, rank) =>
            {
                record.set_number(Number::Status, Some(code));
            }
            Action::Size(number) if let Some(bytes @ ..=MAX_BYTES) = time::parse_integer(text) => {
                record.set_number(number, Some(bytes));
            }
            Action::Port if let Some(port @ ..=65_535) = time::parse_integer(text) => {
                record.set_number(Number::ServerPort, Some(port));
            }
            Action::Seconds(rank)
                if let Some(nanos) = time::parse_seconds_and_millis(text)
                    && wins(&mut self.ranks.duration, rank) =>
            {
                record.set_number(Number::Duration, Some(nanos));
            }
            Action::Epoch(moment) if let Some(nanos) = time::parse_seconds_and_millis(text) => {
                self.clock(moment).set_instant(nanos, Some(nanos % SECOND));
            }
            Action::Scheme if matches!(text, b"https" | b"http") => self.url.https = Some(text.len() == 5),
            Action::Cache if matches!(text, b"HIT" | b"MISS") => {
                record.set_number(Number::Cached, Some(u64::from(text.len() == 3)));
            }
            _ => return false,
        }
        true
    }

    #[inline(always)]
    pub fn set_number(&mut self, number: Number, value: Option<u64>) {
        self.record.set_number(number, value);
    }

    /// Reads the time at the start of `text`, and returns its length.
    #[inline(always)]
    pub fn take_time(&mut self, form: &TimeForm, moment: Moment, text: &[u8]) -> Option<usize> {
        let (written, length) = self.last_time.prefix(form, text)?;
        self.clock(moment).set_whole(written);
        Some(length)
    }

    #[inline(always)]
    fn clock(&mut self, moment: Moment) -> &mut Clock {
        if moment == Moment::Start { &mut self.start } else { &mut self.end }
    }

    /// Takes one variable. An error says what was expected; only the values that a bill rests on can fail.
    #[inline]
    pub fn set(&mut self, var: &Var, text: &[u8], escape: Escape) -> Result<(), &'static str> {
        match var {
            Var::Time(..) | Var::UtcTime(..) | Var::Duration(..) | Var::Status(_) | Var::Size(_) | Var::Port
                if is_unknown_number(text) => {}
            Var::Time(form, moment) | Var::UtcTime(form, moment) => {
                let clock = if *moment == Moment::Start { &mut self.start } else { &mut self.end };
                clock.is_utc |= matches!(var, Var::UtcTime(..));
                clock.set(form, text, self.last_time).ok_or("a time")?;
            }
            Var::Duration(unit, rank) => {
                if let Some(nanos) = duration(text, *unit)
                    && wins(&mut self.ranks.duration, *rank)
                {
                    self.record.set_number(Number::Duration, Some(nanos));
                }
            }
            Var::Millis(number, unit) => {
                let sum = list(text).try_fold(0, |sum: u64, item| sum.checked_add(duration(item, *unit)?));
                let known = *number == Number::UpstreamMs || list(text).next().is_some();
                self.record.set_number(*number, sum.filter(|_| known).map(|nanos| nanos / MILLISECOND));
            }
            Var::Status(rank) => {
                let code = status(text)
                    .or_else(|| whole_float(text, escape).filter(|&code| code < 1000))
                    .ok_or("a status code")?;
                if code != 0 && wins(&mut self.ranks.status, *rank) {
                    self.record.set_number(Number::Status, Some(code));
                }
            }
            Var::Size(number) => {
                let size = size(text).or_else(|| whole_float(text, escape));
                self.record.set_number(*number, Some(size.ok_or("a size")?));
            }
            Var::Sum(number) => {
                // A list has a space after each comma, and a body's size of `1,234` has none.
                let is_list =
                    *number != Number::EntityBytes || !text.windows(2).any(|pair| pair[0] == b',' && pair[1] != b' ');
                let of_list = || list(text).try_fold(0, |sum, item| Some(MAX_BYTES.min(sum + size(item)?)));
                let sum = size(text).or_else(|| of_list().filter(|_| is_list));
                self.record.set_number(*number, Some(sum.or_else(|| whole_float(text, escape)).ok_or("a size")?));
            }
            Var::UpstreamStatus => {
                let last = list(text).last().and_then(status).filter(|&code| code != 0);
                self.record.set_number(Number::UpstreamStatus, last);
            }
            Var::Port => {
                self.record.set_number(Number::ServerPort, time::parse_integer(text).filter(|&port| port <= 65_535));
            }
            Var::Part(index, inner) => {
                if let Some(part) = text.split(|&byte| byte == b'|').nth(*index) {
                    self.set(inner, part, escape)?;
                }
            }
            Var::Identity if text == b"-" => {}
            Var::Identity if matches!(text, b"" | b"|") || address::parse(text).is_some() => {
                return Err("`-` or a name");
            }
            Var::Required(sign, what) if !sign.holds(text) => return Err(what),
            Var::Text(slot) if text == b"-" && escape == Escape::Json && slot.as_header().is_some() => {
                self.set_text(var, text, escape);
            }
            _ if text.is_empty() || text == b"-" || (escape == Escape::Fastly && text == b"(null)") => {}
            _ => self.set_text(var, text, escape),
        }
        Ok(())
    }

    fn set_text(&mut self, var: &Var, text: &[u8], escape: Escape) {
        let record = &mut *self.record;
        let is_plain = self.is_plain && matches!(escape, Escape::Backslash | Escape::Json);
        let mut store =
            || Some(if is_plain { record.store(text) } else { record.append(|buffer| escape.undo(text, buffer)) });
        match var {
            Var::Client(rank) if wins(&mut self.ranks.client, *rank) => {
                let client = store();
                record.set_span(Text::ClientIp, client);
            }
            Var::Target(rank) if wins(&mut self.ranks.target, *rank) => self.url.target = store(),
            Var::Host(rank) if wins(&mut self.url.host_rank, *rank) => self.url.host = store(),
            Var::RequestLine => self.url.request_line = store(),
            Var::Path => self.url.path = store(),
            Var::Query => self.url.query = store(),
            Var::Scheme => {
                self.url.https = Some(text.eq_ignore_ascii_case(b"https") || text.eq_ignore_ascii_case(b"wss"))
            }
            Var::Tls => self.url.https = self.url.https.or(Some(!matches!(text, b"off" | b"0" | b"false" | b"none"))),
            Var::HaproxyFrontend => self.url.https = self.url.https.or(Some(text.ends_with(b"~"))),
            Var::Protocol => {
                let protocol = record.append(|buffer| {
                    let start = buffer.len();
                    if text[0].is_ascii_digit() {
                        buffer.extend_from_slice(b"HTTP/");
                    }
                    escape.undo(text, buffer);
                    buffer[start..].make_ascii_uppercase();
                });
                record.set_span(Text::Protocol, Some(protocol));
            }
            Var::HaproxyServer if text != b"<NOSRV>" => {
                record.set_number(Number::Cached, Some(u64::from(text == b"<CACHE>")))
            }
            Var::Text(slot) => {
                let value = store();
                record.set_slot(slot, value);
            }
            _ => self.set_other(var, text, escape),
        }
    }

    /// The variables that the combined format does not have. They are kept out of its way.
    #[inline(never)]
    fn set_other(&mut self, var: &Var, text: &[u8], escape: Escape) {
        let record = &mut *self.record;
        match var {
            Var::Cache | Var::CacheStatus => {
                let unescaped = (!self.is_plain || escape == Escape::Percent)
                    .then(|| record.append(|buffer| escape.undo(text, buffer)));
                let state = unescaped.map_or(text, |span| record.bytes(span));
                let is_revalidated = is_revalidated(state);
                let cached = match var {
                    Var::Cache => is_hit(state).map(u64::from).or(record.number(Number::Cached)),
                    _ => is_hit_by_rfc_9211(state).map(u64::from),
                };
                record.set_number(Number::Cached, cached);
                if is_revalidated {
                    record.set_number(Number::Revalidated, Some(1));
                }
            }
            Var::CacheLookup if text == b"true" => {
                record.set_number(Number::Cached, record.number(Number::Cached).or(Some(0)));
            }
            Var::Phase(unit) if let Some(nanos) = duration(text, *unit) => {
                let sum = record.number(Number::Duration).unwrap_or(0) + nanos;
                record.set_number(Number::Duration, Some(sum.min(LATEST)));
            }
            Var::SchemeAndProtocol => {
                if text.starts_with(b"HTTPS") {
                    self.url.https = Some(true);
                }
                if let Some(slash) = memchr::memchr(b'/', text).filter(|&slash| slash + 1 < text.len()) {
                    self.set_text(&Var::Protocol, &text[slash + 1..], escape);
                }
            }
            Var::Hop(hop, sign) if sign.holds(text) => self.hop = self.hop.or(Some(*hop)),
            Var::Sampled(sign) => self.is_sampled |= sign.holds(text),
            Var::Unanswered(sign) => self.is_unanswered |= sign.holds(text),
            Var::Quirk(quirk) => self.url.quirk = Some(*quirk),
            _ => {}
        }
    }

    /// Adds one more value to a header that a request had several times (RFC 9110 section 5.3).
    pub fn join(&mut self, slot: &Slot, text: &[u8], escape: Escape) {
        let known = self.record.slot_span(slot);
        let joined = self.record.append(|buffer| {
            if let Some(known) = known {
                buffer.extend_from_within(known.range());
                buffer.extend_from_slice(b", ");
            }
            escape.undo(text, buffer);
        });
        self.record.set_slot(slot, Some(joined));
    }

    /// Whether the line gave a status or a size, as every line about a request does.
    pub fn has_response(&self) -> bool {
        self.record.number(Number::Status).or(self.record.billed_bytes()).is_some()
    }

    /// Whether a finished line is about a connection that carried no HTTP, as a TCP proxy logs them.
    #[inline]
    pub fn is_bare_connection(&self) -> bool {
        self.is_unanswered
            && [Text::Method, Text::Uri, Text::Protocol].iter().all(|&text| self.record.span(text).is_none())
    }

    /// Completes the record. A line with no time cannot be billed, and is an error.
    pub fn finish(&mut self, defaults: &Defaults, last_local_second: &mut i64) -> Result<(), &'static str> {
        self.complete_numbers(defaults, last_local_second)?;
        self.url.finish(self.record, defaults);
        Ok(())
    }

    /// The same, with short cuts for the usual request.
    #[inline(always)]
    pub fn finish_usual(&mut self, defaults: &Defaults, last_local_second: &mut i64) -> Result<(), &'static str> {
        self.complete_numbers(defaults, last_local_second)?;
        self.url.finish_usual(self.record, defaults);
        Ok(())
    }

    #[inline(always)]
    fn complete_numbers(&mut self, defaults: &Defaults, last_local_second: &mut i64) -> Result<(), &'static str> {
        let lasted = self.record.number(Number::Duration);
        let end = self.end.instant(defaults, 0, last_local_second);
        let start = match end {
            Some(end) => self.start.instant_before(defaults, end),
            None => self.start.instant(defaults, lasted.unwrap_or(0), last_local_second),
        };
        let duration = lasted.or_else(|| end?.checked_sub(start?));
        let end = end.or_else(|| Some(start? + duration.unwrap_or(0))).filter(|&end| end < LATEST).ok_or("a time")?;
        self.record.set_number(Number::End, Some(end));
        self.record.set_number(Number::Duration, duration.filter(|&duration| duration <= end));
        self.complete_sizes(defaults);
        Ok(())
    }

    #[inline(always)]
    fn complete_sizes(&mut self, defaults: &Defaults) {
        let sizes = [Number::TotalBytes, Number::EntityBytes, Number::HeaderBytes];
        let record = &mut *self.record;
        match sizes.map(|size| record.number(size)) {
            [None, Some(body), Some(header)] => {
                record.set_number(Number::TotalBytes, Some(MAX_BYTES.min(body + header)))
            }
            [None, Some(body), None] if defaults.body_size_as_total => {
                record.set_number(Number::TotalBytes, Some(body))
            }
            [Some(total), Some(body), None] => record.set_number(Number::HeaderBytes, total.checked_sub(body)),
            [Some(total), None, Some(header)] => record.set_number(Number::EntityBytes, total.checked_sub(header)),
            _ => {}
        }
    }
}
