//! The collector, against feeds and folders that are not ours and not always right.

use std::path::PathBuf;

use crate::site::*;

const ONCE: &str = "run -c collector.yaml --once";

/// A site whose folder `www` is served, with files `a`, `b` and `c` of ten records each.
fn publisher(feeds: &[&str]) -> Site {
    let site = Site::new("");
    for (name, first) in [("a", 0), ("b", 10), ("c", 20)] {
        site.write("log", lines(first..first + 10));
        site.write(&format!("www/{name}"), site.exits(0, "convert log").0);
    }
    let url = serve_folder(site.path("www"));
    let urls: Vec<String> = feeds.iter().map(|feed| format!("{url}/{feed}")).collect();
    let source =
        format!("name: dcdn, transport-type: FCI.LoggingPullTransportAtomFeed, endpoint: {{feed-href: {urls:?}}}");
    site.write("collector.yaml", format!("sources: [{{{source}, connect: {{allow-plaintext: true}}}}]"));
    site
}

/// A feed with a prefixed root, relative links and the bare `ptype` of RFC 7937's example.
fn feed(previous: Option<&str>, files: &[&str]) -> String {
    let link = previous.map(|href| format!("<a:link rel='prev-archive' href='{href}'/>")).unwrap_or_default();
    let entry = |file: &&str| {
        format!(
            "<a:entry><a:id>tag:{file}</a:id><a:content src='{file}' type='application/cdni' ptype='logging-file'/></a:entry>"
        )
    };
    format!(
        "<a:feed xmlns:a='http://www.w3.org/2005/Atom'>{link}{}</a:feed>",
        files.iter().map(entry).collect::<String>()
    )
}

#[test]
fn a_file_in_two_feeds_or_a_loop_of_archives_is_billed_once() {
    let site = publisher(&["feed", "mirror"]);
    site.write("www/feed", feed(Some("1"), &["c"]));
    site.write("www/1", feed(Some("2"), &["b"]));
    site.write("www/2", feed(Some("1"), &["a"]));
    site.write("www/copy", gzip(site.read("www/c").as_bytes()));
    site.write("www/mirror", feed(None, &["copy", "a"]));
    site.exits(0, ONCE);
    // A known archive is not asked for again.
    site.write("www/1", "not a feed");
    site.exits(0, ONCE);
    assert_eq!(site.totals(), (30, (0..30).sum()));
    assert!(site.exits(1, "audit -c collector.yaml").0.contains("unverifiable"));
    let (listing, _) = site.exits(0, "originals -c collector.yaml");
    let id = listing.lines().nth(1).unwrap().split_whitespace().nth(1).unwrap();
    assert!(
        site.exits(0, &format!("originals -c collector.yaml {id}")).0.contains("#established-origin:\t127.0.0.1\r\n")
    );
}

#[test]
fn a_corrupt_file_is_pulled_again_and_then_quarantined() {
    let site = publisher(&["feed"]);
    site.write("www/feed", feed(None, &["c", "b", "a"]));
    site.write("www/a.once", site.read("www/a").replace("GET", "PUT"));
    site.write("www/b", site.read("www/b").replace("GET", "PUT"));
    assert!(site.exits(1, ONCE).1.contains("/b is quarantined"));
    assert_eq!(site.totals(), (20, (0..10).chain(20..30).sum()));
    assert_eq!(
        (
            site.json("status -c collector.yaml --json")["sources"][0]["quarantined"].as_u64(),
            site.files("state/quarantine").len()
        ),
        (Some(1), 1)
    );
}

#[test]
fn a_known_id_with_other_content_is_quarantined() {
    let site = publisher(&["feed"]);
    site.write("www/b", without_hash(&site.read("www/a")).replace("GET", "PUT"));
    site.write("www/feed", feed(None, &["b", "a"]));
    assert!(site.exits(1, ONCE).1.contains("other content"));
    assert_eq!(site.totals().0, 10);
}

