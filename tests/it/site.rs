//! A folder in which to run cdnilog, and the oracle: every line has an id, and each id arrives once.

use std::fs;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

/// An edge that pushes everything to the folder `out`.
pub const EDGE: &str = "node: edge1
inputs: [{name: edge, paths: ['logs/*'], default-host: cdn.example}]
partners:
  - name: one
    hosts: ['*']
    logging: {transports: [{transport-type: folder, endpoint: {path: out}, container-metadata: {interval: 1}}]}
";

pub fn lines(ids: Range<u64>) -> String {
    let line = |id: u64| {
        format!(
            "192.0.2.1 - - [01/Mar/2026:12:{:02}:{:02} +0000] \"GET /v?n={id} HTTP/1.1\" 200 {id} \"-\" \"tv\"\n",
            id / 60 % 60,
            id % 60
        )
    };
    ids.map(line).collect()
}

pub fn all(ids: Range<u64>) -> Vec<u64> {
    ids.collect()
}

/// A `cdni_v1` file as a program would write it that leaves out the optional hash.
pub fn without_hash(file: &str) -> String {
    file.split_inclusive('\n').filter(|line| !line.starts_with("#SHA256") && !line.starts_with("#remark")).collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// It is below the ports that the kernel gives out, so no connection takes it before its server has started.
pub fn free_port() -> u16 {
    const LOWEST: u32 = 20_000;
    const COUNT: u32 = 12_000;
    static TRIED: AtomicU32 = AtomicU32::new(0);
    // Two runs at once start far apart.
    let first = std::process::id() * 601;
    let next = || (LOWEST + (first + TRIED.fetch_add(1, Ordering::Relaxed)) % COUNT) as u16;
    let is_free = |&port: &u16| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok();
    std::iter::repeat_with(next).take(COUNT as usize).find(is_free).unwrap()
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(50));
    }
}

pub struct Site(tempfile::TempDir);

pub struct Daemon {
    pub child: Child,
    log: PathBuf,
}

impl Site {
    pub fn new(edge: &str) -> Site {
        let site = Site(tempfile::tempdir().unwrap());
        site.write("edge.yaml", edge);
        fs::create_dir(site.path("logs")).unwrap();
        site
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn append(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::OpenOptions::new()
            .create(true)
            .append(true)
            .open(self.path(name))
            .unwrap()
            .write_all(content.as_ref())
            .unwrap();
    }

    pub fn read(&self, name: impl AsRef<Path>) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap()).into_owned()
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn remove(&self, name: impl AsRef<Path>) {
        fs::remove_file(self.path(name)).unwrap();
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cdnilog"));
        command
            .args(arguments.split(' '))
            .current_dir(self.0.path())
            .env("TZ", "UTC")
            .env_remove("JOURNAL_STREAM")
            .stdin(Stdio::null());
        command
    }

