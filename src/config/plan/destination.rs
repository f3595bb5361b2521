//! Compiles one destination: its records, its files and how they leave.

use std::time::Duration;

use super::compiled::{Delivery, Destination, Push};
use super::compiler::{Compiler, Context, Draft, Trust};
use super::endpoint::{Cargo, Endpoint, Surroundings, Transport};
use super::packaging::Packaging;
use crate::base::quantity::{Period, Size};
use crate::base::record::{Slot, Text};
use crate::base::time::SECOND;
use crate::config::written::{self, Allow, Compression, OnFull};
use crate::format::codec::{CDNI, Encoder, Encoding, Field, Percent, RecordType};
use crate::format::container::Container;
use crate::format::document::{Error, Node};
use crate::format::metadata::{ContainerSpec, asks_for_sidecar};
use crate::format::transform::Rules;

/// The name of every feed's destination. No transport may take it, and with it a feed's stream.
const FEED: &str = "feed";
pub(super) const USUAL_RETENTION: Period = Period::seconds(7 * 86_400);
const USUAL_KEEP_SENT: Period = Period::seconds(86_400);
const USUAL_EVENT_INTERVAL: Period = Period::seconds(10);
/// Each retry of a batch reads its file from the start.
const USUAL_EVENT_FILE: Size = Size(16_000_000);

impl Push {
    pub(super) fn new(endpoint: Endpoint, context: &Context) -> Push {
        let partner = context.partner;
        Push {
            endpoint,
            access: context.access.clone(),
            quota: partner.quota.map(|size| size.0),
            blocks_when_full: partner.on_full == OnFull::Block,
            keep_sent: partner.keep_sent.unwrap_or(USUAL_KEEP_SENT).0,
            offer: None,
        }
    }

    /// Where it delivers. It has no secret in it, and stays the same under any name or record type.
    pub fn place(&self) -> &str {
        &self.endpoint.place
    }
}

/// Whether a partner's document may have this field. The client's address and all but the standard
/// record types' headers need the local config's word.
pub(super) fn is_allowed(field: &Field, allow: &Allow) -> bool {
    let Field::Text(slot @ (Slot::Named(..) | Slot::Text(Text::ClientIp))) = field else { return true };
    let lists = |name: &String| {
        Field::any(name).is_ok_and(|listed| listed == *field)
            || slot.as_header().is_some_and(|(_, header)| name.eq_ignore_ascii_case(header))
    };
    allow.fields.0.iter().chain(&allow.headers.0).any(lists)
}