#[test]
fn a_link_to_another_origin_is_followed_only_if_it_is_listed() {
    let site = publisher(&["feed"]);
    let other = serve_folder(site.path("www"));
    site.write("www/feed", feed(None, &[&format!("{other}/a")]));
    assert!(site.exits(1, ONCE).1.contains("another origin"));
    site.write(
        "collector.yaml",
        site.read("collector.yaml").replace("connect", &format!("other-origins: ['{other}'], connect")),
    );
    site.exits(0, ONCE);
    assert_eq!(site.totals().0, 10);
}

/// An edge that has pushed three files, which are returned in order, and a collector of its folder.
fn three_files(source: &str) -> (Site, Vec<PathBuf>) {
    let site = Site::new(&EDGE.replace("interval: 1", "interval: 9999d"));
    for first in [0, 10, 20] {
        site.append("logs/access.log", lines(first..first + 10));
        site.once();
    }
    site.write(
        "collector.yaml",
        format!(
            "state-dir: collected\nsources: [{{name: dcdn, transport-type: folder, endpoint: {{path: out}}, {source}}}]"
        ),
    );
    let files = site.files("out");
    (site, files)
}

#[test]
fn audit_names_a_withheld_file_until_it_comes() {
    let (site, files) = three_files("");
    let withheld = site.read(&files[1]);
    site.remove(&files[1]);
    site.exits(0, ONCE);
    let audit: serde_json::Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
    assert_eq!(audit["streams"][0]["missing"], serde_json::json!([2]));
    assert_eq!(site.json("report -c collector.yaml --format json")["complete"], false);
    site.write("out/late", withheld);
    site.exits(0, ONCE);
    site.exits(0, "audit -c collector.yaml");
    let (collected, sent) = (
        site.json("report -c collector.yaml --format json"),
        site.json("report -c edge.yaml --partner one --format json"),
    );
    assert!(
        collected["complete"] == true
            && ["requests", "bytes", "p95-bps"]
                .iter()
                .all(|figure| collected["total"][figure] == sent["total"][figure])
            && sent["total"]["peak-bps"] == 435.0 * 8.0 / 300.0,
        "{collected} {sent}"
    );
}

fn complete_through(site: &Site) -> String {
    site.exits(0, ONCE);
    site.json("audit -c collector.yaml --json")["streams"][0]["complete-through"].as_str().unwrap().to_owned()
}

/// The watermark that a file states.
fn watermark(text: &str) -> &str {
    text.split_once("\"watermark\":\"").unwrap().1.split('"').next().unwrap()
}

#[test]
fn a_withheld_newest_file_or_an_unreadable_log_stops_complete_through_short() {
    let (site, files) = three_files("");
    let (second, newest) = (site.read(&files[1]), site.read(&files[2]));
    site.remove(&files[2]);
    assert_eq!(complete_through(&site), watermark(&second));
    site.write("out/late", &newest);
    assert_eq!(complete_through(&site), watermark(&newest));
    assert_ne!(watermark(&second), watermark(&newest));

    site.write("logs/other.log.xz", b"\xfd7zXZ\0");
    site.append("logs/access.log", lines(30..40));
    site.exits(1, "run -c edge.yaml --once");
    assert_eq!((complete_through(&site).as_str(), site.totals().0), (watermark(&newest), 40));
}

#[test]
fn audit_names_a_file_that_was_altered_and_hashed_again() {
    use sha2::Digest;
    let (site, files) = three_files("");
    let original = site.read(&files[1]);
    let altered = original[..original.find("#SHA256").unwrap()].replace("GET", "PUT");
    std::fs::write(&files[1], format!("{altered}#SHA256-hash:\t{}\r\n", hex::encode(sha2::Sha256::digest(&altered))))
        .unwrap();
    site.exits(0, ONCE);
    assert!(site.exits(1, "audit -c collector.yaml").0.contains(files[1].file_name().unwrap().to_str().unwrap()));
}

