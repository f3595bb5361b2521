//! What each released format has stored still opens, whole. A sample is never made again: a new format adds its own.

use crate::site::*;

/// The sample has three roles, and the ids 0 to 29 in its log. The edge was killed with ten of them delivered, ten in a
/// file that waits, and ten in open bodies. The collector has stored the first ten, and the gateway has one charge.
#[test]
fn state_of_format_1_opens_and_carries_on() {
    let site = sample();
    site.exits(0, "doctor -c edge.yaml");
    site.exits(0, "doctor -c collector.yaml");
    assert_eq!(site.totals(), (10, (0..10).sum()));
    assert_eq!(site.json("report -c edge.yaml --partner one --format json")["total"]["bytes"], (0..30).sum::<u64>());
    assert_eq!(site.json("report -c gateway.yaml --format json")["total"]["charges"]["USD"]["amount"], "0.02");

    site.append("logs/access.log", lines(30..40));
    site.once();
    site.exits(0, "run -c collector.yaml --once");
    assert_eq!(site.totals(), (40, (0..40).sum()));
    assert!(site.ids("out") == all(0..40) && site.ids("state/spool/1") == all(0..40));
    let audit = site.json("audit -c collector.yaml --json");
    assert_eq!(audit["complete"], true, "{audit}");
}

fn sample() -> Site {
    let site = Site::new("");
    site.shell(&format!("tar xzf '{}/fixtures/state-v1.tar.gz'", env!("CARGO_MANIFEST_DIR")));
    site
}

fn format_of(site: &Site, ledger: &str) -> u32 {
    let ledger = rusqlite::Connection::open(site.path(ledger)).unwrap();
    ledger.query_row("PRAGMA user_version", [], |row| row.get(0)).unwrap()
}

#[test]
fn commands_that_only_read_leave_a_ledger_of_format_1_as_it_is() {
    let site = sample();
    let before = std::fs::read(site.path("collector-state/ledger.sqlite")).unwrap();
    for command in ["status", "report", "audit", "doctor"] {
        site.exits(0, &format!("{command} -c collector.yaml"));
    }
    assert_eq!(site.json("status -c collector.yaml --json")["sources"][0]["records"], 10);
    assert!(std::fs::read(site.path("collector-state/ledger.sqlite")).unwrap() == before);
}

#[test]
fn an_upgrade_keeps_a_copy_and_loses_nothing_to_a_power_cut() {
    for (point, format) in [("copying", 1), ("copied", 1), ("made", 1), ("committed", 2)] {
        let site = sample();
        for (config, folder) in [("edge.yaml", "state"), ("collector.yaml", "collector-state")] {
            let crash_at = format!("upgrade-{point}:1");
            let mut daemon = site.spawn_with(config, &[("CDNILOG_CRASH_AT", &crash_at), ("CDNILOG_POWER_CUT", "1")]);
            wait_until(|| daemon.has_ended());
            assert_eq!(format_of(&site, &format!("{folder}/ledger.sqlite")), format, "{point}");
            site.exits(0, &format!("run -c {config} --once"));
            assert_eq!(format_of(&site, &format!("{folder}/ledger.sqlite")), 2);
            assert_eq!(format_of(&site, &format!("{folder}/ledger.format-1.sqlite")), 1);
        }
        assert_eq!(site.totals(), (30, (0..30).sum()), "{point}");
        site.exits(0, "audit -c collector.yaml");
    }
}

#[test]
fn a_damaged_ledger_is_not_upgraded() {
    let site = sample();
    let ledger = rusqlite::Connection::open(site.path("collector-state/ledger.sqlite")).unwrap();
    ledger.execute_batch("UPDATE received SET data = replace(data, '\"records\":10', '\"records\":11')").unwrap();
    drop(ledger);
    assert!(site.exits(1, "run -c collector.yaml --once").1.contains("does not match its checksum"));
    assert_eq!(format_of(&site, "collector-state/ledger.sqlite"), 1);
}

