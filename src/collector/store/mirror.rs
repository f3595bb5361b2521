//! The ledger of a machine that only reads a shared store. With it, a command fetches only the manifests that are new.

use sha2::{Digest, Sha256};

use crate::config::plan::{Plan, SharedStore};
use crate::state::folder::LEDGER;
use crate::state::ledger::Ledger;
use crate::sys::disk;
use crate::sys::error::{Error, Result};

/// `None` if the config does more than read, if its state folder has a ledger, or if no mirror can be kept there.
pub fn open_mirror(plan: &Plan) -> Option<Ledger> {
    let store = plan.store.shared.as_ref()?;
    // A command that root runs must not make the state folder of a service.
    if !plan.sources.is_empty() || !plan.inputs.is_empty() || plan.state_dir.join(LEDGER).exists() {
        return None;
    }
    let opened = open(plan, store);
    opened
        .inspect_err(|error| {
            tracing::warn!("no local copy of the shared store's index can be kept, so this is slower: {error}")
        })
        .ok()
}

/// Each store has its own, apart from what a daemon would make.
fn open(plan: &Plan, store: &SharedStore) -> Result<Ledger> {
    let name = Sha256::digest(&store.endpoint.place);
    let folder = plan.state_dir.join("mirrors").join(hex::encode(&name[..8]));
    let path = folder.join(LEDGER);
    if !path.exists()
        && let Some(_lock) = disk::lock_folder(&folder)?
    {
        Ledger::open(&path)?;
    }
    let ledger = Ledger::open_to_read(&path)?;
    // It may be another user's.
    rustix::fs::access(&path, rustix::fs::Access::WRITE_OK)
        .map_err(|error| Error::needs_operator(format!("cannot write {}: {error}", path.display())))?;
    Ok(ledger)
}
