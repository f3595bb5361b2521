//! Takes a value that a transform hides out of the other fields of its record.
//!
//! A session id stands in the URL too, and a client's address in `X-Forwarded-For`. Each copy, in any letter case and
//! plain or percent-encoded, is replaced with what the transform makes of the value.

use std::ops::Range;

use crate::base::record::{Record, Side, Slot, Text};
use crate::base::{scan, uri};
use crate::format::cmcd;
use crate::format::transform::{Chain, Rules, Scratch};

/// A shorter value stands in any text by chance, so it is a copy only in quotes. The shortest address has 7 bytes.
const SHORTEST_BARE: usize = 7;
/// A longer one is a copy even inside a word.
const LONGEST_WORD: usize = 15;
/// How much replacements may add to a field. Further copies are only removed.
const MAX_GROWTH: usize = 4096;

/// The kinds of field that may hold a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Carrier {
    /// Its scheme and host stay, since a collector goes by them.
    Url,
    Text,
}

/// The fields that a destination's transforms name.
pub(super) struct Hidden {
    fields: Vec<(Slot, Chain)>,
    session_header: Slot,
}

#[derive(Default)]
pub(super) struct Buffers {
    scrubbed: Vec<u8>,
    spare: Vec<u8>,
    session: Vec<u8>,
}

impl Hidden {
    pub fn new(rules: &Rules) -> Hidden {
        let mut fields: Vec<(Slot, Chain)> = Vec::new();
        for slot in rules.rules.iter().flat_map(|rule| &rule.fields) {
            // The URLs inherit one another's transforms instead.
            let is_url = matches!(slot, Slot::Text(Text::Uri | Text::UpstreamUri));
            if !is_url && fields.iter().all(|(known, _)| known != slot) {
                fields.push((slot.clone(), rules.chain(slot)));
            }
        }
        Hidden { fields, session_header: Slot::header(Side::Request, cmcd::SESSION_HEADER) }
    }

    /// What a record must hold for its copies to be found, whether or not the record type has it.
    pub fn slots(&self) -> impl Iterator<Item = &Slot> {
        let slots = self.fields.iter().map(|(slot, _)| slot);
        let hides_session = slots.clone().any(|slot| *slot == Slot::Text(Text::SessionId));
        slots.chain(hides_session.then_some(&self.session_header))
    }

    /// How to scrub a field. `None` if it needs none, or its own transforms conceal it whole, or the config waives it.
    pub fn carrier(&self, slot: &Slot, rules: &Rules) -> Option<Carrier> {
        let carrier = match slot {
            Slot::Text(Text::Uri | Text::UpstreamUri) => Carrier::Url,
            Slot::Text(Text::Ccid | Text::SessionId) => Carrier::Text,
            header => header.as_header().map(|_| Carrier::Text)?,
        };
        let hides_another = self.fields.iter().any(|(hidden, _)| hidden != slot);
        (hides_another && !rules.stands_alone(slot)).then_some(carrier)
    }

    /// `text` is the value of the field `own`.
    pub fn scrub<'v>(
        &self,
        text: &'v [u8],
        (own, carrier): &(Slot, Carrier),
        record: &Record,
        buffers: &'v mut Buffers,
        scratch: &mut Scratch,
    ) -> &'v [u8] {
        let Buffers { scrubbed, spare, session } = buffers;
        let mut is_changed = false;
        for (slot, chain) in self.fields.iter().filter(|(slot, _)| slot != own) {
            let current = if is_changed { &scrubbed[..] } else { text };
            let value = self.value(slot, record, session);
            let Some(value) = value.filter(|value| may_have_copy(current, value)) else { continue };
            let start =
                if *carrier == Carrier::Url { uri::authority(text).map_or(0, |authority| authority.end) } else { 0 };
            let mut copies = Copies::new(current, start, value).peekable();
            if copies.peek().is_none() {
                continue;
            }
            let stand_in = chain.apply(value, scratch).unwrap_or_default();
            if stand_in != value {
                replace(current, copies, stand_in, *carrier, spare);
                std::mem::swap(scrubbed, spare);
                is_changed = true;
            }
        }
        if is_changed { scrubbed } else { text }
    }

    /// A record has its session id filled in only where some destination writes it.
    fn value<'v>(&self, slot: &Slot, record: &'v Record, decoded: &'v mut Vec<u8>) -> Option<&'v [u8]> {
        match record.get(slot) {
            None if *slot == Slot::Text(Text::SessionId) => {
                let header = record.get(&self.session_header);
                let in_header = header.and_then(|header| Some(&header[cmcd::session_in(header)?]));
                in_header.or_else(|| cmcd::session_in_uri(record.text(Text::Uri).or(record.upstream_uri())?, decoded))
            }
            value => value,
        }
    }
}

