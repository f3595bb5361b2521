//! The decompressed content of one log file, by offset.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use crate::base::time::{SECOND, Timestamp};
use crate::format::compression::{GZIP, HEAD_LENGTH, decoder, is_compressed};
use crate::state::ledger::Stamp;
use crate::sys::watchdog;

pub fn stamp_of(metadata: &Metadata) -> Stamp {
    let modified = (metadata.mtime().max(0) as u64).saturating_mul(SECOND).saturating_add(metadata.mtime_nsec() as u64);
    Stamp { inode: (metadata.dev(), metadata.ino()), size: metadata.len(), modified: Timestamp(modified) }
}

struct Unpacking {
    decoder: Box<dyn Read + Send>,
    /// The content from `start` to where the decoder is.
    held: Vec<u8>,
    start: u64,
    is_cut_short: bool,
}

pub struct Content {
    file: File,
    head: Vec<u8>,
    unpacking: Option<Unpacking>,
}

impl Content {
    pub fn open(path: &Path) -> io::Result<Content> {
        let mut content = Content { file: File::open(path)?, head: Vec::new(), unpacking: None };
        content.reset()?;
        Ok(content)
    }

    /// Looks at the file afresh, since it may have been written over.
    pub fn reset(&mut self) -> io::Result<()> {
        self.unpacking = None;
        self.head = vec![0; HEAD_LENGTH];
        let length = self.file.read_at(&mut self.head, 0)?;
        self.head.truncate(length);
        decoder(&self.head, io::empty()).map(drop)
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.file.metadata()
    }

    pub fn is_deleted(&self) -> bool {
        self.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
    }

    pub fn is_compressed(&self) -> bool {
        is_compressed(&self.head)
    }

    /// Whether the last read ran into the end of a compressed stream that is not all there.
    pub fn is_cut_short(&self) -> bool {
        self.unpacking.as_ref().is_some_and(|unpacking| unpacking.is_cut_short)
    }

    /// Whether a gzip file's trailer gives this length for its content.
    pub fn states_length(&self, length: u64) -> bool {
        let mut trailer = [0; 4];
        let read = self
            .metadata()
            .and_then(|metadata| self.file.read_exact_at(&mut trailer, metadata.len().saturating_sub(4)));
        self.head.starts_with(GZIP) && read.is_ok() && u32::from_le_bytes(trailer) == length as u32
    }

    /// How much content there is. A compressed file is unpacked to its end for that.
    pub fn length(&mut self) -> io::Result<u64> {
        if !self.is_compressed() {
            return Ok(self.metadata()?.len());
        }
        self.read_at(u64::MAX, &mut [])?;
        Ok(self.unpacking.as_ref().map_or(0, |unpacking| unpacking.start))
    }

    /// Unpacks a little more towards `offset`, and returns whether a read from there would be quick.
    pub fn approach(&mut self, offset: u64) -> io::Result<bool> {
        const STEP: u64 = 4 << 20;
        let unpacked = self.unpacking.as_ref().map(|unpacking| unpacking.start).filter(|&start| start <= offset);
        let next = unpacked.unwrap_or(0) + STEP;
        if !self.is_compressed() || next + STEP >= offset {
            return Ok(true);
        }
        Ok(self.read_at(next, &mut [0])? == 0)
    }

    /// Fills `buffer` from `offset`, and returns how much of it there was content for.
    pub fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        watchdog::beat();
        if !self.is_compressed() {
            // One call, so that a truncation cannot fall between two halves of the buffer.
            return self.file.read_at(buffer, offset);
        }
        let unpacking = match self.unpacking.take().filter(|unpacking| unpacking.start <= offset) {
            Some(unpacking) => unpacking,
            None => {
                let mut file = self.file.try_clone()?;
                file.rewind()?;
                Unpacking { decoder: decoder(&self.head, file)?, held: Vec::new(), start: 0, is_cut_short: false }
            }
        };
        let unpacking = self.unpacking.insert(unpacking);
        loop {
            watchdog::beat();
            let passed = (offset - unpacking.start).min(unpacking.held.len() as u64);
            unpacking.held.drain(..passed as usize);
            unpacking.start += passed;
            let wanted = (offset - unpacking.start + buffer.len() as u64)
                .saturating_sub(unpacking.held.len() as u64)
                .min(1 << 20);
            if wanted == 0 || unpacking.is_cut_short {
                break;
            }
            match unpacking.decoder.by_ref().take(wanted).read_to_end(&mut unpacking.held) {
                Ok(0) => break,
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => unpacking.is_cut_short = true,
                Err(error) => return Err(error),
            }
        }
        unpacking.held.as_slice().read(buffer)
    }
}
