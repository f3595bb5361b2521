//! A partner whose HostIndex gives its hosts and paths several logging objects, and changes them.

use serde_json::{Value, json};

use crate::site::*;

const LOG: &str = "logs/access.log";
const MARCH: &str = "--json --from 2026-03 --to 2026-04";

fn logging(folder: &str) -> Value {
    let value = json!({"transports": [{"transport-type": "folder", "endpoint": {"path": folder}}]});
    json!({"metadata": [{"generic-metadata-type": "MI.LoggingMetadata", "generic-metadata-value": value}]})
}

/// A host whose records go to the folder of its name.
fn host(name: &str) -> Value {
    json!({"host": format!("{name}.example"), "host-metadata": logging(name)})
}

/// The host `a`, with a path whose records go to the folder `part`.
fn host_with_path(pattern: &str) -> Value {
    let mut host = host("a");
    host["host-metadata"]["paths"] = json!([{"path-pattern": {"pattern": pattern}, "path-metadata": logging("part")}]);
    host
}

fn config(hosts: &[Value]) -> Value {
    let input = json!({"name": "edge", "paths": ["logs/*"], "write-delay": 0, "default-host": "cdn.example"});
    json!({"node": "edge1", "inputs": [input], "partners": [{"name": "one", "hosts": "*", "host-index": {"hosts": hosts}}]})
}

fn with_logging_for_all(mut config: Value) -> Value {
    config["partners"][0]["logging"] = logging("all")["metadata"][0]["generic-metadata-value"].clone();
    config
}

fn run(site: &Site, hosts: &[Value]) {
    site.write("edge.yaml", config(hosts).to_string());
    site.once();
}

fn requests(url: &str, ids: std::ops::Range<u64>) -> String {
    lines(ids).replace("GET /v", &format!("GET http://{url}"))
}

/// Two hosts with 5 and 7 requests, whose times overlap.
fn with_two_hosts() -> Site {
    let site = Site::new("");
    site.write(LOG, requests("a.example/v", 0..5) + &requests("b.example/v", 2..9));
    run(&site, &[host("a"), host("b")]);
    site
}

fn bill(report: &Value) -> (bool, u64) {
    (report["complete"] == true, report["total"]["requests"].as_u64().unwrap())
}

fn sent(site: &Site) -> Value {
    site.json(&format!("report -c edge.yaml --partner one {MARCH}"))
}

fn collected(site: &Site, folders: &[&str]) -> Value {
    let source = |name: &&str| json!({"name": name, "transport-type": "folder", "endpoint": {"path": name}});
    let sources: Vec<Value> = folders.iter().map(source).collect();
    site.write("collector.yaml", json!({"state-dir": "collected", "sources": sources}).to_string());
    site.exits(0, "run -c collector.yaml --once");
    site.json(&format!("report -c collector.yaml {MARCH}"))
}

#[test]
fn two_scopes_are_no_overlap_and_one_that_is_added_leaves_earlier_periods_complete() {
    let site = with_two_hosts();
    assert_eq!(bill(&collected(&site, &["a", "b"])), (true, 12));
    run(&site, &[host("c"), host("a"), host("b")]);
    assert_eq!(bill(&sent(&site)), (true, 12));
}

#[test]
fn a_scope_and_a_destination_with_all_the_partners_requests_are_an_overlap() {
    let site = Site::new("");
    site.write("edge.yaml", with_logging_for_all(config(&[host("a"), host("b")])).to_string());
    site.write(LOG, requests("a.example/v", 0..5));
    site.once();
    assert_eq!(bill(&collected(&site, &["a", "all"])), (false, 10));
}

#[test]
fn a_scope_that_has_left_is_not_left_out_of_the_senders_bill_in_silence() {
    let dropped = config(&[host("a")]);
    let mut partner_gone = config(&[host("c")]);
    partner_gone["partners"][0]["name"] = json!("other");
    for config in [dropped, partner_gone] {
        let site = with_two_hosts();
        site.write("edge.yaml", config.to_string());
        site.once();
        let sent = sent(&site);
        assert!(bill(&sent) == (false, 5) && sent["notes"].to_string().contains("for b.example"), "{sent}");
        let april = site.json("report -c edge.yaml --partner one --json --from 2026-04 --to 2026-05");
        assert_eq!(bill(&april), (true, 0));
    }
}

#[test]
fn a_backfill_does_not_send_again_a_path_that_has_moved_to_another_scope() {
    let site = Site::new("");
    site.write(
        LOG,
        requests("a.example/v", 0..5) + &requests("a.example/vod/v", 5..12) + &requests("b.example/v", 12..14),
    );
    run(&site, &[host_with_path("/vod/*")]);
    run(&site, &[host_with_path("/live/*"), host("b")]);
    site.exits(0, "backfill -c edge.yaml --partner one logs/access.log");
    site.once();
    assert_eq!([site.ids("a"), site.ids("part"), site.ids("b")], [all(0..5), all(5..12), all(12..14)]);
}

#[test]
fn usage_reports_do_not_speak_for_a_partner_that_has_scopes() {
    let site = Site::new("");
    let (url, _) = crate::posting::receiver(|_, _| (200, String::new()));
    let mut config = config(&[host("a")]);
    config["partners"][0]["connect"] = json!({"allow-plaintext": true});
    config["partners"][0]["usage-reports"] = json!({"endpoint": url, "token": "abcdefghijklmnop"});
    site.write("edge.yaml", config.to_string());
    site.write(LOG, requests("a.example/v", 0..5));
    site.once();
    assert_eq!(bill(&sent(&site)), (true, 5));
}

#[test]
fn scopes_that_take_the_place_of_a_destination_for_all_give_no_wrong_sum_in_silence() {
    let bare = json!({"host": "b.example", "host-metadata": {"metadata": []}});
    for second in [bare.clone(), host("b")] {
        let site = Site::new(&with_logging_for_all(config(&[host("a"), bare.clone()])).to_string());
        site.write(LOG, requests("a.example/v", 0..5) + &requests("b.example/v", 5..12));
        site.once();
        assert_eq!(bill(&sent(&site)), (true, 12));
        run(&site, &[host("a"), second]);
        let sent = sent(&site);
        assert!(sent["complete"] == false && sent["notes"].to_string().contains("`--destination"), "{sent}");
    }
}
