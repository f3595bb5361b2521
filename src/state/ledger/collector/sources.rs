//! What a collector has had from each source, whether it waits, is stored or has settled.

use serde::Serialize;

use crate::base::time::Timestamp;
use crate::state::ledger::collector::received::Received;
use crate::state::ledger::collector::refused::Refused;
use crate::state::ledger::db::Db;
use crate::sys::error::Result;

#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct SourceTotals {
    pub files: u64,
    pub records: u64,
    pub dropped_records: u64,
    pub bad_values: u64,
    pub foreign_records: u64,
    /// These three are of a CDN's own logs: the requests that were dropped for their id, time and size, the lines that
    /// could not be read when they came, and the requests that no client made.
    pub repeated_records: u64,
    pub rejected_lines: u64,
    pub hop_records: u64,
    /// Verified, and not in the store yet.
    pub backlog_files: u64,
}

/// A known file that has another's id, or its place in a stream.
pub struct Rival {
    pub id: String,
    pub sha256: String,
    /// For people.
    pub name: String,
}

impl Db<'_> {
    /// The sources that any file has come from, and those of a shared store's other collectors.
    pub fn sources(&self) -> Result<Vec<String>> {
        // A key of `expected` may have a collector after the source's name.
        let sql = "SELECT source FROM chains UNION SELECT substr(key, 1, instr(key || ' ', ' ') - 1) FROM expected
            UNION SELECT source FROM received INDEXED BY received_unstored WHERE NOT stored ORDER BY 1";
        self.rows(sql, [], |row| Ok(row.get(0)?))
    }

    pub fn source_totals(&self, source: &str) -> Result<SourceTotals> {
        let sql = "SELECT count(*), sum(records), sum(dropped) FROM received INDEXED BY received_unstored
            WHERE NOT stored AND source = ?";
        let [files, records, dropped_records] = self.numbers(sql, [source])?;
        let mut totals =
            SourceTotals { files, records, dropped_records, backlog_files: files, ..SourceTotals::default() };
        for chain in self.chains(source)? {
            totals.files += chain.files;
            totals.records += chain.records;
            totals.dropped_records += chain.dropped;
            totals.bad_values += chain.bad_values;
            totals.foreign_records += chain.foreign;
            let logs = chain.logs.unwrap_or_default();
            totals.repeated_records += logs.repeats;
            totals.rejected_lines += logs.rejected;
            totals.hop_records += logs.hops;
        }
        Ok(totals)
    }

    /// The rows that have this file's id, or its place in a stream.
    pub(super) fn rival_rows(&self, file: &Received) -> Result<Vec<Received>> {
        let mut rows = Vec::from_iter(self.received(&file.source, &file.id)?);
        if let Some(link) = file.link() {
            let in_place = self.received_at(&file.source, &link.stream, link.sequence)?;
            rows.extend(in_place.filter(|other| other.id != file.id));
        }
        Ok(rows)
    }

    pub fn rival(&self, file: &Received) -> Result<Option<Rival>> {
        if let Some(Received { id, sha256, name, .. }) = self.rival_rows(file)?.into_iter().next() {
            return Ok(Some(Rival { id, sha256, name }));
        }
        let mut found = self.packed_by_id(&file.source, &file.id)?;
        if let (None, Some(link)) = (&found, file.link())
            && let Some(chain) = self.chain(&file.source, &link.stream)?
        {
            let sequence = link.sequence;
            if self.stretch_from(&chain, sequence)?.is_some_and(|stretch| sequence <= stretch.tail.sequence) {
                found = Some(self.packed_at(&chain, sequence)?);
            }
        }
        Ok(found.map(|file| Rival {
            name: format!("the stored file {}", file.id),
            sha256: hex::encode(file.sha256),
            id: file.id,
        }))
    }

    /// Lists a refused file, unless it is a bad copy of one that is known.
    pub fn add_refused(&self, file: &Refused) -> Result<()> {
        if let Some(id) = file.id.as_ref().filter(|_| !file.is_conflict)
            && (self.received(&file.source, id)?.is_some() || self.packed_by_id(&file.source, id)?.is_some())
        {
            return Ok(());
        }
        self.put_refused(file)
    }

    /// The latest watermark of a source's streams.
    pub fn latest_watermark(&self, source: &str) -> Result<Option<Timestamp>> {
        Ok(self.chains(source)?.iter().filter_map(|chain| chain.watermark.max(chain.promised)).max())
    }
}
