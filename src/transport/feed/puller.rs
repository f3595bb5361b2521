//! Follows a feed: back through its archives to the first that is known, and then forward through their files.

use std::collections::HashSet;
use std::io::Write;
use std::time::{Duration, SystemTime};

use reqwest::StatusCode;
use reqwest::header::{AGE, CACHE_CONTROL, CONTENT_TYPE, DATE, ETAG, EXPIRES, LAST_MODIFIED};
use sha2::{Digest, Sha256};
use url::Url;

use crate::base::quantity::counted;
use crate::base::time::{DAY_SECONDS, Nanos, SECOND};
use crate::config::plan::Pull;
use crate::format::atom::{self, Entry, Listing};
use crate::format::container::{Description, sidecar_name};
use crate::format::xml;
use crate::sys::clock;
use crate::sys::error::{Error, Kind, Result};
use crate::sys::net::{Client, Response};
use crate::transport::connector::{Pass, Puller};
use crate::transport::intake::{Candidate, Intake, Pulled};
use crate::transport::pulling::{Failures, MAX_SIDECAR};

const MAX_FEED_DOCUMENT: usize = 16 << 20;
/// How far back one walk goes.
const MAX_ARCHIVES: usize = 10_000;
/// How many bytes of archives' entries a walk keeps. It fetches the other archives again when their turn comes.
const MAX_HELD: usize = 16 << 20;
const USUAL_PAUSE: Duration = Duration::from_secs(30);
/// A file that is younger than this, and cannot be had, has not expired: it is late, or this client is not admitted yet.
const LEAST_RETENTION: Nanos = DAY_SECONDS * SECOND;
const GZIP: (&str, &str) = ("accept-encoding", "gzip");

/// An archive that has not been dealt with.
struct Archive {
    url: Url,
    /// `None` if they were too many to keep.
    entries: Option<Vec<Entry>>,
}

fn seen_key(archive: &Url) -> String {
    format!("page {archive}")
}

/// Whether an answer is one that RFC 7937 allows for what is past its retention (sections 4.1.2 and 4.2).
fn may_have_expired(response: &Response) -> bool {
    response.is_gone() || response.status() == StatusCode::FORBIDDEN
}

/// Makes a finding of files that cannot be reached, but only once.
fn declare_lost(intake: &mut dyn Intake, what: &str, reason: &str) -> Result<()> {
    let key = format!("lost {what}");
    if !intake.has_seen(&key)? {
        intake.declare_lost(what, reason)?;
        intake.mark_seen(&key)?;
    }
    Ok(())
}

fn declare_broken_links(listing: &Listing, url: &Url, intake: &mut dyn Intake) -> Result<()> {
    let Some(first) = listing.broken_links.first() else { return Ok(()) };
    declare_lost(
        intake,
        &format!("the files behind {first:?} in {url}"),
        "the link is no URL; ask the feed's operator to mend it",
    )
}

pub struct FeedPuller {
    url: Url,
    pull: Pull,
    client: Client,
    /// The conditional header for the subscription document, once everything in it has been dealt with.
    validator: Option<(&'static str, String)>,
    pause_after_faults: Option<Duration>,
}

impl FeedPuller {
    pub fn new(url: &str, pull: &Pull) -> Result<FeedPuller> {
        let url = pull.access.check_url(url).map_err(Error::needs_operator)?;
        let client = Client::with_other_origins(&pull.access.connect, url.origin(), &pull.other_origins)?;
        Ok(FeedPuller { url, pull: pull.clone(), client, validator: None, pause_after_faults: None })
    }

    fn get(&self, url: &Url) -> Result<Response> {
        if url.origin() == self.url.origin() || self.pull.other_origins.contains(&url.origin()) {
            return self.client.get(url.as_str(), &[GZIP]);
        }
        Err(Error::needs_operator(format!(
            "{} links to {url}, which is on another origin; have the edge add this one to its `base-url`, or list that one in `other-origins`",
            self.url
        )))
    }

    fn read(response: Response) -> Result<Listing> {
        let url = response.url().clone();
        let charset =
            response.header(CONTENT_TYPE).and_then(|kind| atom::parameter(kind, "charset")).map(str::to_owned);
        let bytes = response.ok()?.bytes(MAX_FEED_DOCUMENT)?;
        let text = xml::decode(&bytes, charset.as_deref()).map_err(atom::Error::from);
        text.and_then(|text| atom::read(&text, &url))
            .map_err(|reason| Error::needs_operator(format!("cannot read {url}: {reason}")))
    }

