//! Some thousands of stored rows, by column.

use parquet::column::reader::ColumnReader;
use parquet::data_type::ByteArray;
use parquet::errors::ParquetError;

use crate::format::column::Column;
use crate::format::filter::{Type, Value};
use crate::sys::error::Result;

pub(super) const BATCH: usize = 4096;
const NULL: i64 = -1;

#[derive(Default)]
pub(super) struct Values {
    /// For each row: its number, or its index into `texts`, or [`NULL`].
    rows: Vec<i64>,
    texts: Vec<ByteArray>,
    levels: Vec<i16>,
    numbers: Vec<i64>,
    flags: Vec<bool>,
}

/// Some rows of the columns that were asked for, by their place in that list.
pub struct Columns {
    pub(super) columns: Vec<Values>,
    kinds: Vec<Type>,
    pub rows: usize,
}

impl Columns {
    pub(super) fn new(wanted: &[Column]) -> Columns {
        let columns = wanted.iter().map(|_| Values::default()).collect();
        Columns { columns, kinds: wanted.iter().map(Column::kind).collect(), rows: 0 }
    }

    #[inline]
    pub fn value(&self, column: usize, row: usize) -> Value<'_> {
        let Some(number) = self.number(column, row) else { return Value::Null };
        match self.kinds[column] {
            Type::Text => self.text(column, row).map_or(Value::Null, Value::Text),
            Type::Number => Value::Number(number),
            Type::Flag => Value::Flag(number == 1),
            Type::Time => Value::Time(number),
        }
    }

    #[inline]
    pub fn number(&self, column: usize, row: usize) -> Option<u64> {
        u64::try_from(self.columns[column].rows[row]).ok()
    }

    #[inline]
    pub fn text(&self, column: usize, row: usize) -> Option<&[u8]> {
        self.columns[column].texts.get(self.number(column, row)? as usize).map(ByteArray::data)
    }

    /// Whether a column has the same value in two rows.
    #[inline]
    pub fn is_same(&self, column: usize, row: usize, other: usize) -> bool {
        match (self.text(column, row), self.text(column, other)) {
            // Values that come from a dictionary share their bytes.
            (Some(text), Some(theirs)) => std::ptr::eq(text, theirs) || text == theirs,
            _ => self.number(column, row) == self.number(column, other),
        }
    }
}

impl Values {
    /// Gives every row the same text, or null.
    pub fn fill(&mut self, rows: usize, text: Option<&str>) {
        self.texts.clear();
        self.texts.extend(text.map(ByteArray::from));
        self.rows.clear();
        self.rows.resize(rows, if text.is_some() { 0 } else { NULL });
    }

    /// Puts another text, or null, in the place of each. `translate` is asked once for a run of the same.
    pub fn translate(&mut self, mut translate: impl FnMut(&[u8]) -> Result<Option<String>>) -> Result<()> {
        let originals = std::mem::take(&mut self.texts);
        let mut last: Option<(&ByteArray, i64)> = None;
        for row in self.rows.iter_mut().filter(|row| **row != NULL) {
            let Some(original) = originals.get(*row as usize) else { continue };
            *row = match last {
                Some((same, index)) if same == original => index,
                _ => translate(original.data())?.map_or(NULL, |text| {
                    self.texts.push(text.into_bytes().into());
                    self.texts.len() as i64 - 1
                }),
            };
            last = Some((original, *row));
        }
        Ok(())
    }

    pub fn read(&mut self, reader: &mut ColumnReader, rows: usize) -> Result<usize, ParquetError> {
        self.texts.clear();
        self.levels.clear();
        self.numbers.clear();
        self.flags.clear();
        let levels = Some(&mut self.levels);
        let (rows, ..) = match reader {
            ColumnReader::Int64ColumnReader(reader) => reader.read_records(rows, levels, None, &mut self.numbers),
            ColumnReader::BoolColumnReader(reader) => reader.read_records(rows, levels, None, &mut self.flags),
            ColumnReader::ByteArrayColumnReader(reader) => reader.read_records(rows, levels, None, &mut self.texts),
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

/// Passes over some rows, and returns how many there were. A page that has none but those is not unpacked.
pub fn skip(reader: &mut ColumnReader, rows: usize) -> Result<usize, ParquetError> {
    match reader {
        ColumnReader::Int64ColumnReader(reader) => reader.skip_records(rows),
        ColumnReader::BoolColumnReader(reader) => reader.skip_records(rows),
        ColumnReader::ByteArrayColumnReader(reader) => reader.skip_records(rows),
        _ => Err(ParquetError::General("a column has an unexpected type".to_owned())),
    }
}
