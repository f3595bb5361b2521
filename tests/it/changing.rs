//! Changes of config, in any state of a destination. Where the lines are still on disk, the bill is exact.

use serde_json::Value;

use crate::site::*;

const LOG: &str = "logs/access.log";
const BACKFILL: &str = "backfill -c edge.yaml --partner one logs/access.log";
const FORMAT: &str =
    r#"$remote_addr - - [$time_local] "$request" $status $bytes_sent "$http_referer" "$http_user_agent" $host"#;

/// Even ids are for `a.example`, and odd ones for `b.example`.
fn hosted(ids: std::ops::Range<u64>) -> String {
    ids.map(|id| format!("{} {}.example\n", lines(id..id + 1).trim_end(), ["a", "b"][id as usize % 2])).collect()
}

/// An edge whose partner has the host `a.example`, and a quota that a few hundred lines exceed.
fn site() -> Site {
    let edge =
        EDGE.replace("default-host: cdn.example", &format!("format: nginx, log-format: '{FORMAT}', write-delay: 1ms"));
    let site = Site::new(
        &edge.replace("hosts: ['*']", "hosts: [a.example]\n    quota: 10K").replace("interval: 1", "interval: 9999d"),
    );
    site.add_collector("");
    site
}

fn edit(site: &Site, from: &str, to: &str) {
    assert!(site.read("edge.yaml").contains(from), "{from}");
    site.write("edge.yaml", site.read("edge.yaml").replace(from, to));
}

fn take_down(site: &Site) {
    site.rename("out", "away");
    site.write("out", "a file, where the folder should be");
}

fn bring_up(site: &Site) {
    site.remove("out");
    site.rename("away", "out");
}

/// Logs these lines while the destination is down. The first of them take it over its quota.
fn detach(site: &Site, ids: std::ops::Range<u64>) {
    take_down(site);
    for part in [ids.start..ids.start + 400, ids.start + 400..ids.end] {
        site.append(LOG, hosted(part));
        site.exits(1, "run -c edge.yaml --once");
    }
    assert_eq!(site.json("status -c edge.yaml --json")["destinations"][0]["state"], "detached");
}

fn evens(ids: std::ops::Range<u64>) -> Vec<u64> {
    ids.filter(|id| id % 2 == 0).collect()
}

