//! What a source's stored logs leave in the ledger: their prints, their rejected lines, and when they had requests.

use serde::{Deserialize, Serialize};

use crate::base::quantity::counted;
use crate::base::time::{TimeRange, TimeSpan, Timestamp};
use crate::config::plan::LEAST_QUIET;
use crate::state::ledger::collector::bookmarks::BOOKMARKS;
use crate::state::ledger::collector::chain::Chain;
use crate::state::ledger::collector::finding::{Finding, Subject, Topic};
use crate::state::ledger::collector::log_file::{LogFile, MarkSet, ObjectPrint, RejectedLines};
use crate::state::ledger::collector::marks;
use crate::state::ledger::collector::received::Received;
use crate::state::ledger::db::{Db, from_json, signed, to_json, unsigned};
use crate::state::ledger::integrity::{Checker, Growth};
use crate::sys::error::Result;

const SCHEMA: &str = "
    CREATE TABLE object_prints (id INTEGER PRIMARY KEY, source TEXT NOT NULL, data TEXT NOT NULL);
    CREATE TABLE object_anchors (period INTEGER NOT NULL, hash INTEGER NOT NULL, print INTEGER NOT NULL,
        PRIMARY KEY (period, hash, print)) WITHOUT ROWID;
    CREATE TABLE activity (source TEXT NOT NULL, first INTEGER NOT NULL, last INTEGER NOT NULL,
        PRIMARY KEY (source, first)) WITHOUT ROWID;
";

/// Stands for the period of a first line, which need not be a request.
const HEAD: i64 = -1;

/// Their share of a snapshot.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LogsPart {
    Print(ObjectPrint),
    Marks(MarkSet),
    Active(u64, u64),
}

pub(super) fn create(db: &Db) -> Result<()> {
    db.create_records(BOOKMARKS.name)?;
    db.execute_batch(SCHEMA)?;
    db.execute_batch(marks::SCHEMA)
}

pub(super) fn check(checker: &Checker) -> Result<()> {
    checker.records(BOOKMARKS.name)?;
    checker.rows("object_prints", Growth::WithHistory, "TRUE")?;
    if checker.enters("marks", Growth::WithHistory)? {
        checker.db.each("SELECT data FROM marks", [], |row| marks::from_row(row).map(drop))?;
    }
    Ok(())
}

