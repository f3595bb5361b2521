//! Segments as they are staged and read back, with no ledger.

use std::path::Path;

use crate::base::record::{Number, Record, Text};
use crate::base::time::{DAY_SECONDS, SECOND};
use crate::collector::store::column::{self, Column};
use crate::collector::store::columns::Columns;
use crate::collector::store::days::Days;
use crate::collector::store::local::staged_path;
use crate::collector::store::read::Segments;
use crate::collector::store::rows::Origin;
use crate::state::ledger::Segment;
use crate::sys::error::Result;

/// Record `n` has `n` bytes, and the days take turns.
fn stage(root: &Path, records: u64, day_count: u64) -> Vec<Segment> {
    std::fs::create_dir(root.join("staging")).unwrap();
    let mut days = Days::new(root, "d");
    for number in 0..records {
        let day = 20_000 + number % day_count;
        let mut record = Record::default();
        record.set_number(Number::End, Some(day * DAY_SECONDS * SECOND + number));
        record.set_number(Number::TotalBytes, Some(number));
        days.push(day, &record, Origin { file_id: "file", node: None }).unwrap();
    }
    days.finish().unwrap()
}

fn numbers(root: &Path, list: &[Segment], column: Column) -> Result<Vec<Option<u64>>> {
    let segments = Segments::new(root, None, list.to_vec());
    let mut found = Vec::new();
    for index in 0..list.len() {
        let reader = segments.open(index)?;
        for group in 0..reader.row_groups() {
            reader.scan(group, &[column], &mut |columns| {
                found.extend((0..columns.rows).map(|row| columns.number(0, row)));
                true
            })?;
        }
    }
    Ok(found)
}

#[test]
fn records_of_many_days_in_turn_make_one_segment_for_each_day() {
    let root = tempfile::tempdir().unwrap();
    let segments = stage(root.path(), 2000, 40);
    assert!(segments.len() == 40 && segments.iter().all(|segment| segment.records == 50));
    let mut sizes = numbers(root.path(), &segments, column::BYTES).unwrap();
    sizes.sort();
    assert_eq!(sizes, (0..2000).map(Some).collect::<Vec<_>>());
}

#[test]
fn a_column_that_a_segment_lacks_reads_as_null() {
    let root = tempfile::tempdir().unwrap();
    let segments = stage(root.path(), 5000, 1);
    let later = Column { name: "added_later", ..column::BYTES };
    assert_eq!(numbers(root.path(), &segments, later).unwrap(), vec![None; 5000]);
}

#[test]
fn a_segment_with_any_flipped_bit_is_an_error() {
    let root = tempfile::tempdir().unwrap();
    let segments = stage(root.path(), 500, 1);
    let path = staged_path(root.path(), &segments[0].name);
    let whole = std::fs::read(&path).unwrap();
    let mut random = fastrand::Rng::with_seed(7937);
    for _ in 0..200 {
        let mut flipped = whole.clone();
        flipped[random.usize(..whole.len())] ^= 1 << random.u8(..8);
        std::fs::write(&path, flipped).unwrap();
        let error = numbers(root.path(), &segments, column::BYTES).unwrap_err();
        assert!(error.message.contains("does not match its checksum"), "{error}");
    }
}

/// The crate's own reader decodes the pages, so it is a check on the encoder of texts.
#[test]
fn texts_and_nulls_in_any_pattern_are_read_back_whole_and_in_parts() {
    let mut random = fastrand::Rng::with_seed(20);
    let wanted = [column::UPSTREAM_URI, column::SESSION_ID];
    for (rows, kinds, run, length) in [
        (1, 1, 1, 5),
        (70, 2, 1, 5),
        (999, 5, 100, 3),
        (3000, 300, 3, 70),
        (9000, 90_000, 1, 900),
        (70_000, 40, 5000, 9),
    ] {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("staging")).unwrap();
        let mut days = Days::new(root.path(), "d");
        let mut texts: Vec<Option<String>> = Vec::new();
        while texts.len() < rows {
            let text = (random.u8(..4) > 0).then(|| format!("{:é>length$}", random.usize(..kinds)));
            texts.extend(std::iter::repeat_n(text, random.usize(1..=run)));
        }
        for text in &texts {
            let mut record = Record::default();
            for (text, slot) in text.iter().flat_map(|text| [(text, Text::Uri), (text, Text::SessionId)]) {
                record.set_text(slot, text.as_bytes());
            }
            days.push(0, &record, Origin { file_id: "file", node: None }).unwrap();
        }
        let segments = Segments::new(root.path(), None, days.finish().unwrap());
        let reader = segments.open(0).unwrap();
        let is_right = |first: usize, columns: &Columns| {
            let has = |row: usize| {
                (0..2).all(|at| columns.text(at, row) == texts[first + row].as_ref().map(String::as_bytes))
            };
            (0..columns.rows).all(has)
        };
        let mut read = 0;
        for group in 0..reader.row_groups() {
            let mut check = |columns: &Columns| {
                assert!(is_right(read, columns), "{rows} rows");
                read += columns.rows;
                true
            };
            reader.scan(group, &wanted, &mut check).unwrap();
        }
        assert_eq!(read, texts.len());
        let parts = [rows / 9..rows / 8, rows / 3..rows / 3 + 1];
        let mut shown = 0;
        let mut check = |first, columns: &Columns| {
            shown += columns.rows;
            assert!(is_right(first, columns), "{rows} rows");
            true
        };
        reader.scan_parts(0, &wanted, &parts, &mut check).unwrap();
        assert_eq!(shown, parts[0].len() + 1);
    }
}
