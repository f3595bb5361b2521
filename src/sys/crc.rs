//! The CRC-32 of what is read or written. `crc32fast` is several times as quick as the one that comes with gzip.

use std::io::{self, Read, Write};

use crc32fast::Hasher;

pub struct Checked<T> {
    pub inner: T,
    hasher: Hasher,
}

impl<T> Checked<T> {
    pub fn new(inner: T) -> Checked<T> {
        Checked { inner, hasher: Hasher::new() }
    }

    /// Of all that has passed through it so far.
    pub fn crc32(&self) -> u32 {
        self.hasher.clone().finalize()
    }
}

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        Ok(length)
    }
}

impl<W: Write> Write for Checked<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.inner.write(bytes)?;
        self.hasher.update(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// Reads to the end, and returns the length and the CRC-32.
pub fn of_all(input: impl Read) -> io::Result<(u64, u32)> {
    let mut checked = Checked::new(input);
    let length = io::copy(&mut io::BufReader::with_capacity(256 << 10, &mut checked), &mut io::sink())?;
    Ok((length, checked.crc32()))
}