/// The sample's collector has settled files, a finding of most kinds, and decisions on all but one. Beside it are the
/// audit and the statement that version 0.1 gave, and a file that was withheld.
#[test]
fn findings_and_decisions_of_format_1_are_the_same_after_an_upgrade() {
    let site = Site::new("");
    site.shell(&format!("tar xzf '{}/fixtures/collector-v1.tar.gz'; rm out/bad", env!("CARGO_MANIFEST_DIR")));
    let decided = |text: &str| {
        let audit: serde_json::Value = serde_json::from_str(text).unwrap();
        let owners = ["streams", "sources"].into_iter().flat_map(|owners| audit[owners].as_array().unwrap().clone());
        owners
            .map(|owner| ["findings", "accepted", "retired", "files"].map(|key| owner[key].clone()))
            .collect::<Vec<_>>()
    };
    // Three findings are worded more plainly than they were.
    let released = site
        .read("audit.json")
        .replace(
            "is not the one that its successor was sealed after",
            "does not have the hash that the next file states for it, so it was changed or replaced",
        )
        .replace(
            "1 of its files carry no chain, so a missing one would not show",
            "1 file has no sequence number, so a missing file would not be noticed",
        )
        .replace("has never reported", "has never reported: no file has come from it yet");
    for format in [1, 2] {
        assert_eq!(format_of(&site, "collected/ledger.sqlite"), format);
        assert_eq!(decided(&site.exits(1, "audit -c collector.yaml --json").0), decided(&released));
        site.write("ours", site.exits(0, "statement -c collector.yaml --source dcdn --from 2026-03 --to 2026-04").0);
        site.exits(0, "compare ours statement.json");
        site.exits(0, "run -c collector.yaml --once");
    }
    let before = site.totals();
    site.shell("mkdir out/again; cp withheld out/plain.cdni out/2*/* out/again");
    site.exits(0, "run -c collector.yaml --once");
    assert_eq!(site.totals(), (before.0 + 10, before.1 + (10..20).sum::<u64>()));
    assert!(!site.exits(1, "audit -c collector.yaml").0.contains("is missing"));
    site.exits(0, "doctor -c collector.yaml");
}

#[test]
fn a_ledger_of_a_later_format_is_refused_and_not_called_damaged() {
    let site = sample();
    let ledger = rusqlite::Connection::open(site.path("collector-state/ledger.sqlite")).unwrap();
    ledger.execute_batch("PRAGMA user_version = 99").unwrap();
    for command in ["run --once", "report", "doctor"] {
        let (shown, said) = site.exits(1, &format!("{command} -c collector.yaml"));
        assert!(shown.is_empty() && said.contains("run the newer release"), "{shown}{said}");
    }
}

/// Version 0.1 was killed with the ids 0 to 319 in its logs. It had skipped the first ten for `start-at`, and rejected
/// line 20, whose gap the collector's operator has accepted. The feed has the last ten in its open body. The folder's
/// destination has a file waiting, and is detached from 200 on. `served` has what the feed answered just before.
#[test]
fn a_format_1_edge_that_was_killed_while_detached_carries_on_exactly() {
    let site = Site::new("");
    site.shell(&format!("tar xzf '{}/fixtures/state-v1-detached.tar.gz'", env!("CARGO_MANIFEST_DIR")));
    let port = free_port();
    site.write("edge.yaml", site.read("edge.yaml").replace("PORT", &port.to_string()));
    let daemon = site.start("edge.yaml");
    for saved in site.files("served") {
        let path = format!("/{}", saved.file_name().unwrap().to_str().unwrap().replace('+', "/"));
        assert_eq!(get(port, &path), (200, site.read(&saved)), "{path}");
    }
    daemon.stop();

    site.append("logs/access.log", lines(320..330));
    site.once();
    let all_but_20 = |first| [all(first..20), all(21..330)].concat();
    assert!(site.ids("out") == all_but_20(10) && site.ids("state/spool/1") == all_but_20(10));
    site.exits(0, "run -c collector.yaml --once");
    assert!(site.exits(0, "audit -c collector.yaml").0.contains("accepted by"));

    for partner in ["one", "two"] {
        site.exits(0, &format!("backfill -c edge.yaml --partner {partner} logs/access.log.1 logs/access.log"));
    }
    let format = r#"log-format: '$remote_addr|[$time_local] "$request" $status $body_bytes_sent', default-host"#;
    site.write("edge.yaml", site.read("edge.yaml").replace("default-host", format));
    site.exits(0, "quarantine retry -c edge.yaml");
    assert!(site.ids("out") == all(0..330) && site.ids("state/spool/1") == all(0..330));

    // The feed's files are collected too, to show that its chain is unbroken.
    site.write(
        "feed.yaml",
        site.read("collector.yaml")
            .replace("collector-state", "feed-state")
            .replace("path: out", "path: state/spool/1"),
    );
    for config in ["collector.yaml", "feed.yaml"] {
        site.exits(0, &format!("run -c {config} --once"));
        assert!(!site.exits(0, &format!("audit -c {config}")).0.contains("accepted by"));
        let total = &site.json(&format!("report -c {config} --format json"))["total"];
        assert_eq!((&total["requests"], &total["bytes"]), (&330.into(), &(0..330).sum::<u64>().into()));
    }
}

#[test]
fn logs_that_were_read_in_format_1_are_known_when_they_are_edited_or_joined() {
    for script in ["sed -i.bak 's/^[0-9.]*/0.0.0.0/' access.log.1", "cat access.log >> access.log.1"] {
        let site = Site::new("");
        site.shell(&format!("tar xzf '{}/fixtures/state-v1-detached.tar.gz'", env!("CARGO_MANIFEST_DIR")));
        site.write("edge.yaml", site.read("edge.yaml").replace("PORT", "0"));
        site.once();
        site.shell(&format!("cd logs; {script}"));
        site.once();
        assert!(site.ids("out") == [all(10..20), all(21..320)].concat(), "{script}");
    }
}
