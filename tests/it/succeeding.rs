//! What a sender reports when a partner's destinations come and go. It is exact, or it is not called complete.

use serde_json::{Value, json};

use crate::clocks::run_with_step;
use crate::site::*;

const LOG: &str = "logs/access.log";
const BACKFILL: &str = "backfill -c edge.yaml --partner one logs/access.log";

/// The partner's first destination with no filter speaks for it.
fn edge_with_folders(filtered: usize, whole: &[&str]) -> String {
    let transport = |name: &str, filter: Option<&str>| json!({"name": name, "transport-type": "folder", "endpoint": {"path": name}, "filter": filter});
    let filtered = (0..filtered).map(|number| transport(&format!("some{number}"), Some("bytes < 2")));
    let transports: Vec<Value> = filtered.chain(whole.iter().map(|name| transport(name, None))).collect();
    let input = json!({"name": "edge", "paths": ["logs/*"], "default-host": "cdn.example", "write-delay": 0});
    let partner = json!({"name": "one", "hosts": "*", "logging": {"transports": transports}});
    json!({"node": "edge1", "inputs": [input], "partners": [partner]}).to_string()
}

const SENT_IN_MARCH: &str = "report --json -c edge.yaml --partner one --from 2026-03 --to 2026-04";

#[test]
fn of_destinations_that_start_together_none_began_late() {
    // So many that the clock moves on while their streams are made.
    let site = Site::new(&edge_with_folders(31, &["every"]));
    site.write(LOG, lines(0..5));
    site.once();
    let sent = site.json(SENT_IN_MARCH);
    assert!(sent["complete"] == true && sent["total"]["requests"] == 5, "{sent}");
}

fn run_with(site: &Site, folders: &[&str]) {
    site.write("edge.yaml", edge_with_folders(0, folders));
    site.once();
}

/// An edge that has sent five requests to the folder `old`.
fn with_old() -> Site {
    let site = Site::new("");
    site.write(LOG, lines(0..5));
    run_with(&site, &["old"]);
    site
}

/// A line of June, which gives a new stream a file and so a watermark.
fn log_in_june(site: &Site) {
    site.write("logs/later.log", lines(900..901).replace("/Mar/", "/Jun/"));
}

#[track_caller]
fn assert_exact(sent: &Value, requests: u64) {
    assert!(sent["complete"] == true && sent["total"]["requests"] == requests, "{sent}");
}

#[track_caller]
fn assert_short(sent: &Value, reason: &str) {
    assert!(sent["complete"] == false && sent["notes"].to_string().contains(reason), "{sent}");
}

#[test]
fn a_destination_that_was_added_later_does_not_speak_for_earlier_requests() {
    let site = with_old();
    site.append(LOG, lines(5..7));
    run_with(&site, &["new", "old"]);
    assert_short(&site.json(SENT_IN_MARCH), "`--destination old`");
    assert_exact(&site.json(&format!("{SENT_IN_MARCH} --destination old")), 7);
    let new = site.json(&format!("{SENT_IN_MARCH} --destination new"));
    assert_exact(&new, 2);
    assert!(new["notes"].to_string().contains("new began only at"), "{new}");
}

#[test]
fn a_destination_that_was_added_after_the_clock_stepped_back_does_not_speak_for_them_either() {
    let minutes_ago = |minutes: i64| {
        jiff::Timestamp::from_second((jiff::Timestamp::now().as_second() / 300 - minutes / 5) * 300).unwrap()
    };
    let site = Site::new("");
    let stamp = minutes_ago(20).strftime("%d/%b/%Y:%H:%M").to_string();
    site.write(LOG, lines(0..5).replace("01/Mar/2026:12:00", &stamp));
    run_with(&site, &["old"]);
    site.write("edge.yaml", edge_with_folders(0, &["new", "old"]));
    run_with_step(&site, "edge.yaml", -3600);
    log_in_june(&site);
    site.once();
    let report =
        format!("report --json -c edge.yaml --partner one --from {} --to {}", minutes_ago(120), minutes_ago(10));
    assert_short(&site.json(&report), "`--destination old`");
    assert_exact(&site.json(&format!("{report} --destination old")), 5);
}

