//! Encodes a column of texts, or of nothing but nulls, as the pages of one column chunk.
//!
//! The `parquet` crate's own writer takes each text as a counted reference, which costs more than compressing it. The
//! crate still writes the pages' headers, the Bloom filters and the footer, and the columns of numbers.

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, Type};
use parquet::bloom_filter::Sbbf;
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::data_type::ByteArray;
use parquet::errors::Result;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;
use prost::encoding::encode_varint;
use zstd::bulk::Compressor;
use zstd::zstd_safe::CParameter;

use crate::collector::store::rows::Buffer;
use crate::collector::store::texts::Texts;

/// A column with a larger dictionary is written plain, since a reader holds the whole of one.
const LARGEST_DICTIONARY: usize = 4 << 20;
/// A longer text is cut short to serve as a bound.
const LONGEST_BOUND: usize = 64;
/// In the ids and tokens of URLs, shorter matches are found by chance, and cost more than they save.
const SHORTEST_MATCH: u32 = 7;

/// Its memory is used again for the next chunk.
#[derive(Default)]
pub struct ChunkEncoder {
    compressor: Compressor<'static>,
    /// The page that is being made, and the values that will go in it.
    page: Vec<u8>,
    values: Vec<u8>,
}

/// The pages of a chunk so far.
struct Pages {
    out: TrackedWrite<Vec<u8>>,
    uncompressed_size: usize,
}

impl ChunkEncoder {
    /// Returns the chunk's bytes, and what the footer is to say of them.
    pub fn encode(
        &mut self,
        (buffer, rows): (&Buffer, usize),
        column: ColumnDescPtr,
        properties: &WriterProperties,
    ) -> Result<(Bytes, ColumnCloseResult)> {
        let level = match properties.compression(column.path()) {
            Compression::ZSTD(level) => level,
            _ => Default::default(),
        };
        self.compressor.set_parameter(CParameter::CompressionLevel(level.compression_level()))?;
        self.compressor.set_parameter(CParameter::MinMatch(SHORTEST_MATCH))?;
        let levels = buffer.levels(rows);
        let mut pages = Pages { out: TrackedWrite::new(Vec::new()), uncompressed_size: 0 };
        let mut metadata = ColumnChunkMetaData::builder(column.clone());
        let fits = |(page, _): &(&[u8], &[u32])| (1..=LARGEST_DICTIONARY).contains(&page.len());
        match buffer.texts.as_dictionary().filter(fits).filter(|_| properties.dictionary_enabled(column.path())) {
            Some((page, indexes)) => {
                let count = buffer.texts.entries().len();
                self.add_dictionary(page, count, &mut pages)?;
                metadata = metadata
                    .set_dictionary_page_offset(Some(0))
                    .set_data_page_offset(pages.out.bytes_written() as i64)
                    .set_encodings(vec![Encoding::PLAIN, Encoding::RLE, Encoding::RLE_DICTIONARY]);
                self.values.clear();
                push_indexes(indexes, count, &mut self.values);
                self.add_page(&levels, Encoding::RLE_DICTIONARY, &mut pages)?;
            }
            None => {
                metadata = metadata.set_data_page_offset(0).set_encodings(vec![Encoding::PLAIN, Encoding::RLE]);
                self.add_plain_pages(&buffer.texts, &levels, properties.data_page_size_limit(), &mut pages)?;
            }
        }
        if properties.statistics_enabled(column.path()) != EnabledStatistics::None {
            let nulls = levels.iter().filter(|&&level| level == 0).count() as u64;
            metadata = metadata.set_statistics(statistics(&buffer.texts, column.physical_type(), nulls));
        }
        let bytes = Bytes::from(pages.out.into_inner()?);
        let metadata = metadata
            .set_compression(Compression::ZSTD(level))
            .set_num_values(rows as i64)
            .set_total_compressed_size(bytes.len() as i64)
            .set_total_uncompressed_size(pages.uncompressed_size as i64);
        let bloom = properties.bloom_filter_properties(column.path());
        let result = ColumnCloseResult {
            bytes_written: bytes.len() as u64,
            rows_written: rows as u64,
            metadata: metadata.build()?,
            bloom_filter: bloom.map(|bloom| bloom_filter(&buffer.texts, bloom.fpp())).transpose()?,
            column_index: None,
            offset_index: None,
        };
        Ok((bytes, result))
    }

    fn add_dictionary(&mut self, page: &[u8], count: usize, pages: &mut Pages) -> Result<()> {
        let buf = self.compressor.compress(page)?.into();
        let compressed =
            Page::DictionaryPage { buf, num_values: count as u32, encoding: Encoding::PLAIN, is_sorted: false };
        pages.add(compressed, page.len())
    }

    fn add_plain_pages(&mut self, texts: &Texts, levels: &[i16], page_size: usize, pages: &mut Pages) -> Result<()> {
        let mut values = texts.encoded_values();
        let mut first_row = 0;
        self.values.clear();
        for (row, &level) in levels.iter().enumerate() {
            if level == 1 {
                self.values.extend_from_slice(values.next().unwrap_or_default());
            }
            if self.values.len() >= page_size || row + 1 == levels.len() {
                self.add_page(&levels[first_row..=row], Encoding::PLAIN, pages)?;
                self.values.clear();
                first_row = row + 1;
            }
        }
        Ok(())
    }

