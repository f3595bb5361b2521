//! All that a source's manifests have added up to, in parts that a fresh ledger can take in place of them.
//!
//! It holds only what is stored. What a puller has seen is left out, since some of that may still wait in one inbox.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use crate::base::id::Arrival;
use crate::base::rollup::Sheet;
use crate::state::ledger::collector::chain::{Chain, Stretch};
use crate::state::ledger::collector::chains::Mend;
use crate::state::ledger::collector::erasures::{ERASURES, Erasure};
use crate::state::ledger::collector::finding::Finding;
use crate::state::ledger::collector::lanes::{Lane, STORED_LANES, lane_name};
use crate::state::ledger::collector::logs::LogsPart;
use crate::state::ledger::collector::manifests::{EXPECTED, JOURNALS, SNAPSHOTS, expected_key};
use crate::state::ledger::collector::pack::Pack;
use crate::state::ledger::collector::refused::Refused;
use crate::state::ledger::collector::replaced::Replaced;
use crate::state::ledger::collector::segments::{KEPT_FROM, Segment};
use crate::state::ledger::collector::summed::{ROLLUPS_FROM, UNSUMMED};
use crate::state::ledger::db::{Db, damaged, from_json};
use crate::state::ledger::rollups::{ALL_BUCKETS, Book};
use crate::sys::error::Result;

/// A stream's stretches, mends and packs follow its chain.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SnapshotPart {
    Chain(Box<Chain>),
    Stretch(Box<Stretch>),
    Mend(Mend),
    /// In base 64.
    Pack(String),
    Finding(Finding),
    Segment(Segment),
    Replaced(Replaced),
    Erasure(String, Box<Erasure>),
    Refused(Refused),
    Lane(String, Lane),
    Logs(LogsPart),
    Nodes(Vec<String>),
    /// Those that one collector of a shared store expects.
    NodesOf(String, Vec<String>),
    KeptFrom(u64),
    Rollups(Sheet),
    ErasedSums(Sheet),
    RollupsFrom(u64),
    /// The name of a segment that is not in the rollups.
    Unsummed(String),
    /// The last part, with the number of the last manifest that the snapshot covers.
    End(u64),
}

