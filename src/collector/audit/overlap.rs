//! Two streams of one node with records of the same time are likely to have the same records twice.

use crate::base::time::TimeSpan;
use crate::state::ledger::{Chain, Finding, Subject};

/// A stream is shown to overlap at most this many of the streams that began just before it, and the one that reaches
/// furthest. That one's finding holds the times of all the others.
const MAX_NEIGHBOURS: usize = 4;

/// What one sender gives two partners, or two scopes of one partner, is meant to be apart.
fn are_apart(one: &Chain, other: &Chain) -> bool {
    let Some((one, other)) = one.addressee.as_ref().zip(other.addressee.as_ref()) else { return false };
    let are_two_scopes = one.scope.is_some() && other.scope.is_some() && one.scope != other.scope;
    one.sender == other.sender && (one.partner != other.partner || are_two_scopes)
}

/// Each finding belongs to the stream whose records began later.
pub fn find<'c>(chains: impl Iterator<Item = &'c Chain>) -> Vec<Finding> {
    let mut chains: Vec<(String, TimeSpan, &Chain)> =
        chains.filter_map(|chain| Some((chain.node.to_ascii_lowercase(), chain.times?, chain))).collect();
    chains.sort_by(|one, other| (&one.0, one.1).cmp(&(&other.0, other.1)));
    let mut findings = Vec::new();
    for of_node in chains.chunk_by(|one, other| one.0 == other.0) {
        let mut unended: Vec<(TimeSpan, &Chain)> = Vec::new();
        for &(_, times, later) in of_node {
            unended.retain(|(earlier, _)| times.first <= earlier.last);
            let mut rivals: Vec<_> = unended.iter().filter(|(_, earlier)| !are_apart(earlier, later)).collect();
            let mut shown = rivals.split_off(rivals.len().saturating_sub(MAX_NEIGHBOURS));
            let reach = shown.iter().map(|(earlier, _)| earlier.last.min(times.last)).max();
            let furthest = rivals.into_iter().max_by_key(|(earlier, _)| earlier.last);
            shown.extend(furthest.filter(|(earlier, _)| Some(earlier.last.min(times.last)) > reach));
            for (earlier_times, earlier) in shown {
                findings.push(finding(earlier, later, TimeSpan::new(times.first, earlier_times.last.min(times.last))));
            }
            unended.push((times, later));
        }
    }
    findings
}

fn finding(earlier: &Chain, later: &Chain, shared: TimeSpan) -> Finding {
    let message = format!(
        "the stream {} of {} has this node's records from {} to {} too, so they may be counted twice",
        earlier.stream, earlier.source, shared.first, shared.last
    );
    later.finding(Subject::Overlap { other: earlier.stream.clone(), shared }, shared, message, later.arrived)
}
