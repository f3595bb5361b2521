//! Logs that repeat others, and that were rejected when they were first read, so that nothing compared them then.

use crate::site::*;

const RIGHT: &str =
    r#"$remote_addr - - [$time_local] "$request" $status $bytes_sent "$http_referer" "$http_user_agent""#;
const RETRY: &str = "quarantine retry -c edge.yaml";

fn edge(format: &str) -> String {
    EDGE.replace(
        "default-host",
        &format!("on-mismatch: quarantine, format: nginx, log-format: '{format}', default-host"),
    )
}

/// An edge that has read 20 lines, and has then read what `script` makes of them with the config that `change` gives.
/// Its first config is back.
fn after(script: &str, change: impl Fn(String) -> String) -> Site {
    let site = Site::new(&edge(RIGHT));
    site.add_collector("");
    site.write("logs/access.log.1", lines(15_000..15_020));
    site.write("logs/access.log", lines(15_020..15_021));
    site.once();
    site.write("earlier", lines(0..15_000).replace("01/Mar", "28/Feb"));
    site.shell(&format!("cd logs; {script}"));
    site.write("edge.yaml", change(edge(&RIGHT.replace(" - - [", "|["))));
    site.once();
    site.write("edge.yaml", edge(RIGHT));
    site
}

fn backfill(site: &Site, status: i32, arguments: &str) -> String {
    site.exits(status, &format!("backfill -c edge.yaml --partner one {arguments}")).1
}

#[track_caller]
fn assert_in_doubt_with_none_sent_twice(site: &Site, new: std::ops::Range<u64>) {
    site.once();
    assert!(site.ids("out") == [all(new), all(15_000..15_021)].concat(), "{} records", site.ids("out").len());
    assert!(site.declares("out", "log-in-doubt"));
}

#[test]
fn a_part_of_a_log_that_is_still_there_is_held_back_by_backfill_and_retry() {
    for name in ["access.log.1.part", "backup"] {
        let site = after(&format!("sed 1d access.log.1 > {name}"), |config| config);
        let said = backfill(&site, 1, &format!("logs/{name}"));
        assert!(said.contains("may repeat the log that was") && said.contains("--force"), "{said}");
        site.exits(1, RETRY);
        assert_in_doubt_with_none_sent_twice(&site, 0..0);
    }
}

#[test]
fn a_log_that_is_joined_on_far_into_another_is_found_there() {
    let site = after("cat ../earlier access.log.1 > access.log.2; rm access.log.1", |config| config);
    backfill(&site, 1, "logs/access.log.2");
    site.exits(1, RETRY);
    assert_in_doubt_with_none_sent_twice(&site, 0..15_000);
}

#[test]
fn a_partner_that_was_away_is_not_sent_an_edited_log_again() {
    let to_another = |config: String| config.replace("name: one", "name: two").replace("path: out", "path: other");
    let site = after("sed -i 1d access.log.1", to_another);
    site.once();
    backfill(&site, 1, "logs/access.log.1");
    site.once();
    assert_eq!(site.ids("out"), all(15_000..15_021));

    // One line fitted the other format, so this log is not read anew as a whole.
    let line = lines(1..2).replace(" - - [", "|[");
    let site = after(&format!("sed -i 1d access.log.1; echo '{}' >> access.log.1", line.trim_end()), to_another);
    site.once();
    assert!(backfill(&site, 1, "logs/access.log.1").contains("may repeat the log that was"));
    assert_eq!(site.ids("out"), all(15_000..15_021));
    backfill(&site, 0, "--force logs/access.log.1");
    assert_eq!(site.ids("out").len(), 21 + 20);
}

#[test]
fn a_destination_that_catches_up_is_not_sent_an_edited_log_again() {
    let with_quota = |format: &str| edge(format).replace("hosts: ['*']", "hosts: ['*']\n    quota: 1K");
    let site = Site::new(&with_quota(RIGHT));
    site.write("out", "a file in the folder's place");
    site.write("logs/access.log.1", lines(15_000..15_020));
    site.write("logs/access.log", lines(15_020..15_021));
    site.exits(1, "run -c edge.yaml --once");
    site.shell("sed -i 1d logs/access.log.1");
    site.write("edge.yaml", with_quota(&RIGHT.replace(" - - [", "|[")));
    site.exits(1, "run -c edge.yaml --once");
    site.remove("out");
    site.write("edge.yaml", with_quota(RIGHT));
    site.once();
    assert_in_doubt_with_none_sent_twice(&site, 0..0);
}

#[test]
fn force_sends_the_lines_and_a_log_that_only_begins_like_another_needs_none() {
    let site = after("sed 1d access.log.1 > backup", |config| config);
    backfill(&site, 0, "--force logs/backup");
    assert_eq!(site.ids("out").len(), 21 + 19);

    let site = after("(head -1 access.log.1; head -3 ../earlier) > other.log", |config| config);
    site.exits(0, RETRY);
    assert_eq!(site.ids("out").len(), 21 + 4);
}
