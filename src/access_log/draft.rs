//! Gathers the variables of one line, in any order, and makes a record of them.

use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::TimeZone;

use super::var::{CHOSEN, Escape, Moment, Rank, TimeForm, Var, is_hit};
use crate::record::{MAX_BYTES, Number, Record, Slot, Span, Text};
use crate::time::{self, DAY_SECONDS, LATEST, MILLISECOND, Nanos, SECOND, Written};
use crate::uri;

/// What an input assumes where its lines are silent.
#[derive(Clone, Debug)]
pub struct Defaults {
    pub host: Option<String>,
    pub https: bool,
    /// The zone of times that name none.
    pub zone: TimeZone,
    /// Whether the zone was chosen, and so holds even for formats that are UTC by convention.
    pub zone_is_chosen: bool,
    pub body_size_as_total: bool,
}

impl Default for Defaults {
    fn default() -> Defaults {
        Defaults { host: None, https: false, zone: TimeZone::UTC, zone_is_chosen: false, body_size_as_total: false }
    }
}

/// One moment of a request, which may be spread over several variables.
#[derive(Clone, Copy, Default)]
struct Clock {
    whole: Option<Written>,
    days: Option<i64>,
    seconds_of_day: Option<i64>,
    fraction: Option<Nanos>,
    offset_seconds: Option<i32>,
    is_utc: bool,
}

impl Clock {
    /// Keeps the more exact of two readings of the same moment.
    fn set_whole(&mut self, written: Written) {
        let merit = |written: &Written| (written.fraction.is_some(), written.offset_seconds.is_some());
        if self.whole.is_none_or(|known| merit(&written) > merit(&known)) {
            self.whole = Some(written);
        }
    }

    fn set_epoch(&mut self, text: &[u8], unit: Nanos) -> Option<()> {
        let nanos = time::parse_decimal(text, unit)?;
        let fraction = (unit < SECOND || text.contains(&b'.')).then_some(nanos % SECOND);
        self.set_whole(Written { wall_seconds: (nanos / SECOND) as i64, fraction, offset_seconds: Some(0) });
        Some(())
    }

    fn set(&mut self, form: &TimeForm, text: &[u8]) -> Option<()> {
        let whole = |(written, length): (Written, usize)| (length == text.len()).then_some(written);
        match form {
            TimeForm::Clf => self.set_whole(whole(time::clf_prefix(text)?)?),
            TimeForm::Iso => self.set_whole(whole(time::iso_prefix(text)?)?),
            TimeForm::Epoch(unit) => self.set_epoch(text, *unit)?,
            TimeForm::Any => match time::iso_prefix(text).or_else(|| time::clf_prefix(text)) {
                Some(found) => self.set_whole(whole(found)?),
                None => self.set_epoch(text, epoch_unit(text)?)?,
            },
            TimeForm::Date => self.days = Some(time::date_prefix(text).filter(|_| text.len() == 10)?),
            TimeForm::Clock => {
                let (seconds, fraction, _) = time::clock_prefix(text).filter(|found| found.2 == text.len())?;
                self.seconds_of_day = Some(seconds);
                self.fraction = fraction.or(self.fraction);
            }
            TimeForm::Fraction(unit) => {
                self.fraction = Some(time::parse_integer(text)?.checked_mul(*unit).filter(|&nanos| nanos < SECOND)?);
            }
            TimeForm::Pattern(pattern) => self.set_parts(&BrokenDownTime::parse(&**pattern, text).ok()?)?,
        }
        Some(())
    }

    fn set_parts(&mut self, parts: &BrokenDownTime) -> Option<()> {
        if let Some(instant) = parts.timestamp() {
            self.set_whole(Written { wall_seconds: instant.as_second(), fraction: None, offset_seconds: Some(0) });
        }
        if let Ok(date) = parts.to_date() {
            self.days = time::days(date.year().try_into().ok()?, date.month() as u32, date.day() as u32);
        }
        if let (Some(_), Ok(clock)) = (parts.hour(), parts.to_time()) {
            let seconds = i64::from(clock.hour()) * 3600 + i64::from(clock.minute()) * 60;
            self.seconds_of_day = Some(seconds + i64::from(clock.second()));
        }
        self.fraction = parts.subsec_nanosecond().map(|nanos| nanos as u64).or(self.fraction);
        self.offset_seconds = parts.offset().map(|offset| offset.seconds()).or(self.offset_seconds);
        Some(())
    }

