//! Turns the edge's part of a format 1 ledger into format 2.
//!
//! Format 1 did not record which hosts a stream was given, or which settings a log was read with. Each stream and
//! input gets a negative [`TermId`] with no value, and the first config that runs gives that its value.

use std::collections::{BTreeMap, HashMap};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::base::id::{LogId, Offset, TermId};
use crate::base::time::{TimeSpan, Timestamp};
use crate::format::container::{Gap, GapKind};
use crate::format::route::HostPattern;
use crate::state::ledger::db::{Db, damaged, from_json};
use crate::state::ledger::edge::coverage::{Coverage, Delay};
use crate::state::ledger::edge::files::File;
use crate::state::ledger::edge::gaps::{RELAYED_SOURCES, RelayedSource};
use crate::state::ledger::edge::inputs::{INPUTS, InputState};
use crate::state::ledger::edge::logs::{Log, Position, Reading};
use crate::state::ledger::edge::streams::{Stream, StreamId};
use crate::state::ledger::edge::totals;
use crate::sys::error::Result;

const TABLES: &str = "
    CREATE TABLE coverage (log INTEGER NOT NULL, stream INTEGER NOT NULL, queued INTEGER NOT NULL, data TEXT NOT NULL,
        PRIMARY KEY (log, stream)) WITHOUT ROWID;
    CREATE INDEX coverage_queued ON coverage (stream) WHERE queued;
    CREATE TABLE gaps (stream INTEGER NOT NULL, data TEXT NOT NULL);
    CREATE INDEX gaps_by_stream ON gaps (stream);
    CREATE TABLE traces (key INTEGER NOT NULL, log INTEGER NOT NULL, lines INTEGER NOT NULL, sum INTEGER NOT NULL,
        first INTEGER NOT NULL, span INTEGER NOT NULL, PRIMARY KEY (key, log)) WITHOUT ROWID;
    ALTER TABLE files ADD COLUMN oversized INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE files ADD COLUMN earliest INTEGER;
    UPDATE files SET oversized = coalesce(data ->> 'oversized' != '[]', 0), earliest = data ->> '$.extent.billed[0]';
    CREATE INDEX files_oversized ON files (stream) WHERE oversized;
";

/// Keeps inputs' ids apart from those of streams, which are minus the stream's number.
const FIRST_INPUT_TERM: i64 = -1_000_000_000;

#[derive(Deserialize)]
struct OldInput {
    quarantined: Option<TimeSpan>,
    discarded: Option<TimeSpan>,
}

#[derive(Deserialize)]
struct OldLog {
    /// How far `backfill` had taken some streams beyond the cursor.
    #[serde(default)]
    ahead: Vec<(StreamId, Position)>,
}

#[derive(Deserialize)]
struct OldStream {
    unmendable: Option<TimeSpan>,
}

/// A part of a log that a stream had not been sent. It had no end while the stream was away.
#[derive(Deserialize)]
struct Hole {
    stream: StreamId,
    log: LogId,
    start: Position,
    end: Option<Offset>,
    is_owed: bool,
}

#[derive(Deserialize)]
struct OldUpstream {
    source: String,
}

fn read<T: DeserializeOwned>(value: &Value) -> Result<T> {
    T::deserialize(value).map_err(damaged)
}

pub fn upgrade(db: &Db) -> Result<()> {
    db.execute_batch(TABLES)?;
    for table in ["inputs", "terms", "passed_on"] {
        db.create_records(table)?;
    }
    db.move_format_1_notes("undeclared", "undeclared")?;
    db.move_format_1_notes("oversized", "oversized")?;
    db.move_format_1_notes("usage-from", "totals_from")?;
    totals::upgrade(db)?;
    upgrade_relay(db)?;
    let settings = upgrade_inputs(db)?;
    let streams = upgrade_streams(db)?;
    upgrade_logs(db, &settings, &streams)?;
    db.execute_batch("DROP TABLE holes")
}

fn upgrade_relay(db: &Db) -> Result<()> {
    let source = RelayedSource { hosts: vec![HostPattern::Any], until: None, unrelayed: None };
    let upstreams = db.format_1_notes::<OldUpstream>("relayed")?;
    let sources: BTreeMap<_, _> = upstreams.into_iter().map(|(_, old)| (old.source, source.clone())).collect();
    if sources.is_empty() { Ok(()) } else { db.put_single(RELAYED_SOURCES, &sources) }
}

/// Returns the id of each input's settings.
fn upgrade_inputs(db: &Db) -> Result<HashMap<String, TermId>> {
    let mut settings = HashMap::new();
    for (name, value) in db.format_1_notes::<Value>("input")? {
        let old: OldInput = read(&value)?;
        let mut input: InputState = read(&value)?;
        let id = TermId(FIRST_INPUT_TERM - settings.len() as i64);
        input.settings = Some(id);
        input.quarantined_times.extend(old.quarantined);
        input.discarded_times.extend(old.discarded);
        db.put(INPUTS, &name, &input)?;
        settings.insert(name, id);
    }
    Ok(settings)
}

