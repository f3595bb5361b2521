//! Compiles a partner: what it gets, and each destination that it gets it through.

use std::time::Duration;

use hkdf::Hkdf;
use sha2::{Digest, Sha256};

use super::access::Access;
use super::checks::check_host_name;
use super::compiled::{Delivery, Destination, Partner};
use super::compiler::{Compiler, Context, Draft, Keyholder, Trust};
use super::environment::{Environment, Unavailable};
use crate::base::spelling::printable;
use crate::config::written;
use crate::format::codec::Field;
use crate::format::document::{Error, Node};
use crate::format::metadata::host_index::HostIndex;
use crate::format::metadata::{self, Key, Logging, OperationSpec, Secret, Secrets};
use crate::format::route::{self, CcidRule, HostPattern, PathPattern, Rewrite, Scopes};
use crate::format::transform::{Cipher, Operation, Rule};

const ENCRYPT: &str = "encrypt";

/// Why a transform's key cannot be had.
#[derive(Debug, thiserror::Error)]
enum NoKey {
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    #[error("{}", .0.message)]
    FleetKey(Error),
}

/// What one `MI.LoggingMetadata` object gives.
#[derive(Default)]
pub(super) struct Given {
    pub destinations: Vec<Destination>,
    /// The transforms at its top level.
    rules: Vec<Rule>,
    sftp_public_keys: Vec<String>,
}

