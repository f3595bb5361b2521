//! Runs a list of steps, and shrinks one that fails.

use std::panic::{self, AssertUnwindSafe};

use super::check::{Checker, Counts, Effort};
use super::settings::place_name;
use super::settle::settle;
use super::step::{Job, Node, Setup, Step};
use super::verdict::{Checked, Rule, Violation};
use super::world::World;
use crate::sys::random;

fn take(step: Step, world: &mut World, checker: &mut Checker) -> Checked {
    match step {
        Step::Write(edge, log, site, count) => world.write(edge, log, site, count),
        Step::Log(edge, log, change) => world.change_log(edge, log, change),
        Step::ServerFormat(edge) => world.change_server_format(edge),
        Step::Work(node, job, crash) => world.work(node, job, crash)?,
        Step::Round => world.round()?,
        Step::Halt(node, stop) => {
            let truth = world.truth;
            world.machine(node).halt(stop, truth);
        }
        Step::Configure(node, setting) => world.configure(node, setting)?,
        Step::Transit(node, partner, fault) => {
            let place = &world.places[&place_name(node, partner)];
            place.suffer(fault);
            world.model.destroyed = world.model.destroyed.or(place.lasting_harm(fault));
        }
        Step::Operate(node, command, crash) => world.operate(node, command, crash)?,
        Step::LoseState(node) => world.lose_state(node)?,
        Step::FlipStoredBit(which, bit) => checker.check_with_flipped_bit(world, which, bit)?,
        Step::Compact(crash) => world.compact(crash)?,
        Step::Erase(which, crash) => world.erase(which, crash)?,
        Step::Wait(seconds) => world.wait(seconds),
        Step::SetClock(node, offset) => world.machine(node).clock_offset = offset,
    }
    Ok(())
}

/// What became of a run that has broken no rule.
#[derive(Clone, Copy)]
pub struct Passed {
    pub counts: Counts,
    /// Whether nothing was destroyed, so that it had to become complete by itself.
    pub is_whole: bool,
}

fn run_unguarded(setup: Setup, steps: &[Step], mut checker: Checker) -> Checked<Passed> {
    random::seed(0);
    let mut world = World::new(setup)?;
    for &step in steps {
        tracing::info!("{} {step:?}", world.truth);
        take(step, &mut world, &mut checker)?;
        checker.check(&mut world)?;
    }
    tracing::info!("{} the faults stop", world.truth);
    settle(&mut world, &mut checker)?;
    world.prove_store()?;
    Ok(Passed { counts: checker.counts, is_whole: world.model.destroyed.is_none() })
}

/// `seed` chooses the ranges that are asked about.
pub fn run(setup: Setup, steps: &[Step], effort: Effort, seed: u64) -> Checked<Passed> {
    let work = AssertUnwindSafe(|| run_unguarded(setup, steps, Checker::new(effort, seed)));
    panic::catch_unwind(work).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        Rule::KeepsWorking.broken(format!("a panic: {}", text.unwrap_or_default()))
    })
}

/// The same. With `CDNILOG_TRACE` set, it shows each step and the product's log.
pub fn run_traced(setup: Setup, steps: &[Step], effort: Effort, seed: u64) -> Checked<Passed> {
    let log = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false).with_test_writer();
    let _log = std::env::var_os("CDNILOG_TRACE").map(|_| tracing::subscriber::set_default(log.finish()));
    run(setup, steps, effort, seed)
}

/// A run that breaks a rule.
pub struct Failure {
    pub setup: Setup,
    pub steps: Vec<Step>,
    pub violation: Violation,
}

fn needs(step: Step, node: Node) -> bool {
    match step {
        Step::Write(edge, ..) | Step::Log(edge, ..) | Step::ServerFormat(edge) => node == Node::Edge(edge),
        Step::Operate(_, super::step::Command::Retire(edge), _) if node == Node::Edge(edge) => true,
        Step::Work(own, ..) | Step::Halt(own, _) | Step::Configure(own, _) | Step::Transit(own, ..) => own == node,
        Step::Operate(own, ..) | Step::LoseState(own) | Step::SetClock(own, _) => own == node,
        Step::Round | Step::Compact(_) | Step::Erase(..) | Step::FlipStoredBit(..) | Step::Wait(_) => false,
    }
}

fn simpler(step: Step) -> Option<Step> {
    match step {
        Step::Write(edge, log, site, 2..) => Some(Step::Write(edge, log, site, 1)),
        Step::Work(node, job, Some(_)) => Some(Step::Work(node, job, None)),
        Step::Work(node, Job::Read, None) => Some(Step::Work(node, Job::Once, None)),
        Step::Operate(node, command, Some(_)) => Some(Step::Operate(node, command, None)),
        _ => None,
    }
}

impl Failure {
    /// Takes the other run for its own, if that breaks the same rule.
    fn adopt(&mut self, setup: Setup, steps: Vec<Step>, seed: u64) -> bool {
        match run(setup, &steps, Effort::Thorough, seed) {
            Err(violation) if violation.rule == self.violation.rule => {
                *self = Failure { setup, steps, violation };
                true
            }
            _ => false,
        }
    }

    fn simplify_setup(&mut self, seed: u64) {
        let without = |steps: &[Step], node| steps.iter().copied().filter(|&step| !needs(step, node)).collect();
        if self.setup.has_relay {
            self.adopt(Setup { has_relay: false, ..self.setup }, without(&self.steps, Node::Relay), seed);
        }
        if self.setup.edges > 1 {
            self.adopt(Setup { edges: 1, ..self.setup }, without(&self.steps, Node::Edge(1)), seed);
        }
        if self.setup.topics.contains(&true) {
            self.adopt(Setup { topics: [false; 2], ..self.setup }, self.steps.clone(), seed);
        }
        if self.setup.logs_begin_alike {
            self.adopt(Setup { logs_begin_alike: false, ..self.setup }, self.steps.clone(), seed);
        }
    }

    /// Leaves out each stretch of `length` steps that the failure does not need.
    fn leave_out(&mut self, length: usize, seed: u64) {
        let mut end = self.steps.len();
        while end > 0 {
            let start = end.saturating_sub(length);
            self.adopt(self.setup, [&self.steps[..start], &self.steps[end..]].concat(), seed);
            end = start;
        }
    }

    pub fn shrink(&mut self, seed: u64) {
        self.simplify_setup(seed);
        for length in [12, 6, 3, 1, 1] {
            self.leave_out(length, seed);
        }
        for index in 0..self.steps.len() {
            if let Some(step) = simpler(self.steps[index]) {
                let mut steps = self.steps.clone();
                steps[index] = step;
                self.adopt(self.setup, steps, seed);
            }
        }
        self.simplify_setup(seed);
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Violation { rule, message } = &self.violation;
        write!(formatter, "{rule:?}: {message}\n    holds({:?}, &{:?});", self.setup, self.steps)
    }
}
