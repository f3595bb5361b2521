//! Moves records from the inbox to the store, and removes the days that are past its retention.

use std::collections::HashSet;

use crate::base::time::{DAY_SECONDS, SECOND};
use crate::collector::store::iceberg::Table;
use crate::collector::store::round::Round;
use crate::collector::store::shared::Shared;
use crate::collector::store::{local, marks, replaced, summing};
use crate::state::folder::State;
use crate::state::ledger::{Book, Db, EXPECTED, Manifest, Rewrite, Segment, buckets_of};
use crate::state::quarantine;
use crate::sys::error::Result;
use crate::sys::mutex::lock;
use crate::sys::{clock, disk, watchdog};

/// Stores every verified file, and does the store's housekeeping.
pub fn ingest(state: &State) -> Result<()> {
    let plan = state.plan();
    let shared = Shared::open(&plan, &state.ledger)?;
    let only_reads =
        shared.is_some() && plan.sources.is_empty() && state.ledger.read(|db| db.unstored_sources())?.is_empty();
    let table = if only_reads { None } else { Table::open(state, shared.as_ref())? };
    let stored = store_and_expire(state, shared.as_ref());
    // Whatever was committed before a fault counts, so the table gets it too.
    stored.and(table.iter().try_for_each(Table::update))
}

fn store_and_expire(state: &State, shared: Option<&Shared>) -> Result<()> {
    {
        let _turn = watchdog::rest(|| lock(&state.storing));
        replaced::recover(state)?;
        shared.iter().try_for_each(|shared| shared.recover(state))?;
    }
    let store_all = || {
        let sources = state.ledger.read(|db| db.unstored_sources())?;
        sources.iter().try_for_each(|source| store_waiting(state, shared, source))
    };
    store_all()?;
    summing::sum_in_turns(state, shared, &store_all)?;
    shared.map_or_else(|| keep_expected_nodes(state), Shared::publish_facts)?;
    let _turn = watchdog::rest(|| lock(&state.storing));
    // A stop may have cut the summing short, and no record goes before it has been summed.
    if !state.is_stopping() {
        expire(state, shared)?;
    }
    expire_rollups(state, shared)?;
    marks::expire(state, shared.map(Shared::objects))?;
    shared.into_iter().try_for_each(Shared::compact_journals)
}

/// Records the `nodes` of each source that has files, so that they are still awaited if it leaves the config.
fn keep_expected_nodes(state: &State) -> Result<()> {
    for source in &state.plan().sources {
        let is_outdated = |db: &Db| {
            Ok(db.get(EXPECTED, &source.name)?.unwrap_or_default() != source.nodes
                && !db.chains(&source.name)?.is_empty())
        };
        if state.ledger.read(is_outdated)? {
            state.ledger.write(|db| db.put(EXPECTED, &source.name, &source.nodes))?;
        }
    }
    Ok(())
}

/// Has a fresh collector learn what a shared store has of a source. It can start from a snapshot only while no file waits.
pub fn join_source(state: &State, source: &str) -> Result<()> {
    let plan = state.plan();
    if plan.store.shared.is_none() || !state.ledger.read(|db| db.can_import_snapshot(source))? {
        return Ok(());
    }
    Shared::open(&plan, &state.ledger)?.iter().try_for_each(|shared| shared.catch_up(source))
}

/// Stores one source's verified files.
pub fn ingest_source(state: &State, source: &str) -> Result<()> {
    store_waiting(state, Shared::open(&state.plan(), &state.ledger)?.as_ref(), source)
}

fn store_waiting(state: &State, shared: Option<&Shared>, source: &str) -> Result<()> {
    // What comes from now on waits, so that it gathers into larger files, and other sources get their turn.
    let through = state.ledger.read(|db| db.last_arrival())?;
    let _turn = watchdog::rest(|| lock(&state.storing));
    // A source that is newer than an erasure has no fence that tells of it.
    shared.iter().try_for_each(|shared| shared.learn_decisions())?;
    while !state.is_stopping() {
        shared.iter().try_for_each(|shared| shared.catch_up(source))?;
        shared.iter().try_for_each(|shared| marks::download(shared.objects(), &state.ledger, source))?;
        let Some(round) = Round::stage(state, source, through)? else { break };
        disk::crash_point("store-staged");
        let logs = round.files.iter().filter_map(|file| file.log.as_ref());
        let replaced: Vec<String> = logs.flat_map(|log| log.replaces.clone()).collect();
        match shared {
            Some(shared) => shared.commit(source, round)?,
            None => commit(state, source, &round)?,
        }
        remove_replaced_lines(state, source, &replaced)?;
    }
    Ok(())
}

