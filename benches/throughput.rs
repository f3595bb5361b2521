//! What the built binary costs, from file to synced file. `cargo bench -- WORD` runs the cases whose name has that word.

use std::fs;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const BINARY: &str = env!("CARGO_BIN_EXE_cdnilog");
const LINES: u64 = 2_000_000;
const RUNS: usize = 5;
const AGENTS: [&str; 3] = [
    "AppleCoreMedia/1.0.0.21A329 (iPhone; U; CPU OS 17_0 like Mac OS X; en_us)",
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36",
    "StreamApp/5.2.1 (Linux;Android 13) ExoPlayerLib/2.19.1",
];
const TRANSFORMS: &str = "transforms:
  - {record-fields: [c-ip], transforms: [{type: MI.LoggingTransformMaskIp, value: {mask-lsb-v4: 12}}]}
  - {record-fields: [cs(User-Agent)], transforms: [{type: MI.LoggingTransformHash, value: {function: SHA256}}]}";

/// Writes lines of the combined format, of about 240 bytes each.
fn write_log(out: impl Write, lines: u64) {
    let (mut out, mut random) = (BufWriter::new(out), fastrand::Rng::with_seed(1));
    for id in 0..lines {
        let (second, agent) = (id / 2000 % 86_400, AGENTS[random.usize(..3)]);
        let time = format!("01/Mar/2026:{:02}:{:02}:{:02} +0000", second / 3600, second / 60 % 60, second % 60);
        let url = format!(
            "/vod/title-{}/1080p/segment-{}.m4s?session={:x}&n={id}",
            random.u16(..500),
            random.u16(..2000),
            random.u32(..)
        );
        let (client, bytes) = (std::net::Ipv4Addr::from(random.u32(..)), random.u32(200_000..4_000_000));
        writeln!(
            out,
            "{client} - - [{time}] \"GET {url} HTTP/1.1\" 200 {bytes} \"https://player.example/\" \"{agent}\""
        )
        .unwrap();
    }
}

/// The user and system time of all the children that have ended. Linux counts it in hundredths of a second.
fn children_cpu() -> f64 {
    let status = fs::read_to_string("/proc/self/stat").unwrap();
    status
        .rsplit_once(") ")
        .unwrap()
        .1
        .split(' ')
        .skip(13)
        .take(2)
        .map(|ticks| ticks.parse::<f64>().unwrap())
        .sum::<f64>()
        / 100.0
}

/// Waits for a process, and returns the most memory that it was seen to have, in MiB.
fn peak_memory(child: &mut std::process::Child) -> u64 {
    let mut peak = 0;
    while child.try_wait().unwrap().is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok())
            .unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(child.wait().unwrap().success());
    peak / 1024
}

fn command(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments.split(' ')).current_dir(folder).stderr(Stdio::null());
    command
}

/// Runs a command several times, each after `fresh` has been removed, and prints the median.
fn measure(name: &str, folder: &Path, arguments: &str, fresh: &str) {
    let run = |_| {
        _ = fs::remove_dir_all(folder.join(fresh));
        let (before, started) = (children_cpu(), Instant::now());
        let memory = peak_memory(&mut command(folder, arguments).stdout(Stdio::null()).spawn().unwrap());
        (children_cpu() - before, started.elapsed().as_secs_f64(), memory)
    };
    let mut runs: Vec<_> = (0..RUNS).map(run).collect();
    runs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (cpu, wall, memory) = runs[RUNS / 2];
    println!("{name:32} {:6.2} million lines per CPU-second {wall:6.2} s {memory:4} MiB", LINES as f64 / cpu / 1e6);
}

fn check_count(folder: &Path, arguments: &str, pointer: &str) {
    let output: serde_json::Value =
        serde_json::from_slice(&command(folder, arguments).output().unwrap().stdout).unwrap();
    assert_eq!(output.pointer(pointer).and_then(serde_json::Value::as_u64), Some(LINES), "{arguments}");
}

/// Pipes a `json_v1` container of over 5 GB from `convert` to `verify`.
fn large_container(folder: &Path) {
    const RECORDS: u64 = 18_000_000;
    let mut writer =
        command(folder, "convert --to json_v1").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut reader = command(folder, "verify --json -").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (log, mut written, mut read) =
        (writer.stdin.take().unwrap(), writer.stdout.take().unwrap(), reader.stdin.take().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| write_log(log, RECORDS));
        let size = scope.spawn(move || std::io::copy(&mut written, &mut read).unwrap());
        let writing = scope.spawn(|| peak_memory(&mut writer));
        let (reading, writing, size) = (peak_memory(&mut reader), writing.join().unwrap(), size.join().unwrap());
        println!("json_v1 of {:.1} GB: written in {writing} MiB, read in {reading} MiB", size as f64 / 1e9);
    });
    assert_eq!(serde_json::from_reader::<_, serde_json::Value>(reader.stdout.unwrap()).unwrap()["records"], RECORDS);
}

fn main() {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let is_wanted = |name: &str| words.iter().all(|word| name.contains(word));
    let temporary = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let folder = temporary.path();
    write_log(fs::File::create(folder.join("access.log")).unwrap(), LINES);
    let edge = |destination: &str| {
        let config = format!(
            "inputs: [{{name: edge, paths: access.log, default-host: cdn.example}}]\npartners:\n- name: one\n  hosts: '*'\n  {destination}"
        );
        fs::write(folder.join("edge.yaml"), config).unwrap();
    };
    for (name, destination) in [
        ("edge, uncompressed", "feed: {compression: none}"),
        ("edge, gzip, mask and HMAC", &format!("feed: {{}}\n{TRANSFORMS}")),
    ] {
        if is_wanted(name) {
            edge(destination);
            measure(name, folder, "run -c edge.yaml --once", "state");
            check_count(folder, "report -c edge.yaml --partner one --format json", "/total/requests");
            assert!(command(folder, "verify state/spool/1/1.file").stdout(Stdio::null()).status().unwrap().success());
        }
    }
    if is_wanted("collector and report") {
        _ = fs::remove_dir_all(folder.join("state"));
        edge(
            "logging: {transports: [{transport-type: folder, endpoint: {path: drop}, container-metadata: {compression: gzip, maximum-size: 50M}}]}",
        );
        assert!(command(folder, "run -c edge.yaml --once").status().unwrap().success());
        fs::write(
            folder.join("collector.yaml"),
            "state-dir: collected\nsources: [{name: dcdn, transport-type: folder, endpoint: {path: drop}}]",
        )
        .unwrap();
        measure("collector, gzip to Parquet", folder, "run -c collector.yaml --once", "collected");
        check_count(folder, "report -c collector.yaml --format json", "/total/requests");
        measure("report", folder, "report -c collector.yaml", "nothing");
        measure("report --brief", folder, "report -c collector.yaml --brief", "nothing");
    }
    if is_wanted("large container") {
        large_container(folder);
    }
}
