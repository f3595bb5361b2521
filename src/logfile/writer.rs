//! Writes one file, a record at a time.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Seek, Write};

use super::record::Record;
use crate::base::record::Number;
use crate::format::codec::{CDNI, Decoder, Encoder, Encoding, Field, MAX_RECORD, RecordType, Workspace};
use crate::format::container::{self, Container, Description, Envelope, Extent, Gzip, Member};
use crate::format::transform::Rules;
use crate::sys::{clock, random};

/// Writes one file. The file is whole only once [`finish`](Writer::finish) has returned `Ok`.
///
/// It does not buffer, so give it a [`BufWriter`] for a file on disk.
///
/// ```
/// use cdnilog::logfile::{Reader, Record, Writer};
///
/// let mut file = Vec::new();
/// let mut writer = Writer::new(&mut file, "linefeed_v1", "opencaching_minimal_csv_v1")?;
/// writer.write(Record::new().set("timestamp-iso8601", "2026-03-01T12:00:00Z").set("sc-total-bytes", "512"))?;
/// let sidecar = writer.finish()?;
///
/// assert!(file.starts_with(b"1772366400000000000,"));
/// assert_eq!(Reader::new().sidecar(sidecar).verify(&file[..])?.records(), 1);
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use = "the file is not whole until `finish` is called"]
#[non_exhaustive]
pub struct Writer<W: Write> {
    body: Body<W>,
    /// That of the file with the records: in an archive, of its one member.
    envelope: Envelope,
    /// Reads a [`Record`]'s JSON, so that a value means what it would in a file.
    decoder: Decoder,
    encoder: Encoder,
    workspace: Workspace,
    extent: Extent,
    /// Set once the output has failed. A hash would then vouch for a file that lacks a record.
    has_failed: bool,
}

enum Body<W> {
    Plain(container::Writer<W>),
    /// An archive's header needs its member's size first, so the records wait in a temporary file.
    Archived {
        out: W,
        waiting: BufWriter<File>,
    },
}

fn refused(reason: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, reason.to_string())
}

fn of_system(error: impl std::fmt::Display) -> io::Error {
    io::Error::other(error.to_string())
}

impl<W: Write> Writer<W> {
    /// Begins a file with a new UUID. The names are those of the specifications, as `cdnilog convert` takes them.
    ///
    /// | `container` | `record_type` |
    /// |---|---|
    /// | `cdni_v1` | `cdni_http_request_v1`, which gets 19 fields |
    /// | `json_v1` | `opencaching_minimal_json_v1`, or the same with `standard` or `extended` |
    /// | `linefeed_v1`, `carriage_return_v1` | Any of those, or the same with `csv` or `whitespace` for `json` |
    /// | `protobuf_v1` | `opencaching_protobuf_v1` |
    /// | `tar_v1` | Any |
    pub fn new(out: W, container: &str, record_type: &str) -> io::Result<Writer<W>> {
        let outer: Container = container.parse().map_err(refused)?;
        let mut record_type = RecordType::named(record_type, &[]).map_err(refused)?;
        if record_type.name == CDNI {
            record_type = RecordType::cdni_with(&["all".to_owned()]).map_err(refused)?;
        }
        let inner = if outer == Container::Tar { Container::usual_for(record_type.encoding) } else { outer };
        inner.check_holds(&record_type).map_err(refused)?;

        let fields: Vec<String> = record_type.columns.iter().map(|column| column.name.clone()).collect();
        let mut description = Description::of(&record_type, inner);
        description.id = Some(random::new_id().map_err(of_system)?);
        if record_type.encoding == Encoding::Cdni && inner != Container::Cdni {
            description.cdni_fields.clone_from(&fields);
        }
        let envelope = Envelope { container: inner, description, claimed_origin: None, fields };
        let body = match outer {
            Container::Tar => Body::Archived { out, waiting: BufWriter::new(tempfile::tempfile()?) },
            _ => Body::Plain(container::Writer::begin(out, &envelope)?),
        };
        Ok(Writer {
            body,
            envelope,
            decoder: Decoder::new(&RecordType::new(String::new(), Encoding::Json, Vec::new())),
            encoder: Encoder::new(record_type, &Rules::default(), |_| true),
            workspace: Workspace::new(random::nonces().map_err(of_system)?),
            extent: Extent::default(),
            has_failed: false,
        })
    }

