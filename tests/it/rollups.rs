//! Bills come from rollups: they equal sums made here from the log, on both sides, with or without the records.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::site::*;

const MARCH: &str = "--from 2024-03 --to 2024-04";
const KEYS: &str = "node,host,ccid,status,cache,region,hour";
const GROUPS: [&str; 4] = ["GB/ENG", "GB/SCT", "FR", "AS64496"];

/// A request of 1 March 2024, which any retention of the tests has passed.
#[derive(Clone)]
struct Hit {
    second: u64,
    host: String,
    ccid: String,
    status: u64,
    is_hit: bool,
    /// The end of its address, and so its place in [`GROUPS`].
    client: usize,
    bytes: u64,
}

impl Hit {
    fn time(&self) -> String {
        format!("2024-03-01T{:02}:{:02}:{:02}Z", self.second / 3600, self.second / 60 % 60, self.second % 60)
    }

    fn line(&self) -> String {
        let Hit { host, ccid, status, client, bytes, .. } = self;
        let cache = if self.is_hit { "HIT" } else { "MISS" };
        format!(
            "{} {host} /v {status} {bytes} 0.250 {cache} {ccid} 192.0.2.{client}\n",
            self.time().replace('Z', "+00:00")
        )
    }

    fn key(&self, name: &str) -> Value {
        match name {
            "node" => json!("edge1"),
            "host" => json!(self.host.to_lowercase()),
            "ccid" => json!(self.ccid),
            "status" => json!(self.status),
            "cache" => json!(self.is_hit),
            "region" => json!(GROUPS[self.client].split('/').next().filter(|first| first.len() == 2)),
            "minute" => json!(format!("{}:00Z", &self.time()[..16])),
            _ => json!(format!("{}:00:00Z", &self.time()[..13])),
        }
    }
}

fn traffic(count: u64) -> Vec<Hit> {
    let mut random = fastrand::Rng::with_seed(count);
    let hit = |number| Hit {
        second: number * 10_000 / count,
        host: random.choice(["live.example", "VOD.example"]).unwrap().to_owned(),
        ccid: random.choice(["news", "sport"]).unwrap().to_owned(),
        status: random.choice([200, 200, 404, 503]).unwrap(),
        is_hit: random.bool(),
        client: random.usize(..GROUPS.len()),
        bytes: random.u64(..1 << 33),
    };
    (0..count).map(hit).collect()
}

/// An edge that has sent these, with more keys for its transport, and a collector that has not run.
fn sent(hits: &[Hit], transport: &str) -> Site {
    let site = Site::new(&format!(
        "node: edge1
inputs:
  - name: edge
    paths: ['logs/*']
    format: nginx
    log-format: '$time_iso8601 $host $request_uri $status $bytes_sent $request_time $upstream_cache_status $ccid $remote_addr'
    fields: {{ccid: $ccid}}
partners:
  - name: one
    hosts: ['*']
    c-groupid: {{by: table, table: {{192.0.2.0/32: GB/ENG, 192.0.2.1/32: GB/SCT, 192.0.2.2/32: FR, 192.0.2.3/32: AS64496}}}}
    logging:
      transports:
        - {{transport-type: folder, endpoint: {{path: out}}, record-type: opencaching_standard_json_v1, {transport}}}
"
    ));
    site.write("logs/log", hits.iter().map(Hit::line).collect::<String>());
    site.once();
    site.add_collector("");
    site
}

fn collect(site: &Site, store: &str) {
    site.add_collector("");
    site.write("collector.yaml", site.read("collector.yaml").replace("store: {", &format!("store: {{{store}")));
    site.exits(0, "run -c collector.yaml --once");
}

type Sums = BTreeMap<String, (u64, u64)>;

fn expected<'h>(hits: impl IntoIterator<Item = &'h Hit>, keys: &str) -> Sums {
    let mut sums = Sums::new();
    for hit in hits {
        let sum = sums.entry(Value::from_iter(keys.split(',').map(|key| hit.key(key))).to_string()).or_default();
        *sum = (sum.0 + 1, sum.1 + hit.bytes);
    }
    sums
}

