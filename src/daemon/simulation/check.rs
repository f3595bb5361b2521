//! Rules 1, 2 and 4: asks for reports and statements as the commands do, and holds them to the model.

use std::time::Duration;

use fastrand::Rng;

use super::model::{Line, Owed};
use super::settings::senders_to;
use super::step::{Node, Partner};
use super::verdict::{Checked, Rule};
use super::world::World;
use crate::base::time::{BUCKET_SECONDS, SECOND, TimeRange, Timestamp};
use crate::report::statement::Statement;
use crate::report::{self, Key, Query, Report, Side};

/// How many of the lines that are wrong in the bill are asked about after a step, unless all are.
const SUSPECTS: usize = 2;
/// Reading the whole store is slow, and what it finds stays. So a sampled run does it only this often, and at its end.
const CHANGES_PER_PROOF: u64 = 5;
const ONE_SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    Sampled,
    /// No choice is left to chance, so that a fault stays in sight while its steps are shrunk.
    Thorough,
}

/// A range that the collector calls complete, with nothing accepted in it.
struct Claim {
    partner: Partner,
    period: TimeRange,
    requests: u64,
    bytes: u128,
}

/// How much a run has had to show.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub ranges: u64,
    /// Those that were complete, and had a line.
    pub exact_ranges: u64,
    /// Those of them that had a line whose record had been removed.
    pub outliving_ranges: u64,
    pub statements: u64,
}

pub struct Checker {
    effort: Effort,
    random: Rng,
    /// They stand until the collector changes, and are held to the model after every step.
    claims: Vec<Claim>,
    /// How often the collector has changed.
    changes: u64,
    pub counts: Counts,
}

fn second_of(line: &Line) -> TimeRange {
    TimeRange { from: Some(line.time), to: Some(line.time + ONE_SECOND) }
}

fn show(period: TimeRange) -> String {
    format!("{} to {}", period.from.unwrap_or_default(), period.to.unwrap_or(Timestamp::LATEST))
}

fn brief(partner: Partner, period: TimeRange) -> Query {
    Query { source: Some(partner.name().to_owned()), period, is_brief: true, ..Query::default() }
}

impl World {
    pub fn prove_store(&mut self) -> Checked {
        self.check_with_doctor()?;
        self.check_rollups()
    }

    pub fn report(&mut self, node: Node, partner: Partner, period: TimeRange) -> Checked<Report> {
        self.answer(node, &brief(partner, period))
    }

    fn answer(&mut self, node: Node, query: &Query) -> Checked<Report> {
        self.ask(node, |process| {
            Ok(report::collected(&process.state.plan(), &process.state.ledger, query, &|_, _| ())?)
        })
    }

    fn has_accepted(&mut self, node: Node, partner: Partner, period: TimeRange) -> Checked<bool> {
        let audit = self.audit(node, period)?;
        let mut own = audit.findings().filter(|(owner, _)| owner.starts_with(partner.name()));
        Ok(own.any(|(_, finding)| finding.acceptance.is_some()))
    }

    fn statement(&mut self, node: Node, side: Side, period: TimeRange) -> Checked<Statement> {
        self.ask(node, |process| Ok(Statement::make(&process.state.plan(), &process.state.ledger, side, period)?.0))
    }

    fn sent_statement(&mut self, node: Node, partner: Partner, period: TimeRange) -> Checked<Statement> {
        self.statement(node, Side::Sent { partner: partner.name(), destination: None }, period)
    }

    fn collected_statement(&mut self, node: Node, partner: Partner, period: TimeRange) -> Checked<Statement> {
        self.statement(node, Side::Collected { source: Some(partner.name()) }, period)
    }
}

impl Checker {
    pub fn new(effort: Effort, seed: u64) -> Checker {
        Checker { effort, random: Rng::with_seed(seed), claims: Vec::new(), changes: 0, counts: Counts::default() }
    }

