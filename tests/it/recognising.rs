//! Logs that hold lines which were read before, and logs that only look as if they did.

use crate::site::*;

/// An edge that has read 3,000 lines from two rotated logs, and ten from the live one.
fn site() -> Site {
    let site = Site::new(EDGE);
    site.write("logs/access.log.2", lines(0..2000));
    site.write("logs/access.log.1", lines(2000..3000));
    site.write("logs/access.log", lines(3000..3010));
    site.once();
    site
}

/// Runs a script on the logs, logs ten more lines, and returns whether a gap is declared. No line may be sent twice.
fn is_in_doubt_after(script: &str) -> bool {
    let site = site();
    site.shell(&format!("cd logs; {script}"));
    site.append("logs/access.log", lines(3010..3020));
    site.once();
    site.once();
    assert!(site.ids("out") == all(0..3020), "{script}: {} records", site.ids("out").len());
    assert_eq!(site.input()["lines"], 3020, "{script}");
    assert_eq!(site.declares("out", "log-in-doubt"), site.input()["held-bytes"] != 0, "{script}");
    site.declares("out", "log-in-doubt") || site.declares("out", "log-vanished")
}

#[test]
fn a_log_that_repeats_all_of_another_is_passed_over_with_no_gap() {
    for script in [
        "sed -i '500s/^[0-9.]*/0.0.0.0/' access.log.1",
        "sed -i 's/^[0-9.]*/0.0.0.0/' access.log*",
        "sed -i.bak 's/\"tv\"/\"-\"/' access.log.2",
        "sed 's/^[0-9.]*/::/' access.log.2 | gzip > access.log.2.gz; rm access.log.2",
        "sed -i 's/$/\\r/' access.log.1",
        "cat access.log.2 access.log.1 > all.log",
        "cat access.log.1 access.log.2 > all.log; rm access.log.?",
        "cat access.log.1 >> access.log.2",
        "cat access.log.2 >> access.log",
        "cat access.log.1 access.log.1 > twice; mv twice access.log.1",
    ] {
        assert!(!is_in_doubt_after(script), "{script}");
    }
}

#[test]
fn a_log_that_repeats_some_of_another_is_held_back_behind_a_gap() {
    for script in [
        "sed -i 7d access.log.2",
        "sed -i '1,100d; s/^[0-9.]*/0.0.0.0/' access.log.2",
        "sed -i.bak '7d; s/^[0-9.]*/0.0.0.0/' access.log.2",
        "sed -i 3d access.log",
        "split -l 300 access.log.2 part-; rm access.log.2",
        "tail -n 20 access.log.2 > access.log.tail",
        "grep 'n=1.7 ' access.log.2 > access.log.some",
        // These parts have none of their log's anchors.
        "sed -n 70,90p access.log.2 > part",
        "grep 'n=1.7 ' access.log.2 > found.txt",
        "sed -n 1301p access.log.2 > one-line",
        "gzip access.log.2; zcat access.log.2.gz | sed -n 1300,1320p > part; touch -d tomorrow part",
    ] {
        assert!(is_in_doubt_after(script), "{script}");
    }
}

#[test]
fn a_quiet_site_is_billed_although_its_log_begins_with_a_line_that_a_busy_one_has_too() {
    let site = site();
    let own = lines(71..75).replace("n=7", "n=900");
    site.write("logs/quiet.log", lines(70..71) + &own);
    site.once();
    assert_eq!(site.ids("out").len(), 3010 + 5);
    assert!(!site.declares("out", "log-in-doubt"));
}

#[test]
fn the_original_of_a_log_that_was_read_with_lines_deleted_is_held_back() {
    let site = Site::new(EDGE);
    site.write("logs/access.log.1", lines(0..6) + &lines(7..500));
    site.once();
    site.write("logs/access.log.1.bak", lines(0..500));
    site.once();
    assert!(site.ids("out") == [all(0..6), all(7..500)].concat() && site.declares("out", "log-in-doubt"));
}

#[test]
fn lines_that_are_held_back_are_sent_only_by_force() {
    let site = site();
    site.shell("sed -i 7d logs/access.log.1");
    assert!(site.once().contains("backfill --force"));
    let backfill = "backfill -c edge.yaml --partner one logs/access.log.1";
    assert!(site.exits(1, backfill).1.contains("lines 1 to 999 may repeat"));
    assert_eq!(site.ids("out").len(), 3010);
    (0..2).for_each(|_| drop(site.exits(0, &format!("{backfill} --force"))));
    assert_eq!(site.ids("out").len(), 3010 + 999);
}

