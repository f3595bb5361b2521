//! Retrying what is in quarantine, and sending files again.

use crate::site::*;

const COLLECT: &str = "run -c collector.yaml --once";
const RETRY: &str = "quarantine retry -c edge.yaml";
/// It reads the lines of [`odd`].
const CORRECTED: &str =
    "log-format: '$remote_addr - - [$time_local] \"$request\" $status size=$body_bytes_sent', default-host";

fn odd(ids: std::ops::Range<u64>) -> String {
    lines(ids).replace(" 200 ", " 200 size=")
}

/// An edge that has rejected the lines 5 to 9 of 15, and whose format is then corrected for them.
fn with_rejected_lines(more: &str) -> Site {
    let site = Site::new(EDGE);
    site.add_collector("");
    site.write("logs/access.log", lines(0..5) + &odd(5..10) + more + &lines(10..15));
    site.once();
    site.exits(0, COLLECT);
    site.exits(1, "audit -c collector.yaml");
    site
}

fn correct(site: &Site) {
    site.write("edge.yaml", site.read("edge.yaml").replace("default-host", CORRECTED));
}

#[test]
fn a_retry_after_the_format_is_corrected_bills_each_line_once_and_closes_the_gap() {
    for crash_at in ["", "bodies-synced:2", "retry-committed:1", "daemon"] {
        let site = with_rejected_lines("");
        let listed = site.exits(0, "quarantine list -c edge.yaml --json").0;
        let first: serde_json::Value = serde_json::from_str(listed.lines().next().unwrap()).unwrap();
        assert_eq!(
            (listed.lines().count(), &first["line"], first["text"].as_str()),
            (5, &6.into(), odd(5..6).lines().next())
        );
        assert!(site.exits(1, RETRY).1.contains("0 of 5 lines now parse"));
        let daemon = (crash_at == "daemon").then(|| site.start("edge.yaml"));
        correct(&site);
        let status = site.command(RETRY).env("CDNILOG_CRASH_AT", crash_at).output().unwrap().status;
        assert_eq!(status.success(), !crash_at.contains(':'), "{crash_at}");
        site.exits(0, RETRY);
        daemon.into_iter().for_each(Daemon::stop);
        site.once();
        site.exits(0, COLLECT);
        assert_eq!((site.ids("out"), site.totals()), (all(0..15), (15, 105)), "{crash_at}");
        site.exits(0, "audit -c collector.yaml");
        assert_eq!(site.json("report -c edge.yaml --partner one --format json")["complete"], true);
        let input = site.input();
        assert_eq!(
            ["lines", "records", "rejected", "retried"].map(|count| input[count].as_u64()),
            [15, 15, 0, 5].map(Some)
        );
        assert_eq!(site.exits(0, "quarantine list -c edge.yaml").0, "");
    }
}

#[test]
fn a_gap_stays_while_one_of_its_lines_is_still_rejected_or_was_thrown_away() {
    for is_thrown_away in [false, true] {
        let site = with_rejected_lines("nonsense\n");
        if is_thrown_away {
            site.shell("sed -i /nonsense/d state/quarantine/edge.jsonl");
        }
        correct(&site);
        site.exits(i32::from(!is_thrown_away), RETRY);
        site.exits(0, COLLECT);
        assert_eq!(site.totals(), (15, 105));
        assert!(site.exits(1, "audit -c collector.yaml").0.contains("rejected lines"));
    }
}

#[test]
fn a_retry_sends_nothing_to_a_partner_that_was_added_since() {
    let site = with_rejected_lines("");
    correct(&site);
    site.append(
        "edge.yaml",
        EDGE[EDGE.find("  - name: one").unwrap()..].replace("one", "two").replace("path: out", "path: new"),
    );
    site.exits(0, RETRY);
    assert_eq!(site.ids("out"), all(0..15));
    assert!(site.files("new").iter().all(|file| !site.read(file).contains("GET")));
}

