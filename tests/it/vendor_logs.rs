//! A source whose files are a CDN's own access logs.

mod model;
mod transforms;

use std::ops::Range;

use serde_json::{Value, json};

use crate::site::*;

const ONCE: &str = "run -c collector.yaml --once";
/// 2026-03-01T12:00:00Z.
const NOON: u64 = 1_772_366_400;

fn collector(more: &str) -> Site {
    let site = Site::new("");
    site.add_collector(more);
    site
}

/// Each has its id as its size, and ends that many seconds after noon.
fn cloudflare(ids: impl IntoIterator<Item = u64>) -> String {
    let line = |id: u64| {
        let request = json!({
            "ClientIP": "192.0.2.77", "ClientRequestHost": "cdn.example", "ClientRequestURI": format!("/v?n={id}"),
            "EdgeEndTimestamp": NOON + id, "EdgeResponseBytes": id, "EdgeResponseStatus": 200, "RayID": format!("{id:016x}"),
        });
        format!("{request}\n")
    };
    ids.into_iter().map(line).collect()
}

fn billed(ids: Range<u64>) -> (u64, u64) {
    (ids.end - ids.start, ids.sum())
}

fn findings(site: &Site, range: &str, kind: &str) -> Vec<String> {
    let audit: Value =
        serde_json::from_str(&site.exits(1, &format!("audit -c collector.yaml --json{range}")).0).unwrap();
    let all = audit["sources"][0]["findings"].as_array().unwrap().iter();
    all.filter(|finding| finding["kind"] == kind)
        .map(|finding| finding["message"].as_str().unwrap().to_owned())
        .collect()
}

fn status(site: &Site) -> Value {
    site.json("status -c collector.yaml --json")["sources"][0].clone()
}

#[test]
fn an_object_is_billed_once_under_any_name_in_any_packing_and_when_it_has_grown() {
    let site = collector("logs: {default-host: cdn.example}, keep-originals: 0");
    site.write("out/a.log", lines(0..10));
    site.exits(0, ONCE);
    site.shell(
        "cd out; gzip -k a.log; xz -k a.log; bzip2 -k a.log; gzip -k a.log.gz -c > twice; sed 's/$/\\r/' a.log > dos",
    );
    site.write("out/with-mark", format!("\u{feff}\n{}", lines(0..10).trim_end()));
    site.exits(0, ONCE);
    assert_eq!(site.totals(), billed(0..10));
    site.write("out/a.log", lines(0..20));
    site.write("out/renamed.gz", gzip(lines(0..30).as_bytes()));
    site.exits(0, ONCE);
    assert_eq!(site.totals(), billed(0..30));
    // A name that is used again, as by logrotate, holds another object.
    site.write("out/a.log", lines(30..35));
    site.exits(0, ONCE);
    assert_eq!((site.totals(), status(&site)["quarantined"].as_u64()), (billed(0..35), Some(0)));
    site.exits(0, "doctor -c collector.yaml");
}

#[test]
fn a_line_that_was_cut_short_is_billed_once_when_it_comes_whole() {
    let whole = lines(1000..1004);
    let third_line_ends = lines(1000..1003).len();
    for (cut, is_flagged) in [(1, false), (3, false), (12, true), (30, false)] {
        let site = collector("logs: {default-host: cdn.example}");
        site.write("out/a.log", &whole[..third_line_ends - cut]);
        site.exits(0, ONCE);
        site.write("out/a.log", &whole);
        site.exits(0, ONCE);
        // The third cut leaves a line of the common format, with a size of 10 in place of 1002.
        let expected = (4, billed(1000..1004).1 - if is_flagged { 992 } else { 0 });
        assert_eq!(
            (site.totals(), findings(&site, "", "bad-records").len()),
            (expected, usize::from(is_flagged)),
            "{cut}"
        );
        assert_eq!(site.files("collected/quarantine").len(), 0);
    }
}

