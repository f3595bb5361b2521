//! Reloading, draining, stopping and watching a daemon.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::site::*;

/// An edge with a feed over mutual TLS and its admin pages, a collector of that feed, and the admin's port.
fn pair() -> (Site, u16) {
    let (port, admin) = (free_port(), free_port());
    let site = Site::new(&format!(
        "{}    feed: {{container-metadata: {{interval: 9999d}}}}\nadmin: {{listen: '127.0.0.1:{admin}'}}
serve: {{listen: '127.0.0.1:{port}', tls: {{cert: edge.pem, key: edge.key, client-ca: ca.pem}}}}\n",
        EDGE.replace("interval: 1", "interval: 9999d").replace("default-host", "write-delay: 0, default-host")
    ));
    site.exits(0, "init certs");
    let collector =
        site.exits(0, "init collector").0.replace("localhost:8443/feeds/ucdn1", &format!("127.0.0.1:{port}/feeds/one"));
    site.write("collector.yaml", collector + "    poll-interval: 100ms\nstore: {flush-interval: 0}\n");
    (site, admin)
}

fn metric(port: u16, name: &str) -> Option<u64> {
    let text = get(port, "/metrics").1;
    let line = text.lines().find(|line| line.strip_prefix("cdnilog_").is_some_and(|line| line.starts_with(name)));
    line.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
}

#[test]
fn a_reload_takes_up_new_certificates_on_both_sides_and_a_new_secret() {
    let (site, _) = pair();
    let hash = "transforms: [{record-fields: [cs(User-Agent)], transforms: [{type: MI.LoggingTransformHash, value: {function: SHA256, key: {file: secret}}}]}]";
    site.write("edge.yaml", site.read("edge.yaml").replace("9999d", "1") + hash);
    site.write("secret", "first");
    site.write("logs/access.log", lines(0..1));
    let (edge, collector) = (site.start("edge.yaml"), site.start("collector.yaml"));
    wait_until(|| site.totals().0 == 1);

    site.shell("rm *.pem *.key; echo second > secret");
    site.exits(0, "init certs");
    collector.reload("reloaded");
    wait_until(|| collector.said().contains("UnknownIssuer"));
    edge.reload("reloaded");
    site.exits(0, "reload -c collector.yaml");
    site.append("logs/access.log", lines(1..2));
    wait_until(|| site.totals().0 == 2 && site.ids("out").len() == 2);
    let agents: Vec<_> = site.records("out").iter().map(|record| record["cs(User-Agent)"].clone()).collect();
    let hmac = |key: &str| {
        use hmac::{KeyInit, Mac};
        hex::encode(
            hmac::Hmac::<sha2::Sha256>::new_from_slice(key.as_bytes())
                .unwrap()
                .chain_update("tv")
                .finalize()
                .into_bytes(),
        )
    };
    assert_eq!(agents, [hmac("first"), hmac("second")]);
}

#[test]
fn the_reload_command_says_why_a_config_was_not_taken() {
    let (site, admin) = pair();
    site.exits(2, "reload -c edge.yaml");
    let _edge = site.start("edge.yaml");
    site.remove("edge.key");
    assert!(site.exits(2, "reload -c edge.yaml").1.contains("edge.key"));
    assert_eq!(metric(admin, "config_current"), Some(0));
}

#[test]
fn a_drain_ends_once_every_partner_has_everything() {
    let (site, admin) = pair();
    site.write("logs/access.log", lines(0..10));
    let _edge = site.start("edge.yaml");
    assert!(site.exits(1, "drain -c edge.yaml --timeout 1").1.contains("files have not been pulled"));
    wait_until(|| {
        metric(admin, "feed_unpulled_expiry_seconds").is_some_and(|left| (6 * 86_400..=7 * 86_400).contains(&left))
    });
    let (_collector, before) = (site.start("collector.yaml"), jiff::Timestamp::now() - Duration::from_millis(1));
    site.append("logs/access.log", lines(10..20));
    site.exits(0, "drain -c edge.yaml");
    assert_eq!(site.ids("out"), all(0..20));
    wait_until(|| site.json(&format!("report -c collector.yaml --format json --to {before}"))["complete"] == true);
    assert_eq!(site.totals().0, 20);
    wait_until(|| metric(admin, "feed_unpulled_files") == Some(0));
}

