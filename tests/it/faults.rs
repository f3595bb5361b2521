//! Damaged state, clocks that step, and peers that never finish.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::site::*;

/// An edge that was killed with a file delivered, a file waiting and an open body. `saved` has its folders.
fn killed_edge() -> Site {
    let site = Site::new(&EDGE.replace("interval: 1", "interval: 9999d"));
    site.write("logs/access.log", lines(0..10));
    site.once();
    site.shell("mv out delivered; touch out");
    site.append("logs/access.log", lines(10..20));
    site.exits(1, "run -c edge.yaml --once");
    site.append("logs/access.log", lines(20..30));
    let daemon = site.start("edge.yaml");
    wait_until(|| site.input()["records"] == 30);
    drop(daemon);
    site.append("logs/access.log", lines(30..40));
    site.shell("rm out; mv delivered out; mkdir saved; cp -a state out saved");
    site
}

#[test]
fn state_that_is_zeroed_cut_or_has_a_flipped_bit_is_recovered_or_stops_with_the_way_out() {
    let (site, mut random, mut stops) = (killed_edge(), fastrand::Rng::with_seed(23), 0);
    for (name, flips) in [
        ("ledger.sqlite", 60),
        ("ledger.sqlite-wal", 8),
        ("ledger.witness", 2),
        ("spool/1/2.file", 2),
        ("spool/1/3.body", 2),
    ] {
        let whole = std::fs::read(site.path(format!("saved/state/{name}"))).unwrap();
        let in_use: Vec<usize> = (0..whole.len()).filter(|&at| whole[at] != 0).collect();
        let mut damaged = vec![Vec::new(), vec![0; whole.len()], whole[..whole.len() / 2].to_vec()];
        for _ in 0..flips {
            let mut flipped = whole.clone();
            flipped[in_use[random.usize(..in_use.len())]] ^= 1 << random.u8(..8);
            damaged.push(flipped);
        }
        for (case, bytes) in damaged.iter().enumerate() {
            site.shell("rm -r state out; cp -a saved/state saved/out .");
            site.write(&format!("state/{name}"), bytes);
            let output = site.command("run -c edge.yaml --once").output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            if output.status.success() {
                assert_eq!(site.ids("out"), all(0..40), "{name}, case {case}");
                assert_eq!(site.json("report -c edge.yaml --partner one --format json")["total"]["bytes"], 780);
            } else {
                assert!(
                    output.status.code() == Some(1) && said.contains("cdnilog doctor"),
                    "{name}, case {case}: {said}"
                );
                let verdict = site.command("doctor -c edge.yaml").output().unwrap();
                let has_way_out = String::from_utf8_lossy(&verdict.stdout).contains("  = ");
                assert!(verdict.status.code() == Some(1) && has_way_out, "{name}, case {case}: {said}");
                stops += 1;
            }
        }
    }
    assert!(stops > 20, "{stops}");
}

#[test]
fn doctor_gives_up_only_the_damaged_file_and_the_partner_is_told() {
    let site = killed_edge();
    site.exits(0, "doctor -c edge.yaml");
    site.write("state/spool/1/2.file", "");
    let verdict: serde_json::Value = serde_json::from_str(&site.exits(1, "doctor -c edge.yaml --json").0).unwrap();
    assert!(verdict["faults"][0]["problem"].as_str().unwrap().ends_with("2.file does not match its checksum"));
    site.exits(0, "doctor -c edge.yaml --repair");
    site.once();
    assert_eq!(site.ids("out"), [all(0..10), all(20..40)].concat());
    assert!(site.declares("out", "abandoned"));
}

#[test]
fn doctor_finds_a_changed_parquet_file_and_has_a_damaged_original_pulled_again() {
    let site = Site::new(EDGE);
    site.write("logs/access.log", lines(0..10));
    site.once();
    site.add_collector("");
    let mut daemon = site.spawn("collector.yaml", "inbox-recorded:1");
    wait_until(|| daemon.has_ended());
    site.write("collected/inbox/dcdn/1", "");
    assert!(site.exits(1, "run -c collector.yaml --once").1.contains("doctor --repair"));
    site.exits(0, "doctor -c collector.yaml --repair");
    site.exits(0, "run -c collector.yaml --once");
    assert_eq!(site.totals(), (10, 45));
    site.append(site.files("collected/store")[0].to_str().unwrap(), "x");
    assert!(
        site.exits(1, "doctor -c collector.yaml").0.contains(".parquet does not match its checksum; it has 10 records")
    );
}

