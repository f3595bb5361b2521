//! One stream's open body: takes records, and cuts files by time and size.

use std::collections::BTreeMap;
use std::io::{self, Sink, Write};
use std::path::PathBuf;

use sha2::{Digest, Sha256};

use super::{heartbeats, thinning};
use crate::base::rollup::Rollups;
use crate::base::time::{TimeSet, TimeSpan, Timestamp};
use crate::config::plan::Packaging;
use crate::edge::batch::Output;
use crate::format::container::{Addressee, Digesting, Gap, GapKind, Link, MOST_ARCHIVED};
use crate::state::ledger::{Body, Db, File, PASSED_ON, Part, Recipe, Stream};
use crate::state::spool::{body_path, name_of};
use crate::sys::clock;
use crate::sys::disk::Appends;
use crate::sys::error::Result;
use crate::sys::random;

/// Room for the remark or metadata that names a file's place in its stream.
const LINK_ALLOWANCE: u64 = 1300;
/// Room for one member's header, padding and sidecar in an archive.
const MEMBER_ALLOWANCE: u64 = 4096;
/// A body is written when it has this much in memory.
const WRITE_SIZE: usize = 64 << 10;
/// A file has at most this many gaps of one kind, each as wide as need be.
const MOST_GAPS: usize = 3;
const MOST_RELAYS: usize = 16;

/// What all outlets have done since the last commit.
pub struct Pending {
    /// The state folder, and its id.
    root: PathBuf,
    own_id: String,
    pub appends: Appends,
    pub closed: Vec<File>,
    /// By file id.
    pub digests: Vec<(String, Digesting<Sink>)>,
    /// How much they hold in memory.
    pub unwritten: usize,
}

impl Pending {
    pub fn new(root: PathBuf, own_id: String) -> Pending {
        Pending { root, own_id, appends: Appends::default(), closed: Vec::new(), digests: Vec::new(), unwritten: 0 }
    }

    /// A short name that tells nothing of the state folder's id, or of `what`.
    fn alias(&self, what: &str) -> String {
        hex::encode(&Sha256::digest(format!("{} {what}", self.own_id))[..6])
    }
}

/// What this process knows of a stream's body beyond the ledger's row.
pub struct Writer {
    packaging: Packaging,
    /// What a file holds besides its records.
    overhead: u64,
    /// The end of the body, not yet written to its file.
    unwritten: Vec<u8>,
    /// Of a body that is sealed in place, if all of it was written by this process.
    digest: Option<Digesting<Sink>>,
    /// Since the last commit.
    rollups: Rollups,
    /// Up to when the relayed sources are complete, for the files that this stream has been given.
    pub relay_watermark: Option<Timestamp>,
    /// The findings that it has passed on, once they have been loaded.
    pub passed_on: Option<BTreeMap<String, TimeSpan>>,
    has_changed: bool,
    has_new_packaging: bool,
    has_new_findings: bool,
}

impl Writer {
    pub fn new(packaging: Packaging) -> Writer {
        Writer {
            overhead: packaging.envelope.file_length(0) + LINK_ALLOWANCE,
            packaging,
            unwritten: Vec::new(),
            digest: None,
            rollups: Rollups::default(),
            relay_watermark: None,
            passed_on: None,
            has_changed: false,
            has_new_packaging: false,
            has_new_findings: false,
        }
    }

    pub fn for_new_stream(packaging: Packaging) -> Writer {
        Writer { has_changed: true, has_new_packaging: true, ..Writer::new(packaging) }
    }

    pub fn has_changes(&self) -> bool {
        self.has_changed
    }

    pub fn is_streaming(&self) -> bool {
        self.packaging.is_streaming
    }

    /// Whether a file with no records has a way to travel.
    pub fn can_be_empty(&self) -> bool {
        !self.packaging.needs_records
    }

