//! Every line that was logged, and what the collector's bill should say of it. It never looks at the product's state.

use std::collections::BTreeMap;

use super::step::{Partner, Site};
use crate::base::time::Timestamp;

/// A line's place in the order in which all lines were logged.
pub type LineId = usize;

/// How often the collector bills each line that it has.
pub type Billed = BTreeMap<LineId, u64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owed {
    Yes,
    No,
    /// It depends on just when the edge read it.
    Perhaps,
}

/// From when on a complete range must have an owed line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    AtOnce,
    /// It is from behind a watermark, and may not have left its edge.
    NotYet,
    /// When the collector has this line or a later one, from the same edge for the same partner.
    With(LineId),
}

#[derive(Clone)]
pub struct Line {
    pub id: LineId,
    pub edge: usize,
    pub site: Site,
    pub time: Timestamp,
    /// How many seconds that is ahead of the truth.
    pub clock_offset: i64,
    /// Which of the two formats it is written in.
    pub format: usize,
    pub owed: Owed,
    pub due: Due,
    /// Whether the edge has surely parsed it.
    pub is_read: bool,
    /// Whether the edge may have tried it in the other format.
    pub may_be_rejected: bool,
}

impl Line {
    pub fn bytes(&self) -> u64 {
        1000 + self.id as u64 * 7919 % 500_000
    }

    pub fn host(&self) -> String {
        format!("n{}.{}", self.id, self.site.domain())
    }

    pub fn id_in(host: &str) -> Option<LineId> {
        host.strip_prefix('n')?.split('.').next()?.parse().ok()
    }

    /// Makes it due no sooner than `due`.
    pub fn put_off(&mut self, due: Due) {
        self.due = match (self.due, due) {
            (Due::NotYet, _) | (_, Due::NotYet) => Due::NotYet,
            (Due::With(one), Due::With(other)) => Due::With(one.max(other)),
            (Due::AtOnce, due) | (due, Due::AtOnce) => due,
        };
    }
}

impl std::fmt::Debug for Line {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Line { id, edge, site, time, owed, due, .. } = self;
        write!(formatter, "line {id} (edge {edge}, {site:?}, {time}, owed: {owed:?}, due: {due:?})")
    }
}

#[derive(Default)]
pub struct Model {
    pub lines: Vec<Line>,
    /// Why the run cannot be expected to become complete by itself, if it cannot.
    pub destroyed: Option<&'static str>,
}

impl Model {
    pub fn next_id(&self) -> LineId {
        self.lines.len()
    }

    pub fn of_edge(&mut self, edge: usize) -> impl Iterator<Item = &mut Line> {
        self.lines.iter_mut().filter(move |line| line.edge == edge)
    }

    pub fn of_partner(&self, partner: Partner) -> impl Iterator<Item = &Line> {
        self.lines.iter().filter(move |line| line.site.partner() == partner)
    }

    /// Whether the collector has `first` or a later line, from this edge for this partner.
    pub fn has_from(&self, billed: &Billed, first: LineId, edge: usize, partner: Partner) -> bool {
        billed.range(first..).any(|(&id, _)| self.lines[id].edge == edge && self.lines[id].site.partner() == partner)
    }

    /// Whether a complete range must have the line.
    pub fn is_due(&self, line: &Line, billed: &Billed) -> bool {
        line.owed == Owed::Yes
            && match line.due {
                Due::AtOnce => true,
                Due::NotYet => false,
                Due::With(first) => self.has_from(billed, first, line.edge, line.site.partner()),
            }
    }

    /// An edge has begun or ceased to route a site.
    pub fn reroute(&mut self, edge: usize, site: Site) {
        for line in self.of_edge(edge).filter(|line| line.site == site && !line.is_read) {
            line.owed = Owed::Perhaps;
        }
    }

    /// A line has gone with no trace. Unless it has been read, nobody knows of it.
    pub fn excuse(&mut self, id: LineId) {
        if !self.lines[id].is_read {
            self.lines[id].owed = Owed::Perhaps;
        }
    }

    /// An edge has read its logs to their end.
    pub fn note_read(&mut self, edge: usize) {
        self.of_edge(edge).for_each(|line| line.is_read |= !line.may_be_rejected);
    }

    /// An edge has delivered all that it has read for a partner.
    pub fn note_sent(&mut self, edge: usize, partner: Partner) {
        let next = self.next_id();
        for line in self.of_edge(edge).filter(|line| line.site.partner() == partner) {
            if line.due == Due::NotYet && line.is_read {
                line.due = Due::With(next);
            }
        }
    }
}