#[test]
fn a_clock_that_steps_either_way_loses_nothing_expires_nothing_and_vouches_for_no_future() {
    let port = free_port();
    let site = Site::new(&format!(
        "{EDGE}    feed: {{container-metadata: {{interval: 1}}, compression: none}}\nserve: {{listen: '127.0.0.1:{port}', allow-plaintext: true}}"
    ));
    site.add_collector("");
    let step = site.path("step");
    let edge = site.spawn_with("edge.yaml", &[("CDNILOG_CLOCK_STEP", step.to_str().unwrap())]).ready();
    let _collector = site.start("collector.yaml");
    let year = 366 * 86_400;
    for (round, seconds) in (0..).zip([0, year, 0, -year, 0]) {
        site.write("step.new", seconds.to_string());
        site.rename("step.new", "step");
        for first in [round * 10, round * 10 + 5] {
            site.append("logs/access.log", lines(first..first + 5));
            wait_until(|| site.totals().0 >= first + 5);
        }
        let through = site.json("audit -c collector.yaml --json")["streams"][0]["complete-through"].clone();
        assert!(
            through.is_null()
                || through.as_str().unwrap().parse::<jiff::Timestamp>().unwrap() <= jiff::Timestamp::now()
        );
    }
    assert_eq!(site.totals(), (50, (0..50).sum()));
    wait_until(|| site.json("status -c edge.yaml --json")["destinations"][0]["records"] == 50);
    edge.stop();
    site.once();
    assert_eq!(site.ids("state/spool/1"), all(0..50));
}

#[test]
fn idle_and_stalled_clients_are_dropped_and_keep_nobody_out() {
    let port = free_port();
    let site = Site::new(&format!(
        "{EDGE}    feed: {{compression: none}}\nserve: {{listen: '127.0.0.1:{port}', allow-plaintext: true, timeout: 1}}"
    ));
    // The file must be larger than what the kernel buffers.
    site.write("logs/access.log", lines(0..200).replace("\"tv\"", &format!("\"{}\"", "x".repeat(100_000))));
    site.once();
    let edge = site.start("edge.yaml");
    let sockets = || {
        let links = std::fs::read_dir(format!("/proc/{}/fd", edge.child.id())).unwrap();
        links
            .filter_map(|link| link.ok()?.path().read_link().ok())
            .filter(|to| to.to_string_lossy().starts_with("socket"))
            .count()
    };
    let before = sockets();
    let feed = get(port, "/feeds/one").1;
    let file = feed[feed.find("/feeds/one/files/").unwrap()..].split('"').next().unwrap();
    let connect = || TcpStream::connect(("127.0.0.1", port)).unwrap();
    let (mut stalled, mut halfway) = (connect(), connect());
    write!(stalled, "GET {file} HTTP/1.1\r\nhost: a\r\n\r\n").unwrap();
    write!(halfway, "GET /feeds/one HTT").unwrap();
    stalled.read_exact(&mut [0; 100]).unwrap();
    wait_until(|| sockets() <= before);
    assert_eq!(site.json("status -c edge.yaml --json")["destinations"][0]["unpulled-files"], 1);
    edge.stop();

    site.write("edge.yaml", site.read("edge.yaml").replace("timeout: 1", "timeout: 1h"));
    let _edge = site.start("edge.yaml");
    let _idle: Vec<TcpStream> = (0..850).map(|_| connect()).collect();
    assert_eq!(get(port, "/feeds/one").0, 200);
}

/// A server whose feed lists one file, which begins with a megabyte and then comes at this pace for ever.
fn endless_server(bytes_a_turn: usize) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/feed", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut request = [0; 4096];
            _ = stream.read(&mut request);
            _ = stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n");
            if request.starts_with(b"GET /feed ") {
                _ = stream.write_all(b"<feed xmlns='http://www.w3.org/2005/Atom'><entry><id>a</id><content src='a' type='application/cdni'/></entry></feed>");
                continue;
            }
            _ = stream.write_all(&vec![b'#'; 1 << 20]);
            while stream.write_all(&vec![b'#'; bytes_a_turn]).is_ok() {
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        }
    });
    url
}

#[test]
fn a_response_that_never_ends_is_given_up_and_holds_no_other_source_back() {
    for (bytes_a_turn, expected) in [(1, "bytes a second"), (1 << 20, "maximum-file-size")] {
        let site = Site::new(EDGE);
        site.write("logs/access.log", lines(0..10));
        site.once();
        site.add_collector(&format!(
            "}}, {{name: endless, transport-type: FCI.LoggingPullTransportAtomFeed, endpoint: {{feed-href: '{}'}},
                maximum-file-size: 5M, connect: {{allow-plaintext: true, timeout: 1}}",
            endless_server(bytes_a_turn)
        ));
        let (_, said) = site.exits(1, "run -c collector.yaml --once");
        assert!(said.contains(expected), "{said}");
        assert_eq!(site.totals(), (10, 45));
    }
}
