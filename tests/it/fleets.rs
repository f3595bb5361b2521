//! One config for many edges, and one source for many edges.

use serde_json::Value;

use crate::site::*;

/// The exit status and the messages of `check`, and its output after them.
fn check(site: &Site, config: &str, variables: &[(&str, &str)]) -> (i32, String) {
    let output = site.command(&format!("check -c {config}")).envs(variables.iter().copied()).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stderr, output.stdout].concat()).unwrap())
}

#[track_caller]
fn refuses(site: &Site, config: &str, variables: &[(&str, &str)], expected: &[&str]) {
    let (status, said) = check(site, config, variables);
    assert!(status == 2 && expected.iter().all(|text| said.contains(text)), "{expected:?}\n{said}");
}

fn never_reported(site: &Site) -> Vec<String> {
    let output = site.command("audit -c collector.yaml --json").output().unwrap();
    let audit: Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings = audit["sources"][0]["findings"].as_array().unwrap().iter();
    findings.filter(|finding| finding["kind"] == "never-reported").map(Value::to_string).collect()
}

#[test]
fn variables_fill_in_texts_numbers_and_flags_and_are_never_taken_for_yaml() {
    let site = Site::new(
        "node: ${NODE}
inputs:
  - name: edge
    paths: ['${LOGS:-logs}/*']
    default-host: ${HOST:-cdn.example}
    body-size-as-total: ${AS_TOTAL}
partners:
  - name: one
    hosts: ['*']
    transforms:
      - record-fields: [cs(User-Agent)]
        transforms: [{type: MI.LoggingTransformTruncate, value: {length: '${LENGTH}'}}]
    logging: {transports: [{transport-type: folder, endpoint: {path: 'out/$${x}$y ${ODD}'}}]}
",
    );
    site.write("logs/access.log", lines(0..3));
    let variables = [("NODE", "007"), ("HOST", ""), ("AS_TOTAL", "True"), ("LENGTH", "1"), ("ODD", "a: #b, ${NODE}")];
    assert!(site.command("run -c edge.yaml --once").envs(variables).status().unwrap().success());
    let [file] = &site.files("out")[..] else { panic!() };
    assert!(file.starts_with(site.path("out/${x}$y a: #b, ${NODE}")), "{file:?}");
    assert!(site.read(file).contains(r#""node":"007""#));
    let record = &site.records("out")[2];
    assert_eq!((&record["u-uri"], &record["sc-total-bytes"]), (&"http://cdn.example/v?n=2".into(), &2.into()));

    refuses(&site, "edge.yaml", &variables[1..], &["`NODE` is not set", "edge.yaml:1:1"]);
    let wrong = [&variables[..], &[("AS_TOTAL", "1")]].concat();
    refuses(&site, "edge.yaml", &wrong, &["must be true or false", "edge.yaml:6:5"]);
    for text in ["${NODE", "${NODE-x}", "${}", "${A:-${NODE}}"] {
        site.write("bad.yaml", format!("{EDGE}shortname: '{text}'\n"));
        refuses(&site, "bad.yaml", &variables, &["begins no variable", "bad.yaml:7:1"]);
    }
}

#[test]
fn log_formats_field_maps_regexes_secrets_and_partners_documents_keep_their_dollars() {
    let site = Site::new(
        r#"node: edge1
fleet-key: '${fleet}-0123456789abcdef0123456789abcdef'
inputs:
  - name: edge
    paths: ['logs/*']
    format: nginx
    default-host: cdn.example
    log-format: '${remote_addr} - - [${time_local}] "${request}" ${status} ${bytes_sent} "-" "${http_user_agent}"'
  - {name: other, paths: ['other/*'], format: json, fields: {time: '${at}', cs-uri: {from: '${url}'}}}
partners:
  - name: one
    hosts: ['*']
    u-uri: [{replace: 's/(?<letter>v)\?/${letter}${letter}?/'}]
    logging: theirs.json
  - name: two
    hosts: [none.example]
    logging:
      transports:
        - transport-type: MI.LoggingTransportS3
          endpoint: {host: 127.0.0.1:1, bucket-name: b, access-key-id: '${ID}', access-key-secret: '${SECRET}'}
"#,
    );
    let theirs = r#"{"transports": [{"transport-type": "MI.LoggingTransportS3",
        "endpoint": {"host": "127.0.0.1:1", "bucket-name": "b", "prefix": "${ID}"}}]}"#;
    site.write("theirs.json", theirs);
    site.write("logs/access.log", lines(0..3));
    let (status, said) = check(&site, "edge.yaml", &[("ID", "ours")]);
    assert!(status == 0 && said.contains("/b/${ID}/") && said.contains("sc-total-bytes=2"), "{said}");
    assert_eq!(said.matches("write {env: NAME}").count(), 2, "{said}");
    refuses(&site, "edge.yaml", &[], &["`ID` is not set", "edge.yaml:20:"]);
}

