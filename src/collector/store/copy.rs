//! Copies the rows of some segments into one new segment, in order of time.

use std::path::{Path, PathBuf};

use crate::base::rollup::{Rollups, Sheet};
use crate::collector::store::columns::Columns;
use crate::collector::store::dense;
use crate::collector::store::local::{place, scratch_path};
use crate::collector::store::read::Segments;
use crate::collector::store::rows::Rows;
use crate::collector::store::sort::Sorter;
use crate::collector::store::summing;
use crate::collector::store::write::SegmentWriter;
use crate::format::column::nulling::Nulling;
use crate::format::column::{self, ALL, Column};
use crate::format::criterion::Criterion;
use crate::format::filter::{Type, Value};
use crate::state::ledger::Segment;
use crate::sys::error::{Error, Result};
use crate::sys::{disk, random, watchdog};

/// The rest of the rows are sorted on disk.
const SORT_MEMORY: usize = 32 << 20;

/// What becomes of each row.
#[derive(Clone, Copy)]
pub enum Edit<'e> {
    Keep,
    Null(&'e Nulling),
    /// The rows that it chooses are left out.
    Erase(&'e Criterion),
}

#[derive(Default)]
pub struct Copied {
    /// `None` if no row is left. Its file is at its scratch path, and is synced.
    pub segment: Option<Segment>,
    /// The sums of the rows that were left out.
    pub erased: Vec<Sheet>,
}

pub fn copy(root: &Path, segments: &Segments, edit: Edit) -> Result<Copied> {
    let Some(Segment { source, day, expired, .. }) = segments.list.first().cloned() else {
        return Ok(Copied::default());
    };
    let name = format!("{}.parquet", random::new_id()?);
    let path = scratch_path(root, &name);
    let folder = path.parent().unwrap_or(root).to_owned();
    disk::make_folder(&folder)?;
    let mut sorter = Sorter::new(&folder, SORT_MEMORY);
    let mut packed = Vec::new();
    let mut erased = Rollups::default();
    let wanted: Vec<Column> = match edit {
        Edit::Erase(_) => column::searchable().chain(summing::COLUMNS).collect(),
        Edit::Keep | Edit::Null(_) => ALL.to_vec(),
    };
    let summed = column::searchable().count();
    for index in 0..segments.list.len() {
        each_batch(segments, index, &wanted, &mut |columns| {
            let mut values = Vec::with_capacity(ALL.len());
            for row in 0..columns.rows {
                values.clear();
                values.extend((0..ALL.len()).map(|column| columns.value(column, row)));
                packed.clear();
                match edit {
                    Edit::Erase(criterion) if criterion.matches(|place| columns.value(place, row)) => {
                        summing::add_row(&mut erased, columns, summed, row, day);
                        continue;
                    }
                    Edit::Keep | Edit::Erase(_) => pack(&values, &mut packed),
                    Edit::Null(nulling) => nulling.apply(&values, |values| pack(values, &mut packed)),
                }
                sorter.push(columns.number(column::TIME.place(), row).unwrap_or(u64::MAX), &packed)?;
            }
            Ok(())
        })?;
    }
    let mut segment = Segment { name, source, day, is_sorted: true, expired, ..Segment::default() };
    if let Edit::Null(nulling) = edit {
        segment.expired.extend(nulling.names().map(str::to_owned));
        segment.expired.sort();
        segment.expired.dedup();
    }
    let mut output = Output { path, segment, rows: Rows::default(), writer: None };
    sorter.finish(&mut |_, packed| output.push(packed))?;
    Ok(Copied { segment: output.finish()?, erased: erased.take() })
}

/// Shows `visit` every row of a segment, and fails if a copy would lose a row or a column.
fn each_batch(
    segments: &Segments,
    index: usize,
    wanted: &[Column],
    visit: &mut dyn FnMut(&Columns) -> Result<()>,
) -> Result<()> {
    let segment = &segments.list[index];
    let reader = segments.open(index)?;
    if let Some(name) = reader.column_names().find(|name| ALL.iter().all(|known| known.name != *name)) {
        return Err(Error::needs_operator(format!(
            "{} has the column `{name}`, which a rewrite would lose; run the newer release that wrote it",
            place(segment)
        )));
    }
    let mut rows = 0;
    for group in 0..reader.row_groups() {
        let mut outcome = Ok(());
        reader.scan(group, wanted, &mut |columns| {
            watchdog::beat();
            rows += columns.rows as u64;
            outcome = visit(columns);
            outcome.is_ok()
        })?;
        outcome?;
    }
    if rows == segment.records {
        return Ok(());
    }
    Err(Error::needs_operator(format!(
        "{} has {rows} records, and the ledger lists it with {}; run `cdnilog doctor`",
        place(segment),
        segment.records
    )))
}

/// Each value that is not null is its column's place, and then its number, or its length and its text.
fn pack(values: &[Value], out: &mut Vec<u8>) {
    for (place, value) in values.iter().enumerate() {
        let (number, text) = match *value {
            Value::Null => continue,
            Value::Number(number) | Value::Time(number) => (number, &[][..]),
            Value::Flag(flag) => (flag.into(), &[][..]),
            Value::Text(text) => (text.len() as u64, text),
        };
        out.push(place as u8);
        prost::encoding::encode_varint(number, out);
        out.extend_from_slice(text);
    }
}

fn unpack(mut packed: &[u8]) -> Option<[Value<'_>; ALL.len()]> {
    let mut values = [Value::Null; ALL.len()];
    while let Some(&place) = packed.split_off_first() {
        let number = prost::encoding::decode_varint(&mut packed).ok()?;
        values[usize::from(place)] = match ALL.get(usize::from(place))?.kind() {
            Type::Number => Value::Number(number),
            Type::Time => Value::Time(number),
            Type::Flag => Value::Flag(number == 1),
            Type::Text => Value::Text(packed.split_off(..usize::try_from(number).ok()?)?),
        };
    }
    Some(values)
}

/// The new file. It is made once its first row group shows which encodings suit it.
struct Output {
    path: PathBuf,
    segment: Segment,
    rows: Rows,
    writer: Option<SegmentWriter>,
}

impl Output {
    fn push(&mut self, packed: &[u8]) -> Result<()> {
        let damaged =
            || Error::needs_operator(format!("a row for {} was damaged; check the disk", self.path.display()));
        let values = unpack(packed).ok_or_else(damaged)?;
        self.rows.push_values(|place| values[place]);
        if dense::is_full(&self.rows) { self.write_group() } else { Ok(()) }
    }

    fn write_group(&mut self) -> Result<()> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(dense::create(self.path.clone(), self.segment.clone(), &self.rows)?),
        };
        writer.write(&self.rows)?;
        self.rows.clear();
        Ok(())
    }

    fn finish(mut self) -> Result<Option<Segment>> {
        if !self.rows.is_empty() {
            self.write_group()?;
        }
        self.writer.map(SegmentWriter::finish).transpose()
    }
}
