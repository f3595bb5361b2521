//! What the targets in `fuzz/` do with an input. Each panics if it finds a fault.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use crate::base::quantity::{Period, Size};
use crate::base::record::{Record, Slot, Text, Wanted};
use crate::base::time::Timestamp;
use crate::base::{address, uri};
use crate::config::plan::Plan;
use crate::config::plan::environment::Nowhere;
use crate::config::written::{Loaded, variables};
use crate::format::access_log::{Defaults, Format, Kind, Line, Marks, Parser, State};
use crate::format::codec::{Decoder, Encoder, RecordType, Row, Workspace};
use crate::format::container::{self, Description, Hints, Summary};
use crate::format::document::Document;
use crate::format::transform::{Nonces, Operation, Rule, Rules, Substitution};
use crate::format::{atom, cmcd, route, usage};
use crate::gateway::metering::{METER, Offer, Terms};
use crate::gateway::{self, pricing};

fn first_line(data: &[u8]) -> (&[u8], &[u8]) {
    memchr::memchr(b'\n', data).map_or((data, &[]), |end| (&data[..end], &data[end + 1..]))
}

fn encoders(rules: &Rules) -> Vec<Encoder> {
    let encoder = |name: String| Encoder::new(RecordType::named(&name, &[]).expect("a standard name"), rules, |_| true);
    RecordType::standard_names().into_iter().map(encoder).collect()
}

/// The record as its receiver reads it.
fn received(encoder: &Encoder, record: &Record) -> Record {
    let mut written = Vec::new();
    encoder.encode(record, &mut Workspace::new(Nonces::new([0; 32])), &mut written);
    let mut back = Record::default();
    Decoder::new(encoder.record_type()).decode(&written).expect("what was written can be read").to_record(&mut back);
    back
}

fn log_format(kind: Kind, text: &str) -> Option<Arc<Format>> {
    let mut wanted = Wanted::default();
    wanted.add(&Slot::Text(Text::UserAgent));
    wanted.add(&Slot::Text(Text::Referer));
    Format::new(kind, Some(text), Vec::new(), Defaults::default(), wanted).ok().map(Arc::new)
}

/// A format, which may be empty, on the first line, and then a log. Each request must bill the same in each record type.
pub fn access_log(data: &[u8]) {
    static ENCODERS: LazyLock<Vec<Encoder>> = LazyLock::new(|| encoders(&Rules::default()));
    static STOCK: LazyLock<Option<Arc<Format>>> = LazyLock::new(|| log_format(Kind::Auto, ""));
    let (first, log) = first_line(data);
    let first = String::from_utf8_lossy(first);
    let (kind, text) = first.split_once(' ').unwrap_or_default();
    let format = if text.is_empty() { STOCK.clone() } else { log_format(kind.parse().unwrap_or_default(), text) };
    let Some(format) = format else { return };
    let [mut parser, mut general] = [(); 2].map(|()| Parser::new(Arc::clone(&format), State::default()));
    parser.look_ahead(log);
    general.look_ahead(log);
    let mut record = Record::default();
    let mut expected = Record::default();
    for line in Marks::default().lines(log) {
        let outcome = parser.parse_marked(&line, &mut record);
        assert_eq!(outcome, general.parse(line.bytes(), &mut expected));
        assert_eq!(parser.state(), general.state());
        if outcome != Line::Request {
            continue;
        }
        assert_eq!(packed(&record), packed(&expected));
        for encoder in ENCODERS.iter() {
            assert_eq!(received(encoder, &record).billed_bytes().unwrap_or(0), encoder.billed(&record).bytes);
        }
    }
}

fn packed(record: &Record) -> Vec<u8> {
    let mut bytes = Vec::new();
    record.pack(&mut bytes);
    bytes
}

/// Verifying a file and storing it must find the same records.
fn read_both_ways(file: &[u8], hints: &Hints) {
    let mut record = Record::default();
    let mut visit = |row: &Row| {
        row.to_record(&mut record);
        row.push_json(|_, _| None, &mut Vec::new());
        Ok(())
    };
    let mut verified = Summary::default();
    let mut stored = Summary::default();
    let is_valid = container::read(file, hints, &mut verified, None).is_ok();
    assert_eq!(container::read(file, hints, &mut stored, Some(&mut visit)).is_ok(), is_valid);
    assert_eq!((verified.records, verified.rejected), (stored.records, stored.rejected));
}

/// A partner's file.
pub fn container(data: &[u8]) {
    read_both_ways(data, &Hints::default());
    _ = container::is_container(data);
    _ = container::add_established_origin(data, "origin", Vec::new());
}

/// A partner's sidecar on the first line, and then its file.
pub fn sidecar(data: &[u8]) {
    let (sidecar, file) = first_line(data);
    let Ok(description) = Description::from_json(sidecar) else { return };
    Description::from_json(description.to_json().as_bytes()).expect("a relay's copy of a sidecar can be read");
    read_both_ways(file, &Hints { description, ..Hints::default() });
}

