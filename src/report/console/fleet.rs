//! An audit as the console shows it: a row for each edge, worst first, and a verdict on them all.
//!
//! It only arranges what the audit says. Whether a range is complete is still [`Audit::shortfalls`]' answer.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use maud::{Markup, html};

use crate::base::quantity::grouped;
use crate::base::time::{TimeSet, TimeSpan, Timestamp};
use crate::collector::audit::{Audit, Shown, StreamAudit};
use crate::format::chart::Dates;
use crate::format::html::{self, Verdict};
use crate::state::ledger::{Decision, Subject};

/// Files take some minutes to be cut, pulled and stored, so a watermark this close to the clock is not behind.
const USUAL_DELAY: Duration = Duration::from_secs(900);

/// The worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum Standing {
    Incomplete,
    Silent,
    Behind,
    Unverifiable,
    UpToDate,
    Complete,
    Retired,
}

impl Standing {
    pub fn label(self) -> &'static str {
        match self {
            Standing::Incomplete => "Incomplete",
            Standing::Silent => "Silent",
            Standing::Behind => "Behind",
            Standing::Unverifiable => "Unverifiable",
            Standing::UpToDate => "Up to date",
            Standing::Complete => "Complete",
            Standing::Retired => "Retired",
        }
    }

    pub fn tone(self) -> Verdict {
        match self {
            Standing::Incomplete => Verdict::Broken,
            Standing::Silent | Standing::Behind | Standing::Unverifiable => Verdict::Short,
            Standing::UpToDate | Standing::Complete => Verdict::Whole,
            Standing::Retired => Verdict::Open,
        }
    }
}

/// The streams of one node, or what is about a source as a whole.
#[derive(Default)]
pub(super) struct Edge<'a> {
    pub source: &'a str,
    pub node: Option<&'a str>,
    streams: Vec<&'a StreamAudit>,
    pub findings: Vec<&'a Shown>,
    pub accepted: Vec<&'a Shown>,
    /// Stands for the watermark where there is no chain, or nothing has come.
    pub accepted_through: Option<Timestamp>,
    /// Whether it is a CDN's own logs, which no acceptance makes complete.
    has_own_logs: bool,
}

/// The times that some findings touch. Where they are many, near ones are joined.
pub(super) fn times_of<'a>(findings: impl IntoIterator<Item = &'a Shown>) -> TimeSet {
    let mut times = TimeSet::default();
    times.extend(findings.into_iter().flat_map(|finding| finding.times.iter().copied()));
    times
}

/// Whether a finding says only that a loss would not show.
pub(super) fn lacks_chain(finding: &Shown) -> bool {
    matches!(finding.subject, Subject::Unverifiable { .. })
}

impl Edge<'_> {
    fn awaited(&self) -> impl Iterator<Item = &&StreamAudit> {
        self.streams.iter().filter(|stream| stream.retired.is_none())
    }

    /// The time before which it has sent everything, findings aside. `None` if nothing is awaited from it.
    pub fn awaited_from(&self) -> Option<Timestamp> {
        let watermarks = self.awaited().map(|stream| stream.watermark.unwrap_or(Timestamp::EARLIEST));
        watermarks.chain(self.accepted_through).min()
    }

    /// The end of what it has vouched for.
    pub fn vouched_until(&self) -> Option<Timestamp> {
        self.awaited_from().or(self.streams.iter().filter_map(|stream| stream.watermark).max())
    }

    pub fn awaits_store(&self) -> bool {
        self.streams.iter().any(|stream| stream.awaits_store)
    }

    pub fn is_silent(&self) -> bool {
        self.awaited().any(|stream| stream.silent)
    }

    pub fn retirement(&self) -> Option<&Decision> {
        self.streams.iter().find_map(|stream| stream.retired.as_ref()).filter(|_| self.awaited().next().is_none())
    }

    /// Its watermark, if that should have passed `until`, or come close to the clock.
    pub fn overdue_from(&self, until: Timestamp, now: Timestamp) -> Option<Timestamp> {
        let is_overdue = |&watermark: &Timestamp| self.is_silent() || now.since(watermark) > USUAL_DELAY;
        self.awaited_from().filter(|&watermark| watermark < until).filter(is_overdue)
    }

    fn standing(&self, until: Timestamp, now: Timestamp) -> Standing {
        let is_overdue = self.overdue_from(until, now).is_some();
        match () {
            () if !self.findings.iter().all(|finding| lacks_chain(finding)) => Standing::Incomplete,
            () if !self.findings.is_empty() || self.has_own_logs => Standing::Unverifiable,
            () if is_overdue && self.is_silent() => Standing::Silent,
            () if is_overdue || self.awaits_store() => Standing::Behind,
            () if self.awaited_from().is_some_and(|watermark| watermark < until) => Standing::UpToDate,
            () if self.retirement().is_some() => Standing::Retired,
            () => Standing::Complete,
        }
    }

    /// The times for which some of its requests may be lacking.
    fn doubts(&self) -> TimeSet {
        let mut times = times_of(self.findings.iter().copied());
        times.extend(self.awaited_from().map(|watermark| TimeSpan::new(watermark, Timestamp::LATEST)));
        // The audit does not say which times the waiting file has.
        times.extend(self.awaits_store().then_some(TimeSpan::ALWAYS));
        times.extend(self.has_own_logs.then_some(TimeSpan::ALWAYS));
        times
    }

    fn time_in_doubt(&self, range: &Range<Timestamp>) -> Duration {
        self.doubts().spans().iter().map(|span| span.last.min(range.end).since(span.first.max(range.start))).sum()
    }
}

