//! A CDN in the middle of a chain.

use crate::site::*;

/// A node that relays the folder `from` to the folder `to`.
fn relay(node: &str, from: &str, to: &str) -> String {
    format!(
        "node: {node}\nstate-dir: {node}
sources: [{{name: below, transport-type: folder, endpoint: {{path: {from}}}, relay: true, poll-interval: 100ms, keep-originals: 0}}]
partners:
  - name: above
    hosts: '*.example'
    u-uri: [{{from: cdn.example, to: ucdn.example}}]
    logging: {{transports: [{{transport-type: folder, endpoint: {{path: {to}}}, container-metadata: {{interval: 1}}}}]}}"
    )
}

fn chain() -> Site {
    let site = Site::new(EDGE);
    site.write("middle.yaml", relay("middle", "out", "top"));
    site.write("collector.yaml", "state-dir: collected\nsources: [{name: dcdn, transport-type: folder, endpoint: {path: top}, poll-interval: 100ms}]");
    ["out", "top"].iter().for_each(|folder| std::fs::create_dir(site.path(folder)).unwrap());
    site
}

const TIERS: [&str; 3] = ["edge.yaml", "middle.yaml", "collector.yaml"];

fn run_each_once(site: &Site) {
    TIERS.iter().for_each(|config| drop(site.exits(0, &format!("run -c {config} --once"))));
}

#[test]
fn three_tiers_killed_at_random_bill_each_line_once() {
    let (site, mut random, mut next) = (chain(), fastrand::Rng::with_seed(6), 0);
    let mut daemons = TIERS.map(|config| Some(site.spawn(config, "")));
    for _ in 0..18 {
        let until = next + random.u64(5..25) * 20;
        wait_until(|| {
            site.append("logs/access.log", lines(next..next + 20));
            next += 20;
            next == until
        });
        let victim = random.usize(..3);
        daemons[victim] = None;
        daemons[victim] = Some(site.spawn(TIERS[victim], ""));
    }
    drop(daemons);
    run_each_once(&site);
    assert!(site.ids("top") == all(0..next) && site.totals() == (next, (0..next).sum()));
    assert_eq!(site.json("report -c collector.yaml --format json")["rows"][0]["host"], "ucdn.example");
    assert!(site.json("audit -c collector.yaml --json")["streams"][0]["complete-through"].is_string());
}

#[test]
fn a_gap_is_passed_on_and_can_be_accepted_on_the_record() {
    let site = chain();
    site.write("logs/access.log", lines(0..5) + "nonsense\n" + &lines(5..9));
    run_each_once(&site);
    let audit: serde_json::Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
    site.exits(2, "accept -c collector.yaml --reason scanner 0000");
    site.exits(
        0,
        &format!(
            "accept -c collector.yaml --reason scanner {}",
            audit["streams"][0]["findings"][0]["id"].as_str().unwrap()
        ),
    );
    assert!(site.exits(0, "audit -c collector.yaml").0.contains("a source of the relay has a gap (accepted by"));
    let is_complete = || site.json("report -c collector.yaml --to 2100-01 --format json")["complete"] == true;
    assert!(!is_complete());
    site.exits(0, "retire -c collector.yaml --reason closed middle");
    assert!(is_complete());
}

#[test]
fn records_that_come_round_in_a_loop_are_not_relayed_again() {
    let site = chain();
    site.write("back.yaml", relay("back", "top", "out"));
    site.write("logs/access.log", lines(0..5));
    site.once();
    for config in ["middle.yaml", "back.yaml"] {
        site.exits(0, &format!("run -c {config} --once"));
    }
    assert!(site.exits(0, "run -c middle.yaml --once").1.contains("loop"));
    assert_eq!(site.ids("top"), all(0..5));
}

fn is_complete(site: &Site) -> bool {
    site.command("audit -c collector.yaml").output().unwrap().status.success()
}

#[test]
fn a_gap_that_is_mended_at_the_edge_is_mended_at_the_end_of_the_chain() {
    let site = chain();
    site.write("logs/access.log", lines(0..5) + &lines(5..6).replace(" - - [", "|[") + &lines(6..9));
    run_each_once(&site);
    assert!(!is_complete(&site));
    let format = r#"log-format: '$remote_addr|[$time_local] "$request" $status $body_bytes_sent', default-host"#;
    site.write("edge.yaml", EDGE.replace("default-host", format));
    site.exits(0, "quarantine retry -c edge.yaml");
    run_each_once(&site);
    assert!(is_complete(&site) && site.totals() == (9, 36));
}

#[test]
fn an_overlap_among_a_relays_sources_is_passed_on() {
    let site = chain();
    site.write("logs/access.log", lines(0..5));
    run_each_once(&site);
    assert!(is_complete(&site));
    site.shell("rm -r state");
    run_each_once(&site);
    assert!(site.totals().0 == 10 && !is_complete(&site));
}

#[test]
fn the_records_that_a_relay_holds_go_on_after_their_source_and_host_have_left_its_config() {
    let site = chain();
    site.write("middle.yaml", relay("middle", "out", "top").replace("    u-uri", "    quota: 1K\n    u-uri"));
    site.shell("rmdir top; touch top; mkdir other");
    for ids in [0..300, 300..400] {
        site.append("logs/access.log", lines(ids));
        site.once();
        site.exits(1, "run -c middle.yaml --once");
    }
    let changed = site.read("middle.yaml").replace("below", "another").replace("path: out", "path: other");
    site.write("middle.yaml", changed.replace("'*.example'", "else.example"));
    site.shell("rm top; mkdir top");
    site.exits(0, "run -c middle.yaml --once");
    assert!(site.ids("top") == all(0..400));
}