#[test]
fn a_variable_in_a_token_is_refused_alone_and_in_a_list() {
    let site = Site::new("");
    let variables = [("PUSH", "0123456789abcdef")];
    let write = |token: &str| {
        let endpoint = format!("{{listen: '127.0.0.1:1', token: {token}}}");
        let source =
            format!("{{name: a, transport-type: https, connect: {{allow-plaintext: true}}, endpoint: {endpoint}}}");
        site.write("hub.yaml", format!("sources: [{source}]\n"));
    };
    for token in ["'${PUSH}'", "['${PUSH}']", "[0123456789abcdef, '${PUSH:-x}']", "'a-${PUSH}'"] {
        write(token);
        refuses(&site, "hub.yaml", &variables, &["a variable in a token", "write {env: NAME}", "hub.yaml:1:"]);
    }
    for token in ["{env: PUSH}", "[{env: PUSH}]", "'0123456789${abcdef'"] {
        write(token);
        let (status, said) = check(&site, "hub.yaml", &variables);
        assert_eq!(status, 0, "{said}");
    }
}

#[test]
fn included_files_join_their_lists_and_errors_name_the_file_that_has_the_fault() {
    let site = Site::new(&format!("include: ['conf.d/*.yaml', conf.d/a.yaml, 'none/*', '*.yaml']\n{EDGE}"));
    let partner = |name: &str| {
        format!(
            "partners:\n  - name: {name}\n    hosts: '*'\n    logging: {{transports: [{{type: folder, endpoint: {{path: {name}}}}}]}}\n"
        )
        .replace("type:", "transport-type:")
    };
    site.write(
        "conf.d/a.yaml",
        format!("\u{feff}include: ${{MORE:-more}}/b\n{}", partner("two")).replace('\n', "\r\n"),
    );
    site.write("conf.d/empty.yaml", "# nothing yet\n");
    site.write("conf.d/.#a.yaml", "an editor's: [");
    site.write("more/b", partner("three"));
    site.write("logs/access.log", lines(0..3));
    site.once();
    assert!(["out", "two", "three"].iter().all(|folder| site.ids(folder) == all(0..3)));

    for (text, expected) in [
        (partner("three") + "    quotta: 1G\n", &["partner \"three\": unknown key `quotta`", "more/b:5:5"][..]),
        (partner("three").replace("folder", "fodler"), &["fodler", "more/b:4:"]),
        (partner("one"), &["used twice", "more/b:2:5"]),
        (partner("${THREE}").replace("path: ${THREE}", "path: x"), &["`THREE` is not set", "more/b:2:5"]),
        ("\nnode: edge2\n".to_owned(), &["`node` is set at edge.yaml:2:1 too", "more/b:2:1"]),
        ("partners: {name: x}\n".to_owned(), &["`partners` is set at", "more/b:1:1"]),
        ("store:\n  retention: soon\n".to_owned(), &["cannot read `soon`", "more/b:2:3"]),
        ("include: edge.yaml\n".to_owned(), &["includes itself", "more/b:1:1"]),
        ("include: [gone.yaml]\n".to_owned(), &["cannot include", "gone.yaml", "more/b:1:11"]),
        ("include: more\n".to_owned(), &["is a folder", "more/b:1:1"]),
        ("- name: three\n".to_owned(), &["an included file has keys", "more/b"]),
        ("a: [\n".to_owned(), &["not valid YAML", "more/b:"]),
    ] {
        site.write("more/b", text);
        refuses(&site, "edge.yaml", &[], expected);
    }
}

#[test]
fn a_gateways_config_has_variables_and_includes() {
    let site = Site::new("");
    let own = "include: rules.yaml
gateway:
  role: origin
  listen: 127.0.0.1:${PORT}
  upstream: http://127.0.0.1:1
  allow-plaintext: true
  rules: [{path: /a/, report-usage: true}]
";
    site.write("gateway.yaml", own);
    site.write("rules.yaml", "gateway:\n  rules:\n    - {path: /b/, meter: {max-uses: '${USES}'}}\n");
    let (status, said) = check(&site, "gateway.yaml", &[("PORT", "8099"), ("USES", "3")]);
    assert!(status == 0 && ["8099", "/a/", "/b/"].iter().all(|text| said.contains(text)), "{said}");
    refuses(&site, "gateway.yaml", &[("PORT", "8099"), ("USES", "many")], &["whole number", "rules.yaml:3:27"]);
}