#[derive(Default)]
struct Edges<'a>(BTreeMap<(&'a str, Option<String>), Edge<'a>>);

impl<'a> Edges<'a> {
    fn of(&mut self, source: &'a str, node: Option<&'a str>) -> &mut Edge<'a> {
        let key = (source, node.map(str::to_ascii_lowercase));
        self.0.entry(key).or_insert_with(|| Edge { source, node, ..Edge::default() })
    }
}

fn awaited_node(finding: &Shown) -> Option<&str> {
    if let Subject::NeverReported { node } = &finding.subject { node.as_deref() } else { None }
}

pub(super) struct Fleet<'a> {
    audit: &'a Audit,
    range: Range<Timestamp>,
    /// The worst first.
    pub edges: Vec<(Standing, Edge<'a>)>,
}

impl<'a> Fleet<'a> {
    pub fn new(audit: &'a Audit, range: Range<Timestamp>, now: Timestamp) -> Fleet<'a> {
        let mut all = Edges::default();
        for stream in &audit.streams {
            let edge = all.of(&stream.source, Some(&stream.node));
            edge.streams.push(stream);
            edge.findings.extend(&stream.findings);
            edge.accepted.extend(&stream.accepted);
        }
        for source in &audit.sources {
            for finding in &source.findings {
                all.of(&source.source, awaited_node(finding)).findings.push(finding);
            }
            for finding in &source.accepted {
                let edge = all.of(&source.source, awaited_node(finding));
                edge.accepted.push(finding);
                if matches!(finding.subject, Subject::NeverReported { .. }) {
                    edge.accepted_through = finding.acceptance.as_ref().map(|decision| decision.at);
                }
            }
            if source.has_own_logs {
                all.of(&source.source, None).has_own_logs = true;
            } else if source.accepted_through.is_some() {
                all.of(&source.source, None).accepted_through = source.accepted_through;
            }
        }
        let mut edges: Vec<_> = all.0.into_values().map(|edge| (edge.standing(range.end, now), edge)).collect();
        // Edges that are up to date differ by seconds, and would change places at every look.
        edges.sort_by_cached_key(|(standing, edge)| {
            (*standing, Reverse((*standing < Standing::UpToDate).then(|| edge.time_in_doubt(&range))))
        });
        Fleet { audit, range, edges }
    }

    pub fn shortfalls(&self) -> Vec<String> {
        self.audit.shortfalls(self.range.end)
    }

    pub fn count(&self, standing: Standing) -> usize {
        self.edges.iter().filter(|(own, _)| *own == standing).count()
    }

    /// The times of the range for which some requests may be lacking.
    pub fn doubts(&self) -> Vec<TimeSpan> {
        let mut times = TimeSet::default();
        for (_, edge) in &self.edges {
            let own = edge.doubts();
            let within = own.spans().iter().filter(|span| span.first < self.range.end && span.last >= self.range.start);
            times.extend(within.copied());
        }
        times.spans().to_vec()
    }

    /// Such as `1 edge has requests in doubt. 2 edges are silent.`
    fn troubles(&self) -> String {
        let is_edge = |edge: &Edge| edge.node.is_some();
        let count = |wanted| self.edges.iter().filter(|(own, edge)| *own == wanted && is_edge(edge)).count();
        let sources = |wanted| self.count(wanted) - count(wanted);
        let kinds = [
            (count(Standing::Incomplete), "edge has requests in doubt", "edges have requests in doubt"),
            (sources(Standing::Incomplete), "CDN has findings of its own", "CDNs have findings of their own"),
            (count(Standing::Silent), "edge is silent", "edges are silent"),
            (count(Standing::Behind), "edge is behind", "edges are behind"),
            (
                sources(Standing::Behind),
                "CDN is accepted only up to an earlier time",
                "CDNs are accepted only up to an earlier time",
            ),
            (
                sources(Standing::Unverifiable),
                "CDN's logs cannot be checked for missing files",
                "CDNs' logs cannot be checked for missing files",
            ),
        ];
        let say = |(count, one, many)| format!("{} {}.", grouped(count), if count == 1 { one } else { many });
        kinds.into_iter().filter(|&(count, ..)| count > 0).map(say).collect::<Vec<_>>().join(" ")
    }

    /// Whether the range is complete, in a line that ends with `more`.
    pub fn verdict(&self, more: Markup) -> Markup {
        let is_complete_until = |time| self.audit.shortfalls(time).is_empty();
        if is_complete_until(self.range.end) {
            let text = match self.edges.iter().map(|(_, edge)| edge.accepted.len()).sum() {
                0 => "Every request of this range is counted.".to_owned(),
                1 => "1 finding has been accepted.".to_owned(),
                count => format!("{} findings have been accepted.", grouped(count)),
            };
            return html::explained(Verdict::Whole, "Complete.", html! { (text) " " (more) }, &[]);
        }
        let through = self.edges.iter().filter_map(|(_, edge)| edge.awaited_from()).min();
        let through = through.filter(|&through| through > self.range.start && is_complete_until(through));
        let troubles = self.troubles();
        let headline = match through {
            Some(through) => format!("Complete through {}.", Dates::UTC.minute(through)),
            None => "Not complete.".to_owned(),
        };
        let (tone, text) = match self.edges.first() {
            None => (Verdict::Short, "There is no source."),
            Some((Standing::Incomplete, _)) => (Verdict::Broken, troubles.as_str()),
            Some(_) if troubles.is_empty() => (Verdict::Open, "Later requests are still on their way."),
            Some(_) => (Verdict::Short, troubles.as_str()),
        };
        html::explained(tone, &headline, html! { (text) " " (more) }, &[])
    }
}
