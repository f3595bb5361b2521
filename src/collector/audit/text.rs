//! An audit as the command prints it.

use crate::base::spelling::printable;
use crate::base::table::table;
use crate::base::time::TimeRange;
use crate::collector::audit::verdict::{Audit, Shown, StreamAudit};
use crate::state::ledger::Decision;

fn row(stream: &StreamAudit) -> Vec<String> {
    let through = stream.complete_through.map_or("never".to_owned(), |time| time.to_string());
    let state = match (&stream.retired, stream.silent) {
        (Some(_), _) => "retired",
        (None, true) => "silent",
        (None, false) => "active",
    };
    vec![
        stream.source.clone(),
        stream.node.clone(),
        stream.stream.clone(),
        through,
        state.to_owned(),
        stream.files.to_string(),
    ]
}

fn line(owner: &str, finding: &Shown) -> String {
    let text = match &finding.acceptance {
        Some(Decision { at, by, reason }) => {
            format!("{owner}: {} (accepted by {by} at {at}: {reason})", finding.message)
        }
        None => format!("{owner}: {} [{}]", finding.message, finding.id),
    };
    format!("  - {}\n", printable(&text))
}

impl Audit {
    /// What to say of a range in which no finding is open. Its end may still lie beyond a watermark.
    fn verdict_without_findings(&self, range: TimeRange) -> String {
        if let Some(to) = range.to {
            let reasons: String =
                self.shortfalls(to).iter().map(|reason| format!("\n  - {}", printable(reason))).collect();
            return match reasons.is_empty() {
                true => "Complete.".to_owned(),
                false => {
                    format!("Not complete. No finding is open, but more of the range may be still to come.{reasons}")
                }
            };
        }
        if range.from.is_some()
            || self.streams.iter().any(|stream| stream.awaits_store && stream.complete_through.is_none())
        {
            return "No finding is open. Each stream is complete only through the time in its row.".to_owned();
        }
        "Complete.".to_owned()
    }

    /// As `audit --json` prints it. `complete` speaks only of findings, so a range with an end also gets its shortfalls.
    pub fn to_json(&self, range: TimeRange) -> serde_json::Value {
        let mut json = serde_json::json!(self);
        if let Some(to) = range.to {
            json["shortfalls"] = self.shortfalls(to).into();
        }
        json
    }

    /// `range` is the one that was audited.
    pub fn to_text(&self, range: TimeRange) -> String {
        let mut rows =
            vec![["source", "node", "stream", "complete through", "state", "files"].map(str::to_owned).to_vec()];
        rows.extend(self.streams.iter().map(row));
        rows[1..].sort();
        let verdict = match (self.complete, self.sources.iter().any(|source| source.has_own_logs)) {
            (true, false) => &self.verdict_without_findings(range),
            (true, true) => {
                "Every finding is accepted. A CDN's own logs have no sequence numbers, so they are never complete."
            }
            (false, _) => {
                "Not complete. Mend each finding, or give `cdnilog accept` the id in brackets to bill in spite of it."
            }
        };
        let mut findings: Vec<(String, &Shown)> = self.findings().collect();
        findings.sort_by_key(|(_, finding)| finding.times.iter().map(|times| times.first).min());
        let findings: String = findings.iter().map(|(owner, finding)| line(owner, finding)).collect();
        format!("{}\n{verdict}\n{findings}", table(&rows, 5))
    }
}