#[test]
fn accepting_a_missing_file_frees_the_relays_watermark_and_the_finding_is_passed_on() {
    let site = chain();
    site.write(
        "edge.yaml",
        EDGE.replace("default-host", "write-delay: 1ms, default-host").replace("interval: 1", "interval: 9999d"),
    );
    for ids in [0..5, 5..10, 10..15] {
        site.append("logs/access.log", lines(ids));
        site.once();
    }
    site.remove(&site.files("out")[1]);
    let watermark =
        |config: &str| site.json(&format!("status -c {config} --json"))["destinations"][0]["watermark"].clone();
    site.exits(0, "run -c middle.yaml --once");
    assert_ne!(watermark("middle.yaml"), watermark("edge.yaml"));
    let audit: serde_json::Value = serde_json::from_str(&site.exits(1, "audit -c middle.yaml --json").0).unwrap();
    site.exits(
        0,
        &format!("accept -c middle.yaml --reason lost {}", audit["streams"][0]["findings"][0]["id"].as_str().unwrap()),
    );
    site.exits(0, "run -c middle.yaml --once");
    assert_eq!(watermark("middle.yaml"), watermark("edge.yaml"));
    site.exits(0, "run -c collector.yaml --once");
    assert!(!is_complete(&site));
}

#[test]
fn a_late_file_of_unknown_times_leaves_no_gap_behind_a_relay_that_has_an_old_finding() {
    let site = chain();
    let edge = EDGE.replace("default-host", "write-delay: 1ms, default-host").replace("interval: 1", "interval: 9999d");
    site.write("edge.yaml", &edge);
    site.write("logs/access.log", lines(0..5) + "nonsense\n" + &lines(5..9));
    run_each_once(&site);
    let audit: serde_json::Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
    let finding = audit["streams"][0]["findings"][0]["id"].as_str().unwrap();
    site.exits(0, &format!("accept -c collector.yaml --reason scanner {finding}"));

    // Nothing bounds the times of a stream's first file while it is missing.
    site.write("second.yaml", edge.replace("edge1", "edge2\nstate-dir: second").replace("logs/", "more/"));
    let known = site.files("out");
    site.write("more/access.log", lines(9..12));
    site.exits(0, "run -c second.yaml --once");
    let late = site.files("out").into_iter().find(|file| !known.contains(file)).unwrap();
    std::fs::rename(&late, site.path("late")).unwrap();
    site.append("more/access.log", lines(12..15));
    site.exits(0, "run -c second.yaml --once");
    run_each_once(&site);
    assert_eq!(site.totals().0, 12);

    std::fs::rename(site.path("late"), &late).unwrap();
    run_each_once(&site);
    assert!(is_complete(&site) && site.totals() == (15, (0..15).sum()));
}

/// Has a relay forward the folder `out` to the folder of this name, with a quota that 400 records exceed.
fn relay_to(site: &Site, name: &str, is_relayed: bool) -> String {
    let source = serde_json::json!({"name": "fleet", "relay": is_relayed, "transport-type": "folder", "endpoint": {"path": "out"}});
    let transport = serde_json::json!({"name": name, "transport-type": "folder", "endpoint": {"path": name}});
    let partner =
        serde_json::json!({"name": "up", "hosts": "*", "quota": "1K", "logging": {"transports": [transport]}});
    let relay = serde_json::json!({"node": "hub", "state-dir": "hub", "sources": [source], "partners": [partner]});
    site.write("hub.yaml", relay.to_string());
    String::from_utf8(site.command("run -c hub.yaml --once").output().unwrap().stderr).unwrap()
}

fn log_and_send(site: &Site, ids: std::ops::Range<u64>) {
    site.append("logs/access.log", lines(ids));
    site.once();
}

#[test]
fn a_destination_that_replaces_one_which_is_behind_gets_what_that_had_not_been_given() {
    let site = Site::new(EDGE);
    site.write("old", "a file in the folder's place");
    for ids in [0..400, 400..450] {
        log_and_send(&site, ids);
        relay_to(&site, "old", true);
    }
    relay_to(&site, "new", true);
    assert_eq!(site.ids("new"), all(400..450));
    let sent = site.json("report -c hub.yaml --partner up --json --from 2026-03 --to 2026-04");
    assert!(sent["complete"] == true && sent["total"]["requests"] == 450, "{sent}");
}

#[test]
fn what_came_while_relay_was_off_is_a_gap_and_what_came_before_it_was_ever_on_is_warned_of() {
    let site = Site::new(EDGE);
    log_and_send(&site, 0..2);
    relay_to(&site, "up", false);
    log_and_send(&site, 2..5);
    assert!(relay_to(&site, "up", true).contains("is relayed from now on"));
    log_and_send(&site, 5..12);
    relay_to(&site, "up", false);
    assert!(!site.declares("up", "abandoned"));
    relay_to(&site, "up", true);
    assert!(site.ids("up") == all(2..5) && site.declares("up", "abandoned"));
}
