//! What operators have put on the record. A decision covers what was known when it was given, and nothing later.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::base::id::Sequence;
use crate::base::time::Timestamp;
use crate::state::ledger::collector::finding::Subject;
use crate::state::ledger::records::Table;

/// By the finding's id.
pub const ACCEPTED: Table<str, Acceptance> = Table::new("accepted");
/// By [`Retirement::key`]. Format 1 kept them by the node's name in lower case, and those hold for every source.
pub const RETIRED: Table<str, Retirement> = Table::new("retired");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub at: Timestamp,
    pub by: String,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Acceptance {
    #[serde(flatten)]
    pub decision: Decision,
    /// What the finding's id does not say of its extent. Format 1 kept none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Scope>,
    /// The sources that had the finding, since several can have one stream. Format 1 kept none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<String>,
}

impl Acceptance {
    pub fn is_for(&self, source: &str) -> bool {
        self.sources.is_empty() || self.sources.iter().any(|own| own == source)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scope {
    /// These numbers, so that what is still missing stays accepted when a part of it comes.
    MissingFiles {
        stream: String,
        first: u64,
        last: u64,
    },
    MissingMessages {
        stream: String,
        first: u64,
        last: u64,
    },
    /// A source's first so many files with no chain.
    Unchained {
        source: String,
        files: u64,
    },
    /// An overlap, while its two streams have no more than so many files in it.
    Overlap {
        files: u64,
    },
}

impl Scope {
    /// Whether it has all the files or messages that a finding of its stream says are missing.
    pub fn has_missing(&self, subject: &Subject) -> bool {
        match (self, subject) {
            (Scope::MissingFiles { first, last, .. }, Subject::MissingFiles { .. })
            | (Scope::MissingMessages { first, last, .. }, Subject::MissingMessages { .. }) => {
                subject.missing().is_some_and(|(from, to)| *first <= from && to <= *last)
            }
            _ => false,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Retirement {
    #[serde(flatten)]
    pub decision: Decision,
    /// The last known file of each of the node's streams. Format 1 kept none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub streams: Option<BTreeMap<String, Sequence>>,
}

impl Retirement {
    /// Two CDNs may well each have a node of one name.
    pub fn key(source: &str, node: &str) -> String {
        format!("{source}\n{}", node.to_ascii_lowercase())
    }

    /// Whether it ends the wait for a stream whose last file has this number, and came at this time.
    pub fn covers(&self, stream: &str, last: Sequence, arrived: Timestamp) -> bool {
        match &self.streams {
            Some(streams) => streams.get(stream).is_some_and(|&known| last <= known),
            None => arrived <= self.decision.at,
        }
    }
}
