//! All that an audit needs from the ledger, and the findings that follow from it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use crate::base::id::Sequence;
use crate::base::quantity::agreeing;
use crate::base::time::{TimeRange, TimeSpan, Timestamp};
use crate::collector::audit::{overlap, quiet};
use crate::config::plan::Plan;
use crate::state::ledger::{
    ACCEPTED, Acceptance, Chain, Db, Decision, EXPECTED, Finding, RETIRED, Refused, Retirement, Scope, Subject, Waiting,
};
use crate::sys::error::Result;

pub struct Stream {
    /// Its stored files. They alone make a period complete.
    pub chain: Chain,
    /// These three also count the files that wait for the store.
    pub files: u64,
    pub last: Sequence,
    pub arrived: Timestamp,
    /// In the files that touch the range.
    pub late_records: u64,
    /// Whether a file that waits for the store has a late request, or a gap, in the range.
    pub has_late_file_waiting: bool,
}

pub struct Source {
    pub name: String,
    /// The nodes that it is expected to have.
    pub nodes: Vec<String>,
    pub streams: Vec<Stream>,
    /// Its stored files that carry no chain.
    pub unchained: Option<Chain>,
    /// The number of the last of those that touches the range.
    pub last_unchained: Option<u64>,
    /// When the first file came that has no chain, and waits for the store.
    pub unchained_waits_since: Option<Timestamp>,
    /// Set if it has a CDN's own logs: how long it may be without a request.
    pub quiet_after: Option<Duration>,
    /// Whether the config says that it has them, even if none is stored.
    expects_logs: bool,
}

pub struct Facts {
    pub range: TimeRange,
    pub now: Timestamp,
    pub sources: Vec<Source>,
    /// Every finding of those sources that touches the range, accepted or not.
    pub findings: Vec<Finding>,
    accepted: HashMap<String, Acceptance>,
    /// The acceptances that cover more than one id, by stream or by source.
    scoped: HashMap<String, Vec<Acceptance>>,
    retired: HashMap<String, Retirement>,
    /// By id: how many files are in each accepted overlap.
    overlap_files: HashMap<String, u64>,
}

/// How much is read of what grows with a source's history.
pub trait History {
    /// Its stored findings, for a range with no ends.
    fn findings(&mut self, db: &Db, source: &str) -> Result<Vec<Finding>>;

    /// The part of a range in which quiet intervals are looked for.
    fn quiet_range(&self, range: TimeRange) -> TimeRange;
}

struct Whole;

impl History for Whole {
    fn findings(&mut self, db: &Db, source: &str) -> Result<Vec<Finding>> {
        db.findings_of(source)
    }

    fn quiet_range(&self, range: TimeRange) -> TimeRange {
        range
    }
}

/// The stream, or else the source.
fn owner_of(finding: &Finding) -> &String {
    if finding.stream.is_empty() { &finding.source } else { &finding.stream }
}

/// A node's retirement from one source, and the one from every source that format 1 may have left.
fn retirements<'r>(
    all: &'r HashMap<String, Retirement>,
    source: &str,
    node: &str,
) -> impl Iterator<Item = &'r Retirement> + use<'r> {
    [Retirement::key(source, node), node.to_ascii_lowercase()].into_iter().filter_map(|key| all.get(&key))
}

fn is_bounded(range: TimeRange) -> bool {
    range.from.or(range.to).is_some()
}

