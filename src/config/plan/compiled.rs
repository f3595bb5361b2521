//! What a plan holds.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::access::Access;
use super::admin::Admin;
use super::endpoint::{Advertised, Endpoint};
use super::inlet::Inlet;
use super::packaging::Packaging;
use crate::base::record::{Slot, Text};
use crate::base::spelling;
use crate::base::time::Nanos;
use crate::config::written::{self, OnOverlap, Serve};
use crate::format::access_log::Format;
use crate::format::codec::{Custom, Encoder, Field};
use crate::format::container::Hints;
use crate::format::route::{self, Clients, HostPattern, Hosts, Selection};
use crate::format::thinner::Thinner;
use crate::format::transform::Rules;
use crate::format::usage::Hits;

#[derive(Default)]
pub struct Plan {
    pub node: String,
    pub shortname: Option<String>,
    pub state_dir: PathBuf,
    pub customs: Vec<Custom>,
    pub inputs: Vec<Input>,
    /// Finds indexes into `partners`.
    pub hosts: Hosts,
    pub partners: Vec<Partner>,
    pub(super) partners_by_name: HashMap<String, usize>,
    pub destinations: Vec<Destination>,
    pub admin: Option<Admin>,
    pub serve: Option<Serve>,
    pub sources: Vec<Source>,
    pub store: Store,
    /// How often to compile again, when a document or a key may change by itself.
    pub refresh: Option<Duration>,
    /// A hash of the documents and keys that it was compiled from, to tell whether a refresh changed anything.
    pub fetched: u64,
    /// Whether any destination writes the surrogate's or the CDN's name.
    pub writes_names: bool,
    pub warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("no partner is named `{name}`; {suggestion}")]
pub struct NoSuchPartner {
    name: String,
    suggestion: String,
}

impl Plan {
    pub fn partner(&self, name: &str) -> Result<&Partner, NoSuchPartner> {
        self.partners_by_name.get(name).map(|&index| &self.partners[index]).ok_or_else(|| {
            let names: Vec<&String> = self.partners.iter().map(|partner| &partner.name).collect();
            NoSuchPartner { name: name.to_owned(), suggestion: spelling::suggest(name, &names) }
        })
    }

    /// The destination that a stream belongs to, if it is still in the config.
    pub fn destination(&self, partner: &str, name: &str) -> Option<&Destination> {
        let partner = &self.partners[*self.partners_by_name.get(partner)?];
        self.destinations[partner.destinations.clone()].iter().find(|destination| destination.name == name)
    }

    /// Which records the destination with this index gets.
    pub fn selection(&self, destination: usize) -> Selection {
        let destination = &self.destinations[destination];
        let partner = &self.partners[self.partners_by_name[&destination.partner]];
        Selection::new(&partner.hosts, &partner.rules, destination.scope)
    }

    /// The files of the certificates in use, and whether each holds authorities.
    pub fn certificates(&self) -> BTreeSet<(&Path, bool)> {
        let mut files = BTreeSet::new();
        let mut accesses: Vec<&Access> = self.store.shared.iter().map(|store| &store.access).collect();
        accesses.extend(self.sources.iter().flat_map(|source| &source.pulls).map(|pull| &pull.access));
        for destination in &self.destinations {
            match &destination.delivery {
                Delivery::Feed { client_ca, .. } => files.extend(client_ca.as_deref().map(|path| (path, true))),
                Delivery::Push(push) => accesses.push(&push.access),
                Delivery::Direct => {}
            }
        }
        let receptions = self.sources.iter().flat_map(|source| &source.pulls).flat_map(|pull| &pull.endpoint.reception);
        let listeners = self.serve.iter().flat_map(|serve| &serve.tls).chain(receptions.flat_map(|own| &own.tls));
        let admin = self.admin.iter().flat_map(|admin| &admin.tls);
        let own = listeners.chain(admin).map(|tls| (Some(&*tls.cert), tls.client_ca.as_deref()));
        let clients =
            accesses.iter().flat_map(|access| &access.connect.tls).map(|tls| (tls.cert.as_deref(), tls.ca.as_deref()));
        for (cert, authorities) in own.chain(clients) {
            files.extend(cert.map(|path| (path, false)).into_iter().chain(authorities.map(|path| (path, true))));
        }
        files
    }

    pub fn relays(&self) -> bool {
        self.sources.iter().any(|source| source.relay)
    }