/// A stream, and the last log that had been found when it went away, if it is away.
struct Upgraded {
    stream: Stream,
    last_log: Option<LogId>,
}

fn upgrade_streams(db: &Db) -> Result<Vec<Upgraded>> {
    let mut streams = Vec::new();
    for value in db.values::<Value>("SELECT data FROM streams ORDER BY id", [])? {
        let old: OldStream = read(&value)?;
        let mut stream: Stream = read(&value)?;
        stream.selection = stream.upgraded_selection();
        stream.highest_watermark = stream.watermark;
        // Which of its files held late requests is not known.
        stream.note_outliers_in_all_files(TimeSpan::new(Timestamp::EARLIEST, stream.body.opened));
        db.each("SELECT data FROM files WHERE stream = ? ORDER BY sequence", [stream.id.0], |row| {
            let file: File = from_json(row, 0)?;
            db.note_gaps(file.stream, &file.mended, &file.gaps)
        })?;
        let mut lasting = db.open_gaps(&stream)?;
        lasting.retain(|gap| gap.kind != GapKind::RejectedLines);
        lasting.extend(old.unmendable.map(|times| Gap::new(GapKind::RejectedLines, times)));
        for gap in lasting {
            stream.lasting.entry(gap.kind).or_default().insert(gap.times());
        }
        db.put_stream(&stream, None)?;
        streams.push(Upgraded { stream, last_log: read(&value["absence"]["last-log"])? });
    }
    Ok(streams)
}

fn upgrade_logs(db: &Db, settings: &HashMap<String, TermId>, streams: &[Upgraded]) -> Result<()> {
    let mut holes: HashMap<(LogId, StreamId), Vec<Hole>> = HashMap::new();
    for hole in db.values::<Hole>("SELECT data FROM holes ORDER BY start", [])? {
        holes.entry((hole.log, hole.stream)).or_default().push(hole);
    }
    for value in db.values::<Value>("SELECT data FROM logs ORDER BY id", [])? {
        let old: OldLog = read(&value)?;
        let mut log: Log = read(&value)?;
        let furthest = old.ahead.iter().map(|(_, ahead)| ahead).chain([&log.cursor]).max_by_key(|at| at.offset());
        log.frontier = furthest.cloned().unwrap_or_default();
        log.vetted = log.frontier.offset();
        log.print.is_partial = log.vetted > Offset::START;
        log.is_routed = log.print.is_partial;
        let settings = log.input.as_ref().and_then(|input| settings.get(input));
        log.readings.extend(settings.map(|&settings| Reading { start: Position::default(), settings }));
        db.put_log(&log)?;
        for upgraded in streams {
            let id = upgraded.stream.id;
            let holes = holes.remove(&(log.id, id)).unwrap_or_default();
            let ahead = old.ahead.iter().find(|(stream, _)| *stream == id).map(|(_, ahead)| ahead);
            let coverage = coverage_of(upgraded, &log, &holes, ahead);
            // With no row, the stream's present terms hold for all that has been read.
            if !holes.is_empty() || ahead.is_some() || upgraded.stream.absence.is_some() {
                db.put_coverage(log.id, id, &coverage)?;
            }
        }
    }
    upgrade_forgotten(db, streams)
}

fn coverage_of(upgraded: &Upgraded, log: &Log, holes: &[Hole], ahead: Option<&Position>) -> Coverage {
    let stream = &upgraded.stream;
    let start = Position::default();
    let is_newer_than_absence = upgraded.last_log.is_some_and(|last| log.id > last);
    let open_hole = holes.iter().find(|hole| hole.end.is_none()).map(|hole| &hole.start);
    let given_until = if is_newer_than_absence { &start } else { open_hole.or(ahead).unwrap_or(&log.cursor) };
    let settled = if given_until.offset() < log.cursor.offset() { given_until } else { &log.cursor };
    let mut coverage = Coverage { settled: settled.clone(), runs: Vec::new() };
    coverage.update(&start, given_until, |account| account.give(stream.selection));
    for hole in holes {
        let Some(end) = hole.end else { continue };
        // Format 1 kept no checkpoint for a hole's end.
        let end = log.boundaries().find(|known| known.offset() == end).cloned().unwrap_or(Position::unchecked(end));
        coverage.update(&hole.start, &end, |account| {
            account.given.clear();
            if hole.is_owed {
                account.owe(stream.selection, Delay::Queued);
            }
        });
    }
    coverage
}

/// A stream that is away has lost any log that was both found and forgotten since it left.
fn upgrade_forgotten(db: &Db, streams: &[Upgraded]) -> Result<()> {
    let Some(forgotten) = db.single(super::logs::FORGOTTEN)? else { return Ok(()) };
    for Upgraded { stream, last_log } in streams {
        if let Some(times) = forgotten.times.filter(|_| last_log.is_some_and(|last| forgotten.last_id > last)) {
            let mut stream = stream.clone();
            stream.body.gaps.push(Gap::new(GapKind::LogVanished, times));
            stream.lasting.entry(GapKind::LogVanished).or_default().insert(times);
            db.put_stream(&stream, None)?;
        }
    }
    Ok(())
}
