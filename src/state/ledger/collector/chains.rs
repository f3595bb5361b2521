//! Enters each stored file in its stream's chain, and keeps the findings in step.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use crate::base::id::Sequence;
use crate::base::time::{TimeSpan, Timestamp};
use crate::format::container::{Gap, Link};
use crate::state::ledger::collector::chain::{Chain, ChainId, End, Stretch};
use crate::state::ledger::collector::finding::{Subject, Topic};
use crate::state::ledger::collector::lanes::{Lane, STORED_LANES, lane_name};
use crate::state::ledger::collector::pack::Packed;
use crate::state::ledger::collector::received::Received;
use crate::state::ledger::db::{Db, damaged, signed, to_json};
use crate::sys::error::Result;

/// What one file says it has made good. It is kept while an earlier file, which may declare such a gap, is missing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mend {
    pub sequence: Sequence,
    pub gaps: Vec<Gap>,
}

fn packed(file: &Received, sequence: Sequence, times: Option<TimeSpan>) -> Result<Packed> {
    let mut sha256 = [0; 32];
    hex::decode_to_slice(&file.sha256, &mut sha256).map_err(|error| damaged(format!("{}: {error}", file.name)))?;
    let is_batch = file.lane.is_some();
    Ok(Packed { sequence, id: file.id.clone(), sha256, records: file.records, late: file.late, times, is_batch })
}

/// The findings' subjects of the messages that a lane lacks.
fn lacking(lane: &Lane) -> impl Iterator<Item = Subject> {
    let runs = lane.missing.iter().map(|&(first, last)| Subject::MissingMessages { first, last });
    runs.chain(lane.scattered.map(|(first, last)| Subject::ScatteredMessages { first, last }))
}

