//! Reads a topic as a member of a group. The group's offsets are committed only after the messages are safe.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rdkafka::config::ClientConfig;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer as _, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::message::{BorrowedMessage, Headers, Message};
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use sha2::{Digest, Sha256};

use super::client::{Trouble, properties, unusable};
use super::inspect::Inspector;
use super::message::{Incoming, Labels};
use super::partition::Partition;
use super::round::{Marks, Round, plain_lane};
use super::settings::Settings;
use crate::config::plan::Pull;
use crate::sys::disk;
use crate::sys::error::{Error, Result};
use crate::transport::connector::{Pass, Puller};
use crate::transport::intake::{Intake, Member};

/// Messages wait for this long, or until they add up to this much, before they become files.
const USUAL_ROUND: Duration = Duration::from_secs(2);
const ROUND_BYTES: usize = 32 << 20;
/// A broker takes 4096 bytes of metadata with an offset.
const MAX_MARKS: usize = 64;

#[derive(Default)]
struct Membership {
    trouble: Trouble,
    has_changed: AtomicBool,
}

impl ClientContext for Membership {
    fn error(&self, error: KafkaError, reason: &str) {
        self.trouble.note(&error, reason);
    }
}

impl ConsumerContext for Membership {
    fn post_rebalance(&self, _: &BaseConsumer<Self>, _: &Rebalance<'_>) {
        self.has_changed.store(true, Ordering::SeqCst);
    }
}

pub struct Consumer {
    pull: Pull,
    config: ClientConfig,
    topics: Vec<String>,
    source: String,
    consumer: Option<BaseConsumer<Membership>>,
    round: Round,
    partitions: HashMap<(String, i32), Partition>,
    is_assigned: bool,
    /// Whether a message has come since the last commit.
    has_gathered: bool,
}

fn incoming<'m>(message: &'m BorrowedMessage) -> Incoming<'m> {
    let headers = message.headers().into_iter().flat_map(|headers| headers.iter());
    Incoming {
        topic: message.topic(),
        partition: message.partition(),
        offset: message.offset(),
        milliseconds: message.timestamp().to_millis().unwrap_or(0),
        labels: Labels::read(headers.filter_map(|header| Some((header.key, header.value?)))),
        payload: message.payload().unwrap_or_default(),
    }
}

impl Consumer {
    pub fn new(settings: &Settings, pull: &Pull, source: &str) -> Result<Consumer> {
        let defaults = [
            ("auto.offset.reset", "earliest"),
            ("session.timeout.ms", "10000"),
            ("queued.max.messages.kbytes", "16384"),
            ("fetch.wait.max.ms", "100"),
            ("topic.metadata.refresh.interval.ms", "10000"),
        ];
        let mut config = properties(settings, &pull.access, &defaults)?;
        config
            .set("enable.auto.commit", "false")
            .set("isolation.level", "read_committed")
            .set("partition.assignment.strategy", "range");
        let topics =
            std::iter::once(settings.topic.clone()).chain(pull.access.connect.kafka.control_topic.clone()).collect();
        Ok(Consumer {
            pull: pull.clone(),
            config,
            topics,
            source: source.to_owned(),
            consumer: None,
            round: Round::default(),
            partitions: HashMap::new(),
            is_assigned: false,
            has_gathered: false,
        })
    }

    /// By default the collectors of one store are a group, and share the partitions.
    fn create(&self, collector: &str, store: &str) -> Result<BaseConsumer<Membership>> {
        let mut config = self.config.clone();
        // The group holds the offsets and brokers grant rights by its name, so that must never change.
        // As a known member it gets its partitions back at once after a crash. So a member of other topics is another.
        let topics = hex::encode(&Sha256::digest(self.topics.join(" "))[..4]);
        for (key, name) in [("group.id", store), ("group.instance.id", &format!("{collector}-{topics}"))] {
            if self.config.get(key).is_none() {
                config.set(key, format!("cdnilog-{}-{name}", self.source));
            }
        }
        config.create_with_context(Membership::default()).map_err(unusable)
    }

    fn join(&self, collector: &str, store: &str) -> Result<BaseConsumer<Membership>> {
        let consumer = self.create(collector, store)?;
        let found =
            consumer.fetch_metadata(Some(&self.topics[0]), self.pull.access.connect.timeout()).and_then(|metadata| {
                match metadata.topics().first().and_then(|topic| topic.error()) {
                    Some(code) => Err(KafkaError::MetadataFetch(code.into())),
                    None => Ok(()),
                }
            });
        found.map_err(|error| {
            (0..20).for_each(|_| _ = consumer.poll(Duration::ZERO));
            self.explain(&consumer, &error)
        })?;
        Ok(consumer)
    }