impl Db<'_> {
    /// Enters what is special to a stored log. The caller saves the chain.
    pub(super) fn enter_log(&self, chain: &mut Chain, file: &Received, log: &LogFile) -> Result<()> {
        let source = &file.source;
        chain.logs.get_or_insert_default().add(log);
        log.print.iter().try_for_each(|print| self.add_object_print(source, print))?;
        log.marks.iter().try_for_each(|set| self.add_mark_set(source, set))?;
        log.active.iter().try_for_each(|&run| self.add_activity(source, run))?;
        let mut times = log.times().unwrap_or(TimeSpan::new(Timestamp::EARLIEST, file.at));
        for id in &log.replaces {
            let replaced = self.take_finding(chain, &Subject::RejectedLines { id: id.clone() })?;
            times = replaced.map_or(times, |finding| times.join(finding.span()));
        }
        for RejectedLines { id, count, first } in &log.rejected {
            let message =
                format!("{} has {} that could not be read, such as {first}", file.name, counted(count, "line"));
            self.put_finding(&chain.finding(Subject::RejectedLines { id: id.clone() }, times, message, file.at))?;
        }
        Ok(())
    }

    /// The ids of a source's sets of rejected lines that nothing has taken the place of, oldest first.
    pub fn rejected_line_sets(&self, source: &str) -> Result<Vec<String>> {
        let Some(chain) = self.chain(source, "")? else { return Ok(Vec::new()) };
        let mut findings = self.findings_on(&chain, Topic::RejectedLines)?;
        findings.sort_by_key(|finding| finding.found);
        let id = |finding: Finding| if let Subject::RejectedLines { id } = finding.subject { Some(id) } else { None };
        Ok(findings.into_iter().filter_map(id).collect())
    }

    /// Grows with each file that is stored without a chain. `None` while some of their marks are not loaded.
    pub fn logs_version(&self, source: &str) -> Result<Option<u64>> {
        let files = self.chain(source, "")?.map_or(0, |chain| chain.files);
        Ok(self.unloaded_mark_sets(source)?.is_empty().then_some(files))
    }

    fn add_object_print(&self, source: &str, print: &ObjectPrint) -> Result<()> {
        self.execute("INSERT INTO object_prints (source, data) VALUES (?, ?)", (source, to_json(print)?))?;
        let row = self.0.last_insert_rowid();
        let anchors = print.anchors.iter().map(|&(period, hash)| (i64::from(period), hash));
        for (period, hash) in anchors.chain([(HEAD, print.head)]) {
            self.execute("INSERT OR IGNORE INTO object_anchors VALUES (?, ?, ?)", (period, hash as i64, row))?;
        }
        Ok(())
    }

    fn object_prints_at(&self, source: &str, period: i64, hash: u64) -> Result<Vec<ObjectPrint>> {
        let sql = "SELECT data FROM object_anchors CROSS JOIN object_prints ON id = print
            WHERE period = ? AND hash = ? AND source = ?";
        self.values(sql, (period, hash as i64, source))
    }

    /// Those of the source's objects that begin with this line.
    pub fn object_prints_with_head(&self, source: &str, head: u64) -> Result<Vec<ObjectPrint>> {
        self.object_prints_at(source, HEAD, head)
    }

    pub fn object_prints_with_anchor(&self, source: &str, (period, hash): (u32, u64)) -> Result<Vec<ObjectPrint>> {
        self.object_prints_at(source, period.into(), hash)
    }

    /// The hashes of one period's anchors, whichever source they are of.
    pub fn object_anchors(&self, period: u32) -> Result<Vec<u64>> {
        self.rows("SELECT hash FROM object_anchors WHERE period = ?", [period], |row| Ok(row.get::<_, i64>(0)? as u64))
    }

    /// Joins a run of seconds to those that are near it.
    fn add_activity(&self, source: &str, (mut first, mut last): (u64, u64)) -> Result<()> {
        let reach = LEAST_QUIET.as_secs();
        for near in self.activity_between(source, first, last + reach)? {
            if near.0 <= last + reach && first <= near.1 + reach {
                self.execute("DELETE FROM activity WHERE source = ? AND first = ?", (source, signed(near.0)))?;
                first = first.min(near.0);
                last = last.max(near.1);
            }
        }
        self.execute("INSERT INTO activity VALUES (?, ?, ?)", (source, signed(first), signed(last))).map(drop)
    }

    fn activity_between(&self, source: &str, from: u64, to: u64) -> Result<Vec<(u64, u64)>> {
        let sql = "SELECT first, last FROM activity WHERE source = ?1
            AND first >= coalesce((SELECT max(first) FROM activity WHERE source = ?1 AND first <= ?2), 0)
            AND first <= coalesce((SELECT min(first) FROM activity WHERE source = ?1 AND first >= ?3), ?3)
            ORDER BY first";
        self.rows(sql, (source, signed(from), signed(to)), |row| Ok((unsigned(row, 0)?, unsigned(row, 1)?)))
    }

    /// The first and the last second of each run of a source's requests in a range, and of the runs on either side.
    pub fn activity(&self, source: &str, range: TimeRange) -> Result<Vec<(u64, u64)>> {
        let from = range.from.unwrap_or(Timestamp::EARLIEST);
        let to = range.to.unwrap_or(Timestamp::LATEST);
        self.activity_between(source, from.seconds(), to.seconds() + 1)
    }

    pub(super) fn export_logs(&self, source: &str, mut write: impl FnMut(LogsPart) -> Result<()>) -> Result<()> {
        if self.chain(source, "")?.is_none_or(|chain| chain.logs.is_none()) {
            return Ok(());
        }
        self.each("SELECT data FROM object_prints WHERE source = ?", [source], |row| {
            write(LogsPart::Print(from_json(row, 0)?))
        })?;
        self.mark_sets(source)?.into_iter().map(LogsPart::Marks).try_for_each(&mut write)?;
        let runs = self.activity(source, TimeRange::default())?;
        runs.into_iter().try_for_each(|(first, last)| write(LogsPart::Active(first, last)))
    }

    pub(super) fn import_logs_part(&self, source: &str, part: LogsPart) -> Result<()> {
        match part {
            LogsPart::Print(print) => self.add_object_print(source, &print),
            LogsPart::Marks(set) => self.add_mark_set(source, &set),
            LogsPart::Active(first, last) => self.add_activity(source, (first, last)),
        }
    }
}
