//! Posts a cache's usage reports (draft-dierken-usage-log-http), and only ever to its upstream, which knows its token.

use std::sync::Arc;

use axum::body::Body;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderMap};
use http::{Method, StatusCode};
use tokio::sync::watch;
use url::Position;

use super::keeper::Keeper;
use super::resource::Resource;
use crate::base::quantity::{agreeing, counted};
use crate::format::usage;
use crate::gateway::complaint::Complaint;
use crate::gateway::endpoint::IDEMPOTENCY_KEY;
use crate::gateway::message::{Call, Head};
use crate::gateway::metering::fields;
use crate::gateway::owed::{self, Fate, Sealed, Unreportable, UsageKey};
use crate::gateway::plan::Plan;
use crate::gateway::setup::Setup;
use crate::sys::error::Result;

pub struct Reporter {
    setup: watch::Receiver<Arc<Setup>>,
    keeper: Arc<Keeper>,
    /// Held for a round, so that no report is on its way twice.
    turn: tokio::sync::Mutex<()>,
    complaint: Complaint,
}

/// Whether a link's host is a name of the upstream. `asked` is the `Host` of the request that got the link.
fn is_upstream(plan: &Plan, endpoint: &url::Url, asked: &str) -> bool {
    let upstream = &plan.upstream;
    let sent = upstream.host.as_ref().and_then(|host| host.to_str().ok());
    let known = [asked, upstream.authority.as_str()].into_iter().chain(sent);
    let mut names = known.chain(plan.usage_hosts.iter().map(String::as_str));
    names.any(|name| {
        url::Url::parse(&format!("{}://{name}", endpoint.scheme())).is_ok_and(|url| url.origin() == endpoint.origin())
    })
}

/// Has a report of one of this cache's clients go on under the cache's name, to which the ids in it were issued.
pub fn vouch_for_report(plan: &Plan, call: &mut Call) {
    let is_report = call.head.method == Method::POST
        && fields::text(&call.head.headers, CONTENT_TYPE).is_some_and(|media| media.starts_with(usage::MEDIA_TYPE));
    if is_report && call.caller.client.is_some() && !call.head.headers.contains_key(AUTHORIZATION) {
        call.head.headers.extend(plan.upstream.credentials.clone().map(|token| (AUTHORIZATION, token)));
    }
}

impl Reporter {
    pub fn new(setup: watch::Receiver<Arc<Setup>>, keeper: Arc<Keeper>) -> Reporter {
        Reporter { setup, keeper, turn: tokio::sync::Mutex::default(), complaint: Complaint::default() }
    }

    /// What a response's uses are reported under, if it asks for that. One that is unreportable must not be stored.
    pub fn key(&self, resource: &Resource, response: &HeaderMap) -> Result<Option<Arc<UsageKey>>, Unreportable> {
        if !response.contains_key(owed::RESPONSE_ID) {
            return Ok(None);
        }
        let plan = &Arc::clone(&self.setup.borrow()).plan;
        let scheme = if plan.tls.is_some() { "https" } else { "http" };
        let host = resource.host.as_deref().unwrap_or(plan.upstream.authority.as_str());
        let Some(key) = UsageKey::of(&format!("{scheme}://{host}{}", resource.target), response)? else {
            return Ok(None);
        };
        let has_certificate = plan.upstream.connect.tls.as_ref().is_some_and(|tls| tls.cert.is_some());
        let way_out = if plan.upstream.credentials.is_none() && !has_certificate {
            "a report must say who sends it; give the cache a `token`".to_owned()
        } else if !is_upstream(plan, &key.endpoint, host) {
            format!("they go to {}; if that is the upstream, add it to `usage-hosts`", key.endpoint.authority())
        } else {
            return Ok(Some(Arc::new(key)));
        };
        self.complaint.make(format_args!("responses that ask for usage reports are not stored, since {way_out}"));
        Err(Unreportable)
    }

    /// Reports at once what an earlier process has left, and then at each interval.
    pub async fn keep_reporting(&self) {
        loop {
            self.report().await;
            let interval = self.setup.borrow().plan.report_interval;
            tokio::time::sleep(interval).await;
        }
    }

    /// Makes a last round, and says what is left.
    pub async fn finish(&self, deadline: tokio::time::Instant) {
        _ = tokio::time::timeout_at(deadline, self.report()).await;
        match self.keeper.with_owed(|owed| owed.waiting()).await {
            Ok(0) => {}
            Ok(uses) if self.keeper.is_durable => {
                tracing::warn!("{} will be reported after the next start", counted(uses, "use"))
            }
            Ok(uses) => tracing::error!(
                "{} lost: the upstream did not take the usage reports",
                agreeing(uses, "use is", "uses are")
            ),
            Err(error) => tracing::error!("{error}; the uses since then are lost"),
        }
    }

    async fn report(&self) {
        let _turn = self.turn.lock().await;
        if let Err(error) = self.round().await {
            self.complaint.make(format_args!("{error}; usage reports wait meanwhile"));
        }
    }

    async fn round(&self) -> Result<()> {
        self.keeper.with_owed(|owed| owed.seal()).await?;
        let mut after = 0;
        while let Some(report) = self.keeper.with_owed(move |owed| owed.next(after)).await? {
            after = report.number;
            let status = self.post(&report).await;
            let fate = report.fate(status);
            crate::sys::disk::crash_point("cache-report-posted");
            if matches!(fate, Fate::Refused | Fate::Postponed) {
                let path = report.endpoint.path();
                self.complaint.make(format_args!("a usage report to {path} got {status}; it will be sent again"));
            }
            if fate == Fate::Postponed {
                break;
            }
            self.keeper.with_owed(move |owed| owed.settle(&report, fate)).await?;
        }
        Ok(())
    }

    async fn post(&self, report: &Sealed) -> StatusCode {
        let setup = Arc::clone(&self.setup.borrow());
        let Ok(target) = report.endpoint[Position::BeforePath..Position::AfterQuery].parse() else {
            return StatusCode::BAD_REQUEST;
        };
        let mut headers = HeaderMap::new();
        fields::set(&mut headers, HOST, report.endpoint.authority());
        fields::set(&mut headers, CONTENT_TYPE, usage::MEDIA_TYPE);
        fields::set(&mut headers, IDEMPOTENCY_KEY, &report.key);
        headers.extend(setup.plan.upstream.credentials.clone().map(|token| (AUTHORIZATION, token)));
        let head = Head { method: Method::POST, target, headers };
        let reply = setup.upstream.send(head, Body::from(report.body.clone())).await;
        reply.map_or(StatusCode::BAD_GATEWAY, |reply| reply.response.status())
    }
}
