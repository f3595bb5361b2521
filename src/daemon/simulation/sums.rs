//! Holds what the collector keeps summed up to what it stands for: the rollups to the records, and the metrics' outline
//! to the whole audit.

use super::step::Node;
use super::verdict::{Checked, Rule};
use super::world::World;
use crate::base::time::{DAY_SECONDS, SECOND, TimeRange, Timestamp};
use crate::collector::audit::{Audit, Outline};
use crate::collector::store;
use crate::state::ledger::KEPT_FROM;
use crate::sys::clock;

impl World {
    /// When the collector's records of a source begin, if its retention has removed any.
    pub fn kept_from(&mut self, source: &str) -> Checked<Option<Timestamp>> {
        let day =
            self.ask(Node::Collector, |process| Ok(process.state.ledger.read(|db| db.get(KEPT_FROM, source))?))?;
        Ok(day.map(|day| Timestamp(day * DAY_SECONDS * SECOND)))
    }

    pub fn check_rollups(&mut self) -> Checked {
        let flaws = self.ask(Node::Collector, |process| {
            let (plan, ledger) = (process.state.plan(), &process.state.ledger);
            let mut flaws = Vec::new();
            for source in ledger.read(|db| db.sources())? {
                flaws.extend(store::prove(&plan, ledger, None, &source)?);
            }
            Ok(flaws)
        })?;
        if !flaws.is_empty() {
            return Rule::SumsAreTrue.broken(format!("the rollups are not those of the records: {flaws:?}"));
        }
        Ok(())
    }

    pub fn check_metrics(&mut self) -> Checked {
        let (outline, whole) = self.ask(Node::Collector, |process| {
            let (plan, ledger) = (process.state.plan(), &process.state.ledger);
            let outline = ledger.read(|db| Outline::read(&plan, db, clock::now()))?;
            let whole = ledger.read(|db| Audit::new(&plan, db, TimeRange::default()))?;
            Ok((outline, Outline::of(&whole)))
        })?;
        if outline != whole {
            return Rule::SumsAreTrue.broken(format!("the metrics have {outline:?}, and the audit {whole:?}"));
        }
        Ok(())
    }
}