    /// Runs a command, checks its exit status, and returns its output and its messages.
    #[track_caller]
    pub fn exits(&self, status: i32, arguments: &str) -> (String, String) {
        let Output { status: found, stdout, stderr } = self.command(arguments).output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert_eq!(found.code(), Some(status), "cdnilog {arguments}\n{stdout:.2000}\n{stderr}");
        (stdout, stderr)
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.exits(0, arguments).0).unwrap()
    }

    #[track_caller]
    pub fn once(&self) -> String {
        self.exits(0, "run -c edge.yaml --once").1
    }

    pub fn input(&self) -> Value {
        self.json("status -c edge.yaml --json")["inputs"][0].clone()
    }

    /// The files under a folder that are not hidden, oldest first.
    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        let found = glob::glob(&format!("{}/**/[!.]*", self.path(folder).display())).unwrap().flatten();
        let mut files: Vec<PathBuf> = found.filter(|path| path.is_file()).collect();
        files.sort_by_cached_key(|path| (path.metadata().and_then(|metadata| metadata.modified()).ok(), path.clone()));
        files
    }

    pub fn records(&self, folder: &str) -> Vec<Value> {
        let output = self.command("cat").args(self.files(folder)).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The ids of the records in a folder's files, sorted, with any repeats.
    pub fn ids(&self, folder: &str) -> Vec<u64> {
        let id = |record: &Value| {
            record
                .get("u-uri")
                .or(record.get("cs-uri"))
                .and_then(|uri| uri.as_str()?.rsplit_once("n=")?.1.parse().ok())
                .unwrap()
        };
        let mut ids: Vec<u64> = self.records(folder).iter().map(id).collect();
        ids.sort_unstable();
        ids
    }

    pub fn declares(&self, folder: &str, gap: &str) -> bool {
        self.files(folder).iter().any(|file| self.read(file).contains(&format!("\"kind\":\"{gap}\"")))
    }

    /// The requests and bytes of the collector's report.
    pub fn totals(&self) -> (u64, u64) {
        let total = &self.json("report -c collector.yaml --format json")["total"];
        (total["requests"].as_u64().unwrap(), total["bytes"].as_u64().unwrap())
    }

    pub fn spawn(&self, config: &str, crash_at: &str) -> Daemon {
        self.spawn_with(config, &[("CDNILOG_CRASH_AT", crash_at)])
    }

    pub fn spawn_with(&self, config: &str, variables: &[(&str, &str)]) -> Daemon {
        let log = self.path(format!("{config}.log"));
        let mut command = self.command(&format!("run -c {config}"));
        command.envs(variables.iter().copied()).stderr(fs::File::create(&log).unwrap());
        Daemon { child: command.spawn().unwrap(), log }
    }

    pub fn start(&self, config: &str) -> Daemon {
        self.spawn(config, "").ready()
    }

    /// Adds a collector of the folder `out`, with more keys for its source.
    pub fn add_collector(&self, more: &str) {
        let source =
            format!("name: dcdn, transport-type: folder, endpoint: {{path: out}}, poll-interval: 100ms, {more}");
        self.write(
            "collector.yaml",
            format!("state-dir: collected\nstore: {{flush-interval: 0}}\nsources: [{{{source}}}]\n"),
        );
        fs::create_dir_all(self.path("out")).unwrap();
    }

    /// Runs a program of the system's in the folder.
    pub fn shell(&self, script: &str) {
        assert!(
            Command::new("sh").args(["-ec", script]).current_dir(self.0.path()).status().unwrap().success(),
            "{script}"
        );
    }
}

/// The status and the body of a plain request to loopback.
pub fn get(port: u16, path: &str) -> (u16, String) {
    let mut stream = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\nhost: 127.0.0.1:{port}\r\n\r\n").unwrap();
    let response = std::io::read_to_string(stream).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

impl Daemon {
    pub fn ready(mut self) -> Daemon {
        wait_until(|| {
            assert!(!self.has_ended(), "{}", self.said());
            self.said().contains("ready")
        });
        self
    }

    pub fn said(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Has it read its config again, and waits until it has said this once more.
    pub fn reload(&self, outcome: &str) {
        let before = self.said().matches(outcome).count();
        kill_process(Pid::from_child(&self.child), Signal::HUP).unwrap();
        wait_until(|| self.said().matches(outcome).count() > before);
    }

    pub fn stop(mut self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        assert!(self.child.wait().unwrap().success(), "{}", self.said());
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}:\n{}", self.log.display(), self.said());
        }
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Serves the files of a site's folder over HTTP, as another CDN's server would, and returns its URL.
pub fn serve_folder(folder: PathBuf) -> String {
    use std::io::BufRead;
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head: Vec<String> = std::io::BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let path = folder
                .join(head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or("/").trim_start_matches('/'));
            // A file that ends in `.once` stands in for its namesake one time.
            let once = path.with_added_extension("once");
            let body = fs::read(&once).inspect(|_| fs::remove_file(&once).unwrap()).or_else(|_| fs::read(&path));
            let (status, body) = body.map_or((404, Vec::new()), |body| (200, body));
            _ = write!(stream, "HTTP/1.1 {status} \r\ncontent-length: {}\r\nconnection: close\r\n\r\n", body.len())
                .and_then(|()| stream.write_all(&body));
        }
    });
    url
}