impl Compiler<'_> {
    pub(super) fn record_type(&self, node: &Node, spec: &ContainerSpec) -> Result<RecordType, Error> {
        let container = spec.archive.as_deref().unwrap_or(spec).container;
        let name = node.get("record-type").optional(Node::text)?;
        let name = name.as_deref().unwrap_or(container.map_or(CDNI, Container::usual_record_type));
        let mut record_type = node.get("record-type").check(RecordType::named(name, &self.plan.customs))?;
        let fields = node.get("fields");
        if !fields.is_absent() {
            if record_type.encoding != Encoding::Cdni {
                return Err(fields
                    .error(format!("only {CDNI} has a choice of `fields`; define one of your own in `record-types`")));
            }
            record_type = fields.check(RecordType::cdni_with(&fields.texts()?))?;
        }
        for header in node.get("include-headers").items() {
            header.check(record_type.include_header(&header.text()?))?;
        }
        let escapes = node.get("percent-escapes");
        if escapes.optional(Node::parse)? == Some(true) {
            if record_type.encoding != Encoding::Whitespace {
                return Err(escapes.error("only whitespace records have `percent-escapes`; remove it"));
            }
            record_type.percent = Percent::Escapes;
        }
        let columns = node.get("extended-columns");
        match (columns.optional(Node::parse::<u64>)?, record_type.skipped_place()) {
            (None, _) | (Some(27), Some(_)) => {}
            (Some(26), Some(place)) => _ = record_type.columns.remove(place),
            (Some(_), Some(_)) => return Err(columns.error("`extended-columns` is 26 or 27")),
            (Some(_), None) => {
                return Err(
                    columns.error("only Extended records in CSV or whitespace have `extended-columns`; remove it")
                );
            }
        }
        Ok(record_type)
    }

    pub(super) fn compile_destination(
        &mut self,
        kind: &str,
        mut record_type: RecordType,
        spec: &ContainerSpec,
        delivery: Delivery,
        draft: &Draft,
        context: &Context,
    ) -> Result<Destination, Error> {
        let node = &draft.node;
        let partner = context.partner;
        let own = self.compile_rules(&node.get("transforms"), draft.secrets, context)?;
        let rules =
            Rules { rules: [&context.own_rules, draft.shared_rules, &own].concat(), waived: context.waived.clone() };
        let mut packaging = Packaging::new(spec, &node.get("container-metadata"), &record_type, &context.node)?;
        if packaging.literal_lf_cr && packaging.envelope.container != Container::CarriageReturn {
            let name = &partner.name;
            self.plan.warnings.push(format!(
                "partner {name:?}: `literal-lf-cr` has no effect, since the container is not carriage_return_v1"
            ));
        }
        packaging.is_relay = self.loaded.config.sources.iter().any(|source| source.relay);
        packaging.key_digest = rules.rules.iter().map(|rule| rule.key_digest.as_str()).collect();
        packaging.envelope.claimed_origin = partner.claimed_origin.clone().or(packaging.envelope.claimed_origin);
        let description = &mut packaging.envelope.description;
        description.shortname.clone_from(&self.plan.shortname);
        description.account_id = node.get("account-id").optional(Node::text)?;
        description.transforms = rules.rules.iter().map(|rule| rule.public.clone()).collect();
        description.secret_stores = draft.secrets.stores_of(&description.transforms);
        if description.definition.is_none() {
            description.include_headers = node.get("include-headers").texts()?;
        }
        if node.get("extended-columns").optional(Node::parse::<u64>)? == Some(26) {
            // Version 0.1 reads 26 columns only by a definition, in which no field may stand twice.
            description.definition = Some(record_type.spelled_out()).filter(|own| RecordType::custom(own).is_ok());
        }
        if record_type.encoding == Encoding::Cdni && packaging.envelope.container != Container::Cdni {
            description.cdni_fields.clone_from(&packaging.envelope.fields);
        }
        if record_type.name == "opencaching_standard_json_v1" && rules.names(&Slot::Text(Text::ClientIp)) {
            record_type.columns.push(node.check(crate::format::codec::Column::any("c-ip"))?);
        }
        let name = node.get("name").optional(Node::text)?.unwrap_or_else(|| format!("{kind}/{}", record_type.name));
        if name.is_empty() || name == FEED || name.len() > 200 || name.contains(char::is_control) {
            return Err(node
                .get("name")
                .error("the name is `feed`, or is not plain; use up to 200 letters, digits and signs"));
        }
        let written: Vec<Slot> = record_type.columns.iter().filter_map(|column| column.field.slot()).collect();
        for (side, named) in rules
            .rules
            .iter()
            .flat_map(|rule| &rule.fields)
            .filter(|slot| !written.contains(slot))
            .filter_map(Slot::as_header)
        {
            let mut untouched = written.iter().filter(|slot| !rules.names(slot)).filter_map(Slot::as_header);
            if let Some((_, near)) =
                untouched.find(|&(other, header)| other == side && strsim::damerau_levenshtein(named, header) <= 2)
            {
                self.plan.warnings.push(format!("partner {:?}: a transform names the header `{named}`, and `{near}` is sent as it is; did you mean that?", partner.name));
            }
        }
        let is_allowed = |field: &Field| draft.trust == Trust::Local || is_allowed(field, &partner.allow);
        let withheld: Vec<&str> = record_type
            .columns
            .iter()
            .filter(|column| !is_allowed(&column.field))
            .map(|column| column.name.as_str())
            .collect();
        if !withheld.is_empty() {
            let partner = &partner.name;
            let fields = withheld.join(", ");
            self.plan.warnings.push(format!(
                "partner {partner:?}: {name} gets null for {fields}; list them in `allow.fields` to send them"
            ));
        }
        let uses_ccid = std::iter::once(&packaging.cut).chain(&packaging.members).any(|cut| cut.template.uses_ccid());
        let names_files_by_ccid = uses_ccid && !rules.names(&Slot::Text(Text::Ccid));
        let thinner = self.compile_thinner(node, &format!("partner {:?}: {name}", partner.name), &rules, is_allowed)?;
        Ok(Destination {
            partner: partner.name.clone(),
            name,
            names_files_by_ccid,
            follows_streams_escapes: record_type.encoding == Encoding::Whitespace
                && node.get("percent-escapes").is_absent(),
            encoder: Encoder::new(record_type, &rules, is_allowed),
            packaging,
            delivery,
            scope: None,
            scope_place: String::new(),
            hits: None,
            thinner,
        })
    }

    pub(super) fn compile_feed(
        &mut self,
        feed: &written::Feed,
        draft: &Draft,
        context: &Context,
    ) -> Result<Destination, Error> {
        let spec = ContainerSpec::read(&draft.node.get("container-metadata"))?;
        let delivery = Delivery::Feed {
            archive_size: feed.archive_size.map_or(100, |size| size.get().into()),
            retention: feed.retention.unwrap_or(USUAL_RETENTION).0,
            clients: feed.clients.0.iter().map(|client| client.to_ascii_lowercase()).collect(),
            client_ca: feed.client_ca.as_ref().map(|path| self.loaded.folder.join(path)),
        };
        let mut destination =
            self.compile_destination("feed", self.record_type(&draft.node, &spec)?, &spec, delivery, draft, context)?;
        // A partner has one feed, at one URL, whatever its record type becomes.
        destination.name = FEED.to_owned();
        let has_own = !draft.node.get("compression").is_absent();
        let of_container = (spec.names_compression || spec.container == Some(Container::Tar))
            .then_some(destination.packaging.is_compressed);
        let of_feed = feed.compression == Compression::Gzip;
        if has_own && of_container.is_some_and(|is_compressed| is_compressed != of_feed) {
            return Err(draft
                .node
                .get("compression")
                .error("`container-metadata` says otherwise; remove `compression`"));
        }
        destination.packaging.is_compressed = of_container.unwrap_or(of_feed);
        Ok(destination)
    }

    /// An `MI.LoggingTransport`.
    pub(super) fn compile_transport(&mut self, draft: &Draft, context: &Context) -> Result<Destination, Error> {
        let transport = self.transports.chosen_by(&draft.node)?;
        let surroundings =
            Surroundings { folder: &self.loaded.folder, secrets: draft.secrets, access: &context.access };
        let endpoint = transport.read_destination(&draft.node, &surroundings)?;
        self.compile_push(transport, endpoint, draft, context)
    }

    pub(super) fn compile_push(
        &mut self,
        transport: &dyn Transport,
        endpoint: Endpoint,
        draft: &Draft,
        context: &Context,
    ) -> Result<Destination, Error> {
        let node = &draft.node;
        let allow = (draft.trust == Trust::Partner).then_some(&context.partner.allow);
        let cargo = endpoint.cargo;
        if cargo == Cargo::Links {
            return Err(node.error("a feed is not pushed; give the partner a `feed`"));
        }
        if endpoint.folder.is_some() && allow.is_some() {
            return Err(node.error("a partner's document may not name a local folder"));
        }
        endpoint.check(&node.get("endpoint"), &context.access, allow)?;
        let mut spec = ContainerSpec::read(&node.get("container-metadata"))?;
        spec.has_sidecar |= asks_for_sidecar(node)?;
        let mut push = Push::new(endpoint, context);
        if let Cargo::Messages { .. } = cargo {
            node.get("record-type").required()?;
            if !node.get("container-metadata").is_absent() {
                let partner = &context.partner.name;
                self.plan.warnings.push(format!(
                    "partner {partner:?}: `container-metadata` has no effect, since each message is one record"
                ));
            }
            spec = ContainerSpec::default();
            // A broker keeps its own messages, and a stream has several files a second.
            push.keep_sent = Duration::ZERO;
        }
        if cargo == Cargo::Events {
            spec = spec_of_events(spec, &node.get("container-metadata"))?;
        }
        let record_type = self.record_type(node, &spec)?;
        let delivery = Delivery::Push(Box::new(push));
        let mut destination =
            self.compile_destination(transport.name(), record_type, &spec, delivery, draft, context)?;
        if let Cargo::Messages { has_heartbeats } = cargo {
            destination.package_as_messages();
            destination.packaging.needs_records = !has_heartbeats;
        }
        destination.packaging.needs_records |= cargo == Cargo::Events;
        destination.name_account(None);
        Ok(destination)
    }
}

