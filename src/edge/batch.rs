//! The hot loop: a run of lines becomes encoded records for each destination, and counts.
//!
//! It allocates nothing for a line that parses, but for a new row of the rollups. `convert` and the daemon both use it.

use std::ops::Range;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::base::record::{Number, Record, Text};
use crate::base::rollup::Rollups;
use crate::base::time::{self, Nanos, TimeSpan, Timestamp};
use crate::config::plan::{Input, Plan};
use crate::format::access_log::{Caveat, Line, Marks, Parser, State};
use crate::format::codec::{Billed, Workspace};
use crate::format::route::{self, Selection};
use crate::format::thinner;
use crate::format::transform::Nonces;
pub use crate::state::ledger::Counts;
use crate::state::ledger::{Anchor, CommonCcid};

/// How much memory an empty batch may hold on to.
const MOST_KEPT: usize = 8 << 20;

/// One destination's share of a batch.
#[derive(Debug, Default)]
pub struct Output {
    /// Records, framed for the destination's container.
    pub data: Vec<u8>,
    /// Where each record ends in `data`, and what it bills.
    pub records: Vec<(usize, Billed)>,
    pub ccid: CommonCcid,
    pub rollups: Rollups,
    /// How many records its `filter` or `sample` has left out, and the times that they may be billed at.
    pub left_out: Option<(u64, TimeSpan)>,
}

impl Output {
    fn leave_out(&mut self, billed: Billed, end: Option<Nanos>) {
        // A relayed record may have no time, and so be of any earlier one.
        let times = TimeSpan::from_nanos(billed.time.zip(end).unwrap_or_default());
        let (count, known) = self.left_out.unwrap_or((0, times));
        self.left_out = Some((count + 1, known.join(times)));
    }
}

#[derive(Debug)]
pub struct Rejection {
    /// Where the line stands in the text, without its line feed.
    pub range: Range<usize>,
    /// How many lines of the text come before it.
    pub index: u64,
    pub reason: String,
    /// What the lines before it told the parser, if anything.
    pub parser: Option<State>,
}

/// What is needed to know a request again in another log.
#[derive(Clone, Debug)]
pub struct Request {
    /// Where its line stands in the text, without its line feed.
    pub range: Range<usize>,
    pub time: Timestamp,
    /// A hash of what it bills. Only its upper half depends on the host, and an anchor has the lower. Ledgers
    /// keep these, so the way that it is made must never change.
    pub mark: u64,
}

pub fn hash_line(line: &[u8]) -> u64 {
    xxh3_64_with_seed(line.trim_ascii_end(), 0)
}

impl Request {
    #[inline]
    fn new(range: Range<usize>, record: &Record) -> Request {
        let number = |number| record.number(number).unwrap_or(0);
        let time = number(Number::End);
        let size = record.billed_bytes().unwrap_or(0);
        let billing = xxh3_64_with_seed(&size.to_le_bytes(), time ^ number(Number::Status) << 54);
        let host = xxh3_64_with_seed(record.text(Text::Host).unwrap_or(b"-"), billing);
        Request { range, time: Timestamp(time), mark: billing ^ host << 32 }
    }

    /// The [`Anchor::mark`] of its anchor, without the cost of hashing its line.
    pub fn anchor_mark(&self) -> u64 {
        Anchor(self.time.seconds(), 0, self.mark as u32).mark()
    }

    pub fn anchor(&self, text: &[u8]) -> Anchor {
        let line = hash_line(&text[self.range.clone()]);
        Anchor(self.time.seconds(), line as u32, self.mark as u32)
    }
}

#[derive(Debug, Default)]
pub struct Batch {
    /// By destination.
    pub outputs: Vec<Output>,
    /// The destinations whose output is not empty.
    pub touched: Vec<usize>,
    pub counts: Counts,
    /// How many lines the text has, as an editor would number them.
    pub line_count: u64,
    /// What all the lines so far have told the parser.
    pub parser: State,
    pub requests: Vec<Request>,
    pub rejections: Vec<Rejection>,
    /// How many of the rejections come after the last request.
    pub trailing_rejections: usize,
    /// The earliest and the latest completion time.
    pub times: Option<(Nanos, Nanos)>,
    /// How many requests have only their body's size, and how many have no size at all.
    pub body_sizes: u64,
    pub sizeless: u64,
    /// That of the first request which is for nobody. It is empty if that has none.
    pub unrouted_host: Option<Vec<u8>>,
    /// What the operator should be told of these lines.
    pub caveats: Vec<Caveat>,
}

