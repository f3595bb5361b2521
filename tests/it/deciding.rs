//! What `accept` and `retire` cover when a collector has several sources, and what a report with no end vouches for.

use serde_json::{Value, json};

use crate::clocks::run_with_step;
use crate::site::*;

const MARCH: &str = "--from 2026-03 --to 2026-04";

/// Has the edge whose config is `name` log some lines, and send them to the folder `to` as the node `edge1`, at a time.
fn send(site: &Site, name: &str, to: &str, ids: std::ops::Range<u64>, at: &str) {
    let config = EDGE.replace("logs/", &format!("{name}-logs/")).replace("path: out", &format!("path: {to}"));
    site.write(name, format!("state-dir: {name}-state\n{config}"));
    std::fs::create_dir_all(site.path(format!("{name}-logs"))).unwrap();
    site.append(&format!("{name}-logs/access.log"), lines(ids));
    let at: jiff::Timestamp = at.parse().unwrap();
    run_with_step(site, name, at.as_second() - jiff::Timestamp::now().as_second());
}

/// Each source has a name, a folder and its `nodes`.
fn collect(site: &Site, sources: &[(&str, &str, &[&str])]) {
    let source = |&(name, path, nodes): &(&str, &str, &[&str])| json!({"name": name, "transport-type": "folder", "endpoint": {"path": path}, "nodes": nodes});
    let sources: Vec<Value> = sources.iter().map(source).collect();
    site.write("collector.yaml", json!({"state-dir": "collected", "sources": sources}).to_string());
    site.exits(0, "run -c collector.yaml --once");
}

fn is_complete(site: &Site, arguments: &str) -> bool {
    site.json(&format!("report -c collector.yaml --json {arguments}"))["complete"] == true
}

fn has_march(site: &Site, source: &str) -> bool {
    is_complete(site, &format!("--source {source} {MARCH}"))
}

const RETIRE: &str = "retire -c collector.yaml edge1 --reason gone";
const MID_MARCH: &str = "2026-03-10T00:00:00Z";
const APRIL: &str = "2026-04-02T00:00:00Z";

#[test]
fn a_node_is_retired_only_from_the_source_that_it_has_left() {
    let site = Site::new("");
    send(&site, "a", "from-a", 0..10, MID_MARCH);
    send(&site, "b", "from-b", 10..20, MID_MARCH);
    collect(&site, &[("a", "from-a", &[]), ("b", "from-b", &[])]);
    assert!(site.exits(2, RETIRE).1.contains("--source"));
    assert!(site.exits(2, &format!("{RETIRE} --source c")).1.contains("`c` is not a source with the node"));
    assert!(!has_march(&site, "a"));
    site.exits(0, &format!("{RETIRE} --source a"));
    assert!(has_march(&site, "a") && !has_march(&site, "b"));
}

#[test]
fn one_machine_is_retired_from_all_its_sources_each_as_it_stands() {
    let site = Site::new("");
    send(&site, "a", "out", 0..10, MID_MARCH);
    site.shell("cp -r out mirror");
    send(&site, "a", "out", 10..20, "2026-03-11T00:00:00Z");
    let sources = [("first", "out", &[][..]), ("second", "mirror", &[])];
    collect(&site, &sources);
    site.exits(0, RETIRE);
    let retired = || {
        let audit: Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
        [0, 1].map(|place| !audit["streams"][place]["retired"].is_null())
    };
    assert_eq!(retired(), [true, true]);
    site.shell("cp -r out/. mirror");
    collect(&site, &sources);
    assert_eq!(retired(), [true, false]);
}

#[test]
fn a_retirement_does_not_cover_a_source_that_is_added_later() {
    let site = Site::new("");
    send(&site, "a", "from-a", 0..10, MID_MARCH);
    collect(&site, &[("a", "from-a", &[])]);
    site.exits(0, RETIRE);
    site.write("edge.yaml", EDGE.replace("edge1", "edge2"));
    site.write("logs/access.log", lines(10..20));
    site.once();
    collect(&site, &[("a", "from-a", &[]), ("b", "out", &["edge1", "edge2"])]);
    assert!(has_march(&site, "a") && !has_march(&site, "b"));
}

#[test]
fn a_node_that_has_never_reported_is_awaited_after_its_source_has_left_the_config() {
    let site = Site::new("");
    send(&site, "a", "from-a", 0..10, APRIL);
    site.shell("mkdir other");
    collect(&site, &[("a", "from-a", &["edge1", "edge2"])]);
    collect(&site, &[("b", "other", &[])]);
    assert!(!has_march(&site, "a"));
    site.exits(0, "retire -c collector.yaml edge2 --reason unbuilt");
    assert!(has_march(&site, "a"));
}

