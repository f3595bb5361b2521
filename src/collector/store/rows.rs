//! The rows of the row group that is being filled, by column.

use std::ops::Range;

use crate::base::record::{Number, Record, Text};
use crate::base::time::{self, Nanos};
use crate::collector::store::texts::Texts;
use crate::format::column::terminals::Terminals;
use crate::format::column::{self, Content, Layout};
use crate::format::filter::Value;

/// A row group ends at whichever of these comes first.
const GROUP_ROWS: usize = 65_536;
const GROUP_TEXT: usize = 24 << 20;
/// About how much memory a column takes before its first value, and for each row apart from its text.
const COLUMN_MEMORY: usize = 200;
const VALUE_MEMORY: usize = 10;

/// One column. It has numbers or texts, and keeps nothing for a null.
#[derive(Clone)]
pub struct Buffer {
    pub numbers: Vec<i64>,
    pub texts: Texts,
    /// The runs of rows with no value, up to the last row that has one.
    gaps: Vec<Range<u32>>,
    /// The row after that one.
    end: u32,
}

impl Buffer {
    fn new(texts: Texts) -> Buffer {
        Buffer { numbers: Vec::new(), texts, gaps: Vec::new(), end: 0 }
    }

    #[inline(always)]
    fn note_value(&mut self, row: usize) {
        if row as u32 != self.end {
            self.gaps.push(self.end..row as u32);
        }
        self.end = row as u32 + 1;
    }

    #[inline(always)]
    fn push_number(&mut self, row: usize, value: Option<u64>) {
        // A larger number would be negative to other readers.
        if let Some(value) = value.and_then(|value| i64::try_from(value).ok()) {
            self.note_value(row);
            self.numbers.push(value);
        }
    }

    #[inline(always)]
    fn push_text(&mut self, row: usize, value: Option<&[u8]>) {
        if let Some(value) = value {
            self.note_value(row);
            self.texts.push(value);
        }
    }

    pub fn is_all_null(&self) -> bool {
        self.end == 0
    }

    /// Parquet's definition levels: 1 for each row that has a value, and 0 for each null.
    pub fn levels(&self, rows: usize) -> Vec<i16> {
        let mut levels = vec![0; rows];
        levels[..self.end as usize].fill(1);
        self.gaps.iter().for_each(|gap| levels[gap.start as usize..gap.end as usize].fill(0));
        levels
    }
}

/// The file that a record came in.
#[derive(Clone, Copy)]
pub struct Origin<'o> {
    pub file_id: &'o str,
    pub node: Option<&'o str>,
}

#[derive(Default)]
pub struct Rows {
    pub(super) buffers: Vec<Buffer>,
    count: usize,
    /// How much text their records had.
    text: usize,
    pub(super) times: Option<(Nanos, Nanos)>,
}

impl Rows {
    pub fn push(&mut self, record: &Record, origin: Origin, terminals: &mut Terminals) {
        let row = self.count;
        if self.buffers.is_empty() {
            let texts = |layout| if matches!(layout, Layout::Plain) { Texts::plain() } else { Texts::dictionary() };
            self.buffers.extend(column::ALL.iter().map(|column| Buffer::new(texts(column.layout))));
        }
        for (column, buffer) in column::ALL.iter().zip(&mut self.buffers) {
            match column.content {
                Content::Number(number) | Content::Flag(number) => buffer.push_number(row, record.number(number)),
                Content::Text(text) => buffer.push_text(row, record.text(text)),
                Content::Time(value) | Content::DerivedNumber(value) => buffer.push_number(row, value(record)),
                Content::DerivedText(value) => buffer.push_text(row, value(record)),
                Content::Extra if record.named().next().is_some() => {
                    let mut extra = Vec::with_capacity(record.size());
                    column::push_extra(record, &mut extra);
                    buffer.push_text(row, Some(&extra));
                }
                Content::FileId => buffer.push_text(row, Some(origin.file_id.as_bytes())),
                Content::Node => buffer.push_text(row, origin.node.map(str::as_bytes)),
                Content::Extra | Content::Source | Content::Region => {}
                Content::Terminal => {
                    buffer.push_number(row, record.text(Text::UserAgent).map(|agent| terminals.kind(agent).into()))
                }
            }
        }
        self.count += 1;
        self.text += record.size() + origin.file_id.len() + origin.node.map_or(0, str::len);
        self.times = time::widen(self.times, record.number(Number::End).map(|end| (end, end)));
    }

    /// Adds a row that was read from the store. `value` gives each column by its place in [`column::ALL`].
    pub fn push_values<'v>(&mut self, value: impl Fn(usize) -> Value<'v>) {
        self.push_row((0..column::ALL.len()).map(value));
    }

    /// Adds a row with a value for each of its file's columns. Its texts can be written in any layout.
    pub fn push_row<'v>(&mut self, values: impl ExactSizeIterator<Item = Value<'v>>) {
        let row = self.count;
        self.buffers.resize_with(values.len(), || Buffer::new(Texts::dictionary()));
        for (value, buffer) in values.zip(&mut self.buffers) {
            match value {
                Value::Null => {}
                Value::Number(number) => buffer.push_number(row, Some(number)),
                Value::Flag(flag) => buffer.push_number(row, Some(flag.into())),
                Value::Text(text) => {
                    buffer.push_text(row, Some(text));
                    self.text += text.len();
                }
                Value::Time(micros) => {
                    buffer.push_number(row, Some(micros));
                    let end = micros.saturating_mul(1000);
                    self.times = time::widen(self.times, Some((end, end)));
                }
            }
        }
        self.count += 1;
    }

    /// Leaves no rows, and keeps the memory for the next.
    pub fn clear(&mut self) {
        for buffer in &mut self.buffers {
            buffer.numbers.clear();
            buffer.texts.clear();
            buffer.gaps.clear();
            buffer.end = 0;
        }
        self.count = 0;
        self.text = 0;
        self.times = None;
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn is_full(&self) -> bool {
        self.count >= GROUP_ROWS || self.text >= GROUP_TEXT
    }

    /// About how much they take.
    pub fn memory(&self) -> usize {
        self.text + self.buffers.len() * (COLUMN_MEMORY + self.count * VALUE_MEMORY)
    }
}
