//! What each partner gets, and what its own documents cannot reach.

use serde_json::json;

use crate::site::*;

const FORMAT: &str = r#"log-format: '$msec $remote_addr $server_addr $host "$request" $status $bytes_sent "$http_x_forwarded_for" "$http_cookie"'"#;

fn site(input: &str, partner: &str) -> Site {
    let site = Site::new(&format!(
        "node: edge1\ninputs: [{{name: edge, paths: 'logs/*', {FORMAT}, {input}}}]\npartners:\n  - name: one\n    hosts: ['*.example']\n    {}\n",
        partner.replace('\n', "\n    ")
    ));
    let line = |client, host, target| {
        format!(
            "1772366400.0 {client} 198.51.100.1 {host} \"GET {target} HTTP/1.1\" 200 5 \"203.0.113.9, 192.0.2.200\" \"secret\"\n"
        )
    };
    site.write(
        "logs/access.log",
        line("192.0.2.1", "a.example", "/live/1?CMCD=sid%3D%22s1%22")
            + &line("10.0.0.1", "B.example", "/vod/2")
            + &line("10.0.0.1", "other.test", "/3"),
    );
    site
}

fn folder(more: &str) -> String {
    format!("logging: {{transports: [{{transport-type: folder, endpoint: {{path: out}}, {more}}}]}}")
}

fn column(site: &Site, name: &str) -> serde_json::Value {
    site.records("out").iter().map(|record| record[name].clone()).collect()
}

#[test]
fn fields_are_derived_as_the_partner_is_configured() {
    let rules = "ccid: [{host: b.example, path: /vod/, ccid: films}]\nu-uri: [{from: a.example/live, to: origin.test}]\nc-groupid: {by: table, table: {192.0.2.0/24: near, 192.0.2.128/25: far}}";
    let site = site("trusted-proxies: [10.0.0.0/8]", &format!("{rules}\n{}", folder("fields: all")));
    site.once();
    assert_eq!(column(&site, "c-groupid"), json!(["near", "far"]));
    assert_eq!(column(&site, "u-uri"), json!(["http://origin.test/1?CMCD=sid%3D%22s1%22", "http://B.example/vod/2"]));
    assert_eq!(
        [column(&site, "s-ccid"), column(&site, "s-sid"), column(&site, "s-hostname")],
        [json!([null, "films"]), json!(["s1", null]), json!(["edge1", "edge1"])]
    );
    assert_eq!(site.input()["unrouted"], 1);
}

#[test]
fn a_hidden_surrogate_and_a_redacted_query_leave_no_trace() {
    let transforms = "transforms: [{record-fields: [cs-uri], transforms: [{type: MI.LoggingTransformUrlStripParams, value: {strip-params: true}}]}]";
    let site =
        site("", &format!("hide-surrogate: true\npaths: {{exclude: /vod/}}\n{transforms}\n{}", folder("fields: all")));
    site.once();
    let file = &site.files("out")[0];
    let everything = format!("{} {}", file.strip_prefix(site.path("")).unwrap().display(), site.read(file));
    assert_eq!(column(&site, "u-uri"), json!(["http://a.example/live/1"]));
    assert!(
        ["edge1", "198.51.100.1", "CMCD", "s1\""].iter().all(|secret| !everything.contains(secret)),
        "{everything}"
    );
}

#[test]
fn a_change_of_key_starts_a_new_file_and_no_key_is_written_down() {
    let hash = "transforms: [{record-fields: [c-ip], transforms: [{type: MI.LoggingTransformHash, value: {function: SHA256, key: {file: key}}}]}]";
    let site = site(
        "",
        &folder(&format!("record-type: opencaching_standard_json_v1, container-metadata: {{interval: 9999d}}, {hash}")),
    );
    site.write("key", "first-key\n");
    let daemon = site.start("edge.yaml");
    wait_until(|| site.input()["records"] == 2);
    site.write("key", "second-key\n");
    daemon.reload("reloaded");
    wait_until(|| site.files("out").len() == 1);
    daemon.stop();
    assert!(site.records("out").iter().all(
        |record| record["c-ip"].as_str().unwrap().len() == 64 && record["c-groupid"].as_str().unwrap().len() == 64
    ));
    assert!(site.files("out").iter().chain(&site.files("state")).all(|file| !site.read(file).contains("first-key")));
}

#[test]
fn a_partners_document_reaches_only_what_the_local_config_allows() {
    let s3 = |endpoint: &str| {
        format!("{{transports: [{{transport-type: MI.LoggingTransportS3, endpoint: {{bucket-name: b, {endpoint}}}}}]}}")
    };
    let vault = "{secret-stores: [{secret-store-id: v, secret-store-type: MI.SecretStoreTypeVault, secret-store-config: {endpoint: 'https://s3.test', namespace: n, version: 1}}]}";
    let cases = [
        (s3("host: s3.test, access-key-secret: {file: key}"), "local file or variable"),
        (s3("host: s3.test, access-key-secret: {env: HOME}"), "local file or variable"),
        (s3("host: s3.test, access-key-secret: {secret-store-id: theirs, secret-value: x}"), "no secret store"),
        (s3("host: elsewhere.test"), "allow.endpoints"),
        (s3("host: 'http://s3.test'"), "allow-plaintext"),
        ("{transports: [{transport-type: folder, endpoint: {path: out}}]}".to_owned(), "local folder"),
        (vault.to_owned(), "may not define a Vault store"),
    ];
    let other = "  - {name: two, hosts: '*', feed: {}, secret-stores: [{secret-store-id: theirs, secret-store-type: MI.SecretStoreTypeEmbedded, secret-store-config: {format: cleartext}}]}";
    let site = site("", "allow: {endpoints: s3.test}\nlogging: theirs.yaml");
    site.append("edge.yaml", other);
    for (document, reason) in cases {
        site.write("theirs.yaml", &document);
        let (_, said) = site.exits(2, "check -c edge.yaml");
        assert!(said.contains(reason) && said.contains("theirs.yaml:1:"), "{document}: {said}");
    }
    site.write(
        "theirs.yaml",
        s3("host: s3.test").replace(
            "endpoint:",
            "record-type: opencaching_extended_csv_v1, include-headers: [cs-hdr-Cookie], endpoint:",
        ),
    );
    assert!(site.exits(0, "check -c edge.yaml").1.contains("gets null for c-ip, cs-hdr-Cookie"));
}