#[test]
fn a_source_speaks_only_for_its_hosts_and_must_have_its_nodes() {
    let (site, _) = three_files("hosts: [other.example], nodes: [edge1, edge2]");
    site.exits(0, ONCE);
    let (audit, _) = site.exits(1, "audit -c collector.yaml");
    assert!(
        site.totals().0 == 0 && audit.contains("not the source's") && audit.contains("edge2 is expected"),
        "{audit}"
    );
}

#[test]
fn every_record_type_and_container_bills_the_same_through_a_feed() {
    let containers = [
        ("opencaching_minimal_csv_v1", "{container-type: linefeed_v1}"),
        ("opencaching_standard_whitespace_v1", "{container-type: carriage_return_v1, literal-lf-cr: true}"),
        ("opencaching_extended_json_v1", "{container-type: json_v1, maximum-size: 9K}"),
        ("opencaching_protobuf_v1", "{}"),
        ("cdni_http_request_v1", "{container-type: linefeed_v1}"),
        (
            "mine",
            "{container-type: tar_v1, archive-metadata: {container-type: linefeed_v1, maximum-size: 2K, include-metadata-sidecar: true}}",
        ),
    ];
    let (mut partners, mut sources, port) = (String::new(), String::new(), free_port());
    for (name, container) in containers {
        partners += &format!(
            "  - {{name: {name}, hosts: '*', feed: {{record-type: {name}, include-headers: [cs-hdr-Accept], container-metadata: {container}}}}}\n"
        );
        sources += &format!(
            "  - {{name: {name}, type: FCI.LoggingPullTransportAtomFeed, endpoint: {{feed-href: 'http://127.0.0.1:{port}/feeds/{name}'}}, connect: {{allow-plaintext: true}}}}\n"
        );
    }
    let custom = "record-types: [{name: mine, encoding: csv, fields: [sc-total-bytes, timestamp-iso8601, cs-uri]}]";
    let site = Site::new(&format!(
        "{custom}\ninputs: [{{name: edge, paths: 'logs/*'}}]\nserve: {{listen: '127.0.0.1:{port}', allow-plaintext: true}}\npartners:\n{partners}"
    ));
    site.write("collector.yaml", format!("state-dir: collected\nsources:\n{sources}"));
    site.write("logs/access.log", lines(0..100));
    site.once();
    let _edge = site.start("edge.yaml");
    site.exits(0, ONCE);
    let report = site.json("report -c collector.yaml --by source --format json");
    let rows = report["rows"].as_array().unwrap();
    assert!(
        rows.len() == containers.len() && rows.iter().all(|row| row["requests"] == 100 && row["bytes"] == 4950),
        "{report}"
    );
    // The six feeds are one node's to different partners, so they do not overlap.
    site.exits(0, "audit -c collector.yaml");
}

#[test]
fn a_fleets_statements_merge_and_a_comparison_names_the_file_that_differs() {
    let (site, files) = three_files("");
    site.write("second.yaml", EDGE.replace("node: edge1", "node: edge2\nstate-dir: second").replace("logs/*", "more"));
    site.write("more", lines(300..310));
    site.exits(0, "run -c second.yaml --once");
    // In Tokyo the log's noon is nine in the evening.
    let state = |config: &str, side: &str| {
        site.exits(
            0,
            &format!(
                "statement -c {config}.yaml {side} --from 2026-03-01T21:00 --to 2026-03-02 --time-zone Asia/Tokyo"
            ),
        )
        .0
    };
    site.write("first", state("edge", "--partner one"));
    site.write("other", state("second", "--partner one"));
    site.write("fleet", site.exits(0, "merge first other").0);
    site.exits(2, "merge fleet other");
    let withheld = site.read(&files[1]);
    site.remove(&files[1]);
    site.exits(0, ONCE);
    site.write("theirs", state("collector", "--source dcdn"));
    assert!(site.exits(1, "compare fleet theirs").0.contains("(number 2 of the stream"));
    site.write("out/late", withheld);
    site.exits(0, ONCE);
    site.write("theirs", state("collector", "--source dcdn"));
    site.exits(0, "compare fleet theirs");
    let [fleet, theirs] =
        ["fleet", "theirs"].map(|name| serde_json::from_str::<serde_json::Value>(&site.read(name)).unwrap());
    assert!(
        fleet["requests"] == 40 && fleet["from"] == "2026-03-01T12:00:00Z" && fleet["p95-bps"] == theirs["p95-bps"],
        "{fleet}"
    );
}

