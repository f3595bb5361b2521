//! Says which lines of a round's logs had come before, and puts their rejected lines in the quarantine.
//!
//! A line had come if it is in the start that its object shares with the whole of a stored one, or if a request with
//! its id, time and size is remembered. An object that repeats other lines of a stored one is in doubt, and is held.
//! That shows by the stored object's anchors, or by its lines themselves for as long as ids would be remembered.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::compare::{self, KnownStart, LEAST_OVERLAP};
use crate::base::quantity::agreeing;
use crate::state::folder::State;
use crate::state::ledger::{
    Candidate, LogFile, LogForm, MarkSet, Marks, ObjectPrint, Received, Refused, RejectedLines,
};
use crate::state::transcript::{Kind, Trace};
use crate::state::{inbox, quarantine};
use crate::sys::error::{Doing, Result};
use crate::sys::{clock, disk, random};

/// What a round's logs add to the ledger besides their files.
pub struct Sifted {
    /// The ledger's `logs_version` that they were judged by. They may be committed only while it stays so.
    pub version: Option<u64>,
    /// With the name of their set.
    pub marks: Option<(String, Marks)>,
}

pub struct Sifter<'s> {
    state: &'s State,
    source: &'s str,
    /// Set by the round's first log.
    version: Option<Option<u64>>,
    /// These are of the round's earlier files, which the ledger does not have yet.
    prints: HashMap<u64, Vec<ObjectPrint>>,
    anchors: HashMap<u64, String>,
    marked: HashSet<u64>,
    marks: Marks,
    set: Option<MarkSet>,
}