#[test]
fn a_polled_document_takes_effect_and_its_last_good_copy_outlives_it() {
    let site =
        site("", "connect: {allow-plaintext: true}\nrefresh: 1\nfeed: {compression: none}\nlogging: URL/logging");
    site.write("edge.yaml", site.read("edge.yaml").replace("URL", &serve_folder(site.path("www"))));
    site.exits(2, "run -c edge.yaml --once");
    let (log, truncate) = (
        site.read("logs/access.log"),
        "{transforms: [{record-fields: [u-uri], operations: [{type: MI.LoggingTransformTruncate, value: {length: 8}}]}]}",
    );
    site.remove("logs/access.log");
    site.write("www/logging", "{transports: []}");
    let daemon = site.start("edge.yaml");
    site.write("www/logging", truncate);
    wait_until(|| daemon.said().contains("has changed"));
    daemon.stop();
    site.write("www/logging", "{transforms: nonsense}");
    site.write("logs/access.log", log);
    assert!(site.once().contains("last good copy"));
    assert_eq!(
        site.records("state/spool").iter().map(|record| record["u-uri"].clone()).collect::<Vec<_>>(),
        ["http://a", "http://B"]
    );
}

#[test]
fn a_host_index_gives_hosts_scopes_and_ccids_within_the_allowed_hosts() {
    let object = |kind: &str, value| json!({"generic-metadata-type": kind, "generic-metadata-value": value});
    let logging = object(
        "MI.LoggingMetadata",
        json!({"transports": [{"transport-type": "folder", "endpoint": {"path": "out"}, "fields": "s-ccid"}]}),
    );
    let paths = json!([{"path-pattern": {"pattern": "/VOD/*"}, "path-metadata": {"metadata": [logging]}}]);
    let host = |host: &str| json!({"host": host, "host-metadata": {"metadata": [object("MI.Grouping", json!({"ccid": host}))], "paths": paths}});
    let site = site(
        "",
        &format!("host-index: {}", json!({"hosts": [host("a.example"), host("b.example"), host("other.test")]})),
    );
    assert!(site.once().contains("\"other.test\""));
    assert_eq!(column(&site, "s-ccid"), json!(["b.example"]));
}

#[test]
fn a_partner_past_its_quota_stalls_nobody_and_catches_up_or_declares_what_has_gone() {
    for keeps_logs in [true, false] {
        let stuck = "  - {name: two, hosts: '*', quota: 1K, logging: {transports: [{transport-type: folder, endpoint: {path: down}}]}}\n";
        let site = Site::new(&format!("{EDGE}{stuck}"));
        site.write("down", "a file, where the folder should be");
        for first in [0, 100, 200] {
            site.write(&format!("logs/{first}"), lines(first..first + 100));
            site.exits(1, "run -c edge.yaml --once");
        }
        assert_eq!(
            (site.ids("out"), site.json("status -c edge.yaml --json")["destinations"][1]["state"].as_str()),
            (all(0..300), Some("detached"))
        );
        if !keeps_logs {
            site.remove("logs/100");
        }
        site.remove("down");
        site.once();
        assert_eq!(site.ids("down"), (0..300).filter(|id| keeps_logs || !(100..200).contains(id)).collect::<Vec<_>>());
        assert_eq!([site.declares("down", "log-vanished"), site.declares("out", "log-vanished")], [!keeps_logs, false]);
    }
}

#[test]
fn a_corrected_endpoint_gets_its_backlog_and_a_bad_config_changes_nothing() {
    let site = Site::new(&EDGE.replace("path: out", "path: edge.yaml"));
    site.write("logs/access.log", lines(0..10));
    let daemon = site.start("edge.yaml");
    wait_until(|| site.json("status -c edge.yaml --json")["destinations"][0]["state"] == "failing");
    site.write("edge.yaml", "nonsense: true");
    daemon.reload("the config in use stays");
    site.append("logs/access.log", lines(10..20));
    site.write("edge.yaml", EDGE);
    daemon.reload("reloaded");
    wait_until(|| site.ids("out") == all(0..20));
    daemon.stop();
}

#[test]
fn a_detached_partner_catches_up_on_a_log_that_went_away_and_came_back() {
    let site = Site::new(&EDGE.replace("    logging", "    quota: 5K\n    logging"));
    site.write("logs/a", lines(0..1));
    site.once();
    site.rename("logs/a", "away");
    site.rename("out", "delivered");
    site.write("out", "a file, where the folder should be");
    site.write("logs/b", lines(1..200));
    site.exits(1, "run -c edge.yaml --once");
    site.write("logs/a", site.read("away") + &lines(200..300));
    site.exits(1, "run -c edge.yaml --once");
    site.remove("out");
    site.once();
    assert_eq!(site.ids("out"), all(1..300));
}
