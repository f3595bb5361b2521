//! Which operations reach which field.
//!
//! What is redacted in one field must not leave through another that is derived from it, so a
//! derived field inherits the operations of its source.

use super::operation::{Chain, Operation};
use crate::base::record::{Slot, Text};

/// One `MI.LoggingTransforms` object.
#[derive(Clone)]
pub struct Rule {
    pub fields: Vec<Slot>,
    pub operations: Vec<Operation>,
    /// The object as a container's metadata shows it: with references to keys, and never a key.
    pub public: serde_json::Value,
    /// Differs when a key does.
    pub key_digest: String,
}

impl Rule {
    fn names(&self, slot: &Slot) -> bool {
        self.fields.contains(slot)
    }

    fn conceals_everything(&self) -> bool {
        self.operations.iter().any(|operation| operation.own_encoding().is_some())
    }
}

/// All the rules of one destination, this CDN's own first.
#[derive(Clone, Default)]
pub struct Rules {
    pub rules: Vec<Rule>,
    /// Derived fields that the local config lets through as they are.
    pub waived: Vec<Slot>,
}

/// The field that `slot` repeats, in whole or in part.
fn source_of(slot: &Slot) -> Option<Slot> {
    match slot {
        Slot::Text(Text::Uri) => Some(Slot::Text(Text::UpstreamUri)),
        Slot::Text(Text::UpstreamUri) => Some(Slot::Text(Text::Uri)),
        Slot::Text(Text::GroupId) => Some(Slot::Text(Text::ClientIp)),
        _ => None,
    }
}

impl Rules {
    pub fn names(&self, slot: &Slot) -> bool {
        self.rules.iter().any(|rule| rule.names(slot))
    }

    /// Whether `slot` needs no protection from what is done to its source.
    pub fn stands_alone(&self, slot: &Slot) -> bool {
        self.waived.contains(slot) || self.rules.iter().any(|rule| rule.names(slot) && rule.conceals_everything())
    }

    pub fn chain(&self, slot: &Slot) -> Chain {
        let source = source_of(slot).filter(|_| !self.waived.contains(slot));
        let is_concealed = self.stands_alone(slot);
        let mut operations = Vec::new();
        for rule in &self.rules {
            if rule.names(slot) {
                operations.extend(rule.operations.iter().cloned());
            } else if source.as_ref().is_some_and(|source| rule.names(source))
                && !(is_concealed && rule.conceals_everything())
            {
                operations.extend(rule.operations.iter().map(|operation| match operation {
                    &Operation::MaskIp { v4, v6, .. } => Operation::MaskIp { v4, v6, only_addresses: true },
                    other => other.clone(),
                }));
            }
        }
        Chain::new(operations)
    }
}
