//! What commands tell an operator who has never seen the code.

use crate::site::*;

#[test]
fn check_recommends_a_format_only_to_a_log_that_lacks_it() {
    for server in ["apache", "ats", "haproxy", "nginx", "squid", "varnish"] {
        let site = Site::new(&EDGE.replace("default-host", &format!("format: {server}, default-host")));
        let log = std::fs::read(format!("{}/fixtures/{server}.log", env!("CARGO_MANIFEST_DIR"))).unwrap();
        site.write("logs/access.log", log);
        let shown = site.exits(0, "check -c edge.yaml").0;
        assert!(shown.contains("1 file;") && !shown.contains("log in this format"), "{shown}");
    }
    // A server with no cache has no cache state to log, whatever its format.
    let site = Site::new(EDGE);
    let line = r#"1772366400.000 0.001 192.0.2.1 192.0.2.2 80 http "a.example" "GET / HTTP/1.1" 200 143 3 - "-" "-" "-" "tv" "-" "-" "text/plain" "-" "-""#;
    site.write("logs/access.log", format!("{line}\n"));
    let shown = site.exits(0, "check -c edge.yaml").0;
    assert!(shown.contains("cannot fill: s-cached") && !shown.contains("log in this format"), "{shown}");
    site.write("logs/access.log", lines(0..1));
    assert!(site.exits(0, "check -c edge.yaml").0.contains("have nginx log in this format"));
}

#[test]
fn audit_lists_findings_by_time_and_accept_and_retire_say_what_they_did() {
    let site = Site::new("");
    site.add_collector("");
    // The later a node's name, the earlier its gap.
    for (node, day) in [("a", 5), ("b", 4), ("c", 3), ("d", 2), ("e", 1)] {
        let config =
            EDGE.replace("edge1", &format!("{node}\nstate-dir: {node}-state")).replace("logs/", &format!("{node}/"));
        site.write("edge.yaml", config);
        let log = format!("{}junk\n{}", lines(0..1), lines(1..2));
        site.write(&format!("{node}/access.log"), log.replace("01/Mar", &format!("0{day}/Mar")));
        site.once();
    }
    site.exits(0, "run -c collector.yaml --once");
    let audit = site.exits(1, "audit -c collector.yaml").0;
    let rows: String = audit.lines().skip(1).take(5).filter_map(|row| row.split_whitespace().nth(1)).collect();
    let findings: String = audit.split(", node ").skip(1).map(|finding| &finding[..1]).collect();
    assert_eq!((&*rows, &*findings), ("abcde", "edcba"), "{audit}");

    let id = audit.rsplit('[').next().unwrap().trim_end_matches("]\n");
    assert!(
        site.exits(0, &format!("accept -c collector.yaml {id} --reason junk")).1.contains(&format!("accepted [{id}]"))
    );
    assert!(site.exits(0, "retire -c collector.yaml a --reason gone").1.contains("a is retired"));
}

#[test]
fn a_single_run_that_has_sent_no_file_yet_says_so() {
    let site = Site::new(&EDGE.replace("interval: 1", "interval: 3650d"));
    site.write("logs/access.log", "");
    assert!(site.once().contains("no file has been sent"));
    site.write("logs/access.log", lines(0..1));
    assert!(!site.once().contains("no file has been sent"));
}

#[test]
fn a_certificate_or_key_that_cannot_be_used_is_named_with_its_line() {
    let site = Site::new("");
    site.exits(0, "init certs");
    let collector = "sources:
  - name: dcdn
    transport-type: FCI.LoggingPullTransportAtomFeed
    endpoint: {feed-href: 'https://127.0.0.1:1/feeds/one'}
    connect:
      tls:
        ca: ca.pem
        cert: collector.pem
        key: collector.key
";
    for (good, bad, line, way_out) in [
        ("ca.pem", "none.pem", 7, "correct `ca`"),
        ("collector.pem", "collector.key", 8, "it must be PEM"),
        ("collector.key", "none.key", 9, "correct `key`"),
    ] {
        site.write("collector.yaml", collector.replace(good, bad));
        let said = site.exits(2, "check -c collector.yaml").1;
        let place = format!("collector.yaml:{line}:");
        assert!(said.contains(bad) && said.contains(&place) && said.contains(way_out), "{said}");
    }
    let serve =
        format!("listen: '127.0.0.1:{}', tls: {{cert: edge.pem, key: none.key, client-ca: ca.pem}}", free_port());
    site.write("edge.yaml", format!("{EDGE}    feed: {{clients: collector.ucdn.example}}\nserve: {{{serve}}}\n"));
    for command in ["check", "run"] {
        let said = site.exits(2, &format!("{command} -c edge.yaml")).1;
        assert!(said.contains("none.key") && said.contains("edge.yaml:8:"), "{said}");
    }
}

#[test]
fn a_failed_connection_names_its_url_once() {
    let url = format!("http://127.0.0.1:{}", free_port());
    let site = crate::pulling::collector(&url, "", "");
    let said = site.exits(1, "check --connect -c collector.yaml").1;
    assert_eq!(said.matches(&url).count(), 1, "{said}");
}

#[test]
fn a_comma_within_braces_does_not_cut_a_value_short_in_silence() {
    let site = Site::new(&format!("# é\n{}", EDGE.replace("cdn.example}", "cdn.example,other.example}")));
    let said = site.exits(2, "check -c edge.yaml").1;
    assert!(said.contains("edge.yaml:3:") && said.contains("put a list in `[ ]`"), "{said}");
    Site::new(&EDGE.replace("cdn.example}", "cdn.example, format: , }")).exits(0, "check -c edge.yaml");
}

#[test]
fn an_input_whose_files_all_go_to_an_earlier_one_is_warned_of() {
    let site =
        Site::new(&EDGE.replace("cdn.example}]", "cdn.example}, {name: second, paths: ['logs/b*', 'logs/b/*']}]"));
    site.write("logs/b.log", lines(0..1));
    let said =
        || [site.exits(0, "check -c edge.yaml").1, site.once()].map(|said| said.contains("an earlier input lists"));
    assert_eq!(said(), [true, true]);
    site.write("logs/b/b.log", lines(1..2));
    assert_eq!(said(), [false, false]);
    site.write("edge.yaml", site.read("edge.yaml").replace("'logs/*'", "'logs/*.log'"));
    site.write("logs/b.log.1", lines(2..3));
    assert_eq!(said(), [true, true]);
}

#[test]
fn one_stray_request_does_not_use_up_the_warning_of_requests_for_no_partner() {
    let site = Site::new(&EDGE.replace("hosts: ['*']", "hosts: [cdn.example]"));
    let stray = |ids| lines(ids).replace("GET /", "GET http://other.example/");
    site.write("logs/access.log", lines(0..50) + &stray(50..51));
    let daemon = site.start("edge.yaml");
    wait_until(|| daemon.said().contains("for no partner"));
    site.append("logs/access.log", stray(51..100));
    wait_until(|| daemon.said().matches("for no partner").count() == 2);
}