impl Batch {
    pub fn clear(&mut self) {
        // With many partners, each keeping the room of its busiest batch would add up.
        if self.outputs.iter().map(|output| output.data.capacity()).sum::<usize>() > MOST_KEPT {
            self.outputs.fill_with(Output::default);
        }
        for &destination in &self.touched {
            let output = &mut self.outputs[destination];
            output.data.clear();
            output.records.clear();
            output.ccid = CommonCcid::NoRecords;
            output.rollups.clear();
            output.left_out = None;
        }
        self.touched.clear();
        self.rejections.clear();
        self.requests.clear();
        self.caveats.clear();
        self.counts = Counts::default();
        self.line_count = 0;
        self.trailing_rejections = 0;
        self.times = None;
        self.body_sizes = 0;
        self.sizeless = 0;
        self.unrouted_host = None;
    }

    pub fn time_span(&self) -> Option<TimeSpan> {
        self.times.map(TimeSpan::from_nanos)
    }

    /// The wrapping sum of the requests' marks.
    pub fn sum(&self) -> u64 {
        self.requests.iter().fold(0, |sum, request| sum.wrapping_add(request.mark))
    }
}

/// Which destinations a batch is for.
#[derive(Clone, Copy)]
pub enum Recipients<'r> {
    /// Those that the plan routes each record to, but for these. What they would get still counts as routed.
    AllBut(&'r [usize]),
    /// Just these, each on its own terms and not by the plan's hosts.
    Chosen(&'r [Choice]),
}

impl Recipients<'_> {
    pub const ALL: Recipients<'static> = Recipients::AllBut(&[]);
    pub const NONE: Recipients<'static> = Recipients::Chosen(&[]);
}

/// A destination gets the records that a `wanted` selection has, and that none which it has `had` does.
pub struct Choice {
    pub partner: usize,
    pub destination: usize,
    pub wanted: Vec<Arc<Selection>>,
    pub had: Vec<Arc<Selection>>,
}

impl Choice {
    fn has(&self, record: &Record) -> bool {
        let any = |selections: &[Arc<Selection>]| selections.iter().any(|selection| selection.has(record));
        any(&self.wanted) && !any(&self.had)
    }
}

/// What encoding and thinning reuse from one record to the next.
struct Memory {
    codec: Workspace,
    thinner: thinner::Scratch,
}

pub struct Worker {
    plan: Arc<Plan>,
    /// The record that [`Worker::route`] sends.
    pub record: Record,
    workspace: Memory,
    /// By partner.
    scratches: Vec<route::Scratch>,
    owners: Vec<usize>,
    decoded: Vec<u8>,
    marks: Marks,
}

impl Worker {
    pub fn new(plan: Arc<Plan>, nonces: Nonces) -> Worker {
        let scratches = plan.partners.iter().map(|_| route::Scratch::default()).collect();
        Worker {
            plan,
            record: Record::default(),
            workspace: Memory { codec: Workspace::new(nonces), thinner: thinner::Scratch::default() },
            scratches,
            owners: Vec::new(),
            decoded: Vec::new(),
            marks: Marks::default(),
        }
    }

    /// Adds whole lines to the batch. The last need not end in a line feed.
    pub fn lines(&mut self, input: &Input, parser: &mut Parser, text: &[u8], to: Recipients, batch: &mut Batch) {
        parser.look_ahead(text);
        let mut marks = std::mem::take(&mut self.marks);
        for line in marks.lines(text) {
            match parser.parse_marked(&line, &mut self.record) {
                Line::Request => {
                    self.complete(input);
                    self.take_request(line.range(), to, batch);
                }
                Line::Repeated(count) => {
                    self.complete(input);
                    (0..count).for_each(|_| self.take_request(line.range(), to, batch));
                }
                Line::Hop { hop, count } => {
                    batch.counts.add_hops(hop, count.into());
                    batch.trailing_rejections = 0;
                }
                Line::Fragment => {}
                Line::Skipped => {
                    batch.counts.lines += 1;
                    batch.counts.skipped += 1;
                }
                Line::Rejected(reason) => {
                    let parser = Some(parser.state_for_retry()).filter(|state| *state != State::default());
                    let reason = reason.to_string();
                    batch.rejections.push(Rejection { range: line.range(), index: batch.line_count, reason, parser });
                    batch.trailing_rejections += 1;
                    batch.counts.lines += 1;
                    batch.counts.rejected += 1;
                }
            }
            batch.line_count += 1;
        }
        self.marks = marks;
        batch.caveats = parser.caveats();
        batch.caveats.retain(|caveat| !caveat.is_about_the_server());
        batch
            .caveats
            .extend((batch.sizeless > 0 && batch.sizeless == batch.requests.len() as u64).then_some(Caveat::NoSize));
    }

