//! Reads chosen columns of a segment, some thousands of rows at a time.

use std::fs::File;
use std::path::Path;

use parquet::column::reader::ColumnReader;
use parquet::data_type::ByteArray;
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};

use super::schema::Column;
use super::write::to_io;
use crate::error::{Doing, Result};
use crate::ledger::Segment;

const BATCH: usize = 4096;
const NULL: i64 = -1;

#[derive(Default)]
struct Values {
    /// For each row: its number, or its index into `texts`, or [`NULL`].
    rows: Vec<i64>,
    texts: Vec<ByteArray>,
    levels: Vec<i16>,
    numbers: Vec<i64>,
    flags: Vec<bool>,
}

/// Some rows of the columns that were asked for, by their place in that list.
pub struct Columns {
    columns: Vec<Values>,
    pub rows: usize,
}

impl Columns {
    #[inline]
    pub fn number(&self, column: usize, row: usize) -> Option<u64> {
        u64::try_from(self.columns[column].rows[row]).ok()
    }

    #[inline]
    pub fn text(&self, column: usize, row: usize) -> Option<&[u8]> {
        self.columns[column].texts.get(self.number(column, row)? as usize).map(ByteArray::data)
    }
}

impl Values {
    fn read(&mut self, reader: &mut ColumnReader) -> Result<usize, ParquetError> {
        self.texts.clear();
        self.levels.clear();
        self.numbers.clear();
        self.flags.clear();
        let levels = Some(&mut self.levels);
        let (rows, ..) = match reader {
            ColumnReader::Int64ColumnReader(reader) => reader.read_records(BATCH, levels, None, &mut self.numbers),
            ColumnReader::BoolColumnReader(reader) => reader.read_records(BATCH, levels, None, &mut self.flags),
            ColumnReader::ByteArrayColumnReader(reader) => reader.read_records(BATCH, levels, None, &mut self.texts),
            _ => Err(ParquetError::General("a column has an unexpected type".to_owned())),
        }?;
        self.numbers.extend(self.flags.iter().map(|&flag| i64::from(flag)).chain(0..self.texts.len() as i64));
        if self.numbers.len() == rows {
            std::mem::swap(&mut self.rows, &mut self.numbers);
        } else {
            let mut present = self.numbers.iter().copied();
            self.rows.clear();
            self.rows.extend(
                self.levels.iter().map(|&level| if level == 0 { NULL } else { present.next().unwrap_or(NULL) }),
            );
        }
        Ok(rows)
    }
}

pub fn scan(root: &Path, segment: &Segment, wanted: &[Column], visit: &mut dyn FnMut(&Columns)) -> Result<()> {
    let path = super::segment_path(root, segment);
    // The collector may be between its commit and its rename, or may have crashed there.
    let file = File::open(&path)
        .or_else(|_| File::open(super::staged_path(root, &segment.name)))
        .or_else(|_| File::open(&path));
    file.and_then(|file| scan_file(file, wanted, visit).map_err(to_io)).doing("read", path.display())
}

fn scan_file(file: File, wanted: &[Column], visit: &mut dyn FnMut(&Columns)) -> Result<(), ParquetError> {
    let reader = SerializedFileReader::new(file)?;
    let schema = reader.metadata().file_metadata().schema_descr();
    let place = |column: &Column| {
        let found = schema.columns().iter().position(|found| found.name() == column.name());
        found.ok_or_else(|| ParquetError::General(format!("it has no column {}", column.name())))
    };
    let places: Vec<usize> = wanted.iter().map(place).collect::<Result<_, _>>()?;
    let mut batch = Columns { columns: wanted.iter().map(|_| Values::default()).collect(), rows: 0 };
    for group in 0..reader.num_row_groups() {
        let group = reader.get_row_group(group)?;
        let mut readers: Vec<ColumnReader> =
            places.iter().map(|&place| group.get_column_reader(place)).collect::<Result<_, _>>()?;
        loop {
            let counts: Vec<usize> = batch
                .columns
                .iter_mut()
                .zip(&mut readers)
                .map(|(values, reader)| values.read(reader))
                .collect::<Result<_, _>>()?;
            batch.rows = counts.first().copied().unwrap_or(0);
            if counts.iter().any(|&count| count != batch.rows) {
                return Err(ParquetError::General("its columns have different lengths".to_owned()));
            } else if batch.rows == 0 {
                break;
            }
            visit(&batch);
        }
    }
    Ok(())
}
