//! Reads a file only if all of it is sound.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom};

use super::record::Record;
use crate::base::quantity::counted;
use crate::format::codec::Row;
use crate::format::container::{self, Container, Description, Hints};

/// Verifies and reads files in any container, plain or gzip. It tells the container from the content.
///
/// A file is taken whole or not at all. It is refused if it is cut short, fails its hash, breaks the rules of its
/// container, or has any record that cannot be read. It is refused too if no hash covers it, unless
/// [`allow_unhashed`](Reader::allow_unhashed) is set.
///
/// ```
/// use cdnilog::logfile::{Reader, Writer};
///
/// let mut file = Vec::new();
/// Writer::new(&mut file, "cdni_v1", "cdni_http_request_v1")?.finish()?;
/// assert_eq!(Reader::new().verify(&file[..])?.records(), 0);
///
/// let error = Reader::new().verify(&file[..file.len() - 10]).unwrap_err();
/// assert_eq!(error.kind(), std::io::ErrorKind::InvalidData);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reader {
    sidecar: Option<Vec<u8>>,
    allows_unhashed: bool,
}

/// What a file that has passed holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    records: u64,
    id: Option<String>,
    /// Of the uncompressed bytes.
    sha256: String,
}

impl Summary {
    /// How many records it has.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// Its UUID, in lower case and without `urn:uuid:`, if it has one. A file that is sent again has the same one.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }
}

impl Reader {
    /// A reader for files that carry their own hash, as those of RFC 7937 may.
    pub fn new() -> Reader {
        Reader::default()
    }

    /// Gives it the content of the file's sidecar, `NAME.metadata.json`, which can hold the record type and the hash.
    #[must_use]
    pub fn sidecar(mut self, json: impl AsRef<[u8]>) -> Reader {
        self.sidecar = Some(json.as_ref().to_vec());
        self
    }

    /// Takes files that no hash covers too. Such a file may have been changed or have lost its end, with no sign of it.
    /// A hash that is there is still checked.
    #[must_use]
    pub fn allow_unhashed(mut self) -> Reader {
        self.allows_unhashed = true;
        self
    }

    /// Checks a whole file, in one pass.
    pub fn verify(&self, file: impl Read) -> io::Result<Summary> {
        self.pass(file, None)
    }

    /// Verifies a whole file, and only then reads it again to show each record to `visit`.
    ///
    /// An error from `visit` ends the reading, and is returned. The second pass can still fail, if the file changes
    /// meanwhile or cannot be read, so act on the records only once this has returned `Ok`.
    pub fn read(
        &self,
        mut file: impl Read + Seek,
        mut visit: impl FnMut(&Record) -> io::Result<()>,
    ) -> io::Result<Summary> {
        let start = file.stream_position()?;
        let verified = self.verify(&mut file)?;
        file.seek(SeekFrom::Start(start))?;
        let read = self.pass(&mut file, Some(&mut |row: &Row| visit(&Record::of_row(row).map_err(damaged)?)))?;
        if read.sha256 != verified.sha256 {
            return Err(damaged("the file changed while it was read"));
        }
        Ok(read)
    }

    fn pass(&self, file: impl Read, visit: Option<Visit>) -> io::Result<Summary> {
        let description = self.sidecar.as_deref().map(Description::from_json).transpose();
        let description = description.map_err(|reason| damaged(format!("the sidecar cannot be read: {reason}")))?;
        let hints = Hints { description: description.unwrap_or_default(), customs: Vec::new() };
        let mut file = Watched { inner: file, failure: None };
        let mut found = container::Summary::default();
        let outcome = container::read(&mut file, &hints, &mut found, visit);
        if let Some(failure) = file.failure {
            return Err(failure);
        }
        outcome.map_err(container::Error::into_io)?;
        if let Some(fault) = found.faults.first().or(found.rejections.first()) {
            return Err(damaged(fault));
        }
        if found.skipped > 0 {
            return Err(damaged(format!("the file has {} of an unknown type", counted(found.skipped, "record"))));
        }
        // The hashes of an archive's members do not show that a whole member is missing.
        let has_own_hash = found.has_hash && found.container != Some(Container::Tar);
        if !(has_own_hash || hints.description.sha256.is_some() || self.allows_unhashed) {
            return Err(damaged(
                "no hash covers the file, so damage would not show; give its `sidecar`, or use `allow_unhashed`",
            ));
        }
        let id = found.description.id.or(hints.description.id);
        Ok(Summary { records: found.records, id, sha256: found.sha256 })
    }
}

type Visit<'v> = &'v mut dyn FnMut(&Row) -> io::Result<()>;

fn damaged(reason: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, reason.to_string())
}

/// Keeps the error of the caller's reader, which a decoder above it would report as damage to the file.
struct Watched<R> {
    inner: R,
    failure: Option<io::Error>,
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.inner.read(buffer) {
                Ok(length) => return Ok(length),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(self.failure.insert(error).kind().into()),
            }
        }
    }
}