    fn explain(&self, consumer: &BaseConsumer<Membership>, error: &KafkaError) -> Error {
        consumer.context().trouble.explain(&format!("consume {}", self.topics[0]), error)
    }

    /// After a rebalance every partition starts again from the group's offset, so what was gathered is dropped.
    fn take_assignment(&mut self, consumer: &BaseConsumer<Membership>, intake: &dyn Intake) -> Result<()> {
        self.round = Round::default();
        self.partitions.clear();
        let assignment = consumer.assignment().map_err(|error| self.explain(consumer, &error))?;
        self.is_assigned = assignment.count() > 0;
        if !self.is_assigned {
            return Ok(());
        }
        let committed = consumer.committed_offsets(assignment, self.pull.access.connect.timeout());
        for element in committed.map_err(|error| self.explain(consumer, &error))?.elements() {
            let offset = element.offset().to_raw().filter(|&offset| offset >= 0);
            let marks: Marks = offset.and_then(|_| serde_json::from_str(element.metadata()).ok()).unwrap_or_default();
            for (stream, &mark) in &marks {
                let inherited = self.round.inherited.entry(stream.clone()).or_default();
                *inherited = mark.max(*inherited);
            }
            // A broker forgets the offsets of a group that stays away, and the ledger does not.
            let read = intake.lane(&plain_lane(element.topic(), element.partition()))?.highest;
            let next = offset.or((read > 0).then_some(read as i64));
            self.partitions.insert((element.topic().to_owned(), element.partition()), Partition::new(next, marks));
        }
        // Where reading starts is committed too, so that a loss shows even if no message was ever read.
        if matches!(self.config.get("auto.offset.reset"), Some("earliest" | "smallest" | "beginning")) {
            for (key, first) in self.first_offsets(consumer)? {
                self.partitions.entry(key).and_modify(|partition| partition.skip_to(first));
            }
        }
        Ok(())
    }

    /// The first offset that the broker still has, of each partition.
    fn first_offsets(&self, consumer: &BaseConsumer<Membership>) -> Result<Vec<((String, i32), i64)>> {
        let ask = || {
            let mut wanted = TopicPartitionList::new();
            for (topic, number) in self.partitions.keys() {
                wanted.add_partition_offset(topic, *number, Offset::Beginning)?;
            }
            let mut offsets = Vec::new();
            for element in consumer.offsets_for_times(wanted, self.pull.access.connect.timeout())?.elements() {
                element.error()?;
                let first = element.offset().to_raw().unwrap_or(0).max(0);
                offsets.push(((element.topic().to_owned(), element.partition()), first));
            }
            KafkaResult::Ok(offsets)
        };
        ask().map_err(|error| self.explain(consumer, &error))
    }

    /// Tells the intake of the offsets that were passed because the broker had deleted them.
    fn declare_losses(&mut self, consumer: &BaseConsumer<Membership>, intake: &mut dyn Intake) -> Result<()> {
        // A transaction ends with a marker, which would seem a lost message if it were deleted before we passed it.
        for element in consumer.position().map_err(|error| self.explain(consumer, &error))?.elements() {
            let partition = self.partitions.get_mut(&(element.topic().to_owned(), element.partition()));
            if let (Some(partition), Offset::Offset(position)) = (partition, element.offset())
                && partition.has_had_message
            {
                partition.skip_to(position);
            }
        }
        if !self.partitions.values().any(Partition::has_skipped) {
            return Ok(());
        }
        for (key, first) in self.first_offsets(consumer)? {
            if let Some(lost) = self.partitions.get_mut(&key).and_then(|partition| partition.take_deleted(first)) {
                let (topic, number) = key;
                let offsets = format!("offsets {} to {} of partition {number} of {topic}", lost.start, lost.end - 1);
                intake.declare_lost(&offsets, "the broker deleted them before they were read")?;
            }
        }
        Ok(())
    }

    fn gather(&mut self, message: &BorrowedMessage, intake: &mut dyn Intake) -> Result<()> {
        let incoming = incoming(message);
        let numbered = incoming.labels.stream.zip(incoming.labels.number);
        self.round.add(incoming, &self.pull, intake)?;
        self.has_gathered = true;
        let is_its = |(topic, number): &(String, i32)| *number == message.partition() && topic == message.topic();
        let Some((_, partition)) = self.partitions.iter_mut().find(|(key, _)| is_its(key)) else { return Ok(()) };
        partition.note_message(message.offset());
        if let Some((stream, number)) = numbered {
            match partition.marks.get_mut(stream) {
                Some(mark) => *mark = number.max(*mark),
                None => _ = partition.marks.insert(stream.to_owned(), number),
            }
        }
        Ok(())
    }