#[test]
fn accepting_what_a_renamed_source_lacks_does_not_accept_a_loss_under_its_old_name() {
    let site = Site::new("");
    send(&site, "a", "out", 0..10, MID_MARCH);
    collect(&site, &[("old", "out", &[])]);
    send(&site, "a", "out", 10..20, "2026-03-11T00:00:00Z");
    site.shell("find out -type f -delete");
    send(&site, "a", "out", 0..0, APRIL);
    collect(&site, &[("old", "out", &[])]);
    site.shell("find out -type f -delete");
    send(&site, "a", "out", 0..0, "2026-04-05T00:00:00Z");
    collect(&site, &[("new", "out", &[])]);
    let missing = |source: &str| {
        let audit: Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
        let stream = audit["streams"].as_array().unwrap().iter().find(|stream| stream["source"] == source).unwrap();
        stream["findings"][0]["id"].as_str().map(str::to_owned)
    };
    site.exits(0, &format!("accept -c collector.yaml {} --reason renamed", missing("new").unwrap()));
    assert!(missing("new").is_none() && missing("old").is_some() && !has_march(&site, "old"));
}

#[test]
fn a_report_with_no_end_is_not_complete_past_the_watermark_of_an_edge_that_is_down() {
    let site = Site::new("");
    send(&site, "a", "out", 0..10, "2026-03-01T12:01:00Z");
    collect(&site, &[("a", "out", &[])]);
    let is_sent = |range: &str| site.json(&format!("report -c a --partner one --json {range}"))["complete"] == true;
    for range in ["--from -1h", "--from 2026-03", "--from 2026-03-01T12:00:30Z"] {
        assert!(!is_complete(&site, range) && !is_sent(range), "{range}");
    }
    site.exits(0, "run -c a --once");
    site.exits(0, "run -c collector.yaml --once");
    for range in ["--from -1h", "--from 2026-03"] {
        assert!(is_complete(&site, range) && is_sent(range), "{range}");
    }
}

#[test]
fn compare_warns_of_statements_that_agree_and_are_not_complete() {
    let site = Site::new("");
    send(&site, "a", "out", 0..10, MID_MARCH);
    collect(&site, &[("a", "out", &[])]);
    for (name, side) in [("ours.json", "-c a --partner one"), ("theirs.json", "-c collector.yaml --source a")] {
        site.write(name, site.command(&format!("statement {side} {MARCH}")).output().unwrap().stdout);
    }
    let (shown, said) = site.exits(0, "compare ours.json theirs.json");
    assert!(
        shown.contains("agree") && said.contains("ours.json is not complete") && said.contains("theirs.json is not")
    );
}

#[test]
fn a_source_that_turns_to_a_cdns_own_logs_is_not_complete_after_its_chain_has_ended() {
    let site = Site::new("");
    send(&site, "a", "out", 0..10, MID_MARCH);
    site.add_collector("");
    site.exits(0, "run -c collector.yaml --once");
    site.exits(0, RETIRE);
    assert!(has_march(&site, "dcdn"));
    site.add_collector("logs: {default-host: cdn.example}");
    assert!(!has_march(&site, "dcdn") && is_complete(&site, "--from 2026-03-01 --to 2026-03-09"));
}

#[test]
fn an_acceptance_of_files_with_no_chain_waits_for_those_that_have_come() {
    let site = Site::new("");
    site.add_collector("");
    site.write("collector.yaml", site.read("collector.yaml").replace("flush-interval: 0", "flush-interval: 1h"));
    let deliver = |name: &str, ids| {
        site.write("log", lines(ids));
        site.exits(0, "convert log --default-host cdn.example -o file");
        site.rename("file", &format!("out/{name}.cdni"));
    };
    deliver("first", 0..10);
    site.exits(0, "run -c collector.yaml --once");
    let daemon = site.start("collector.yaml");
    deliver("second", 10..20);
    wait_until(|| site.json("status -c collector.yaml --json")["sources"][0]["files"] == 2);
    let audit: Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
    let id = audit["sources"][0]["findings"][0]["id"].as_str().unwrap();
    site.exits(0, &format!("accept -c collector.yaml {id} --reason both"));
    let march = site.json(&format!("report -c collector.yaml --json {MARCH}"));
    assert!(march["complete"] == false || march["total"]["requests"] == 20, "{march}");
    daemon.stop();
}

#[test]
fn two_folders_may_each_have_a_file_of_one_name_size_and_time() {
    let site = Site::new("");
    site.write("a/access.log", lines(10..20));
    site.write("b/access.log", lines(20..30));
    site.shell("touch -d 2026-03-02 a/access.log b/access.log");
    let way = |path| json!({"name": "own", "transport-type": "folder", "endpoint": {"path": path}});
    let mut first = way("a");
    first["logs"] = json!({"default-host": "cdn.example"});
    let collect = |sources: &[&Value]| {
        site.write("collector.yaml", json!({"state-dir": "collected", "sources": sources}).to_string());
        site.exits(0, "run -c collector.yaml --once");
    };
    collect(&[&first, &way("b")]);
    assert_eq!(site.totals().0, 20);
    // Nothing is pulled again as ways come and go: it would be refused now.
    site.write("a/later.log", lines(30..40));
    collect(&[&first]);
    first["maximum-file-size"] = json!(100);
    collect(&[&first]);
    collect(&[&first, &way("b")]);
}
