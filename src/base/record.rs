//! One request, whatever format it came from or goes to.
//!
//! A [`Record`] owns one buffer that holds all its text, and is cleared and filled again for each
//! line, so the hot path allocates nothing.

use std::ops::Range;

/// The text values that have a place of their own. [`Record::pack`] goes by their order, so a new one comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Text {
    ClientIp,
    GroupId,
    ServerIp,
    ServerName,
    Method,
    /// The URI that the client asked for.
    Uri,
    /// The URI as the upstream CDN knows it. Absent when it is the same as [`Text::Uri`].
    UpstreamUri,
    Protocol,
    Ccid,
    SessionId,
    ShortName,
    /// The host that routing goes by: lower case, with no port. No format writes it.
    Host,
    UserAgent,
    Referer,
    Range,
    ContentType,
    /// The id that a CDN's own log gives the request. No format writes it.
    RequestId,
}
const TEXTS: usize = Text::RequestId as usize + 1;

/// The numeric values. Times and durations are nanoseconds unless the name says otherwise. A new one comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Number {
    /// When the response was complete, since the Unix epoch.
    End,
    Duration,
    Status,
    TotalBytes,
    EntityBytes,
    HeaderBytes,
    ServerPort,
    /// 1 for a cache hit, 0 for a miss.
    Cached,
    /// 1 for a hit that the origin was asked about first. No format writes it.
    Revalidated,
    FirstByteMs,
    SessionMs,
    UpstreamMs,
    UpstreamHeaderBytes,
    UpstreamBytes,
    UpstreamStatus,
}
const NUMBERS: usize = Number::UpstreamStatus as usize + 1;

/// The largest size that a record may state: a petabyte. It keeps sums far from overflow.
pub const MAX_BYTES: u64 = 1_000_000_000_000_000;

/// Where a named value belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Request,
    Response,
    /// A column that no specification defines, kept under its own name.
    Unknown,
}

/// The address of any text value in a record.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Slot {
    Text(Text),
    /// Header names are in lower case, and never one of those that [`Text`] has.
    Named(Side, Box<str>),
}

impl Slot {
    pub fn header(side: Side, name: &str) -> Slot {
        let name = name.to_ascii_lowercase();
        match (side, name.as_str()) {
            (Side::Request, "user-agent") => Slot::Text(Text::UserAgent),
            (Side::Request, "referer") => Slot::Text(Text::Referer),
            (Side::Request, "range") => Slot::Text(Text::Range),
            (Side::Response, "content-type") => Slot::Text(Text::ContentType),
            _ => Slot::Named(side, name.into()),
        }
    }

    /// The side and lower-case name, if this is an HTTP header.
    pub fn as_header(&self) -> Option<(Side, &str)> {
        match self {
            Slot::Text(Text::UserAgent) => Some((Side::Request, "user-agent")),
            Slot::Text(Text::Referer) => Some((Side::Request, "referer")),
            Slot::Text(Text::Range) => Some((Side::Request, "range")),
            Slot::Text(Text::ContentType) => Some((Side::Response, "content-type")),
            Slot::Named(Side::Unknown, _) | Slot::Text(_) => None,
            Slot::Named(side, name) => Some((*side, name)),
        }
    }
}

/// A part of a record's buffer. It is valid until the record is cleared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// Stands for an absent text. It is smaller than an `Option`, and a record's texts are copied for each line.
    const ABSENT: Span = Span { start: u32::MAX, end: u32::MAX };

    #[inline]
    pub fn new(range: Range<usize>) -> Span {
        Span { start: range.start as u32, end: range.end as u32 }
    }

    #[inline]
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// The part of this span that `within` names, counted from the span's start.
    #[inline]
    pub fn part(self, within: Range<usize>) -> Span {
        let start = self.start as usize;
        Span::new(start + within.start..start + within.end)
    }
}

#[derive(Clone, Copy, Debug)]
struct Named {
    side: Side,
    name: Span,
    value: Span,
}

const ABSENT: u64 = u64::MAX;

#[derive(Debug)]
pub struct Record {
    /// Only grows until `clear`, so that spans stay valid. Readers refuse lines long before 4 GiB.
    buffer: Vec<u8>,
    texts: [Span; TEXTS],
    numbers: [u64; NUMBERS],
    named: Vec<Named>,
}