#[test]
fn a_refused_file_is_taken_after_its_cause_is_mended_even_if_its_source_has_it_no_more() {
    let site = Site::new("");
    for (name, first) in [("a", 0), ("b", 10)] {
        site.write("log", lines(first..first + 10));
        let file = site.exits(0, "convert log").0;
        site.write(&format!("out/{name}"), if name == "a" { without_hash(&file) } else { file });
    }
    site.add_collector("require-hash: true");
    site.exits(1, COLLECT);
    assert!(site.exits(0, "quarantine list -c collector.yaml").0.contains("out/a: it has no hash"));
    site.exits(1, "quarantine retry -c collector.yaml");
    site.remove("out/a");
    site.add_collector("");
    site.exits(0, "quarantine retry -c collector.yaml");
    assert_eq!((site.totals(), site.files("collected/quarantine").len()), ((20, 190), 0));
}

#[test]
fn a_retry_pulls_a_file_again_from_an_archive_of_a_feed() {
    let site = Site::new("");
    site.write("log", lines(0..10));
    site.write("www/a", site.exits(0, "convert log").0);
    let feed = |inside: &str| format!("<feed xmlns='http://www.w3.org/2005/Atom'>{inside}</feed>");
    site.write("www/feed", feed("<link rel='prev-archive' href='1'/>"));
    site.write("www/1", feed("<entry><id>a</id><content src='a' type='application/cdni'/></entry>"));
    let url = serve_folder(site.path("www"));
    let source = format!("transport-type: FCI.LoggingPullTransportAtomFeed, endpoint: {{feed-href: '{url}/feed'}}");
    site.write(
        "collector.yaml",
        format!("sources: [{{name: dcdn, {source}, connect: {{allow-plaintext: true}}, maximum-file-size: 100}}]"),
    );
    let collector = site.start("collector.yaml");
    wait_until(|| collector.said().contains("is quarantined"));
    site.write("collector.yaml", site.read("collector.yaml").replace("size: 100", "size: 1M"));
    site.exits(0, "quarantine retry -c collector.yaml");
    wait_until(|| site.totals().0 == 10);
}

#[test]
fn a_periods_files_go_again_with_the_same_names_and_bytes_and_are_billed_once() {
    let site = Site::new(&EDGE.replace("interval: 1", "interval: 9999d"));
    site.add_collector("");
    for first in [0, 600, 1200] {
        site.append("logs/access.log", lines(first..first + 10));
        site.once();
    }
    site.exits(0, COLLECT);
    let second = site.files("out").remove(1);
    let (bytes, totals) = (site.read(&second), site.totals());
    site.shell("rm -r out/*");
    site.exits(0, "resend -c edge.yaml --partner one --from 2026-03-01T12:10 --to 2026-03-01T12:20");
    assert_eq!((site.files("out"), site.read(&second)), (vec![second], bytes));
    let edge = site.start("edge.yaml");
    site.exits(0, "resend -c edge.yaml --partner one");
    wait_until(|| site.files("out").len() == 3);
    edge.stop();
    site.exits(0, COLLECT);
    assert_eq!(site.totals(), totals);

    site.append("edge.yaml", "    keep-sent: 0\n");
    site.once();
    assert!(site.exits(1, "resend -c edge.yaml --partner one").1.contains("3 files of that period are no longer kept"));
    assert_eq!(site.files("state/sent").len(), 0);
}

#[test]
fn a_retry_does_not_take_in_a_file_that_its_sidecar_has_shown_to_be_damaged() {
    let packing = "record-type: opencaching_standard_json_v1, container-metadata: {container-type: json_v1, include-metadata-sidecar: true, ";
    let site = Site::new(&EDGE.replace("container-metadata: {", packing));
    site.add_collector("");
    site.write("logs/access.log", lines(0..10));
    site.once();
    let file = site.files("out").into_iter().find(|path| !path.to_string_lossy().contains("metadata")).unwrap();
    let good = site.read(&file);
    std::fs::write(&file, good.replace("1772366403000", "1762366403000")).unwrap();
    site.exits(1, COLLECT);
    let retry = |status| site.exits(status, "quarantine retry -c collector.yaml").1;
    assert!(retry(1).contains("0 files are taken in, and 1 will be pulled again"));
    std::fs::write(&file, good).unwrap();
    retry(0);
    site.exits(0, COLLECT);
    let march = site.json("report -c collector.yaml --json --from 2026-03 --to 2026-04");
    assert!(march["complete"] == true && march["total"]["requests"] == 10, "{march}");
}