#[test]
fn a_source_follows_its_list_of_edges_on_reload() {
    let site = Site::new(&EDGE.replace("node: edge1", "node: ${N}\nstate-dir: ${N}").replace("out}", "'out/${N}'}"));
    for (node, ids) in [("edge09", 0..3), ("edge10", 3..5), ("spare", 5..10)] {
        site.write("logs/access.log", lines(ids));
        assert!(site.command("run -c edge.yaml --once").env("N", node).status().unwrap().success());
    }
    site.add_collector("nodes: {file: edges.txt}");
    site.write("collector.yaml", site.read("collector.yaml").replace("path: out", "path: 'out/{node}'"));
    site.write("edges.txt", "\u{feff}# Paris\r\n\r\n edge{09..10}  # two\r\nEDGE10\r\n");
    let collector = site.start("collector.yaml");
    wait_until(|| site.totals() == (5, 10));
    assert!(never_reported(&site).is_empty());

    site.append("edges.txt", "spare\nunbuilt\n");
    collector.reload("the config is reloaded");
    wait_until(|| site.totals() == (10, 45));
    assert!(matches!(&never_reported(&site)[..], [only] if only.contains("unbuilt")));

    for (text, expected) in [
        (&b"edge1\nedge2/../x\n"[..], ["is not a host name", "edges.txt:2"]),
        (b"edge{9..1}", ["not a range", "edges.txt:1"]),
        (b"a\ne{0..4000000000}\n", ["more than 10000 edges", "edges.txt:2"]),
        (b"# none\n", ["lists nothing", "collector.yaml:3:"]),
        (b"\xff\xfee\0", ["UTF-16", "edges.txt"]),
    ] {
        site.write("edges.txt", text);
        refuses(&site, "collector.yaml", &[], &expected);
    }
    collector.reload("the config in use stays");
    site.write("collector.yaml", site.read("collector.yaml").replace("nodes: {file: edges.txt}", ""));
    refuses(&site, "collector.yaml", &[], &["`{node}` stands for each", "collector.yaml:3:"]);
}

#[test]
fn a_collector_pulls_a_file_of_feeds_and_trusts_an_edge_that_was_added_later() {
    let site = Site::new(
        "node: ${N}
state-dir: ${N}-state
inputs: [{name: edge, paths: ['${N}.log'], default-host: cdn.example}]
partners: [{name: one, hosts: '*', feed: {clients: [collector.ucdn.example]}}]
serve:
  listen: 127.0.0.1:${PORT}
  base-url: https://127.0.0.1:${PORT}
  tls: {cert: '${N}.pem', key: '${N}.key', client-ca: ca.pem}
",
    );
    assert!(site.exits(2, "init certs --add-edge edge2.dcdn.example").1.contains("has no ca.pem"));
    site.exits(0, "init certs");
    let before = ["ca.pem", "edge.pem", "collector.pem"].map(|name| site.read(name));
    site.exits(2, "init certs --add-edge ../edge2");
    site.exits(0, "init certs --add-edge edge2.dcdn.example,127.0.0.1");
    assert_eq!(before, ["ca.pem", "edge.pem", "collector.pem"].map(|name| site.read(name)));
    site.shell(
        "openssl verify -CAfile ca.pem -purpose sslserver -verify_hostname edge2.dcdn.example edge2.dcdn.example.pem",
    );

    let mut edges = Vec::new();
    for (node, ids) in [("edge", 0..4), ("edge2.dcdn.example", 4..10)] {
        let port = free_port().to_string();
        let variables = [("N", node), ("PORT", &port)];
        site.write(&format!("{node}.log"), lines(ids));
        assert!(site.command("run -c edge.yaml --once").envs(variables).status().unwrap().success());
        edges.push(site.spawn_with("edge.yaml", &variables).ready());
        site.append("feeds.txt", format!("https://127.0.0.1:{port}/feeds/one\n"));
    }
    let collector = "sources:
  - name: dcdn
    transport-type: FCI.LoggingPullTransportAtomFeed
    endpoint: {feed-href: {file: feeds.txt}}
    connect: {tls: {ca: ca.pem, cert: collector.pem, key: collector.key}}
";
    site.write("collector.yaml", collector);
    site.exits(0, "run -c collector.yaml --once");
    assert_eq!(site.totals(), (10, 45));
    site.append("feeds.txt", "edge3.dcdn.example\n");
    refuses(&site, "collector.yaml", &[], &["not one URL", "feeds.txt:3"]);
}
