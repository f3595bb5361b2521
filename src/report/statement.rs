//! One side of an invoice: a period's totals by bucket, and the files that they came in.

mod canonical;
pub mod signature;

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::base::id::Sequence;
use crate::base::quantity::counted;
use crate::base::time::{self, TimeRange, Timestamp};
use crate::config::plan::Plan;
use crate::report::hours::{Hour, Hours};
use crate::report::kpi::Tally;
use crate::report::query::{BUCKET, Query};
use crate::report::rollups::{Side, each_rollup};
use crate::report::summary::Report;
use crate::report::summer::Summer;
use crate::state::ledger::{Db, Ledger, StreamId};
use crate::sys::error::Result;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub stream: String,
    pub sequence: Sequence,
    pub sha256: String,
    pub records: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Statement {
    pub nodes: Vec<String>,
    pub from: Timestamp,
    pub to: Timestamp,
    pub complete: bool,
    pub requests: u64,
    pub bytes: u128,
    pub p95_bps: Option<f64>,
    pub peak_bps: Option<f64>,
    /// Bytes by the start of each five-minute bucket, so that the percentiles of a fleet can be worked out.
    pub buckets: BTreeMap<Timestamp, u128>,
    /// By hour and host. A statement of version 0.1 has none, and nor has one that was merged with such.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hours: Option<Vec<Hour>>,
    /// The files with a request in the period, by id. Kafka has none.
    pub files: BTreeMap<String, Listed>,
}

/// Why two statements cannot be put together.
#[derive(Debug, thiserror::Error)]
pub enum Mismatch {
    #[error("one statement is of {} to {}, and another of {} to {}; make them with the same period and zone", .0.start, .0.end, .1.start, .1.end)]
    Periods(Range<Timestamp>, Range<Timestamp>),
    #[error("the node {0} is in two statements, and would count twice")]
    SameNode(String),
    #[error("the file {0} is in two statements, and would count twice")]
    SameFile(String),
}

type Files = BTreeMap<String, Listed>;

fn sent_files(db: &Db, streams: &[(StreamId, String)], period: TimeRange) -> Result<Files> {
    let mut files = Files::new();
    for (stream, uuid) in streams {
        db.each_file(*stream, |file| {
            let was_sent_whole = !file.sha256.is_empty() && !file.is_messages;
            if was_sent_whole && file.extent.billed.is_some_and(|(first, last)| period.touches(first, last)) {
                files.insert(
                    file.id,
                    Listed {
                        stream: uuid.clone(),
                        sequence: file.sequence,
                        sha256: file.sha256,
                        records: file.extent.records,
                    },
                );
            }
        })?;
    }
    Ok(files)
}

fn collected_files(db: &Db, source: &str, period: TimeRange) -> Result<Files> {
    let mut files = Files::new();
    for chain in db.chains(source)? {
        db.each_packed(&chain, period, |file| {
            if !file.is_batch {
                let sequence = if chain.is_unchained() { Sequence::default() } else { file.sequence };
                let sha256 = hex::encode(file.sha256);
                files.insert(file.id, Listed { stream: chain.stream.clone(), sequence, sha256, records: file.records });
            }
        })?;
    }
    Ok(files)
}

impl Statement {
    /// It comes from the rollups alone, so it stays the same when the records have gone. The report has its verdict.
    pub fn make(plan: &Plan, ledger: &Ledger, side: Side, period: TimeRange) -> Result<(Statement, Report)> {
        let query = Query { period, is_brief: true, ..Query::default() };
        let mut summer = Summer::new(&query);
        let mut hours = Hours::default();
        let verdict = each_rollup(plan, ledger, side, period, &mut |row| {
            summer.add(row);
            hours.add_rollup(row);
        })?;
        let files = ledger.read(|db| match side {
            Side::Sent { .. } => sent_files(db, &verdict.streams_with_files, period),
            Side::Collected { source } => collected_files(db, source.unwrap_or_default(), period),
        })?;
        let report = summer.into_report(verdict);
        Ok((Statement::new(&plan.node, &report, hours, files), report))
    }

    fn new(node: &str, report: &Report, hours: Hours, files: Files) -> Statement {
        let total = &report.total;
        Statement {
            nodes: vec![node.to_owned()],
            from: report.from.unwrap_or_default(),
            to: report.to.unwrap_or_default(),
            complete: report.complete,
            requests: total.requests,
            bytes: total.bytes,
            p95_bps: total.p95_bps,
            peak_bps: total.peak_bps,
            buckets: report.buckets.iter().map(|(bucket, &bytes)| (Timestamp(bucket * BUCKET), bytes)).collect(),
            hours: Some(hours.into_list()),
            files,
        }
    }