    /// Adds a record, whose fields may have the names of either specification. They are converted to the file's record
    /// type, and those that it has no place for are left out.
    ///
    /// A record is refused if it has no time, a name that neither specification knows, or a number or a time that
    /// cannot be read. Nothing of it is written then, and the writer can go on. After any other error it cannot.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        self.check_output()?;
        for (name, _) in record.fields() {
            Field::any(name).map_err(refused)?;
        }
        let mut request = crate::base::record::Record::default();
        let flaws = self.decoder.decode(&record.to_json()).map_err(refused)?.to_record(&mut request);
        if flaws.values > 0 {
            let name = self.first_unreadable(record).unwrap_or("a field");
            return Err(refused(format!("the value of {name} cannot be read; write it as its specification does")));
        }
        if request.number(Number::End).is_none() {
            return Err(refused(
                "the record has no time; set `date` and `time`, `timestamp-ns` or `timestamp-iso8601`",
            ));
        }

        let mut framed = Vec::new();
        let literal_lf_cr = false;
        self.envelope.container.frame(literal_lf_cr, &mut framed, |out| {
            self.encoder.encode(&request, &mut self.workspace, out);
        });
        if framed.len() > MAX_RECORD {
            return Err(refused(format!("the record is over the limit of {} MiB", MAX_RECORD >> 20)));
        }
        let written = match &mut self.body {
            Body::Plain(writer) => writer.write_all(&framed),
            Body::Archived { waiting, .. } => waiting.write_all(&framed),
        };
        self.has_failed = written.is_err();
        self.extent.add(self.encoder.billed(&request));
        written
    }

    /// Ends the file, flushes it, and returns the content of its sidecar.
    ///
    /// Save that as `NAME.metadata.json` beside the file. Only `cdni_v1` has room for a hash of its own, so the other
    /// containers cannot be verified without it.
    pub fn finish(self) -> io::Result<String> {
        self.check_output()?;
        let mut envelope = self.envelope;
        envelope.description.extent = Some(self.extent);
        let mut description = envelope.description.clone();
        let (sha256, mut out) = match self.body {
            Body::Plain(writer) => {
                let written = writer.finish(Some(self.extent))?;
                (written.sha256(), written.into_inner())
            }
            Body::Archived { out, waiting } => {
                description.container_type = Some(Container::Tar);
                let extension = envelope.container.extension(self.encoder.record_type().encoding);
                write_archive(out, &description, envelope, extension, waiting.into_inner()?)?
            }
        };
        out.flush()?;
        description.sha256 = Some(sha256);
        Ok(description.to_json())
    }

    fn check_output(&self) -> io::Result<()> {
        if self.has_failed {
            return Err(io::Error::other("an earlier write has failed, so the file lacks a record; begin another"));
        }
        Ok(())
    }

    fn first_unreadable<'r>(&mut self, record: &'r Record) -> Option<&'r str> {
        let is_unreadable = |&(name, value): &(&str, &str)| {
            let alone = self.decoder.decode(&Record::new().set(name, value).to_json());
            alone.is_ok_and(|row| row.to_record(&mut Default::default()).values > 0)
        };
        record.fields().find(is_unreadable).map(|(name, _)| name)
    }
}

impl<W: Write> std::fmt::Debug for Writer<W> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Writer").field("records", &self.extent.records).finish_non_exhaustive()
    }
}

/// Writes a `tar_v1` file whose one member has the records in `body`. Returns its SHA-256, and the output.
fn write_archive<W: Write>(
    out: W,
    description: &Description,
    mut envelope: Envelope,
    extension: &str,
    mut body: File,
) -> io::Result<(String, W)> {
    let body_length = body.stream_position()?;
    body.rewind()?;
    let id = random::new_id().map_err(of_system)?;
    let name = format!("{id}.{extension}");
    envelope.description.id = Some(id);
    let member = Member { name, has_sidecar: !envelope.container.describes_itself(), envelope, body_length };
    let gzip = Gzip::new(out, flate2::Compression::default());
    let written = container::write_tar(gzip, description, &[member], clock::now().0, body)?;
    Ok((written.sha256(), written.into_inner().finish()?))
}
