//! Writes records to one Parquet file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;

use parquet::basic::{Compression, Encoding, Type as PhysicalType, ZstdLevel};
use parquet::column::writer::ColumnWriter;
use parquet::errors::ParquetError;
use parquet::file::properties::{BloomFilterPosition, EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;

use crate::base::time::TimeSpan;
use crate::collector::store::chunk::ChunkEncoder;
use crate::collector::store::rows::{Buffer, Rows};
use crate::format::column::{self, Column, Index, Layout};
use crate::format::filter::{Type, Value};
use crate::state::ledger::Segment;
use crate::sys::crc::Checked;
use crate::sys::disk;
use crate::sys::error::{Doing, Result};

/// The name of every schema.
pub(super) const MESSAGE: &str = "request";
/// How often a Bloom filter has a row group read for nothing.
const FALSE_POSITIVES: f64 = 0.01;

/// A Parquet file that is being written.
struct Groups<W: io::Write + Send> {
    file: SerializedFileWriter<W>,
    chunks: ChunkEncoder,
}

impl<W: io::Write + Send> Groups<W> {
    fn begin(out: W, schema: &[(&str, Type)], properties: WriterProperties) -> Result<Groups<W>, ParquetError> {
        let columns: String = schema.iter().zip(1..).map(|(&(name, kind), id)| declaration(name, kind, id)).collect();
        let schema = parquet::schema::parser::parse_message_type(&format!("message {MESSAGE} {{ {columns} }}"))?;
        let file = SerializedFileWriter::new(out, Arc::new(schema), Arc::new(properties))?;
        Ok(Groups { file, chunks: ChunkEncoder::default() })
    }

    /// Writes a row group of this many rows, with a buffer for each column.
    fn write(&mut self, buffers: &[Buffer], rows: usize) -> Result<(), ParquetError> {
        let columns = self.file.schema_descr().columns().to_vec();
        let properties = Arc::clone(self.file.properties());
        let mut group = self.file.next_row_group()?;
        for (buffer, column) in buffers.iter().zip(columns) {
            if column.physical_type() == PhysicalType::BYTE_ARRAY || buffer.is_all_null() {
                let (bytes, result) = self.chunks.encode((buffer, rows), column, &properties)?;
                group.append_column(&bytes, result)?;
            } else if let Some(mut writer) = group.next_column()? {
                write_numbers(&buffer.numbers, &buffer.levels(rows), writer.untyped())?;
                writer.close()?;
            }
        }
        group.close().map(drop)
    }
}

fn write_numbers(numbers: &[i64], levels: &[i16], writer: &mut ColumnWriter) -> Result<usize, ParquetError> {
    match writer {
        ColumnWriter::Int64ColumnWriter(writer) => writer.write_batch(numbers, Some(levels), None),
        ColumnWriter::BoolColumnWriter(writer) => {
            writer.write_batch(&numbers.iter().map(|&number| number == 1).collect::<Vec<_>>(), Some(levels), None)
        }
        _ => Err(ParquetError::General("the schema has a type that is not written".to_owned())),
    }
}

/// The size of a file with just one column of some rows, by its place in [`column::ALL`].
pub(super) fn size_of_column(rows: &Rows, place: usize, properties: WriterProperties) -> Result<usize, ParquetError> {
    let mut writer = Groups::begin(io::sink(), &column::schema(&column::ALL[place..=place]), properties)?;
    writer.write(&rows.buffers[place..=place], rows.count())?;
    Ok(writer.file.bytes_written())
}

pub struct SegmentWriter {
    path: PathBuf,
    segment: Segment,
    writer: Groups<Checked<File>>,
}

/// Keeps the cause of a full disk, so that it is treated as one.
pub(super) fn to_io(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(cause) => cause.downcast().map_or_else(io::Error::other, |cause| *cause),
        other => io::Error::other(other),
    }
}

