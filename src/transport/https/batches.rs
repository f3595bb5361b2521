//! Posts a file's records in batches, in a preset's terms.
//!
//! Which records make up the next batch follows from the file, the settings and the saved progress alone. So a retry,
//! after a crash too, sends the same bytes under the same `Idempotency-Key`.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Write};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::answer::Answer;
use super::preset::{Event, Fate, Frame, Verdict};
use super::settings::Batching;
use super::target::Target;
use super::wire;
use crate::base::record::{Number, Record};
use crate::base::time::Timestamp;
use crate::format::codec::Row;
use crate::format::container::{self, Hints};
use crate::sys::error::{Doing, Error, Result};
use crate::sys::net::Body;
use crate::sys::{clock, disk};
use crate::transport::connector::{Parcel, Sink, Undeliverable};

pub struct BatchSink {
    pub target: Target,
    pub batching: Batching,
}

/// Records go by their places in the file.
#[derive(Default, Serialize, Deserialize)]
struct Progress {
    /// Every record before this has been answered for.
    done: usize,
    /// Those of them that must go once more.
    again: BTreeSet<usize>,
    /// Those that the service will never take.
    refused: BTreeSet<usize>,
    /// The most records that a batch has, since the service called one too large.
    most: Option<usize>,
}

/// One file on its way.
struct Sending<'s> {
    sink: &'s BatchSink,
    parcel: &'s Parcel<'s>,
    frame: Frame,
    progress: Progress,
    /// Records in the preset's form that wait for a batch. Together they fit in one.
    queue: Vec<(usize, Vec<u8>)>,
    /// Their size, with a separator each.
    queued_size: usize,
}

/// Shows each record of a sealed file to `visit`, with its place.
fn each_record(parcel: &Parcel, mut visit: impl FnMut(usize, &Row) -> Result<()>) -> Result<()> {
    let file = File::open(parcel.path).doing("read", parcel.path.display())?;
    let hints = Hints { description: parcel.description.clone(), ..Hints::default() };
    let mut count = 0;
    let mut failure = None;
    let read = container::read_again(file, &hints, &mut |row| {
        count += 1;
        visit(count - 1, row).map_err(|error| io::Error::other(failure.insert(error).message.clone()))
    });
    failure.map_or_else(|| read.map_err(container::Error::into_io).doing("read", parcel.path.display()), Err)
}

fn as_json(row: &Row) -> Vec<u8> {
    let mut json = Vec::new();
    row.push_json(|_, _| None, &mut json);
    json
}

fn gzip(body: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(body)?;
    encoder.finish()
}

impl Sink for BatchSink {
    fn probe(&mut self) -> Result<String> {
        let preset = self.batching.preset;
        self.target.probe(preset.service().media_type, preset.frame("").around([]))
    }

    fn commit(&mut self, parcel: &Parcel) -> Result<Undeliverable> {
        let Batching { preset, index, .. } = &self.batching;
        let node = parcel.description.link.as_ref().map_or("", |link| link.node.as_str());
        let file = parcel.description.id.as_deref().unwrap_or(parcel.name);
        let mut sending = Sending {
            sink: self,
            parcel,
            frame: preset.frame(node),
            progress: Progress::deserialize(parcel.progress).unwrap_or_default(),
            queue: Vec::new(),
            queued_size: 0,
        };
        let mut record = Record::default();
        let now = clock::now();
        each_record(parcel, |place, row| {
            if !sending.is_due(place) {
                return Ok(());
            }
            row.to_record(&mut record);
            let time = record.number(Number::End).map(Timestamp);
            let id = format!("{file}-{place}");
            let event = Event { id: &id, json: &as_json(row), time, node, index: index.as_deref(), now };
            sending.add(place, preset.write(&event))
        })?;
        while !sending.queue.is_empty() {
            sending.send_batch()?;
        }
        let refused = sending.progress.refused;
        let mut undeliverable = Vec::new();
        if !refused.is_empty() {
            each_record(parcel, |place, row| {
                undeliverable.extend(refused.contains(&place).then(|| (place, as_json(row))));
                Ok(())
            })?;
        }
        Ok(undeliverable)
    }
}