impl Default for Record {
    fn default() -> Record {
        Record { buffer: Vec::new(), texts: [Span::ABSENT; TEXTS], numbers: [ABSENT; NUMBERS], named: Vec::new() }
    }
}

impl Record {
    #[inline]
    pub fn clear(&mut self) {
        self.buffer.clear();
        self.texts = [Span::ABSENT; TEXTS];
        self.numbers = [ABSENT; NUMBERS];
        self.named.clear();
    }

    /// Lets `change` set [`Text`] values, and then puts them back as they were.
    #[inline]
    pub fn temporarily<T>(&mut self, change: impl FnOnce(&mut Record) -> T) -> T {
        let texts = self.texts;
        let length = self.buffer.len();
        let outcome = change(self);
        self.texts = texts;
        self.buffer.truncate(length);
        outcome
    }

    #[inline]
    pub fn number(&self, number: Number) -> Option<u64> {
        Some(self.numbers[number as usize]).filter(|&value| value != ABSENT)
    }

    #[inline]
    pub fn set_number(&mut self, number: Number, value: Option<u64>) {
        self.numbers[number as usize] = value.unwrap_or(ABSENT);
    }

    pub fn copy_numbers(&mut self, other: &Record) {
        self.numbers = other.numbers;
    }

    #[inline]
    pub fn text(&self, text: Text) -> Option<&[u8]> {
        self.span(text).map(|span| self.bytes(span))
    }

    #[inline]
    pub fn span(&self, text: Text) -> Option<Span> {
        Some(self.texts[text as usize]).filter(|span| span.start != Span::ABSENT.start)
    }

    #[inline]
    pub fn set_span(&mut self, text: Text, span: Option<Span>) {
        self.texts[text as usize] = span.unwrap_or(Span::ABSENT);
    }

    #[inline]
    pub fn set_text(&mut self, text: Text, value: &[u8]) {
        let span = self.store(value);
        self.set_span(text, Some(span));
    }

    /// The length of all its text.
    #[inline]
    pub fn size(&self) -> usize {
        self.buffer.len()
    }

    #[inline]
    pub fn bytes(&self, span: Span) -> &[u8] {
        &self.buffer[span.range()]
    }

    /// A span's bytes and whatever follows them, if the buffer has that much. A fixed size is quicker to copy or search.
    #[inline(always)]
    pub fn block<const N: usize>(&self, span: Span) -> Option<&[u8; N]> {
        self.buffer.get(span.range().start..)?.first_chunk().filter(|_| span.range().len() <= N)
    }

    #[inline]
    pub fn store(&mut self, value: &[u8]) -> Span {
        self.append(|buffer| buffer.extend_from_slice(value))
    }

    /// Lets `write` add to the buffer, and returns what it added. `write` must only add.
    #[inline]
    pub fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Span {
        let start = self.buffer.len();
        write(&mut self.buffer);
        Span::new(start..self.buffer.len())
    }

    #[inline(always)]
    pub fn get(&self, slot: &Slot) -> Option<&[u8]> {
        self.slot_span(slot).map(|span| self.bytes(span))
    }

    #[inline(always)]
    pub fn slot_span(&self, slot: &Slot) -> Option<Span> {
        match slot {
            Slot::Text(text) => self.span(*text),
            Slot::Named(side, name) => self.position(*side, name).map(|at| self.named[at].value),
        }
    }

    pub fn set_slot(&mut self, slot: &Slot, value: Option<Span>) {
        match slot {
            Slot::Text(text) => self.set_span(*text, value),
            Slot::Named(side, name) => {
                if let Some(at) = self.position(*side, name) {
                    self.named.remove(at);
                }
                if let Some(value) = value {
                    let name = self.store(name.as_bytes());
                    self.named.push(Named { side: *side, name, value });
                }
            }
        }
    }

    /// Adds a value under a name that the record does not have yet.
    pub fn push_named(&mut self, side: Side, name: &[u8], value: &[u8]) {
        let name = self.store(name);
        let value = self.store(value);
        self.named.push(Named { side, name, value });
    }