    fn commit(&mut self, consumer: &BaseConsumer<Membership>, intake: &mut dyn Intake) -> Result<()> {
        self.declare_losses(consumer, intake)?;
        self.round.finish(&self.pull, intake)?;
        let mut offsets = TopicPartitionList::new();
        for ((topic, number), partition) in &mut self.partitions {
            let Some(next) = partition.take_progress() else { continue };
            let mut element = offsets.add_partition(topic, *number);
            element.set_metadata(
                serde_json::json!(partition.marks.iter().take(MAX_MARKS).collect::<BTreeMap<_, _>>()).to_string(),
            );
            element.set_offset(Offset::Offset(next)).map_err(unusable)?;
        }
        if offsets.count() == 0 {
            return Ok(());
        }
        intake.secure()?;
        if std::mem::take(&mut self.has_gathered) {
            disk::crash_point("messages-secured");
        }
        consumer.commit(&offsets, CommitMode::Sync).map_err(|error| self.explain(consumer, &error))
    }

    /// Whether every partition has been read to where it ended at the first asking.
    fn is_drained(
        &self,
        consumer: &BaseConsumer<Membership>,
        ends: &mut HashMap<(String, i32), i64>,
    ) -> KafkaResult<bool> {
        let timeout = self.pull.access.connect.timeout();
        let committed = consumer.committed(timeout)?;
        for element in consumer.position()?.elements() {
            let topic = element.topic();
            let partition = element.partition();
            let (low, high) = consumer.fetch_watermarks(topic, partition, timeout)?;
            let start =
                committed.find_partition(topic, partition).and_then(|element| element.offset().to_raw()).unwrap_or(0);
            if element.offset().to_raw().unwrap_or(0).max(start).max(low)
                < *ends.entry((topic.to_owned(), partition)).or_insert(high)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn consume(&mut self, consumer: &BaseConsumer<Membership>, intake: &mut dyn Intake, pass: Pass) -> Result<()> {
        let round = self.pull.poll_interval.or(intake.flush_interval()).unwrap_or(USUAL_ROUND);
        let round = round.max(Duration::from_millis(100));
        let timeout = self.pull.access.connect.timeout();
        // Partitions are dealt out only once the sessions of members that have stopped are over.
        let session = self.config.get("session.timeout.ms").and_then(|text| text.parse().ok()).unwrap_or(0);
        let joining = timeout + Duration::from_millis(session);
        let drains = pass == Pass::Drain;
        let mut began = Instant::now();
        let mut last_message = Instant::now();
        let mut ends = HashMap::new();
        while !intake.is_stopping() {
            let polled =
                consumer.poll(Duration::from_millis(100)).transpose().map_err(|error| self.explain(consumer, &error));
            if consumer.context().has_changed.swap(false, Ordering::SeqCst) {
                self.take_assignment(consumer, intake)?;
                last_message = Instant::now();
                intake.secure()?;
            }
            let message = polled?;
            if let Some(message) = &message {
                self.gather(message, intake)?;
                last_message = Instant::now();
            }
            let is_round_over = began.elapsed() >= round || self.round.bytes >= ROUND_BYTES;
            let may_be_done = drains && self.is_assigned && (message.is_none() || is_round_over);
            let is_done =
                may_be_done && self.is_drained(consumer, &mut ends).map_err(|error| self.explain(consumer, &error))?;
            if is_round_over || is_done {
                self.commit(consumer, intake)?;
                began = Instant::now();
            }
            if is_done || (is_round_over && !drains) {
                break;
            } else if drains && last_message.elapsed() > if self.is_assigned { timeout } else { joining } {
                return Err(Error::passing(format!(
                    "cannot consume {}: no partition or no message came in {timeout:?}",
                    self.topics[0]
                )));
            }
        }
        Ok(())
    }
}

impl Puller for Consumer {
    fn probe(&mut self) -> Result<String> {
        // A consumer that has not subscribed asks for no topic, and shows whether the properties will do.
        self.create("check", "check")?;
        let mut inspector = Inspector::new(&self.config, self.pull.access.connect.timeout())?;
        let partitions = self.topics.iter().map(|topic| inspector.check_topic(topic)).collect::<Result<Vec<_>>>()?;
        Ok(inspector.summary(partitions[0]))
    }

    fn pull(&mut self, intake: &mut dyn Intake, pass: Pass) -> Result<Duration> {
        let consumer = match self.consumer.take() {
            Some(consumer) => consumer,
            None => {
                let Member { id, group } = intake.member()?;
                let consumer = self.join(&id, &group)?;
                consumer
                    .subscribe(&self.topics.iter().map(String::as_str).collect::<Vec<_>>())
                    .map_err(|error| self.explain(&consumer, &error))?;
                consumer
            }
        };
        self.consume(&consumer, intake, pass)?;
        self.consumer = Some(consumer);
        Ok(Duration::ZERO)
    }
}