impl Source {
    fn read(db: &Db, plan: &Plan, name: &str, range: TimeRange, waiting: Vec<Waiting>) -> Result<Source> {
        let configured = plan.sources.iter().find(|own| own.name == name);
        let own = configured.and_then(|own| own.logs.as_ref());
        let mut nodes = match configured {
            Some(own) => own.nodes.clone(),
            None => db.get(EXPECTED, name)?.unwrap_or_default(),
        };
        let mut known: HashSet<String> = nodes.iter().map(|node| node.to_ascii_lowercase()).collect();
        let of_collectors = db.expected_by_collectors(name)?.into_iter().flat_map(|(_, nodes)| nodes);
        nodes.extend(of_collectors.filter(|node| known.insert(node.to_ascii_lowercase())));
        let mut source = Source {
            name: name.to_owned(),
            nodes,
            streams: Vec::new(),
            unchained: None,
            last_unchained: None,
            unchained_waits_since: db.first_unchained_waiting(name)?.map(|file| file.at),
            quiet_after: None,
            expects_logs: own.is_some(),
        };
        let mut streams = BTreeMap::new();
        for chain in db.chains(name)? {
            if chain.is_unchained() {
                source.last_unchained = last_file_in(db, &chain, range)?;
                let stated = |seconds| own.map_or(Duration::from_secs(seconds), |own| own.quiet_after);
                source.quiet_after = chain.logs.map(|logs| stated(logs.quiet_after_seconds));
                source.unchained = Some(chain);
            } else {
                let late_records = late_records_in(db, &chain, range)?;
                let stream = Stream {
                    files: chain.files,
                    last: chain.highest,
                    arrived: chain.arrived,
                    late_records,
                    has_late_file_waiting: false,
                    chain,
                };
                streams.insert(stream.chain.stream.clone(), stream);
            }
        }
        for Waiting { source, stream, node, sequence, at, files, outliers } in waiting {
            let stream = streams.entry(stream.clone()).or_insert_with(|| {
                let chain = Chain { source, stream, node, ..Chain::default() };
                Stream { chain, files: 0, last: sequence, arrived: at, late_records: 0, has_late_file_waiting: false }
            });
            stream.files += files;
            let mut unstored = outliers.iter().filter(|run| run.files.1 > stream.chain.highest);
            stream.has_late_file_waiting = unstored.any(|run| range.touches(run.times.first.0, run.times.last.0));
            if sequence > stream.last {
                stream.last = sequence;
                stream.arrived = at;
            }
        }
        source.streams = streams.into_values().collect();
        Ok(source)
    }

    /// Whether it has sent files, and none that carries a chain.
    pub fn is_chainless(&self) -> bool {
        self.streams.is_empty() && self.unchained.is_some()
    }

    /// Whether a CDN's own logs stand for some of a range. A source that has had a chain too keeps the time that it covers.
    pub fn has_own_logs_in(&self, range: TimeRange, now: Timestamp) -> bool {
        let has_stored = self.quiet_after.is_some();
        if self.streams.is_empty() {
            return has_stored || self.expects_logs;
        }
        let stored = self.unchained.as_ref().and_then(|chain| chain.times).filter(|_| has_stored);
        let chained_until = self.streams.iter().filter_map(|stream| stream.chain.watermark_at(now)).max();
        let chained_until = chained_until.unwrap_or(Timestamp::EARLIEST);
        let come_after = self.expects_logs || stored.is_some_and(|times| times.last > chained_until);
        let times = TimeSpan::around([stored, come_after.then(|| TimeSpan::new(chained_until, Timestamp::LATEST))]);
        times.is_some_and(|times| range.touches(times.first.0, times.last.0))
    }

    fn finding(&self, subject: Subject, times: TimeSpan, message: String) -> Finding {
        let found = Timestamp::EARLIEST;
        Finding { source: self.name.clone(), stream: String::new(), subject, times: vec![times], message, found }
    }

    fn never_reported(&self, node: Option<&str>) -> Finding {
        let message = match node {
            Some(node) => format!("the node {node} is expected, and has never reported: no file has come from it yet"),
            None => "nothing has come from it yet".to_owned(),
        };
        self.finding(Subject::NeverReported { node: node.map(str::to_ascii_lowercase) }, TimeSpan::ALWAYS, message)
    }

    fn unverifiable(&self) -> Option<Finding> {
        let Chain { files, times, arrived, .. } = *self.unchained.as_ref()?;
        let times = if self.is_chainless() {
            TimeSpan::ALWAYS
        } else {
            self.last_unchained?;
            times.unwrap_or(TimeSpan::at(arrived))
        };
        let message = format!(
            "it is unverifiable: {} no sequence number, so a missing file would not be noticed",
            agreeing(files, "file has", "files have")
        );
        Some(self.finding(Subject::Unverifiable { files }, times, message))
    }