/// Collects, and returns the kinds of the audit's findings.
fn findings(site: &Site) -> Vec<String> {
    site.exits(0, "run -c collector.yaml --once");
    let audit: Value =
        serde_json::from_slice(&site.command("audit -c collector.yaml --json").output().unwrap().stdout).unwrap();
    let owners = audit["streams"].as_array().unwrap().iter().chain(audit["sources"].as_array().unwrap());
    owners
        .flat_map(|owner| owner["findings"].as_array().unwrap())
        .map(|finding| finding["kind"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn a_host_that_was_forgotten_is_backfilled_exactly_however_often_that_is_asked() {
    let site = site();
    site.write(LOG, hosted(0..20));
    site.once();
    edit(&site, "[a.example]", "[a.example, b.example]");
    site.append(LOG, hosted(20..30));
    site.once();
    assert_eq!(site.ids("out"), [evens(0..20), all(20..30)].concat());
    site.exits(0, BACKFILL);
    edit(&site, "[a.example, b.example]", "['*.example']");
    site.exits(0, BACKFILL);
    assert_eq!((site.ids("out"), findings(&site)), (all(0..30), vec![]));
    assert_eq!(site.input()["lines"], 30);
}

#[test]
fn a_path_that_was_excluded_by_mistake_is_backfilled_exactly() {
    let site = site();
    edit(&site, "quota:", "paths: {exclude: ['/w*']}\n    quota:");
    site.write(LOG, hosted(0..10) + &hosted(10..20).replace("/v?", "/w?"));
    site.once();
    assert_eq!(site.ids("out"), evens(0..10));
    edit(&site, "paths: {exclude: ['/w*']}\n    ", "");
    site.exits(0, BACKFILL);
    assert_eq!(site.ids("out"), evens(0..20));
}

#[test]
fn a_wrong_default_host_is_made_up_for_by_backfill() {
    let site = Site::new(&EDGE.replace("['*']", "[right.example]"));
    site.write(LOG, lines(0..5) + "nonsense\n" + &lines(5..9));
    site.once();
    edit(&site, "cdn.example", "right.example");
    site.exits(1, BACKFILL);
    site.exits(1, "quarantine retry -c edge.yaml");
    assert_eq!(site.ids("out"), all(0..9));
    assert_eq!(site.exits(0, "quarantine list -c edge.yaml").0.matches("nonsense").count(), 1);
}

#[test]
fn a_catch_up_goes_by_the_format_and_the_hosts_of_each_lines_time() {
    let site = site();
    detach(&site, 0..1000);
    site.rename(LOG, "logs/access.log.1");
    site.write(LOG, hosted(1000..1100).replace(" - - [", "|["));
    edit(&site, " - - [", "|[");
    edit(&site, "[a.example]", "[b.example]");
    site.exits(1, "run -c edge.yaml --once");
    bring_up(&site);
    site.once();
    let expected = [evens(0..1000), (1001..1100).step_by(2).collect()].concat();
    assert_eq!((site.ids("out"), findings(&site)), (expected, vec![]));
}

#[test]
fn a_line_that_is_rejected_while_a_destination_is_detached_is_its_gap_too_and_a_retry_sends_it_once() {
    let site = site();
    detach(&site, 0..500);
    site.append(LOG, hosted(500..501).replace(" - - [", "|[") + &hosted(501..510));
    site.exits(1, "run -c edge.yaml --once");
    bring_up(&site);
    site.once();
    assert_eq!(findings(&site), ["gap"]);
    edit(&site, " - - [", "|[");
    site.exits(0, "quarantine retry -c edge.yaml");
    assert_eq!((site.ids("out"), findings(&site)), (evens(0..510), vec![]));
    assert_eq!(["lines", "rejected"].map(|count| site.input()[count].as_u64()), [Some(510), Some(0)]);
}

#[test]
fn a_log_that_goes_during_a_catch_up_is_a_gap_until_it_is_restored() {
    let site = site();
    detach(&site, 0..1000);
    site.rename(LOG, "logs/access.log.1");
    site.write(LOG, hosted(1000..1010));
    site.exits(1, "run -c edge.yaml --once");
    site.rename("logs/access.log.1", "kept");
    bring_up(&site);
    site.once();
    assert_eq!(findings(&site), ["gap"]);
    site.write("logs/restored.gz", gzip(site.read("kept").as_bytes()));
    site.once();
    assert_eq!((site.ids("out"), findings(&site)), (evens(0..1010), vec![]));
}

#[test]
fn a_new_name_or_record_type_carries_the_stream_and_its_backlog_on() {
    let changes = [
        ("{transport-type", "{name: billing, transport-type"),
        (
            "container-metadata: {",
            "record-type: opencaching_extended_json_v1, container-metadata: {container-type: json_v1, ",
        ),
        ("name: one", "name: uno"),
    ];
    for (from, to) in changes {
        let site = site();
        detach(&site, 0..1000);
        edit(&site, from, to);
        bring_up(&site);
        site.append(LOG, hosted(1000..1010));
        site.once();
        assert_eq!((findings(&site), site.totals().0), (vec![], 505), "{to}");
        let partner = if to.contains("uno") { "uno" } else { "one" };
        let stated =
            site.json(&format!("statement -c edge.yaml --partner {partner} --from 2026-03-01 --to 2026-03-02"));
        assert_eq!((&stated["requests"], &stated["complete"]), (&505.into(), &true.into()), "{to}");
    }
}

#[test]
fn the_senders_statement_covers_a_destination_and_the_one_that_replaced_it() {
    let site = site();
    site.write(LOG, hosted(0..20));
    site.once();
    edit(&site, "endpoint: {path: out}", "name: moved, endpoint: {path: elsewhere}");
    site.append(LOG, hosted(20..30));
    site.once();
    assert_eq!((site.ids("out"), site.ids("elsewhere")), (evens(0..20), evens(20..30)));
    let stated = site.json("statement -c edge.yaml --partner one --from 2026-03-01 --to 2026-03-02");
    assert_eq!((&stated["requests"], &stated["complete"]), (&15.into(), &true.into()));
}

#[test]
fn a_destination_that_was_out_of_the_config_has_a_gap_until_it_is_backfilled() {
    let site = site();
    site.write(LOG, hosted(0..10));
    site.once();
    let whole = site.read("edge.yaml");
    site.write("edge.yaml", whole.replace("name: one", "name: two").replace("path: out", "path: other"));
    site.append(LOG, hosted(10..20));
    site.once();
    site.write("edge.yaml", whole);
    site.append(LOG, hosted(20..30));
    site.once();
    assert_eq!(findings(&site), ["gap"]);
    site.exits(0, BACKFILL);
    assert_eq!((site.ids("out"), findings(&site)), (evens(0..30), vec![]));
}

#[test]
fn a_backfilled_line_over_the_limit_is_a_gap() {
    let site = site();
    site.write("old.log", hosted(0..10) + &"x".repeat(3 << 20) + "\n" + &hosted(10..20));
    site.exits(1, "backfill -c edge.yaml --partner one old.log");
    assert_eq!((site.ids("out"), findings(&site)), (evens(0..20), vec!["gap".to_owned()]));
}

#[test]
fn live_reading_goes_on_during_a_backfill() {
    let site = Site::new(EDGE);
    site.write(LOG, "");
    site.write("old.log", lines(0..100_000));
    let daemon = site.start("edge.yaml");
    let mut backfill = site.command("backfill -c edge.yaml --partner one old.log").spawn().unwrap();
    let mut next = 100_000;
    wait_until(|| {
        site.append(LOG, lines(next..next + 1));
        next += 1;
        backfill.try_wait().unwrap().is_some()
    });
    wait_until(|| site.input()["records"] == next - 100_000);
    daemon.stop();
    site.once();
    // The order of the records in the stream shows that the two readers took turns.
    let sizes: Vec<u64> =
        site.records("out").iter().map(|record| record["sc-entity-bytes"].as_u64().unwrap()).collect();
    let turns = sizes.windows(2).filter(|pair| pair[0] < 100_000 && pair[1] >= 100_000).count();
    assert!(turns > 1 && site.ids("out") == all(0..next), "{turns} turns");
}

#[test]
fn received_lines_that_are_unread_when_their_input_is_renamed_are_a_gap() {
    let edge = EDGE.replace("paths: ['logs/*']", "syslog: {listen: '127.0.0.1:5514'}");
    let site = Site::new(&edge);
    site.once();
    site.write("state/inputs/edge/1.log", lines(0..5));
    site.write("edge.yaml", edge.replace("name: edge", "name: renamed"));
    assert!(site.once().contains("has lines that no input reads"));
    assert!(site.declares("out", "not-received") && !site.once().contains("has lines that no input reads"));
}

#[test]
fn backfill_refuses_a_file_from_the_time_in_which_its_input_received_lines() {
    let site = Site::new(&EDGE.replace("paths: ['logs/*']", "stdin: true"));
    site.write("all.log", lines(0..6));
    let piped = std::fs::File::open(site.path("all.log")).unwrap();
    assert!(site.command("run -c edge.yaml --once").stdin(piped).output().unwrap().status.success());
    site.write("part.log", lines(3..6).replace("192.0.2.1", "0.0.0.0"));
    assert!(site.exits(1, "backfill -c edge.yaml --partner one part.log").1.contains("cut the file down"));
    assert_eq!(site.ids("out"), all(0..6));
}

#[test]
fn a_shorter_write_delay_moves_no_watermark_until_the_logs_have_been_read_again() {
    let site = site();
    edit(&site, "write-delay: 1ms", "write-delay: 1h");
    site.append(LOG, hosted(0..2));
    site.once();
    let watermark = || site.json("status -c edge.yaml --json")["destinations"][0]["watermark"].clone();
    let before = watermark();
    // These pause the input.
    site.append(LOG, "nonsense\n".repeat(100));
    edit(&site, "write-delay: 1h", "write-delay: 1ms");
    site.exits(1, "run -c edge.yaml --once");
    assert!(before.is_string() && watermark() == before);
}
