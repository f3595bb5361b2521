//! `/metrics`, `/healthz`, the status page and the console. They change nothing.

mod console;
mod download;
mod entry;
mod reply;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use hyper_util::service::TowerToHyperService;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::config::plan::Plan;
use crate::format::prometheus;
use crate::report::status::Status;
use crate::report::status::collection::Collection;
use crate::report::status::metrics::Vitals;
use crate::state::folder::{self, State};
use crate::state::ledger::{Db, INPUTS, Ledger};
use crate::sys::disk;
use crate::sys::error::Result;
use crate::sys::mutex::lock;
use crate::sys::net;
use crate::sys::net::server::{Limits, Listener};
use crate::sys::watchdog;
use reply::{HTML, TEXT, respond};

const LIMITS: Limits = Limits { connections: 64, patience: Duration::from_secs(15) };
/// How long a role may get nowhere before the daemon is not healthy.
const STALL: Duration = Duration::from_secs(120);

/// Loads the listener's certificates, if it has any.
pub fn acceptor(plan: &Plan) -> Result<Option<TlsAcceptor>> {
    let tls = plan.admin.as_ref().and_then(|admin| admin.tls.as_ref());
    tls.map(|tls| net::tls::open_acceptor(&tls.cert, &tls.key, tls.client_ca.as_deref())).transpose()
}

/// What is read from the ledger is used again for twenty times as long as reading it took, so that however often
/// it is asked for, it costs a twentieth of a core.
struct Cached<T>(Mutex<Option<(Instant, Arc<T>)>>);

impl<T> Cached<T> {
    fn get(&self, state: &State, read: impl FnOnce(&Db) -> Result<T>) -> Result<Arc<T>> {
        let (mut cached, started) = (lock(&self.0), Instant::now());
        if let Some((_, value)) = cached.as_ref().filter(|(until, _)| started < *until) {
            return Ok(Arc::clone(value));
        }
        // A connection of its own keeps the roles from waiting for it.
        let value = Arc::new(Ledger::open_to_read(&state.folder.join(folder::LEDGER))?.read(read)?);
        *cached = Some((started + 20 * started.elapsed(), Arc::clone(&value)));
        Ok(value)
    }
}

pub(super) struct Admin {
    state: Arc<State>,
    status: Cached<Status>,
    collection: Cached<Collection>,
    /// The inputs that are paused, and why.
    pauses: Cached<Vec<String>>,
    /// As they were at the last reload: a renewed file is not in use before the next.
    certificates: Mutex<Vec<(String, i64)>>,
    is_config_current: AtomicBool,
    acceptor: Mutex<Option<TlsAcceptor>>,
}

impl Admin {
    /// Listens, and serves until the process ends. `config` is the path of the config's file.
    pub fn start(state: Arc<State>, listen: &str, acceptor: Option<TlsAcceptor>, config: &Path) -> Result<Arc<Admin>> {
        let admin = Arc::new(Admin {
            state,
            status: Cached(Mutex::default()),
            collection: Cached(Mutex::default()),
            pauses: Cached(Mutex::default()),
            certificates: Mutex::default(),
            is_config_current: AtomicBool::new(true),
            acceptor: Mutex::new(acceptor),
        });
        admin.note_reload(true);
        let route = |answer: fn(&Admin) -> Result<Response>| {
            let admin = Arc::clone(&admin);
            axum::routing::get(move || async move {
                match tokio::task::spawn_blocking(move || answer(&admin)).await {
                    Ok(Ok(response)) => response,
                    Ok(Err(error)) => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{error}\n")),
                    Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
                }
            })
        };
        let for_console = Arc::clone(&admin);
        let config = std::path::absolute(config).unwrap_or_else(|_| config.to_owned());
        let router = Router::new()
            .route("/", route(Admin::page))
            .route("/metrics", route(Admin::metrics))
            .route("/healthz", route(Admin::health))
            .merge(console::router(Arc::clone(&admin.state), config, Box::new(move || for_console.troubles())));
        let service = move |peer| TowerToHyperService::new(router.clone().layer(Extension(peer)));
        let for_listener = Arc::clone(&admin);
        let acceptor = move || lock(&for_listener.acceptor).clone();
        net::runtime()?.spawn(Listener::bind(listen)?.serve(LIMITS, acceptor, service, CancellationToken::new()));
        Ok(admin)
    }

    pub fn set_acceptor(&self, acceptor: Option<TlsAcceptor>) {
        *lock(&self.acceptor) = acceptor;
    }

    pub fn note_reload(&self, has_worked: bool) {
        self.is_config_current.store(has_worked, Ordering::SeqCst);
        if has_worked {
            // A chain needs all its certificates, and any one authority will do.
            let expiry = |(path, is_authority): (&Path, bool)| {
                let all = net::tls::expiries(path).ok()?.into_iter();
                Some((path.display().to_string(), if is_authority { all.max() } else { all.min() }?))
            };
            let mut certificates: Vec<_> = self.state.plan().certificates().into_iter().filter_map(expiry).collect();
            certificates.dedup_by(|later, earlier| later.0 == earlier.0);
            *lock(&self.certificates) = certificates;
        }
    }

    /// What stops this machine's own work. A partner's outage is not among them.
    fn troubles(&self) -> Result<Vec<String>> {
        if let Err(error) = disk::check_room(&self.state.folder) {
            return Ok(vec![error.message]);
        } else if self.state.was_full_within(3 * net::DISK_FULL_PAUSE) {
            return Ok(vec![format!("the disk of {} is full", self.state.folder.display())]);
        } else if let Some(role) = watchdog::stalled(STALL) {
            return Ok(vec![format!("the thread `{role}` has made no progress for {STALL:?}")]);
        }
        let pauses = self.pauses.get(&self.state, |db| {
            let (plan, mut inputs) = (self.state.plan(), db.all(INPUTS)?);
            inputs.retain(|(name, input)| input.is_paused && plan.inputs.iter().any(|known| known.name == *name));
            Ok(inputs
                .iter()
                .map(|(name, input)| format!("input {name:?} is paused: {}", input.problems.join("; ")))
                .collect())
        })?;
        Ok(pauses.to_vec())
    }

    fn status(&self) -> Result<Arc<Status>> {
        self.status.get(&self.state, |db| Status::new(&self.state.plan(), db, true))
    }

    fn health(&self) -> Result<Response> {
        Ok(match self.troubles()? {
            none if none.is_empty() => respond(StatusCode::OK, TEXT, "ok\n".to_owned()),
            troubles => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, troubles.join("\n") + "\n"),
        })
    }

    fn page(&self) -> Result<Response> {
        let page = self.status()?.to_html(&self.troubles()?);
        Ok(([(header::REFRESH, "10")], respond(StatusCode::OK, HTML, page)).into_response())
    }

    fn metrics(&self) -> Result<Response> {
        let collection = self.collection.get(&self.state, |db| Collection::read(&self.state.plan(), db))?;
        let certificates = lock(&self.certificates).clone();
        let vitals = Vitals {
            is_healthy: self.troubles()?.is_empty(),
            is_config_current: self.is_config_current.load(Ordering::SeqCst),
            free_bytes: disk::space(&self.state.folder)?.0,
            certificates: &certificates,
        };
        let metrics = self.status()?.to_metrics(&collection, &vitals).map_err(crate::sys::error::Error::passing)?;
        Ok(respond(StatusCode::OK, prometheus::MEDIA_TYPE, metrics))
    }
}