    /// Nothing in a refused file can be believed, so it may be of any time before it came.
    fn quarantined(&self, refused: Refused) -> Finding {
        let times = TimeSpan::new(Timestamp::EARLIEST, refused.reach.unwrap_or(refused.at));
        if refused.is_lost {
            let message = format!("{} are missing: {}", refused.name, refused.reason);
            return self.finding(Subject::Deleted { name: refused.name, version: refused.version }, times, message);
        }
        let message = format!("{} is quarantined: {}", refused.name, refused.reason);
        self.finding(Subject::Quarantined { name: refused.name, version: refused.version }, times, message)
    }

    /// The findings that depend on the config, or on the source as a whole.
    fn own_findings(&self, refused: Vec<Refused>, retired: &HashMap<String, Retirement>) -> Vec<Finding> {
        let mut findings = Vec::from_iter(self.unverifiable());
        if self.streams.is_empty() && self.unchained.is_none() {
            findings.push(self.never_reported(None));
        }
        findings.extend(refused.into_iter().map(|refused| self.quarantined(refused)));
        let heard: HashSet<String> = self.streams.iter().map(|stream| stream.chain.node.to_ascii_lowercase()).collect();
        for node in &self.nodes {
            if !heard.contains(&node.to_ascii_lowercase()) && retirements(retired, &self.name, node).next().is_none() {
                findings.push(self.never_reported(Some(node)));
            }
        }
        findings
    }
}

fn last_file_in(db: &Db, chain: &Chain, range: TimeRange) -> Result<Option<u64>> {
    if !is_bounded(range) {
        return Ok(Some(chain.files));
    }
    let mut last = None;
    db.each_packed(chain, range, |file| last = last.max(Some(file.sequence.0)))?;
    Ok(last)
}

fn late_records_in(db: &Db, chain: &Chain, range: TimeRange) -> Result<u64> {
    if chain.late == 0 || !is_bounded(range) {
        return Ok(chain.late);
    }
    let mut late = 0;
    db.each_packed(chain, range, |file| late += file.late)?;
    Ok(late)
}

impl Facts {
    /// The facts of every source in the config or the ledger.
    pub fn of_all(db: &Db, plan: &Plan, range: TimeRange, now: Timestamp) -> Result<Facts> {
        Facts::of_all_with(db, plan, range, now, &mut Whole)
    }

    pub fn of_all_with(
        db: &Db,
        plan: &Plan,
        range: TimeRange,
        now: Timestamp,
        history: &mut dyn History,
    ) -> Result<Facts> {
        let mut names = db.sources()?;
        names.extend(plan.sources.iter().map(|source| source.name.clone()));
        let mut facts = Facts::of_with(db, plan, names, range, now, history)?;
        for finding in &facts.findings {
            if matches!(finding.subject, Subject::Overlap { .. }) && facts.accepted.contains_key(&finding.id()) {
                let files = facts.files_in_overlap(db, finding)?;
                facts.overlap_files.insert(finding.id(), files);
            }
        }
        Ok(facts)
    }

    pub fn of(db: &Db, plan: &Plan, names: Vec<String>, range: TimeRange, now: Timestamp) -> Result<Facts> {
        Facts::of_with(db, plan, names, range, now, &mut Whole)
    }

