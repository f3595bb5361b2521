//! Gathers messages into inbox files, and removes repeats. No client is needed for this.
//!
//! A *lane* is a run of numbered messages: one of our streams, or a partition's plain messages by offset.
//! What each lane has delivered is committed with its file.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::message::Incoming;
use crate::config::plan::Pull;
use crate::format::codec::{self, Decoder};
use crate::format::container::{Container, Description, GapKind, Link};
use crate::sys::error::Result;
use crate::transport::intake::{Intake, Lane, Messages};

/// The highest number of each stream.
pub type Marks = BTreeMap<String, u64>;

/// One lane's messages since they were last handed over.
struct Gathered {
    lane: Lane,
    /// The header that names the layout, or else the record type that was guessed.
    layout: Vec<u8>,
    is_text: bool,
    description: Description,
    records: Vec<u8>,
    has_news: bool,
}

#[derive(Default)]
pub struct Round {
    lanes: BTreeMap<String, Gathered>,
    /// What the partitions' last owner had taken in.
    pub inherited: Marks,
    /// The size of the records that are gathered.
    pub bytes: usize,
}

/// The key of the lane of a partition's plain messages.
pub fn plain_lane(topic: &str, partition: i32) -> String {
    format!("{topic}/{partition}")
}

fn add_new<T: PartialEq>(known: &mut Vec<T>, more: Vec<T>) {
    for item in more {
        if !known.contains(&item) {
            known.push(item);
        }
    }
}

/// Whether a gap of this kind can stand for records that have numbers, and will never be sent.
fn leaves_numbers_unsent(kind: GapKind) -> bool {
    matches!(kind, GapKind::Abandoned | GapKind::OversizedRecord)
}

fn without_line_end(payload: &[u8]) -> &[u8] {
    payload.strip_suffix(b"\n").map_or(payload, |line| line.strip_suffix(b"\r").unwrap_or(line))
}

fn layout_of<'m>(message: &Incoming<'m>, payload: &[u8], pull: &'m Pull) -> Cow<'m, [u8]> {
    let configured = pull.hints.description.record_type.as_deref().map(str::as_bytes);
    if let Some(stated) = message.labels.layout.or(configured) {
        return stated.into();
    }
    match Decoder::guess(payload) {
        Some(found) => found.name.into_bytes().into(),
        None => Container::Protobuf.usual_record_type().as_bytes().into(),
    }
}

impl Gathered {
    fn new(lane: Lane, layout: &[u8], stream: Option<&str>, pull: &Pull) -> Gathered {
        let stated = Description::from_json(layout).unwrap_or_else(|_| Description {
            record_type: Some(String::from_utf8_lossy(layout).into_owned()),
            include_headers: pull.hints.description.include_headers.clone(),
            ..Description::default()
        });
        let link = stream.map(|stream| Link { stream: stream.to_owned(), ..Link::default() });
        Gathered {
            lane,
            layout: layout.to_vec(),
            is_text: !layout.windows(8).any(|word| word == b"protobuf"),
            description: Description { link, ..stated.layout() }.or(&pull.hints.description),
            records: Vec::new(),
            has_news: false,
        }
    }

    /// Adds what the link of one of the sender's files says to the link of the file that is being gathered.
    fn add_link(&mut self, link: Link, is_heartbeat: bool) {
        let Some(own) = &mut self.description.link else { return };
        self.lane.hearsay.hear(&link, is_heartbeat);
        add_new(&mut own.via, link.via);
        // A watermark speaks for every record up to its file's end.
        if self.lane.highest >= link.total_records {
            own.watermark = own.watermark.max(link.watermark);
        }
        own.addressee = link.addressee;
        own.opened = link.opened;
        own.closed = link.closed;
        self.lane.node = link.node;
    }
}

impl Round {
    pub fn add(&mut self, message: Incoming, pull: &Pull, intake: &mut dyn Intake) -> Result<()> {
        let stream = message.labels.stream;
        let key: Cow<str> = stream.map_or_else(|| plain_lane(message.topic, message.partition).into(), Cow::from);
        let is_heartbeat = stream.is_some() && message.labels.number.is_none();
        let payload = if is_heartbeat { &[] } else { message.payload };
        let layout = layout_of(&message, payload, pull);
        let must_end = |gathered: &Gathered| {
            gathered.lane.hearsay.is_crowded() || (!payload.is_empty() && gathered.layout != *layout)
        };
        if self.lanes.get(&*key).is_some_and(must_end) {
            self.hand_over(&key, pull, intake)?;
        }
        let gathered = match self.lanes.get_mut(&*key) {
            Some(gathered) => gathered,
            None => {
                let mut lane = intake.lane(&key)?;
                lane.highest = lane.highest.max(self.inherited.get(&*key).copied().unwrap_or(0));
                self.lanes.entry(key.into_owned()).or_insert(Gathered::new(lane, &layout, stream, pull))
            }
        };
        let is_new = match (stream, message.labels.number) {
            (Some(_), Some(number)) => gathered.lane.admit(number),
            (Some(_), None) => true,
            (None, _) => gathered.lane.admit_offset(message.offset, message.milliseconds),
        };
        if !is_new {
            return Ok(());
        }
        gathered.has_news = true;
        if !payload.is_empty() {
            let record = if gathered.is_text { without_line_end(payload) } else { payload };
            codec::push_delimited(&mut gathered.records, |out| out.extend_from_slice(record));
            self.bytes += record.len();
        }
        if let Some(link) = message.labels.link {
            // Any other heartbeat that is ahead of the records has only overtaken them.
            if is_heartbeat && link.gaps.iter().chain(&link.recalled).any(|gap| leaves_numbers_unsent(gap.kind)) {
                gathered.lane.expect_through(link.total_records);
            }
            gathered.add_link(link, is_heartbeat);
        }
        Ok(())
    }

    fn hand_over(&mut self, lane_key: &str, pull: &Pull, intake: &mut dyn Intake) -> Result<()> {
        let Some(Gathered { mut lane, mut description, records, has_news: true, .. }) = self.lanes.remove(lane_key)
        else {
            return Ok(());
        };
        if let Some(link) = &mut description.link {
            let news = lane.hearsay.take_news(lane.highest);
            link.gaps = news.gaps;
            link.mended = news.mended;
        }
        intake.take_messages(Messages { place: &pull.endpoint.place, lane_key, lane, description, records: &records })
    }

    /// Hands over every lane, and begins the next round.
    pub fn finish(&mut self, pull: &Pull, intake: &mut dyn Intake) -> Result<()> {
        while let Some(key) = self.lanes.keys().next().cloned() {
            self.hand_over(&key, pull, intake)?;
        }
        self.bytes = 0;
        Ok(())
    }
}