#[test]
fn a_request_with_a_known_id_time_and_size_is_dropped_and_counted_within_the_window() {
    let site = collector("logs: {format: cloudflare, repeat-window: 1h}");
    site.write("out/1", cloudflare((0..10).chain([4])));
    site.write("out/2", cloudflare((5..15).rev()));
    site.exits(0, ONCE);
    let same_id = cloudflare([3]).replace(r#"Bytes":3"#, r#"Bytes":100"#);
    site.write("out/3", cloudflare([15, 0, 14]) + &same_id);
    site.exits(0, ONCE);
    assert_eq!((site.totals(), status(&site)["repeated-records"].as_u64()), ((17, 220), Some(8)));

    let site = collector("logs: {format: cloudflare, repeat-window: 1s}");
    site.write("out/1", cloudflare(0..100));
    let ledger = site.path("collected/ledger.sqlite");
    let marks =
        || rusqlite::Connection::open(&ledger).unwrap().query_row("SELECT count(*) FROM marks", [], |row| row.get(0));
    wait_until(|| {
        site.exits(0, ONCE);
        marks() == Ok(0)
    });
    site.write("out/2", cloudflare([100, 50]));
    site.exits(0, ONCE);
    assert_eq!(site.totals().0, 102);
}

#[test]
fn an_object_that_repeats_a_part_of_another_without_ids_is_held_until_the_operator_decides() {
    let reversed: String = lines(0..50).split_inclusive('\n').rev().collect();
    let at_an_end = [lines(0..7), lines(45..60), reversed, lines(100..110) + &lines(0..50)];
    let from_the_middle = [lines(20..22), lines(100..105) + &lines(4..12) + &lines(105..110)];
    for doubtful in at_an_end.into_iter().chain(from_the_middle) {
        let site = collector("logs: {default-host: cdn.example}");
        site.write("out/a", lines(0..50));
        site.exits(0, ONCE);
        site.write("out/b", &doubtful);
        assert!(site.exits(0, ONCE).1.contains("out/b is quarantined: it has some lines of"));
        // The doubt outlasts another log under the same name.
        site.write("out/b", lines(50..51).replace("GET", "HEAD"));
        site.exits(0, ONCE);
        assert_eq!((site.totals(), findings(&site, "", "quarantined").len()), (billed(0..51), 1));
        site.add_collector("logs: {default-host: cdn.example, on-overlap: bill}");
        site.exits(0, "quarantine retry -c collector.yaml");
        assert_eq!(site.totals().0, 51 + doubtful.lines().count() as u64);
        assert!(findings(&site, "", "quarantined").is_empty() && site.files("collected/quarantine").is_empty());
    }
}

#[test]
fn lines_that_two_objects_without_ids_share_here_and_there_are_all_billed() {
    let site = collector("logs: {default-host: cdn.example}");
    site.write("out/a", lines(0..50));
    site.exits(0, ONCE);
    site.write("out/b", (3..15).map(|id| lines(id..id + 1) + &lines(id + 100..id + 101)).collect::<String>());
    site.exits(0, ONCE);
    assert_eq!(site.totals().0, 50 + 24);
}

#[test]
fn equal_lines_of_a_load_test_or_at_the_end_of_an_object_are_all_billed() {
    let site = collector("logs: {default-host: cdn.example}");
    site.write("out/1", lines(1..3).repeat(20));
    site.write("out/2", lines(2..3) + &lines(1..4).repeat(20));
    site.write("out/3", lines(3..9));
    site.exits(0, ONCE);
    assert_eq!(site.totals(), (40 + 61 + 6, 60 + 122 + 33));
}

#[test]
fn bad_lines_are_quarantined_and_billed_once_by_a_retry() {
    let site = collector("logs: {format: cloudflare}");
    let first = cloudflare(0..3) + &lines(3..5) + "junk 192.0.2.1 200\n";
    site.write("out/a", &first);
    site.write("out/ownership-challenge-1f2e.txt", "eyJhbGciOi");
    site.exits(0, ONCE);
    site.write("out/a", first + &cloudflare(5..6));
    site.write("out/b", lines(6..9));
    assert!(site.exits(1, ONCE).1.contains("out/b is quarantined: all of its lines cannot be read, such as line 1"));
    let listed = site.exits(0, "quarantine list -c collector.yaml").0;
    assert!(listed.lines().count() == 4 && listed.contains("out/a:6: ") && listed.contains("junk"), "{listed}");
    assert!(findings(&site, "", "bad-records")[0].contains("out/a has 3 lines that could not be read, such as line 4"));
    site.exits(1, "quarantine retry -c collector.yaml");
    assert_eq!(site.totals(), (4, 8));

    site.add_collector("logs: {default-host: cdn.example}");
    for _ in 0..2 {
        assert!(site.exits(1, "quarantine retry -c collector.yaml").1.contains("stay in quarantine"));
        assert_eq!(site.totals(), billed(0..9));
    }
    let left = site.json("quarantine list -c collector.yaml --json");
    assert_eq!((&left["line"], &left["text"]), (&json!(6), &json!("junk 192.0.2.1 200")));
    assert_eq!((status(&site)["rejected-lines"].as_u64(), site.files("collected/quarantine").len()), (Some(3), 1));
}

#[test]
fn a_refused_object_waits_for_a_retry_whatever_comes_under_its_name() {
    let site = collector("logs: {format: cloudflare}");
    for (text, status) in [(lines(0..3), 1), (lines(0..5), 1), (lines(5..9), 1), (cloudflare(9..10), 0)] {
        site.write("out/access.log", text);
        site.exits(status, ONCE);
    }
    assert_eq!(findings(&site, "", "quarantined").len(), 3);
    site.add_collector("logs: {default-host: cdn.example}");
    site.exits(0, "quarantine retry -c collector.yaml");
    assert_eq!((site.totals(), site.files("collected/quarantine").len()), (billed(0..10), 0));
    assert!(findings(&site, "", "quarantined").is_empty());
}

#[test]
fn audit_names_quiet_intervals_until_a_late_object_fills_them_and_nothing_makes_it_complete() {
    let site = collector("logs: {format: cloudflare}");
    site.write("out/1", cloudflare([0, 600, 1500, 7200]));
    site.exits(0, ONCE);
    let quiet = findings(&site, "", "quiet");
    assert!(
        quiet[0].contains("quiet from 2026-03-01T12:25:01") && quiet[0].contains("to 2026-03-01T14:00:00"),
        "{quiet:?}"
    );
    assert!(quiet[1].contains("quiet since 2026-03-01T14:00:01") && quiet.len() == 2);
    assert_eq!(findings(&site, " --from 2026-03-01T13:00:00Z --to 2026-03-01T13:10:00Z", "quiet"), quiet[..1]);
    assert!(findings(&site, " --from 2026-03-01T12:00:00Z --to 2026-03-01T12:25:00Z", "quiet").is_empty());
    site.write("out/late", cloudflare((1600..7200).step_by(200)));
    site.exits(0, ONCE);
    assert_eq!(findings(&site, "", "quiet"), quiet[1..]);

    let text = site.exits(1, "audit -c collector.yaml").0;
    for id in text.lines().filter_map(|line| line.strip_suffix(']')?.rsplit('[').next()) {
        site.exits(0, &format!("accept -c collector.yaml {id} --reason known"));
    }
    assert!(site.exits(0, "audit -c collector.yaml").0.contains("never complete"));
    assert_eq!(site.json("report -c collector.yaml --from 2026-03-01 --to 2026-03-02 --json")["complete"], false);
}

#[test]
fn no_acceptance_makes_it_complete_before_its_first_object_or_after_a_chain() {
    let is_complete_once_accepted = |site: &Site, range: &str| {
        let text = site.exits(1, "audit -c collector.yaml").0;
        for id in text.lines().filter_map(|line| line.strip_suffix(']')?.rsplit('[').next()) {
            site.exits(0, &format!("accept -c collector.yaml {id} --reason known"));
        }
        site.json(&format!("report -c collector.yaml {range} --json"))["complete"] == true
    };
    let site = collector("logs: {format: cloudflare}");
    site.write("out/unread", lines(0..3));
    site.exits(1, ONCE);
    assert!(!is_complete_once_accepted(&site, "--from 2026-03-01 --to 2026-03-02"));

    let site = Site::new(&EDGE.replace("default-host", "write-delay: 0, body-size-as-total: true, default-host"));
    site.add_collector("");
    site.write("logs/access.log", lines(0..3));
    site.once();
    site.exits(0, ONCE);
    site.add_collector("logs: {format: cloudflare}");
    site.write("out/own", cloudflare([5]));
    site.exits(0, ONCE);
    assert!(!is_complete_once_accepted(&site, "--from 2026-03-01T12:00:00Z --to 2026-03-01T12:05:00Z"));
    let verdict = |range: &str| site.exits(0, &format!("audit -c collector.yaml {range}")).0;
    assert!(verdict("--from 2026-03-01 --to 2026-03-02").contains("never complete"));
    assert!(verdict("--from 2026-02-01 --to 2026-02-02").contains("Complete."));
}

#[test]
fn a_relays_filter_sees_the_headers_that_it_reads() {
    let source = "sources: [{name: own, transport-type: folder, endpoint: {path: logs}, relay: true, logs: {
        default-host: cdn.example,
        log-format: '$remote_addr [$time_local] \"$request\" $status $body_bytes_sent $sent_http_content_length'}}]";
    let config = EDGE.replace("inputs: [{name: edge, paths: ['logs/*'], default-host: cdn.example}]", source);
    let site =
        Site::new(&config.replace("endpoint: {path: out}", "endpoint: {path: out}, filter: ended_early is not null"));
    let line = |id| format!("192.0.2.1 [01/Mar/2026:12:00:00 +0000] \"GET /v?n={id} HTTP/1.1\" 200 {id} 3\n");
    site.write("logs/1", [1, 2, 3].map(line).concat());
    site.once();
    assert_eq!(site.ids("out"), all(1..3));
}

