//! Puts the gaps and mends of a stream of messages back in the order in which they were sent.
//!
//! Heartbeats travel on a topic of their own, so they can overtake records, or come long after them. Each link has its
//! file's number, and a mend holds only for the gaps of lower numbers, as it does among files.

use serde::{Deserialize, Serialize};

use crate::base::id::Sequence;
use crate::format::container::{Gap, Link};

/// How many gaps are remembered, and how many mends. Forgetting one can leave a needless finding, and hides no loss.
const MOST_REMEMBERED: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Declared {
    gap: Gap,
    /// The last file that is known to have had it open.
    file: Sequence,
    /// Whether it is a heartbeat's, which later links may still recall.
    is_recallable: bool,
    is_told: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Mend {
    range: Gap,
    file: Sequence,
    /// The records up to this number may be what makes the gaps good, so it waits for them.
    last_record: u64,
    is_in_force: bool,
}

impl Mend {
    fn covers(&self, gap: &Gap, file: Sequence) -> bool {
        self.is_in_force && file < self.file && gap.is_within(std::slice::from_ref(&self.range))
    }
}

/// What a stream's links have said of gaps.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Hearsay {
    gaps: Vec<Declared>,
    mends: Vec<Mend>,
    /// The last file of which a gap has been forgotten. A mend that is no later might take that gap away wrongly.
    forgotten: Option<Sequence>,
}

/// What the next inbox file is to say. Its mends hold for earlier inbox files, and not for its own gaps.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct News {
    pub gaps: Vec<Gap>,
    pub mended: Vec<Gap>,
}

impl Hearsay {
    pub fn is_empty(&self) -> bool {
        *self == Hearsay::default()
    }

    /// Takes note of a link. One that comes again changes nothing.
    pub fn hear(&mut self, link: &Link, is_heartbeat: bool) {
        let file = link.sequence;
        for range in &link.mended {
            if !self.mends.iter().any(|known| known.file == file && known.range == *range) {
                self.mends.push(Mend {
                    range: range.clone(),
                    file,
                    last_record: link.total_records,
                    is_in_force: false,
                });
            }
        }
        for gap in &link.recalled {
            match self.gaps.iter_mut().find(|known| known.is_recallable && known.gap == *gap) {
                Some(known) => known.file = known.file.max(file),
                None => self.declare(gap, file, is_heartbeat),
            }
        }
        link.gaps.iter().for_each(|gap| self.declare(gap, file, is_heartbeat));
        if !is_heartbeat {
            self.gaps.iter_mut().filter(|known| known.file <= file).for_each(|known| known.is_recallable = false);
        }
    }

    fn declare(&mut self, gap: &Gap, file: Sequence, is_recallable: bool) {
        if !self.gaps.iter().any(|known| known.file >= file && known.gap == *gap) {
            self.gaps.push(Declared { gap: gap.clone(), file, is_recallable, is_told: false });
        }
    }

    /// Whether so much has been heard that it is time to take the news.
    pub fn is_crowded(&self) -> bool {
        self.gaps.len().max(self.mends.len()) > 4 * MOST_REMEMBERED
    }

    /// `highest` is the highest number among the stream's records so far.
    pub fn take_news(&mut self, highest: u64) -> News {
        let mut news = News::default();
        for mend in self.mends.iter_mut().filter(|mend| !mend.is_in_force && mend.last_record <= highest) {
            mend.is_in_force = true;
            if Some(mend.file) > self.forgotten && !news.mended.contains(&mend.range) {
                news.mended.push(mend.range.clone());
            }
        }
        self.gaps.retain(|known| !self.mends.iter().any(|mend| mend.covers(&known.gap, known.file)));
        for known in &mut self.gaps {
            // A late mend takes away the findings of newer gaps too, so those are declared again.
            if (!known.is_told || known.gap.is_within(&news.mended)) && !news.gaps.contains(&known.gap) {
                news.gaps.push(known.gap.clone());
            }
            known.is_told = true;
        }
        self.forget_oldest();
        news
    }

