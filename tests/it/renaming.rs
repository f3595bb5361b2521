//! An input under a new name carries on where it stood, and one that is really new does not.

use crate::site::*;

const LOG: &str = "logs/access.log";

fn rename(site: &Site) {
    site.write("edge.yaml", site.read("edge.yaml").replace("name: edge,", "name: web,"));
}

#[test]
fn an_input_that_is_only_renamed_skips_nothing_for_its_start_at() {
    let dated = ("logs/access-2026-03-01.log", "logs/access-2026-03-02.log");
    for (first, second) in [dated, ("logs/access.log.1", LOG)] {
        let site = Site::new(&EDGE.replace("default-host", "start-at: end, default-host"));
        site.once();
        site.write(first, lines(0..5));
        site.write(second, "");
        site.once();
        site.remove(first);
        site.once();
        site.append(second, lines(5..12));
        rename(&site);
        site.once();
        assert_eq!(site.ids("out"), all(0..12), "{first}");
    }
}

#[test]
fn a_new_input_keeps_its_start_at_although_its_log_is_named_like_another_inputs() {
    let first = EDGE.replace("logs/*", "logs/site-1.log*");
    let site = Site::new(&first);
    site.write("logs/site-1.log", lines(0..5));
    site.write("logs/site-2.log", lines(100..200));
    site.once();
    let second = "cdn.example}, {name: new, paths: ['logs/site-2.log*'], start-at: end, default-host: b.example}]";
    site.write("edge.yaml", first.replace("cdn.example}]", second));
    site.once();
    assert_eq!(site.ids("out"), all(0..5));
}

/// An edge that has read five lines of its one log, which then gets five more.
fn with_unread_lines() -> Site {
    let site = Site::new(&EDGE.replace("logs/*", LOG));
    site.write(LOG, lines(0..5));
    site.once();
    site.append(LOG, lines(5..10));
    site
}

#[test]
fn a_log_that_is_rotated_out_of_its_paths_meanwhile_is_read_to_its_end() {
    let site = with_unread_lines();
    site.rename(LOG, "logs/access.log.1");
    site.write(LOG, lines(10..15));
    rename(&site);
    site.once();
    assert_eq!(site.ids("out"), all(0..15));
}

#[test]
fn a_log_that_is_replaced_meanwhile_is_a_gap_even_if_it_was_empty() {
    let empty = with_unread_lines();
    empty.once();
    empty.rename(LOG, "logs/access.log.1");
    empty.write(LOG, "");
    empty.once();
    empty.remove("logs/access.log.1");
    empty.append(LOG, lines(10..12));
    for site in [with_unread_lines(), empty] {
        site.write("logs/next", lines(12..15));
        site.rename("logs/next", LOG);
        rename(&site);
        site.once();
        assert!(site.declares("out", "log-vanished"));
    }
}

#[test]
fn a_reload_keeps_a_rotated_log_open() {
    let site = with_unread_lines();
    let daemon = site.start("edge.yaml");
    site.rename(LOG, "logs/access.log.1");
    site.write(LOG, lines(10..12));
    wait_until(|| site.input()["records"] == 12);
    rename(&site);
    daemon.reload("reloaded");
    site.append("logs/access.log.1", lines(12..15));
    wait_until(|| site.input()["records"] == 3);
    daemon.stop();
    site.once();
    assert_eq!(site.ids("out"), all(0..15));
}

#[test]
fn the_time_without_a_listener_is_a_gap_under_a_new_name_too() {
    let site = Site::new(&EDGE.replace("paths: ['logs/*']", "syslog: {socket: log.sock}"));
    site.start("edge.yaml").stop();
    rename(&site);
    site.start("edge.yaml").stop();
    site.once();
    assert!(site.declares("out", "not-received"));
}

#[test]
fn an_input_that_leaves_with_lines_unread_is_warned_of() {
    let site = with_unread_lines();
    site.write("new/access.log", lines(10..15));
    site.write("edge.yaml", site.read("edge.yaml").replace("logs/", "new/"));
    rename(&site);
    assert!(site.once().contains("has lines that it had not read"));
    site.exits(0, "backfill -c edge.yaml --partner one logs/access.log");
    assert_eq!(site.ids("out"), all(0..15));
}

#[test]
fn a_new_input_does_not_skip_the_sequel_of_a_log_that_its_paths_do_not_match() {
    let site = Site::new(EDGE);
    site.write("logs/access-2026-03-01.log", lines(0..5));
    site.once();
    site.write("logs/access-2026-03-02.log", lines(5..12));
    site.write("edge.yaml", EDGE.replace("paths: ['logs/*']", "paths: ['logs/*-02.log'], start-at: end"));
    rename(&site);
    site.once();
    assert_eq!(site.ids("out"), all(0..12));
}