    /// Whether the body has anything that its partner should hear of.
    pub fn has_news(&self, stream: &Stream) -> bool {
        let body = &stream.body;
        let has_gaps = !body.gaps.is_empty() || !body.mended.is_empty() || thinning::has_news(stream);
        body.length > 0 || (self.can_be_empty() && has_gaps)
    }

    pub fn save(&mut self, db: &Db, stream: &Stream) -> Result<()> {
        if std::mem::take(&mut self.has_changed) {
            db.put_stream(stream, std::mem::take(&mut self.has_new_packaging).then_some(&self.packaging))?;
        }
        if let Some(findings) = self.passed_on.as_ref().filter(|_| self.has_new_findings) {
            db.put(PASSED_ON, &stream.id.0, findings)?;
            self.has_new_findings = false;
        }
        db.add_rollups(stream.id.book(), &self.rollups.take())
    }
}

/// A stream, with all that is needed to write to it.
pub struct Outlet<'o> {
    pub stream: &'o mut Stream,
    pub writer: &'o mut Writer,
    pub pending: &'o mut Pending,
}

impl Outlet<'_> {
    pub fn has_news(&self) -> bool {
        self.writer.has_news(self.stream)
    }

    pub fn change(&mut self, change: impl FnOnce(&mut Stream)) {
        change(self.stream);
        self.writer.has_changed = true;
    }

    /// A change of format, transform or key closes the body, so that no file mixes two.
    pub fn set_packaging(&mut self, packaging: &Packaging) -> Result<()> {
        if self.writer.packaging != *packaging {
            if self.stream.body.length > 0 {
                self.close(clock::now())?;
            }
            self.writer.overhead = packaging.envelope.file_length(0) + LINK_ALLOWANCE;
            self.writer.packaging = packaging.clone();
            self.writer.has_changed = true;
            self.writer.has_new_packaging = true;
        }
        Ok(())
    }

    pub fn set_passed_on(&mut self, findings: BTreeMap<String, TimeSpan>) {
        self.writer.passed_on = Some(findings);
        self.writer.has_new_findings = true;
        self.writer.has_changed = true;
    }

    /// Declares a gap whose cause the books keep. It is mended when that has gone.
    pub fn declare(&mut self, kind: GapKind, times: TimeSpan) {
        self.change(|stream| {
            let mut all = TimeSet::default();
            all.extend(stream.body.gaps.extract_if(.., |gap| gap.kind == kind).map(|gap| gap.times()));
            all.insert(times);
            all.shrink_to(MOST_GAPS);
            stream.body.gaps.extend(all.spans().iter().map(|&times| Gap::new(kind, times)));
        });
    }

    /// Declares a gap that nothing can make good.
    pub fn declare_lasting(&mut self, kind: GapKind, times: TimeSpan) {
        self.declare(kind, times);
        self.note_lasting(kind, times);
    }

    /// Takes note that nothing can make good a gap that has been declared.
    pub fn note_lasting(&mut self, kind: GapKind, times: TimeSpan) {
        self.change(|stream| stream.lasting.entry(kind).or_default().insert(times));
    }

    /// Notes the relays that the body's records have come through.
    pub fn pass_via(&mut self, relays: &[String]) {
        let is_plain = |relay: &&String| relay.len() < 254 && relay.bytes().all(|byte| byte.is_ascii_graphic());
        for relay in relays.iter().filter(is_plain) {
            if !self.stream.body.via.contains(relay) && self.stream.body.via.len() < MOST_RELAYS {
                self.change(|stream| stream.body.via.push(relay.clone()));
            }
        }
    }

    /// How many more bytes of records the file can take.
    fn room_in_file(&self) -> u64 {
        let body = &self.stream.body;
        let overhead = self.writer.overhead;
        let used = match self.writer.packaging.members {
            None => overhead + body.parts.first().map_or(0, |part| part.length),
            Some(_) if body.parts.len() >= MOST_ARCHIVED => return 0,
            Some(_) => (body.parts.len() as u64 + 2) * (overhead + MEMBER_ALLOWANCE) + body.length,
        };
        self.writer.packaging.cut.maximum_size.saturating_sub(used)
    }

    /// The same of its last part. Only an archive has more than one.
    fn room_in_part(&self, now: Timestamp) -> u64 {
        let Some(part) = self.stream.body.parts.last() else { return 0 };
        match &self.writer.packaging.members {
            None => u64::MAX,
            Some(members) if part.opened.0 / members.interval != now.0 / members.interval => 0,
            Some(members) => members.maximum_size.saturating_sub(self.writer.overhead + part.length),
        }
    }

    /// Adds a batch's records. A file always takes one record, however large that is.
    pub fn append(&mut self, output: &mut Output, now: Timestamp) -> Result<()> {
        let mut records = &output.records[..];
        let mut start = 0;
        self.writer.has_changed = true;
        if let Some((count, times)) = output.left_out {
            thinning::note_left_out(self.stream, count, times);
        }
        while let Some(&(first_end, _)) = records.first() {
            self.make_room((first_end - start) as u64, now)?;
            let room = self.room_in_file().min(self.room_in_part(now));
            let count = records.partition_point(|&(end, _)| (end - start) as u64 <= room).max(1);
            let (taken, rest) = records.split_at(count);
            let bytes = &output.data[start..taken[count - 1].0];
            if let Some(part) = self.stream.body.parts.last_mut() {
                taken.iter().for_each(|&(_, billed)| part.extent.add(billed));
                part.ccid.merge(&output.ccid);
                part.length += bytes.len() as u64;
            }
            self.push(bytes)?;
            records = rest;
            start += bytes.len();
        }
        self.writer.rollups.take_from(&mut output.rollups);
        Ok(())
    }

    /// Begins a file or a part, if the next record needs one.
    fn make_room(&mut self, length: u64, now: Timestamp) -> Result<()> {
        if self.room_in_file() < length && self.stream.body.length > 0 {
            self.close(now)?;
        }
        if self.stream.body.length == 0 && self.writer.packaging.seals_in_place() {
            let mut envelope = self.writer.packaging.envelope.clone();
            self.stream.body.id = Some(random::new_id()?);
            envelope.description.id.clone_from(&self.stream.body.id);
            self.writer.digest = Some(Digesting::new(io::sink()));
            self.push(envelope.head().as_bytes())?;
        }
        if self.room_in_part(now) < length {
            self.stream.body.parts.push(Part { opened: now, ..Part::default() });
        }
        Ok(())
    }

    fn push(&mut self, bytes: &[u8]) -> Result<()> {
        if bytes.len() >= WRITE_SIZE {
            self.write()?;
            self.stream.body.length += bytes.len() as u64;
            return self.write_end(bytes);
        }
        self.stream.body.length += bytes.len() as u64;
        self.writer.unwritten.extend_from_slice(bytes);
        self.pending.unwritten += bytes.len();
        if self.writer.unwritten.len() >= WRITE_SIZE { self.write() } else { Ok(()) }
    }

    /// Writes what the body has in memory. Only then is its checksum current.
    pub fn write(&mut self) -> Result<()> {
        let mut bytes = std::mem::take(&mut self.writer.unwritten);
        if !bytes.is_empty() {
            self.write_end(&bytes)?;
            self.pending.unwritten -= bytes.len();
            bytes.shrink_to(4 * bytes.len());
            bytes.clear();
            self.writer.unwritten = bytes;
        }
        Ok(())
    }

    fn write_end(&mut self, bytes: &[u8]) -> Result<()> {
        let Stream { id, sequence, body, .. } = self.stream;
        let mut crc32 = crc32fast::Hasher::new_with_initial(body.crc32);
        crc32.update(bytes);
        body.crc32 = crc32.finalize();
        // Writing to a sink cannot fail.
        self.writer.digest.iter_mut().for_each(|digest| _ = digest.write(bytes));
        let path = body_path(&self.pending.root, *id, *sequence);
        self.pending.appends.write(&path, body.length - bytes.len() as u64, bytes)
    }

    /// Whether the body's interval is over. A clock that steps back ends it too.
    pub fn is_due(&self, now: Timestamp) -> bool {
        let interval = self.writer.packaging.cut.interval;
        now.0 / interval != self.stream.body.opened.0 / interval && (self.has_news() || self.writer.can_be_empty())
    }

    /// Fixes the file's id, name and place in the stream. It takes effect with the next commit.
    pub fn close(&mut self, now: Timestamp) -> Result<()> {
        self.write()?;
        heartbeats::take_excess(self.stream).iter().for_each(|gap| self.declare(gap.kind, gap.times()));
        thinning::declare(self.stream, self.stream.watermark.unwrap_or(now).max(now));
        let body = std::mem::replace(&mut self.stream.body, Body { opened: now, ..Body::default() });
        let whole = body.whole();
        let stream = &mut *self.stream;
        stream.gaps += body.losses();
        stream.total_records += whole.extent.records;
        stream.total_bytes = stream.total_bytes.saturating_add(whole.extent.bytes);
        if now < body.opened {
            // The clock has stepped back, so the earlier files reach past the opening of those to come.
            stream.note_outliers_in_all_files(TimeSpan::new(now, body.opened));
        }
        let of_gaps = body.gaps.iter().map(|gap| Some(gap.times()));
        let touched = TimeSpan::around(of_gaps.chain([whole.extent.billed.map(TimeSpan::from_nanos)]));
        if let Some(times) = touched.filter(|times| Some(times.first) < stream.highest_watermark || times.last > now) {
            stream.note_outliers((stream.sequence, stream.sequence), times);
        }
        let is_heartbeat = self.writer.is_streaming() && whole.extent.records == 0;
        let recalled = heartbeats::recall(stream, &body, is_heartbeat);
        let link = Link { recalled, ..self.link(&body, now) };
        let id = body.id.clone().map_or_else(random::new_id, Ok)?;
        let packaging = &self.writer.packaging;
        self.pending.digests.extend(self.writer.digest.take().map(|digest| (id.clone(), digest)));
        self.pending.closed.push(File {
            stream: self.stream.id,
            sequence: self.stream.sequence,
            name: name_of(packaging, &packaging.cut, &whole, &id),
            id,
            extent: whole.extent,
            gaps: body.gaps.clone(),
            mended: body.mended.clone(),
            sealed: now,
            size: body.length,
            is_messages: packaging.is_streaming,
            recipe: Some(Box::new(Recipe { packaging: packaging.clone(), body, link })),
            ..File::default()
        });
        self.change(|stream| {
            stream.highest_watermark = stream.highest_watermark.max(stream.watermark);
            stream.sequence = stream.sequence.next();
        });
        Ok(())
    }

    /// The link of a body that is closing. The sealer adds the previous file's digest.
    fn link(&self, body: &Body, now: Timestamp) -> Link {
        let stream = &self.stream;
        let packaging = &self.writer.packaging;
        let addressee = Addressee {
            sender: self.pending.alias(&format!("node {}", packaging.node)),
            partner: self.pending.alias(&format!("partner {}", stream.partner)),
            scope: stream.scope.as_ref().map(|scope| self.pending.alias(&format!("scope {}", scope.id.0))),
        };
        Link {
            stream: stream.uuid.clone(),
            sequence: stream.sequence,
            node: packaging.node.clone(),
            previous: None,
            total_records: stream.total_records,
            total_bytes: stream.total_bytes,
            opened: body.opened,
            closed: now,
            watermark: stream.watermark,
            gaps: body.gaps.clone(),
            mended: body.mended.clone(),
            recalled: Vec::new(),
            via: body.via.iter().cloned().chain(packaging.is_relay.then(|| packaging.node.clone())).collect(),
            addressee: Some(addressee),
            outliers: Some(stream.outliers.clone()),
        }
    }
}

#[cfg(test)]
mod tests;
