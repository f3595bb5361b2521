//! The socket through which a command asks a running daemon to change its state: one line of JSON each way.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};

use crate::config::Loaded;
use crate::error::Error;
use crate::export::{Backfill, Backfilled, Exporter, Job};
use crate::ledger::{Decision, Note};
use crate::report::audit::Audit;
use crate::state::State;
use crate::{disk, spool, store};

const SOCKET: &str = "control.sock";

#[derive(Serialize, Deserialize)]
pub enum Request {
    Backfill(Backfill),
    Abandon { partner: String, destination: Option<String> },
    Accept { findings: Vec<String>, decision: Decision },
    Retire { node: String, decision: Decision },
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Backfilled(Vec<Backfilled>),
    /// Each destination, and the files and records that were given up.
    Abandoned(Vec<(String, u64, u64)>),
    Recorded,
    /// What is wrong with the request.
    Refused(String),
}

/// A socket's path may have only about a hundred bytes, so it is reached through its open folder.
fn with_socket_path<T>(folder: &Path, work: impl FnOnce(String) -> std::io::Result<T>) -> std::io::Result<T> {
    let open = File::open(folder)?;
    work(format!("/proc/self/fd/{}/{SOCKET}", open.as_raw_fd()))
}

pub fn is_running(folder: &Path) -> bool {
    with_socket_path(folder, UnixStream::connect).is_ok()
}

fn abandon(state: &State, partner: &str, destination: Option<&str>, is_alone: bool) -> Result<Reply, Error> {
    let mut streams = state.ledger.read(|db| db.streams())?;
    streams.retain(|stream| stream.partner == partner && destination.is_none_or(|name| stream.name == name));
    if streams.is_empty() || (streams.len() > 1 && destination.is_none()) {
        let names: Vec<String> = state
            .ledger
            .read(|db| db.streams())?
            .iter()
            .map(|stream| format!("--partner {} --destination {}", stream.partner, stream.name))
            .collect();
        return Ok(Reply::Refused(format!("name one destination: {}", names.join(", or "))));
    }
    let abandoned = streams.iter().map(|stream| {
        let (files, extent) = spool::abandon(state, stream, is_alone)?;
        tracing::warn!(
            "partner {partner:?}: {}: {files} files with {} records are abandoned; its stream declares the gap",
            stream.name,
            extent.records
        );
        Ok((stream.name.clone(), files, extent.records))
    });
    abandoned.collect::<Result<_, Error>>().map(Reply::Abandoned)
}

/// Puts a decision on the record, under each of the names, if `audit` knows them all.
fn decide(state: &State, note: Note, names: &[String], decision: &Decision) -> Result<Reply, Error> {
    let plan = state.plan();
    let shared = store::Shared::open(&plan, &state.ledger)?;
    shared.iter().try_for_each(store::Shared::catch_up_on_all)?;
    let reply = state.ledger.write(|db| {
        let audit = Audit::new(&plan, db, Default::default())?;
        let known: Vec<String> = match note {
            Note::Accepted => audit.findings().map(|(_, finding)| finding.id.clone()).collect(),
            _ => audit
                .streams
                .iter()
                .map(|stream| &stream.node)
                .chain(plan.sources.iter().flat_map(|source| &source.nodes))
                .chain(db.notes::<Vec<String>>(Note::Expected)?.iter().flat_map(|(_, nodes)| nodes))
                .map(|node| node.to_ascii_lowercase())
                .collect(),
        };
        match names.iter().find(|name| !known.contains(name)) {
            Some(name) => Ok(Reply::Refused(format!(
                "`cdnilog audit` does not list `{name}`; {}",
                crate::spelling::suggest(name, &known)
            ))),
            None => names.iter().try_for_each(|name| db.set_note(note, name, decision)).map(|()| Reply::Recorded),
        }
    })?;
    shared.iter().try_for_each(store::Shared::publish_decisions).map(|()| reply)
}

fn backfill(exporter: &mut Exporter, request: &Backfill) -> Result<Reply, Error> {
    Ok(exporter.backfill(request)?.map_or_else(Reply::Refused, Reply::Backfilled))
}

/// Has the running daemon carry out a request, or does so itself. In that case it returns the state, too.
pub fn submit(loaded: &Loaded, request: &Request) -> anyhow::Result<(Reply, Option<Arc<State>>)> {
    let Some(state) = super::open(loaded)? else {
        let mut socket = with_socket_path(&loaded.state_dir(), UnixStream::connect)
            .context("another cdnilog has the state folder, and does not answer; try again once it has finished")?;
        writeln!(socket, "{}", serde_json::to_string(request)?)?;
        let reply: Result<Reply, String> =
            serde_json::from_reader(socket).context("the daemon stopped before it answered; run this again")?;
        return Ok((reply.map_err(|message| anyhow!(message))?, None));
    };
    let reply = match request {
        Request::Backfill(request) => backfill(&mut Exporter::open(Arc::clone(&state), false)?, request)?,
        Request::Abandon { partner, destination } => abandon(&state, partner, destination.as_deref(), true)?,
        Request::Accept { findings, decision } => decide(&state, Note::Accepted, findings, decision)?,
        Request::Retire { node, decision } => decide(&state, Note::Retired, &[node.to_ascii_lowercase()], decision)?,
    };
    Ok((reply, Some(state)))
}

pub struct Listener(UnixListener);

impl Listener {
    pub fn bind(folder: &Path) -> anyhow::Result<Listener> {
        let path = folder.join(SOCKET);
        disk::remove(&path)?;
        let listener = with_socket_path(folder, UnixListener::bind)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600))?;
        Ok(Listener(listener))
    }

    pub fn serve(self, state: &State, jobs: &Sender<Job>) {
        for socket in self.0.incoming().flatten() {
            let mut line = String::new();
            _ = socket.set_read_timeout(Some(std::time::Duration::from_secs(5)));
            // `status` connects only to see that someone listens.
            if let Ok(1..) = BufReader::new((&socket).take(64 << 20)).read_line(&mut line) {
                let reply = Listener::answer(&line, state, jobs).map_err(|error| format!("{error:#}"));
                _ = serde_json::to_writer(&socket, &reply);
            }
        }
    }

    fn answer(line: &str, state: &State, jobs: &Sender<Job>) -> anyhow::Result<Reply> {
        match serde_json::from_str(line)
            .context("the daemon does not know this request; restart it, if it is an older release")?
        {
            Request::Abandon { partner, destination } => Ok(abandon(state, &partner, destination.as_deref(), false)?),
            Request::Accept { findings, decision } => Ok(decide(state, Note::Accepted, &findings, &decision)?),
            Request::Retire { node, decision } => {
                Ok(decide(state, Note::Retired, &[node.to_ascii_lowercase()], &decision)?)
            }
            Request::Backfill(request) => {
                let (sender, reply) = mpsc::channel();
                _ = jobs
                    .send(Box::new(move |exporter| backfill(exporter, &request).map(|reply| drop(sender.send(reply)))));
                reply.recv().context("the daemon could not finish; its log says why")
            }
        }
    }
}
