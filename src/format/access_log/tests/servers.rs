//! The stock and the pasted formats of web servers and caches.

use super::reading::{COMBINED, COMBINED_READ, parser, parser_with, read, restarted};
use crate::base::record::{Number, Record};
use crate::format::access_log::{Defaults, Kind, Line, Parser};

const STOCK: [(&str, &str); 11] = [
    (COMBINED, COMBINED_READ),
    (r#"::1 - jo doe [01/Mar/2026:12:00:00 +0000] "GET /a HTTP/1.0" 304 -"#, "2026-03-01T12:00:00Z|GET|/a|304|0|-|-"),
    (
        r#"h.example:443 192.0.2.1 - - [01/Mar/2026:12:00:00 +0000] "GET /a HTTP/2.0" 200 9 "-" "a\"b""#,
        r#"2026-03-01T12:00:00Z|GET|https://h.example/a|200|9|-|a\"b"#,
    ),
    // Squid logs the end, and Traffic Server the start.
    (
        "1772366400.250   1500 192.0.2.1 TCP_MEM_HIT/200 7 GET http://h/a - HIER_NONE/- text/css",
        "2026-03-01T12:00:00.250Z|GET|http://h/a|200|7|1|-",
    ),
    (
        "1772366400.250 1500 192.0.2.1 TCP_MISS/404 7 GET http://h/a b - DIRECT/h text/css",
        "2026-03-01T12:00:01.750Z|GET|http://h/a|404|7|0|-",
    ),
    (
        r#"192.0.2.1 - - [01/Mar/2026:12:00:00 +0000] "GET http://h/a HTTP/1.1" 200 7 "-" "tv" TCP_REFRESH_UNMODIFIED:HIER_DIRECT"#,
        "2026-03-01T12:00:00Z|GET|http://h/a|200|7|1|tv",
    ),
    (
        r#"Mar  1 12:00:00 lb haproxy[7]: 2001:db8::1:5000 [01/Mar/2026:12:00:00.100] in~ b/<CACHE> 0/0/-1/-1/+20 200 +8 - - LR-- 1/1/0/0/0 0/0 {h} "GET /#22 HTTP/1.1""#,
        r#"2026-03-01T12:00:00.120Z|GET|/\"|200|8|1|-"#,
    ),
    (
        r#"{"ts":1772366400.5,"request":{"method":"GET","host":"h","uri":"/a","tls":{"version":772},"headers":{"User-Agent":["a","b"]}},"size":3,"status":200}"#,
        "2026-03-01T12:00:00.500Z|GET|https://h/a|200|3|-|a, b",
    ),
    (
        r#"{"EdgeEndTimestamp":1772366400000000000,"ClientRequestURI":"/a","EdgeResponseStatus":200,"EdgeResponseBytes":4,"CacheCacheStatus":"expired"}"#,
        "2026-03-01T12:00:00Z|-|/a|200|4|0|-",
    ),
    (
        r#"<134>1 2026-03-01T12:00:00Z host app 1 - - {"time":"2026-03-01T12:00:00Z","url":"https://h/a","status":200,"bytes":2,"http":{"useragent":"tv"}}"#,
        "2026-03-01T12:00:00Z|-|https://h/a|200|2|-|tv",
    ),
    (
        r#"203.0.113.9, 192.0.2.1 - - [01/Mar/2026:12:00:00 +0000] "\x16\x03\x01" 400 157 "-" "-""#,
        "2026-03-01T12:00:00Z|-|-|400|157|-|-",
    ),
];

#[test]
fn auto_reads_each_stock_format_however_it_was_saved() {
    for (line, expected) in STOCK {
        for saved in [line.to_owned(), format!("\u{feff}{line}"), format!("{line}\r"), format!("{line}  \r")] {
            assert_eq!(read(&mut parser(None), &saved), expected, "{saved}");
        }
    }
}

#[test]
fn what_surrounds_a_combined_line_changes_nothing() {
    let cut_short = COMBINED.strip_suffix('"').unwrap().to_owned();
    for line in [
        format!("{COMBINED} \"more\" 0.1"),
        format!("2026-03-01T12:00:00+00:00 edge nginx: {COMBINED}"),
        COMBINED.replace("Mar", "MAR"),
        cut_short,
    ] {
        assert_eq!(read(&mut parser(None), &line), COMBINED_READ, "{line}");
    }
    for line in [
        "",
        " \r",
        "# a note",
        "Proxy edge started.",
        "192.0.2.1:5 [01/Mar/2026:12:00:00.100] in/1: SSL handshake failure",
    ] {
        assert_eq!(read(&mut parser(None), line), "Skipped", "{line}");
    }
}

#[test]
fn odd_request_lines_keep_their_bytes_billed() {
    for (request, expected) in [
        ("", "-|-"),
        ("GET /a b HTTP/1.1", "GET|/a b"),
        ("GET /a", "GET|/a"),
        ("GET http://jo:secret@h/a HTTP/1.1", "GET|http://h/a"),
        ("GET /a HTTP/1.1?token=1", "GET|/a HTTP/1.1?token=1"),
        ("this is not http", "-|-"),
        (r"GET /\xFF HTTP/1.1", r"GET|/\xff"),
    ] {
        let line = COMBINED.replace("GET /a HTTP/1.1", request);
        assert_eq!(read(&mut parser(None), &line), format!("2026-03-01T12:00:00Z|{expected}|200|5|-|tv"), "{line}");
    }
}

#[test]
fn pasted_formats_compile_with_or_without_their_directive() {
    let cases: [(&str, &[u8], &str); 8] = [
        (
            "log_format a '$msec $scheme://$host$uri$is_args$args '\n  # a note\n  '${status} $bytes_sent';",
            b"1772366400.001 https://h/a?b=c 200 5",
            "2026-03-01T12:00:00.001Z|-|https://h/a?b=c|200|5|-|-",
        ),
        (
            r#"log_format j escape=json '{"t":"$time_iso8601","h":"$host","u":"$request_uri","s":$status,"a":"$http_user_agent"}';"#,
            b"{\"t\":\"2026-03-01T12:00:00+00:00\",\"h\":\"\",\"u\":\"/\xff\",\"s\":200,\"a\":\"\\u0001\"}",
            r"2026-03-01T12:00:00Z|-|/\xff|200|-|-|\x01",
        ),
        (
            r#"LogFormat "%{%d/%b/%Y}t %{%T}t.%{msec_frac}t %{%z}t %{ms}T %m %U%q %s %>s %O" x"#,
            b"01/Mar/2026 13:00:00.250 +0100 50 GET /a?b 302 200 5",
            "2026-03-01T12:00:00.300Z|GET|/a?b|200|5|-|-",
        ),
        (
            r#"%t \"%r\" %!200{Referer}i %s %b"#,
            br#"[01/Mar/2026:12:00:00 +0000] "GET /a HTTP/1.1" - 200 5"#,
            "2026-03-01T12:00:00Z|GET|/a|200|5|-|-",
        ),
        (
            "%<cqtq> %<{User-Agent}cqh> %<pssc> %<pquc> %<psql> %<crc>",
            b"1772366400.000 a\tb \"c\" 200 http://h/a 5 TCP_REFRESH_HIT",
            r#"2026-03-01T12:00:00Z|-|http://h/a|200|5|1|a\tb \"c\""#,
        ),
        (
            "logformat x %{%Y-%m-%d %H:%M:%S}tg %-7rm %ru %03>Hs %<st %#{User-Agent}>h",
            b"2026-03-01 12:00:00 GET     /a 000 5 a%20b",
            "2026-03-01T12:00:00Z|GET|/a|-|5|-|a b",
        ),
        (
            "capture request header Host len 64\nlog-format \"%Ts.%ms %Tt %ST %B %[capture.req.hdr(0)] %{+Q,+E}HU\"",
            br#"1772366400.010 5 200 5 h "/a\"""#,
            r#"2026-03-01T12:00:00.015Z|-|http://h/a\"|200|5|-|-"#,
        ),
        (
            "varnishncsa -F '%{%s}t %s %O %{Varnish:handling}x %U'",
            b"1772366400 200 5 pass /a",
            "2026-03-01T12:00:00Z|-|/a|200|5|0|-",
        ),
    ];
    for (format, line, expected) in cases {
        assert_eq!(read(&mut parser(Some(format)), line), expected, "{format}");
    }
}

#[test]
fn upstream_lists_give_the_last_status_and_the_sums() {
    let mut parser = parser(Some(
        "$msec $status $upstream_addr $upstream_status $upstream_bytes_received $upstream_response_time $bytes_sent",
    ));
    for (lists, status) in [
        ("a:1, b:1 502, 200 10, 20 0.1, 0.2", 200),
        ("a:1, b:1 200, - 30, 0 0.300, -", 200),
        ("a:1 : b:1 500 : 404 10 : 20 0.1 : 0.2", 404),
    ] {
        let mut record = Record::default();
        assert_eq!(
            parser.parse(format!("1772366400.0 206 {lists} 9").as_bytes(), &mut record),
            Line::Request,
            "{lists}"
        );
        let numbers =
            [Number::Status, Number::UpstreamStatus, Number::UpstreamBytes, Number::UpstreamMs, Number::TotalBytes];
        assert_eq!(numbers.map(|number| record.number(number)), [206, status, 30, 300, 9].map(Some), "{lists}");
    }
}

#[test]
fn w3c_columns_follow_the_last_fields_line_and_survive_a_restart() {
    let mut first = parser(None);
    for header in [
        "#Software: Microsoft Internet Information Services 10.0",
        "#fields: date time cs-uri-stem sc-status sc-bytes cs(User-Agent)",
    ] {
        assert_eq!(read(&mut first, header), "Skipped");
    }
    let mut second = restarted(&first);
    assert_eq!(read(&mut second, "2026-03-01 12:00:00 /a 200 5 a+b"), "2026-03-01T12:00:00Z|-|/a|200|5|-|a b");
    read(&mut second, "#Fields: date time x-edge-location sc-bytes cs-uri-stem cs(User-Agent) x-edge-result-type");
    assert_eq!(
        read(&mut second, "2026-03-01\t12:00:00\tCDG\t6\t/a%252Bb\ta%20b\tRefreshHit"),
        "2026-03-01T12:00:00Z|-|/a%2Bb|-|6|1|a b"
    );
}

#[test]
fn the_repeated_hour_in_autumn_is_read_in_order() {
    let zone = jiff::tz::TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let mut parser = parser_with("haproxy", Some("[%tr] %ST"), &[], Defaults { zone, ..Defaults::default() });
    for (local, utc) in [
        ("02:30:00", "00:30:00"),
        ("02:59:59", "00:59:59"),
        ("02:00:01", "01:00:01"),
        ("02:30:00", "01:30:00"),
        ("03:00:00", "02:00:00"),
    ] {
        assert!(
            read(&mut parser, format!("[25/Oct/2026:{local}.000] 200")).starts_with(&format!("2026-10-25T{utc}Z")),
            "{local}"
        );
    }
}

#[test]
fn a_field_map_names_json_paths_and_overrides_variables() {
    let map = [("time", "at"), ("sc-total-bytes", "response.size.wire"), ("cs-uri", "u")];
    let mut json = parser_with("json", None, &map, Defaults::default());
    assert_eq!(
        read(&mut json, r#"{"at":1772366400000,"bytes":1,"u":"/a","response":{"size":{"wire":7}}}"#),
        "2026-03-01T12:00:00Z|-|/a|-|7|-|-"
    );
    let map = [("s-cached", "$sent_http_x_cache"), ("sc-total-bytes", "$wire")];
    let mut nginx = parser_with(
        "nginx",
        Some("$msec $bytes_sent $wire $upstream_cache_status $sent_http_x_cache"),
        &map,
        Defaults::default(),
    );
    assert_eq!(read(&mut nginx, "1772366400.0 1 7 MISS HIT"), "2026-03-01T12:00:00Z|-|-|-|7|1|-");
}

#[test]
fn two_requests_on_one_line_are_rejected_and_not_counted_as_one() {
    for between in ["", " ", "\r"] {
        assert!(read(&mut parser(None), [COMBINED, COMBINED].join(between)).starts_with("Rejected"), "{between:?}");
    }
}

#[test]
fn a_mismatch_names_its_column() {
    assert_eq!(
        read(&mut parser(Some("$msec $status $bytes_sent")), "1772366400.0 OK 5"),
        r#"Rejected("column 14: expected a number for $status")"#
    );
    assert!(read(&mut parser(None), b"\xff\xfe1\x009\x002\x00.\x00").contains("UTF-16"));
}

#[test]
fn no_line_makes_a_parser_panic_or_an_encoder_write_an_invalid_record() {
    use crate::format::codec::{Decoder, Encoder, Encoding, RecordType, Workspace};
    let mut random = fastrand::Rng::with_seed(3);
    let mut parsers: Vec<(Parser, Vec<u8>)> =
        STOCK.iter().map(|(line, _)| (parser(None), line.as_bytes().to_vec())).collect();
    for name in ["nginx", "apache", "varnish", "ats", "squid", "haproxy"] {
        let log = std::fs::read_to_string(format!("{}/fixtures/{name}.log", env!("CARGO_MANIFEST_DIR"))).unwrap();
        parsers.push((
            parser_with(name, name.parse::<Kind>().unwrap().recommended(), &[], Defaults::default()),
            log.lines().nth(6).unwrap().into(),
        ));
    }
    let types = RecordType::standard_names()
        .into_iter()
        .map(|name| RecordType::named(&name, &[]).unwrap())
        .chain(RecordType::cdni_with(&["all".to_owned()]));
    let mut codecs: Vec<_> =
        types.map(|one| (Decoder::new(&one), Encoder::new(one, &Default::default(), |_| true))).collect();
    let (mut record, mut workspace, mut parsed) =
        (Record::default(), Workspace::new(crate::format::transform::Nonces::new([0; 32])), 0);
    for _ in 0..20_000 {
        let (parser, line) = {
            let count = parsers.len();
            &mut parsers[random.usize(..count)]
        };
        let mut line = line.clone();
        for _ in 0..random.usize(1..4) {
            let (at, pieces) = (
                random.usize(..=line.len()),
                [
                    &b"\""[..],
                    b"\\",
                    b" ",
                    b"\t",
                    b"\xff",
                    b"%",
                    b"99999999999999",
                    b"-",
                    b"{",
                    b"|",
                    b"\\x0a",
                    b",",
                    b"",
                ],
            );
            line.splice(
                at..line.len().min(at + random.usize(..3) * random.usize(..9)),
                pieces[random.usize(..pieces.len())].iter().copied(),
            );
        }
        if parser.parse(&line, &mut record) == Line::Request {
            parsed += 1;
            let (decoder, encoder) = {
                let count = codecs.len();
                &mut codecs[random.usize(..count)]
            };
            let mut encoded = Vec::new();
            encoder.encode(&record, &mut workspace, &mut encoded);
            let is_valid = match encoder.record_type().encoding {
                Encoding::Cdni => encoded.iter().all(|byte| matches!(byte, b'\t' | b' '..=b'~')),
                Encoding::Whitespace => {
                    std::str::from_utf8(&encoded).is_ok() && !encoded.iter().any(u8::is_ascii_control)
                }
                Encoding::Json => serde_json::from_slice::<serde_json::Value>(&encoded).is_ok(),
                Encoding::Csv => std::str::from_utf8(&encoded).is_ok(),
                Encoding::Protobuf => true,
            };
            let mut back = Record::default();
            let flaws = decoder.decode(&encoded).map(|row| row.to_record(&mut back).values);
            assert!(
                is_valid && flaws == Ok(0) && back.billed_bytes() == record.billed_bytes(),
                "{} gave {}",
                line.escape_ascii(),
                encoded.escape_ascii()
            );
        }
    }
    assert!(parsed > 2000, "only {parsed} lines parsed");
}

#[test]
fn a_long_download_in_the_repeated_hour_is_no_step_of_the_clock() {
    let zone = jiff::tz::TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let mut parser = parser_with("haproxy", Some("[%tr] %Ta %ST"), &[], Defaults { zone, ..Defaults::default() });
    for (start, minutes, end) in [
        ("02:19:00", 0, "00:19:00"),
        ("02:05:00", 15, "00:20:00"),
        ("02:59:00", 0, "00:59:00"),
        ("02:01:00", 0, "01:01:00"),
        ("02:50:00", 20, "01:10:00"),
        ("02:05:00", 30, "01:35:00"),
    ] {
        let line = format!("[25/Oct/2026:{start}.000] {} 200", minutes * 60_000);
        assert!(read(&mut parser, line).starts_with(&format!("2026-10-25T{end}Z")), "{start}");
    }
}

#[test]
fn a_line_that_is_cut_short_does_not_swallow_the_next() {
    let nginx = r#"1772366400.000 0.001 192.0.2.1 192.0.2.2 443 https "a.example" "GET /a HTTP/1.1" 200 1000 900 HIT "-" "-" "-" "tv" "-" "-" "video/mp4" "-" "-""#;
    let squid =
        "1772366400.000     12 192.0.2.1 TCP_MISS/200 1000 GET http://a.example/1 - HIER_DIRECT/192.0.2.2 video/mp4";
    let haproxy = r#"192.0.2.1:5000 [01/Mar/2026:12:00:00.000] fe be/s1 0/0/0/1/1 200 1000 - - ---- 1/1/0/0/0 0/0 "GET /video/1 HTTP/1.1""#;
    for (kind, line) in [("nginx", nginx), ("squid", squid), ("haproxy", haproxy)] {
        for kind in [kind, "auto"] {
            let mut parser = parser_with(kind, None, &[], Defaults::default());
            assert!(read(&mut parser, line).contains("|1000|"));
            assert!(read(&mut parser, format!("{line} 1772366400.000 more")).contains("|1000|"));
            for cut in 1..=line.len() {
                let joined = format!("{}{}", &line[..cut], line.replace("1000", "7777"));
                let outcome = read(&mut parser, &joined);
                assert!(!outcome.contains("|1000|"), "{kind}: {joined}");
            }
        }
    }
}

#[test]
fn a_bodys_size_with_commas_is_not_summed_as_a_list() {
    let line = r#"{"time":"2026-03-01T12:00:00Z","url":"/a","status":200,"body_bytes_sent":"1,234,567"}"#;
    let mut parser = parser_with("json", None, &[], Defaults::default());
    assert!(read(&mut parser, line).contains("a size"));
    assert!(read(&mut parser, line.replace("1,234,567", "0, 1000")).contains("|1000|"));
}

#[test]
fn a_field_map_chooses_between_two_keys_for_one_field() {
    let mut parser = parser_with("json", None, &[("sc-total-bytes", "bytes_sent")], Defaults::default());
    for sizes in [r#""bytes":100,"bytes_sent":5000"#, r#""bytes_sent":5000,"bytes":100"#] {
        let line = format!(r#"{{"time":"2026-03-01T12:00:00Z","url":"/a","status":200,{sizes}}}"#);
        assert!(read(&mut parser, line).contains("|5000|"), "{sizes}");
    }
}

#[test]
fn a_whole_line_is_not_taken_for_two() {
    for (kind, format, line) in [
        (
            "apache",
            r#"%h "%r" %{sec}t %I %>s %O %D %k %p %P"#,
            r#"::1 "GET /a HTTP/1.1" 1772366400 1772366400 200 1000 1000 9 0 443 7"#,
        ),
        (
            "apache",
            r#"%h "%r" %>s %{sec}t %I %O %D %k %p"#,
            r#"::1 "GET /a HTTP/1.1" 200 1772366400 2000000300 1000 9 0 443 12"#,
        ),
        (
            "nginx",
            "$msec $remote_addr $status $bytes_sent $host $request_uri $http_user_agent",
            "1772366400.000 ::1 200 1000 h /a x 1772366400.000 a 200 1 h /u z",
        ),
    ] {
        let outcome = read(&mut parser_with(kind, Some(format), &[], Defaults::default()), line);
        assert!(outcome.contains("|200|1000|"), "{format}: {outcome}");
    }
}

#[test]
fn a_start_and_an_end_in_the_repeated_hour_give_the_duration() {
    let zone = jiff::tz::TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let format = "%{begin:%F %T}t|%{end:%F %T}t|%>s";
    let mut parser = parser_with("apache", Some(format), &[], Defaults { zone, ..Defaults::default() });
    for (start, end, minutes) in
        [("02:05", "02:20", 15), ("02:58", "02:59", 1), ("02:55", "02:05", 10), ("02:06", "02:26", 20)]
    {
        let mut record = Record::default();
        parser.parse(format!("2026-10-25 {start}:00|2026-10-25 {end}:00|200").as_bytes(), &mut record);
        assert_eq!(record.number(Number::Duration), Some(minutes * 60_000_000_000), "{start}");
    }
}