impl Db<'_> {
    /// A source's chains, by stream.
    pub fn chains(&self, source: &str) -> Result<Vec<Chain>> {
        self.values("SELECT data FROM chains WHERE source = ? ORDER BY stream", [source])
    }

    pub(super) fn chain(&self, source: &str, stream: &str) -> Result<Option<Chain>> {
        Ok(self.values("SELECT data FROM chains WHERE source = ? AND stream = ?", (source, stream))?.pop())
    }

    pub(super) fn new_chain_id(&self) -> Result<ChainId> {
        let [last] = self.numbers("SELECT max(id) FROM chains", [])?;
        Ok(ChainId(signed(last) + 1))
    }

    fn chain_or_new(&self, source: &str, stream: &str) -> Result<Chain> {
        match self.chain(source, stream)? {
            Some(chain) => Ok(chain),
            None => Ok(Chain {
                id: self.new_chain_id()?,
                source: source.to_owned(),
                stream: stream.to_owned(),
                ..Chain::default()
            }),
        }
    }

    pub(super) fn put_chain(&self, chain: &Chain) -> Result<()> {
        let sql = "INSERT INTO chains VALUES (?1, ?2, ?3, ?4) ON CONFLICT (id) DO UPDATE SET data = ?4";
        self.execute(sql, (chain.id.0, &chain.source, &chain.stream, to_json(chain)?)).map(drop)
    }

    /// The last stretch that begins at or before a number.
    pub(super) fn stretch_from(&self, chain: &Chain, sequence: Sequence) -> Result<Option<Stretch>> {
        let sql = "SELECT data FROM stretches WHERE chain = ? AND first <= ? ORDER BY first DESC LIMIT 1";
        Ok(self.values(sql, (chain.id.0, signed(sequence.0)))?.pop())
    }

    fn stretch_after(&self, chain: &Chain, sequence: Sequence) -> Result<Option<Stretch>> {
        let sql = "SELECT data FROM stretches WHERE chain = ? AND first > ? ORDER BY first LIMIT 1";
        Ok(self.values(sql, (chain.id.0, signed(sequence.0)))?.pop())
    }

    pub(super) fn put_stretch(&self, chain: &Chain, stretch: &Stretch) -> Result<()> {
        let sql = "INSERT INTO stretches VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET data = ?3";
        self.execute(sql, (chain.id.0, signed(stretch.head.sequence.0), to_json(stretch)?)).map(drop)
    }

    pub(super) fn put_mend(&self, chain: &Chain, mend: &Mend) -> Result<()> {
        self.execute("INSERT INTO mends VALUES (?, ?, ?)", (chain.id.0, signed(mend.sequence.0), to_json(mend)?))
            .map(drop)
    }

    /// The watermark of the file before this one, if that has come.
    pub fn previous_watermark(&self, file: &Received) -> Result<Option<Timestamp>> {
        let Some(link) = file.link() else { return Ok(None) };
        let previous = link.sequence.previous();
        if let Some(previous) = self.received_at(&file.source, &link.stream, previous)? {
            return Ok(previous.watermark());
        }
        let Some(chain) = self.chain(&file.source, &link.stream)? else { return Ok(None) };
        let tail = self.stretch_from(&chain, previous)?.map(|stretch| stretch.tail);
        Ok(tail.filter(|tail| tail.sequence == previous).and_then(|tail| tail.watermark))
    }

    /// Records that a file of this collector's inbox is in the store.
    pub fn put_stored(&self, file: &Received) -> Result<()> {
        self.enter(file)?;
        // The lane's missing numbers may be many, and have been entered.
        let lane = file.lane.as_ref().map(|_| Lane::default());
        self.put_received(&Received { lane, ..file.clone() })
    }

    /// Enters a stored file. It is done once for each.
    pub(super) fn enter(&self, file: &Received) -> Result<()> {
        match file.link() {
            Some(link) => self.enter_linked(file, link)?,
            None => self.enter_unchained(file)?,
        }
        if let Some(lane) = &file.lane {
            self.put(STORED_LANES, &lane_name(&file.source, &file.key), lane)?;
        }
        Ok(())
    }

    fn enter_unchained(&self, file: &Received) -> Result<()> {
        let mut chain = self.chain_or_new(&file.source, "")?;
        let has_records = file.records + file.dropped > 0;
        let times = file.times.or(has_records.then_some(TimeSpan::ALWAYS));
        chain.count(file, times);
        chain.arrived = file.at;
        chain.bad_file(file).iter().try_for_each(|finding| self.put_finding(finding))?;
        file.log.iter().try_for_each(|log| self.enter_log(&mut chain, file, log))?;
        let packed = packed(file, Sequence(chain.files), times)?;
        self.pack(&mut chain, &packed)?;
        self.put_chain(&chain)
    }

    fn enter_linked(&self, file: &Received, link: &Link) -> Result<()> {
        let mut chain = self.chain_or_new(&file.source, &link.stream)?;
        let end = End::new(file, link);
        let below = self.stretch_from(&chain, end.sequence)?;
        let before = below.as_ref().map(|below| &below.tail);
        if before.is_some_and(|before| before.sequence >= end.sequence) {
            // Intake refuses a second file for one place. Should one be stored all the same, it must not pass unseen.
            return self.enter_unchained(file);
        }
        chain.count(file, file.times);
        chain.advance(file, link);
        chain.bad_records(file, &end, before).iter().try_for_each(|finding| self.put_finding(finding))?;
        self.enter_gaps(&chain, &end, link)?;
        if let Some(lane) = &file.lane {
            self.enter_lane(&chain, file, lane)?;
        }
        self.pack(&mut chain, &packed(file, end.sequence, file.times)?)?;
        let stretch = self.join(&chain, below, end)?;
        if stretch.head.sequence == Sequence::FIRST {
            let sql = "DELETE FROM mends WHERE chain = ? AND sequence <= ?";
            self.execute(sql, (chain.id.0, signed(stretch.tail.sequence.0)))?;
        }
        self.put_chain(&chain)
    }

    /// Compares a file with the stored files on either side, and returns the stretch that it becomes part of.
    fn join(&self, chain: &Chain, below: Option<Stretch>, end: End) -> Result<Stretch> {
        let above = self.stretch_after(chain, end.sequence)?;
        let before = below.as_ref().map(|below| &below.tail);
        let mut found = end.arrived;
        let mut findings = Vec::new();
        if let Some(above) = &above {
            if let Some(subject) = Chain::missing_between(before, &above.head) {
                found = self.take_finding(chain, &subject)?.map_or(found, |missing| missing.found);
            }
            findings = chain.findings_between(Some(&end), &above.head, found);
        }
        findings.extend(chain.findings_between(before, &end, found));
        findings.iter().try_for_each(|finding| self.put_finding(finding))?;

        let below = below.filter(|below| below.tail.sequence.next() == end.sequence);
        let above = above.filter(|above| end.sequence.next() == above.head.sequence);
        if above.is_some() {
            let sql = "DELETE FROM stretches WHERE chain = ? AND first = ?";
            self.execute(sql, (chain.id.0, signed(end.sequence.next().0)))?;
        }
        let head = below.map_or_else(|| end.clone(), |below| below.head);
        let stretch = Stretch { head, tail: above.map_or(end, |above| above.tail) };
        self.put_stretch(chain, &stretch)?;
        Ok(stretch)
    }

    /// A gap is mended by a later file's entry of the same kind that contains it, whichever comes first.
    fn enter_gaps(&self, chain: &Chain, end: &End, link: &Link) -> Result<()> {
        if !link.mended.is_empty() {
            for finding in self.findings_on(chain, Topic::Gap)? {
                if matches!(&finding.subject, Subject::Gap(file, gap) if *file < end.sequence && gap.is_within(&link.mended))
                {
                    self.take_finding(chain, &finding.subject)?;
                }
            }
            self.put_mend(chain, &Mend { sequence: end.sequence, gaps: link.mended.clone() })?;
        }
        if !link.gaps.is_empty() {
            let sql = "SELECT data FROM mends WHERE chain = ? AND sequence > ?";
            let later: Vec<Mend> = self.values(sql, (chain.id.0, signed(end.sequence.0)))?;
            for gap in link.gaps.iter().filter(|gap| !later.iter().any(|mend| gap.is_within(&mend.gaps))) {
                self.put_finding(&chain.declared(end, gap))?;
            }
        }
        Ok(())
    }

    /// Brings the findings of missing messages in step with a lane, whose batches are stored in order.
    fn enter_lane(&self, chain: &Chain, file: &Received, lane: &Lane) -> Result<()> {
        let earlier = self.get(STORED_LANES, &lane_name(&file.source, &file.key))?.unwrap_or_default();
        if earlier.missing == lane.missing && earlier.scattered == lane.scattered {
            return Ok(());
        }
        let facts = |lane| lacking(lane).map(|subject| subject.facts()).collect::<HashSet<String>>();
        let present = facts(lane);
        let mut closed = Vec::new();
        for subject in lacking(&earlier).filter(|subject| !present.contains(&subject.facts())) {
            closed.extend(self.take_finding(chain, &subject)?);
        }
        // A message may have been backfilled, so it may be of any earlier time. Its sender's clock may have gone back since.
        let latest = chain.times.map_or(chain.closed, |times| times.last.max(chain.closed)).max(file.at);
        let known = facts(&earlier);
        for subject in lacking(lane).filter(|subject| !known.contains(&subject.facts())) {
            let message = match subject {
                Subject::MissingMessages { first, last } => format!("messages {first} to {last} are missing"),
                Subject::ScatteredMessages { first, last } => {
                    format!("some of the messages {first} to {last} are missing")
                }
                _ => continue,
            };
            let start = subject.place();
            let split = closed.iter().find(|old| match old.subject {
                Subject::MissingMessages { first, last } | Subject::ScatteredMessages { first, last } => {
                    (first..=last).contains(&start)
                }
                _ => false,
            });
            let found = split.map_or(file.at, |old| old.found);
            self.put_finding(&chain.finding(subject, TimeSpan::new(Timestamp::EARLIEST, latest), message, found))?;
        }
        Ok(())
    }
}
