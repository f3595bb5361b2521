//! What "complete" means: one pure function from the facts of a range to a verdict on each stream and source.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;

use crate::base::time::{TimeRange, TimeSpan, Timestamp};
use crate::collector::audit::facts::{Facts, Source, Stream};
use crate::config::plan::Plan;
use crate::state::ledger::{Db, Decision, Finding, FindingKind, Subject};
use crate::sys::clock;
use crate::sys::error::Result;

/// How many missing sequence numbers of one stream are listed one by one.
const MAX_MISSING: usize = 10_000;
const MAX_SHORTFALLS: usize = 10;
/// A stream is silent after three of its intervals with no file, and never sooner than this.
const LEAST_SILENCE: Duration = Duration::from_secs(900);

/// A finding, as `audit` shows it.
#[derive(Clone, Debug, Serialize)]
pub struct Shown {
    /// What `accept` takes.
    pub id: String,
    pub kind: FindingKind,
    pub message: String,
    /// Set once an operator has accepted it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acceptance: Option<Decision>,
    #[serde(skip)]
    pub subject: Subject,
    /// Each record that it may touch ended within one of these.
    #[serde(skip)]
    pub times: Vec<TimeSpan>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct StreamAudit {
    pub source: String,
    pub stream: String,
    pub node: String,
    pub complete: bool,
    /// Its watermark, or the start of its first finding if that is earlier.
    pub complete_through: Option<Timestamp>,
    /// Sequence numbers.
    pub missing: Vec<u64>,
    pub findings: Vec<Shown>,
    pub accepted: Vec<Shown>,
    pub silent: bool,
    pub retired: Option<Decision>,
    pub files: u64,
    pub late_records: u64,
    /// Whether a file that waits for the store may change the range, whatever the watermark says.
    #[serde(skip)]
    pub awaits_store: bool,
    /// Whatever its findings.
    #[serde(skip)]
    pub watermark: Option<Timestamp>,
}

#[derive(Clone, Debug, Serialize)]
pub struct SourceAudit {
    pub source: String,
    pub findings: Vec<Shown>,
    pub accepted: Vec<Shown>,
    /// A source with no chain has no watermark, so the time of its acceptance stands for one.
    #[serde(skip)]
    pub accepted_through: Option<Timestamp>,
    /// Whether it is a CDN's own logs. No acceptance makes those complete.
    #[serde(skip)]
    pub has_own_logs: bool,
    /// Whether a file that came before that acceptance is not in the store yet.
    #[serde(skip)]
    pub awaits_store: bool,
}

#[derive(Debug, Serialize)]
pub struct Audit {
    /// Whether there is no gap up to each stream's `complete-through`.
    pub complete: bool,
    pub streams: Vec<StreamAudit>,
    pub sources: Vec<SourceAudit>,
}

fn show(facts: &Facts, finding: &Finding) -> Shown {
    let acceptance = facts.acceptance(finding).cloned();
    Shown {
        id: finding.id(),
        kind: finding.subject.kind(),
        message: finding.message.clone(),
        acceptance,
        subject: finding.subject.clone(),
        times: finding.times.clone(),
    }
}

impl StreamAudit {
    fn judge(facts: &Facts, stream: &Stream, findings: Vec<&Finding>) -> StreamAudit {
        let chain = &stream.chain;
        let retired = facts.retirement(stream).cloned();
        let is_waiting = stream.last > chain.highest || chain.closed == Timestamp::EARLIEST;
        let last_heard = if is_waiting { stream.arrived } else { chain.closed.min(stream.arrived) };
        let patience = chain.closed.since(chain.opened).saturating_mul(3).max(LEAST_SILENCE);
        let mut audit = StreamAudit {
            source: chain.source.clone(),
            stream: chain.stream.clone(),
            node: chain.node.clone(),
            complete: true,
            complete_through: chain.watermark_at(facts.now),
            watermark: chain.watermark_at(facts.now),
            missing: Vec::new(),
            findings: Vec::new(),
            accepted: Vec::new(),
            silent: retired.is_none() && facts.now.since(last_heard) > patience,
            awaits_store: stream.has_late_file_waiting
                || (retired.is_some() && facts.is_retired_ahead_of_store(stream)),
            retired,
            files: stream.files,
            late_records: stream.late_records,
        };
        findings.into_iter().for_each(|finding| audit.add(facts, finding));
        audit
    }

    fn add(&mut self, facts: &Facts, finding: &Finding) {
        let shown = show(facts, finding);
        if shown.acceptance.is_some() {
            return self.accepted.push(shown);
        }
        self.findings.push(shown);
        self.complete = false;
        let start = finding.start_in(facts.range).filter(|&start| start > Timestamp::EARLIEST);
        self.complete_through = self.complete_through.min(start);
        if let Some((first, last)) = finding.subject.missing() {
            self.missing.extend((first..=last).take(MAX_MISSING.saturating_sub(self.missing.len())));
        }
    }

