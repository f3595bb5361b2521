//! The commands, as a new user meets them.

use serde_json::Value;

use crate::site::*;

#[test]
fn the_demo_reports_its_whole_log() {
    let log = include_str!("../../fixtures/demo.log");
    let bytes: u64 = log.lines().map(|line| line.split(' ').nth(11).unwrap().parse::<u64>().unwrap()).sum();
    let (report, _) = Site::new("").exits(0, "demo --dir demo");
    let total: Vec<String> = report
        .lines()
        .find(|line| line.starts_with("total"))
        .unwrap()
        .split_whitespace()
        .map(|word| word.replace(',', ""))
        .collect();
    assert_eq!(total[1..3], [log.lines().count().to_string(), bytes.to_string()]);
}

#[test]
fn the_configs_of_init_work_together_and_strip_queries() {
    let (site, port) = (Site::new(""), free_port().to_string());
    site.exits(0, "init certs");
    for role in ["edge", "collector"] {
        site.write(
            &format!("{role}.yaml"),
            site.exits(0, &format!("init {role}")).0.replace("8443", &port).replace("/var/log/nginx", "logs"),
        );
    }
    site.write("logs/access.log", lines(0..5));
    let (shown, said) = site.exits(0, "check -c edge.yaml");
    assert!(
        shown.contains("cannot fill: time-taken")
            && shown.contains("log_format cdni")
            && said.contains("only the body's size"),
        "{shown}{said}"
    );
    assert!(!site.path("edge-state").exists());
    site.once();
    let _edge = site.start("edge.yaml");
    site.exits(0, "check -c collector.yaml --connect");
    site.exits(0, "run -c collector.yaml --once");
    assert!(
        site.totals() == (5, 10)
            && site
                .records("collector-state/inbox")
                .iter()
                .all(|record| record["u-uri"] == "http://cdn.ucdn.example/v")
    );
}

