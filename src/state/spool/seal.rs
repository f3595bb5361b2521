//! Turns a closed body into its file: wrapped, hashed, compressed and synced.
//!
//! A body that began with its file's head is given the ending and a second name. Any other is copied.

use std::io::{self, BufReader, BufWriter, Read, Sink, Write};
use std::path::Path;

use flate2::Compression;
use sha2::{Digest, Sha256};

use super::paths::{body_path, damaged, file_path};
use crate::config::plan::{Cut, Delivery, Packaging, Plan};
use crate::format::container::{self, Container, Description, Digesting, Envelope, Member, NameParts, Writer};
use crate::state::folder::{Sleeper, State};
use crate::state::ledger::{Body, Db, File, FileState, Part, Recipe};
use crate::sys::crc::Checked;
use crate::sys::disk;
use crate::sys::disk::Appends;
use crate::sys::error::{Doing, Result};
use crate::sys::mutex::lock;
use crate::sys::watchdog::Beating;

const BUFFER: usize = 256 << 10;
/// Level 2 takes half the CPU of the usual 6, for files a sixth larger.
const GZIP_LEVEL: u32 = 2;
/// Small files share a sync and a commit, until they are this large together.
const GROUP_SIZE: u64 = 16 << 20;

/// Seals every closed body, each stream's in order. Returns how many there were.
pub fn seal_all(state: &State) -> Result<usize> {
    let mut count = 0;
    loop {
        let files = state.ledger.read(|db| db.next_to_seal())?;
        if files.is_empty() || state.is_stopping() {
            return Ok(count);
        }
        count += files.len();
        let mut files = files.into_iter().peekable();
        while files.peek().is_some() {
            let mut appends = Appends::default();
            let mut group = Vec::new();
            let mut size = 0;
            let mut outcome = Ok(());
            // Those before one that fails are still sealed: their delivery may make the room that it needs.
            while let Some(file) = files.next_if(|_| size < GROUP_SIZE && outcome.is_ok()) {
                size += file.size;
                outcome = seal(state, file, &mut appends).map(|file| group.push(file));
            }
            disk::crash_point("seal-written");
            appends.sync(&state.folder)?;
            disk::crash_point("seal-synced");
            let plan = state.plan();
            state.ledger.write(|db| group.iter_mut().try_for_each(|file| publish(db, &plan, file)))?;
            disk::crash_point("seal-recorded");
            for file in group {
                state.wake(Sleeper::Delivery(file.stream));
                disk::remove(&body_path(&state.folder, file.stream, file.sequence))?;
            }
            outcome?;
        }
    }
}

/// Writes a file beside its body. Nobody reads it until the ledger says that it is sealed.
fn seal(state: &State, mut file: File, appends: &mut Appends) -> Result<File> {
    let source = body_path(&state.folder, file.stream, file.sequence);
    let target = file_path(&state.folder, &file);
    let recipe =
        file.recipe.take().ok_or_else(|| damaged(&source, "cannot be finished, since the ledger does not say how"))?;
    let Recipe { packaging, body, mut link } = *recipe;
    link.previous = state
        .ledger
        .read(|db| db.file(file.stream, file.sequence.previous()))?
        .map(|previous| previous.sha256)
        .filter(|sha256| !sha256.is_empty());
    let mut description = Description {
        id: Some(file.id.clone()),
        extent: Some(file.extent),
        link: Some(link),
        container_type: Some(packaging.container()),
        ..packaging.envelope.description.clone()
    };

    if body.id.is_some() {
        // An earlier try may have left its ending.
        if !disk::cut_back(&source, body.length)? {
            return Err(damaged(&source, "is missing or cut short"));
        }
        let known = lock(&state.digests).remove(&file.id);
        let digest = known.map_or_else(|| digest_of(&source, &body), Ok)?;
        let envelope = Envelope { description: description.clone(), ..packaging.envelope.clone() };
        let ended = Writer::resume(digest.onto(Vec::new()), &envelope).finish(None).doing("end", source.display())?;
        file.sha256 = ended.sha256();
        file.length = ended.length();
        file.size = ended.length();
        let ending = ended.into_inner();
        let mut crc32 = crc32fast::Hasher::new_with_initial(body.crc32);
        crc32.update(&ending);
        file.crc32 = crc32.finalize();
        appends.write(&source, body.length, &ending)?;
        appends.link(&source, &target)?;
    } else {
        let mut out = Checked::new(disk::create(&target)?);
        let written = read_body(&source, &body, |records| {
            write_file(&mut out, &packaging, &description, &body, records).doing("write", target.display())
        });
        (file.sha256, file.length) = written.inspect_err(|_| _ = disk::remove(&target))?;
        appends.add_new(&target);
        file.size = out.inner.metadata().doing("measure", target.display())?.len();
        file.crc32 = out.crc32();
    }

    description.sha256 = Some(file.sha256.clone());
    Ok(File {
        state: FileState::Sealed,
        sealed: state.stamp(),
        is_compressed: packaging.is_compressed,
        media_type: packaging.media_type,
        has_sidecar: packaging.cut.has_sidecar,
        description: Some(Box::new(description)),
        ..file
    })
}

fn digest_of(path: &Path, body: &Body) -> Result<Digesting<Sink>> {
    read_body(path, body, |bytes| {
        let mut digest = Digesting::new(io::sink());
        io::copy(&mut BufReader::with_capacity(BUFFER, bytes), &mut digest).doing("read", path.display())?;
        Ok(digest)
    })
}

/// Lets `read` take a body to its end, and fails if that was not as the ledger has it.
fn read_body<T>(path: &Path, body: &Body, read: impl FnOnce(&mut dyn Read) -> Result<T>) -> Result<T> {
    let bytes: Box<dyn Read> = match std::fs::File::open(path) {
        _ if body.length == 0 => Box::new(io::empty()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(damaged(path, "is missing")),
        file => Box::new(file.doing("open", path.display())?),
    };
    let mut bytes = Checked::new(Beating(bytes).take(body.length));
    let outcome = read(&mut bytes)?;
    if bytes.crc32() == body.crc32 { Ok(outcome) } else { Err(damaged(path, "does not match its checksum")) }
}

/// Records a sealed file. In a feed it gets its page now, so that an archive never changes.
fn publish(db: &Db, plan: &Plan, file: &mut File) -> Result<()> {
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
                body.opened.0,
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
            wrap(container::Gzip::new(&mut out, Compression::new(GZIP_LEVEL)), packaging, description, body, records)?;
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

/// The name of a file, or of a member of an archive.
pub fn name_of(packaging: &Packaging, cut: &Cut, part: &Part, id: &str) -> String {
    cut.template.render(&NameParts {
        created: part.opened.0,
        first: part.extent.first,
        last: part.extent.last,
        source: &packaging.node,
        account: packaging.envelope.description.account_id.as_deref(),
        id,
        ccid: part.ccid.name(),
    })
}