#[test]
fn a_stop_does_not_wait_for_a_hung_server_while_running_or_starting() {
    let hung = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", hung.local_addr().unwrap());
    let connect = "    connect: {allow-plaintext: true, timeout: 1h}\n";
    let s3 = format!(
        "MI.LoggingTransportS3, endpoint: {{host: '{url}', bucket-name: b, access-key-id: a, access-key-secret: s}}"
    );
    let site = Site::new(&(EDGE.replace("folder, endpoint: {path: out}", &s3) + connect));
    site.write("logs/access.log", lines(0..10));
    let edge = site.start("edge.yaml");
    let _first = hung.accept().unwrap();
    edge.stop();
    assert_eq!(site.input()["records"], 10);

    site.write(
        "edge.yaml",
        format!("{}    logging: {url}/logging\n{connect}", &EDGE[..EDGE.find("    logging").unwrap()]),
    );
    let edge = site.spawn("edge.yaml", "");
    let _second = hung.accept().unwrap();
    edge.stop();
}

#[test]
fn the_watchdog_is_fed_only_while_work_gets_on() {
    let site = Site::new(EDGE);
    let (path, mut message) = (site.path("notify"), [0; 100]);
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let edge = site.spawn_with("edge.yaml", &[("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "1000000")]);
    let mut hears =
        |word: &str| socket.recv(&mut message).is_ok_and(|length| message[..length].starts_with(word.as_bytes()));
    assert!(hears("READY=1") && hears("WATCHDOG=1"));

    // With the ledger locked, the next commit hangs as it would on a dead disk.
    let ledger = rusqlite::Connection::open(site.path("state/ledger.sqlite")).unwrap();
    ledger.busy_timeout(Duration::from_secs(60)).unwrap();
    ledger.execute_batch("BEGIN IMMEDIATE").unwrap();
    wait_until(|| edge.said().contains("has made no progress"));
    socket.set_nonblocking(true).unwrap();
    while hears("WATCHDOG=1") {}
    let complaints = edge.said().matches("has made no progress").count();
    wait_until(|| edge.said().matches("has made no progress").count() > complaints + 2);
    assert!(!hears("WATCHDOG=1"));
    drop(ledger);
    wait_until(|| hears("WATCHDOG=1"));
}

#[test]
fn health_fails_while_an_input_is_paused_and_metrics_count_what_happened() {
    let (site, admin) = pair();
    site.write("logs/access.log", lines(0..5) + "nonsense\n" + &lines(5..9));
    let _edge = site.start("edge.yaml");
    wait_until(|| metric(admin, "input_lines_total") == Some(10));
    let counts = ["input_records_total", "input_rejected_lines_total", "destination_gaps_total", "healthy"];
    assert_eq!(counts.map(|name| metric(admin, name)), [9, 1, 1, 1].map(Some));
    assert_eq!(get(admin, "/healthz"), (200, "ok\n".to_owned()));
    site.append("logs/access.log", "nonsense\n".repeat(100));
    wait_until(|| get(admin, "/healthz").0 == 503 && metric(admin, "input_lag_bytes") == Some(900));
    assert!(get(admin, "/healthz").1.contains("access.log:11 does not match"));
}

#[test]
fn a_flood_of_like_messages_is_held_back() {
    let site = Site::new("");
    site.add_collector("");
    (0..60).for_each(|name| site.write(&format!("out/{name}"), "#version:\tcdni/1.0\r\n"));
    let collector = site.start("collector.yaml");
    wait_until(|| site.json("status -c collector.yaml --json")["sources"][0]["quarantined"] == 60);
    assert_eq!(collector.said().matches("is quarantined").count(), 30);
}

#[test]
fn a_failed_handshake_names_the_setting_to_change() {
    let (site, _) = pair();
    site.write("logs/access.log", "");
    let _edge = site.start("edge.yaml");
    let config = site.read("collector.yaml");
    for (right, wrong, way_out) in [
        ("ca: ca.pem", "ca: collector.pem", "set `connect.tls.ca`"),
        (", cert: collector.pem, key: collector.key", "", "set `connect.tls.cert` and `key`"),
    ] {
        site.write("collector.yaml", config.replace(right, wrong));
        let (printed, said) = site.exits(1, "check -c collector.yaml --connect");
        assert!(format!("{printed}{said}").contains(way_out), "{printed}{said}");
    }
}