    fn instant(&self, defaults: &Defaults, last_local_second: &mut i64) -> Option<Nanos> {
        let mut written = self.whole.or_else(|| {
            let wall_seconds = self.days? * DAY_SECONDS as i64 + self.seconds_of_day?;
            Some(Written { wall_seconds, fraction: None, offset_seconds: None })
        })?;
        written.fraction = written.fraction.or(self.fraction);
        written.offset_seconds = written.offset_seconds.or(self.offset_seconds);
        if written.offset_seconds.is_none() && (defaults.zone_is_chosen || !self.is_utc) {
            *last_local_second = in_zone(written.wall_seconds, &defaults.zone, *last_local_second)?;
            written.wall_seconds = *last_local_second;
        }
        written.instant()
    }
}

/// The unit that puts a count since the epoch between the years 1973 and 2200.
fn epoch_unit(text: &[u8]) -> Option<Nanos> {
    match text.iter().take_while(|byte| byte.is_ascii_digit()).count() {
        9..=10 => Some(SECOND),
        12..=13 => Some(MILLISECOND),
        15..=16 => Some(1000),
        18..=19 => Some(1),
        _ => None,
    }
}

/// The UTC second of a wall-clock time. In the hour that autumn repeats, a log that has stepped
/// back by more than ten minutes since its last line is in the second pass.
fn in_zone(wall_seconds: i64, zone: &TimeZone, last_second: i64) -> Option<i64> {
    let wall = TimeZone::UTC.to_datetime(jiff::Timestamp::from_second(wall_seconds).ok()?);
    let earlier = zone.to_ambiguous_timestamp(wall).compatible().ok()?.as_second();
    if earlier >= last_second - 600 {
        return Some(earlier);
    }
    let later = zone.to_ambiguous_timestamp(wall).later().ok()?.as_second();
    Some(if later >= last_second - 600 { later } else { earlier })
}

#[derive(Clone, Copy, Default)]
struct Ranks {
    duration: Rank,
    status: Rank,
    client: Rank,
    target: Rank,
    host: Rank,
}

fn wins(best: &mut Rank, rank: Rank) -> bool {
    let wins = rank > *best;
    *best = rank.max(*best);
    wins
}

pub struct Draft<'r> {
    record: &'r mut Record,
    start: Clock,
    end: Clock,
    ranks: Ranks,
    request_line: Option<Span>,
    target: Option<Span>,
    path: Option<Span>,
    query: Option<Span>,
    host: Option<Span>,
    https: Option<bool>,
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

fn status(text: &[u8]) -> Option<u64> {
    time::parse_integer(text).filter(|&code| code < 1000)
}

/// An effective request URI has no `user:password@` (RFC 7230 section 2.7.1), whatever the client sent.
fn without_credentials(record: &mut Record, target: Span) -> Span {
    let text = record.bytes(target);
    let user = uri::authority(text)
        .and_then(|authority| Some(authority.start..authority.start + memchr::memrchr(b'@', &text[authority])? + 1));
    let Some(user) = user else { return target };
    let parts = [target.part(0..user.start), target.part(user.end..text.len())];
    record.append(|buffer| parts.iter().for_each(|part| buffer.extend_from_within(part.range())))
}

