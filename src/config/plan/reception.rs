//! The endpoint of a source that listens, and whose senders come to it.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use super::access::Access;
use super::checks::listen_address;
use crate::base::quantity::Period;
use crate::base::rate::Rate;
use crate::config::written::ServeTls;
use crate::format::document::{Error, Node};
use crate::format::metadata::{Secret, Secrets};

const USUAL_RATE: Rate = Rate { requests: NonZeroU32::new(1000).unwrap(), per: Duration::from_secs(1) };

#[derive(Clone, Debug)]
pub struct Reception {
    pub listen: SocketAddr,
    /// A sender needs any one of them.
    pub tokens: Vec<Secret>,
    pub tls: Option<ServeTls>,
    /// DNS names in lower case. With none, every client of the CA is let in.
    pub clients: Vec<String>,
    pub rate: Rate,
    pub fastly_services: Vec<String>,
}

fn read_rate(node: &Node) -> Result<Rate, Error> {
    node.keys(&["requests", "per"])?;
    let per = node.get("per").optional(Node::parse::<Period>)?.map_or(USUAL_RATE.per, |period| period.0);
    if per.is_zero() {
        return Err(node.get("per").error("with a period of 0, there would be no limit; write it like 1s"));
    }
    Ok(Rate { requests: node.get("requests").parse()?, per })
}

impl Reception {
    /// Relative paths start at `folder`.
    pub fn read(node: &Node, folder: &Path, secrets: &Secrets, access: &Access) -> Result<Reception, Error> {
        node.keys(&["listen", "token", "tls", "clients", "rate", "fastly-services"])?;
        let mut tls = node.get("tls").optional(Node::parse::<ServeTls>)?;
        for path in tls.iter_mut().flat_map(|tls| [&mut tls.cert, &mut tls.key].into_iter().chain(&mut tls.client_ca)) {
            *path = folder.join(&*path);
        }
        let reception = Reception {
            listen: listen_address(&node.get("listen").text()?, node)?,
            tokens: node.get("token").items().iter().map(|token| secrets.read(token)).collect::<Result<_, _>>()?,
            tls,
            clients: node.get("clients").texts()?.iter().map(|name| name.to_ascii_lowercase()).collect(),
            rate: node.get("rate").optional(read_rate)?.unwrap_or(USUAL_RATE),
            fastly_services: node.get("fastly-services").texts()?,
        };
        let has_client_ca = reception.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some());
        if reception.tls.is_none() && !access.connect.allow_plaintext {
            return Err(node.error(
                "the endpoint has no `tls`; add its `cert` and `key`, or set `connect: {allow-plaintext: true}`",
            ));
        } else if reception.tokens.is_empty() && !has_client_ca {
            return Err(node.error("anyone could add to the bill; give the endpoint a `token`, or a `tls.client-ca`"));
        } else if !reception.clients.is_empty() && !has_client_ca {
            return Err(node.get("clients").error("no CA vouches for these names; set `tls.client-ca`"));
        }
        Ok(reception)
    }

    pub fn place(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.listen)
    }

    /// Whether the two cannot both be bound.
    pub(super) fn clashes_with(&self, other: &Reception) -> bool {
        let is_shared = |one: SocketAddr, other: SocketAddr| one.ip() == other.ip() || one.ip().is_unspecified();
        self.listen.port() == other.listen.port()
            && (is_shared(self.listen, other.listen) || is_shared(other.listen, self.listen))
    }
}