    pub(super) fn writes(&self, text: Text) -> bool {
        let field = Field::Text(Slot::Text(text));
        self.destinations.iter().any(|destination| {
            let is_filtered_by = destination.thinner.as_ref().is_some_and(|thinner| thinner.reads(&field));
            is_filtered_by || destination.encoder.record_type().has(&field)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartAt {
    Beginning,
    End,
    Time(Nanos),
}

pub struct Input {
    pub name: String,
    pub inlet: Inlet,
    /// Absolute glob patterns of its files.
    pub patterns: Vec<String>,
    pub start_at: StartAt,
    /// The keys that decide how its lines are read, as the config has them. The ledger keeps these.
    pub settings: Value,
    pub format: Arc<Format>,
    pub clients: Clients,
    pub has_default_host: bool,
    pub write_delay: Duration,
    pub pauses_on_mismatch: bool,
    pub quarantine_size: u64,
}

#[derive(Default)]
pub struct Partner {
    pub name: String,
    pub hosts: Vec<HostPattern>,
    pub rules: route::Rules,
    /// Indexes into the plan's destinations.
    pub destinations: Range<usize>,
    /// The keys that the partner's metadata gives for pulling over SFTP.
    pub sftp_public_keys: Vec<String>,
    pub(super) allow: written::Allow,
    pub(super) own_transforms: Vec<serde_json::Value>,
    pub(super) own_sftp_key: Option<String>,
}

pub struct Destination {
    pub partner: String,
    /// With the partner's name, the identity of the destination's stream.
    pub name: String,
    pub encoder: Encoder,
    pub packaging: Packaging,
    pub delivery: Delivery,
    /// Which of the HostIndex's logging objects it belongs to. With none it gets all the partner's records.
    pub scope: Option<usize>,
    /// Where that object stands in the index.
    pub scope_place: String,
    /// False where a transform hides `ccid`, which a file's name would give away.
    pub names_files_by_ccid: bool,
    /// Whether it has whitespace records and no `percent-escapes`, so that a stream of version 0.1 keeps its escapes.
    pub follows_streams_escapes: bool,
    /// Set if it gets only the cache hits that usage reports are made of.
    pub hits: Option<Hits>,
    /// Set if it has a `filter` or a `sample`.
    pub thinner: Option<Thinner>,
}

#[derive(Clone, Debug)]
pub enum Delivery {
    Feed {
        archive_size: u64,
        retention: Duration,
        clients: Vec<String>,
        client_ca: Option<PathBuf>,
    },
    Push(Box<Push>),
    /// The output of `convert`.
    Direct,
}

#[derive(Clone, Debug)]
pub struct Push {
    pub endpoint: Endpoint,
    pub access: Access,
    pub quota: Option<u64>,
    pub blocks_when_full: bool,
    /// How long a copy of a delivered file is kept.
    pub keep_sent: Duration,
    /// Set when the endpoint is this CDN's own, and the partner pulls from it.
    pub offer: Option<Offer>,
}

#[derive(Clone, Debug)]
pub struct Offer {
    pub retention: Duration,
    pub advertised: Advertised,
}

pub struct Source {
    pub name: String,
    /// A file that comes by several of these counts once.
    pub pulls: Vec<Pull>,
    pub hosts: Vec<HostPattern>,
    pub nodes: Vec<String>,
    pub relay: bool,
    pub requires_hash: bool,
    pub maximum_file_size: u64,
    pub keep_originals: Duration,
    /// Set if its files are a CDN's own access logs.
    pub logs: Option<Logs>,
    /// Set if it has any.
    pub transforms: Option<Rules>,
    pub asked: Asked,
}

/// What a source's CDN is asked to send.
pub struct Asked {
    /// An `MI.LoggingMetadata` object.
    pub logging: serde_json::Value,
    /// Why it has no transport, if it has none.
    pub not_pushed: Option<&'static str>,
    /// Set if `serve` gives it out.
    pub readers: Option<Readers>,
}

pub struct Readers {
    /// DNS names in lower case. With none, every client of the CA.
    pub clients: Vec<String>,
    pub client_ca: Option<PathBuf>,
}

/// How a source reads a CDN's own logs.
pub struct Logs {
    pub format: Arc<Format>,
    pub clients: Clients,
    pub repeat_window: Duration,
    pub quiet_after: Duration,
    pub on_overlap: OnOverlap,
}

#[derive(Clone, Debug)]
pub struct Pull {
    pub endpoint: Endpoint,
    pub access: Access,
    pub hints: Hints,
    /// Whether the source says that its files have sidecars, which a feed need not link to.
    pub has_sidecars: bool,
    pub other_origins: Vec<url::Origin>,
    /// By default a feed's own cache headers decide.
    pub poll_interval: Option<Duration>,
    /// For a transport that holds files until they are taken in.
    pub state_dir: PathBuf,
}

impl Source {
    /// The name under which the health of one of its pulls is kept.
    pub fn way_key(&self, way: usize) -> String {
        format!("{} {way}", self.name)
    }

    /// Whether the source may report on this host. A record with no host claims nobody's traffic.
    pub fn speaks_for(&self, host: Option<&[u8]>) -> bool {
        host.is_none() || self.hosts.iter().any(|pattern| pattern.matches(host))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Store {
    pub flush_interval: Duration,
    pub retention: Option<Duration>,
    pub rollup_retention: Option<Duration>,
    /// The columns that are nulled sooner, each with the age at which it is.
    pub expire: Vec<(&'static str, Duration)>,
    pub shared: Option<SharedStore>,
    pub is_iceberg: bool,
}

#[derive(Clone, Debug)]
pub struct SharedStore {
    pub endpoint: Endpoint,
    pub access: Access,
    /// The bucket and the prefix, which stay the same by whatever host they are reached.
    pub name: String,
}
