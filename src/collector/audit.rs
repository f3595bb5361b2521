//! Says up to when each stream is complete, and what stands in the way.
//!
//! [`facts`] reads what the ledger knows. All the rest is pure: `audit`, `report` and `statement` ask [`Audit::judge`],
//! and a relay asks [`standing`], about the same findings.

mod decide;
mod facts;
mod outline;
mod overlap;
mod quiet;
mod standing;
#[cfg(test)]
mod tests;
mod text;
mod verdict;

pub use decide::{Refusal, accept, retire};
pub use outline::Outline;
pub use standing::standing;
pub use verdict::{Audit, Shown, StreamAudit};