    fn of_with(
        db: &Db,
        plan: &Plan,
        mut names: Vec<String>,
        range: TimeRange,
        now: Timestamp,
        history: &mut dyn History,
    ) -> Result<Facts> {
        names.sort();
        names.dedup();
        let mut waiting: HashMap<String, Vec<Waiting>> = HashMap::new();
        for stream in db.waiting()? {
            waiting.entry(stream.source.clone()).or_default().push(stream);
        }
        let retired = db.all(RETIRED)?.into_iter().collect();
        let mut findings = if is_bounded(range) { db.findings_near(range)? } else { Vec::new() };
        findings.retain(|finding| names.binary_search(&finding.source).is_ok());
        let mut sources = Vec::new();
        for name in &names {
            let source = Source::read(db, plan, name, range, waiting.remove(name).unwrap_or_default())?;
            if !is_bounded(range) {
                findings.extend(history.findings(db, name)?);
            }
            findings.extend(source.own_findings(db.refused(name)?, &retired));
            if let Some(patience) = source.quiet_after {
                findings.extend(quiet::find(name, &db.activity(name, history.quiet_range(range))?, patience, now));
            }
            sources.push(source);
        }
        findings.extend(overlap::find(sources.iter().flat_map(|source| &source.streams).map(|stream| &stream.chain)));
        findings.retain(|finding| finding.start_in(range).is_some());
        findings.sort_by_key(|finding| finding.subject.place());

        let mut accepted = HashMap::new();
        let mut scoped = HashMap::new();
        for finding in &findings {
            let id = finding.id();
            accepted.extend(db.get(ACCEPTED, &id)?.map(|acceptance| (id, acceptance)));
            let owner = owner_of(finding);
            let may_be_in_scope = finding.subject.missing().is_some() || finding.stream.is_empty();
            if may_be_in_scope && !scoped.contains_key(owner) {
                scoped.insert(owner.clone(), db.scoped_acceptances(owner)?);
            }
        }
        Ok(Facts { range, now, sources, findings, accepted, scoped, retired, overlap_files: HashMap::new() })
    }

    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.sources.iter().flat_map(|source| &source.streams)
    }

    /// How many files the two streams of an overlap have in it.
    pub fn files_in_overlap(&self, db: &Db, finding: &Finding) -> Result<u64> {
        let Subject::Overlap { other, shared } = &finding.subject else { return Ok(0) };
        let range = TimeRange { from: Some(shared.first), to: Some(Timestamp(shared.last.0 + 1)) };
        let mut files = 0;
        for stream in self.streams().filter(|stream| [other, &finding.stream].contains(&&stream.chain.stream)) {
            db.each_packed(&stream.chain, range, |_| files += 1)?;
        }
        Ok(files)
    }

    /// The latest decision that covers a finding, as far as the range goes.
    pub fn acceptance(&self, finding: &Finding) -> Option<&Decision> {
        let owner = owner_of(finding);
        let candidates =
            self.accepted.get(&finding.id()).into_iter().chain(self.scoped.get(owner).into_iter().flatten());
        let candidates = candidates.filter(|acceptance| acceptance.is_for(&finding.source));
        let covering =
            candidates.filter(|acceptance| acceptance.scope.as_ref().is_none_or(|scope| self.covers(scope, finding)));
        covering.map(|acceptance| &acceptance.decision).max_by_key(|decision| (decision.at, &decision.reason))
    }

    fn covers(&self, scope: &Scope, finding: &Finding) -> bool {
        match (scope, &finding.subject) {
            (Scope::MissingFiles { .. } | Scope::MissingMessages { .. }, subject) => scope.has_missing(subject),
            (Scope::Unchained { files, .. }, Subject::Unverifiable { .. }) => {
                let source = self.sources.iter().find(|source| source.name == finding.source);
                source.is_some_and(|source| source.last_unchained <= Some(*files))
            }
            (Scope::Overlap { files }, Subject::Overlap { .. }) => {
                self.overlap_files.get(&finding.id()).is_none_or(|present| present <= files)
            }
            _ => false,
        }
    }

    /// Whether a stream was retired with a file that is not in the store yet, perhaps at another collector.
    pub fn is_retired_ahead_of_store(&self, stream: &Stream) -> bool {
        let Chain { source, node, stream: id, highest, .. } = &stream.chain;
        let lasts =
            retirements(&self.retired, source, node).filter_map(|retirement| retirement.streams.as_ref()?.get(id));
        lasts.chain([&stream.last]).any(|last| last > highest)
    }

    /// The decision that has ended the wait for a stream, if nothing has come from it since.
    pub fn retirement(&self, stream: &Stream) -> Option<&Decision> {
        let Chain { source, node, stream: id, .. } = &stream.chain;
        let mut all = retirements(&self.retired, source, node);
        all.find(|retirement| retirement.covers(id, stream.last, stream.arrived)).map(|retirement| &retirement.decision)
    }
}