impl<'s> Sifter<'s> {
    pub fn new(state: &'s State, source: &'s str) -> Sifter<'s> {
        Sifter {
            state,
            source,
            version: None,
            prints: HashMap::default(),
            anchors: HashMap::default(),
            marked: HashSet::default(),
            marks: Marks::default(),
            set: None,
        }
    }

    /// The file as it is to be stored. `None` means that it has gone to the quarantine instead.
    pub fn sift(&mut self, waiting: &Received) -> Result<Option<Received>> {
        let Some(mut log) = waiting.log.clone() else { return Ok(Some(waiting.clone())) };
        if self.version.is_none() {
            self.version = Some(self.state.ledger.read(|db| db.logs_version(self.source))?);
        }
        let mut traces = Vec::new();
        inbox::each_entry(&self.state.folder, waiting, |entry| {
            traces.push(entry.trace);
            Ok(())
        })?;
        let print = compare::print(&waiting.id, &traces, log.form);
        let start = print.as_ref().map_or(Ok(KnownStart::default()), |print| self.known_start(print, &traces))?;
        let mut is_repeated = vec![true; start.lines];
        is_repeated.extend(self.repeats_by_id(&traces[start.lines..])?);
        let is_new = |&(trace, &is_repeated): &(&Trace, &bool)| trace.is_request() && !is_repeated;
        let new = || traces.iter().zip(&is_repeated).filter(is_new).map(|(trace, _)| trace);
        let remembers_lines = print.is_some() && log.repeat_window_seconds > 0;
        if print.is_some() && !log.bills_overlap {
            if let Some(other) = self.overlapping(&new)? {
                return self.hold(waiting, &self.name_of(&other)?).map(|()| None);
            }
            if remembers_lines && self.has_remembered_lines(&new)? {
                return self.hold(waiting, "an earlier object").map(|()| None);
            }
        }

        log.repeats = is_repeated[start.lines..].iter().filter(|&&is_repeated| is_repeated).count() as u64;
        log.repeated = compare::runs(&is_repeated);
        log.replaces.extend(start.replaces);
        if traces[start.lines..].iter().any(|trace| trace.kind == Kind::Rejected) {
            log.rejected = self.quarantine(waiting, &log, traces.len())?;
        }
        for trace in new().filter(|trace| trace.kind == Kind::Identified || remembers_lines) {
            let mark = if trace.kind == Kind::Identified { trace.mark } else { trace.line };
            if self.marked.insert(mark) {
                self.marks.0.entry(trace.period).or_default().push(mark);
            }
            if log.marks.is_none() {
                log.marks = Some(self.mark_set(&log)?);
            }
        }
        if let Some(print) = &print {
            self.anchors.extend(print.anchors.iter().map(|&(_, hash)| (hash, print.id.clone())));
            self.prints.entry(print.head).or_default().push(print.clone());
        }
        log.print = print;
        let records = new().map(|trace| u64::from(trace.count)).sum();
        let flawed = waiting.flawed.min(records) + u64::from(start.is_misread);
        Ok(Some(Received { records, flawed, log: Some(log), ..waiting.clone() }))
    }

    /// `None` if the round had no log.
    pub fn finish(self) -> Option<Sifted> {
        Some(Sifted { version: self.version?, marks: self.set.map(|set| (set.name, self.marks)) })
    }

    fn mark_set(&mut self, log: &LogFile) -> Result<MarkSet> {
        if let Some(set) = &self.set {
            return Ok(set.clone());
        }
        let until = self.state.stamp() + Duration::from_secs(log.repeat_window_seconds);
        Ok(self.set.insert(MarkSet { name: random::new_id()?, until }).clone())
    }

    fn known_start(&self, own: &ObjectPrint, traces: &[Trace]) -> Result<KnownStart> {
        let mut prints = self.state.ledger.read(|db| db.object_prints_with_head(self.source, own.head))?;
        prints.extend(self.prints.get(&own.head).into_iter().flatten().cloned());
        Ok(compare::known_start(traces, prints))
    }

    /// For each line, whether a request with its id, time and size has come, if only earlier among these.
    fn repeats_by_id(&self, traces: &[Trace]) -> Result<Vec<bool>> {
        let identified = || traces.iter().filter(|trace| trace.kind == Kind::Identified);
        let mut unmet: HashSet<u64> =
            identified().map(|trace| trace.mark).filter(|mark| !self.marked.contains(mark)).collect();
        for period in identified().map(|trace| trace.period).collect::<BTreeSet<u32>>() {
            self.state.ledger.read(|db| db.each_mark(self.source, period, |mark| _ = unmet.remove(&mark)))?;
        }
        Ok(traces.iter().map(|trace| trace.kind == Kind::Identified && !unmet.remove(&trace.mark)).collect())
    }

    /// The id of an object that has some of the requests which would be billed, if they are too many for chance.
    fn overlapping<'t, I: Iterator<Item = &'t Trace>>(&self, new: &impl Fn() -> I) -> Result<Option<String>> {
        let mut stored = HashSet::default();
        for period in new().map(|trace| trace.period).collect::<BTreeSet<u32>>() {
            stored.extend(self.state.ledger.read(|db| db.object_anchors(period))?);
        }
        let mut counts: HashMap<(u32, u64), usize> = HashMap::default();
        for trace in new().filter(|trace| stored.contains(&trace.line) || self.anchors.contains_key(&trace.line)) {
            *counts.entry((trace.period, trace.line)).or_default() += 1;
        }
        let mut others = Vec::new();
        // A line that its own object has several times, as in a load test, proves nothing.
        for (anchor, _) in counts.into_iter().filter(|&(_, count)| count == 1) {
            let mut prints = self.state.ledger.read(|db| db.object_prints_with_anchor(self.source, anchor))?;
            others.extend(prints.pop().map(|print| print.id).or_else(|| self.anchors.get(&anchor.1).cloned()));
        }
        let is_in_doubt = others.len() >= new().take(LEAST_OVERLAP).count();
        Ok(others.into_iter().min().filter(|_| is_in_doubt))
    }

    /// Whether the requests without ids which would be billed repeat remembered lines, too many for chance.
    fn has_remembered_lines<'t, I: Iterator<Item = &'t Trace>>(&self, new: &impl Fn() -> I) -> Result<bool> {
        let plain = || new().filter(|trace| trace.kind == Kind::Request);
        let mut unmet: HashSet<u64> =
            plain().map(|trace| trace.line).filter(|line| !self.marked.contains(line)).collect();
        for period in plain().map(|trace| trace.period).collect::<BTreeSet<u32>>() {
            self.state.ledger.read(|db| db.each_mark(self.source, period, |mark| _ = unmet.remove(&mark)))?;
        }
        Ok(compare::is_extract(plain().map(|trace| trace.line), |line| !unmet.contains(&line)))
    }

    /// What to call a stored file in a message.
    fn name_of(&self, id: &str) -> Result<String> {
        let known = self.state.ledger.read(|db| db.received(self.source, id))?;
        Ok(known.map_or_else(|| format!("the stored file {id}"), |known| known.name))
    }

    /// Moves a file from the inbox to the quarantine. `other` names the object whose lines it has.
    fn hold(&self, file: &Received, other: &str) -> Result<()> {
        let Sifter { state, source, .. } = *self;
        let path = inbox::path(&state.folder, file);
        let copy = inbox::original_length(file).map(|_| format!("quarantine/{source}/{}-{}", file.id, file.number));
        if let Some((copy, length)) = copy.as_ref().zip(inbox::original_length(file)) {
            let target = state.folder.join(copy);
            target.parent().map_or(Ok(()), disk::make_folder)?;
            let mut out = disk::create(&target)?;
            let copied = std::fs::File::open(&path).and_then(|original| io::copy(&mut original.take(length), &mut out));
            copied.doing("write", target.display())?;
            disk::sync(&out, &target)?;
            disk::sync_parent(&target)?;
        }
        let reason = format!(
            "it has some lines of {other}, and does not just continue it; \
            if its requests are new all the same, set `on-overlap: bill` in the source's `logs`, and run `cdnilog quarantine retry`"
        );
        tracing::error!(source, "source {source:?}: {} is quarantined: {reason}", file.name.escape_debug());
        let refused = Refused {
            source: source.to_owned(),
            name: Refused::name_apart(&file.name, &file.key),
            id: Some(file.id.clone()),
            reason,
            at: clock::now(),
            path: copy,
            candidate: Some(Candidate {
                name: file.name.clone(),
                id: file.id.clone(),
                origin: file.origin.clone(),
                key: file.key.clone(),
                refusal_key: file.key.clone(),
                is_distinct: false,
            }),
            reach: file.log.as_ref().and_then(LogFile::times).map(|times| times.last.max(clock::now())),
            ..Refused::default()
        };
        state.ledger.write(|db| db.remove_received(file).and_then(|()| db.add_refused(&refused)))?;
        disk::crash_point("log-held");
        disk::remove(&path)
    }

    /// Writes the rejected lines that had not come before. An open end is a set by itself, since a longer copy of the
    /// object may bring that line whole.
    fn quarantine(&self, file: &Received, log: &LogFile, lines: usize) -> Result<Vec<RejectedLines>> {
        let mut sets = [(file.id.clone(), Vec::new()), (compare::open_end_id(&file.id), Vec::new())];
        inbox::each_entry(&self.state.folder, file, |entry| {
            if entry.trace.kind == Kind::Rejected && !log.is_repeated(entry.index) {
                let is_open_end = log.form == LogForm::OpenEnded && entry.index + 1 == lines;
                sets[usize::from(is_open_end)].1.push(entry.to_rejected()?);
            }
            Ok(())
        })?;
        let source = self.source;
        let mut written = Vec::new();
        for (id, entries) in sets {
            let Some(first) = entries.first().map(|first| format!("line {}: {}", first.line, first.reason)) else {
                continue;
            };
            quarantine::write(&quarantine::path_of_set(&self.state.folder, source, &id), &entries)?;
            let count = entries.len() as u64;
            let name = file.name.escape_debug();
            tracing::warn!(
                source,
                "source {source:?}: {name}: {} quarantined, such as {first}",
                agreeing(count, "line is", "lines are")
            );
            written.push(RejectedLines { id, count, first });
        }
        Ok(written)
    }
}
