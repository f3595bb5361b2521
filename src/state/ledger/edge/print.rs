//! A log's print: a small summary of its requests, by which they are known again in another file.
//!
//! Each request has a *mark*, a hash of its time, host, status and size. An edit that leaves the bill alone, such
//! as erasing an address, leaves the mark alone too.

use serde::{Deserialize, Serialize};

/// A print has between half this many anchors and this many, once its log has enough requests.
const MOST_ANCHORS: usize = 32;
const MOST_HEADS: usize = 8;

/// One request of a log: its second, a hash of its line's bytes, and the half of its mark that leaves out the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor(pub u64, pub u32, pub u32);

impl Anchor {
    pub fn second(self) -> u64 {
        self.0
    }

    /// Equal for lines with the same bytes.
    pub fn line(self) -> u64 {
        self.0 << 32 | u64::from(self.1)
    }

    /// Equal for requests that bill the same.
    pub fn mark(self) -> u64 {
        self.0 << 32 | u64::from(self.2)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Print {
    /// How many lines come before the first request.
    pub lead: u64,
    pub requests: u64,
    /// The wrapping sum of the requests' marks, which their order does not change.
    pub sum: u64,
    /// Whether some requests were passed without being summed, so that the sum proves nothing.
    pub is_partial: bool,
    /// Every request whose number is a multiple of two to this power is an anchor.
    pub spacing: u32,
    pub anchors: Vec<Anchor>,
    /// The first request, and the first after each range that was set aside. Every line that is read is checked
    /// against these, since they are where a log would begin if it were joined to another.
    pub heads: Vec<Anchor>,
    pub last: Option<Anchor>,
}

impl Print {
    /// Adds the next `count` requests. `anchor` gives the one with an index among them.
    pub fn add(&mut self, count: usize, sum: u64, anchor: impl Fn(usize) -> Anchor) {
        let end = self.requests + count as u64;
        loop {
            let number = (self.anchors.len() as u64) << self.spacing;
            if number >= end {
                break;
            }
            if self.anchors.len() == MOST_ANCHORS {
                self.anchors = self.anchors.iter().copied().step_by(2).collect();
                self.spacing += 1;
            } else {
                self.anchors.push(anchor(number.saturating_sub(self.requests) as usize));
            }
        }
        self.last = count.checked_sub(1).map(anchor).or(self.last);
        self.requests = end;
        self.sum = self.sum.wrapping_add(sum);
    }

    pub fn add_head(&mut self, head: Anchor) {
        if self.heads.len() == MOST_HEADS {
            self.heads.remove(1);
        }
        self.heads.push(head);
    }

    /// Whether an anchor bills as this request does.
    pub fn has_mark(&self, request: Anchor) -> bool {
        self.anchors.iter().chain(&self.last).any(|anchor| anchor.mark() == request.mark())
    }

    /// Whether every request is an anchor.
    pub fn is_dense(&self) -> bool {
        self.spacing == 0 && !self.is_partial
    }

    /// How many of its anchors bill differently.
    pub fn variety(&self) -> usize {
        self.anchors.iter().map(|anchor| anchor.mark()).collect::<std::collections::HashSet<_>>().len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_print_is_the_same_however_its_requests_are_cut_into_pieces() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut in_pieces = Print::default();
        let mut total = 0;
        while total < 5000 {
            let count = random.usize(..90);
            in_pieces.add(count, count as u64, |index| Anchor((total + index) as u64, 0, 0));
            total += count;
        }
        let mut at_once = Print::default();
        at_once.add(total, total as u64, |index| Anchor(index as u64, 0, 0));
        assert_eq!(in_pieces, at_once);
        let seconds: Vec<u64> = at_once.anchors.iter().map(|anchor| anchor.second()).collect();
        assert_eq!(seconds, (0..total as u64).step_by(256).collect::<Vec<_>>());
    }
}