pub(super) fn properties(columns: &[Column]) -> WriterProperties {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_bloom_filter_position(BloomFilterPosition::End);
    for &Column { name, layout, index, .. } in columns {
        properties = match layout {
            Layout::Dictionary => properties,
            Layout::Plain => properties.set_column_dictionary_enabled(name.into(), false),
            Layout::Deltas => properties
                .set_column_dictionary_enabled(name.into(), false)
                .set_column_encoding(name.into(), Encoding::DELTA_BINARY_PACKED)
                .set_column_compression(name.into(), Compression::UNCOMPRESSED),
        };
        properties = match index {
            Index::None => properties.set_column_statistics_enabled(name.into(), EnabledStatistics::None),
            Index::Range => properties,
            Index::Bloom => properties.set_column_bloom_filter_fpp(name.into(), FALSE_POSITIVES),
        };
    }
    properties.build()
}

/// A column's line of a schema, in Parquet's own language.
fn declaration(name: &str, kind: Type, field_id: usize) -> String {
    match kind {
        Type::Time => format!("optional int64 {name} (TIMESTAMP(MICROS,true)) = {field_id};"),
        Type::Number => format!("optional int64 {name} = {field_id};"),
        Type::Flag => format!("optional boolean {name} = {field_id};"),
        Type::Text => format!("optional binary {name} (STRING) = {field_id};"),
    }
}

impl SegmentWriter {
    pub fn create(path: PathBuf, segment: Segment) -> Result<SegmentWriter> {
        SegmentWriter::with_properties(path, segment, properties(column::ALL))
    }

    pub fn with_properties(path: PathBuf, segment: Segment, properties: WriterProperties) -> Result<SegmentWriter> {
        let file = Checked::new(disk::create(&path)?);
        let writer = Groups::begin(file, &column::schema(column::ALL), properties);
        Ok(SegmentWriter { writer: writer.map_err(to_io).doing("write", path.display())?, path, segment })
    }

    pub fn write(&mut self, rows: &Rows) -> Result<()> {
        self.segment.records += rows.count() as u64;
        self.segment.times = TimeSpan::around([self.segment.times, rows.times.map(TimeSpan::from_nanos)]);
        self.writer.write(&rows.buffers, rows.count()).map_err(to_io).doing("write", self.path.display())
    }

    /// Completes and syncs the file.
    pub fn finish(self) -> Result<Segment> {
        let index_start = self.writer.file.bytes_written() as u64;
        let file = self.writer.file.into_inner().map_err(to_io).doing("write", self.path.display())?;
        disk::sync(&file.inner, &self.path)?;
        let size = file.inner.metadata().doing("measure", self.path.display())?.len();
        let index = File::open(&self.path).and_then(|file| read_from(&file, index_start));
        let index = Some((index_start, crc32fast::hash(&index.doing("read", self.path.display())?)));
        Ok(Segment { size, crc32: file.crc32(), index, ..self.segment })
    }
}

pub(super) fn read_from(mut file: &File, start: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(start))?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Writes any rows as one Parquet file that is no part of a store.
pub struct TableWriter<W: io::Write + Send> {
    writer: Groups<W>,
    rows: Rows,
}

impl<W: io::Write + Send> TableWriter<W> {
    pub fn new(out: W, schema: &[(&str, Type)]) -> io::Result<TableWriter<W>> {
        Ok(TableWriter { writer: Groups::begin(out, schema, properties(&[])).map_err(to_io)?, rows: Rows::default() })
    }

    pub fn push(&mut self, row: &[Value]) -> io::Result<()> {
        self.rows.push_row(row.iter().copied());
        if self.rows.is_full() { self.write_group() } else { Ok(()) }
    }

    fn write_group(&mut self) -> io::Result<()> {
        self.writer.write(&self.rows.buffers, self.rows.count()).map_err(to_io)?;
        self.rows.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<W> {
        if !self.rows.is_empty() {
            self.write_group()?;
        }
        self.writer.file.into_inner().map_err(to_io)
    }
}
