//! Finds the rows of a column chunk whose text passes a test, by trying each entry of the chunk's dictionary once.
//!
//! The `parquet` crate's own reader gives each row a counted reference to its text, which costs more than all the rest
//! of a search for one session.

use parquet::basic::Encoding;
use parquet::column::page::{Page, PageReader};
use parquet::errors::Result;
use prost::encoding::decode_varint;

/// The numbers of the rows that pass. `None` if the chunk is not laid out as this expects, or has no dictionary.
/// `passes` is given `None` for a null.
pub(super) fn rows_where(
    pages: &mut dyn PageReader,
    passes: &dyn Fn(Option<&[u8]>) -> bool,
) -> Result<Option<Vec<usize>>> {
    let Some(Page::DictionaryPage { buf, num_values, encoding: Encoding::PLAIN, .. }) = pages.get_next_page()? else {
        return Ok(None);
    };
    let mut entries = &buf[..];
    let verdicts: Option<Vec<bool>> =
        (0..num_values).map(|_| Some(passes(Some(take_counted(&mut entries)?)))).collect();
    let Some(verdicts) = verdicts else { return Ok(None) };
    let null_passes = passes(None);
    let mut rows = Vec::new();
    let mut first = 0;
    while let Some(page) = pages.get_next_page()? {
        let Page::DataPage {
            buf,
            num_values,
            encoding: Encoding::RLE_DICTIONARY,
            def_level_encoding: Encoding::RLE,
            ..
        } = page
        else {
            return Ok(None);
        };
        let Some((levels, indexes)) = read_page(&buf, num_values as usize) else { return Ok(None) };
        let mut indexes = indexes.into_iter();
        for (row, level) in (first..).zip(levels) {
            let verdict = match level {
                0 => Some(&null_passes),
                _ => indexes.next().and_then(|index| verdicts.get(index as usize)),
            };
            let Some(&is_wanted) = verdict else { return Ok(None) };
            rows.extend(is_wanted.then_some(row));
        }
        first += num_values as usize;
    }
    Ok(Some(rows))
}

/// Takes some bytes that stand after their length.
fn take_counted<'b>(rest: &mut &'b [u8]) -> Option<&'b [u8]> {
    let length = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
    rest.split_off(..length as usize)
}

/// A level for each row, which is 0 for a null, and an index into the dictionary for each of the other rows.
fn read_page(mut page: &[u8], rows: usize) -> Option<(Vec<u32>, Vec<u32>)> {
    let levels = read_hybrid(take_counted(&mut page)?, 1, rows)?;
    let (&width, packed) = page.split_first()?;
    let indexes = read_hybrid(packed, width.into(), levels.iter().filter(|&&level| level != 0).count())?;
    Some((levels, indexes))
}

/// Reads `count` values of `width` bits from Parquet's hybrid of runs and packed bits.
fn read_hybrid(mut rest: &[u8], width: usize, count: usize) -> Option<Vec<u32>> {
    let mask = 1_u64.checked_shl(width as u32).filter(|_| width <= 32)? - 1;
    let mut values = Vec::with_capacity(count);
    while values.len() < count {
        let header = usize::try_from(decode_varint(&mut rest).ok()?).ok()?;
        let room = count - values.len();
        if header & 1 == 0 {
            let value = word_at(rest.split_off(..width.div_ceil(8))?, 0) & mask;
            values.extend(std::iter::repeat_n(value as u32, room.min(header >> 1)));
        } else {
            let groups = header >> 1;
            let packed = rest.split_off(..groups.checked_mul(width)?)?;
            let value = |place: usize| (word_at(packed, place * width / 8) >> (place * width % 8) & mask) as u32;
            values.extend((0..room.min(groups.saturating_mul(8))).map(value));
        }
    }
    Some(values)
}

/// The eight bytes from `start` on, lowest first, with zeros past the end.
#[inline]
fn word_at(bytes: &[u8], start: usize) -> u64 {
    let rest = &bytes[start..];
    match rest.first_chunk() {
        Some(&word) => u64::from_le_bytes(word),
        None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use parquet::data_type::{ByteArray, ByteArrayType};
    use parquet::file::properties::WriterProperties;
    use parquet::file::reader::{FileReader, SerializedFileReader};
    use parquet::file::writer::SerializedFileWriter;

    use super::*;

    /// The example of Parquet's own Encodings.md, after a run of five sixes.
    #[test]
    fn values_are_read_from_the_lowest_bit() {
        let bytes = [5 << 1, 6, 1 << 1 | 1, 0b1000_1000, 0b1100_0110, 0b1111_1010];
        assert_eq!(read_hybrid(&bytes, 3, 13).unwrap(), [6, 6, 6, 6, 6, 0, 1, 2, 3, 4, 5, 6, 7]);
        assert_eq!(read_hybrid(&bytes[..5], 3, 13), None);
    }

    /// Searches a chunk that the `parquet` crate has written, in pages of 700 rows.
    fn search(
        texts: &[Option<String>],
        dictionary_size: usize,
        passes: &dyn Fn(Option<&[u8]>) -> bool,
    ) -> Option<Vec<usize>> {
        let schema = parquet::schema::parser::parse_message_type("message m { optional binary text; }").unwrap();
        let properties = WriterProperties::builder()
            .set_write_batch_size(100)
            .set_data_page_row_count_limit(700)
            .set_dictionary_page_size_limit(dictionary_size);
        let mut file = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::new(properties.build())).unwrap();
        let mut group = file.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        let values: Vec<ByteArray> = texts.iter().flatten().map(|text| text.as_str().into()).collect();
        let levels: Vec<i16> = texts.iter().map(|text| text.is_some().into()).collect();
        column.typed::<ByteArrayType>().write_batch(&values, Some(&levels), None).unwrap();
        column.close().unwrap();
        group.close().unwrap();
        let file = SerializedFileReader::new(bytes::Bytes::from(file.into_inner().unwrap())).unwrap();
        rows_where(&mut *file.get_row_group(0).unwrap().get_column_page_reader(0).unwrap(), passes).unwrap()
    }

    #[test]
    fn it_finds_the_rows_that_a_test_of_each_row_does_or_gives_up() {
        let mut random = fastrand::Rng::with_seed(20);
        for variety in [1, 2, 5, 300, 2000] {
            let mut texts = Vec::new();
            while texts.len() < 3000 {
                let text = (random.u8(..4) > 0).then(|| random.u32(..variety).to_string());
                texts.extend(std::iter::repeat_n(text, if random.u8(..50) == 0 { 40 } else { 1 }));
            }
            for null_passes in [false, true] {
                let passes = |text: Option<&[u8]>| text.map_or(null_passes, |text| text.ends_with(b"0"));
                let is_wanted = |row: &usize| passes(texts[*row].as_deref().map(str::as_bytes));
                assert_eq!(search(&texts, 1 << 20, &passes), Some((0..texts.len()).filter(is_wanted).collect()));
            }
            // A dictionary that is too small for the texts gives way to plain pages.
            assert_eq!(search(&texts, 100, &|_| true).is_none(), variety >= 300);
        }
    }
}
