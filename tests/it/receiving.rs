//! The inputs whose lines arrive by themselves: syslog and standard input.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::site::{EDGE, Site, all, free_port, gzip, lines, wait_until};

const GAP: &str = "not-received";

fn site(inlet: &str) -> Site {
    Site::new(&EDGE.replace("paths: ['logs/*']", inlet))
}

fn rfc_3164(id: u64) -> String {
    format!("<190>Mar  1 12:00:00 edge nginx: {}", lines(id..id + 1).trim_end())
}

fn rfc_5424(id: u64) -> String {
    format!("<190>1 2026-03-01T12:00:00Z edge nginx - - - {}", lines(id..id + 1).trim_end())
}

fn pipe(site: &Site, text: &str) {
    let mut child =
        site.command("run -c edge.yaml --once").stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success());
}

#[test]
fn piped_lines_are_all_new_and_their_files_go_without_a_gap() {
    let site = site("stdin: true");
    pipe(&site, lines(0..3000).trim_end());
    pipe(&site, &lines(0..3000));
    site.once();
    assert_eq!(site.ids("out"), (0..3000).flat_map(|id| [id, id]).collect::<Vec<_>>());
    assert!(site.files("state/inputs").iter().all(|file| file.ends_with("notes.json")));
    assert_eq!((site.input()["lines"].as_u64(), site.input()["lost-logs"].as_u64()), (Some(6000), Some(0)));
}

#[test]
fn a_tcp_listener_takes_both_framings_and_stays_up_through_a_reload() {
    let port = free_port();
    let site = site(&format!("syslog: {{listen: '127.0.0.1:{port}', protocol: tcp}}"));
    let daemon = site.start("edge.yaml");
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    (0..50).for_each(|id| writeln!(stream, "{}", rfc_3164(id)).unwrap());
    site.write("edge.yaml", site.read("edge.yaml").replace("default-host:", "write-delay: 1s, default-host:"));
    daemon.reload("reloaded");
    (50..100).for_each(|id| write!(stream, "{} {}", rfc_5424(id).len(), rfc_5424(id)).unwrap());
    wait_until(|| site.input()["records"] == 100);
    assert_eq!(site.input()["lost-logs"], 0);

    write!(stream, "{} {}", rfc_5424(100).len(), &rfc_5424(100)[..110]).unwrap();
    drop(stream);
    wait_until(|| site.input()["lost-logs"] == 1);
    daemon.stop();
    site.once();
    assert_eq!(site.ids("out"), all(0..100));
    assert!(site.declares("out", GAP));
}

#[test]
fn lines_on_disk_outlast_a_kill_and_the_time_without_a_listener_is_a_gap() {
    let site = site("syslog: {socket: log.sock}");
    let send = |id| UnixDatagram::unbound().unwrap().send_to(rfc_3164(id).as_bytes(), site.path("log.sock"));
    let daemon = site.start("edge.yaml");
    (0..20).for_each(|id| _ = send(id).unwrap());
    wait_until(|| {
        site.files("state/inputs")
            .iter()
            .any(|file| file.extension().unwrap() == "log" && site.read(file).contains("n=19 "))
    });
    drop(daemon);
    site.once();
    assert!(send(20).is_err());
    assert_eq!(site.ids("out"), all(0..20));
    assert!(!site.declares("out", GAP));

    let daemon = site.start("edge.yaml");
    send(20).unwrap();
    wait_until(|| site.input()["records"] == 21);
    daemon.stop();
    site.once();
    assert_eq!(site.ids("out"), all(0..21));
    assert!(site.declares("out", GAP));
    assert_eq!(site.input()["lost-logs"], 1);
}

#[test]
fn every_datagram_is_a_record_or_among_the_drops_that_the_kernel_reports() {
    const SENT: u64 = 2000;
    let port = free_port();
    let site = site(&format!("syslog: {{listen: '127.0.0.1:{port}'}}"));
    let daemon = site.start("edge.yaml");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    kill_process(Pid::from_child(&daemon.child), Signal::STOP).unwrap();
    // Together they are more than the largest buffer that the listener asks for.
    let padding = " ".repeat(30_000);
    (0..SENT).for_each(|id| _ = socket.send_to((rfc_3164(id) + &padding).as_bytes(), ("127.0.0.1", port)).unwrap());
    kill_process(Pid::from_child(&daemon.child), Signal::CONT).unwrap();
    let reports = regex::Regex::new(r"the kernel dropped ([\d,]+) message").unwrap();
    let dropped = || {
        reports
            .captures_iter(&daemon.said())
            .map(|found| found[1].replace(',', "").parse::<u64>().unwrap())
            .sum::<u64>()
    };
    wait_until(|| site.input()["records"].as_u64().unwrap_or(0) + dropped() == SENT);
    daemon.stop();
    site.once();
    assert!(site.declares("out", GAP));
}

#[test]
fn an_address_that_is_taken_pauses_the_input_until_it_is_free() {
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let site = site(&format!("syslog: {{listen: '{address}'}}"));
    let daemon = site.start("edge.yaml");
    wait_until(|| site.input()["paused"] == true);
    assert!(daemon.said().contains(&format!("cannot listen on {address}")));
    drop(taken);
    wait_until(|| site.input()["paused"] == false);
}

#[test]
fn settings_that_cannot_hold_together_are_refused() {
    for (inlet, expected) in [
        ("stdin: true, paths: a", "just one of"),
        ("stdin: false", "`paths` is missing"),
        ("stdin: true, start-at: end", "`start-at` is for `paths`"),
        ("syslog: {protocol: tcp}", "one of `listen` and `socket`"),
        ("syslog: {socket: a, protocol: tcp}", "takes datagrams"),
        ("stdin: true}, {name: other, stdin: true", "reads standard input already"),
    ] {
        let said = site(inlet).exits(2, "check -c edge.yaml").1;
        assert!(said.contains(expected), "{inlet}: {said}");
    }
}

#[test]
fn compressed_standard_input_is_refused_with_the_way_out() {
    let site = Site::new(&EDGE.replace("paths: ['logs/*']", "stdin: true"));
    site.write("old.gz", gzip(lines(0..6).as_bytes()));
    let piped = std::fs::File::open(site.path("old.gz")).unwrap();
    let output = site.command("run -c edge.yaml --once").stdin(piped).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("zcat"));
    assert_eq!(site.input()["lines"], 0);
}

#[test]
fn an_old_log_that_is_cut_off_in_a_pipe_leaves_its_own_time_incomplete() {
    for (text, touches_march) in [(lines(0..10), true), ("starting\n".to_owned(), false)] {
        let site = site("stdin: true, on-mismatch: quarantine");
        let mut child = site.command("run -c edge.yaml").stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
        let is_read = || {
            site.command("status -c edge.yaml --json").output().is_ok_and(|status| {
                serde_json::from_slice::<serde_json::Value>(&status.stdout)
                    .is_ok_and(|status| status["inputs"][0]["lines"] == text.lines().count())
            })
        };
        wait_until(is_read);
        child.kill().unwrap();
        child.wait().unwrap();
        site.once();
        let has_gap = |range: &str| {
            let report = site.json(&format!("report -c edge.yaml --partner one --json {range}"));
            report["notes"].to_string().contains("may not have reached")
        };
        assert_eq!(
            [has_gap("--to 2026-02"), has_gap("--to 2026-04"), has_gap("--from -1h")],
            [false, touches_march, true]
        );
    }
}