#[test]
fn a_findings_id_does_not_depend_on_its_words_and_a_closed_pipe_does_not_hide_it() {
    let site = Site::new("");
    site.add_collector("");
    let audit: serde_json::Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
    // From `printf 'dcdn never-reported ' | sha256sum`.
    assert_eq!(audit["sources"][0]["findings"][0]["id"], "2da93786b6");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(site.command("audit -c collector.yaml").stdout(writer).status().unwrap().code(), Some(1));
}

#[test]
fn a_key_of_the_whole_source_in_its_second_entry_is_refused() {
    let (site, way) = (Site::new(""), "name: a, transport-type: folder, endpoint: {path: out}");
    site.write("collector.yaml", format!("sources: [{{{way}}}, {{{way}, nodes: [edge1]}}]"));
    assert!(site.exits(2, "check -c collector.yaml").1.contains("set its `nodes` in the first"));
}

#[test]
fn an_unknown_source_or_destination_is_a_wrong_call_that_lists_each_name_once() {
    let site = Site::new(EDGE);
    site.add_collector("");
    site.write("logs/access.log", lines(0..3));
    site.once();
    site.exits(0, ONCE);
    assert!(site.exits(2, "originals -c collector.yaml --source x").1.ends_with("use one of: dcdn\n"));
    for command in ["report", "statement --from 2026-03 --to 2026-04"] {
        let said = site.exits(2, &format!("{command} -c edge.yaml --partner one --destination x")).1;
        assert!(said.ends_with("use one of: folder/cdni_http_request_v1\n"), "{said}");
    }
}

#[test]
fn a_settled_file_is_still_known_when_it_comes_again_or_is_claimed_by_another() {
    use sha2::Digest;
    let hashed = |text: &str| format!("{text}#SHA256-hash:\t{}\r\n", hex::encode(sha2::Sha256::digest(text)));
    let (site, files) = three_files("keep-originals: 0");
    site.exits(0, ONCE);
    assert!(site.files("collected/inbox").is_empty());
    site.write("out/again", site.read(&files[0]));
    site.exits(0, ONCE);

    let altered = site.read(&files[1]).replace("GET", "PUT");
    let altered = &altered[..altered.find("#SHA256").unwrap()];
    site.write("out/same-id", hashed(altered));
    assert!(site.exits(1, ONCE).1.contains("it has the id of the stored file"));
    let id = &altered.split_once("urn:uuid:").unwrap().1[..36];
    site.write("out/same-place", hashed(&altered.replace(id, "00000000-0000-4000-8000-000000000000")));
    assert!(site.exits(1, ONCE).1.contains(&format!("it has the sequence number of the stored file {id}")));
    assert_eq!(site.totals(), (30, (0..30).sum()));
}

#[test]
fn accepting_a_quarantined_file_does_not_cover_another_under_its_name() {
    let (site, _) = three_files("");
    site.write("out/bad", "#version:\tcdni/1.0\r\n");
    site.exits(1, ONCE);
    let audit: serde_json::Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
    let id = audit["sources"][0]["findings"][0]["id"].as_str().unwrap();
    site.exits(0, &format!("accept -c collector.yaml --reason stray {id}"));
    site.exits(0, "audit -c collector.yaml");
    site.append("out/bad", "#UUID:\tnone\r\n");
    site.exits(1, ONCE);
    site.exits(1, "audit -c collector.yaml");
}