    /// The side, name and value of everything that has no place of its own.
    pub fn named(&self) -> impl Iterator<Item = (Side, &[u8], &[u8])> {
        self.named.iter().map(|named| (named.side, self.bytes(named.name), self.bytes(named.value)))
    }

    #[inline(never)]
    fn position(&self, side: Side, name: &str) -> Option<usize> {
        self.named.iter().position(|named| named.side == side && self.bytes(named.name) == name.as_bytes())
    }

    /// RFC 7937's `u-uri`.
    #[inline]
    pub fn upstream_uri(&self) -> Option<&[u8]> {
        self.text(Text::UpstreamUri).or_else(|| self.text(Text::Uri))
    }

    /// The size that is billed: the whole response, or the body where only that is known.
    #[inline]
    pub fn billed_bytes(&self) -> Option<u64> {
        self.number(Number::TotalBytes).or_else(|| self.number(Number::EntityBytes))
    }

    /// Sets [`Text::Host`] from an authority such as `User@Example.COM.:8080`.
    pub fn set_host_from(&mut self, authority: Span) {
        let host = authority.part(crate::base::uri::host_of(self.bytes(authority)));
        let host = if crate::base::scan::has_any(self.bytes(host), |byte| byte.is_ascii_uppercase()) {
            self.append(|buffer| {
                let start = buffer.len();
                buffer.extend_from_within(host.range());
                buffer[start..].make_ascii_lowercase();
            })
        } else {
            host
        };
        self.set_span(Text::Host, Some(host).filter(|host| !host.range().is_empty()));
    }
}

/// A record as bytes, with nothing lost: a bit for each number and each text that it has, and then those values.
impl Record {
    pub fn pack(&self, out: &mut Vec<u8>) {
        let push_text = |text: &[u8], out: &mut Vec<u8>| {
            out.extend((text.len() as u32).to_le_bytes());
            out.extend_from_slice(text);
        };
        let has_number = (0..NUMBERS).map(|at| u32::from(self.numbers[at] != ABSENT) << at);
        let has_text = (0..TEXTS).map(|at| u32::from(self.texts[at] != Span::ABSENT) << at);
        out.extend(has_number.sum::<u32>().to_le_bytes());
        out.extend(has_text.sum::<u32>().to_le_bytes());
        self.numbers.iter().filter(|&&number| number != ABSENT).for_each(|number| out.extend(number.to_le_bytes()));
        self.texts.iter().filter(|&&span| span != Span::ABSENT).for_each(|&span| push_text(self.bytes(span), out));
        for (side, name, value) in self.named() {
            out.push(side as u8);
            push_text(name, out);
            push_text(value, out);
        }
    }

    /// `None` if the bytes are not from [`Record::pack`].
    pub fn unpack(&mut self, mut bytes: &[u8]) -> Option<()> {
        fn word(bytes: &mut &[u8]) -> Option<u32> {
            Some(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?))
        }
        fn text<'b>(bytes: &mut &'b [u8]) -> Option<&'b [u8]> {
            let length = word(bytes)?;
            bytes.split_off(..length as usize)
        }
        self.clear();
        let has_number = word(&mut bytes)?;
        let has_text = word(&mut bytes)?;
        for at in (0..NUMBERS).filter(|at| has_number >> at & 1 == 1) {
            self.numbers[at] = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
        }
        for at in (0..TEXTS).filter(|at| has_text >> at & 1 == 1) {
            self.texts[at] = self.store(text(&mut bytes)?);
        }
        while let Some(&side) = bytes.split_off_first() {
            let side = *[Side::Request, Side::Response, Side::Unknown].get(usize::from(side))?;
            let name = text(&mut bytes)?;
            self.push_named(side, name, text(&mut bytes)?);
        }
        Some(())
    }
}

/// The headers that anything downstream needs. A parser leaves the others alone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wanted(Vec<Slot>);

impl Wanted {
    pub fn add(&mut self, slot: &Slot) {
        if slot.as_header().is_some() && !self.0.contains(slot) {
            self.0.push(slot.clone());
        }
    }

    pub fn includes(&self, slot: &Slot) -> bool {
        slot.as_header().is_none() || self.0.contains(slot)
    }

    pub fn headers(&self) -> &[Slot] {
        &self.0
    }
}
