//! Reads chosen columns of a segment, some thousands of rows at a time. Nothing is read from a segment that
//! does not match its checksum.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Seek;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use parquet::column::reader::ColumnReader;
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};

use crate::base::rollup::region_of;
use crate::collector::store::columns::{self, BATCH, Columns, Values};
use crate::collector::store::dictionary;
use crate::collector::store::index::{RowGroup, Sieve, Tail};
use crate::collector::store::local::{self, Damage};
use crate::collector::store::pin::Pin;
use crate::collector::store::row_filter::RowFilter;
use crate::collector::store::shared::Shared;
use crate::collector::store::write::{MESSAGE, read_from, to_io};
use crate::format::column::{self, Column, Content};
use crate::format::filter::{Type, Value};
use crate::state::ledger::{Ledger, Segment};
use crate::sys::crc;
use crate::sys::error::{Doing, Error, Result};

/// A segment in a bucket that is smaller than this is fetched as quickly as its index would be.
const SMALL: u64 = 256 << 10;

/// Some of a store's segments, which several threads may open. Each is checked once.
pub struct Segments<'s> {
    root: &'s Path,
    shared: Option<&'s Shared<'s>>,
    ledger: Option<&'s Ledger>,
    pub list: Vec<Segment>,
    checks: Vec<OnceLock<Result<()>>>,
    /// It keeps local segments that are replaced meanwhile, unless they hold what must be erased.
    _pin: Option<Pin>,
}