#[test]
fn a_config_error_names_the_line_and_the_way_out() {
    let cases = [
        (
            EDGE.replace("interval", "intervall"),
            "error: partner \"one\": unknown key `intervall`\n  --> edge.yaml:6:97\n  = did you mean `interval`?\n",
        ),
        (EDGE.replace("hosts", "Hosts"), "edge.yaml:5:5\n  = did you mean `hosts`?"),
        (EDGE.replace("default-host", "format: ngnix, default-host"), "did you mean `nginx`?"),
        (EDGE.replace("    hosts", "\thosts"), "indent with spaces"),
        (
            EDGE.replace("endpoint", "record-type: opencaching_minimal_csv_v1, endpoint")
                .replace("interval: 1", "container-type: json_v1"),
            "cannot hold",
        ),
        (format!("{EDGE}transforms: [{{record-fields: [sc-status], transforms: []}}]"), "apply only to text"),
        (
            format!(
                "{EDGE}transforms: [{{record-fields: [c-ip], transforms: []}}, {{record-fields: [c-ip], transforms: []}}]"
            ),
            "two entries",
        ),
        (
            format!(
                "{EDGE}transforms: [{{record-fields: [c-ip], transforms: [{{type: MI.LoggingTransformEncrypt, value: {{algorithm: RC4}}}}]}}]"
            ),
            "rc4: true",
        ),
        (String::new(), "cdnilog init edge"),
    ];
    for (config, expected) in cases {
        let (_, said) = Site::new(&config).exits(2, "check -c edge.yaml");
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn a_config_and_a_log_as_an_editor_saves_them_read_like_clean_ones() {
    let saved = |text: &str| format!("\u{feff}{}", text.replace('\n', "  \r\n\r\n"));
    let site = Site::new(&saved(
        &EDGE.replace("default-host", "format: NGINX, default-host").replace("type: folder", "type: Folder"),
    ));
    site.write("logs/access.log", saved(&lines(0..5)));
    site.once();
    assert_eq!((site.ids("out"), site.input()["skipped"].as_u64()), (all(0..5), Some(5)));
}

#[test]
fn convert_writes_every_good_line_and_names_the_bad_one() {
    let site = Site::new("");
    site.write("log.gz", gzip(format!("{}nonsense\n{}", lines(0..2), lines(2..4).trim_end()).as_bytes()));
    site.write("out/file", "");
    assert!(site.exits(1, "convert log.gz -o out/file").1.contains("log.gz:3: column"));
    assert_eq!(site.ids("out"), all(0..4));
    site.write("out/file", site.read("out/file").replace("GET", "PUT"));
    assert!(site.exits(1, "verify out/file --json").0.contains("\"valid\":false"));
    assert_eq!(site.exits(1, "cat out/file").0, "");
}

#[test]
fn conversion_between_record_types_keeps_the_start_and_the_completion() {
    let site = Site::new("");
    site.write("log", "1772366400.250   1500 192.0.2.1 TCP_HIT/200 7 GET http://h/a - HIER_NONE/- text/css\n");
    site.exits(0, "convert log --to tar_v1 --record-type opencaching_standard_csv_v1 -o a");
    site.exits(0, "convert a --to protobuf_v1 -o b");
    site.exits(0, "convert b -o c");
    let (svta, cdni) = (site.json("cat b"), site.json("cat c"));
    assert_eq!(
        (svta["timestamp-ns"].as_u64(), svta["s-time-total-ms"].as_u64()),
        (Some(1_772_366_398_750_000_000), Some(1500))
    );
    assert_eq!(
        [&cdni["time"], &cdni["time-taken"], &cdni["s-cached"]].map(Value::to_string),
        ["\"12:00:00.250\"", "1.5", "1"]
    );
}

/// `CDNILOG_FIXTURES` names fresh ones, from `fixtures/regenerate.py`.
#[test]
fn each_recommended_format_agrees_with_what_the_client_saw() {
    let (site, root) = (Site::new(""), env!("CARGO_MANIFEST_DIR"));
    let fixtures = std::env::var("CDNILOG_FIXTURES").unwrap_or(format!("{root}/fixtures"));
    let formats = ["nginx.conf", "apache.conf", "varnish.format", "ats.yaml", "squid.conf", "haproxy.cfg", "caddy"];
    for (format, server) in formats.map(|format| (format, format.split('.').next().unwrap())) {
        let mut convert = site.command("convert --record-type opencaching_extended_json_v1 -o out/file");
        convert.args(
            std::fs::read_to_string(format!("{root}/formats/{format}"))
                .iter()
                .flat_map(|format| ["--log-format", format]),
        );
        site.write("out/file", "");
        assert!(convert.arg(format!("{fixtures}/{server}.log")).status().unwrap().success(), "{server}");
        let (records, seen) =
            (site.records("out"), std::fs::read_to_string(format!("{fixtures}/{server}.client.jsonl")).unwrap());
        assert_eq!(records.len(), seen.lines().count(), "{server}");
        for (index, (ours, theirs)) in
            records.iter().zip(seen.lines().map(|line| serde_json::from_str::<Value>(line).unwrap())).enumerate()
        {
            let context = format!("{server}: {ours} {theirs}");
            assert_eq!(
                ["cs-method", "cs-uri", "cs-hdr-User-Agent", "sc-status"].map(|name| &ours[name]),
                ["method", "url", "agent", "status"].map(|name| &theirs[name]),
                "{context}"
            );
            let ended =
                (ours["timestamp-ns"].as_f64().unwrap() / 1e6 + ours["s-time-total-ms"].as_f64().unwrap()) / 1e3;
            assert!((ended - theirs["ended"].as_f64().unwrap()).abs() < 0.6, "{context}");
            assert_eq!(
                ours["s-sid"].as_str(),
                [(9, "6e2fb550"), (10, "c457a1")].iter().find(|(at, _)| *at == index).map(|(_, sid)| *sid),
                "{context}"
            );
            // Caddy logs only the body and has no cache. HAProxy counts the response before it rewrites the headers.
            match server {
                "caddy" => assert_eq!(ours["sc-total-bytes"], theirs["body-bytes"], "{context}"),
                "haproxy" => assert_eq!(ours["s-cached"], index == 1, "{context}"),
                _ => assert_eq!(
                    (&ours["sc-total-bytes"], &ours["s-cached"]),
                    (&theirs["total-bytes"], &Value::from(index == 1)),
                    "{context}"
                ),
            }
        }
    }
}