    /// `None` if it has expired, which is the end of the feed (RFC 5005 section 4.2).
    fn read_archive(&self, url: &Url, intake: &mut dyn Intake) -> Result<Option<Listing>> {
        let response = self.get(url)?;
        if response.status() == StatusCode::FORBIDDEN {
            // It may as well be there, and closed to this client by mistake.
            let reason = "the archive answers 403; if it has not expired, have this client admitted and run `cdnilog quarantine retry`";
            declare_lost(intake, &format!("the files of {url} and before"), reason)?;
        }
        if may_have_expired(&response) {
            return Ok(None);
        }
        let listing = Self::read(response)?;
        declare_broken_links(&listing, url, intake)?;
        Ok(Some(listing))
    }

    /// Adds the archives from `newest` back to the first that is known. Those before an error are kept.
    fn walk(&self, newest: Option<Url>, intake: &mut dyn Intake, archives: &mut Vec<Archive>) -> Result<()> {
        let mut visited = HashSet::from([Sha256::digest(self.url.as_str())]);
        let mut held = 0;
        let mut next = newest;
        while let Some(url) = next {
            if intake.is_stopping() || intake.has_seen(&seen_key(&url))? {
                break;
            }
            if !visited.insert(Sha256::digest(url.as_str())) {
                tracing::warn!("the archives of {} lead in a loop to {url}", self.url);
                break;
            }
            if archives.len() == MAX_ARCHIVES {
                return Err(Error::needs_operator(format!(
                    "{} has more than the limit of {MAX_ARCHIVES} archives to catch up on",
                    self.url
                )));
            }
            let Some(listing) = self.read_archive(&url, intake)? else { break };
            held += listing.entries.iter().map(Entry::memory).sum::<usize>();
            archives.push(Archive { url, entries: (held <= MAX_HELD).then_some(listing.entries) });
            next = listing.prev_archive;
        }
        Ok(())
    }

    fn take_archive(&self, archive: Archive, intake: &mut dyn Intake, failures: &mut Failures) -> Result<()> {
        let entries = match archive.entries {
            Some(entries) => entries,
            None => match self.read_archive(&archive.url, intake) {
                Ok(listing) => listing.unwrap_or_default().entries,
                Err(error) => return failures.note(Err(error)),
            },
        };
        self.take_all(&entries, intake, failures)?;
        // A known archive ends later walks, so it becomes known only when nothing older is owed.
        if failures.is_empty() && !intake.is_stopping() {
            intake.mark_seen(&seen_key(&archive.url))?;
        }
        Ok(())
    }

    fn take_all(&self, entries: &[Entry], intake: &mut dyn Intake, failures: &mut Failures) -> Result<()> {
        // Feeds list their newest entry first.
        for entry in entries.iter().rev() {
            if intake.is_stopping() {
                break;
            }
            failures.note(self.take(entry, intake))?;
        }
        Ok(())
    }

    fn take(&self, entry: &Entry, intake: &mut dyn Intake) -> Result<()> {
        let id = entry.id.to_ascii_lowercase();
        let mut candidate = Candidate {
            name: entry.url.to_string(),
            id: id.strip_prefix("urn:uuid:").unwrap_or(&entry.id).to_owned(),
            origin: self.url.host_str().unwrap_or_default().to_owned(),
            // Redundant feeds list a file under one id. A bad copy in one says nothing of the other's.
            key: format!("entry {}", entry.id),
            refusal_key: format!("refused {} {}", entry.id, entry.url),
            is_distinct: false,
        };
        // Only a 410 is final. After a 403 or a 404 the file is asked for again, whenever its document is read.
        let doubt_key = format!("unavailable {} {}", entry.id, entry.url);
        if !intake.has_seen(&candidate.key)? && intake.has_seen(&doubt_key)? {
            if may_have_expired(&self.get(&entry.url)?) {
                return Ok(());
            }
            candidate.refusal_key += " again";
        }
        let is_young = entry.updated.is_some_and(|updated| clock::now().0 < updated.saturating_add(LEAST_RETENTION));
        let mut is_in_doubt = false;
        intake.take_file(&candidate, &self.pull.hints, &mut |out: &mut dyn Write| {
            let sidecar = match self.sidecar(entry) {
                // An expired file's sidecar is refused too, so that counts only if the file can be had.
                Err(error) if error.kind != Kind::NeedsOperator => return Err(error),
                outcome => outcome,
            };
            let response = self.get(&entry.url)?;
            match response.status() {
                StatusCode::GONE => Ok(Pulled::Gone),
                _ if may_have_expired(&response) && !is_young => {
                    is_in_doubt = true;
                    Ok(Pulled::Gone)
                }
                // A file may be listed a moment before it can be fetched.
                StatusCode::NOT_FOUND => Err(Error::passing(format!("{} is in the feed, and is not found", entry.url))),
                _ => {
                    let description = sidecar?;
                    response.ok()?.copy_to(out).map(|()| Pulled::Whole(description))
                }
            }
        })?;
        if is_in_doubt { intake.mark_seen(&doubt_key) } else { Ok(()) }
    }

