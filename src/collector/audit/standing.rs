//! What a relay passes on of its sources: their findings, and how far they are complete apart from those.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::base::time::{TimeRange, TimeSpan, Timestamp};
use crate::collector::audit::facts::{Facts, Source};
use crate::config::plan::Plan;
use crate::state::ledger::{Db, Finding, FindingKind, Standing};
use crate::sys::error::Result;

/// How long a missing file holds the watermark back before it is passed on.
const PATIENCE: Duration = Duration::from_secs(3600);

/// The standing of the sources that the plan relays, and of `former` ones. Those hold no watermark back.
///
/// With nothing to hold it back, the watermark is [`Timestamp::LATEST`].
pub fn standing(db: &Db, plan: &Plan, former: &[String], now: Timestamp) -> Result<Standing> {
    let relayed: HashSet<&String> =
        plan.sources.iter().filter(|source| source.relay).map(|source| &source.name).collect();
    let names = relayed.iter().copied().chain(former).cloned().collect();
    let facts = Facts::of(db, plan, names, TimeRange::default(), now)?;
    let mut standing =
        Standing { through: db.last_received()?, watermark: Some(Timestamp::LATEST), ..Standing::default() };

    let sources: HashMap<&str, &Source> = facts.sources.iter().map(|source| (&*source.name, source)).collect();
    // The sources and the streams from which more is awaited, each as a finding names its owner.
    let mut awaited: HashSet<(&str, &str)> = relayed.iter().map(|name| (name.as_str(), "")).collect();
    for stream in facts.streams() {
        if relayed.contains(&stream.chain.source) && facts.retirement(stream).is_none() {
            awaited.insert((&stream.chain.source, &stream.chain.stream));
            hold(&mut standing, stream.chain.watermark_at(now));
        }
    }
    for finding in &facts.findings {
        let is_awaited = awaited.contains(&(&finding.source, &finding.stream));
        let is_open = || is_awaited && facts.acceptance(finding).is_none();
        let source = sources.get(&*finding.source);
        match finding.subject.kind() {
            FindingKind::NeverReported => {
                let accepted = facts.acceptance(finding).map(|decision| decision.at);
                if is_awaited {
                    hold(&mut standing, accepted.map(|at| at.min(now)));
                }
                if let Some(at) = accepted {
                    pass_on(&mut standing, finding, TimeSpan::new(Timestamp::EARLIEST, at));
                }
            }
            // The source is unverifiable at those times anyway.
            FindingKind::Quiet => {}
            FindingKind::Missing if is_young(finding, now) && is_open() => {
                hold(&mut standing, Some(finding.span().first).filter(|&first| first > Timestamp::EARLIEST));
                standing.awaited.insert(finding.lasting_id(), finding.span());
            }
            FindingKind::Unverifiable if source.is_some_and(|source| source.is_chainless()) => {
                let times = source.map_or(TimeSpan::ALWAYS, |source| chainless_times(&facts, source, finding));
                if is_awaited {
                    hold(&mut standing, Some(times.last.min(now)));
                }
                pass_on(&mut standing, finding, times);
            }
            _ => pass_on(&mut standing, finding, finding.span()),
        }
    }
    Ok(standing)
}

fn hold(standing: &mut Standing, at: Option<Timestamp>) {
    standing.watermark = standing.watermark.min(at);
}

fn pass_on(standing: &mut Standing, finding: &Finding, times: TimeSpan) {
    standing.findings.entry(finding.lasting_id()).and_modify(|known| *known = known.join(times)).or_insert(times);
}

/// One that was found in what is now the future is not, since the clock has gone back.
fn is_young(finding: &Finding, now: Timestamp) -> bool {
    (finding.found..finding.found + PATIENCE).contains(&now)
}

/// A source with no chain is in doubt at any time up to its last record, or up to its acceptance. It vouches for no
/// later time.
fn chainless_times(facts: &Facts, source: &Source, finding: &Finding) -> TimeSpan {
    let last_record = source.unchained.as_ref().and_then(|chain| chain.times).map(|times| times.last);
    let accepted = facts.acceptance(finding).map(|decision| decision.at);
    TimeSpan::new(Timestamp::EARLIEST, last_record.max(accepted).unwrap_or(Timestamp::EARLIEST))
}