/// A text without the copies of a value that stand in it from `start` on. `None` means that it has none.
pub fn without_copies(text: &[u8], start: usize, value: &[u8]) -> Option<Vec<u8>> {
    let mut copies = Copies::new(text, start, value).peekable();
    copies.peek()?;
    let mut out = Vec::new();
    replace(text, copies, b"", Carrier::Text, &mut out);
    Some(out)
}

fn replace(
    text: &[u8],
    copies: impl Iterator<Item = Range<usize>>,
    stand_in: &[u8],
    carrier: Carrier,
    out: &mut Vec<u8>,
) {
    let is_unsafe = |byte: u8| carrier == Carrier::Url && !(byte.is_ascii_alphanumeric() || b"-._~:".contains(&byte));
    out.clear();
    let mut done = 0;
    for copy in copies {
        out.extend_from_slice(&text[done..copy.start]);
        if out.len() < copy.start + MAX_GROWTH {
            uri::percent_encode(stand_in, is_unsafe, out);
        }
        done = copy.end;
    }
    out.extend_from_slice(&text[done..]);
}

/// Where a value stands in a text.
struct Copies<'t> {
    text: &'t [u8],
    value: &'t [u8],
    at: usize,
    /// How many more bytes may be compared. A client could otherwise make the search take quadratic time.
    budget: usize,
}

/// The byte that a percent escape at the start of `text` stands for.
fn escaped(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else { return None };
    Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
}

/// False only if a text has no copy of a value. Nearly every text shows that at a glance.
#[inline]
fn may_have_copy(text: &[u8], value: &[u8]) -> bool {
    let (Some(&first), Some(&last)) = (value.first(), value.last()) else { return false };
    let Some(places) = (text.len() + 1).checked_sub(value.len()) else { return false };
    // With no escape, a copy is as long as the value.
    let starts = &text[..places];
    let ends = &text[value.len() - 1..];
    scan::has_any(text, |byte| byte == b'%')
        || scan::has_any_pair(starts, ends, |start, end| (start | 0x20 == first | 0x20) & (end | 0x20 == last | 0x20))
}

impl<'t> Copies<'t> {
    fn new(text: &'t [u8], start: usize, value: &'t [u8]) -> Copies<'t> {
        Copies { text, value, at: start, budget: 16 * text.len() + 1024 }
    }

    /// The end of the value, if it begins at `at`.
    fn end_of_match(&mut self, mut at: usize) -> Option<usize> {
        for wanted in self.value {
            self.budget = self.budget.saturating_sub(1);
            // A percent sign of the value's own stands as it is, or as `%25`.
            let is_escaped = escaped(&self.text[at..]).is_some_and(|byte| byte.eq_ignore_ascii_case(wanted));
            if !is_escaped && !self.text.get(at)?.eq_ignore_ascii_case(wanted) {
                return None;
            }
            at += if is_escaped { 3 } else { 1 };
        }
        Some(at)
    }

    /// Whether a match is the value itself, and not part of a longer word.
    fn is_set_off(&self, found: &Range<usize>) -> bool {
        let before = &self.text[..found.start];
        let after = &self.text[found.end..];
        let previous = before.last_chunk::<3>().and_then(|chunk| escaped(chunk)).or(before.last().copied());
        let next = escaped(after).or(after.first().copied());
        match self.value.len() {
            ..SHORTEST_BARE => previous == Some(b'"') && next == Some(b'"'),
            SHORTEST_BARE..=LONGEST_WORD => !previous.iter().chain(&next).any(u8::is_ascii_alphanumeric),
            _ => true,
        }
    }
}

