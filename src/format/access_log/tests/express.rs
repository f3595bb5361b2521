//! The express way against the general one, on real servers' lines and on damaged copies of them.

use std::sync::Arc;

use crate::base::record::{Record, Side, Slot, Wanted};
use crate::format::access_log::{Defaults, Format, Line, Marks, Parser, State};

const PIECES: [&[u8]; 30] = [
    b"",
    b" ",
    b"\"",
    b"-",
    b"\"-\"",
    b",",
    b", ",
    b" : ",
    b":",
    b".",
    b"0",
    b"7",
    b"+",
    b"e1",
    b"/",
    b"?",
    b"[",
    b"\t",
    b"\r",
    b"\\",
    b"\xff",
    b"X",
    b"@",
    b"null",
    b"(null)",
    b"%41",
    b"{",
    b"}",
    b"1234567890123456",
    b"[01/Mar/2026:13:00:00 +0100] \"",
];

/// A dialect, perhaps a format, and lines.
const SAMPLES: [(&str, &str, &str); 17] = [
    ("auto", "", include_str!("../../../../fixtures/demo.log")),
    ("combined", "", COMBINED),
    ("auto", "", COMBINED),
    ("auto", "", JSON),
    ("nginx", include_str!("../../../../formats/nginx.conf"), include_str!("../../../../fixtures/nginx.log")),
    ("apache", include_str!("../../../../formats/apache.conf"), include_str!("../../../../fixtures/apache.log")),
    ("varnish", include_str!("../../../../formats/varnish.format"), include_str!("../../../../fixtures/varnish.log")),
    ("squid", include_str!("../../../../formats/squid.conf"), include_str!("../../../../fixtures/squid.log")),
    ("haproxy", include_str!("../../../../formats/haproxy.cfg"), include_str!("../../../../fixtures/haproxy.log")),
    ("ats", include_str!("../../../../formats/ats.yaml"), include_str!("../../../../fixtures/ats.log")),
    ("caddy", "", include_str!("../../../../fixtures/caddy.log")),
    ("auto", "", include_str!("../../../../fixtures/logs/auto-host-first.log")),
    ("auto", "", include_str!("../../../../fixtures/logs/akamai-ds2-json.log")),
    ("auto", "", include_str!("../../../../fixtures/logs/cloudfront-json.log")),
    ("auto", "", include_str!("../../../../fixtures/logs/gcp-cdn.log")),
    ("cloudflare", "", include_str!("../../../../fixtures/logs/cloudflare-worker-subrequests.log")),
    (
        "nginx",
        r#"$request_id $msec,$status "$request_uri" $request_method $host $upstream_status $upstream_cache_status $bytes_sent"#,
        "e7a1c09b2f6d4e58a3b1c2d3e4f50617 1772366400.250,200 \"/a?b\" GET cdn.example 502, 200 MISS 4096\n\
         f0 1772366400.251,206 \"/c\" GET cdn.example - HIT 512",
    ),
];

const COMBINED: &str = r#"192.0.2.1 - - [01/Mar/2026:13:00:00 +0100] "GET /a?b=1 HTTP/1.1" 200 5 "-" "tv"
2001:db8::1 - jo [01/Mar/2026:13:00:01 +0100] "GET / HTTP/2.0" 304 - "https://a.example/" "Player/2.1 (TV)" "-"
cdn.example:443 192.0.2.1 - - [01/Mar/2026:13:00:01 +0100] "HEAD /a HTTP/1.0" 404 1234567 "-" "-"
192.0.2.1 - - [25/Oct/2026:02:30:00] "GET /a HTTP/1.1" 200 123456789"#;

const JSON: &str = r#"{"time":"2026-03-01T12:00:00Z","host":"cdn.example","request":"GET /a HTTP/1.1","status":200,"bytes_sent":1200,"request_time":0.250,"ok":true,"tags":[1,"x"],"client":{"ip":"192.0.2.1"},"http_referer":null,"http_user_agent":"-"}"#;

