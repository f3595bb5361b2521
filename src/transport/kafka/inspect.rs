//! Asks a broker, for `check --connect`, whether its topics and limits will do. It changes nothing there.

use std::time::{Duration, Instant};

use rdkafka::ClientContext;
use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};
use rdkafka::client::DefaultClientContext;
use rdkafka::config::ClientConfig;
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseProducer, DeliveryResult, Producer as _, ProducerContext};
use rdkafka::types::RDKafkaErrorCode as Code;

use super::client::{Trouble, unusable};
use crate::base::quantity::counted;
use crate::sys::error::{Error, Kind, Result};
use crate::sys::net;

/// One request waits this long at most, so that a refused connection is noticed soon.
const ONE_TRY: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Listener(Trouble);

impl ClientContext for Listener {
    fn error(&self, error: KafkaError, reason: &str) {
        self.0.note(&error, reason);
    }
}

impl ProducerContext for Listener {
    type DeliveryOpaque = ();

    fn delivery(&self, _: &DeliveryResult<'_>, (): ()) {}
}

pub struct Inspector {
    /// Unlike the admin client, it hears why a connection has failed.
    client: BaseProducer<Listener>,
    admin: AdminClient<DefaultClientContext>,
    timeout: Duration,
    /// What this account may not ask the broker.
    unchecked: Vec<String>,
}

impl Inspector {
    pub fn new(config: &ClientConfig, timeout: Duration) -> Result<Inspector> {
        let mut config = config.clone();
        config.set("allow.auto.create.topics", "false").remove("transactional.id");
        let client = config.create_with_context(Listener::default()).map_err(unusable)?;
        Ok(Inspector { client, admin: config.create().map_err(unusable)?, timeout, unchecked: Vec::new() })
    }

    /// Checks that a topic exists and keeps every message. Returns how many partitions it has.
    pub fn check_topic(&mut self, topic: &str) -> Result<usize> {
        let partitions = self.partition_count(topic)?;
        match self.setting(ResourceSpecifier::Topic(topic), "cleanup.policy")? {
            Some(policy) if policy.contains("compact") => {
                return Err(Error::needs_operator(format!(
                    "the topic {topic} is compacted, so it refuses messages with no key and drops others; set its `cleanup.policy` to delete"
                )));
            }
            Some(_) => {}
            None => self.unchecked.push(format!("the cleanup.policy of {topic}")),
        }
        Ok(partitions)
    }

    /// `wanted` is the producer's `transaction.timeout.ms`.
    pub fn check_transactions(&mut self, topic: &str, wanted: u64) -> Result<()> {
        let metadata = self.client.client().fetch_metadata(Some(topic), self.timeout);
        let metadata = metadata.map_err(|error| self.client.context().0.explain("list the brokers", &error))?;
        let Some(broker) = metadata.brokers().first() else { return Ok(()) };
        let limit = self.setting(ResourceSpecifier::Broker(broker.id()), "transaction.max.timeout.ms")?;
        match limit.and_then(|limit| limit.parse::<u64>().ok()) {
            Some(limit) if wanted > limit => Err(Error::needs_operator(format!(
                "a transaction's timeout is {wanted} ms, and the broker allows {limit}; set the property `transaction.timeout.ms` to that or less"
            ))),
            Some(_) => Ok(()),
            None => {
                self.unchecked.push("transaction.max.timeout.ms".to_owned());
                Ok(())
            }
        }
    }

    /// What was found, and what could not be looked at.
    pub fn summary(self, partitions: usize) -> String {
        let found = format!("the topic has {}", counted(partitions, "partition"));
        if self.unchecked.is_empty() {
            return found;
        }
        format!("{found}; the broker does not show this account {}", self.unchecked.join(", or "))
    }

    fn partition_count(&self, topic: &str) -> Result<usize> {
        let deadline = Instant::now() + self.timeout;
        loop {
            let error = match self.client.client().fetch_metadata(Some(topic), self.timeout.min(ONE_TRY)) {
                Ok(metadata) => match metadata.topics().first() {
                    Some(found) if !found.partitions().is_empty() => return Ok(found.partitions().len()),
                    found => {
                        let code = found.and_then(|found| found.error());
                        KafkaError::MetadataFetch(code.map_or(Code::UnknownTopic, Code::from))
                    }
                },
                Err(error) => error,
            };
            if error.rdkafka_error_code() == Some(Code::UnknownTopicOrPartition) {
                return Err(Error::needs_operator(format!(
                    "the topic {topic} does not exist; check its name, or have it made"
                )));
            }
            self.client.poll(Duration::from_millis(100));
            let trouble = &self.client.context().0;
            let is_hopeless = trouble.is_unreachable() || Instant::now() + ONE_TRY >= deadline;
            let error = trouble.explain(&format!("find the topic {topic}"), &error);
            if is_hopeless || error.kind != Kind::Passing {
                return Err(error);
            }
        }
    }

    /// `None` if the broker does not show it. That takes the right to describe configs, which sending does not.
    fn setting(&self, resource: ResourceSpecifier, name: &str) -> Result<Option<String>> {
        let options = AdminOptions::new().request_timeout(Some(self.timeout));
        let described = net::runtime()?.block_on(self.admin.describe_configs([&resource], &options));
        let mut entries = described.into_iter().flatten().flatten().flat_map(|resource| resource.entries);
        Ok(entries.find(|entry| entry.name == name).and_then(|entry| entry.value))
    }
}