impl Iterator for Copies<'_> {
    type Item = Range<usize>;

    fn next(&mut self) -> Option<Range<usize>> {
        let first = self.value.first()?;
        loop {
            let rest = self.text.get(self.at..).filter(|rest| rest.len() >= self.value.len())?;
            let start = self.at + memchr::memchr3(first.to_ascii_lowercase(), first.to_ascii_uppercase(), b'%', rest)?;
            let found = match self.budget {
                // What cannot be searched is not let through.
                0 => Some(start..self.text.len()),
                _ => self.end_of_match(start).map(|end| start..end).filter(|found| self.is_set_off(found)),
            };
            self.at = found.as_ref().map_or(start + 1, |found| found.end);
            if found.is_some() {
                return found;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::format::codec::{Custom, Encoder, Encoding, Field, RecordType, Workspace};
    use crate::format::transform::{HashFunction, Nonces, Operation, Rule};

    /// RFC 2202, the second case of HMAC-MD5.
    const SESSION: &str = "what do ya want for nothing?";
    const HASHED: &str = "750c783e6ab0b503eaa86e310a5db738";

    fn slot(name: &str) -> Slot {
        Field::any(name).unwrap().slot().unwrap()
    }

    fn hiding(name: &str, operation: Operation) -> Rules {
        let rule = Rule {
            fields: vec![slot(name)],
            operations: vec![operation],
            public: Value::Null,
            key_digest: String::new(),
        };
        Rules { rules: vec![rule], waived: Vec::new() }
    }

    fn hashing(name: &str) -> Rules {
        hiding(name, Operation::hash(HashFunction::Md5, b"Jefe").unwrap())
    }

    fn sent(rules: &Rules, values: &[(&str, &str)]) -> Value {
        let mut record = Record::default();
        for (name, value) in values {
            let span = record.append(|buffer| buffer.extend_from_slice(value.as_bytes()));
            record.set_slot(&slot(name), Some(span));
        }
        let fields = values.iter().map(|(name, _)| *name).chain(["timestamp-ns"]).map(str::to_owned).collect();
        let record_type = RecordType::custom(&Custom { name: "own".to_owned(), encoding: Encoding::Json, fields });
        let mut out = Vec::new();
        let mut workspace = Workspace::new(Nonces::new([0; 32]));
        Encoder::new(record_type.unwrap(), rules, |_| true).encode(&record, &mut workspace, &mut out);
        serde_json::from_slice(&out).unwrap()
    }

    #[test]
    fn a_hashed_session_id_leaves_in_no_url_or_header_even_if_it_is_not_a_field() {
        let url = |session: &str| format!("https://h/v?CMCD=br%3D8%2Csid%3D%22{session}%22&n=1");
        let (uri, header) = (url("what%20do%20YA%20want%20for%20nothing%3f"), format!("sid=\"{SESSION}\""));
        let values = [("cs-uri", &*uri), ("cs-hdr-Referer", &uri), ("cs-hdr-CMCD-Session", &header)];
        let expected = json!({
            "cs-uri": url(HASHED),
            "cs-hdr-Referer": url(HASHED),
            "cs-hdr-CMCD-Session": format!("sid=\"{HASHED}\""),
        });
        assert_eq!(sent(&hashing("s-sid"), &values), expected);
        let waived = Rules { waived: vec![slot("cs-uri")], ..hashing("s-sid") };
        assert_eq!(sent(&waived, &values)["cs-uri"], uri);
    }

    #[test]
    fn a_masked_address_is_masked_wherever_it_stands_but_in_the_host() {
        let rules = hiding("c-ip", Operation::MaskIp { v4: 8, v6: 0, only_addresses: false });
        let values = [
            ("c-ip", "192.0.2.7"),
            ("cs-uri", "http://192.0.2.7/a?ip=192.0.2.7&other=192.0.2.77"),
            ("cs-hdr-X-Forwarded-For", "192.0.2.7, 198.51.100.1"),
        ];
        let expected = json!({
            "c-ip": "192.0.2.0",
            "cs-uri": "http://192.0.2.7/a?ip=192.0.2.0&other=192.0.2.77",
            "cs-hdr-X-Forwarded-For": "192.0.2.0, 198.51.100.1",
        });
        assert_eq!(sent(&rules, &values), expected);
    }

    #[test]
    fn a_short_value_is_a_copy_only_in_quotes_and_a_failed_transform_removes_it() {
        let rules = hiding("s-sid", Operation::MaskIp { v4: 8, v6: 0, only_addresses: false });
        let values = [("s-sid", "1"), ("cs-uri", "/1/a?CMCD=sid%3D%221%22")];
        assert_eq!(sent(&rules, &values), json!({"cs-uri": "/1/a?CMCD=sid%3D%22%22"}));
    }

    #[test]
    fn the_glance_misses_no_copy_that_the_search_finds() {
        let mut random = fastrand::Rng::with_seed(2202);
        let mut found = 0;
        for _ in 0..5000 {
            let value: Vec<u8> = (0..random.usize(..24)).map(|_| b"aB1.\""[random.usize(..5)]).collect();
            let mut text: Vec<u8> = (0..random.usize(..60)).map(|_| b"ab/\""[random.usize(..4)]).collect();
            let at = random.usize(..=text.len());
            text.splice(at..at, value.to_ascii_uppercase());
            if Copies::new(&text, 0, &value).next().is_some() {
                assert!(may_have_copy(&text, &value), "{}", text.escape_ascii());
                found += 1;
            }
        }
        assert!(found > 1000, "{found}");
    }

    #[test]
    fn a_hostile_field_is_cut_and_never_grows_without_end() {
        let length = |session: &str, uri: &str| {
            sent(&hashing("s-sid"), &[("s-sid", session), ("cs-uri", uri)])["cs-uri"].as_str().unwrap().len()
        };
        let nearly = "a".repeat(100_000) + "b";
        assert!(length(&nearly, &("a".repeat(500_000) + "b")) < 1000);
        assert!(length("abcdefg", &"/abcdefg".repeat(10_000)) < 80_000 + 2 * MAX_GROWTH);
    }
}