#[test]
fn a_detached_destination_catches_up_from_a_log_that_has_been_edited() {
    let site = Site::new(&EDGE.replace("    hosts:", "    quota: 10K\n    hosts:"));
    site.write("out", "a file, where the folder should be");
    for ids in [0..300, 300..900] {
        site.append("logs/access.log", lines(ids));
        site.exits(1, "run -c edge.yaml --once");
    }
    site.shell("sed -i 's/^[0-9.]*/0.0.0.0/' logs/access.log");
    site.remove("out");
    site.once();
    assert!(site.ids("out") == all(0..900) && !site.declares("out", "log-vanished"));
}

#[test]
fn a_log_that_is_restored_after_it_was_forgotten_is_not_billed_again() {
    let site = site();
    site.rename("logs/access.log.2", "kept");
    site.once();
    (4000..6100).for_each(|id| site.write(&format!("logs/{id}"), lines(id..id + 1)));
    site.once();
    (4000..6100).for_each(|id| site.remove(format!("logs/{id}")));
    site.once();
    site.write("logs/restored", site.read("kept"));
    site.once();
    assert!(site.ids("out") == [all(0..3010), all(4000..6100)].concat() && !site.declares("out", "log-in-doubt"));
}

#[test]
fn sites_whose_logs_begin_with_the_same_probes_are_each_billed_in_full() {
    let inputs = "[{name: a, paths: [logs/a.log*], default-host: a.example}, {name: b, paths: [logs/b.log*], default-host: b.example}]";
    let apart = EDGE.replace("[{name: edge, paths: ['logs/*'], default-host: cdn.example}]", inputs);
    // In one input they have one host, so they are told apart only once both have had visitors of their own.
    for (config, own) in [(&*apart, 50..50), (EDGE, 200..205)] {
        let site = Site::new(config);
        site.write("logs/a.log", lines(0..150));
        site.once();
        site.write("logs/b.log", lines(0..50) + &lines(own.clone()).replace("12:03:", "12:01:"));
        site.once();
        site.once();
        let mut expected = [all(0..150), all(0..50), all(own)].concat();
        expected.sort_unstable();
        assert!(site.ids("out") == expected && !site.declares("out", "log-in-doubt"), "{config}");
    }
}

#[test]
fn logs_that_were_rotated_out_of_the_pattern_during_a_stop_are_read() {
    let site = Site::new(&EDGE.replace("logs/*", "logs/access.log"));
    site.write("logs/access.log", lines(0..10));
    site.once();
    site.rename("logs/access.log", "logs/access.log.3");
    site.write("logs/access.log.2.gz", gzip(lines(10..20).as_bytes()));
    site.write("logs/access.log.1", lines(20..30));
    site.write("logs/access.log", lines(30..40));
    site.once();
    site.once();
    assert_eq!((site.ids("out"), site.input()["lost-logs"].as_u64()), (all(0..40), Some(0)));
}

#[test]
fn a_log_that_was_moved_away_and_back_mends_its_gap() {
    let site = Site::new(EDGE);
    site.add_collector("");
    site.write("logs/access.log", lines(0..10));
    site.once();
    for (from, to, status) in [("logs/access.log", "away", 1), ("away", "logs/access.log", 0)] {
        site.rename(from, to);
        site.once();
        site.exits(0, "run -c collector.yaml --once");
        site.exits(status, "audit -c collector.yaml");
    }
}

#[test]
fn more_logs_than_the_process_may_have_files_open_are_all_read() {
    let site = Site::new(EDGE);
    (0..600).for_each(|id| site.write(&format!("logs/{id}.log"), lines(id..id + 1)));
    site.shell(&format!("ulimit -n 128; '{}' run -c edge.yaml --once 2>/dev/null", env!("CARGO_BIN_EXE_cdnilog")));
    assert!(site.ids("out") == all(0..600));
}

/// A load test's line: in one second, every request for a URL is the same.
fn repeated(second: u64, id: u64, count: usize) -> String {
    lines(id..id + 1).replace(&format!(":00:{id:02} "), &format!(":00:{second:02} ")).repeat(count)
}

