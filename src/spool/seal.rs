//! Turns a closed body into its file: wrapped, hashed, compressed and synced.

use std::io::{self, BufReader, BufWriter, Read, Write};

use flate2::write::GzEncoder;
use flate2::{Compression, CrcReader, CrcWriter};
use sha2::{Digest, Sha256};

use super::outlet::name_of;
use super::{body_path, damaged, file_path};
use crate::container::{self, Container, Description, Digesting, Envelope, Member, Writer};
use crate::error::{Doing, Result};
use crate::ledger::{Body, File, FileState, Part};
use crate::plan::{Delivery, Packaging};
use crate::pulse::Beating;
use crate::state::{Sleeper, State};
use crate::{disk, system};

const BUFFER: usize = 256 << 10;
/// Level 2 takes half the CPU of the usual 6, for files a sixth larger.
const GZIP_LEVEL: u32 = 2;

/// Seals every closed body, each stream's in order. Returns how many there were.
pub fn seal_all(state: &State) -> Result<usize> {
    let mut count = 0;
    loop {
        let files = state.ledger.read(|db| db.next_to_seal())?;
        if files.is_empty() || state.is_stopping() {
            return Ok(count);
        }
        count += files.len();
        files.into_iter().try_for_each(|file| seal(state, file))?;
    }
}

fn seal(state: &State, mut file: File) -> Result<()> {
    let (source, target) = (body_path(&state.folder, file.stream, file.sequence), file_path(&state.folder, &file));
    let mut recipe = file.recipe.take().ok_or_else(|| damaged(&source, "has no recipe in the ledger"))?;
    recipe.link.previous = state
        .ledger
        .read(|db| db.file(file.stream, file.sequence - 1))?
        .map(|previous| previous.sha256)
        .filter(|sha256| !sha256.is_empty());
    let packaging = &recipe.packaging;
    let mut description = Description {
        id: Some(file.id.clone()),
        extent: Some(file.extent),
        link: Some(recipe.link.clone()),
        ..packaging.envelope.description.clone()
    };
    description.container_type = Some(packaging.container());

    let body: Box<dyn Read> = match std::fs::File::open(&source) {
        _ if recipe.body.length == 0 => Box::new(io::empty()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(damaged(&source, "is missing")),
        body => Box::new(body.doing("open", source.display())?),
    };
    let mut body = CrcReader::new(Beating(body).take(recipe.body.length));
    let temporary = target.with_extension("part");
    let out = disk::create(&temporary)?;
    let mut checked = CrcWriter::new(&out);
    let written = write_file(&mut checked, packaging, &description, &recipe.body, &mut body);
    if written.is_err() {
        disk::remove(&temporary)?;
    }
    (file.sha256, file.length) = written.doing("write", temporary.display())?;
    if body.crc().sum() != recipe.body.crc32 {
        return Err(damaged(&source, "does not match its checksum"));
    }
    disk::sync(&out, &temporary)?;
    disk::crash_point("seal-written");
    disk::rename(&temporary, &target)?;
    disk::crash_point("seal-renamed");

    description.sha256 = Some(file.sha256.clone());
    file = File {
        state: FileState::Sealed,
        sealed: system::steady_now(),
        size: out.metadata().doing("measure", target.display())?.len(),
        crc32: checked.crc().sum(),
        is_compressed: packaging.is_compressed,
        media_type: packaging.media_type.clone(),
        has_sidecar: packaging.cut.has_sidecar,
        description: Some(Box::new(description)),
        ..file
    };
    publish(state, &mut file)?;
    disk::crash_point("seal-recorded");
    state.wake(Sleeper::Delivery(file.stream));
    disk::remove(&source)
}

/// Records a sealed file. In a feed it gets its page now, so that an archive never changes.
fn publish(state: &State, file: &mut File) -> Result<()> {
    let plan = state.plan();
    state.ledger.write(|db| {
        let (partner, name) = db.stream_name(file.stream)?;
        let destination = plan.destination(&partner, &name);
        let archive_size = match destination.map(|destination| &destination.delivery) {
            Some(Delivery::Feed { archive_size, .. }) => Some(*archive_size),
            // A feed that is out of the config may come back.
            None => Some(100),
            Some(_) => None,
        };
        if let Some(archive_size) = archive_size {
            // A feed has room for a sidecar, so a file that cannot describe itself always gets one.
            let is_bare = file
                .description
                .as_ref()
                .and_then(|description| description.container_type)
                .is_some_and(|container| !container.describes_itself());
            file.has_sidecar |= is_bare && destination.is_some();
            let (page, count) = db.last_page(file.stream)?;
            file.page = page + u64::from(page == 0 || count >= archive_size);
        }
        db.put_file(file)
    })
}

/// Writes a whole file from its body. Returns its SHA-256 and its length, both before compression.
pub fn write_file(
    out: impl Write,
    packaging: &Packaging,
    description: &Description,
    body: &Body,
    records: impl Read,
) -> io::Result<(String, u64)> {
    fn wrap<W: Write>(
        out: W,
        packaging: &Packaging,
        description: &Description,
        body: &Body,
        records: impl Read,
    ) -> io::Result<Digesting<W>> {
        let mut records = BufReader::with_capacity(BUFFER, records);
        if packaging.container() == Container::Tar {
            return container::write_tar(
                out,
                description,
                &members(packaging, description, body),
                body.opened,
                records,
            );
        }
        let mut writer =
            Writer::begin(out, &Envelope { description: description.clone(), ..packaging.envelope.clone() })?;
        io::copy(&mut records, &mut writer)?;
        writer.finish(None)
    }
    let mut out = BufWriter::with_capacity(BUFFER / 4, out);
    let summary = if packaging.is_compressed {
        let written =
            wrap(GzEncoder::new(&mut out, Compression::new(GZIP_LEVEL)), packaging, description, body, records)?;
        let summary = (written.sha256(), written.length());
        written.into_inner().finish()?;
        summary
    } else {
        let written = wrap(&mut out, packaging, description, body, records)?;
        (written.sha256(), written.length())
    };
    out.flush()?;
    Ok(summary)
}

fn members(packaging: &Packaging, archive: &Description, body: &Body) -> Vec<Member> {
    let Some(cut) = &packaging.members else { return Vec::new() };
    let member = |(index, part): (usize, &Part)| {
        // From the archive's id, so that sealing again gives the same bytes.
        let digest = Sha256::digest(format!("{}/{index}", archive.id.as_deref().unwrap_or_default()));
        let id = uuid::Builder::from_random_bytes(std::array::from_fn(|at| digest[at])).into_uuid().to_string();
        let description =
            Description { id: Some(id.clone()), extent: Some(part.extent), ..packaging.envelope.description.clone() };
        Member {
            name: name_of(packaging, cut, part, &id),
            envelope: Envelope { description, ..packaging.envelope.clone() },
            body_length: part.length,
            has_sidecar: cut.has_sidecar,
        }
    };
    body.parts.iter().enumerate().map(member).collect()
}