/// A log service gets records, so their files are only the spool's. `given` was read from `node`.
fn spec_of_events(given: ContainerSpec, node: &Node) -> Result<ContainerSpec, Error> {
    let has_container = given.container.is_some_and(|container| container != Container::Linefeed);
    if has_container || given.template.is_some() || given.has_sidecar || given.archive.is_some() || given.literal_lf_cr
    {
        return Err(node
            .error("a `preset` sends records, and no files; keep only `interval`, `maximum-size` and `compression`"));
    }
    Ok(ContainerSpec {
        container: Some(Container::Linefeed),
        interval: given.interval.or(Some(USUAL_EVENT_INTERVAL)),
        maximum_size: given.maximum_size.or(Some(USUAL_EVENT_FILE)),
        ..ContainerSpec::default()
    })
}

impl Destination {
    pub(super) fn pushes_files(&self) -> bool {
        matches!(&self.delivery, Delivery::Push(push) if matches!(push.endpoint.cargo, Cargo::Files | Cargo::Uploads))
    }

    /// Gives it this `account-id` unless it has one. A file that has no place for it gets a sidecar.
    pub(super) fn name_account(&mut self, usual: Option<&String>) {
        let is_files = self.pushes_files();
        let packaging = &mut self.packaging;
        let account = &mut packaging.envelope.description.account_id;
        *account = account.take().or(usual.cloned());
        if account.is_some() && is_files && !packaging.envelope.container.describes_itself() {
            packaging.members.as_mut().unwrap_or(&mut packaging.cut).has_sidecar = true;
        }
    }

    /// Short files that hold any record type, each record after its length.
    fn package_as_messages(&mut self) {
        let packaging = &mut self.packaging;
        if self.encoder.record_type().encoding == Encoding::Cdni {
            packaging.envelope.description.cdni_fields.clone_from(&packaging.envelope.fields);
        }
        packaging.envelope.container = Container::Protobuf;
        packaging.is_streaming = true;
        packaging.cut.interval = 60 * SECOND;
        packaging.cut.maximum_size = 8_000_000;
    }
}