#[test]
fn a_load_test_is_billed_in_full_however_its_logs_are_cut() {
    let at_rate =
        |rate, seconds: std::ops::Range<u64>| seconds.map(|second| repeated(second, 1, rate)).collect::<String>();
    let two_urls = |second, pairs| (repeated(second, 1, 1) + &repeated(second, 2, 1)).repeat(pairs);
    let cuts = [
        ("access.log.1", two_urls(0, 50) + &two_urls(5, 50), "access.log", two_urls(5, 40) + &two_urls(6, 50)),
        ("access.log.1", at_rate(100, 0..1), "access.log", at_rate(150, 0..2)),
        ("w1.log", at_rate(12, 0..10), "w2.log", at_rate(10, 0..10)),
    ];
    for (first_name, first, second_name, second) in cuts {
        let site = Site::new(EDGE);
        let live = format!("logs/{}", first_name.trim_end_matches(".1"));
        site.write(&live, &first);
        site.once();
        site.rename(&live, &format!("logs/{first_name}"));
        site.write(&format!("logs/{second_name}"), &second);
        site.once();
        assert_eq!(site.ids("out").len(), first.lines().count() + second.lines().count(), "{second_name}");
    }
}

#[test]
fn a_slow_request_at_the_start_of_a_new_log_is_no_repeat_of_a_log_that_has_gone() {
    let site = site();
    site.shell("cd logs; rm access.log.?; mv access.log access.log.1");
    site.write("logs/access.log", lines(2990..2991).replace("2990", "9000") + &lines(3010..3020));
    site.once();
    assert!(site.ids("out") == [all(0..3020), vec![9000]].concat() && !site.declares("out", "log-in-doubt"));
}

#[test]
fn a_log_that_was_skipped_is_not_billed_when_it_is_edited_or_its_input_is_renamed() {
    let edge = EDGE.replace("default-host", "start-at: end, default-host");
    let site = Site::new(&edge);
    site.write("logs/access.log", lines(0..100));
    site.once();
    site.shell("cd logs; sed -i 's/^[0-9.]*/0.0.0.0/' access.log");
    site.once();
    site.rename("logs/access.log", "logs/access.log.1");
    site.write("logs/access.log", lines(100..110));
    site.write("edge.yaml", edge.replace("name: edge", "name: renamed"));
    site.once();
    assert_eq!(site.ids("out"), all(100..110));
}

#[test]
fn a_gap_for_lines_that_were_cut_off_stays_when_the_log_grows_again() {
    let site = Site::new(EDGE);
    site.add_collector("");
    site.write("logs/access.log", lines(0..10) + &"nonsense\n".repeat(150));
    site.exits(1, "run -c edge.yaml --once");
    site.write("logs/access.log", lines(0..10));
    site.once();
    site.append("logs/access.log", lines(10..100));
    site.once();
    site.exits(0, "run -c collector.yaml --once");
    site.exits(1, "audit -c collector.yaml");
}

#[test]
fn backfill_says_so_when_it_passes_over_a_repeat_that_the_partner_lacks() {
    let two = EDGE[EDGE.find("  - name: one").unwrap()..].replace("one", "two").replace("path: out", "path: other");
    let site = Site::new(&format!("{EDGE}{two}"));
    site.write("a.old", lines(100..200));
    site.write("all.old", lines(0..200));
    site.exits(0, "backfill -c edge.yaml --partner two a.old");
    assert!(site.exits(1, "backfill -c edge.yaml --partner one all.old").1.contains("a.old; backfill that file"));
    site.exits(0, "backfill -c edge.yaml --partner one a.old");
    assert_eq!(site.ids("out"), all(0..200));
}

#[test]
fn a_log_that_was_joined_to_an_archive_does_not_vouch_for_the_rotations_after_it() {
    let site = Site::new(EDGE);
    site.write("logs/archive.log", lines(0..10));
    site.write("logs/access.log.1", lines(10..20));
    site.write("logs/access.log", "");
    site.once();
    site.append("logs/archive.log", lines(10..20));
    site.remove("logs/access.log.1");
    // The lines from 20 to 29 were copied out of the log and deleted.
    site.write("logs/access.log.1.gz", gzip(lines(30..40).as_bytes()));
    site.once();
    assert_eq!(site.ids("out"), [all(0..20), all(30..40)].concat());
    assert!(site.declares("out", "log-vanished"));
}