impl Db<'_> {
    /// Returns the number of the last manifest that it covers.
    pub fn export_snapshot(&self, source: &str, mut write: impl FnMut(SnapshotPart) -> Result<()>) -> Result<u64> {
        for chain in self.chains(source)? {
            write(SnapshotPart::Chain(Box::new(chain.clone())))?;
            self.each("SELECT data FROM stretches WHERE chain = ?", [chain.id.0], |row| {
                write(SnapshotPart::Stretch(from_json(row, 0)?))
            })?;
            self.each("SELECT data FROM mends WHERE chain = ?", [chain.id.0], |row| {
                write(SnapshotPart::Mend(from_json(row, 0)?))
            })?;
            self.each_pack(&chain, |pack| write(SnapshotPart::Pack(BASE64_STANDARD.encode(pack.to_bytes()))))?;
        }
        self.each("SELECT data FROM segments WHERE source = ? ORDER BY rowid", [source], |row| {
            write(SnapshotPart::Segment(from_json(row, 0)?))
        })?;
        let replaced = self.replaced()?.into_iter().filter(|replaced| replaced.segment.source == source);
        replaced.map(SnapshotPart::Replaced).try_for_each(&mut write)?;
        for (id, erasure) in self.all(ERASURES)? {
            write(SnapshotPart::Erasure(id, Box::new(erasure)))?;
        }
        self.findings_of(source)?.into_iter().map(SnapshotPart::Finding).try_for_each(&mut write)?;
        self.refused(source)?.iter().map(Refused::mirrored).map(SnapshotPart::Refused).try_for_each(&mut write)?;
        for (name, lane) in self.all(STORED_LANES)? {
            if let Some(key) = name.strip_prefix(&lane_name(source, "")) {
                write(SnapshotPart::Lane(key.to_owned(), lane))?;
            }
        }
        self.export_logs(source, |part| write(SnapshotPart::Logs(part)))?;
        self.get(EXPECTED, source)?.into_iter().map(SnapshotPart::Nodes).try_for_each(&mut write)?;
        for (collector, nodes) in self.expected_by_collectors(source)? {
            write(SnapshotPart::NodesOf(collector, nodes))?;
        }
        self.get(KEPT_FROM, source)?.into_iter().map(SnapshotPart::KeptFrom).try_for_each(&mut write)?;
        self.each_sheet(Book::Collected(source), ALL_BUCKETS, |sheet| write(SnapshotPart::Rollups(sheet)))?;
        self.each_sheet(Book::Erased(source), ALL_BUCKETS, |sheet| write(SnapshotPart::ErasedSums(sheet)))?;
        self.get(ROLLUPS_FROM, source)?.into_iter().map(SnapshotPart::RollupsFrom).try_for_each(&mut write)?;
        self.each("SELECT name FROM unsummed CROSS JOIN segments ON name = key WHERE source = ?", [source], |row| {
            write(SnapshotPart::Unsummed(row.get(0)?))
        })?;
        let last = self.last_manifest(source)?;
        write(SnapshotPart::End(last))?;
        Ok(last)
    }

    /// Whether the ledger has nothing of a source that a snapshot would have to be reconciled with.
    pub fn can_import_snapshot(&self, source: &str) -> Result<bool> {
        Ok(self.last_manifest(source)? == 0 && self.unstored(source, Arrival(i64::MAX), 1)?.is_empty())
    }

    /// `chain` is the one that the parts before this have left open.
    pub fn import_snapshot_part(&self, source: &str, chain: &mut Chain, part: SnapshotPart) -> Result<()> {
        match part {
            SnapshotPart::Chain(theirs) => {
                *chain = Chain { id: self.new_chain_id()?, open_pack: None, ..*theirs };
                self.put_chain(chain)
            }
            SnapshotPart::Stretch(stretch) => self.put_stretch(chain, &stretch),
            SnapshotPart::Mend(mend) => self.put_mend(chain, &mend),
            SnapshotPart::Pack(text) => {
                let bytes = BASE64_STANDARD.decode(text).map_err(damaged)?;
                self.add_pack(chain, &Pack::from_bytes(&bytes).map_err(damaged)?)
            }
            SnapshotPart::Finding(finding) => self.put_finding(&finding),
            SnapshotPart::Segment(segment) => self.put_segment(&segment),
            SnapshotPart::Replaced(replaced) => self.put_replaced(&replaced),
            SnapshotPart::Erasure(id, erasure) => self.put_erasure(&id, &erasure),
            SnapshotPart::Refused(refused) => self.mirror_refused(&refused),
            SnapshotPart::Lane(key, lane) => {
                self.put(STORED_LANES, &lane_name(source, &key), &lane)?;
                self.put_lane(source, &key, &lane)
            }
            SnapshotPart::Logs(part) => self.import_logs_part(source, part),
            SnapshotPart::Nodes(nodes) => self.put(EXPECTED, source, &nodes),
            SnapshotPart::NodesOf(collector, nodes) => self.put(EXPECTED, &expected_key(source, &collector), &nodes),
            SnapshotPart::KeptFrom(day) => self.put(KEPT_FROM, source, &day),
            SnapshotPart::Rollups(sheet) => self.put_sheet(Book::Collected(source), &sheet),
            SnapshotPart::ErasedSums(sheet) => self.put_sheet(Book::Erased(source), &sheet),
            SnapshotPart::RollupsFrom(day) => self.put(ROLLUPS_FROM, source, &day),
            SnapshotPart::Unsummed(name) => self.put(UNSUMMED, &name, &None),
            SnapshotPart::End(last) => {
                self.put(JOURNALS, source, &last)?;
                self.put(SNAPSHOTS, source, &last)
            }
        }
    }
}