impl<'r> Draft<'r> {
    pub fn new(record: &'r mut Record) -> Draft<'r> {
        record.clear();
        let (start, end, ranks) = Default::default();
        Draft {
            record,
            start,
            end,
            ranks,
            request_line: None,
            target: None,
            path: None,
            query: None,
            host: None,
            https: None,
        }
    }

    /// Takes one variable. An error says what was expected; only the values that a bill rests on can fail.
    pub fn set(&mut self, var: &Var, text: &[u8], escape: Escape) -> Result<(), &'static str> {
        match var {
            Var::Time(..) | Var::UtcTime(..) | Var::Duration(..) | Var::Status(_) | Var::Size(_) | Var::Port
                if is_unknown_number(text) => {}
            Var::Time(form, moment) | Var::UtcTime(form, moment) => {
                let clock = if *moment == Moment::Start { &mut self.start } else { &mut self.end };
                clock.is_utc |= matches!(var, Var::UtcTime(..));
                clock.set(form, text).ok_or("a time")?;
            }
            Var::Duration(unit, rank) => {
                if let Some(nanos) = time::parse_decimal(unsigned(text), *unit)
                    && wins(&mut self.ranks.duration, *rank)
                {
                    self.record.set_number(Number::Duration, Some(nanos));
                }
            }
            Var::Millis(number, unit) => {
                let sum = list(text)
                    .try_fold(0, |sum: u64, item| sum.checked_add(time::parse_decimal(unsigned(item), *unit)?));
                let known = *number == Number::UpstreamMs || list(text).next().is_some();
                self.record.set_number(*number, sum.filter(|_| known).map(|nanos| nanos / MILLISECOND));
            }
            Var::Status(rank) => {
                let code = status(text).ok_or("a status code")?;
                if code != 0 && wins(&mut self.ranks.status, *rank) {
                    self.record.set_number(Number::Status, Some(code));
                }
            }
            Var::Size(number) => self.record.set_number(*number, Some(size(text).ok_or("a size")?)),
            Var::Sum(number) => {
                let sum =
                    size(text).or_else(|| list(text).try_fold(0, |sum, item| Some(MAX_BYTES.min(sum + size(item)?))));
                self.record.set_number(*number, Some(sum.ok_or("a size")?));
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
            Var::Text(slot) if text == b"-" && escape == Escape::Json && slot.as_header().is_some() => {
                self.set_text(var, text, escape);
            }
            _ if text.is_empty() || text == b"-" => {}
            _ => self.set_text(var, text, escape),
        }
        Ok(())
    }

    fn set_text(&mut self, var: &Var, text: &[u8], escape: Escape) {
        let record = &mut *self.record;
        let mut store = || Some(record.append(|buffer| escape.undo(text, buffer)));
        match var {
            Var::Client(rank) if wins(&mut self.ranks.client, *rank) => {
                let client = store();
                record.set_span(Text::ClientIp, client);
            }
            Var::Target(rank) if wins(&mut self.ranks.target, *rank) => self.target = store(),
            Var::Host(rank) if wins(&mut self.ranks.host, *rank) => self.host = store(),
            Var::RequestLine => self.request_line = store(),
            Var::Path => self.path = store(),
            Var::Query => self.query = store(),
            Var::Scheme => self.https = Some(text.eq_ignore_ascii_case(b"https") || text.eq_ignore_ascii_case(b"wss")),
            Var::Tls => self.https = self.https.or(Some(!matches!(text, b"off" | b"0" | b"false"))),
            Var::HaproxyFrontend => self.https = self.https.or(Some(text.ends_with(b"~"))),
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
            Var::Cache => {
                record.set_number(Number::Cached, is_hit(text).map(u64::from).or(record.number(Number::Cached)))
            }
            Var::HaproxyServer if text != b"<NOSRV>" => {
                record.set_number(Number::Cached, Some(u64::from(text == b"<CACHE>")))
            }
            Var::Text(slot) => {
                let value = store();
                record.set_slot(slot, value);
            }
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

    /// Completes the record. A line with no time cannot be billed, and is an error.
    pub fn finish(mut self, defaults: &Defaults, last_local_second: &mut i64) -> Result<(), &'static str> {
        let start = self.start.instant(defaults, last_local_second);
        let end = self.end.instant(defaults, last_local_second);
        let duration = self.record.number(Number::Duration).or_else(|| end?.checked_sub(start?));
        let end = end.or_else(|| Some(start? + duration.unwrap_or(0))).filter(|&end| end < LATEST).ok_or("a time")?;
        self.record.set_number(Number::End, Some(end));
        self.record.set_number(Number::Duration, duration.filter(|&duration| duration <= end));
        self.complete_sizes(defaults);
        self.split_request_line();
        self.compose_uri(defaults);
        Ok(())
    }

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

    /// Takes what there is of `METHOD target HTTP/x`. Clients send anything, a TLS handshake included.
    fn split_request_line(&mut self) {
        let Some(span) = self.request_line else { return };
        let line = self.record.bytes(span);
        let Some(first_space) = line.iter().position(|&byte| byte == b' ') else { return };
        let last_space = line.iter().rposition(|&byte| byte == b' ').unwrap_or(first_space);
        let has_protocol = last_space > first_space
            && line[last_space + 1..]
                .strip_prefix(b"HTTP/")
                .is_some_and(|version| version.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.')));
        let method = &line[..first_space];
        let is_method = |byte: &u8| {
            byte.is_ascii_uppercase() || b"-_".contains(byte) || (has_protocol && byte.is_ascii_alphanumeric())
        };
        if !method.iter().all(is_method) {
            return;
        }
        let has_method = !matches!(method, b"" | b"-");
        let end = if has_protocol { last_space } else { line.len() };
        let start = (first_space + 1..end).find(|&at| line[at] != b' ').unwrap_or(end);
        let (target, length) = (&line[start..end], line.len());
        if self.target.is_none() && !matches!(target, b"" | b"-") {
            self.target = Some(span.part(start..end));
        }
        if has_method && self.record.span(Text::Method).is_none() {
            self.record.set_span(Text::Method, Some(span.part(0..first_space)));
        }
        if has_protocol && self.record.span(Text::Protocol).is_none() {
            self.record.set_span(Text::Protocol, Some(span.part(last_space + 1..length)));
        }
    }

    /// Builds the effective request URI (RFC 7230 section 5.5), and finds the host to route by.
    fn compose_uri(&mut self, defaults: &Defaults) {
        let record = &mut *self.record;
        let target = self.target.or(self.path).map(|target| without_credentials(record, target));
        let own_authority = target.and_then(|target| Some(target.part(uri::authority(record.bytes(target))?)));
        let logged_host = self.host.filter(|&host| record.bytes(host) != b"_");
        let chosen_host = logged_host.filter(|_| self.ranks.host == CHOSEN);
        let authority = chosen_host
            .or(own_authority.filter(|authority| !authority.range().is_empty()))
            .or(logged_host)
            .or_else(|| defaults.host.as_ref().map(|host| record.store(host.as_bytes())));
        if let Some(authority) = authority {
            record.set_host_from(authority);
        }
        let Some(target) = target else { return };
        // Traffic Server logs a path without its first slash.
        let lacks_slash = self.target.is_none() && own_authority.is_none() && !record.bytes(target).starts_with(b"/");
        let authority = authority.filter(|_| lacks_slash || record.bytes(target).starts_with(b"/"));
        let query = self.query.filter(|_| !record.bytes(target).contains(&b'?'));
        if authority.is_none() && query.is_none() && !lacks_slash {
            return record.set_span(Text::Uri, Some(target));
        }
        let https = self.https.unwrap_or(defaults.https || record.number(Number::ServerPort) == Some(443));
        let uri = record.append(|buffer| {
            if let Some(authority) = authority {
                buffer.extend_from_slice(if https { b"https://" } else { b"http://" });
                buffer.extend_from_within(authority.range());
            }
            if lacks_slash {
                buffer.push(b'/');
            }
            buffer.extend_from_within(target.range());
            if let Some(query) = query {
                if buffer.get(query.range().start) != Some(&b'?') {
                    buffer.push(b'?');
                }
                buffer.extend_from_within(query.range());
            }
        });
        record.set_span(Text::Uri, Some(uri));
    }
}
