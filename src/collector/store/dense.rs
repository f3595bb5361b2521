//! The layout of a rewritten segment. It is written once and kept for long, so it spends time to save room.

use std::path::PathBuf;

use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::errors::ParquetError;
use parquet::file::metadata::SortingColumn;
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};

use crate::collector::store::rows::Rows;
use crate::collector::store::write::{self, SegmentWriter, to_io};
use crate::format::column::{self, ALL, Column, Layout};
use crate::format::filter::Type;
use crate::state::ledger::Segment;
use crate::sys::error::{Doing, Result};

/// A row group ends at whichever of these comes first. Each has its own dictionaries, so larger ones take less room.
const GROUP_ROWS: usize = 131_072;
const GROUP_MEMORY: usize = 96 << 20;
/// A reader holds a page and a dictionary of each column, and unpacks a whole page for one row.
const PAGE_SIZE: usize = 1 << 20;
const DICTIONARY_SIZE: usize = 4 << 20;
const LEVEL: i32 = 6;
/// Layouts compare alike at any level.
const TRIAL_LEVEL: i32 = 1;

pub fn is_full(rows: &Rows) -> bool {
    rows.count() >= GROUP_ROWS || rows.memory() >= GROUP_MEMORY
}

/// Gives each column the layout in which `sample` is smallest.
pub fn create(path: PathBuf, segment: Segment, sample: &Rows) -> Result<SegmentWriter> {
    let properties = properties(sample).map_err(to_io).doing("write", path.display())?;
    SegmentWriter::with_properties(path, segment, properties)
}

fn properties(sample: &Rows) -> Result<WriterProperties, ParquetError> {
    let by_time = SortingColumn { column_idx: column::TIME.place() as i32, descending: false, nulls_first: false };
    let mut properties =
        with_large_pages(write::properties(ALL).into_builder()).set_sorting_columns(Some(vec![by_time]));
    for (place, column) in ALL.iter().enumerate() {
        properties = lay_out(properties, column, best_layout(sample, place)?, LEVEL)?;
    }
    Ok(properties.build())
}

fn best_layout(sample: &Rows, place: usize) -> Result<Layout, ParquetError> {
    let column = &ALL[place];
    let layouts: &[Layout] = match column.kind() {
        Type::Number | Type::Time => &[Layout::Dictionary, Layout::Deltas, Layout::Plain],
        Type::Text => &[Layout::Dictionary, Layout::Plain],
        Type::Flag => &[Layout::Plain],
    };
    let mut best = (usize::MAX, column.layout);
    for &layout in layouts {
        let trial = lay_out(with_large_pages(WriterProperties::builder()), column, layout, TRIAL_LEVEL)?;
        let size = write::size_of_column(sample, place, trial.build())?;
        if size < best.0 {
            best = (size, layout);
        }
    }
    Ok(best.1)
}

fn with_large_pages(properties: WriterPropertiesBuilder) -> WriterPropertiesBuilder {
    properties
        .set_data_page_row_count_limit(GROUP_ROWS)
        .set_data_page_size_limit(PAGE_SIZE)
        .set_dictionary_page_size_limit(DICTIONARY_SIZE)
}

fn lay_out(
    properties: WriterPropertiesBuilder,
    column: &Column,
    layout: Layout,
    level: i32,
) -> Result<WriterPropertiesBuilder, ParquetError> {
    let encoding = if matches!(layout, Layout::Deltas) { Encoding::DELTA_BINARY_PACKED } else { Encoding::PLAIN };
    Ok(properties
        .set_column_dictionary_enabled(column.name.into(), matches!(layout, Layout::Dictionary))
        .set_column_encoding(column.name.into(), encoding)
        .set_column_compression(column.name.into(), Compression::ZSTD(ZstdLevel::try_new(level)?)))
}