impl Sending<'_> {
    fn is_due(&self, place: usize) -> bool {
        let is_chosen = self.parcel.only.is_empty() || self.parcel.only.binary_search(&place).is_ok();
        let is_open = place >= self.progress.done || self.progress.again.contains(&place);
        is_chosen && is_open && !self.progress.refused.contains(&place)
    }

    /// Queues a record, after sending the batches that it would not fit in.
    fn add(&mut self, place: usize, event: Vec<u8>) -> Result<()> {
        let batching = &self.sink.batching;
        let service = batching.preset.service();
        let room = batching.size.saturating_sub(self.frame.head.len() + self.frame.tail.len());
        let size = event.len() + self.frame.separator.len();
        if size > room || event.len() > service.largest_event {
            self.progress.refused.insert(place);
            return Ok(());
        }
        while self.queued_size + size > room || self.queue.len() >= service.most_events {
            self.send_batch()?;
        }
        self.queued_size += size;
        self.queue.push((place, event));
        Ok(())
    }

    /// Posts the records at the front of the queue, and saves what became of them.
    fn send_batch(&mut self) -> Result<()> {
        let target = &self.sink.target;
        let count = self.queue.len().min(self.progress.most.unwrap_or(usize::MAX));
        let answer = self.post(count)?;
        disk::crash_point("batch-posted");
        let verdict = match (answer.status.as_u16(), count) {
            (413, 2..) => {
                self.progress.most = Some(count / 2);
                return self.save();
            }
            (413, _) => {
                self.progress.most = None;
                Verdict::on_all(
                    Fate::Refused,
                    count,
                    "a record is too large for the server, even in a batch of its own",
                )
            }
            _ => match self.sink.batching.preset.judge(&answer, count) {
                Some(verdict) => verdict,
                None if answer.status.is_success() => Verdict::on_all(Fate::Taken, count, ""),
                None => return Err(target.refusal(&answer)),
            },
        };
        self.settle(&verdict.fates);
        self.save()?;
        let has = |fate| verdict.fates.contains(&fate);
        let untaken = verdict.fates.iter().filter(|&&fate| fate != Fate::Taken).count();
        let message =
            format!("{} has not taken {untaken} of {count} records: {}", target.place, target.quote(&verdict.reason));
        if has(Fate::Blocked) {
            return Err(Error::needs_operator(message));
        } else if has(Fate::Again) {
            return Err(Error::passing(message));
        } else if has(Fate::Refused) {
            tracing::error!("{message}");
        }
        Ok(())
    }

    fn post(&self, count: usize) -> Result<Answer> {
        let BatchSink { target, batching } = self.sink;
        let mut body = self.frame.around(self.queue[..count].iter().map(|(_, event)| &event[..]));
        // With the file and the place in it, two batches of equal records have different keys.
        let name =
            format!("{} {}\n", self.parcel.description.id.as_deref().unwrap_or(self.parcel.name), self.queue[0].0);
        let key = hex::encode(&Sha256::new().chain_update(name).chain_update(&body).finalize()[..16]);
        let mut headers = vec![("content-type", batching.preset.service().media_type), (wire::KEY, &key)];
        if batching.is_compressed {
            body = gzip(&body).doing("compress", self.parcel.name)?;
            headers.push(("content-encoding", "gzip"));
        }
        target.post(&headers, Body::Bytes(body))
    }

    /// Takes a record off the queue for each fate.
    fn settle(&mut self, fates: &[Fate]) {
        let progress = &mut self.progress;
        for ((place, event), fate) in self.queue.drain(..fates.len()).zip(fates) {
            self.queued_size -= event.len() + self.frame.separator.len();
            progress.done = progress.done.max(place + 1);
            progress.again.remove(&place);
            match fate {
                Fate::Taken => {}
                Fate::Again | Fate::Blocked => _ = progress.again.insert(place),
                Fate::Refused => _ = progress.refused.insert(place),
            }
        }
    }

    fn save(&self) -> Result<()> {
        (self.parcel.save_progress)(serde_json::json!(self.progress))
    }
}