fn found(report: &Value, keys: &str) -> Sums {
    let sums = |row: &Value| (row["requests"].as_u64().unwrap(), row["bytes"].as_u64().unwrap());
    let name = |row: &Value| Value::from_iter(keys.split(',').map(|key| row[key].clone())).to_string();
    report["rows"].as_array().unwrap().iter().map(|row| (name(row), sums(row))).collect()
}

fn report(site: &Site, arguments: &str) -> Value {
    site.json(&format!("report -c collector.yaml --json {arguments}"))
}

fn statement(site: &Site, side: &str, file: &str) -> Value {
    site.write(file, site.exits(0, &format!("statement {side} {MARCH}")).0);
    serde_json::from_str(&site.read(file)).unwrap()
}

const SENDER: &str = "-c edge.yaml --partner one";
const RECEIVER: &str = "-c collector.yaml --source dcdn";

#[track_caller]
fn says(report: &Value, is_complete: bool, words: &str) {
    let notes = &report["notes"];
    assert!(report["complete"] == is_complete && notes.to_string().contains(words), "{} {notes}", report["complete"]);
}

#[test]
fn both_sides_and_the_records_give_the_sums_of_the_log_by_every_key() {
    let hits = traffic(2000);
    let site = sent(&hits, "");
    collect(&site, "");
    let collected = report(&site, &format!("--by {KEYS} {MARCH} --brief"));
    assert_eq!(found(&collected, KEYS), expected(&hits, KEYS));
    let ours = site.json(&format!("report {SENDER} --json --by {KEYS} {MARCH}"));
    assert_eq!((&ours["rows"], &ours["total"]), (&collected["rows"], &collected["total"]));

    let keys = format!("{KEYS},minute");
    let by_minute = report(&site, &format!("--by {keys} {MARCH}"));
    assert_eq!(found(&by_minute, &keys), expected(&hits, &keys));
    assert_eq!(by_minute["total"], collected["total"]);

    let live = site.json(&format!("report {SENDER} --json --by status --host live.example"));
    assert_eq!(found(&live, "status"), expected(hits.iter().filter(|hit| hit.host == "live.example"), "status"));
    assert!(site.exits(2, &format!("report {SENDER} --by minute")).1.contains("five-minute rollups"));
}

#[test]
fn a_range_that_cuts_buckets_is_exact() {
    let hits = traffic(2000);
    let site = sent(&hits, "");
    collect(&site, "");
    for (from, to) in [(10, 20), (299, 301), (300, 1234), (77, 9000), (4321, 8765)] {
        let [first, end] = [from, to].map(|second| Hit { second, ..hits[0].clone() }.time());
        let report = report(&site, &format!("--by host --from {first} --to {end} --brief"));
        assert_eq!(
            found(&report, "host"),
            expected(hits.iter().filter(|hit| (from..to).contains(&hit.second)), "host")
        );
    }
}

#[test]
fn the_sender_sums_its_records_as_they_were_sent() {
    let hash = "{type: MI.LoggingTransformHash, value: {function: SHA256}}";
    let site =
        sent(&traffic(300), &format!("transforms: [{{record-fields: [ccid, c-groupid], transforms: [{hash}]}}]"));
    collect(&site, "");
    let ours = site.json(&format!("report {SENDER} --json --by ccid,region"));
    assert_eq!(ours["rows"], report(&site, "--by ccid,region --brief")["rows"]);
    let rows = ours["rows"].as_array().unwrap();
    assert!(
        rows.len() == 2 && rows.iter().all(|row| row["region"].is_null() && row["ccid"].as_str().unwrap().len() > 20)
    );
}