    pub fn check(&mut self, world: &mut World) -> Checked {
        if std::mem::take(&mut world.is_bill_stale) {
            world.billed = world.bill_of(Node::Collector)?;
            world.check_store()?;
            self.claims.clear();
            world.check_metrics()?;
            self.changes += 1;
            if self.effort == Effort::Thorough || self.changes.is_multiple_of(CHANGES_PER_PROOF) {
                world.prove_store()?;
            }
            self.check_repeats(world)?;
            for (partner, period) in self.choose_ranges(world)? {
                self.ask_about(world, partner, period)?;
            }
            self.check_some_statements(world)?;
        }
        self.claims.iter().try_for_each(|claim| claim.check(world))
    }

    fn sample<T>(&mut self, mut all: Vec<T>) -> Vec<T> {
        if self.effort == Effort::Sampled && all.len() > SUSPECTS {
            // The first is the likeliest to lie behind a watermark.
            self.random.shuffle(&mut all[1..]);
            all.truncate(SUSPECTS);
        }
        all
    }

    fn check_repeats(&mut self, world: &mut World) -> Checked {
        let repeated =
            world.billed.iter().filter(|(_, times)| **times > 1).map(|(&id, _)| world.model.lines[id].clone());
        for line in self.sample(repeated.collect()) {
            if world.audit(Node::Collector, second_of(&line))?.findings().next().is_none() {
                return Rule::TwiceIsFound
                    .broken(format!("{line:?} is billed twice, and audit finds nothing at {}", line.time));
            }
        }
        Ok(())
    }

    /// The seconds in which the bill is wrong, a random range, and one that ends where the audit says that it can.
    fn choose_ranges(&mut self, world: &mut World) -> Checked<Vec<(Partner, TimeRange)>> {
        let is_wrong = |line: &&Line| match world.billed.get(&line.id) {
            None => world.model.is_due(line, &world.billed),
            Some(&times) => times > 1 || line.owed == Owed::No,
        };
        let suspects = world.model.lines.iter().filter(is_wrong).map(|line| (line.site.partner(), second_of(line)));
        let mut ranges = self.sample(suspects.collect());
        let Some(one) = self.random.choice(&world.model.lines).cloned() else { return Ok(ranges) };
        let partner = one.site.partner();
        let other = self.random.choice(&world.model.lines).map_or(one.time, |other| other.time);
        let from = self.random.bool().then_some(one.time.min(other));
        let to = if self.random.bool() {
            Some(one.time.max(other) + ONE_SECOND)
        } else {
            let audit = world.audit(Node::Collector, TimeRange { from, to: None })?;
            let own = audit.streams.iter().filter(|stream| stream.source == partner.name());
            own.map(|stream| stream.complete_through).min().flatten()
        };
        if to > from {
            ranges.push((partner, TimeRange { from, to }));
        }
        Ok(ranges)
    }

    /// Returns the report's notes if the range is not complete.
    pub fn ask_about(
        &mut self,
        world: &mut World,
        partner: Partner,
        period: TimeRange,
    ) -> Checked<Option<Vec<String>>> {
        let report = world.report(Node::Collector, partner, period)?;
        self.counts.ranges += 1;
        if !report.complete {
            return Ok(Some(report.notes));
        }
        if !world.has_accepted(Node::Collector, partner, period)? {
            let claim = Claim { partner, period, requests: report.total.requests, bytes: report.total.bytes };
            claim.check(world)?;
            self.counts.exact_ranges += u64::from(claim.requests > 0);
            let kept_from = world.kept_from(partner.name())?;
            let is_removed = |line: &Line| Some(line.time) < kept_from && period.nanos().contains(&line.time.0);
            self.counts.outliving_ranges += u64::from(world.model.of_partner(partner).any(is_removed));
            self.claims.push(claim);
        }
        Ok(None)
    }

