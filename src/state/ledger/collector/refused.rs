//! The files that a collector has refused, and of which no good copy has come.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::base::time::Timestamp;
use crate::state::ledger::collector::decisions::ACCEPTED;
use crate::state::ledger::collector::finding::{Finding, Subject};
use crate::state::ledger::collector::received::Received;
use crate::state::ledger::db::{Db, to_json};
use crate::sys::error::Result;

/// A file that a source lists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Candidate {
    /// Its URL or path, for people.
    pub name: String,
    /// Its id, should it have none of its own.
    pub id: String,
    /// Who the transport shows the sender to be.
    pub origin: String,
    /// What to mark as seen once it is in.
    pub key: String,
    /// What to mark as seen once it has been refused.
    pub refusal_key: String,
    /// Whether its sender has given it that id, so that equal lines under another are other requests.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_distinct: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Refused {
    pub source: String,
    pub name: String,
    /// The id that it claims, if that could be read.
    pub id: Option<String>,
    pub reason: String,
    pub at: Timestamp,
    /// Its copy, from the state folder.
    pub path: Option<String>,
    /// Whether it claims the id or the place of a different file.
    pub is_conflict: bool,
    /// Whether it stands for messages that never came, since their broker had deleted them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_lost: bool,
    /// How it was listed, so that it can be tried again.
    #[serde(rename = "offer")]
    pub candidate: Option<Candidate>,
    /// Counts the different files that have been refused under this name, from zero.
    #[serde(skip_serializing_if = "is_zero")]
    pub version: u64,
    /// The latest time that its source had shown, if the collector's clock was behind that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reach: Option<Timestamp>,
    /// The SHA-256 that its sidecar gave.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sha256: Option<String>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl Refused {
    /// The name for one of a CDN's own logs that is refused as it stands. Another log may come under its plain name, and
    /// must not take its place. `key` is what its transport knows it by, or its opening if a better copy may come.
    pub fn name_apart(name: &str, key: &str) -> String {
        format!("{name} ({})", hex::encode(&Sha256::digest(key)[..4]))
    }

    /// The SHA-256 that a good copy has, if that is known. Format 1 kept it only in the reason.
    pub fn stated_sha256(&self) -> Option<String> {
        let in_reason = || Some(self.reason.split_once(", and its metadata says ")?.1.to_owned());
        self.sha256.clone().or_else(in_reason)
    }

    /// What another collector may know of it.
    pub fn mirrored(&self) -> Refused {
        Refused { path: None, candidate: None, ..self.clone() }
    }
}

impl Db<'_> {
    pub(super) fn put_refused(&self, file: &Refused) -> Result<()> {
        let row = (&file.source, &file.name, &file.id, file.is_conflict, to_json(file)?);
        self.execute("INSERT OR REPLACE INTO refused VALUES (?, ?, ?, ?, ?)", row).map(drop)
    }

    pub fn refused(&self, source: &str) -> Result<Vec<Refused>> {
        self.values("SELECT data FROM refused WHERE source = ? ORDER BY name", [source])
    }

    pub fn refused_as(&self, source: &str, name: &str) -> Result<Option<Refused>> {
        Ok(self.values("SELECT data FROM refused WHERE source = ? AND name = ?", (source, name))?.pop())
    }

    /// Forgets the refusals that a good file makes up for.
    pub fn clear_refused_for(&self, file: &Received) -> Result<()> {
        for key in file.log.iter().flat_map(|log| log.opening.iter().chain([&file.key])) {
            self.clear_refused(&file.source, &Refused::name_apart(&file.name, key), &file.id)?;
        }
        self.clear_refused(&file.source, &file.name, &file.id)
    }

    /// Forgets what was refused under a good file's name, and the bad copies that claimed its id.
    pub fn clear_refused(&self, source: &str, name: &str, id: &str) -> Result<()> {
        // Its acceptance goes with it, or that would cover the next bad file of this name.
        let sql = "SELECT data FROM refused WHERE source = ?1 AND name = ?2
            UNION SELECT data FROM refused WHERE source = ?1 AND id = ?3 AND NOT is_conflict";
        for Refused { name, version, .. } in self.values(sql, (source, name, id))? {
            let finding = Finding {
                source: source.to_owned(),
                stream: String::new(),
                subject: Subject::Quarantined { name, version },
                times: Vec::new(),
                message: String::new(),
                found: Timestamp::EARLIEST,
            };
            self.remove(ACCEPTED, &finding.id())?;
        }
        self.execute("DELETE FROM refused WHERE source = ? AND name = ?", (source, name))?;
        self.execute("DELETE FROM refused WHERE source = ? AND id = ? AND NOT is_conflict", (source, id)).map(drop)
    }
}