#[test]
fn a_report_with_more_rows_than_one_thread_keeps_has_each_once_and_in_order() {
    let site = Site::new("");
    site.add_collector("");
    let line = |n: u64| lines(n..n + 1).replace("GET /v", &format!("GET http://h{:05}.example/v", n % 21_000));
    site.write("log", (0..42_000).map(line).collect::<String>());
    site.write("out/file", site.exits(0, "convert log").0);
    site.exits(0, ONCE);
    let csv = site.exits(0, "report -c collector.yaml --by host --format csv").0;
    let rows: Vec<String> =
        csv.lines().skip(1).map(|row| row.split(',').take(3).collect::<Vec<_>>().join(",")).collect();
    assert!(rows == (0..21_000).map(|n| format!("h{n:05}.example,2,{}", 2 * n + 21_000)).collect::<Vec<_>>());
}

#[test]
fn a_late_file_that_waits_for_the_store_keeps_its_period_incomplete() {
    let site = Site::new(EDGE);
    site.add_collector("");
    let is_complete =
        || site.json("report -c collector.yaml --from 2026-03-01 --to 2026-03-02 --format json")["complete"] == true;
    site.write("logs/access.log", lines(0..10));
    site.once();
    site.exits(0, ONCE);
    assert!(is_complete());
    site.append("logs/access.log", lines(10..15));
    site.once();
    assert!(!site.command(ONCE).env("CDNILOG_CRASH_AT", "store-staged:1").output().unwrap().status.success());
    assert!(!is_complete());
    site.exits(0, ONCE);
    assert!(is_complete() && site.totals().0 == 15);
}

#[test]
fn statements_that_share_a_file_do_not_merge() {
    let (site, _) = three_files("");
    for node in ["a", "b"] {
        let twin = site.read("collector.yaml").replace("collected", &format!("{node}-state"));
        site.write("twin.yaml", format!("node: {node}\n{twin}"));
        site.exits(0, "run -c twin.yaml --once");
        site.write(node, site.exits(0, "statement -c twin.yaml --source dcdn --from 2026-03-01 --to 2026-03-02").0);
    }
    assert!(site.exits(2, "merge a b").1.contains("would count twice"));
}

#[test]
fn an_accepted_refusal_does_not_cover_a_later_bad_file_of_its_name() {
    let (site, files) = three_files("");
    let good = site.read(&files[2]);
    let quarantined = || {
        site.command(ONCE).output().unwrap();
        let audit = site.command("audit -c collector.yaml --json").output().unwrap().stdout;
        let audit: serde_json::Value = serde_json::from_slice(&audit).unwrap();
        audit["sources"][0]["findings"][0]["id"].as_str().map(str::to_owned)
    };
    std::fs::write(&files[2], good.replace("GET", "PUT")).unwrap();
    site.exits(0, &format!("accept -c collector.yaml --reason lost {}", quarantined().unwrap()));
    std::fs::write(&files[2], &good).unwrap();
    assert_eq!(quarantined(), None);
    // It must have another id, or it is only a bad copy of the file that has come.
    std::fs::write(&files[2], good.replace("urn:uuid:", "urn:uuid:0")).unwrap();
    assert!(quarantined().is_some());
}

#[test]
fn an_audit_of_a_range_that_reaches_past_the_watermark_does_not_say_complete() {
    let site = Site::new(EDGE);
    site.add_collector("");
    site.write("logs/access.log", lines(0..3));
    site.once();
    site.exits(0, "run -c collector.yaml --once");
    let audit = |range: &str| site.exits(0, &format!("audit -c collector.yaml --from 2026-03-01 {range}")).0;
    assert!(audit("--to 2026-03-02").contains("\nComplete.\n"));
    let unfinished = audit("--to 2100-01-01");
    assert!(unfinished.contains("\nNot complete.") && unfinished.contains("edge1: complete only through 20"));
    assert!(!site.exits(0, "audit -c collector.yaml --from 2100-01-01").0.contains("Complete."));
    for (to, count) in [("2026-03-02", 0), ("2100-01-01", 1)] {
        let json: serde_json::Value = serde_json::from_str(&audit(&format!("--to {to} --json"))).unwrap();
        assert_eq!(json["shortfalls"].as_array().unwrap().len(), count);
    }
}