impl<'c> Compiler<'c> {
    pub(super) fn context(&mut self, partner: &'c written::Partner, node: &Node) -> Result<Context<'c>, Error> {
        let mut secrets = Secrets::local(&self.loaded.folder);
        secrets.add_stores(&node.get("secret-stores"))?;
        let waived = |name: &Node| {
            name.check(Field::any(&name.text()?))?
                .slot()
                .ok_or_else(|| name.error("that field is not derived from another; leave it out"))
        };
        let mut context = Context {
            partner,
            access: Access::read(&partner.connect, &node.get("connect"), &self.loaded.folder, &secrets)?,
            secrets,
            own_rules: Vec::new(),
            waived: node.get("keep-derived").items().iter().map(waived).collect::<Result<_, _>>()?,
            node: self.plan.node.clone(),
        };
        self.keep_tokens(&context.secrets, &context.access);
        if partner.hide_surrogate {
            let alias =
                node.check(self.generated_key(&context.keyholder(), &format!("alias of {}", self.plan.node)))?;
            context.node = format!("node-{}", hex::encode(&alias[..6]));
        }
        if let Some(origin) = &partner.claimed_origin {
            node.get("claimed-origin").check(check_host_name(origin))?;
        }
        for list in [self.loaded.document.root().get("transforms"), node.get("transforms")] {
            let rules = self.compile_rules(&list, &context.secrets, &context)?;
            context.own_rules.extend(rules);
        }
        Ok(context)
    }

    pub(super) fn add_partner(&mut self, partner: &'c written::Partner, node: &Node) -> Result<(), Error> {
        let context = self.context(partner, node)?;
        let hosts: Vec<HostPattern> = node.get("hosts").items().iter().map(Node::named).collect::<Result<_, _>>()?;
        if hosts.is_empty() {
            return Err(node
                .get("hosts")
                .error("`hosts` is empty, so the partner would get nothing; list its hosts, or \"*\""));
        }
        let mut rules = self.compile_routing(node, &context)?;
        let (logging, is_logging_read) = self.supplied(&node.get("logging"), &context, |compiler, node, trust| {
            compiler.compile_logging(node, trust, &context)
        })?;
        let (index, is_index_read) = self.supplied(&node.get("host-index"), &context, |compiler, node, trust| {
            compiler.compile_index(node, trust, &hosts, &context)
        })?;
        let Given { mut destinations, rules: asked_rules, sftp_public_keys } = logging.unwrap_or_default();
        if let Some((scopes, scoped)) = index {
            rules.scopes = Some(scopes);
            destinations.extend(scoped);
        }
        // The top-level transforms of the partner's metadata cover what it pulls, too.
        let pulled = |node| Draft { node, trust: Trust::Local, shared_rules: &asked_rules, secrets: &context.secrets };
        if let Some(feed) = &partner.feed {
            destinations.insert(0, self.compile_feed(feed, &pulled(node.get("feed")), &context)?);
        }
        for offer in node.get("offer").items() {
            destinations.push(self.compile_offer(&pulled(offer), &context)?);
        }
        if let Some(settings) = &partner.usage_reports {
            destinations.push(self.compile_usage(settings, &pulled(node.get("usage-reports")), &context)?);
        }
        if destinations.is_empty() && is_logging_read && is_index_read {
            if partner.logging.is_null() && partner.host_index.is_null() {
                return Err(node.error("the partner has no destination; add `feed: {}` or `logging`"));
            }
            self.plan
                .warnings
                .push(format!("partner {:?}: its metadata has no transport, so it is sent nothing", partner.name));
        }
        if let Some(twice) = destinations
            .iter()
            .enumerate()
            .find(|(at, one)| destinations[..*at].iter().any(|other| other.name == one.name))
        {
            return Err(node
                .any(&["logging", "host-index", "offer"])
                .error(format!("two destinations are both `{}`; give each transport its own `name`", twice.1.name)));
        }
        hosts.iter().for_each(|pattern| self.plan.hosts.add(pattern, self.plan.partners.len()));
        self.plan.partners_by_name.insert(partner.name.clone(), self.plan.partners.len());
        let first = self.plan.destinations.len();
        self.plan.destinations.extend(destinations);
        let public_key = context
            .access
            .connect
            .sftp
            .identity
            .as_ref()
            .and_then(|path| self.environment.read(&path.with_added_extension("pub")).ok());
        self.plan.partners.push(Partner {
            name: partner.name.clone(),
            hosts,
            rules,
            destinations: first..self.plan.destinations.len(),
            sftp_public_keys,
            allow: partner.allow.clone(),
            own_transforms: context.own_rules.iter().map(|rule| rule.public.clone()).collect(),
            own_sftp_key: public_key.map(|key| String::from_utf8_lossy(&key).trim().to_owned()),
        });
        Ok(())
    }

    /// Compiles metadata that stands in the config, or that a path or a URL there leads to.
    /// Also says whether it was read, which an offline check of a URL is not.
    fn supplied<T>(
        &mut self,
        node: &Node,
        context: &Context,
        compile: impl Fn(&mut Self, &Node, Trust) -> Result<T, Error>,
    ) -> Result<(Option<T>, bool), Error> {
        if !node.value().is_string() {
            return Ok((node.optional(|node| compile(self, node, Trust::Local))?, true));
        }
        self.refresh_within(context.partner.refresh.map_or(Duration::from_secs(300), |period| period.0));
        let owner = format!("partner {:?}", context.partner.name);
        let compiled = self
            .with_document(&owner, node, &context.access, |compiler, node| compile(compiler, node, Trust::Partner))?;
        let is_read = compiled.is_some();
        Ok((compiled, is_read))
    }

    pub(super) fn compile_logging(&mut self, node: &Node, trust: Trust, context: &Context) -> Result<Given, Error> {
        let logging = Logging::read(
            node,
            if trust == Trust::Local { context.secrets.clone() } else { context.secrets.for_partner() },
        )?;
        self.keep_tokens(&logging.secrets, &context.access);
        let rules = self.compile_rules(&logging.transforms, &logging.secrets, context)?;
        let mut destinations = Vec::new();
        for node in logging.transports {
            let draft = Draft { node, trust, shared_rules: &rules, secrets: &logging.secrets };
            let mut destination = self.compile_transport(&draft, context)?;
            destination.name_account(logging.account_id.as_ref());
            destinations.push(destination);
        }
        if trust == Trust::Partner {
            tell_apart(&mut destinations);
        }
        Ok(Given { destinations, rules, sftp_public_keys: logging.sftp_public_keys })
    }

    fn compile_index(
        &mut self,
        node: &Node,
        trust: Trust,
        hosts: &[HostPattern],
        context: &Context,
    ) -> Result<(Scopes, Vec<Destination>), Error> {
        let index = HostIndex::read(node, hosts)?;
        if let Some(host) = index.refused.first() {
            let name = &context.partner.name;
            let count = index.refused.len();
            self.plan.warnings.push(format!("partner {name:?}: {count} of its HostIndex's hosts are outside its `hosts` and are ignored, such as {host:?}"));
        }
        let mut destinations = Vec::new();
        for (number, (place, logging)) in index.loggings.iter().enumerate() {
            for mut destination in self.compile_logging(logging, trust, context)?.destinations {
                destination.scope = Some(number);
                destination.scope_place = place.to_string();
                destination.name = format!("{} for {place}", destination.name);
                destinations.push(destination);
            }
        }
        Ok((index.scopes, destinations))
    }

    pub(super) fn compile_routing(&mut self, node: &Node, context: &Context) -> Result<route::Rules, Error> {
        let partner = context.partner;
        let path = |node: &Node| node.check(PathPattern::local(&node.text()?));
        let paths = |key: &str| node.get("paths").get(key).items().iter().map(path).collect::<Result<Vec<_>, _>>();
        let ccid = |(index, rule): (usize, &written::Ccid)| {
            let at = node.get("ccid").get(index);
            let host = rule.host.as_deref().map(str::parse);
            let path = rule.path.as_deref().map(PathPattern::local);
            Ok(CcidRule {
                host: at.check(host.transpose())?,
                path: at.check(path.transpose())?,
                ccid: rule.ccid.clone(),
            })
        };
        let rewrite =
            |(index, rule): (usize, &written::Rewrite)| {
                let without_scheme = |text: &str| text.split_once("://").map_or(text, |(_, rest)| rest).to_owned();
                let at = node.get("u-uri").get(index);
                match (&rule.from, &rule.to, &rule.replace) {
                    (Some(from), Some(to), None) => {
                        Ok(Rewrite::Prefix { from: without_scheme(from), to: without_scheme(to) })
                    }
                    (None, None, Some(substitution)) => at.check(substitution.parse().map(Rewrite::Replace)),
                    _ => Err(at
                        .error("this does not say how to rewrite the URI; give it `from` and `to`, or else `replace`")),
                }
            };
        let grouping =
            partner.c_groupid.as_ref().map(|settings| self.compile_grouping(settings, &node.get("c-groupid"), context));
        Ok(route::Rules {
            include: paths("include")?,
            exclude: paths("exclude")?,
            scopes: None,
            ccids: partner.ccid.iter().enumerate().map(ccid).collect::<Result<_, _>>()?,
            regroups: grouping.is_some(),
            grouping: grouping.transpose()?.unwrap_or_default(),
            rewrites: partner.u_uri.iter().enumerate().map(rewrite).collect::<Result<_, _>>()?,
            hides_surrogate: partner.hide_surrogate,
        })
    }

    pub(super) fn compile_rules(
        &mut self,
        list: &Node,
        secrets: &Secrets,
        context: &Context,
    ) -> Result<Vec<Rule>, Error> {
        self.compile_rules_for(list, secrets, &context.keyholder())
    }

    pub(super) fn compile_rules_for(
        &mut self,
        list: &Node,
        secrets: &Secrets,
        holder: &Keyholder,
    ) -> Result<Vec<Rule>, Error> {
        let mut rules = Vec::new();
        for spec in metadata::read_transforms(list, secrets)? {
            let mut operations = Vec::new();
            let mut keys = Sha256::new();
            for operation in spec.operations {
                operations.push(match operation {
                    OperationSpec::Ready(operation) => operation,
                    OperationSpec::Hash(function, key, at) => {
                        let key = at.check(self.key(&key, "hash", holder))?;
                        keys.update(&key);
                        Operation::hash(function, &key).ok_or_else(|| at.error("the key cannot be used"))?
                    }
                    OperationSpec::Encrypt(algorithm, key, at) => {
                        let key = at.check(self.key(&key, ENCRYPT, holder))?;
                        keys.update(&key);
                        Operation::Encrypt(at.check(Cipher::new(algorithm, &key))?)
                    }
                    OperationSpec::Rc4(_) if holder.allows_rc4 => continue,
                    OperationSpec::Rc4(at) => {
                        return Err(at.error("RC4 leaves the value as it is (section 9.2 of the draft); use an AEAD algorithm, or set the partner's `allow: {rc4: true}`"));
                    }
                });
            }
            // This is stored, so it is cut too short to pick out one key among guesses.
            let key_digest = hex::encode(&keys.finalize()[..4]);
            rules.push(Rule { fields: spec.fields, operations, public: spec.public, key_digest });
        }
        Ok(rules)
    }

    fn key(&mut self, key: &Key, purpose: &str, holder: &Keyholder) -> Result<Vec<u8>, NoKey> {
        let Key::Secret(secret) = key else { return self.generated_key(holder, purpose) };
        if let Secret::Vault { cache_for, .. } = secret {
            self.refresh_within(*cache_for);
        }
        let key = self.environment.secret(secret, holder.access)?;
        self.note_fetched(&key);
        Ok(key)
    }

    /// A key of the holder's own, from the fleet's key or else from this node's.
    fn generated_key(&self, holder: &Keyholder, purpose: &str) -> Result<Vec<u8>, NoKey> {
        let root = match self.loaded.document.root().get("fleet-key") {
            fleet if fleet.is_absent() => self.environment.own_key()?,
            fleet => self
                .environment
                .secret(&Secrets::local(&self.loaded.folder).read(&fleet).map_err(NoKey::FleetKey)?, holder.access)?,
        };
        Ok(derive_key(&root, holder.name, purpose))
    }
}

/// The draft gives a transport no name, so those of a partner's document that would share one are named by their places.
fn tell_apart(destinations: &mut [Destination]) {
    let names: Vec<String> = destinations.iter().map(|destination| destination.name.clone()).collect();
    for destination in destinations {
        let is_shared = names.iter().filter(|&name| *name == destination.name).count() > 1;
        if let (true, Delivery::Push(push)) = (is_shared, &destination.delivery) {
            destination.name = format!("{} at {}", destination.name, printable(push.place()));
        }
    }
}

/// The key of a partner's `MI.LoggingTransformEncrypt` that names none.
pub fn generated_encryption_key(
    loaded: &written::Loaded,
    environment: &dyn Environment,
    name: &str,
) -> Result<Vec<u8>, Error> {
    let mut compiler = Compiler::new(loaded, environment)?;
    let partners = loaded.document.root().get("partners");
    let (index, partner) = loaded
        .config
        .partners
        .iter()
        .enumerate()
        .find(|(_, partner)| partner.name == name)
        .ok_or_else(|| partners.error("no partner has that name"))?;
    let context = compiler.context(partner, &partners.get(index))?;
    partners.check(compiler.generated_key(&context.keyholder(), ENCRYPT))
}

/// HKDF-SHA-256 with no salt, and `<partner>/<purpose>` as its info.
fn derive_key(root: &[u8], partner: &str, purpose: &str) -> Vec<u8> {
    let mut key = vec![0; 32];
    // Expanding fails only for an output over 255 hashes long.
    _ = Hkdf::<Sha256>::new(None, root).expand(format!("{partner}/{purpose}").as_bytes(), &mut key);
    key
}