#[test]
fn a_successor_that_is_backfilled_with_what_its_predecessor_had_is_not_added_to_it_in_silence() {
    let site = with_old();
    site.append(LOG, lines(5..7));
    run_with(&site, &["new"]);
    assert_exact(&site.json(SENT_IN_MARCH), 7);
    site.write("archive.log", lines(10..13).replace("01/Mar", "02/Mar"));
    site.exits(0, "backfill -c edge.yaml --partner one archive.log");
    assert_exact(&site.json(SENT_IN_MARCH), 10);
    site.exits(0, BACKFILL);
    assert_short(&site.json(SENT_IN_MARCH), "count for both");
    assert_exact(&site.json(&format!("{SENT_IN_MARCH} --destination new")), 10);
    assert_exact(&site.json(&SENT_IN_MARCH.replace("2026-03", "2026-03-02")), 3);
}

#[test]
fn a_predecessor_that_has_been_back_is_not_added_to_its_successor() {
    let site = with_old();
    run_with(&site, &["new"]);
    site.append(LOG, lines(5..10));
    run_with(&site, &["new", "old"]);
    run_with(&site, &["new"]);
    let sent = site.json(SENT_IN_MARCH);
    assert_short(&sent, "`--destination old`");
    assert_eq!(sent["total"]["requests"], 5);
}

#[test]
fn a_new_destination_does_not_hide_what_an_earlier_one_lacks() {
    let rejected = Site::new("");
    rejected.write(LOG, lines(0..5).replace(" - - [", "|["));
    let strict = |folders| {
        edge_with_folders(0, folders)
            .replace(r#""name":"edge""#, r#""name":"edge","format":"combined","on-mismatch":"quarantine""#)
    };
    rejected.write("edge.yaml", strict(&["old"]));
    rejected.once();
    log_in_june(&rejected);
    rejected.write("edge.yaml", strict(&["new", "old"]));
    rejected.once();
    assert_short(&rejected.json(SENT_IN_MARCH), "`--destination old`");

    let away = with_old();
    away.write("edge.yaml", edge_with_folders(0, &["other"]).replace(r#""one""#, r#""two""#));
    away.append(LOG, lines(5..10).replace("01/Mar", "02/Mar"));
    away.once();
    log_in_june(&away);
    run_with(&away, &["new"]);
    assert_short(&away.json(&SENT_IN_MARCH.replace("2026-03", "2026-03-02")), "`--destination old`");
}

#[test]
fn a_clock_that_was_once_ahead_leaves_later_periods_complete() {
    let site = with_old();
    site.append(LOG, lines(5..6));
    run_with_step(&site, "edge.yaml", 366 * 86_400);
    run_with(&site, &["new", "old"]);
    let later = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24 * 30);
    let day = later.strftime("%d/%b/%Y").to_string();
    site.append(LOG, lines(6..9).replace("01/Mar/2026", &day));
    run_with_step(&site, "edge.yaml", 40 * 86_400);
    let report = format!("report --json -c edge.yaml --partner one --from {}", later.strftime("%F"));
    assert_exact(&site.json(&report), 3);
}

#[test]
fn a_partner_with_a_new_name_and_a_new_stream_is_told_of_its_old_name() {
    let site = with_old();
    site.append(LOG, lines(5..7));
    site.write("edge.yaml", edge_with_folders(0, &["new"]).replace(r#""one""#, r#""uno""#));
    site.once();
    let sent = site.json(&SENT_IN_MARCH.replace("one", "uno"));
    assert_exact(&sent, 2);
    assert!(sent["notes"].to_string().contains("`--partner one`"), "{sent}");
}

#[test]
fn what_is_abandoned_is_a_gap_before_the_next_run() {
    let site = Site::new(&edge_with_folders(0, &["old"]));
    site.write("old", "a file in the folder's place");
    site.write(LOG, lines(0..5));
    site.exits(1, "run -c edge.yaml --once");
    assert_exact(&site.json(SENT_IN_MARCH), 5);
    site.exits(0, "abandon -c edge.yaml --partner one");
    assert_short(&site.json(SENT_IN_MARCH), "gave up");
}
