//! Carries a cache's offers and counts to its upstream: on clients' requests, or on `HEAD`s of their own.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::Body;
use http::header::{AUTHORIZATION, COOKIE, HOST, HeaderMap};
use http::{Method, StatusCode, Version};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::keeper::Keeper;
use super::resource::Resource;
use super::stored::Stored;
use crate::base::quantity::counted;
use crate::gateway::complaint::Complaint;
use crate::gateway::message::Head;
use crate::gateway::metering::{self, Count, Offer, fields};
use crate::gateway::refusal::Refusal;
use crate::gateway::setup::Setup;
use crate::gateway::upstream::Reply;
use crate::sys::error::Error;
use crate::sys::mutex::lock;
use crate::sys::net;

/// How many reports may wait for an upstream that takes none.
const MAX_WAITING: usize = 100_000;
const AT_ONCE: usize = 32;
const PAUSE_WHEN_STOPPING: Duration = Duration::from_millis(250);
/// How long `wont-ask` is remembered. Section 3.3 allows a day; an hour lets an upstream change its mind sooner.
const WONT_ASK: Duration = Duration::from_secs(3600);

/// A count, and the conditional `HEAD` that names its instance and its variant.
pub struct Report {
    head: Head,
    count: Count,
}

impl Report {
    /// `None` if there is nothing to report.
    pub fn new(resource: &Resource, stored: &Stored, count: Count) -> Option<Report> {
        if count.is_zero() {
            return None;
        }
        let mut headers: HeaderMap = stored.variant.iter().cloned().collect();
        headers.extend(fields::condition(&stored.headers));
        resource.host.iter().for_each(|host| fields::set(&mut headers, HOST, host));
        Some(Report { head: Head { method: Method::HEAD, target: resource.target.parse().ok()?, headers }, count })
    }

    /// Its request as the ledger has it: the target, and a line for each field that can hold no secret.
    fn text(&self) -> String {
        let mut text = self.head.target.to_string();
        for (name, value) in self.head.headers.iter().filter(|(name, _)| ![AUTHORIZATION, COOKIE].contains(name)) {
            text += &format!("\n{name}:{}", String::from_utf8_lossy(value.as_bytes()));
        }
        text
    }

    pub fn from_text(text: &str, count: Count) -> Option<Report> {
        let (target, lines) = text.split_once('\n')?;
        let head = Head { method: Method::HEAD, target: target.parse().ok()?, headers: fields::from_lines(lines) };
        Some(Report { head, count })
    }

    /// Has the keeper remember a count that has just arisen.
    pub fn keep(&self, keeper: &Keeper) {
        keeper.counted(self.text(), self.count);
    }
}

/// What the upstream has shown of its interest in offers.
#[derive(Default)]
struct Interest {
    declined: Option<Instant>,
    is_http_1_0: bool,
}

pub struct Outbox {
    setup: watch::Receiver<Arc<Setup>>,
    stop: CancellationToken,
    keeper: Arc<Keeper>,
    /// Each holds a count that the upstream has not taken yet.
    tasks: TaskTracker,
    /// The sum of those counts, and of any that found no room.
    owed: Mutex<Count>,
    slots: Semaphore,
    interest: Mutex<Interest>,
    complaint: Complaint,
}

impl Outbox {
    pub fn new(setup: watch::Receiver<Arc<Setup>>, stop: CancellationToken, keeper: Arc<Keeper>) -> Outbox {
        Outbox {
            setup,
            stop,
            keeper,
            tasks: TaskTracker::new(),
            owed: Mutex::default(),
            slots: Semaphore::new(AT_ONCE),
            interest: Mutex::default(),
            complaint: Complaint::default(),
        }
    }

