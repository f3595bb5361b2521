//! Finds the settings that have nothing to act on in their config.
//!
//! Such a config does no harm, and may be meant for a later change, so these are warnings. A setting that promises
//! what would not be kept is refused where it is compiled.

use serde_json::Value;

use super::compiled::{Delivery, Destination, Plan};
use super::endpoint::Cargo;
use crate::base::record::{Slot, Text};
use crate::config::written::Loaded;
use crate::format::codec::Field;
use crate::format::document::Node;

/// The parts of `connect` that each serve one transport, which has the same word in its `transport-type`.
const OF_ONE_TRANSPORT: [&str; 3] = ["sftp", "s3", "kafka"];

const NO_CERTIFICATE: &str = "buckets do not ask for client certificates";

#[derive(Default)]
struct Idle(Vec<String>);

impl Idle {
    /// `keys` are the paths of settings of `parent`, with dots between their parts.
    fn note(&mut self, parent: &Node, keys: &[&str], reason: &str) {
        for key in keys {
            let node = key.split('.').fold(parent.clone(), |node, part| node.get(part));
            let is_empty = node.items().is_empty() || node.value().as_object().is_some_and(|keys| keys.is_empty());
            if !is_empty && node.value() != false {
                self.0.push(node.error(format!("`{key}` has no effect, since {reason}")).message);
            }
        }
    }

    fn of_connect(&mut self, owner: &Node) {
        for word in OF_ONE_TRANSPORT.into_iter().filter(|word| !names_transport(owner.value(), word)) {
            self.note(owner, &[&format!("connect.{word}")], "no transport here is of that kind");
        }
    }

    fn of_partner(&mut self, node: &Node, plan: &Plan, destinations: &[Destination]) {
        if plan.serve.as_ref().is_some_and(|serve| serve.tls.is_none()) {
            self.note(node, &["feed.clients", "feed.client-ca"], "`serve` has no `tls`; anyone can read the feed");
        }
        // A document may ask for other transports tomorrow.
        if ["logging", "host-index"].iter().any(|key| node.get(key).value().is_string()) {
            return;
        }
        self.note(
            node,
            &["refresh", "allow.fields", "allow.headers", "allow.endpoints"],
            "the partner has no document at a path or a URL",
        );
        self.of_connect(node);
        let mut pushes = destinations.iter().filter_map(|destination| match &destination.delivery {
            Delivery::Push(push) => Some((destination, push)),
            _ => None,
        });
        if pushes.clone().next().is_none() {
            self.note(node, &["quota", "on-full"], "nothing is pushed to the partner; a feed has its `retention`");
        }
        if pushes.all(|(destination, _)| destination.packaging.is_streaming || destination.hits.is_some()) {
            self.note(node, &["keep-sent"], "no files are pushed to the partner");
        }
        let uses_ccid = |destination: &Destination| {
            let has_field = destination.encoder.record_type().has(&Field::Text(Slot::Text(Text::Ccid)));
            has_field || destination.names_files_by_ccid
        };
        if !destinations.iter().any(uses_ccid) {
            self.note(node, &["ccid"], "none of the partner's record types has that field; add `s-ccid` to `fields`");
        }
    }

    fn of_source(&mut self, node: &Node, plan: &Plan) {
        if node.get("metadata").is_absent() {
            self.note(node, &["account-id"], "a collector takes every account's files; only `metadata init` uses it");
        }
        if !node.get("capabilities").is_absent() {
            let keys = ["record-type", "include-headers", "container-metadata"];
            return self.note(node, &keys, "the advertisement says what the files are");
        }
        self.of_connect(node);
        if names_transport(node.value(), "s3") && node.get("secret-stores").is_absent() {
            self.note(node, &["connect.tls.cert"], NO_CERTIFICATE);
        }
        let Some(source) = plan.sources.iter().find(|source| node.get("name").value() == source.name.as_str()) else {
            return;
        };
        if source.pulls.iter().all(|pull| pull.endpoint.cargo != Cargo::Links) {
            self.note(node, &["other-origins"], "the source has no feed");
        }
        if source.logs.is_none() && node.get("record-type").is_absent() && !names_transport(node.value(), "kafka") {
            self.note(node, &["include-headers"], "there is no `record-type` to add them to");
        }
    }
}

/// Whether any `transport-type` in a value has this word.
fn names_transport(value: &Value, word: &str) -> bool {
    let is_named = |(key, value): (&String, &Value)| match value.as_str() {
        Some(name) => ["transport-type", "type"].contains(&key.as_str()) && name.to_ascii_lowercase().contains(word),
        None => names_transport(value, word),
    };
    let in_items = |items: &Vec<Value>| items.iter().any(|item| names_transport(item, word));
    value.as_object().is_some_and(|members| members.iter().any(is_named)) || value.as_array().is_some_and(in_items)
}

/// `root` is the config that the plan was compiled from.
pub(super) fn of_plan(plan: &Plan, root: &Node) -> Vec<String> {
    let mut idle = Idle::default();
    if plan.partners.is_empty() {
        idle.note(root, &["shortname"], "the config has no `partners`");
        if plan.sources.iter().all(|source| source.asked.readers.is_none()) {
            idle.note(root, &["serve"], "the config has no `partners`, and no source has `metadata`");
        }
    }
    if plan.store.shared.is_none() {
        idle.note(root, &["store.connect"], "the store is not in a bucket");
    }
    idle.note(root, &["store.connect.sftp", "store.connect.kafka"], "a store does not use that transport");
    idle.note(root, &["store.connect.tls.cert"], NO_CERTIFICATE);
    match (plan.sources.is_empty(), &plan.store.shared) {
        (true, None) => idle.note(root, &["store"], "the config has no `sources`"),
        (true, Some(_)) => idle.note(root, &["store.retention"], "it covers only this collector's own `sources`"),
        (false, _) => {}
    }
    for (node, partner) in root.get("partners").items().iter().zip(&plan.partners) {
        idle.of_partner(node, plan, &plan.destinations[partner.destinations.clone()]);
    }
    root.get("sources").items().iter().for_each(|node| idle.of_source(node, plan));
    idle.0
}

/// Those of a gateway, and of the rest of a config that has nothing else.
pub fn of_gateway(loaded: &Loaded) -> Vec<String> {
    let root = loaded.document.root();
    let mut idle = Idle::default();
    idle.of_connect(&root.get("gateway"));
    if !loaded.config.moves_logs() {
        idle.note(
            &root,
            &["shortname", "fleet-key", "record-types", "serve", "store"],
            "the config has only a `gateway`",
        );
    }
    idle.0
}
