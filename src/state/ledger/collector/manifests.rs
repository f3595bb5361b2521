//! The commits of a shared store, and how this ledger comes to mirror them.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::base::id::Arrival;
use crate::base::rollup::Sheet;
use crate::base::time::Nanos;
use crate::base::traffic::ResponseTimes;
use crate::state::ledger::collector::decisions::{Acceptance, RETIRED, Retirement};
use crate::state::ledger::collector::erasures::{Erasure, FENCES};
use crate::state::ledger::collector::received::Received;
use crate::state::ledger::collector::refused::Refused;
use crate::state::ledger::collector::replaced::Rewrite;
use crate::state::ledger::collector::segments::Segment;
use crate::state::ledger::collector::summed::UNSUMMED;
use crate::state::ledger::db::Db;
use crate::state::ledger::records::{SINGLES, Single, Table, from_record};
use crate::state::ledger::rollups::Book;
use crate::sys::error::Result;

/// Where the store is that this ledger catalogues.
pub const STORE: Single<String> = Single::new("store");
/// Whether the bucket has been seen to refuse a second creation of an object.
pub const IS_PROBED: Single<bool> = Single::new("probed");
/// The number of the last manifest that has been applied, by journal.
pub const JOURNALS: Table<str, u64> = Table::new("journals");
/// The number of the last manifest that a snapshot is known to cover, by journal.
pub const SNAPSHOTS: Table<str, u64> = Table::new("snapshots");
/// The nodes that a source is expected to have: by source, or in a shared store by [`expected_key`].
pub const EXPECTED: Table<str, Vec<String>> = Table::new("expected");
/// By `tip` and the journal's name.
const TIPS: Table<str, Tip> = Table::new(SINGLES);

/// Collectors that share a source may each expect a part of its nodes.
pub fn expected_key(source: &str, collector: &str) -> String {
    format!("{source} {collector}")
}

/// The last manifest that has been applied, so that another in its place is noticed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tip {
    pub number: u64,
    /// Of its bytes.
    pub sha256: String,
    /// When a listing says that it was written, once that has been seen.
    pub written: Option<Nanos>,
}

/// One commit in a source's journal, or in that of operators' decisions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Manifest {
    /// The id of the state folder that wrote it.
    pub writer: String,
    /// Its `node`, which outlasts a state folder. Format 1 did not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub collector: Option<String>,
    pub segments: Vec<Segment>,
    /// The files whose records are in those segments.
    pub files: Vec<Received>,
    /// The sums of those records, or of the earlier segments that `summed` names.
    pub rollups: Vec<Sheet>,
    pub summed: Vec<String>,
    /// Of those records, for their collector's metrics.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_times: Option<ResponseTimes>,
    /// Whether its segments are of format 1, which had no rollups.
    #[serde(skip)]
    pub lacks_rollups: bool,
    /// The sums of records that have been erased.
    pub erased_sums: Vec<Sheet>,
    /// `rollup-retention` has removed the sums of the days before this one.
    pub rollups_from: Option<u64>,
    pub refused: Vec<Refused>,
    /// The nodes that the source is expected to have.
    pub nodes: Option<Vec<String>>,
    /// Retention has removed the days before this one.
    pub kept_from: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rewrite: Option<Rewrite>,
    /// The replaced segments whose files have been deleted, by name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deleted: Vec<String>,
    /// In a source's journal, they make the manifest a fence.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub erasures: Vec<(String, Erasure)>,
    pub accepted: Vec<(String, Acceptance)>,
    pub retired: Vec<(String, Retirement)>,
    /// Only in a journal's first: the id of a snapshot of the local store that the source was moved from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base: Option<String>,
}

/// What is marked as seen once a manifest has carried this fact.
fn shared_key(fact: &impl Serialize) -> String {
    format!("shared {}", hex::encode(&Sha256::digest(serde_json::json!(fact).to_string())[..16]))
}

