//! Turns some of a source's waiting files into staged Parquet, and counts what is in them.

use crate::base::id::Arrival;
use crate::base::record::{Number, Record, Text};
use crate::base::rollup::{Request, Rollups, Sheet};
use crate::base::time::{self, DAY_SECONDS, SECOND, TimeSpan};
use crate::base::traffic::ResponseTimes;
use crate::collector::logs::{Sifted, Sifter};
use crate::collector::store::days::Days;
use crate::collector::store::rows::Origin;
use crate::collector::store::standing::Standing;
use crate::state::folder::State;
use crate::state::inbox;
use crate::state::ledger::{FENCES, Received, Segment};
use crate::sys::disk;
use crate::sys::error::Result;

/// One round takes files until it has this many records, or this many files.
const MAX_RECORDS: u64 = 5_000_000;
const MAX_FILES: u32 = 2000;

pub struct Round {
    pub segments: Vec<Segment>,
    /// As they will stand once they are stored.
    pub files: Vec<Received>,
    /// Set if any of them is a CDN's own log.
    pub sifted: Option<Sifted>,
    pub rollups: Vec<Sheet>,
    /// The part of those that an erasure has kept out of the segments.
    pub erased_sums: Vec<Sheet>,
    /// The last fence in the source's journal, as the round began.
    pub fence: Option<u64>,
    pub response_times: ResponseTimes,
}

/// What the records of a round add up to so far.
#[derive(Default)]
struct Sums {
    rollups: Rollups,
    erased: Rollups,
    response_times: ResponseTimes,
}

impl Sums {
    #[inline]
    fn add(&mut self, record: &Record, day: u64) {
        let request = Request::of(record);
        self.rollups.add(&request, day);
        request.measures.micros.into_iter().for_each(|micros| self.response_times.add(micros));
    }
}

impl Round {
    /// Takes files up to the one numbered `through`. `None` means that none waits.
    pub fn stage(state: &State, source: &str, through: Arrival) -> Result<Option<Round>> {
        let waiting = state.ledger.read(|db| db.unstored(source, through, MAX_FILES))?;
        if waiting.is_empty() {
            return Ok(None);
        }
        let staging = state.folder.join("staging");
        disk::make_folder(&staging)?;
        let mut days = Days::new(&state.folder, source);
        let mut sums = Sums::default();
        let fence = state.ledger.read(|db| db.get(FENCES, source))?;
        let mut standing = Standing::new(&state.ledger)?;
        let mut files = Vec::new();
        let mut records = 0;
        let mut sifter = Sifter::new(state, source);
        for file in &waiting {
            let Some(file) = &sifter.sift(file)? else { continue };
            files.push(add(state, file, &mut standing, &mut days, &mut sums)?);
            records += file.records;
            if records >= MAX_RECORDS {
                break;
            }
        }
        let segments = days.finish()?;
        if !segments.is_empty() {
            disk::sync_folder(&staging)?;
        }
        Ok(Some(Round {
            segments,
            files,
            rollups: sums.rollups.take(),
            erased_sums: sums.erased.take(),
            fence,
            response_times: sums.response_times,
            sifted: sifter.finish(),
        }))
    }
}

/// Returns the file with its counts.
fn add(
    state: &State,
    waiting: &Received,
    standing: &mut Standing,
    days: &mut Days,
    sums: &mut Sums,
) -> Result<Received> {
    let plan = state.plan();
    let source = plan.sources.iter().find(|source| source.name == waiting.source);
    let watermark = state.ledger.read(|db| db.previous_watermark(waiting))?.unwrap_or_default();
    let mut file = Received { is_stored: true, ..waiting.clone() };
    sums.rollups.set_node(waiting.node());
    sums.erased.set_node(waiting.node());
    let mut times = None;
    let origin = Origin { file_id: &waiting.id, node: waiting.node() };
    inbox::each_record(&state.folder, waiting, &plan.customs, &mut |record, flaws| {
        file.bad_values += flaws.values;
        file.flawed += u64::from(flaws.affects_billing);
        file.bytes = file.bytes.saturating_add(record.billed_bytes().unwrap_or(0));
        let end = record.number(Number::End);
        if let Some(end) = end {
            file.late += u64::from(end < watermark.0);
            times = time::widen(times, Some((end, end)));
        }
        if source.is_some_and(|source| !source.speaks_for(record.text(Text::Host))) {
            file.foreign += 1;
            return Ok(());
        }
        // A record whose time was lost is filed under the day that it came.
        let day = end.unwrap_or(file.at.0) / SECOND / DAY_SECONDS;
        sums.add(record, day);
        if standing.covers(record, waiting)? {
            sums.erased.add(&Request::of(record), day);
            return Ok(());
        }
        days.push(day, record, origin)
    })?;
    file.times = times.map(TimeSpan::from_nanos);
    if file.dropped + file.flawed + file.foreign > 0 {
        let Received { source, name, dropped, flawed, foreign, .. } = &file;
        tracing::warn!(
            source,
            "source {source:?}: {name}: it has bad records: {dropped} malformed, {flawed} with no time or size, and {foreign} outside its `hosts`; `cdnilog audit` lists the file"
        );
    }
    Ok(file)
}
