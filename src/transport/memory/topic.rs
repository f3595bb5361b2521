//! A topic of one partition in memory. Its messages are made and gathered by the same code as Kafka's.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crate::config::plan::{Access, Pull};
use crate::sys::disk;
use crate::sys::error::{Error, Result};
use crate::sys::mutex::lock;
use crate::transport::connector::{Connector, Parcel, Pass, Puller, Sink, Undeliverable};
use crate::transport::intake::Intake;
use crate::transport::kafka::message::{self, Incoming, Labels, Outgoing};
use crate::transport::kafka::round::Round;

#[derive(Clone)]
struct Message {
    headers: Vec<(&'static str, String)>,
    payload: Vec<u8>,
}

impl Message {
    fn new<'h>(headers: impl IntoIterator<Item = (&'static str, &'h str)>, payload: &[u8]) -> Message {
        let headers = headers.into_iter().map(|(key, value)| (key, value.to_owned())).collect();
        Message { headers, payload: payload.to_vec() }
    }
}

#[derive(Default)]
struct Broker {
    /// By offset. `None` stands for one that has been withheld.
    messages: Vec<Option<Message>>,
    withheld: Vec<Message>,
    /// The next offset of each group.
    offsets: HashMap<String, usize>,
    is_down: bool,
    loses_heartbeats: bool,
    delays_heartbeats: bool,
}

#[derive(Clone, Default)]
pub struct Topic(Arc<Mutex<Broker>>);

impl Topic {
    pub fn take_down(&self) {
        lock(&self.0).is_down = true;
    }

    pub fn bring_up(&self) {
        lock(&self.0).is_down = false;
    }

    /// Drops every heartbeat until [`Topic::mend`], as if nobody read the control topic.
    pub fn lose_heartbeats(&self) {
        lock(&self.0).loses_heartbeats = true;
    }

    /// Withholds every heartbeat until [`Topic::mend`], as if the control topic were read later than the records.
    pub fn delay_heartbeats(&self) {
        lock(&self.0).delays_heartbeats = true;
    }

    /// The offset that the next message will have.
    pub fn end(&self) -> usize {
        lock(&self.0).messages.len()
    }

    /// Takes a message out until [`Topic::mend`].
    pub fn withhold(&self, offset: usize) {
        let mut broker = lock(&self.0);
        let message = broker.messages[offset].take();
        broker.withheld.extend(message);
    }

    /// Adds a message again, as a producer does that has not heard its acknowledgement.
    pub fn repeat(&self, offset: usize) {
        let mut broker = lock(&self.0);
        let message = broker.messages[offset].clone();
        broker.messages.push(message);
    }

    /// Adds the withheld messages at the end, and so out of their order.
    pub fn mend(&self) {
        let mut broker = lock(&self.0);
        broker.loses_heartbeats = false;
        broker.delays_heartbeats = false;
        let withheld = std::mem::take(&mut broker.withheld);
        broker.messages.extend(withheld.into_iter().map(Some));
    }

    fn reach(&self) -> Result<MutexGuard<'_, Broker>> {
        let broker = lock(&self.0);
        if broker.is_down { Err(Error::passing("the topic is down")) } else { Ok(broker) }
    }
}

impl Connector for Topic {
    fn sink(&self, _: &Access, stream: &str) -> Result<Box<dyn Sink>> {
        Ok(Box::new(Producer { topic: self.clone(), stream: stream.to_owned() }))
    }

    fn puller(&self, pull: &Pull, _: &str) -> Result<Box<dyn Puller>> {
        Ok(Box::new(Consumer { topic: self.clone(), pull: pull.clone() }))
    }
}

struct Producer {
    topic: Topic,
    stream: String,
}

impl Sink for Producer {
    fn probe(&mut self) -> Result<String> {
        self.topic.reach().map(|_| "the topic is there".to_owned())
    }

    fn commit(&mut self, parcel: &Parcel) -> Result<Undeliverable> {
        let content = message::read_file(parcel)?;
        let file = Outgoing::new(parcel, &content, &self.stream)?;
        let mut broker = self.topic.reach()?;
        for (place, record) in file.records.iter().enumerate() {
            broker.messages.push(Some(Message::new(file.headers(place, &mut itoa::Buffer::new()), record)));
        }
        if file.records.is_empty() && !broker.loses_heartbeats {
            let heartbeat = Message::new(file.heartbeat_headers(), file.link_text.as_bytes());
            match broker.delays_heartbeats {
                true => broker.withheld.push(heartbeat),
                false => broker.messages.push(Some(heartbeat)),
            }
        }
        Ok(Vec::new())
    }
}

struct Consumer {
    topic: Topic,
    pull: Pull,
}

impl Puller for Consumer {
    fn probe(&mut self) -> Result<String> {
        self.topic.reach().map(|_| "the topic is there".to_owned())
    }

    fn pull(&mut self, intake: &mut dyn Intake, _: Pass) -> Result<Duration> {
        let pause = Duration::from_millis(100);
        if intake.is_stopping() {
            return Ok(pause);
        }
        let group = intake.member()?.group;
        let start = self.topic.reach()?.offsets.get(&group).copied().unwrap_or(0);
        let unread = self.topic.reach()?.messages[start..].to_vec();
        let mut round = Round::default();
        for (offset, message) in (start as i64..).zip(&unread) {
            let Some(Message { headers, payload }) = message else { continue };
            let labels = Labels::read(headers.iter().map(|(key, value)| (*key, value.as_bytes())));
            let incoming = Incoming { topic: "memory", partition: 0, offset, milliseconds: 0, labels, payload };
            round.add(incoming, &self.pull, intake)?;
        }
        round.finish(&self.pull, intake)?;
        intake.secure()?;
        disk::crash_point("messages-secured");
        self.topic.reach()?.offsets.insert(group, start + unread.len());
        Ok(pause)
    }
}