    /// A data page of version 1 has the length of its levels, the levels, and then the values.
    fn add_page(&mut self, levels: &[i16], encoding: Encoding, pages: &mut Pages) -> Result<()> {
        self.page.clear();
        self.page.extend_from_slice(&[0; 4]);
        push_hybrid(levels, |level| level as u32, 1, &mut self.page);
        let length = self.page.len() as u32 - 4;
        self.page[..4].copy_from_slice(&length.to_le_bytes());
        self.page.extend_from_slice(&self.values);
        let compressed = Page::DataPage {
            buf: self.compressor.compress(&self.page)?.into(),
            num_values: levels.len() as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        pages.add(compressed, self.page.len())
    }
}

impl Pages {
    fn add(&mut self, page: Page, uncompressed_size: usize) -> Result<()> {
        let page = CompressedPage::new(page, uncompressed_size);
        self.uncompressed_size += SerializedPageWriter::new(&mut self.out).write_page(page)?.uncompressed_size;
        Ok(())
    }
}

/// Places in a dictionary of `count` entries, after their width in bits.
fn push_indexes(indexes: &[u32], count: usize, out: &mut Vec<u8>) {
    let needed = usize::BITS - (count - 1).leading_zeros();
    // Compression finds the frequent entries only if none of them straddles two bytes.
    let width = if needed <= 8 { needed.next_power_of_two() } else { needed };
    out.push(width as u8);
    push_hybrid(indexes, |index| index, width, out);
}

/// Parquet's hybrid of runs and packed bits. Packed values come in groups of eight.
fn push_hybrid<T: Copy + PartialEq>(values: &[T], bits: impl Fn(T) -> u32, width: u32, out: &mut Vec<u8>) {
    const SHORTEST_RUN: usize = 64;
    let begins_run = |values: &[T]| values.iter().take(SHORTEST_RUN).all(|&value| value == values[0]);
    let mut rest = values;
    while let Some(&first) = rest.first() {
        let length = if begins_run(rest) {
            let length = rest.iter().position(|&value| value != first).unwrap_or(rest.len());
            encode_varint((length as u64) << 1, out);
            out.extend_from_slice(&bits(first).to_le_bytes()[..width.div_ceil(8) as usize]);
            length
        } else {
            let next_run = (SHORTEST_RUN..rest.len()).step_by(SHORTEST_RUN).find(|&at| begins_run(&rest[at..]));
            let length = next_run.unwrap_or(rest.len());
            encode_varint((length.div_ceil(8) as u64) << 1 | 1, out);
            push_packed(rest[..length].iter().map(|&value| bits(value)), width, out);
            length
        };
        rest = &rest[length..];
    }
}

/// The lowest bit first, with zeros up to a whole group of eight values.
fn push_packed(values: impl ExactSizeIterator<Item = u32>, width: u32, out: &mut Vec<u8>) {
    let end = out.len() + values.len().div_ceil(8) * width as usize;
    let mut pending = 0_u64;
    let mut filled = 0;
    for value in values {
        pending |= u64::from(value) << filled;
        filled += width;
        if filled >= 32 {
            out.extend_from_slice(&(pending as u32).to_le_bytes());
            pending >>= 32;
            filled -= 32;
        }
    }
    out.extend_from_slice(&pending.to_le_bytes());
    out.resize(end, 0);
}

fn statistics(texts: &Texts, kind: Type, nulls: u64) -> Statistics {
    match kind {
        Type::INT64 => return Statistics::int64(None, None, None, Some(nulls), false),
        Type::BOOLEAN => return Statistics::boolean(None, None, None, Some(nulls), false),
        _ => {}
    }
    let least = texts.entries().min().map(String::from_utf8_lossy);
    let most = texts.entries().max().map(String::from_utf8_lossy);
    let is_exact = |text: &Option<_>| text.as_deref().is_none_or(|text: &str| text.len() <= LONGEST_BOUND);
    let lower = least.as_deref().map(|text| ByteArray::from(&text[..text.floor_char_boundary(LONGEST_BOUND)]));
    let upper = most.as_deref().map(|text| ByteArray::from(upper_bound(text).into_bytes()));
    let bounds = ValueStatistics::new(lower, upper, None, Some(nulls), false);
    Statistics::ByteArray(bounds.with_min_is_exact(is_exact(&least)).with_max_is_exact(is_exact(&most)))
}

/// The text if it is short, and else a short one that sorts after it, if there is any.
fn upper_bound(text: &str) -> String {
    let start = &text[..text.floor_char_boundary(LONGEST_BOUND)];
    let raised = |(at, last): (usize, char)| Some(format!("{}{}", &start[..at], char::from_u32(u32::from(last) + 1)?));
    start.char_indices().rev().filter(|_| start.len() < text.len()).find_map(raised).unwrap_or_else(|| text.to_owned())
}

fn bloom_filter(texts: &Texts, false_positives: f64) -> Result<Sbbf> {
    let mut filter = Sbbf::new_with_ndv_fpp(texts.entries().len().max(1) as u64, false_positives)?;
    texts.entries().for_each(|text| filter.insert(text));
    Ok(filter)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example of Parquet's own Encodings.md.
    #[test]
    fn values_are_packed_from_the_lowest_bit() {
        let mut out = Vec::new();
        push_packed(0..8, 3, &mut out);
        assert_eq!(out, [0b1000_1000, 0b1100_0110, 0b1111_1010]);
    }

    #[test]
    fn a_long_texts_upper_bound_is_short_and_sorts_after_it() {
        for last in ['a', 'é', '\u{d7ff}', char::MAX] {
            let text = format!("x{}", last.to_string().repeat(100));
            let bound = upper_bound(&text);
            assert!(bound > text && bound.len() <= LONGEST_BOUND + 1, "{bound}");
        }
        assert_eq!(upper_bound("short"), "short");
    }
}