/// A session id, a URL and a user agent, each on a line, with a transform that empties the id. Taking out its copies
/// must leave the host alone, and a field that is nothing but the id must be empty.
pub fn privacy(data: &[u8]) {
    static ENCODERS: LazyLock<Vec<Encoder>> = LazyLock::new(|| {
        let rule = Rule {
            fields: vec![Slot::Text(Text::SessionId)],
            operations: vec![Operation::Truncate(0)],
            public: serde_json::Value::Null,
            key_digest: String::new(),
        };
        encoders(&Rules { rules: vec![rule], waived: Vec::new() })
    });
    let (session, rest) = first_line(data);
    let (target, agent) = first_line(rest);
    let mut record = Record::default();
    record.set_text(Text::SessionId, session);
    record.set_text(Text::Uri, &[b"http://cdn.example/", target].concat());
    let mut escaped = Vec::new();
    uri::percent_encode(session, |byte| !byte.is_ascii_alphanumeric(), &mut escaped);
    record.set_text(Text::Referer, &escaped);
    record.set_text(Text::UserAgent, agent);
    for encoder in ENCODERS.iter() {
        let back = received(encoder, &record);
        let url = back.text(Text::Uri).or(back.upstream_uri()).unwrap_or_default();
        assert!(url.starts_with(b"http://cdn.example"), "{}", url.escape_ascii());
        assert!(session.len() < 7 || back.text(Text::Referer).is_none_or(<[u8]>::is_empty));
    }
}

/// A config, with a gateway's key or the CDNI metadata that a partner may supply in it.
pub fn document(data: &[u8]) {
    let Ok(mut document) = Document::parse("config", data) else { return };
    _ = variables::expand(&mut document, &|name| Some(name.into()));
    _ = document.clone().join(document.clone());
    let Ok(loaded) = Loaded::new(document, Path::new("")) else { return };
    _ = Plan::compile(&loaded, &Nowhere, crate::transport::ALL);
    _ = gateway::plan::Plan::compile(&loaded, &Nowhere);
}

/// The small languages: feeds, usage reports, headers, paths, patterns, templates, times and addresses.
pub fn text(data: &[u8]) {
    let Ok(text) = std::str::from_utf8(data) else { return };
    let (first, rest) = text.split_once('\n').unwrap_or((text, ""));
    _ = atom::read(text, &"https://edge.example/feed".parse().expect("a URL"));
    _ = usage::parse(data);
    _ = usage::link_target(first);
    _ = cmcd::session_in_uri(first.as_bytes(), &mut Vec::new());
    _ = first.parse::<Timestamp>();
    _ = first.parse::<container::Template>();
    _ = first.parse::<route::HostPattern>();
    _ = first.parse::<Period>();
    _ = serde_json::from_value::<Size>(first.into());
    _ = route::PathPattern::new(first, false).map(|pattern| pattern.matches(rest.as_bytes()));
    _ = first.parse::<Substitution>().map(|found| found.apply(rest.as_bytes(), &mut Vec::new()));
    if let Ok(expected) = first.parse::<std::net::IpAddr>() {
        assert_eq!(address::parse(first.as_bytes()), Some(expected.to_canonical()));
    }
    gateway_text(first);
}

fn gateway_text(text: &str) {
    let price = pricing::Price::new("USD".to_owned(), pricing::Unit::Cpm, 5000, &[], None);
    _ = price.is_met_by(text.as_bytes(), Timestamp::EARLIEST);
    _ = pricing::Unit::Request.read(text);
    if let Some(path) = pricing::path::Path::read(text) {
        assert_eq!(pricing::path::Path::read(&path.normal), Some(path));
    }
    if let Ok(meter) = text.parse() {
        let fields = [(http::header::CONNECTION, http::HeaderValue::from_static("meter")), (METER, meter)];
        let headers = fields.into_iter().collect();
        _ = Offer::read(http::Version::HTTP_11, &headers);
        _ = Terms::read(http::Version::HTTP_11, &headers);
    }
}

#[cfg(test)]
mod tests {
    /// Each target's own assertions are the check.
    #[test]
    fn no_target_finds_a_fault_in_the_samples_or_their_beginnings() {
        let samples = [
            concat!("\n", r#"192.0.2.1 - - [01/Mar/2026:12:00:00 +0000] "GET /a?b=%22 HTTP/1.1" 200 5 "-" "tv""#),
            "{\"metadata\":{\"record-type\":\"opencaching_minimal_csv_v1\"}}\n1772366400000000000,a,/b,200,5,c,0,0",
            "6e2fb550c45711e9bb97\nv?CMCD=sid%3D%226e2fb550c45711e9bb97%22\n6E2FB550C45711E9BB97",
            "gateway: {role: cache, listen: '127.0.0.1:1', upstream: 'http://localhost', allow-plaintext: true}",
        ];
        for target in
            [super::access_log, super::container, super::document, super::privacy, super::sidecar, super::text]
        {
            for sample in samples.map(str::as_bytes) {
                (0..=sample.len()).step_by(3).for_each(|cut| target(&sample[..sample.len() - cut]));
            }
        }
    }
}
