//! Keeps track of the stored findings that nobody has accepted, so that a scrape need not read them all.

use crate::state::ledger::collector::decisions::{ACCEPTED, Acceptance, Scope};
use crate::state::ledger::collector::finding::Finding;
use crate::state::ledger::db::{Db, from_json, signed, unsigned};
use crate::state::ledger::records::from_record;
use crate::sys::error::Result;

/// The stream or the source of an acceptance that covers more than one id. An index holds it, so it must not fail on a
/// damaged row, nor in an SQLite too old to pass over the checksum's comment.
fn owner_of_scope() -> String {
    let json = "substr(data, 1, length(data) - 12)";
    let owners = ["missing-files.stream", "missing-messages.stream", "unchained.source"];
    let owners = owners.map(|path| format!("json_extract({json}, '$.scope.{path}')")).join(", ");
    format!("CASE WHEN json_valid({json}) THEN coalesce({owners}) END")
}

const SCHEMA: &str = "
    CREATE TABLE open_findings (source TEXT NOT NULL, stream TEXT NOT NULL, id TEXT NOT NULL, start INTEGER NOT NULL,
        finding INTEGER PRIMARY KEY);
    CREATE INDEX open_findings_in_order ON open_findings (stream, source, start);
    CREATE INDEX open_findings_by_id ON open_findings (id);
    CREATE TABLE open_counts (source TEXT NOT NULL, stream TEXT NOT NULL, count INTEGER NOT NULL,
        PRIMARY KEY (source, stream)) WITHOUT ROWID;
    CREATE TRIGGER finding_opened AFTER INSERT ON open_findings BEGIN
        INSERT INTO open_counts VALUES (new.source, new.stream, 1) ON CONFLICT DO UPDATE SET count = count + 1;
    END;
    CREATE TRIGGER finding_closed AFTER DELETE ON open_findings BEGIN
        UPDATE open_counts SET count = count - 1 WHERE source = old.source AND stream = old.stream;
    END;
    CREATE TRIGGER finding_removed AFTER DELETE ON findings BEGIN
        DELETE FROM open_findings WHERE finding = old.number;
    END;
";

pub(super) fn create(db: &Db) -> Result<()> {
    db.execute_batch(SCHEMA)?;
    db.execute_batch(&format!("CREATE INDEX accepted_by_owner ON accepted ({})", owner_of_scope()))
}

fn has_missing(acceptance: &Acceptance, finding: &Finding) -> bool {
    acceptance.is_for(&finding.source) && acceptance.scope.iter().any(|scope| scope.has_missing(&finding.subject))
}

impl Db<'_> {
    /// The acceptances that cover more than one id of a stream, or of a source as a whole.
    pub fn scoped_acceptances(&self, owner: &str) -> Result<Vec<Acceptance>> {
        let sql = format!("SELECT key, data FROM accepted WHERE {} = ?", owner_of_scope());
        self.rows(&sql, [owner], |row| Ok(from_record(ACCEPTED.name, row)?.1))
    }

    /// Takes note of the finding that has just been given this number, unless it is accepted already.
    pub(super) fn open_finding(&self, finding: &Finding, number: i64) -> Result<()> {
        let id = finding.id();
        let mut is_accepted = self.get(ACCEPTED, &id)?.is_some_and(|acceptance| acceptance.is_for(&finding.source));
        if finding.subject.missing().is_some() {
            is_accepted |=
                self.scoped_acceptances(&finding.stream)?.iter().any(|acceptance| has_missing(acceptance, finding));
        }
        if !is_accepted {
            let row = (&finding.source, &finding.stream, id, signed(finding.span().first.0), number);
            self.execute("INSERT INTO open_findings VALUES (?, ?, ?, ?, ?)", row)?;
        }
        Ok(())
    }

    pub fn put_acceptance(&self, id: &str, acceptance: &Acceptance) -> Result<()> {
        self.put(ACCEPTED, id, acceptance)?;
        if acceptance.sources.is_empty() {
            self.execute("DELETE FROM open_findings WHERE id = ?", [id])?;
        }
        for source in &acceptance.sources {
            self.execute("DELETE FROM open_findings WHERE id = ? AND source = ?", [id, source])?;
        }
        // Another collector's decision may come after a part of what it covers has arrived here.
        if let Some(Scope::MissingFiles { stream, .. } | Scope::MissingMessages { stream, .. }) = &acceptance.scope {
            let sql = "SELECT data, number FROM open_findings AS open CROSS JOIN findings ON number = finding
                WHERE open.stream = ? AND topic IN ('missing-files', 'missing-messages')";
            let open: Vec<(Finding, i64)> = self.rows(sql, [stream], |row| Ok((from_json(row, 0)?, row.get(1)?)))?;
            for (_, number) in open.iter().filter(|(finding, _)| has_missing(acceptance, finding)) {
                self.execute("DELETE FROM open_findings WHERE finding = ?", [number])?;
            }
        }
        Ok(())
    }

    /// Of each of a source's streams that has any: the open finding that begins first, and how many are open.
    pub fn first_open_findings(&self, source: &str) -> Result<Vec<(Finding, u64)>> {
        let sql = "SELECT (SELECT data FROM open_findings AS open CROSS JOIN findings ON number = finding
                WHERE open.stream = counts.stream AND open.source = counts.source ORDER BY start LIMIT 1), count
            FROM open_counts AS counts WHERE source = ? AND count > 0";
        self.rows(sql, [source], |row| Ok((from_json(row, 0)?, unsigned(row, 1)?)))
    }
}