    fn forget_oldest(&mut self) {
        self.gaps.sort_by_key(|known| known.file);
        let excess = self.gaps.len().saturating_sub(MOST_REMEMBERED);
        let last_forgotten = self.gaps.drain(..excess).map(|known| known.file).max();
        self.forgotten = self.forgotten.max(last_forgotten);
        self.mends.sort_by_key(|mend| mend.file);
        self.mends.drain(..self.mends.len().saturating_sub(MOST_REMEMBERED));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::base::time::TimeSpan;
    use crate::format::container::GapKind;

    fn gap(first: u64, last: u64) -> Gap {
        Gap::new(GapKind::RejectedLines, TimeSpan::from_nanos((first, last)))
    }

    /// A stream's links, each with whether it is a heartbeat, and the gaps that are open after the last.
    fn stream(random: &mut fastrand::Rng, files: u64, recalls: bool) -> (Vec<(Link, bool)>, Vec<Gap>) {
        let (mut open, mut in_heartbeats): (Vec<Gap>, Vec<Gap>) = Default::default();
        let mut total_records = 0;
        let mut links = Vec::new();
        for file in 1..=files {
            let mut maybe = |width| {
                let first = random.u64(..6);
                Vec::from_iter(random.bool().then(|| gap(first, first + random.u64(..width))))
            };
            let (gaps, mended) = (maybe(2), maybe(5));
            let is_heartbeat = random.bool();
            total_records += u64::from(!is_heartbeat);
            open.retain(|gap| !gap.is_within(&mended));
            open.extend(gaps.clone());
            in_heartbeats.retain(|gap| recalls && !gap.is_within(&mended));
            let recalled = std::mem::take(&mut in_heartbeats);
            if is_heartbeat {
                in_heartbeats = [&recalled[..], &gaps].concat();
            }
            let link = Link { sequence: Sequence(file), total_records, gaps, mended, recalled, ..Link::default() };
            links.push((link, is_heartbeat));
        }
        (links, open)
    }

    /// The findings of a collector that gets the links in this order, and stores them in random batches.
    fn findings(random: &mut fastrand::Rng, links: &[(Link, bool)]) -> Vec<Gap> {
        let mut hearsay = Hearsay::default();
        let mut findings: Vec<Gap> = Vec::new();
        let mut highest = 0;
        for (index, (link, is_heartbeat)) in links.iter().enumerate() {
            highest = if *is_heartbeat { highest } else { highest.max(link.total_records) };
            hearsay.hear(link, *is_heartbeat);
            if random.bool() || index + 1 == links.len() {
                let news = hearsay.take_news(highest);
                findings.retain(|gap| !gap.is_within(&news.mended));
                findings.extend(news.gaps);
            }
        }
        findings
    }

    fn times(gaps: &[Gap]) -> BTreeSet<TimeSpan> {
        gaps.iter().map(Gap::times).collect()
    }

    #[test]
    fn links_in_any_order_and_with_repeats_leave_the_senders_open_gaps() {
        let mut random = fastrand::Rng::with_seed(3);
        for round in 0..3000 {
            let (mut links, open) = stream(&mut random, 10, round % 2 == 0);
            links.extend_from_within(..random.usize(..4));
            random.shuffle(&mut links);
            assert_eq!(times(&findings(&mut random, &links)), times(&open), "{links:?}");
        }
    }

    #[test]
    fn no_open_gap_is_lost_when_more_is_heard_than_is_remembered() {
        let mut random = fastrand::Rng::with_seed(4);
        let late_mend = Link { sequence: Sequence(1), mended: vec![gap(0, 0)], ..Link::default() };
        let declare =
            |file| (Link { sequence: Sequence(file + 2), gaps: vec![gap(file, file)], ..Link::default() }, true);
        let links: Vec<_> = (0..200).map(declare).chain([(late_mend, true)]).collect();
        assert_eq!(findings(&mut random, &links).len(), 200);
        for _ in 0..20 {
            let (mut links, open) = stream(&mut random, 500, true);
            random.shuffle(&mut links);
            assert!(times(&findings(&mut random, &links)).is_superset(&times(&open)));
        }
    }

    #[test]
    fn a_mend_waits_for_the_records_that_it_has_overtaken() {
        let mut hearsay = Hearsay::default();
        hearsay
            .hear(&Link { sequence: Sequence(1), total_records: 3, gaps: vec![gap(1, 2)], ..Link::default() }, false);
        assert_eq!(hearsay.take_news(3).gaps, [gap(1, 2)]);
        hearsay
            .hear(&Link { sequence: Sequence(3), total_records: 4, mended: vec![gap(1, 2)], ..Link::default() }, true);
        assert_eq!(hearsay.take_news(3), News::default());
        assert_eq!(hearsay.take_news(4).mended, [gap(1, 2)]);
    }

    #[test]
    fn a_gap_is_one_finding_however_often_it_is_recalled() {
        let link = |file, gaps: &[Gap], recalled: &[Gap]| Link {
            sequence: Sequence(file),
            gaps: gaps.to_vec(),
            recalled: recalled.to_vec(),
            ..Link::default()
        };
        let one = [gap(1, 2)];
        let mut links = vec![(link(1, &one, &[]), true), (link(2, &[], &one), true), (link(3, &[], &one), false)];
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..50 {
            assert_eq!(findings(&mut random, &links), one, "{links:?}");
            random.shuffle(&mut links);
        }
    }
}