    /// What the sidecar says that an entry links to, or else the one that the source says stands beside its file.
    fn sidecar(&self, entry: &Entry) -> Result<Option<Box<Description>>> {
        let response = match &entry.sidecar {
            Some(url) => Some(self.get(url)?).filter(|response| !response.is_gone()),
            None if self.pull.has_sidecars => {
                let mut url = entry.url.clone();
                url.set_path(&sidecar_name(entry.url.path()));
                // A bucket answers 403 for what it does not have.
                Some(self.get(&url)?).filter(|response| !may_have_expired(response))
            }
            None => None,
        };
        let text = response.map(|response| response.ok()?.bytes(MAX_SIDECAR)).transpose()?;
        Ok(text.and_then(|text| Description::from_json(&text).ok()).map(Box::new))
    }
}

/// How long a response stays fresh (RFC 9111 section 4.2), if it says.
fn freshness(response: &Response) -> Option<Duration> {
    let control = response.header(CACHE_CONTROL).unwrap_or_default().to_ascii_lowercase();
    let seconds = |text: &str| text.trim_matches('"').parse().ok().map(Duration::from_secs);
    let date = |name| httpdate::parse_http_date(response.header(name)?).ok();
    let max_age = control.split(',').find_map(|directive| seconds(directive.trim().strip_prefix("max-age=")?));
    let lifetime =
        max_age.or_else(|| date(EXPIRES)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).ok())?;
    Some(lifetime.saturating_sub(response.header(AGE).and_then(seconds).unwrap_or_default()))
}

/// The conditional header that asks whether a document has changed since this response.
fn validator(response: &Response) -> Option<(&'static str, String)> {
    if let Some(tag) = response.header(ETAG) {
        return Some(("if-none-match", tag.to_owned()));
    }
    // `Last-Modified` counts in seconds, so it would hide a change later in the second of the response.
    let modified = response.header(LAST_MODIFIED).filter(|&modified| Some(modified) != response.header(DATE))?;
    Some(("if-modified-since", modified.to_owned()))
}

impl Puller for FeedPuller {
    fn probe(&mut self) -> Result<String> {
        let listing = Self::read(self.get(&self.url)?)?;
        if let Some(entry) = listing.entries.first() {
            self.get(&entry.url)?;
        }
        Ok(format!("the feed lists {}", counted(listing.entries.len(), "file")))
    }

    fn pause_after_faults(&self) -> Option<Duration> {
        self.pause_after_faults
    }

    fn pull(&mut self, intake: &mut dyn Intake, _: Pass) -> Result<Duration> {
        self.pause_after_faults = None;
        // `quarantine retry` forgets this with the archives, and so has the whole feed walked again.
        let walked_key = format!("page current {}", self.url);
        let is_walked = intake.has_seen(&walked_key)?;
        let known = self.validator.take().filter(|_| is_walked);
        let headers: Vec<(&str, &str)> =
            known.iter().map(|(name, value)| (*name, value.as_str())).chain([GZIP]).collect();
        let response = self.client.get(self.url.as_str(), &headers)?;
        let fresh_for =
            freshness(&response).unwrap_or(USUAL_PAUSE).clamp(Duration::from_secs(1), Duration::from_secs(3600));
        let pause = self.pull.poll_interval.unwrap_or(fresh_for);
        if response.status() == StatusCode::NOT_MODIFIED {
            self.validator = known;
            return Ok(pause);
        }
        let validator = validator(&response);
        intake.mark_seen(&walked_key)?;
        let subscription = Self::read(response)?;
        declare_broken_links(&subscription, &self.url, intake)?;
        let mut archives = Vec::new();
        let mut failures = Failures::new(&self.pull);
        failures.note(self.walk(subscription.prev_archive, intake, &mut archives))?;
        while let Some(oldest) = archives.pop().filter(|_| !intake.is_stopping()) {
            self.take_archive(oldest, intake, &mut failures)?;
        }
        self.take_all(&subscription.entries, intake, &mut failures)?;
        self.pause_after_faults = Some(pause);
        failures.outcome()?;
        self.validator = validator.filter(|_| !intake.is_stopping());
        Ok(pause)
    }
}
