//! `MI.LoggingMetadata`, its transports and their containers.

use super::secret::Secrets;
use super::wrapper::{unwrap, wrapped_type};
use crate::base::quantity::{Period, Size};
use crate::base::spelling;
use crate::format::container::{Container, Template};
use crate::format::document::{Error, Node};

/// The keys of every object that describes a destination with an endpoint.
pub const TRANSPORT_KEYS: [&str; 14] = [
    "transport-type",
    "record-type",
    "container-metadata",
    "include-headers",
    "include-metadata-sidecar",
    "account-id",
    "endpoint",
    "transforms",
    "name",
    "fields",
    "filter",
    "sample",
    "percent-escapes",
    "extended-columns",
];
/// How many transports one document may ask for.
const MAX_TRANSPORTS: usize = 32;

/// The `endpoint` of a transport, out of its wrapper if it has one. Each transport knows its keys.
pub fn endpoint_of<'d>(transport: &Node<'d>) -> Node<'d> {
    let endpoint = transport.get("endpoint");
    if wrapped_type(&endpoint).is_some() { endpoint.get("generic-metadata-value") } else { endpoint }
}

/// Section 3.1.1 puts this key in the transport, and section 6.6 in its `container-metadata`. Either turns it on.
pub fn asks_for_sidecar(transport: &Node) -> Result<bool, Error> {
    Ok(transport.get("include-metadata-sidecar").optional(Node::parse)?.unwrap_or(false))
}

/// `MI.LoggingContainerMetadata`.
#[derive(Clone, Debug, Default)]
pub struct ContainerSpec {
    pub container: Option<Container>,
    pub template: Option<Template>,
    pub has_sidecar: bool,
    pub interval: Option<Period>,
    pub maximum_size: Option<Size>,
    /// The files inside a `tar_v1`.
    pub archive: Option<Box<ContainerSpec>>,
    pub is_compressed: bool,
    /// Whether that was said, and is not just the default.
    pub names_compression: bool,
    pub literal_lf_cr: bool,
}

impl ContainerSpec {
    pub fn read(node: &Node) -> Result<ContainerSpec, Error> {
        if node.is_absent() {
            return Ok(ContainerSpec::default());
        }
        let node = &unwrap(node, "MI.LoggingContainerMetadata")?;
        node.keys(&[
            "container-type",
            "filename-template",
            "include-metadata-sidecar",
            "interval",
            "maximum-size",
            "archive-metadata",
            "compression",
            "literal-lf-cr",
            "name-template",
        ])?;
        let compression = |node: &Node| {
            node.check(spelling::choose("compression", &node.text()?, &[("gzip", true), ("none", false)]))
        };
        let spec = ContainerSpec {
            container: node.get("container-type").optional(Node::named)?,
            template: node.either(["filename-template", "name-template"])?.optional(Node::named)?,
            has_sidecar: asks_for_sidecar(node)?,
            interval: node.get("interval").optional(Node::parse)?,
            maximum_size: node.get("maximum-size").optional(Node::parse)?,
            archive: node.get("archive-metadata").optional(ContainerSpec::read)?.map(Box::new),
            is_compressed: node.get("compression").optional(compression)?.unwrap_or(false),
            names_compression: !node.get("compression").is_absent(),
            literal_lf_cr: node.get("literal-lf-cr").optional(Node::parse)?.unwrap_or(false),
        };
        if spec.container == Some(Container::Tar) && !spec.is_compressed && !node.get("compression").is_absent() {
            return Err(node.get("compression").error("a tar_v1 archive is always compressed; remove `compression`"));
        }
        if spec.archive.as_ref().is_some_and(|members| members.is_compressed) {
            let at = node.get("archive-metadata").get("compression");
            return Err(at.error("an archive is compressed as a whole, and its members are not; remove `compression`"));
        }
        if spec.interval.is_some_and(|interval| interval.0.as_secs() == 0) {
            return Err(node.get("interval").error("`interval` is under a second; use 1 or more"));
        }
        if spec.maximum_size.is_some_and(|size| size.0 < 1000) {
            return Err(node
                .get("maximum-size")
                .error("`maximum-size` must be at least 1K; give it a unit, as in 100M"));
        }
        Ok(spec)
    }
}

/// An `MI.LoggingTransport`, out of its wrapper and with its keys checked.
fn read_transport<'d>(node: &Node<'d>) -> Result<Node<'d>, Error> {
    let node = unwrap(node, "MI.LoggingTransport")?;
    node.keys(&[&TRANSPORT_KEYS[..], &["type", "preset"]].concat())?;
    Ok(node)
}

/// `MI.LoggingMetadata`.
pub struct Logging<'d> {
    pub transports: Vec<Node<'d>>,
    /// The list that applies to every transport.
    pub transforms: Node<'d>,
    pub sftp_public_keys: Vec<String>,
    /// For each transport that has none of its own (section 3.1).
    pub account_id: Option<String>,
    /// With the stores that the document itself defines.
    pub secrets: Secrets,
}

impl<'d> Logging<'d> {
    /// Reads the object bare, in its wrapper, or from a list of wrapped objects that may hold secret stores too.
    pub fn read(node: &Node<'d>, mut secrets: Secrets) -> Result<Logging<'d>, Error> {
        let list = if node.get("metadata").is_absent() { node.clone() } else { node.get("metadata") };
        let (stores, objects): (Vec<_>, Vec<_>) = list
            .items()
            .into_iter()
            .partition(|item| wrapped_type(item).is_some_and(|name| name.starts_with("MI.Secret")));
        stores.iter().try_for_each(|store| secrets.add_stores(store))?;
        let [object] = &objects[..] else { return Err(node.error("expected one MI.LoggingMetadata object")) };
        let node = unwrap(object, "MI.LoggingMetadata")?;
        node.keys(&[
            "transports",
            "transforms",
            "pull-transport-metadata",
            "secret-stores",
            "account-id",
            "sftp-public-keys",
        ])?;
        secrets.add_stores(&node.get("secret-stores"))?;
        let transports = node.get("transports").items();
        if transports.len() > MAX_TRANSPORTS {
            return Err(node
                .get("transports")
                .error(format!("there are more than the limit of {MAX_TRANSPORTS} transports")));
        }
        let keys = node.get("pull-transport-metadata").optional(|pull| {
            let pull = unwrap(pull, "MI.LoggingPullTransportMetadata")?;
            pull.keys(&["sftp-public-keys"])?;
            pull.get("sftp-public-keys").texts()
        })?;
        Ok(Logging {
            transports: transports.iter().map(read_transport).collect::<Result<_, _>>()?,
            transforms: node.get("transforms"),
            sftp_public_keys: [keys.unwrap_or_default(), node.get("sftp-public-keys").texts()?].concat(),
            account_id: node.get("account-id").optional(Node::text)?,
            secrets,
        })
    }
}