    /// Sends a client's request with the sum of its count and our own. If the upstream does not take them, the
    /// client learns so from the status and still owes its part, and ours is posted.
    pub async fn forward(
        self: &Arc<Outbox>,
        setup: &Arc<Setup>,
        head: Head,
        body: Body,
        arriving: Count,
        own: Option<Report>,
    ) -> Result<Reply, Refusal> {
        let Some(own) = own else { return self.send(setup, head, body, arriving).await };
        self.owe(own.count);
        // In a task of its own, so that a client that hangs up does not take our count with it.
        let outbox = Arc::clone(self);
        let setup = Arc::clone(setup);
        let exchange = self.tasks.spawn(async move {
            let reply = outbox.send(&setup, head, body, arriving.plus(own.count)).await;
            outbox.release(own.count);
            if is_taken(&reply) {
                outbox.forget(&own).await;
            } else {
                outbox.post(own);
            }
            reply
        });
        exchange.await.map_err(|_| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "The gateway is stopping."))?
    }

    /// Sends a report until it is taken.
    pub fn post(self: &Arc<Outbox>, report: Report) {
        let count = report.count;
        self.owe(count);
        if self.tasks.len() >= MAX_WAITING && !self.stop.is_cancelled() {
            return self
                .complaint
                .make(format_args!("{MAX_WAITING} reports wait for the upstream, so more wait for the next start"));
        }
        let outbox = Arc::clone(self);
        self.tasks.spawn(async move {
            for failures in 1.. {
                let slot = outbox.slots.acquire().await;
                let setup = Arc::clone(&outbox.setup.borrow());
                // Boxed, so that a report is small while it waits.
                if is_taken(&Box::pin(outbox.send(&setup, report.head.clone(), Body::empty(), count)).await) {
                    outbox.forget(&report).await;
                    return outbox.release(count);
                }
                drop(slot);
                let pause = tokio::time::sleep(net::backoff(failures, &Error::passing("")));
                if outbox.stop.run_until_cancelled(pause).await.is_none() {
                    tokio::time::sleep(PAUSE_WHEN_STOPPING).await;
                }
            }
        });
    }

    /// Waits for what is on its way, and says what was never taken.
    pub async fn finish(&self, deadline: tokio::time::Instant) {
        self.tasks.close();
        _ = tokio::time::timeout_at(deadline, self.tasks.wait()).await;
        match *lock(&self.owed) {
            owed if owed.is_zero() => tracing::info!("every count is reported"),
            Count { uses, reuses } if self.keeper.is_durable => {
                tracing::warn!(
                    "{} and {} will be reported after the next start",
                    counted(uses, "use"),
                    counted(reuses, "reuse")
                )
            }
            Count { uses, reuses } => {
                tracing::error!(
                    "{} and {} are lost: the upstream did not take their reports",
                    counted(uses, "use"),
                    counted(reuses, "reuse")
                )
            }
        }
    }

    async fn send(&self, setup: &Setup, mut head: Head, body: Body, count: Count) -> Result<Reply, Refusal> {
        let is_wanted = {
            let interest = lock(&self.interest);
            !interest.is_http_1_0 && interest.declined.is_none_or(|at| at.elapsed() >= WONT_ASK)
        };
        if is_wanted || !count.is_zero() {
            Offer::write(count, &mut head.headers);
        }
        let reply = setup.upstream.send(head, body).await?;
        let mut interest = lock(&self.interest);
        interest.is_http_1_0 = reply.version < Version::HTTP_11;
        if reply.terms.is_some_and(|terms| terms.wont_ask) {
            interest.declined = Some(Instant::now());
        }
        Ok(reply)
    }

    pub fn owed(&self) -> Count {
        *lock(&self.owed)
    }

    /// A kill between the upstream's answer and the end of this has the count reported again.
    async fn forget(&self, taken: &Report) {
        self.keeper.taken(taken.text(), taken.count);
        self.keeper.settled().await;
    }

    fn owe(&self, count: Count) {
        let mut owed = lock(&self.owed);
        *owed = owed.plus(count);
    }

    fn release(&self, count: Count) {
        let mut owed = lock(&self.owed);
        *owed = owed.minus(count);
    }
}

fn is_taken(reply: &Result<Reply, Refusal>) -> bool {
    reply.as_ref().is_ok_and(|reply| metering::is_count_taken(reply.response.status()))
}