#[test]
fn the_bill_is_the_same_once_retention_has_removed_every_record() {
    let site = sent(&traffic(1000), "");
    collect(&site, "");
    let bill = || (report(&site, &format!("--by {KEYS} {MARCH} --brief")), statement(&site, RECEIVER, "theirs"));
    let before = bill();
    let whole = report(&site, MARCH);
    assert!(before.0["complete"] == true && whole["top-content"][0]["requests"].as_u64() > Some(0));

    collect(&site, "retention: 30d, ");
    assert!(site.files("collected/store").is_empty());
    assert_eq!(bill(), before);
    let after = report(&site, MARCH);
    assert_eq!((&after["total"], &after["rows"], &after["top-content"]), (&whole["total"], &whole["rows"], &json!([])));
    says(&after, true, "top content and terminals leave those days out");
    says(&report(&site, &format!("--by c-groupid {MARCH}")), false, "the rollups cannot answer");
    says(&report(&site, "--from 2024-03-01T00:01:00Z --to 2024-04"), false, "a multiple of five minutes");
    site.exits(0, "doctor -c collector.yaml");

    collect(&site, "retention: 30d, rollup-retention: 60d, ");
    let gone = report(&site, MARCH);
    assert_eq!(gone["total"]["requests"], 0);
    says(&gone, false, "no rollups of them are kept");
}

