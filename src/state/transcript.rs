//! A transcript: the records that a collector has made of a file as it came in, by parsing or by transforms.
//!
//! It is some zstd frames, with an entry for each line or record: its length, its [`Trace`], and then a record or a
//! rejected line. It stands in the file's place in the inbox, after the original if that is kept.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;

use zstd::bulk::Compressor;

use crate::base::record::Record;
use crate::format::codec::Flaws;
use crate::state::quarantine;
use crate::sys::error::{Doing, Result};
use crate::sys::watchdog::Beating;

/// A transcript is kept for days, so it is packed for speed.
const LEVEL: i32 = -1;
/// Entries gather until they are this large. Packing a whole frame at once is quicker than packing a stream.
const FRAME_SIZE: usize = 512 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Request = 0,
    /// A request that has the vendor's id.
    Identified = 1,
    Rejected = 2,
    /// A notice, a fragment, or a request that no client made.
    Other = 3,
}

/// What is needed to know a line again. Ledgers keep its hashes, so the way that they are made must never change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    pub kind: Kind,
    /// A hash of the line.
    pub line: u64,
    /// A hash of its request's id, time and size.
    pub mark: u64,
    /// The ten seconds that its request ended in, counted from the epoch.
    pub period: u32,
    /// How many requests it stands for.
    pub count: u16,
}

impl Trace {
    pub fn is_request(&self) -> bool {
        matches!(self.kind, Kind::Request | Kind::Identified)
    }

    fn push(&self, out: &mut Vec<u8>) {
        out.push(self.kind as u8);
        out.extend(self.line.to_le_bytes());
        out.extend(self.mark.to_le_bytes());
        out.extend(self.period.to_le_bytes());
        out.extend(self.count.to_le_bytes());
    }

    fn take(rest: &mut &[u8]) -> Option<Trace> {
        let [kind] = take(rest)?;
        Some(Trace {
            kind: *[Kind::Request, Kind::Identified, Kind::Rejected, Kind::Other].get(usize::from(kind))?,
            line: u64::from_le_bytes(take(rest)?),
            mark: u64::from_le_bytes(take(rest)?),
            period: u32::from_le_bytes(take(rest)?),
            count: u16::from_le_bytes(take(rest)?),
        })
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

pub struct Writer<W: Write> {
    out: W,
    compressor: Compressor<'static>,
    entries: Vec<u8>,
    frame: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> io::Result<Writer<W>> {
        Ok(Writer { out, compressor: Compressor::new(LEVEL)?, entries: Vec::new(), frame: Vec::new() })
    }

    fn add(&mut self, trace: Trace, content: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        let start = self.entries.len();
        self.entries.extend_from_slice(&[0; 4]);
        trace.push(&mut self.entries);
        content(&mut self.entries);
        let length = (self.entries.len() - start - 4) as u32;
        self.entries[start..start + 4].copy_from_slice(&length.to_le_bytes());
        if self.entries.len() >= FRAME_SIZE { self.write_frame() } else { Ok(()) }
    }

    fn write_frame(&mut self) -> io::Result<()> {
        self.frame.clear();
        self.frame.reserve(zstd::zstd_safe::compress_bound(self.entries.len()));
        self.compressor.compress_to_buffer(&self.entries, &mut self.frame)?;
        self.entries.clear();
        self.out.write_all(&self.frame)
    }

    pub fn add_record(&mut self, trace: Trace, record: &Record, flaws: Flaws) -> io::Result<()> {
        self.add(trace, |out| {
            out.extend((flaws.values as u32).to_le_bytes());
            out.push(flaws.affects_billing.into());
            record.pack(out);
        })
    }

    pub fn add_rejected(&mut self, trace: Trace, line: &quarantine::Entry) -> io::Result<()> {
        let json = serde_json::to_vec(line)?;
        self.add(trace, |out| out.extend(json))
    }

    pub fn add_other(&mut self, trace: Trace) -> io::Result<()> {
        self.add(trace, |_| ())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.write_frame()
    }
}

/// One entry, as it is read.
pub struct Entry<'e> {
    /// How many come before it.
    pub index: usize,
    pub trace: Trace,
    content: &'e [u8],
    path: &'e Path,
}

impl Entry<'_> {
    /// For a request.
    pub fn to_record(&self, record: &mut Record) -> Result<Flaws> {
        let mut read = || {
            let rest = &mut &*self.content;
            let values = u32::from_le_bytes(take(rest)?).into();
            let affects_billing = take(rest)? != [0];
            record.unpack(rest).map(|()| Flaws { values, affects_billing })
        };
        read().ok_or_else(malformed).doing("read", self.path.display())
    }

    /// For a rejected line.
    pub fn to_rejected(&self) -> Result<quarantine::Entry> {
        serde_json::from_slice(self.content).map_err(io::Error::from).doing("read", self.path.display())
    }
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its transcript is malformed")
}

/// Shows `visit` each entry of the transcript that begins at `start`.
pub fn read(path: &Path, start: u64, visit: impl FnMut(Entry) -> Result<()>) -> Result<()> {
    read_open(File::open(path).doing("read", path.display())?, path, start, visit)
}

/// The same, of an open file. `path` is for messages.
pub fn read_open(mut file: File, path: &Path, start: u64, mut visit: impl FnMut(Entry) -> Result<()>) -> Result<()> {
    let open = move || {
        file.seek(SeekFrom::Start(start))?;
        zstd::Decoder::new(Beating(file))
    };
    let mut input = BufReader::with_capacity(128 << 10, open().doing("read", path.display())?);
    let mut bytes = Vec::new();
    let mut index = 0;
    while next(&mut input, &mut bytes).doing("read", path.display())? {
        let mut content = &bytes[..];
        let trace = Trace::take(&mut content).ok_or_else(malformed).doing("read", path.display())?;
        visit(Entry { index, trace, content, path })?;
        index += 1;
    }
    Ok(())
}

/// Returns false at the end.
fn next(input: &mut impl BufRead, bytes: &mut Vec<u8>) -> io::Result<bool> {
    if input.fill_buf()?.is_empty() {
        return Ok(false);
    }
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length) as usize;
    bytes.clear();
    if let Some(entry) = input.fill_buf()?.get(..length) {
        bytes.extend_from_slice(entry);
        input.consume(length);
        return Ok(true);
    }
    if input.take(length as u64).read_to_end(bytes)? == length { Ok(true) } else { Err(malformed()) }
}
