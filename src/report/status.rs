//! How each input, destination and source stands, from the ledger alone.

use std::collections::HashMap;

use serde::Serialize;

use super::table;
use crate::batch::Counts;
use crate::error::Result;
use crate::health::STORE_HEALTH;
use crate::ledger::{Db, Health, InputState, Log, Note, Refused, SourceTotals, Stream};
use crate::plan::{Delivery, Input, Plan, Source};
use crate::quantity::{grouped, scaled};
use crate::time::{Instant, SECOND};
use crate::{system, tail};

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct InputStatus {
    pub name: String,
    #[serde(flatten)]
    pub counts: Counts,
    pub files: usize,
    /// What its uncompressed files hold beyond the cursors.
    pub lag_bytes: u64,
    /// Logs that went away with lines that may not have been read.
    pub gaps: u64,
    pub problems: Vec<String>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct DestinationStatus {
    pub partner: String,
    pub name: String,
    pub stream: Option<String>,
    /// `ok`, `failing`, `detached`, `catching-up` or `removed`.
    pub state: &'static str,
    /// All that it has been given, and the files that have been closed.
    pub records: u64,
    pub bytes: u64,
    pub files: u64,
    /// Files that wait to be pushed. A feed has none.
    pub backlog_files: u64,
    pub backlog_records: u64,
    pub backlog_bytes: u64,
    pub backlog_age_seconds: Option<u64>,
    pub oversized_records: u64,
    pub watermark: Option<Instant>,
    #[serde(flatten)]
    pub health: Health,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct SourceStatus {
    pub name: String,
    #[serde(flatten)]
    pub totals: SourceTotals,
    pub quarantined: usize,
    pub quarantine: Vec<Refused>,
    #[serde(flatten)]
    pub health: Health,
}

#[derive(Serialize)]
pub struct Status {
    pub node: String,
    pub running: bool,
    pub inputs: Vec<InputStatus>,
    pub destinations: Vec<DestinationStatus>,
    pub sources: Vec<SourceStatus>,
    /// Of a shared store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub store: Option<Health>,
}

fn input_status(db: &Db, input: &Input, logs: &[Log]) -> Result<InputStatus> {
    let state: InputState = db.note(Note::Input, &input.name)?.unwrap_or_default();
    let (files, _) = tail::matching_files(&input.patterns);
    let lag = |(path, metadata): &(std::path::PathBuf, std::fs::Metadata)| {
        let mut content = tail::Content::open(path).ok().filter(|content| !content.is_compressed())?;
        let known = logs
            .iter()
            .filter(|log| !log.is_gone)
            .find_map(|log| tail::holds(log, &mut content).then(|| log.cursor.offset()));
        metadata.len().checked_sub(known.unwrap_or(0))
    };
    Ok(InputStatus {
        name: input.name.clone(),
        counts: state.counts,
        files: files.len(),
        lag_bytes: files.iter().filter_map(lag).sum(),
        gaps: state.gaps,
        problems: state.problems,
    })
}

fn stream_status(db: &Db, stream: Stream, delivery: Option<&Delivery>) -> Result<DestinationStatus> {
    let backlog =
        if matches!(delivery, Some(Delivery::Feed { .. })) { Default::default() } else { db.backlog(stream.id)? };
    let health: Health = db.note(Note::Delivery, &stream.uuid)?.unwrap_or_default();
    let (_, oversized_records): (u64, u64) = db.note(Note::Oversized, &stream.uuid)?.unwrap_or_default();
    let open = stream.body.whole().extent;
    Ok(DestinationStatus {
        state: match () {
            () if delivery.is_none() => "removed",
            () if stream.absence.is_some_and(|absence| absence.is_detached) => "detached",
            () if health.last_error.is_some() => "failing",
            () if db.holes(stream.id)?.iter().any(|hole| hole.is_owed) => "catching-up",
            () => "ok",
        },
        records: stream.total_records + open.records,
        bytes: stream.total_bytes.saturating_add(open.bytes),
        files: stream.sequence - 1,
        backlog_files: backlog.files,
        backlog_records: backlog.records,
        backlog_bytes: backlog.size,
        backlog_age_seconds: backlog.oldest.map(|oldest| system::now().saturating_sub(oldest) / SECOND),
        oversized_records,
        watermark: stream.watermark.map(Instant),
        health,
        partner: stream.partner,
        name: stream.name,
        stream: Some(stream.uuid),
    })
}

fn source_status(db: &Db, source: &Source) -> Result<SourceStatus> {
    let mut health = Health::default();
    for way in 0..source.pulls.len() {
        let own: Health = db.note(Note::Collection, &source.way_key(way))?.unwrap_or_default();
        health = Health {
            last_success: health.last_success.max(own.last_success),
            last_error: health.last_error.or(own.last_error),
            needs_operator: health.needs_operator | own.needs_operator,
        };
    }
    let quarantine = db.refused(&source.name)?;
    Ok(SourceStatus {
        name: source.name.clone(),
        totals: db.source_totals(&source.name)?,
        quarantined: quarantine.len(),
        quarantine,
        health,
    })
}

impl Status {
    pub fn new(plan: &Plan, db: &Db, running: bool) -> Result<Status> {
        let logs = db.logs()?;
        let mut streams: HashMap<(String, String), Stream> =
            db.streams()?.into_iter().map(|stream| ((stream.partner.clone(), stream.name.clone()), stream)).collect();
        let mut destinations = Vec::new();
        for destination in &plan.destinations {
            let (partner, name) = (destination.partner.clone(), destination.name.clone());
            destinations.push(match streams.remove(&(partner.clone(), name.clone())) {
                Some(stream) => stream_status(db, stream, Some(&destination.delivery))?,
                None => DestinationStatus { partner, name, state: "ok", ..DestinationStatus::default() },
            });
        }
        let mut removed: Vec<Stream> = streams.into_values().collect();
        removed.sort_by_key(|stream| stream.id);
        for stream in removed {
            destinations.extend(Some(stream_status(db, stream, None)?).filter(|status| status.backlog_files > 0));
        }
        Ok(Status {
            node: plan.node.clone(),
            running,
            inputs: plan.inputs.iter().map(|input| input_status(db, input, &logs)).collect::<Result<_>>()?,
            destinations,
            sources: plan.sources.iter().map(|source| source_status(db, source)).collect::<Result<_>>()?,
            store: plan.store.shared.is_some().then_some(db.note(Note::Collection, STORE_HEALTH)?.unwrap_or_default()),
        })
    }

    pub fn to_text(&self) -> String {
        let mut text =
            format!("{}: the daemon is {}\n", self.node, if self.running { "running" } else { "not running" });
        let mut section = |titles: &str, text_columns: usize, rows: Vec<Vec<String>>, remarks: Vec<String>| {
            if !rows.is_empty() {
                text += &format!(
                    "\n{}",
                    table(&[vec![titles.split(',').map(str::to_owned).collect()], rows].concat(), text_columns)
                );
                text.extend(
                    remarks.iter().map(|remark| format!("  ! {}\n", remark.replace(char::is_control, "\u{fffd}"))),
                );
            }
        };
        let input = |input: &InputStatus| {
            let Counts { lines, records, unrouted, rejected, .. } = input.counts;
            let counts = [input.files as u64, lines, records, unrouted, rejected, input.gaps].map(grouped);
            [vec![input.name.clone()], counts.to_vec(), vec![scaled(input.lag_bytes as f64, "B")]].concat()
        };
        let problems = self
            .inputs
            .iter()
            .flat_map(|input| input.problems.iter().map(|problem| format!("{}: {problem}", input.name)));
        section(
            "input,files,lines,records,unrouted,rejected,gaps,lag",
            1,
            self.inputs.iter().map(input).collect(),
            problems.collect(),
        );

        let destination = |one: &DestinationStatus| {
            let backlog = one.backlog_age_seconds.map_or("none".to_owned(), |age| {
                format!("{} files, {}, {age} s old", one.backlog_files, scaled(one.backlog_bytes as f64, "B"))
            });
            vec![
                one.partner.clone(),
                one.name.clone(),
                one.state.to_owned(),
                grouped(one.records),
                grouped(one.files),
                backlog,
            ]
        };
        let errors = self.destinations.iter().filter_map(|one| match one.state {
            "removed" => Some(format!(
                "{}, {}: put it back in the config to deliver its backlog, or run `cdnilog abandon`",
                one.partner, one.name
            )),
            _ => Some(format!("{}, {}: {}", one.partner, one.name, one.health.last_error.as_ref()?)),
        });
        section(
            "partner,destination,state,records,files,backlog",
            3,
            self.destinations.iter().map(destination).collect(),
            errors.collect(),
        );

        let source = |source: &SourceStatus| {
            let totals = source.totals;
            let counts = [
                totals.files,
                totals.records,
                totals.dropped_records + totals.foreign_records,
                source.quarantined as u64,
                totals.backlog_files,
            ]
            .map(grouped);
            [
                vec![
                    source.name.clone(),
                    source.health.last_success.map_or("never".to_owned(), |time| time.to_string()),
                ],
                counts.to_vec(),
            ]
            .concat()
        };
        let errors = self.sources.iter().flat_map(|source| {
            let refused =
                source.quarantine.iter().take(5).map(|file| format!("{} is quarantined: {}", file.name, file.reason));
            source.health.last_error.iter().cloned().chain(refused).map(|error| format!("{}: {error}", source.name))
        });
        section(
            "source,last pulled,files,records,dropped,quarantined,backlog",
            2,
            self.sources.iter().map(source).collect(),
            errors
                .chain(self.store.iter().filter_map(|store| Some(format!("the store: {}", store.last_error.as_ref()?))))
                .collect(),
        );
        text
    }
}