/// Runs a command whose last argument is a filter.
fn filtered(site: &Site, command: &str, filter: &str) -> Vec<u8> {
    let output = site.command(command).args(["--where", filter]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn report_where(site: &Site, arguments: &str, filter: &str) -> Value {
    serde_json::from_slice(&filtered(site, &format!("report --json --brief {arguments}"), filter)).unwrap()
}

#[test]
fn a_filter_over_the_dimensions_needs_no_records_on_either_side() {
    let hits = traffic(500);
    let site = sent(&hits, "");
    collect(&site, "retention: 30d, ");
    let filter = "sc_status >= 500 and not s_cached or (region = 'GB' and host like 'live%' and node = 'edge1')";
    let passes = |hit: &&Hit| (hit.status >= 500 && !hit.is_hit) || (hit.client < 2 && hit.host == "live.example");
    for side in [SENDER, RECEIVER] {
        let report = report_where(&site, &format!("{side} {MARCH} --by ccid"), filter);
        assert!(report["complete"] == true && found(&report, "ccid") == expected(hits.iter().filter(passes), "ccid"));
    }
    says(&report_where(&site, &format!("{RECEIVER} {MARCH}"), "bytes > 0"), false, "the rollups cannot answer");
}

#[test]
fn erased_requests_stay_in_the_bill_and_a_report_that_cannot_place_them_says_so() {
    let hits = traffic(500);
    let site = sent(&hits, "");
    collect(&site, "");
    let before = report(&site, &format!("--by {KEYS} {MARCH} --brief"));
    filtered(&site, "erase -c collector.yaml --reason asked", "c_groupid = 'FR'");
    assert_eq!(report(&site, &format!("--by {KEYS} {MARCH} --brief")), before);
    site.exits(0, "doctor -c collector.yaml");

    let erased = hits.iter().filter(|hit| GROUPS[hit.client] == "FR").count();
    let doubt = format!("{erased} requests are erased");
    let by_group = report(&site, &format!("--by c-groupid {MARCH} --brief"));
    let last = by_group["rows"].as_array().unwrap().last().unwrap();
    assert!(
        by_group["total"]["bytes"] == before["total"]["bytes"]
            && last["overflow"] == true
            && last["requests"] == erased
    );
    says(&by_group, false, &doubt);
    says(&report_where(&site, &format!("{RECEIVER} {MARCH}"), "bytes > 0"), false, &doubt);
    says(
        &report(&site, "--brief --from 2024-03-01T00:00:01Z --to 2024-03-01T00:59:59Z"),
        false,
        "erased, and the sums",
    );
}

#[test]
fn regions_outlive_an_expired_column_and_a_report_that_needs_that_column_says_so() {
    let hits = traffic(300);
    let site = sent(&hits, "");
    collect(&site, "expire: {c_groupid: 7d}, ");
    let by_region = report(&site, &format!("--by region {MARCH}"));
    assert!(by_region["complete"] == true && found(&by_region, "region") == expected(&hits, "region"));
    for arguments in
        [format!("--by c-groupid {MARCH}"), "--by region --from 2024-03-01T00:01:00Z --to 2024-04".to_owned()]
    {
        says(&report(&site, &arguments), false, "has nulled `c_groupid`");
    }
    site.exits(0, "doctor -c collector.yaml");
    collect(&site, "expire: {c_groupid: 7d}, rollup-retention: 60d, ");
    says(&report(&site, &format!("--by region {MARCH}")), false, "in the rows marked (overflow)");
}

#[test]
fn records_that_outlive_their_rollups_still_give_the_bill() {
    let site = sent(&traffic(300), "");
    collect(&site, "");
    let before = statement(&site, RECEIVER, "theirs");
    collect(&site, "rollup-retention: 60d, ");
    let ledger = rusqlite::Connection::open(site.path("collected/ledger.sqlite")).unwrap();
    assert_eq!(ledger.query_row("SELECT count(*) FROM rollups", [], |row| row.get::<_, i64>(0)).unwrap(), 0);
    assert_eq!(statement(&site, RECEIVER, "theirs"), before);
    site.exits(0, "doctor -c collector.yaml");
}

#[test]
fn a_report_that_rollups_can_answer_reads_no_records_and_any_other_fails_on_damage() {
    let site = sent(&traffic(300), "");
    collect(&site, "");
    let before = report(&site, &format!("--by {KEYS} {MARCH} --brief"));
    site.files("collected/store").iter().for_each(|file| std::fs::write(file, "damaged").unwrap());
    assert_eq!(report(&site, &format!("--by {KEYS} {MARCH} --brief")), before);
    statement(&site, RECEIVER, "theirs");
    for arguments in ["--by host", "--brief --by minute", "--brief --from 2024-03-01T00:01:00Z"] {
        assert!(
            site.exits(1, &format!("report -c collector.yaml {arguments}")).1.contains("does not match its checksum")
        );
    }
}

#[test]
fn past_the_bound_sums_go_to_a_marked_row_and_only_figures_that_need_them_apart_say_so() {
    let mut hits = traffic(12_000);
    for (number, hit) in hits.iter_mut().enumerate() {
        hit.second = 0;
        hit.host = format!("h{number}.example");
    }
    let site = sent(&hits, "");
    collect(&site, "");
    let by_host = report(&site, &format!("--by host {MARCH} --brief"));
    assert!(by_host["complete"] == true && found(&by_host, "host") == expected(&hits, "host"));
    site.exits(0, "doctor -c collector.yaml");

    collect(&site, "retention: 30d, ");
    for side in [SENDER, RECEIVER] {
        let report = |arguments: &str| site.json(&format!("report {side} --json --brief {MARCH} {arguments}"));
        let marked = report("--by host");
        let rows = marked["rows"].as_array().unwrap();
        let last = rows.last().unwrap();
        assert!(rows.len() <= 10_001 && last["host"] == "(overflow)" && last["overflow"] == true, "{last}");
        assert_eq!(marked["total"], by_host["total"]);
        says(&marked, false, "in the rows marked (overflow)");
        says(&report("--by day --host h1.example"), false, "left out, and may match");
        let by_status = report("--by status,cache");
        assert!(by_status["complete"] == true && found(&by_status, "status,cache") == expected(&hits, "status,cache"));
    }
    assert_eq!(statement(&site, SENDER, "ours")["complete"], true);
    statement(&site, RECEIVER, "theirs");
    site.exits(0, "compare ours theirs");
}

#[test]
fn compare_names_the_host_and_the_hour_and_takes_statements_that_have_none() {
    let hits = traffic(300);
    let site = sent(&hits, "");
    collect(&site, "");
    statement(&site, RECEIVER, "theirs");
    let mut old = statement(&site, SENDER, "ours");
    site.exits(0, "compare ours theirs");
    old.as_object_mut().unwrap().remove("hours");
    site.write("old", old.to_string());
    site.exits(0, "compare old theirs");

    site.append("logs/log", Hit { second: 7300, host: "late.example".to_owned(), bytes: 55, ..hits[0].clone() }.line());
    site.once();
    let mut other = statement(&site, SENDER, "ours");
    let shown = site.exits(1, "compare ours theirs").0;
    let line = "late.example, in the hour from 2024-03-01T02:00:00Z: 1 request and 55 bytes in ours, 0 and 0 in theirs";
    assert!(shown.contains(line) && shown.matches("in the hour").count() == 1, "{shown}");

    other["nodes"] = json!(["edge2"]);
    other["files"] = json!({});
    site.write("other", other.to_string());
    let merged = site.json("merge ours other");
    let late = merged["hours"].as_array().unwrap().iter().find(|hour| hour["host"] == "late.example");
    assert_eq!(
        late,
        Some(&json!({"hour": "2024-03-01T02:00:00Z", "host": "late.example", "requests": 2, "bytes": 110}))
    );
    let mixed = site.json("merge old other");
    assert!(mixed["requests"] == 601 && mixed.get("hours").is_none());
}

#[test]
fn doctor_finds_rollups_that_the_records_do_not_bear_out() {
    let hits = traffic(300);
    let site = sent(&hits, "");
    collect(&site, "");
    site.exits(0, "doctor -c collector.yaml");
    // Sound sheets with the same requests and bytes, but for another host.
    let renamed: Vec<Hit> =
        hits.iter().map(|hit| Hit { host: hit.host.replace("live", "evil"), ..hit.clone() }).collect();
    let other = sent(&renamed, "");
    collect(&other, "");
    let ledger = rusqlite::Connection::open(site.path("collected/ledger.sqlite")).unwrap();
    ledger.execute("ATTACH ? AS other", [other.path("collected/ledger.sqlite").to_str()]).unwrap();
    for (change, problem) in [
        (
            "REPLACE INTO rollups SELECT * FROM other.rollups WHERE bucket % 288 = 12",
            "from 2024-03-01T01:00:00Z do not match",
        ),
        (
            "DELETE FROM rollups WHERE bucket % 288 = 1",
            "from 2024-03-01T00:05:00Z do not match the records: they have 0 ",
        ),
        ("UPDATE rollups SET bucket = bucket + 1000 WHERE bucket % 288 = 2", "does not match its checksum"),
    ] {
        assert_eq!(ledger.execute(change, []).unwrap(), 1);
        let shown = site.exits(1, "doctor -c collector.yaml").0;
        assert!(shown.contains(problem), "{shown}");
    }
    site.exits(1, "report -c collector.yaml --brief");
}

fn released(fixture: &str) -> Site {
    let site = Site::new("");
    site.shell(&format!("tar xzf '{}/fixtures/{fixture}.tar.gz'", env!("CARGO_MANIFEST_DIR")));
    site
}

#[test]
fn a_store_of_format_1_gets_its_rollups_once_whatever_cuts_the_upgrade_off() {
    let site = released("state-v1");
    let bill = || found(&report(&site, "--by node,host --brief"), "node,host");
    let all = |count: u64| Sums::from([(json!(["edge1", "cdn.example"]).to_string(), (count, (0..count).sum()))]);
    assert_eq!(bill(), all(10));
    let mut daemon =
        site.spawn_with("collector.yaml", &[("CDNILOG_CRASH_AT", "store-summed:1"), ("CDNILOG_POWER_CUT", "1")]);
    wait_until(|| daemon.has_ended());
    assert_eq!(bill(), all(10));
    site.once();
    for _ in 0..2 {
        site.exits(0, "run -c collector.yaml --once");
        site.exits(0, "doctor -c collector.yaml");
    }
    site.shell("rm -r collector-state/store");
    assert_eq!(bill(), all(30));

    let ours = site.json(&format!("report {SENDER} --json --by host"));
    assert_eq!(found(&ours, "host"), Sums::from([(json!(["(overflow)"]).to_string(), (30, 435))]));
    says(&ours, false, "in the rows marked (overflow)");
}

#[test]
fn a_damaged_segment_of_format_1_fails_its_reports_and_does_not_stop_the_collector() {
    for is_iceberg in [false, true] {
        let site = released("state-v1");
        std::fs::write(&site.files("collector-state/store")[0], "damaged").unwrap();
        assert!(site.exits(0, "run -c collector.yaml --once").1.contains("cannot be added to the rollups"));
        assert!(site.exits(1, "report -c collector.yaml --brief").1.contains("does not match its checksum"));
        site.append("collector.yaml", format!("\nstore: {{retention: 1d, iceberg: {is_iceberg}}}\n"));
        site.exits(0, "run -c collector.yaml --once");
        says(&report(&site, "--brief"), false, "no rollups of them are kept");
    }
}
