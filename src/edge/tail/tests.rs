//! The tailer against a model: files are written, rotated, copied and compressed at random, and each line is found once.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Chunk, Patience, Tailer};
use crate::config::written::Loaded;
use crate::edge::books::{Books, InputBook};
use crate::state::ledger::{InputState, Ledger, Position};
use crate::sys::environment::{self, Reach};

const CONFIG: &str = "node: edge
inputs: [{name: edge, paths: [access.log*]}]
partners: [{name: one, hosts: ['*'], feed: {}}]";

/// A tailer, and a stand-in for the committer that takes every line and moves the cursor.
struct Following {
    folder: tempfile::TempDir,
    books: Books,
    tailer: Tailer,
    lines: Vec<String>,
    losses: Vec<String>,
}

impl Following {
    fn new() -> Following {
        let folder = tempfile::tempdir().unwrap();
        let loaded = Loaded::parse("edge.yaml", folder.path(), CONFIG.as_bytes()).unwrap();
        let plan = Arc::new(environment::compile(&loaded, Reach::Describe, crate::transport::ALL).unwrap());
        let mut books = Ledger::in_memory().unwrap().read(|db| Books::load(db, plan)).unwrap();
        books.inputs.push(InputBook::new(folder.path(), "edge".to_owned(), InputState::default()));
        let mut tailer = Tailer::new(&books, Patience::None);
        tailer.set_plan(&mut books);
        Following { folder, books, tailer, lines: Vec::new(), losses: Vec::new() }
    }

    fn path(&self, suffix: &str) -> PathBuf {
        self.folder.path().join(format!("access.log{suffix}"))
    }

    fn restart(&mut self) {
        self.books.inputs[0].state.empty_files = self.tailer.progress(&self.books.logs).remove(0).empty_files;
        self.tailer = Tailer::new(&self.books, Patience::None);
        self.tailer.set_plan(&mut self.books);
    }

    fn read_all(&mut self) {
        let mut chunk = Chunk::default();
        for _ in 0..3 {
            self.losses.extend(self.tailer.scan(&mut self.books.logs, &mut chunk).into_iter().map(|loss| loss.message));
            while let Some(found) = self.tailer.next(&mut self.books, &mut chunk, |_, _| true) {
                self.lines.extend(String::from_utf8_lossy(chunk.text()).lines().map(str::to_owned));
                self.books.logs.change(found.log, |log| {
                    chunk.extend_ladder(&mut log.ladder);
                    log.cursor = Position { at: chunk.end(), ..Position::default() };
                    log.frontier = log.cursor.clone();
                    log.length = log.length.max(log.cursor.offset());
                });
                self.tailer.advanced(&found, &self.books.logs);
            }
        }
    }
}

fn append(path: &Path, ids: std::ops::Range<u32>) {
    let mut file = fs::OpenOptions::new().create(true).append(true).open(path).unwrap();
    ids.for_each(|id| writeln!(file, "line {id:06}").unwrap());
}

fn compress(path: &Path) {
    let packed = fs::File::create(path.with_added_extension("gz")).unwrap();
    let mut encoder = flate2::write::GzEncoder::new(packed, flate2::Compression::fast());
    encoder.write_all(&fs::read(path).unwrap()).unwrap();
    encoder.finish().unwrap();
    fs::remove_file(path).unwrap();
}

#[test]
fn each_line_is_found_once_through_random_rotations_and_restarts() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut site = Following::new();
        let live = site.path("");
        let mut written = 0;
        let mut rotations = 0;
        for _ in 0..40 {
            let count = random.u32(1..40);
            append(&live, written..written + count);
            written += count;
            let rotated = site.path(&format!(".{rotations}"));
            let next = site.path(&format!(".{}", rotations + 1));
            match random.u8(..7) {
                0 => fs::rename(&live, &next).unwrap(),
                1 => fs::copy(&live, &next).and_then(|_| fs::write(&live, "")).unwrap(),
                2 if rotated.exists() => compress(&rotated),
                3 => site.restart(),
                _ => site.read_all(),
            }
            rotations += u32::from(next.exists());
        }
        site.read_all();
        site.lines.sort();
        assert_eq!(site.lines, (0..written).map(|id| format!("line {id:06}")).collect::<Vec<_>>(), "seed {seed}");
        assert_eq!(site.losses, [""; 0], "seed {seed}");
    }
}

#[test]
fn a_short_file_that_parts_from_a_log_after_its_last_checkpoint_is_another_log() {
    let mut site = Following::new();
    append(&site.path(""), 0..1000);
    site.read_all();
    append(&site.path(".other"), 0..150);
    append(&site.path(".other"), 5000..5001);
    site.read_all();
    assert_eq!(site.books.logs.all().count(), 2);
}

#[test]
fn logs_that_may_have_come_and_gone_during_a_stop_are_a_loss_and_others_are_not() {
    for (rotations, kept, is_lost) in [(1, 1, false), (3, 9, false), (2, 1, true), (3, 1, true)] {
        let mut site = Following::new();
        append(&site.path(""), 0..10);
        site.read_all();
        fs::rename(site.path(""), site.path(".0")).unwrap();
        append(&site.path(""), 0..0);
        site.read_all();
        site.restart();
        for rotation in 1..=rotations {
            append(&site.path(""), 10 * rotation..10 * rotation + 10);
            fs::rename(site.path(""), site.path(&format!(".{rotation}"))).unwrap();
            append(&site.path(""), 0..0);
        }
        (0..(rotations + 1).saturating_sub(kept))
            .for_each(|old| fs::remove_file(site.path(&format!(".{old}"))).unwrap());
        site.read_all();
        assert_eq!(!site.losses.is_empty(), is_lost, "{rotations} rotations that keep {kept}: {:?}", site.losses);
    }
}

#[test]
fn a_log_that_was_found_between_two_stops_still_accounts_for_the_empty_file_that_it_was() {
    let mut site = Following::new();
    append(&site.path(""), 0..0);
    site.read_all();
    site.restart();
    append(&site.path(""), 0..10);
    fs::rename(site.path(""), site.path(".1")).unwrap();
    compress(&site.path(".1"));
    append(&site.path(""), 0..0);
    // While a file cannot be read, the empty one is not accounted for.
    fs::write(site.path(".0.gz"), [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3]).unwrap();
    site.read_all();
    site.restart();
    fs::remove_file(site.path(".0.gz")).unwrap();
    site.read_all();
    assert_eq!((site.lines.len(), site.losses), (10, Vec::new()));
}

#[test]
fn a_log_that_may_have_come_and_gone_is_a_loss_however_long_the_next_waits_to_be_read() {
    let mut site = Following::new();
    append(&site.path(".0"), 0..10);
    append(&site.path(""), 0..0);
    site.read_all();
    site.restart();
    fs::remove_file(site.path(".0")).unwrap();
    append(&site.path(".2"), 20..30);
    for _ in 0..3 {
        let losses = site.tailer.scan(&mut site.books.logs, &mut Chunk::default());
        site.losses.extend(losses.into_iter().map(|loss| loss.message));
    }
    site.read_all();
    assert!(matches!(&site.losses[..], [only] if only.contains("was rotated while")), "{:?}", site.losses);
}