    #[inline(always)]
    fn take_request(&mut self, line: Range<usize>, to: Recipients, batch: &mut Batch) {
        batch.requests.push(Request::new(line, &self.record));
        self.route(to, batch);
        batch.trailing_rejections = 0;
    }

    /// Fills in what an edge knows of a request beyond its line.
    #[inline]
    pub fn complete(&mut self, input: &Input) {
        input.clients.apply(&mut self.record, &mut self.decoded);
        if self.plan.writes_names {
            if self.record.span(Text::ServerName).is_none() {
                self.record.set_text(Text::ServerName, self.plan.node.as_bytes());
            }
            if let Some(shortname) = &self.plan.shortname {
                self.record.set_text(Text::ShortName, shortname.as_bytes());
            }
        }
    }

    /// Adds [`Worker::record`] to the batch, for each destination that gets it.
    pub fn route(&mut self, to: Recipients, batch: &mut Batch) {
        if batch.outputs.len() < self.plan.destinations.len() {
            batch.outputs.resize_with(self.plan.destinations.len(), Output::default);
        }
        let is_routed = match to {
            Recipients::AllBut(left_out) => self.route_by_plan(left_out, batch),
            Recipients::Chosen(choices) => self.route_by_choice(choices, batch),
        };
        let record = &self.record;
        batch.counts.lines += 1;
        if is_routed {
            batch.counts.records += 1;
        } else {
            batch.counts.unrouted += 1;
            batch.unrouted_host.get_or_insert_with(|| record.text(Text::Host).unwrap_or_default().to_vec());
        }
        if record.number(Number::TotalBytes).is_none() {
            match record.billed_bytes() {
                Some(_) => batch.body_sizes += 1,
                None => batch.sizeless += 1,
            }
        }
        batch.times = time::widen(batch.times, record.number(Number::End).map(|time| (time, time)));
    }

    /// Returns whether any destination is due the record.
    fn route_by_plan(&mut self, left_out: &[usize], batch: &mut Batch) -> bool {
        let Worker { plan, record, workspace, scratches, owners, .. } = self;
        let mut is_routed = false;
        for &owner in plan.hosts.find(record.text(Text::Host), owners) {
            let partner = &plan.partners[owner];
            record.temporarily(|record| {
                let verdict = partner.rules.judge(record);
                if !verdict.is_admitted {
                    return;
                }
                partner.rules.fill_in(record, &mut scratches[owner]);
                for index in partner.destinations.clone() {
                    let scope = plan.destinations[index].scope;
                    let is_in_scope = scope.is_none() || scope == verdict.logging;
                    is_routed |= is_in_scope;
                    if is_in_scope && !left_out.contains(&index) {
                        encode(plan, index, record, workspace, batch);
                    }
                }
            });
        }
        is_routed
    }

    /// Returns whether any destination gets the record.
    fn route_by_choice(&mut self, choices: &[Choice], batch: &mut Batch) -> bool {
        let Worker { plan, record, workspace, scratches, .. } = self;
        let mut is_routed = false;
        for choice in choices {
            if choice.has(record) {
                is_routed = true;
                let rules = &plan.partners[choice.partner].rules;
                record.temporarily(|record| {
                    rules.judge(record);
                    rules.fill_in(record, &mut scratches[choice.partner]);
                    encode(plan, choice.destination, record, workspace, batch);
                });
            }
        }
        is_routed
    }
}

/// Adds a record to the output of the destination with this index.
#[inline]
fn encode(plan: &Plan, index: usize, record: &mut Record, memory: &mut Memory, batch: &mut Batch) {
    let destination = &plan.destinations[index];
    if destination.hits.as_ref().is_some_and(|hits| !hits.is_use(record)) {
        return;
    }
    let output = &mut batch.outputs[index];
    if output.records.is_empty() && output.left_out.is_none() {
        batch.touched.push(index);
    }
    let workspace = &mut memory.codec;
    if destination.thinner.as_ref().is_some_and(|thinner| !thinner.passes(record, workspace, &mut memory.thinner)) {
        return output.leave_out(destination.encoder.billed(record), record.number(Number::End));
    }
    let packaging = &destination.packaging;
    let write = |out: &mut Vec<u8>| destination.encoder.encode(record, workspace, out);
    packaging.envelope.container.frame(packaging.literal_lf_cr, &mut output.data, write);
    let billed = destination.encoder.billed(record);
    output.records.push((output.data.len(), billed));
    // Only a relayed record can lack a time, and its day is not known here.
    output.rollups.add(&destination.encoder.request(record, &billed, workspace), 0);
    output.ccid.add(record.text(Text::Ccid).filter(|_| destination.names_files_by_ccid));
}