/// Removes those of these sets of rejected lines whose place a stored file has taken.
fn remove_replaced_lines(state: &State, source: &str, sets: &[String]) -> Result<()> {
    if sets.is_empty() {
        return Ok(());
    }
    let open: HashSet<String> = state.ledger.read(|db| db.rejected_line_sets(source))?.into_iter().collect();
    let mut gone = sets.iter().filter(|&set| !open.contains(set));
    gone.try_for_each(|set| disk::remove(&quarantine::path_of_set(&state.folder, source, set)))
}

fn commit(state: &State, source: &str, round: &Round) -> Result<()> {
    state.ledger.write(|db| {
        round.segments.iter().try_for_each(|segment| db.put_segment(segment))?;
        db.add_rollups(Book::Collected(source), &round.rollups)?;
        db.add_rollups(Book::Erased(source), &round.erased_sums)?;
        db.count_traffic(&round.files, &round.rollups, &round.response_times)?;
        round.files.iter().try_for_each(|file| db.put_stored(file))?;
        marks::keep(db, source, round.sifted.as_ref())
    })?;
    disk::crash_point("store-recorded");
    round.segments.iter().try_for_each(|segment| local::install(&state.folder, segment))
}

fn expire(state: &State, shared: Option<&Shared>) -> Result<()> {
    let plan = state.plan();
    let Some(retention) = plan.store.retention else { return Ok(()) };
    let kept_from = (state.steady_now() - retention).0 / SECOND / DAY_SECONDS;
    let Some(last_expired) = kept_from.checked_sub(1) else { return Ok(()) };
    let mut expired = state.ledger.read(|db| db.segments(0, last_expired))?;
    expired.sort_by(|one, other| one.source.cmp(&other.source));
    for segments in expired.chunk_by(|one, other| one.source == other.source) {
        let source = &segments[0].source;
        match shared {
            // Another collector's sources have that collector's retention.
            Some(_) if plan.sources.iter().all(|own| own.name != *source) => {}
            _ if plan.store.is_iceberg => expire_from_table(state, shared, segments, kept_from)?,
            None => local::expire(state, source, segments, kept_from)?,
            Some(shared) => shared.expire(source, kept_from)?,
        }
    }
    Ok(())
}

/// Replaces a source's `segments` with none, so that their files stay for as long as a snapshot lists them.
fn expire_from_table(state: &State, shared: Option<&Shared>, segments: &[Segment], kept_from: u64) -> Result<()> {
    let source = &segments[0].source;
    let old = segments.iter().map(|segment| segment.name.clone()).collect();
    let rewrite = Rewrite { old, new: Vec::new(), at: clock::now() };
    let Some(shared) = shared else {
        return state.ledger.write(|db| {
            db.apply_rewrite(&rewrite, &db.own_id()?)?;
            db.remove_days_before(source, kept_from)
        });
    };
    let are_all = |db: &Db| Ok(db.segments(0, kept_from - 1)?.iter().filter(|own| own.source == *source).eq(segments));
    let manifest = Manifest { rewrite: Some(rewrite), kept_from: Some(kept_from), ..Manifest::default() };
    shared.append(source, manifest, are_all).map(drop)
}

fn expire_rollups(state: &State, shared: Option<&Shared>) -> Result<()> {
    let plan = state.plan();
    let Some(retention) = plan.store.rollup_retention else { return Ok(()) };
    let day = (state.steady_now() - retention).0 / SECOND / DAY_SECONDS;
    for source in state.ledger.read(|db| db.sources())? {
        if state.ledger.read(|db| db.first_bucket(Book::Collected(&source), buckets_of(0..day)))?.is_none() {
            continue;
        }
        match shared {
            None => state.ledger.write(|db| db.remove_rollups_before(&source, day))?,
            Some(shared) if plan.sources.iter().any(|own| own.name == source) => {
                shared.append(&source, Manifest { rollups_from: Some(day), ..Manifest::default() }, |_| Ok(true))?;
            }
            Some(_) => {}
        }
    }
    Ok(())
}