fn parser(kind: &str, text: &str, defaults: &Defaults) -> Parser {
    let mut wanted = Wanted::default();
    for name in ["user-agent", "referer", "x-forwarded-for"] {
        wanted.add(&Slot::header(Side::Request, name));
    }
    let format = Format::new(kind.parse().unwrap(), Some(text), Vec::new(), defaults.clone(), wanted).unwrap();
    Parser::new(Arc::new(format), State::default())
}

/// The lines as they are, and then many copies of them with up to two changes each.
fn damaged(lines: &str, random: &mut fastrand::Rng) -> Vec<u8> {
    let lines: Vec<&str> = lines.lines().take(20).collect();
    let mut text = (lines.join("\n") + "\n").into_bytes();
    for _ in 0..800 {
        let mut line = lines[random.usize(..lines.len())].as_bytes().to_vec();
        for _ in 0..random.u8(..3) {
            let is_delimiter = |byte: &u8| b" \",:".contains(byte);
            let mut start = random.usize(..=line.len());
            let mut end = line.len().min(start + random.usize(..3));
            // Half the changes take the place of a whole value.
            if random.bool() {
                start = line[..start].iter().rposition(is_delimiter).map_or(0, |at| at + 1);
                end = line[start..].iter().position(is_delimiter).map_or(line.len(), |at| start + at);
            }
            line.splice(start..end, PIECES[random.usize(..PIECES.len())].iter().copied());
        }
        text.extend(line);
        text.extend_from_slice(if random.u8(..8) == 0 { b"\r\n" } else { b"\n" });
    }
    text
}

fn packed(record: &Record) -> String {
    let mut bytes = Vec::new();
    record.pack(&mut bytes);
    bytes.escape_ascii().to_string()
}

#[test]
fn a_marked_line_reads_as_any_line_does() {
    let mut random = fastrand::Rng::with_seed(std::env::var("CDNILOG_SEED").map_or(20, |seed| seed.parse().unwrap()));
    let zone = jiff::tz::TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let others = Defaults { host: Some("own.example".to_owned()), https: true, zone, ..Defaults::default() };
    let mut marks = Marks::default();
    for (kind, format, lines) in SAMPLES {
        let mut express = 0;
        for defaults in [&Defaults::default(), &others] {
            let text = damaged(lines, &mut random);
            let (mut general, mut quick) = (parser(kind, format, defaults), parser(kind, format, defaults));
            general.look_ahead(lines.as_bytes());
            quick.look_ahead(lines.as_bytes());
            let (mut expected, mut found) = (Record::default(), Record::default());
            for line in marks.lines(&text) {
                let shown = line.bytes().escape_ascii();
                let outcome = general.parse(line.bytes(), &mut expected);
                assert_eq!(quick.parse_marked(&line, &mut found), outcome, "{shown}");
                assert_eq!(quick.state(), general.state(), "{shown}");
                if outcome == Line::Request {
                    assert_eq!(packed(&found), packed(&expected), "{shown}");
                    // Only the express way keeps the whole line in the record.
                    express += usize::from(found.size() != expected.size());
                }
            }
            assert_eq!(quick.caveats(), general.caveats());
        }
        // Traffic Server escapes each slash, Caddy's headers are arrays, and HAProxy's stand in braces.
        assert!(express > 100 || matches!(kind, "ats" | "caddy" | "haproxy"), "{kind} {lines:.60}: {express}");
    }
}

#[test]
fn a_marked_line_that_has_swallowed_the_next_is_rejected_too() {
    let line = "1772366400.250 125 192.0.2.1 TCP_HIT/200 1300 GET http://h/a - DIRECT/h video/mp4\n";
    let text = [line, &line[..line.len() - 3], line, line].concat();
    let mut quick = parser("ats", "", &Defaults::default());
    let mut marks = Marks::default();
    let is_request = |line| quick.parse_marked(&line, &mut Record::default()) == Line::Request;
    assert_eq!(Vec::from_iter(marks.lines(text.as_bytes()).map(is_request)), [true, false, true]);
}
