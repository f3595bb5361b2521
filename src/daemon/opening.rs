//! Takes a state folder for this process, and recovers it.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::socket::is_running;
use crate::collector::store;
use crate::config::written::Loaded;
use crate::edge::sftp_access;
use crate::state::folder::{self, State};
use crate::state::spool;
use crate::sys::environment::{self, Reach};
use crate::sys::error::WrongCall;
use crate::sys::{disk, process};
use crate::transport;

/// Files that root made in a service's state folder would be closed to the service.
fn check_owner(folder: &Path) -> Result<(), WrongCall> {
    match folder.join(folder::LEDGER).metadata().map(|metadata| metadata.uid()) {
        Ok(owner @ 1..) if rustix::process::geteuid().is_root() && !is_running(folder) => Err(WrongCall(format!(
            "{} belongs to another user; start its service first, or run this with `sudo -u '#{owner}'`",
            folder.display()
        ))),
        _ => Ok(()),
    }
}

/// Takes the state folder, and brings it back to its last commit. `None` means that another process has it.
pub fn open(loaded: &Loaded) -> anyhow::Result<Option<Arc<State>>> {
    // A config that is wrong must leave no state folder behind.
    environment::compile(loaded, Reach::Describe, transport::ALL)?;
    check_owner(&loaded.state_dir())?;
    // Each source and each destination has its connections.
    process::raise_descriptor_limit();
    let Some(lock) = disk::lock_folder(&loaded.state_dir())? else { return Ok(None) };
    let plan = environment::compile(loaded, Reach::Run, transport::ALL)?;
    plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let state = State::open(plan, lock)?;
    sftp_access::write_keys(&state.plan())?;
    spool::sweep(&state)?;
    store::recover(&state)?;
    Ok(Some(Arc::new(state)))
}

pub fn open_alone(loaded: &Loaded) -> anyhow::Result<Arc<State>> {
    let in_use = || {
        WrongCall(format!(
            "another cdnilog is using {}; stop it first, or if this is another node, give it its own `state-dir`",
            loaded.state_dir().display()
        ))
    };
    Ok(open(loaded)?.ok_or_else(in_use)?)
}

/// Takes the state folder, and does not open it.
pub fn lock_alone(loaded: &Loaded) -> anyhow::Result<File> {
    check_owner(&loaded.state_dir())?;
    let stop_it = || WrongCall(format!("another cdnilog is using {}; stop it first", loaded.state_dir().display()));
    Ok(disk::lock_folder(&loaded.state_dir())?.ok_or_else(stop_it)?)
}