    fn check_some_statements(&mut self, world: &mut World) -> Checked {
        let bucket = BUCKET_SECONDS * SECOND;
        let starts = world.model.lines.iter().map(|line| (line.site.partner(), line.time.0 / bucket * bucket));
        // A statement ends with a bucket, so only a past one can be complete.
        let mut starts: Vec<_> = starts.filter(|&(_, start)| start + bucket < world.truth.0).collect();
        starts.sort_unstable();
        starts.dedup();
        if self.effort == Effort::Sampled {
            starts = self.random.choice(starts).into_iter().collect();
        }
        for (partner, start) in starts {
            let period = TimeRange { from: Some(Timestamp(start)), to: Some(Timestamp(start + bucket)) };
            // While a line from behind a watermark is on its way, only its sender knows of it.
            let model = &world.model;
            let is_on_its_way = |line: &Line| {
                line.owed != Owed::No && !world.billed.contains_key(&line.id) && !model.is_due(line, &world.billed)
            };
            if !model.of_partner(partner).any(is_on_its_way) {
                self.check_statements(world, Node::Collector, partner, period)?;
            }
        }
        Ok(())
    }

    /// Returns whether both sides call the period complete, and so have been compared.
    pub fn check_statements(
        &mut self,
        world: &mut World,
        receiver: Node,
        partner: Partner,
        period: TimeRange,
    ) -> Checked<bool> {
        let senders = senders_to(receiver, world.setup);
        if senders.iter().any(|&sender| world.machine(sender).has_lost_state) {
            return Ok(false);
        }
        let collected = world.collected_statement(receiver, partner, period)?;
        if !collected.complete || world.has_accepted(receiver, partner, period)? {
            return Ok(false);
        }
        let mut sent = world.sent_statement(senders[0], partner, period)?;
        for &other in &senders[1..] {
            sent = sent.merge(world.sent_statement(other, partner, period)?).unwrap();
        }
        if !sent.complete {
            return Ok(false);
        }
        self.counts.statements += 1;
        match sent.differences(&collected, ["the senders'", "the receiver's"]).unwrap() {
            none if none.is_empty() => Ok(true),
            lines => Rule::StatementsAgree.broken(format!(
                "{partner:?} at {receiver:?}, {}: {}",
                show(period),
                lines.join("; ")
            )),
        }
    }

    /// A report on a damaged store must fail, be incomplete, or be right.
    pub fn check_with_flipped_bit(&mut self, world: &mut World, which: usize, bit: usize) -> Checked {
        let store = world.machine(Node::Collector).folder.join("state/store/**/*.parquet");
        let files: Vec<_> = glob::glob(store.to_str().unwrap())?.collect::<Result<_, _>>()?;
        let Some(path) = which.checked_rem(files.len()).map(|index| &files[index]) else { return Ok(()) };
        let whole = std::fs::read(path)?;
        let mut damaged = whole.clone();
        damaged[bit / 8 % whole.len()] ^= 1 << (bit % 8);
        let totals = |world: &mut World, partner| {
            // The rollups cannot answer this, so it reads the records.
            let query = Query { by: vec![Key::Minute], ..brief(partner, TimeRange::default()) };
            world.answer(Node::Collector, &query).map(|report| (report.total.requests, report.total.bytes))
        };
        for partner in Partner::BOTH {
            let expected = totals(world, partner)?;
            std::fs::write(path, &damaged)?;
            let found = totals(world, partner);
            std::fs::write(path, &whole)?;
            if let Ok(found) = found
                && found != expected
            {
                return Rule::CompleteIsExact
                    .broken(format!("a flipped bit makes {found:?} of {expected:?}, with no error"));
            }
        }
        Ok(())
    }
}

impl Claim {
    fn check(&self, world: &World) -> Checked {
        let broken = |what: String| {
            Rule::CompleteIsExact.broken(format!(
                "{:?}, {} is called complete, and {what}",
                self.partner,
                show(self.period)
            ))
        };
        let mut requests = 0;
        let mut bytes = 0;
        for line in world.model.of_partner(self.partner).filter(|line| self.period.nanos().contains(&line.time.0)) {
            match world.billed.get(&line.id) {
                None if world.model.is_due(line, &world.billed) => return broken(format!("lacks {line:?}")),
                None => continue,
                Some(1) if line.owed != Owed::No => {}
                Some(times) => return broken(format!("has {times} of {line:?}")),
            }
            requests += 1;
            bytes += u128::from(line.bytes());
        }
        if (self.requests, self.bytes) == (requests, bytes) {
            return Ok(());
        }
        broken(format!("has {} requests and {} bytes, in place of {requests} and {bytes}", self.requests, self.bytes))
    }
}
