//! What a collector asks a source's CDN to send: an `MI.LoggingMetadata` object (logging extensions draft, section 6).
//!
//! It is made from the source's first entry, since a CDN that pushed to each entry would send every request twice. The
//! keys by which the collector reads are its own, and are never copied.

use std::path::PathBuf;

use serde_json::{Map, Value, json};

use super::compiled::{Asked, Readers};
use super::compiler::Compiler;
use super::endpoint::Transport;
use super::review;
use crate::config::written;
use crate::format::codec::{CDNI, RecordType};
use crate::format::container::Container;
use crate::format::document::{Document, Error, Node};
use crate::format::metadata::endpoint_of;

/// What messages hold unless the source says otherwise. Files hold RFC 7937's records.
const USUAL_MESSAGES: &str = "opencaching_standard_json_v1";

/// The object in RFC 8006's wrapper, as the draft's examples have it.
pub fn wrapped(logging: &Value) -> Value {
    json!({"generic-metadata-type": "MI.LoggingMetadata", "generic-metadata-value": logging})
}

fn copy(from: &Node, key: &str, to: &mut Map<String, Value>) {
    if !from.get(key).is_absent() {
        to.insert(key.to_owned(), from.get(key).value().clone());
    }
}

impl Compiler<'_> {
    /// `is_streaming` says whether the source brings messages.
    pub(super) fn compile_asked(
        &self,
        source: &written::Source,
        node: &Node,
        is_streaming: bool,
    ) -> Result<Asked, Error> {
        let own = node.get("metadata");
        let mut logging = Map::new();
        let pushed = self.pushed_to(source, node)?;
        match pushed {
            Ok(transport) => {
                logging.insert("transports".to_owned(), json!([self.asked_transport(transport, node, is_streaming)?]));
            }
            Err(reason) if !own.get("endpoint").is_absent() => {
                return Err(own
                    .get("endpoint")
                    .error(format!("nothing is pushed to this source, since {reason}; leave it out")));
            }
            Err(_) => _ = logging.insert("transports".to_owned(), json!([])),
        }
        copy(&own, "transforms", &mut logging);
        copy(&own, "secret-stores", &mut logging);
        if let Some(key) = self.own_sftp_key(source).filter(|_| pushed.is_err()) {
            logging.insert("pull-transport-metadata".to_owned(), json!({"sftp-public-keys": [key]}));
        }
        let logging = Value::Object(logging);
        if source.metadata.is_some() {
            let document = Document::from_value("its metadata", logging.clone());
            review::read(&document, &self.plan.customs, self.transports).map_err(|error| Error {
                help: error.help,
                ..own.error(format!("no CDN could use this: {}", error.message))
            })?;
        }
        let readers = source.metadata.as_ref().map(|metadata| Readers {
            clients: metadata.clients.0.iter().map(|client| client.to_ascii_lowercase()).collect(),
            client_ca: metadata.client_ca.as_ref().map(|path| self.loaded.folder.join(path)),
        });
        Ok(Asked { logging, not_pushed: pushed.err(), readers })
    }

    /// The transport by which its CDN would push, or why there is none.
    fn pushed_to(
        &self,
        source: &written::Source,
        node: &Node,
    ) -> Result<Result<&'static dyn Transport, &'static str>, Error> {
        let is_pulled = |kind: &String| kind.to_ascii_uppercase().starts_with("FCI.");
        if source.capabilities.is_some() || source.transport_type.as_ref().is_some_and(is_pulled) {
            return Ok(Err("the collector pulls from its CDN's own server"));
        }
        if source.logs.is_some() {
            return Ok(Err("it reads a CDN's own logs"));
        }
        let transport = self.transports.chosen_by(node)?;
        let Some(keys) = transport.public_keys() else {
            return Ok(Err("a document can only ask for HTTPS, Kafka, S3 or SFTP"));
        };
        let given = node.get("metadata").get("endpoint");
        let has_placeholder = |key: &&str| {
            given.get(key).is_absent() && endpoint_of(node).get(key).value().to_string().contains("{node}")
        };
        Ok(match keys {
            [] if given.is_absent() => {
                Err("its `metadata` has no `endpoint` with the `url` at which its CDN reaches it")
            }
            _ if keys.iter().any(has_placeholder) => {
                Err("its endpoint has `{node}`, and one document cannot give each edge a place of its own")
            }
            _ => Ok(transport),
        })
    }

    fn asked_transport(&self, transport: &dyn Transport, node: &Node, is_streaming: bool) -> Result<Value, Error> {
        let mut object = Map::new();
        object.insert("transport-type".to_owned(), json!(transport.types()[0]));
        let mut container = node.get("container-metadata").value().as_object().cloned().unwrap_or_default();
        let stated: Option<Container> = node.get("container-metadata").get("container-type").optional(Node::named)?;
        let usual = if is_streaming { USUAL_MESSAGES } else { stated.map_or(CDNI, Container::usual_record_type) };
        let name = node.get("record-type").optional(Node::text)?.unwrap_or_else(|| usual.to_owned());
        let record_type = node.get("record-type").check(RecordType::named(&name, &self.plan.customs))?;
        object.insert("record-type".to_owned(), json!(record_type.name));
        let headers = node.get("include-headers").texts()?;
        if !headers.is_empty() {
            object.insert("include-headers".to_owned(), json!(headers));
        }
        if !is_streaming {
            container.entry("container-type").or_insert(json!(Container::usual_for(record_type.encoding)));
            object.insert("container-metadata".to_owned(), Value::Object(container));
        }
        copy(node, "account-id", &mut object);
        let mut endpoint = Map::new();
        for key in transport.public_keys().unwrap_or_default() {
            copy(&endpoint_of(node), key, &mut endpoint);
        }
        if let Some(server) = endpoint.get_mut("bootstrap-servers").filter(|servers| servers.is_string()) {
            *server = json!([server]);
        }
        endpoint.extend(node.get("metadata").get("endpoint").value().as_object().cloned().unwrap_or_default());
        object.insert("endpoint".to_owned(), Value::Object(endpoint));
        Ok(Value::Object(object))
    }

    /// The public half of the key with which the collector logs in to SFTP, if it lies beside the private one.
    fn own_sftp_key(&self, source: &written::Source) -> Option<String> {
        let path: PathBuf = self.loaded.folder.join(source.connect.sftp.identity.as_ref()?).with_added_extension("pub");
        Some(String::from_utf8_lossy(&self.environment.read(&path).ok()?).trim().to_owned())
    }
}