#[test]
fn a_relay_sends_each_request_of_a_cdns_own_logs_once() {
    let site = Site::new(&EDGE.replace(
        "inputs: [{name: edge, paths: ['logs/*'], default-host: cdn.example}]",
        "sources: [{name: cf, transport-type: folder, endpoint: {path: logs}, relay: true, logs: {format: cloudflare}}]",
    ));
    site.write("logs/1", cloudflare(0..10));
    site.write("logs/2", cloudflare(5..20));
    site.once();
    site.write("logs/1", cloudflare((0..10).chain(20..25)));
    site.once();
    assert_eq!(site.ids("out"), all(0..25));
}

#[test]
fn check_shows_how_a_source_reads_and_originals_gives_an_object_back() {
    let site = collector("logs: {format: cloudflare}");
    let object = gzip(cloudflare(7..9).as_bytes());
    site.write("out/a.gz", &object);
    let shown = site.exits(0, "check -c collector.yaml").0;
    assert!(shown.contains("a.gz reads as cloudflare, with 2 requests") && shown.contains("within 72h"), "{shown}");
    assert!(shown.contains(r#"host="cdn.example" bytes=7 sc_status=200"#) && !site.path("collected").exists());
    site.exits(0, ONCE);
    let listing = site.exits(0, "originals -c collector.yaml").0;
    let id = listing.lines().nth(1).unwrap().split_whitespace().nth(1).unwrap();
    assert_eq!(site.command(&format!("originals -c collector.yaml {id}")).output().unwrap().stdout, object);

    site.add_collector("logs: {format: cloudfront}");
    assert!(site.exits(1, "check -c collector.yaml").1.contains("a.gz: all of its lines cannot be read"));
    for key in ["require-hash: true", "nodes: [a]", "record-type: cdni_http_request_v1"] {
        site.add_collector(&format!("logs: {{}}, {key}"));
        assert!(site.exits(2, "check -c collector.yaml").1.contains("means nothing for a source with `logs`"));
    }
}

#[test]
fn a_damaged_object_bills_nothing_until_a_good_copy_comes() {
    let site = collector("logs: {format: cloudflare}");
    let object = gzip(cloudflare(0..500).as_bytes());
    site.write("out/a.gz", &object[..object.len() - 9]);
    assert!(site.exits(1, ONCE).1.contains("a.gz is quarantined: it cannot be unpacked"));
    assert_eq!(site.totals(), (0, 0));
    site.write("out/a.gz", &object);
    site.exits(0, ONCE);
    assert_eq!((site.totals(), status(&site)["quarantined"].as_u64()), (billed(0..500), Some(0)));
}

#[test]
fn another_log_under_its_name_does_not_make_up_for_one_that_was_damaged_or_too_large() {
    let whole = cloudflare(0..2000);
    let packed = gzip(whole.as_bytes());
    for refused in [&packed[..packed.len() - 9], whole.as_bytes()] {
        let site = collector("logs: {format: cloudflare}, maximum-file-size: 200000");
        site.write("out/a", refused);
        site.exits(1, ONCE);
        site.write("out/a", cloudflare(2000..2010));
        site.exits(0, ONCE);
        assert_eq!((site.totals(), findings(&site, "", "quarantined").len()), (billed(2000..2010), 1));
        site.write("out/a", &packed);
        site.exits(0, ONCE);
        assert_eq!((site.totals(), findings(&site, "", "quarantined").len()), (billed(0..2010), 0));
    }
}
