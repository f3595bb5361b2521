//! What the plan knows of a transport and of its endpoints. The transports themselves stand above, and are handed in.

use std::any::Any;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::access::Access;
use super::reception::Reception;
use crate::base::{address, spelling, uri};
use crate::config::written::Allow;
use crate::format::document::{Error, Node};
use crate::format::metadata::{Secrets, endpoint_of};
use crate::format::route::HostPattern;

/// A kind of endpoint. Reading one contacts nothing, and resolves no secret.
pub trait Transport: Sync {
    /// It begins the usual name of a destination, and so can never change.
    fn name(&self) -> &'static str;

    /// The values of `transport-type` that choose it.
    fn types(&self) -> &'static [&'static str];

    /// Reads an `endpoint`. Several results are redundant ways to the same files.
    fn read(&self, node: &Node, surroundings: &Surroundings) -> Result<Vec<Endpoint>, Error>;

    /// Reads where a destination sends. `object` is its `MI.LoggingTransport`.
    fn read_destination(&self, object: &Node, surroundings: &Surroundings) -> Result<Endpoint, Error> {
        if !object.get("preset").is_absent() {
            return Err(object.get("preset").error("only the `https` transport has a `preset`; leave it out"));
        }
        let node = endpoint_of(object);
        first(self.read(&node, surroundings)?, &node)
    }

    /// The keys of a source's `endpoint` that tell its CDN where to push, and hold no secret. `None` if no CDN can be told.
    fn public_keys(&self) -> Option<&'static [&'static str]> {
        None
    }

    /// Reads the `endpoint` of `offer`. `None` means that this transport cannot be offered.
    fn read_offer(&self, _node: &Node, _offer: &Node, _surroundings: &Surroundings) -> Result<Option<Offered>, Error> {
        Ok(None)
    }
}

/// What an endpoint's keys may refer to.
pub struct Surroundings<'s> {
    /// Where relative paths start.
    pub folder: &'s Path,
    pub secrets: &'s Secrets,
    pub access: &'s Access,
}

#[derive(Clone, Copy, Default)]
pub struct Transports(pub &'static [&'static dyn Transport]);

impl Transports {
    /// The one that an object's `transport-type` chooses.
    pub fn chosen_by(self, object: &Node) -> Result<&'static dyn Transport, Error> {
        let node = object.either(["transport-type", "type"])?;
        let types = self.0.iter().flat_map(|&transport| transport.types().iter().map(move |&name| (name, transport)));
        node.check(spelling::choose("transport type", &node.text()?, &types.collect::<Vec<_>>()))
    }

    /// Reads `node` with a transport that the config has a key of its own for.
    pub fn read_as(self, name: &str, node: &Node, surroundings: &Surroundings) -> Result<Endpoint, Error> {
        let transport = self.0.iter().find(|transport| transport.name() == name);
        let transport = transport.ok_or_else(|| node.error(format!("this build of cdnilog lacks {name}")))?;
        first(transport.read(node, surroundings)?, node)
    }
}

fn first(endpoints: Vec<Endpoint>, node: &Node) -> Result<Endpoint, Error> {
    endpoints.into_iter().next().ok_or_else(|| node.error("the endpoint names no server, URL or folder; add one"))
}

/// A server as the config has it.
#[derive(Clone, Debug)]
pub enum Server {
    /// An HTTP URL, which must be encrypted unless the config allows otherwise.
    Url(String),
    /// `host` or `host:port`.
    Address(String),
}

/// What travels through an endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cargo {
    Files,
    /// Links to files, which the receiver follows with its certificate. Nothing can be pushed to it.
    Links,
    /// Files, which the receiver tells apart by their ids. Their names take up no place there.
    Uploads,
    /// Records in a log service's own form, with no word of their files.
    Events,
    /// One record each. Without heartbeats, a file with no record cannot travel.
    Messages {
        has_heartbeats: bool,
    },
}

#[derive(Clone, Debug)]
pub struct Endpoint {
    /// Where it is, as a URL or a path with no secret in it. It stays the same from one run to the next.
    pub place: String,
    /// All that it may contact.
    pub servers: Vec<Server>,
    /// Set if it is a folder of this machine.
    pub folder: Option<PathBuf>,
    pub cargo: Cargo,
    /// Set if it can hold a shared store. It stays the same by whatever host the store is reached.
    pub store_name: Option<String>,
    /// Set if this node listens there, and the files come to it.
    pub reception: Option<Reception>,
    /// Whatever else its transport has read, and alone understands.
    settings: Arc<dyn Any + Send + Sync>,
}

/// A place of this CDN's that a partner pulls from.
pub struct Offered {
    /// Where the edge puts the files.
    pub endpoint: Endpoint,
    pub advertised: Advertised,
}

/// What a partner is told of an offer, and what that opens to it.
#[derive(Clone, Debug)]
pub struct Advertised {
    pub transport_type: &'static str,
    pub endpoint: Value,
    /// The partner can read every place that begins with this.
    pub readable: String,
    /// The account of this machine that it logs in to.
    pub account: Option<String>,
}

impl Endpoint {
    /// An endpoint of files, with no server.
    pub fn new(place: String, settings: impl Any + Send + Sync) -> Endpoint {
        let settings = Arc::new(settings);
        Endpoint {
            place,
            servers: Vec::new(),
            folder: None,
            cargo: Cargo::Files,
            store_name: None,
            reception: None,
            settings,
        }
    }

    pub fn settings<T: Any>(&self) -> Option<&T> {
        self.settings.downcast_ref()
    }

    /// Checks its servers against the local config. `allow` is given for an endpoint that someone else wrote.
    pub(super) fn check(&self, node: &Node, access: &Access, allow: Option<&Allow>) -> Result<(), Error> {
        for server in &self.servers {
            let (text, url) = match server {
                Server::Url(text) => (text, node.check(access.check_url(text))?),
                Server::Address(text) => (text, parse_address(text, node)?),
            };
            if allow.is_some_and(|allow| !is_allowed(&url, allow)) {
                return Err(node.error(format!(
                    "the local config does not allow the server `{text}`; list it in the partner's `allow.endpoints`"
                )));
            }
        }
        Ok(())
    }
}

fn parse_address(text: &str, node: &Node) -> Result<Url, Error> {
    let authority = text.split_once("://").map_or(text, |(_, authority)| authority);
    match Url::parse(&format!("https://{authority}")) {
        Ok(url) if url.path() == "/" && url.username().is_empty() => Ok(url),
        _ => Err(node.error(format!("`{text}` is not a server; write it like host or host:port"))),
    }
}

fn is_allowed(url: &Url, allow: &Allow) -> bool {
    let host = url.host_str().unwrap_or_default().as_bytes();
    let host = &host[uri::host_of(host)];
    if let Some(patterns) = &allow.endpoints {
        let matches =
            |pattern: &String| pattern.parse::<HostPattern>().is_ok_and(|pattern| pattern.matches(Some(host)));
        return patterns.0.iter().any(matches);
    }
    // Cloud metadata services are at link-local addresses.
    match address::parse(host) {
        Some(IpAddr::V4(address)) => !address.is_link_local(),
        Some(IpAddr::V6(address)) => !address.is_unicast_link_local() && address.segments()[..2] != [0xfd00, 0xec2],
        None => host != b"metadata.google.internal",
    }
}