    /// Whose it is, for people.
    pub fn label(&self) -> String {
        format!("{}, node {}", self.source, self.node)
    }
}

impl SourceAudit {
    fn judge(facts: &Facts, source: &Source, findings: Vec<&Finding>) -> SourceAudit {
        let shown = findings.into_iter().map(|finding| show(facts, finding));
        let (accepted, findings): (Vec<Shown>, _) = shown.partition(|finding| finding.acceptance.is_some());
        let chainless =
            accepted.iter().find(|finding| source.is_chainless() && finding.kind == FindingKind::Unverifiable);
        let accepted_through = chainless.and_then(|finding| finding.acceptance.as_ref()).map(|decision| decision.at);
        let has_own_logs = source.has_own_logs_in(facts.range, facts.now);
        let awaits_store = source.unchained_waits_since.is_some_and(|since| Some(since) <= accepted_through);
        SourceAudit { source: source.name.clone(), findings, accepted, accepted_through, has_own_logs, awaits_store }
    }
}

impl Audit {
    pub fn new(plan: &Plan, db: &Db, period: TimeRange) -> Result<Audit> {
        Ok(Audit::judge(&Facts::of_all(db, plan, period, clock::now())?))
    }

    pub(super) fn judge(facts: &Facts) -> Audit {
        let mut by_owner: HashMap<(&str, &str), Vec<&Finding>> = HashMap::new();
        for finding in &facts.findings {
            by_owner.entry((&finding.source, &finding.stream)).or_default().push(finding);
        }
        let mut streams = Vec::new();
        let mut sources = Vec::new();
        for source in &facts.sources {
            for stream in &source.streams {
                let findings = by_owner.remove(&(&source.name, &stream.chain.stream)).unwrap_or_default();
                streams.push(StreamAudit::judge(facts, stream, findings));
            }
            sources.push(SourceAudit::judge(facts, source, by_owner.remove(&(&source.name, "")).unwrap_or_default()));
        }
        Audit::of(streams, sources)
    }

    fn of(streams: Vec<StreamAudit>, sources: Vec<SourceAudit>) -> Audit {
        let complete =
            streams.iter().all(|stream| stream.complete) && sources.iter().all(|source| source.findings.is_empty());
        Audit { complete, streams, sources }
    }

    /// The verdict on one source alone.
    pub fn only(mut self, source: &str) -> Audit {
        self.streams.retain(|stream| stream.source == source);
        self.sources.retain(|other| other.source == source);
        Audit::of(self.streams, self.sources)
    }

    /// Why the range's requests that ended before `until` may not all be there, once each. With no reason, they are.
    pub fn shortfalls(&self, until: Timestamp) -> Vec<String> {
        let mut all = Vec::new();
        for SourceAudit { source, findings, accepted, accepted_through, has_own_logs, awaits_store } in &self.sources {
            all.extend(awaits_store.then(|| format!("{source}: a file that has come is not in the store yet")));
            all.extend(findings.iter().map(|finding| format!("{source}: {}", finding.message)));
            let is_said = findings.iter().any(|finding| finding.kind == FindingKind::Unverifiable);
            if *has_own_logs && !is_said {
                all.push(format!(
                    "{source}: a CDN's own logs have no sequence numbers, so a missing file would not be noticed"
                ));
            } else if let Some(through) = accepted_through.filter(|&through| through < until) {
                all.push(format!("{source}: its files have no sequence numbers, and are accepted only through {through}; accept that again to bill a later time"));
            }
            // Nobody knew, on accepting a silence, that it would go on.
            for finding in accepted.iter().filter(|finding| finding.kind == FindingKind::NeverReported) {
                let lapsed = finding.acceptance.iter().filter(|decision| decision.at < until);
                let message = &finding.message;
                all.extend(lapsed.map(|Decision { at, .. }| {
                    format!("{source}: {message}, which is accepted only through {at}; accept {} again", finding.id)
                }));
            }
        }
        for stream in &self.streams {
            let label = stream.label();
            all.extend(stream.findings.iter().map(|finding| format!("{label}: {}", finding.message)));
            all.extend(stream.awaits_store.then(|| format!("{label}: a file that has come is not in the store yet")));
            // A stream has no watermark until its first file is stored, and the line above says why.
            let awaits_first = stream.awaits_store && stream.complete_through.is_none();
            if stream.complete && stream.retired.is_none() && stream.complete_through < Some(until) && !awaits_first {
                all.push(match stream.complete_through {
                    Some(through) => format!("{label}: complete only through {through}"),
                    None => format!(
                        "{label}: complete only through its start, since no file says how far its logs have been read, or one gives a time in the future; check `cdnilog status` and the clock on that node"
                    ),
                });
            }
        }
        if all.len() > MAX_SHORTFALLS {
            let more = all.split_off(MAX_SHORTFALLS).len();
            all.push(format!("{more} more; `cdnilog audit` lists them all"));
        }
        if self.sources.is_empty() {
            all.push("there is no source; add one to `sources`, or on an edge give --partner NAME".to_owned());
        }
        all
    }

    /// Each finding, accepted or not, and whose it is.
    pub fn findings(&self) -> impl Iterator<Item = (String, &Shown)> {
        let of_streams = self
            .streams
            .iter()
            .flat_map(|stream| stream.findings.iter().chain(&stream.accepted).map(|finding| (stream.label(), finding)));
        of_streams.chain(self.sources.iter().flat_map(|source| {
            source.findings.iter().chain(&source.accepted).map(|finding| (source.source.clone(), finding))
        }))
    }
}
