//! Rule 3: ends the faults, does what an operator would, and expects the whole run to be complete.

use super::check::Checker;
use super::model::Owed;
use super::settings::senders_to;
use super::step::{Command, Fault, Job, Node, Partner, Setting};
use super::verdict::{Checked, Rule};
use super::world::World;
use crate::base::time::{BUCKET_SECONDS, DAY_SECONDS, SECOND, TimeRange, Timestamp};

/// A mended gap may take a file of its own to each hop.
const MAX_ROUNDS: usize = 4;

pub fn settle(world: &mut World, checker: &mut Checker) -> Checked {
    end_faults(world)?;
    let period = wait_for_the_last_line(world);
    if let Some(notes) = run_until_complete(world, checker, period)? {
        if world.model.destroyed.is_none() {
            return Rule::BecomesComplete.broken(format!("nothing was destroyed, and yet: {notes}"));
        }
        return accept_losses(world, checker, period);
    }
    if world.model.destroyed.is_some() {
        return Ok(());
    }
    if let Some(line) =
        world.model.lines.iter().find(|line| line.owed == Owed::Yes && !world.billed.contains_key(&line.id))
    {
        return Rule::BecomesComplete.broken(format!("nothing was destroyed, and {line:?} has never come"));
    }
    for receiver in [Node::Relay, Node::Collector].into_iter().skip(usize::from(!world.setup.has_relay)) {
        for partner in Partner::BOTH {
            checker.check_statements(world, receiver, partner, period)?;
        }
    }
    Ok(())
}

fn end_faults(world: &mut World) -> Checked {
    for place in world.places.values() {
        place.suffer(Fault::Up);
        place.suffer(Fault::Mend);
    }
    for node in world.nodes() {
        let machine = world.machine(node);
        machine.clock_offset = 0;
        let settings = machine.settings.clone();
        if settings.lacks_second_partner {
            world.configure(node, Setting::SecondPartner)?;
        }
        for partner in Partner::BOTH.into_iter().filter(|&partner| settings.lacks_source[partner as usize]) {
            world.configure(node, Setting::Source(partner))?;
        }
        for partner in Partner::BOTH.into_iter().filter(|&partner| settings.thins(partner)) {
            world.configure(node, Setting::Thinner(partner, 0))?;
        }
        match node {
            Node::Edge(edge) => {
                if world.servers[edge].has_lacked_partner {
                    world.work(node, Job::Once, None)?;
                    world.operate(node, Command::Backfill(Partner::Two), None)?;
                }
                read_in_both_formats(world, edge)?;
            }
            _ => world.operate(node, Command::Retry, None)?,
        }
    }
    Ok(())
}

/// Sets each format in turn and retries the quarantine, if any line may have met the wrong one.
fn read_in_both_formats(world: &mut World, edge: usize) -> Checked {
    let node = Node::Edge(edge);
    if !world.servers[edge].has_changed_format {
        return Ok(());
    }
    for _ in 0..4 {
        world.work(node, Job::Once, None)?;
        world.operate(node, Command::Retry, None)?;
        world.configure(node, Setting::Format)?;
    }
    Ok(())
}

/// Returns a period with every line, but for those that a clock has dated years ahead.
fn wait_for_the_last_line(world: &mut World) -> TimeRange {
    let horizon = world.truth.0 + 7 * DAY_SECONDS * SECOND;
    let last = world.model.lines.iter().map(|line| line.time.0).filter(|&time| time < horizon).max();
    let end = (last.unwrap_or(0).max(world.truth.0) + SECOND).next_multiple_of(BUCKET_SECONDS * SECOND);
    world.truth = Timestamp(end);
    TimeRange { from: Some(Timestamp::EARLIEST), to: Some(Timestamp(end)) }
}

/// Returns why the period is not complete, if it does not become so.
fn run_until_complete(world: &mut World, checker: &mut Checker, period: TimeRange) -> Checked<Option<String>> {
    let mut notes = Vec::new();
    for _ in 0..MAX_ROUNDS {
        // An idle stream sends a file each minute.
        world.wait(61);
        world.round()?;
        checker.check(world)?;
        notes.clear();
        for partner in Partner::BOTH {
            notes.extend(checker.ask_about(world, partner, period)?.into_iter().flatten());
        }
        if notes.is_empty() {
            return Ok(None);
        }
    }
    Ok(Some(notes.join("; ")))
}

/// From the edges on, retires the nodes that have lost their state and accepts every finding.
fn accept_losses(world: &mut World, checker: &mut Checker, period: TimeRange) -> Checked {
    for receiver in [Node::Relay, Node::Collector].into_iter().skip(usize::from(!world.setup.has_relay)) {
        for sender in senders_to(receiver, world.setup) {
            match sender {
                _ if !world.machine(sender).has_lost_state => {}
                Node::Edge(edge) => world.retire(edge)?,
                _ => _ = world.retire_node(receiver, sender)?,
            }
        }
        let findings = world.open_findings(receiver)?;
        world.accept(receiver, findings)?;
        if receiver == Node::Relay {
            world.wait(61);
            world.round()?;
        }
    }
    match run_until_complete(world, checker, period)? {
        None => Ok(()),
        Some(notes) => Rule::BecomesComplete.broken(format!("every finding has been accepted, and yet: {notes}")),
    }
}