impl<'s> Segments<'s> {
    /// `root` is the state folder.
    pub fn new(root: &'s Path, shared: Option<&'s Shared<'s>>, list: Vec<Segment>) -> Segments<'s> {
        let checks = list.iter().map(|_| OnceLock::new()).collect();
        Segments { root, shared, ledger: None, checks, list, _pin: Pin::take(root) }
    }

    /// Lets it give `node` for the segments that lack that column. Scan outside any transaction of this ledger.
    pub fn with_ledger(self, ledger: &'s Ledger) -> Segments<'s> {
        Segments { ledger: Some(ledger), ..self }
    }

    /// Whether one of them has left the catalogue. A replaced segment may be deleted under a reader: one
    /// that fails asks this, and if so lists the segments again.
    pub fn is_outdated(&self) -> Result<bool> {
        let Some(ledger) = self.ledger else { return Ok(false) };
        self.shared.iter().try_for_each(|shared| shared.catch_up_on_all())?;
        ledger.read(|db| {
            for segment in &self.list {
                if db.segment(&segment.name)?.is_none() {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    /// Whether each opening fetches the whole segment.
    pub fn are_remote(&self) -> bool {
        self.shared.is_some()
    }

    pub fn open(&self, index: usize) -> Result<Reader<'s>> {
        let reader = self.open_checked(index)?;
        Ok(Reader { source: Some(self.list[index].source.clone()), ledger: self.ledger, ..reader })
    }

    /// Opens a segment, unless it has no row that is wanted, and says which of its row groups may have one.
    pub fn open_sifted(&self, index: usize, sieve: &Sieve) -> Result<Option<(Reader<'s>, Vec<RowGroup>)>> {
        let segment = &self.list[index];
        if !sieve.may_match(segment) {
            return Ok(None);
        }
        let tail = if sieve.is_selective() { self.tail(segment)? } else { None };
        let Some(tail) = tail else {
            let reader = self.open(index)?;
            let groups = sieve.row_groups(segment, reader.file.metadata(), None);
            return Ok(Some((reader, groups)).filter(|(_, groups)| !groups.is_empty()));
        };
        let metadata = tail.metadata().map_err(to_io).doing("read", local::place(segment))?;
        let groups = sieve.row_groups(segment, &metadata, Some(&tail));
        if groups.is_empty() { Ok(None) } else { Ok(Some((self.open(index)?, groups))) }
    }

    /// One that is missing or damaged is none, so that opening the segment says what is wrong.
    fn tail(&self, segment: &Segment) -> Result<Option<Tail>> {
        let Some((start, crc32)) = segment.index else { return Ok(None) };
        let bytes = match self.shared {
            Some(_) if segment.size < SMALL => None,
            Some(shared) => shared.download_from(segment, start)?,
            None => {
                let (file, path) = self.open_local(segment)?;
                Some(read_from(&file, start).doing("read", path.display())?)
            }
        };
        Ok(bytes.filter(|bytes| crc32fast::hash(bytes) == crc32).map(|bytes| Tail { start, bytes: bytes.into() }))
    }

    fn open_local(&self, segment: &Segment) -> Result<(File, PathBuf)> {
        let path = local::segment_path(self.root, segment);
        let found = local::whereabouts(self.root, segment).into_iter().find_map(|path| File::open(path).ok());
        let file = found.map_or_else(|| File::open(&path), Ok);
        Ok((file.doing("read", path.display())?, path))
    }

    fn open_checked(&self, index: usize) -> Result<Reader<'static>> {
        let segment = &self.list[index];
        let Some(shared) = self.shared else {
            let (file, path) = self.open_local(segment)?;
            self.checks[index].get_or_init(|| check(&file, &path, segment)).clone()?;
            return Reader::new(file, path);
        };
        let path = PathBuf::from(local::place(segment));
        let mut file = tempfile::tempfile().doing("make a file in", std::env::temp_dir().display())?;
        shared.download(segment, &mut file)?;
        check(&file, &path, segment)?;
        Reader::new(file, path)
    }
}

fn check(mut file: &File, path: &Path, segment: &Segment) -> Result<()> {
    file.rewind().doing("read", path.display())?;
    if crc::of_all(file).doing("read", path.display())? == (segment.size, segment.crc32) {
        return Ok(());
    }
    Err(Error::needs_operator(format!(
        "{} {}; restore it from a backup, since a Parquet file never changes",
        path.display(),
        Damage::Changed
    )))
}

fn place_of(group: &dyn RowGroupReader, column: &Column) -> Option<usize> {
    group.metadata().columns().iter().position(|chunk| chunk.column_descr().name() == column.name)
}

/// An open segment.
pub struct Reader<'r> {
    file: SerializedFileReader<File>,
    path: PathBuf,
    source: Option<String>,
    ledger: Option<&'r Ledger>,
}

/// By file id.
type Nodes = BTreeMap<Vec<u8>, Option<String>>;

/// Where a wanted column's values come from.
enum Feed<'f> {
    Stored(ColumnReader),
    Same(Option<&'f str>),
    /// `file_id`, in a segment from before `node` was a column.
    NodesOf(ColumnReader, &'f Ledger),
    /// `c_groupid`.
    RegionsOf(ColumnReader),
}

impl Reader<'_> {
    fn new(file: File, path: PathBuf) -> Result<Reader<'static>> {
        let file = SerializedFileReader::new(file).map_err(to_io).doing("read", path.display())?;
        Ok(Reader { file, path, source: None, ledger: None })
    }

    /// Opens a file that no catalogue lists, unchecked. Its source is known if it is still in its folder.
    pub fn unlisted(file: File, path: &Path) -> Result<Reader<'static>> {
        let reader = Reader::new(file, path.to_owned())?;
        if reader.file.metadata().file_metadata().schema_descr().name() != MESSAGE {
            let path = path.display();
            return Err(Error::needs_operator(format!(
                "{path} is Parquet that cdnilog did not write; read it with DuckDB"
            )));
        }
        let whole = std::path::absolute(path).doing("read", path.display())?;
        let source = whole.iter().rev().nth(2).and_then(|folder| folder.to_str()?.strip_prefix("source="));
        Ok(Reader { source: source.map(str::to_owned), ..reader })
    }

    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        self.file.metadata().file_metadata().schema_descr().columns().iter().map(|column| column.name())
    }

    /// The columns that it has a value for, in its own order.
    pub fn columns(&self) -> Vec<Column> {
        let mut names: Vec<&str> = self.column_names().collect();
        if self.source.is_some() && !names.contains(&column::SOURCE.name) {
            names.push(column::SOURCE.name);
        }
        names.into_iter().filter_map(|name| column::searchable().find(|column| column.name == name)).collect()
    }

    pub fn row_groups(&self) -> usize {
        self.file.num_row_groups()
    }

    /// The numbers of a row group's rows.
    pub fn rows_of(&self, group: usize) -> Result<Range<usize>> {
        let rows = self.file.metadata().row_groups().get(group).map_or(0, |group| group.num_rows());
        Ok(0..self.explain(usize::try_from(rows).map_err(ParquetError::from))?)
    }

    /// Shows one row group to `visit`, until it returns false. A column that the segment lacks is null.
    pub fn scan(&self, group: usize, wanted: &[Column], visit: &mut dyn FnMut(&Columns) -> bool) -> Result<()> {
        self.scan_parts(group, wanted, &[self.rows_of(group)?], &mut |_, batch| visit(batch))
    }

    /// The same, of some ranges of its rows, which are in order and apart. `visit` also gets the first row's number.
    pub fn scan_parts(
        &self,
        group: usize,
        wanted: &[Column],
        parts: &[Range<usize>],
        visit: &mut dyn FnMut(usize, &Columns) -> bool,
    ) -> Result<()> {
        let group = self.explain(self.file.get_row_group(group))?;
        let mut feeds =
            self.explain(wanted.iter().map(|column| self.feed(&*group, column)).collect::<Result<Vec<_>, _>>())?;
        let mut batch = Columns::new(wanted);
        let mut nodes = BTreeMap::new();
        let mut next = 0;
        for part in parts {
            for feed in &mut feeds {
                if let Feed::Stored(reader) | Feed::RegionsOf(reader) | Feed::NodesOf(reader, _) = feed {
                    self.expect_rows(columns::skip(reader, part.start - next), part.start - next)?;
                }
            }
            for first in part.clone().step_by(BATCH) {
                batch.rows = BATCH.min(part.end - first);
                for (values, feed) in batch.columns.iter_mut().zip(&mut feeds) {
                    self.read(feed, batch.rows, values, &mut nodes)?;
                }
                if !visit(first, &batch) {
                    return Ok(());
                }
            }
            next = part.end;
        }
        Ok(())
    }

    /// The numbers of a row group's rows that match a filter, if a dictionary can tell: the filter must look at one text alone.
    pub fn rows_by_dictionary(&self, group: usize, filter: &RowFilter) -> Result<Option<Vec<usize>>> {
        let [column] = filter.columns() else { return Ok(None) };
        let group = self.explain(self.file.get_row_group(group))?;
        let Some(at) = place_of(&*group, column).filter(|_| column.kind() == Type::Text) else { return Ok(None) };
        if group.metadata().column(at).dictionary_page_offset().is_none() {
            return Ok(None);
        }
        let passes = |text: Option<&[u8]>| filter.matches_values(|_| text.map_or(Value::Null, Value::Text));
        let mut pages = self.explain(group.get_column_page_reader(at))?;
        self.explain(dictionary::rows_where(&mut *pages, &passes))
    }

    fn explain<T>(&self, outcome: Result<T, ParquetError>) -> Result<T> {
        outcome.map_err(to_io).doing("read", self.path.display())
    }

    fn feed(&self, group: &dyn RowGroupReader, column: &Column) -> Result<Feed<'_>, ParquetError> {
        let open = |column: &Column| place_of(group, column).map(|at| group.get_column_reader(at)).transpose();
        Ok(match (open(column)?, column.content, self.ledger) {
            (Some(reader), ..) => Feed::Stored(reader),
            (None, Content::Source, _) => Feed::Same(self.source.as_deref()),
            (None, Content::Region, _) => open(&column::GROUP_ID)?.map_or(Feed::Same(None), Feed::RegionsOf),
            (None, Content::Node, Some(ledger)) => {
                open(&column::FILE_ID)?.map_or(Feed::Same(None), |ids| Feed::NodesOf(ids, ledger))
            }
            _ => Feed::Same(None),
        })
    }

