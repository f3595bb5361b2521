//! Catches up on one log with several cores.
//!
//! Helper threads parse the pieces after the cursor, and the committer takes their batches in the log's order.
//! Before it waits for one, the committer parses a piece itself, so there is one busy thread for each core.
//! A piece that is not taken whole ends the burst: those after it are dropped, and read again in turn.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use super::live::{Live, piece_of};
use crate::config::plan::Plan;
use crate::edge::batch::{Batch, Recipients};
use crate::edge::commit::Committer;
use crate::edge::parse::Parsing;
use crate::edge::piece::{Audience, Lines, Piece, Reader};
use crate::edge::tail::{Chunk, Found};
use crate::state::ledger::Checkpoint;
use crate::sys::clock::Moment;
use crate::sys::error::Result;

/// Commits, commands and other readers wait for this long.
const LONGEST: Duration = Duration::from_millis(100);
/// The committer reads, hashes and writes for all of them, and cannot keep more busy.
const MOST_HELPERS: usize = 3;
const PARCELS_EACH: usize = 3;

#[derive(Default)]
struct Parcel {
    chunk: Chunk,
    batch: Batch,
}

/// The way to one helper thread, and back.
type Line = (Sender<Parcel>, Receiver<Parcel>);

/// A parcel that has been read, and not yet taken.
enum Underway {
    AtHelper(usize),
    Parsed(Box<Parcel>),
}

/// The memory that is kept from one burst to the next.
#[derive(Default)]
pub struct Helpers {
    /// The committer's own, and then one for each helper.
    parsings: Vec<Parsing>,
    parcels: Vec<Parcel>,
}

impl Helpers {
    pub fn new(plan: &Arc<Plan>) -> Result<Helpers> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        // Each helper would mark a day's key as new.
        let has_daily_keys = plan.partners.iter().any(|partner| partner.rules.grouping.client.is_some());
        let count = if cores == 1 || has_daily_keys { 0 } else { cores.min(1 + MOST_HELPERS) };
        let parsings = (0..count).map(|_| Parsing::new(plan)).collect::<Result<_>>()?;
        Ok(Helpers { parsings, parcels: Vec::new() })
    }

    /// Reads on from the live reader's last piece for a while, if its file has much more that is all alike.
    pub fn burst(&mut self, live: &mut Live, committer: &mut Committer) -> Result<()> {
        let books = &committer.books;
        let Some(found) = live.last.clone().filter(|found| live.tailer.is_far_behind(found, &books.logs)) else {
            return Ok(());
        };
        let is_alike =
            books.logs.get(found.log).is_some_and(|log| books.boundary_after(log, found.start.offset()).is_none());
        let Some((own, parsings)) = self.parsings.split_first_mut().filter(|_| is_alike) else { return Ok(()) };
        let plan = Arc::clone(&books.plan);
        let input = &plan.inputs[found.input];
        let left_out = committer.left_out(found.log, found.start.offset());
        let mut unsynced = committer.lend_unsynced();
        let mut synced = Ok(());
        let taken = std::thread::scope(|scope| {
            // The next commit then has little to wait for.
            scope.spawn(|| synced = unsynced.sync(&plan.state_dir));
            let mut lines = Vec::new();
            let start = &found.start;
            let to = Recipients::AllBut(&left_out);
            for parsing in parsings {
                let (to_helper, unparsed) = channel::<Parcel>();
                let (parsed, from_helper) = channel();
                scope.spawn(move || {
                    for mut parcel in unparsed {
                        parsing.parse(input, start, &parcel.chunk, to, &mut parcel.batch);
                        // Nobody listens once the burst is over.
                        _ = parsed.send(parcel);
                    }
                });
                lines.push((to_helper, from_helper));
            }
            let mut parse = |parcel: &mut Parcel| own.parse(input, start, &parcel.chunk, to, &mut parcel.batch);
            take_in_order(&lines, &mut parse, &mut self.parcels, live, committer)
        });
        synced.and(taken)
    }
}

/// Reads the chunks after the cursor, for as long as a burst lasts.
struct Ahead {
    began: Moment,
    next: Option<Checkpoint>,
}

impl Ahead {
    fn read(&mut self, live: &mut Live, found: &Found, spare: &mut Vec<Parcel>) -> Option<Parcel> {
        let from = self.next.take().filter(|_| self.began.elapsed() < LONGEST)?;
        let mut parcel = spare.pop().unwrap_or_default();
        if !live.tailer.read_ahead(found, from, &mut parcel.chunk) {
            spare.push(parcel);
            return None;
        }
        self.next = Some(parcel.chunk.end());
        Some(parcel)
    }
}

/// Deals chunks to the helpers in turn, and has the committer take them in the order in which they were read.
fn take_in_order(
    helpers: &[Line],
    parse: &mut dyn FnMut(&mut Parcel),
    spare: &mut Vec<Parcel>,
    live: &mut Live,
    committer: &mut Committer,
) -> Result<()> {
    let mut ahead = Ahead { began: Moment::now(), next: live.last.as_ref().map(|found| found.start.at) };
    let mut underway = VecDeque::new();
    let mut dealt = 0;
    let mut returned = 0;
    while let Some(found) = live.last.clone() {
        while dealt - returned < helpers.len() * PARCELS_EACH
            && let Some(parcel) = ahead.read(live, &found, spare)
        {
            // A helper is gone only if it has panicked, and the end of the scope passes that on.
            _ = helpers[dealt % helpers.len()].0.send(parcel);
            underway.push_back(Underway::AtHelper(dealt % helpers.len()));
            dealt += 1;
        }
        let mut parcel = match underway.pop_front() {
            None => break,
            Some(Underway::Parsed(parcel)) => *parcel,
            Some(Underway::AtHelper(helper)) => {
                let ready = helpers[helper].1.try_recv().ok();
                let parsed_here = underway.len() + 1 - (dealt - returned);
                if ready.is_none()
                    && parsed_here < PARCELS_EACH
                    && let Some(mut later) = ahead.read(live, &found, spare)
                {
                    parse(&mut later);
                    underway.push_back(Underway::Parsed(Box::new(later)));
                }
                returned += 1;
                let Some(parcel) = ready.or_else(|| helpers[helper].1.recv().ok()) else { break };
                parcel
            }
        };
        // No commit may come before the sync that runs beside this has ended.
        if committer.needs_commit_first(found.input, &parcel.batch)
            || committer.books.inputs[found.input].is_quarantine_full()
        {
            break;
        }
        let Some(lines) = piece_of(&mut live.tailer, &found, &mut parcel.chunk, Audience::Everyone) else { break };
        let outcome = committer.take(Piece::Lines(Lines { parsed: Some(&mut parcel.batch), ..lines }))?;
        live.hear(outcome, &committer.books);
        spare.push(parcel);
    }
    Ok(())
}