impl Db<'_> {
    pub fn last_manifest(&self, journal: &str) -> Result<u64> {
        Ok(self.get(JOURNALS, journal)?.unwrap_or(0))
    }

    pub fn tip(&self, journal: &str) -> Result<Option<Tip>> {
        self.get(TIPS, &format!("tip {journal}"))
    }

    pub fn put_tip(&self, journal: &str, tip: &Tip) -> Result<()> {
        self.put(TIPS, &format!("tip {journal}"), tip)
    }

    /// The nodes that each collector of a shared store expects of a source, by collector.
    pub fn expected_by_collectors(&self, source: &str) -> Result<Vec<(String, Vec<String>)>> {
        let prefix = expected_key(source, "");
        // No source's name has a space, and `!` is the next character.
        let sql = "SELECT key, data FROM expected WHERE key >= ? AND key < ?";
        let rows = self.rows(sql, [&prefix, &format!("{source}!")], |row| from_record(EXPECTED.name, row))?;
        Ok(rows.into_iter().map(|(key, nodes)| (key[prefix.len()..].to_owned(), nodes)).collect())
    }

    /// Those of the facts that no manifest of this journal has carried.
    pub fn unshared<T: Serialize>(&self, journal: &str, facts: Vec<T>) -> Result<Vec<T>> {
        let mut unshared = Vec::new();
        for fact in facts {
            if !self.has_seen(journal, &shared_key(&fact))? {
                unshared.push(fact);
            }
        }
        Ok(unshared)
    }

    /// Takes a manifest in, unless that has been done. Returns the waiting files that it has made void.
    pub fn apply_manifest(&self, journal: &str, number: u64, manifest: &Manifest) -> Result<Vec<Received>> {
        let mut void = Vec::new();
        if self.last_manifest(journal)? + 1 != number {
            return Ok(void);
        }
        manifest.segments.iter().try_for_each(|segment| self.put_segment(segment))?;
        for segment in manifest.segments.iter().filter(|_| manifest.lacks_rollups) {
            self.put(UNSUMMED, &segment.name, &None)?;
        }
        self.add_collected(journal, &manifest.rollups, &manifest.summed)?;
        self.add_rollups(Book::Erased(journal), &manifest.erased_sums)?;
        manifest.rollups_from.iter().try_for_each(|&day| self.remove_rollups_before(journal, day))?;
        let is_own = manifest.writer == self.own_id()?;
        if let Some(times) = manifest.response_times.as_ref().filter(|_| is_own) {
            self.count_traffic(&manifest.files, &manifest.rollups, times)?;
        }
        for file in &manifest.files {
            let waiting = if is_own { self.received(&file.source, &file.id)? } else { None };
            match waiting.filter(|own| own.sha256 == file.sha256) {
                Some(Received { number, stamp, is_kept, .. }) => {
                    self.put_stored(&Received { number, stamp, is_kept, ..file.clone() })?
                }
                None => void.extend(self.adopt(file)?),
            }
        }
        for refused in &manifest.refused {
            self.mark_seen(journal, &shared_key(refused))?;
            if !is_own || self.has_lost(refused)? {
                self.mirror_refused(refused)?;
            }
        }
        self.apply_decisions(journal, &manifest.accepted, |id, acceptance| self.put_acceptance(id, acceptance))?;
        self.apply_decisions(journal, &manifest.retired, |node, retirement| self.put(RETIRED, node, retirement))?;
        self.apply_decisions(journal, &manifest.erasures, |id, erasure| self.put_erasure(id, erasure))?;
        if !manifest.erasures.is_empty() {
            self.put(FENCES, journal, &number)?;
        }
        if let Some(nodes) = &manifest.nodes {
            self.remove(EXPECTED, journal)?;
            let key =
                manifest.collector.as_ref().map_or_else(|| journal.to_owned(), |name| expected_key(journal, name));
            self.put(EXPECTED, &key, nodes)?;
        }
        manifest.rewrite.iter().try_for_each(|rewrite| self.apply_rewrite(rewrite, &manifest.writer))?;
        manifest.deleted.iter().try_for_each(|name| self.forget_replaced(name))?;
        manifest.kept_from.iter().try_for_each(|&day| self.remove_days_before(journal, day))?;
        self.put(JOURNALS, journal, &number)?;
        Ok(void)
    }

    fn apply_decisions<V: Serialize>(
        &self,
        journal: &str,
        all: &[(String, V)],
        put: impl Fn(&str, &V) -> Result<()>,
    ) -> Result<()> {
        for fact @ (key, decision) in all {
            put(key, decision)?;
            self.mark_seen(journal, &shared_key(fact))?;
        }
        Ok(())
    }

    /// Whether this ledger has no trace of a refusal of its own, as when it has been restored from a backup.
    fn has_lost(&self, refused: &Refused) -> Result<bool> {
        let Refused { source, name, candidate, .. } = refused;
        let is_seen =
            candidate.as_ref().map_or(Ok(false), |candidate| self.has_seen(source, &candidate.refusal_key))?;
        Ok(!is_seen && self.refused_as(source, name)?.is_none())
    }

    pub(super) fn mirror_refused(&self, refused: &Refused) -> Result<()> {
        let mirrored = refused.mirrored();
        self.add_refused(&mirrored)?;
        self.mark_seen(&refused.source, &shared_key(&mirrored))
    }

    /// Enters a file that another collector has stored, in place of whatever waits here to say the same.
    fn adopt(&self, file: &Received) -> Result<Vec<Received>> {
        let source = &file.source;
        let mut void = match &file.lane {
            // Each batch of a lane was gathered on top of the one before, so none that waits is of use.
            Some(lane) => {
                self.put_lane(source, &file.key, lane)?;
                let waiting = self.unstored(source, Arrival(i64::MAX), u32::MAX)?;
                waiting.into_iter().filter(|own| own.key == file.key).collect()
            }
            None => {
                self.mark_seen(source, &file.key)?;
                self.rival_rows(file)?
            }
        };
        void.retain(|own| !own.is_stored);
        self.clear_refused_for(file)?;
        for own in &void {
            self.remove_received(own)?;
            if own.lane.is_none() && own.sha256 != file.sha256 {
                self.refuse_in_favour_of(own, &file.name)?;
            }
        }
        self.enter(file)?;
        Ok(void)
    }

    pub(super) fn refuse_in_favour_of(&self, own: &Received, stored: &str) -> Result<()> {
        self.put_refused(&Refused {
            source: own.source.clone(),
            name: own.name.clone(),
            id: Some(own.id.clone()),
            reason: format!("another collector has stored {stored} in its place, with other content"),
            at: own.at,
            is_conflict: true,
            ..Refused::default()
        })
    }
}