    fn check_period(&self, other: &Statement) -> Result<(), Mismatch> {
        if (self.from, self.to) == (other.from, other.to) {
            return Ok(());
        }
        Err(Mismatch::Periods(self.from..self.to, other.from..other.to))
    }

    /// Adds another node's statement of the same period.
    pub fn merge(mut self, other: Statement) -> Result<Statement, Mismatch> {
        self.check_period(&other)?;
        if let Some(twice) = other.nodes.iter().find(|node| self.nodes.contains(node)) {
            return Err(Mismatch::SameNode(twice.clone()));
        }
        let is_here =
            |(id, file): &(&String, &Listed)| self.files.get(*id).is_some_and(|own| own.sha256 == file.sha256);
        if let Some((twice, _)) = other.files.iter().find(is_here) {
            return Err(Mismatch::SameFile(twice.clone()));
        }
        self.nodes.extend(other.nodes);
        self.files.extend(other.files);
        self.hours =
            self.hours.zip(other.hours).map(|(ours, theirs)| Hours::of(ours.iter().chain(&theirs)).into_list());
        other.buckets.into_iter().for_each(|(start, bytes)| *self.buckets.entry(start).or_default() += bytes);
        let mut tally = Tally::default();
        self.buckets.iter().for_each(|(start, &bytes)| tally.add_bytes(start.0 / BUCKET, bytes));
        let figures = tally.figures(self.to.0.div_ceil(BUCKET).saturating_sub(self.from.0 / BUCKET));
        let complete = self.complete && other.complete;
        let requests = self.requests + other.requests;
        let bytes = self.bytes + other.bytes;
        Ok(Statement { complete, requests, bytes, p95_bps: figures.p95_bps, peak_bps: figures.peak_bps, ..self })
    }

    /// How two statements differ, a line for each thing. `names` are what to call them.
    pub fn differences(&self, other: &Statement, names: [&str; 2]) -> Result<Vec<String>, Mismatch> {
        self.check_period(other)?;
        let [first, second] = names;
        let totals = [("requests", self.requests.into(), other.requests.into()), ("bytes", self.bytes, other.bytes)];
        let mut lines: Vec<String> = totals
            .iter()
            .filter(|(_, ours, theirs)| ours != theirs)
            .map(|(what, ours, theirs)| format!("{what}: {ours} in {first}, {theirs} in {second}"))
            .collect();
        let bytes = |statement: &Statement, start| statement.buckets.get(start).copied().unwrap_or(0);
        if let Some(start) = self
            .buckets
            .keys()
            .chain(other.buckets.keys())
            .filter(|start| bytes(self, start) != bytes(other, start))
            .min()
        {
            lines.push(format!("the five-minute totals first differ at {}", time::iso(start.0)));
        }
        if let Some((ours, theirs)) = self.hours.as_ref().zip(other.hours.as_ref()) {
            lines.extend(Hours::of(ours).differences(&Hours::of(theirs), names));
        }
        for (what, ours, theirs) in
            [("p95-bps", self.p95_bps, other.p95_bps), ("peak-bps", self.peak_bps, other.peak_bps)]
        {
            // They follow from the buckets, so they are named only where that is not so.
            if let Some((ours, theirs)) = ours.zip(theirs).filter(|_| self.buckets == other.buckets)
                && (ours - theirs).abs() > ours * 1e-12
            {
                lines.push(format!("{what}: {ours} in {first}, {theirs} in {second}"));
            }
        }
        let name = |id: &str, file: &Listed| {
            format!(
                "file {id} (number {} of the stream {}, {})",
                file.sequence,
                file.stream,
                counted(file.records, "record")
            )
        };
        for (id, file) in &self.files {
            match other.files.get(id) {
                None => lines.push(format!("{} is only in {first}", name(id, file))),
                Some(theirs) if theirs.sha256 != file.sha256 => lines.push(format!(
                    "{} has another digest in {second}, so the two sides hold different content",
                    name(id, file)
                )),
                Some(_) => {}
            }
        }
        lines.extend(
            other
                .files
                .iter()
                .filter(|(id, _)| !self.files.contains_key(*id))
                .map(|(id, file)| format!("{} is only in {second}", name(id, file))),
        );
        Ok(lines)
    }
}