    fn read(&self, feed: &mut Feed, rows: usize, values: &mut Values, nodes: &mut Nodes) -> Result<()> {
        match feed {
            Feed::Same(text) => values.fill(rows, *text),
            Feed::Stored(reader) => self.expect_rows(values.read(reader, rows), rows)?,
            Feed::RegionsOf(reader) => {
                self.expect_rows(values.read(reader, rows), rows)?;
                values.translate(|id| Ok(region_of(id).map(|code| String::from_utf8_lossy(code).into_owned())))?;
            }
            Feed::NodesOf(reader, ledger) => {
                self.expect_rows(values.read(reader, rows), rows)?;
                values.translate(|id| self.node_of(id, ledger, nodes))?;
            }
        }
        Ok(())
    }

    fn expect_rows(&self, found: Result<usize, ParquetError>, rows: usize) -> Result<()> {
        if self.explain(found)? == rows {
            return Ok(());
        }
        self.explain(Err(ParquetError::General("its columns have different lengths".to_owned())))
    }

    fn node_of(&self, id: &[u8], ledger: &Ledger, known: &mut Nodes) -> Result<Option<String>> {
        if let Some(node) = known.get(id) {
            return Ok(node.clone());
        }
        let source = self.source.as_deref().unwrap_or_default();
        let node = ledger.read(|db| db.node_of(source, &String::from_utf8_lossy(id)))?;
        known.insert(id.to_vec(), node.clone());
        Ok(node)
    }
}
