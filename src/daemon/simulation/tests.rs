//! Runs a range of seeds on several threads.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::check::Effort;
use super::generate::generate;
use super::run::{Failure, Passed, run, run_traced};
use crate::sys::mutex::lock;

const FIXED_SEEDS: Range<u64> = 0..40;
/// Later failures are only listed, since shrinking one costs as much as fifty seeds.
const USUALLY_SHRUNK: u64 = 3;

#[derive(Debug, Default)]
struct Summary {
    seeds: u64,
    /// Those in which nothing was destroyed.
    whole_seeds: u64,
    ranges: u64,
    exact_ranges: u64,
    outliving_ranges: u64,
    statements: u64,
    failed: Vec<u64>,
}

impl Summary {
    fn add(&mut self, passed: Passed) {
        self.whole_seeds += u64::from(passed.is_whole);
        self.ranges += passed.counts.ranges;
        self.exact_ranges += passed.counts.exact_ranges;
        self.outliving_ranges += passed.counts.outliving_ranges;
        self.statements += passed.counts.statements;
    }
}

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{variable} is not a number")))
}

/// `CDNILOG_SEEDS` is one seed, or a range like `0..1000`.
fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("CDNILOG_SEEDS").ok()?;
    let parse = |text: &str| text.parse::<u64>().expect("CDNILOG_SEEDS is like 7 or 0..1000");
    Some(text.split_once("..").map_or_else(|| parse(&text)..parse(&text) + 1, |(first, end)| parse(first)..parse(end)))
}

fn try_seed(seed: u64, summary: &Mutex<Summary>) {
    let (setup, steps) = generate(seed);
    let outcome = run(setup, &steps, Effort::Sampled, seed);
    let mut summary = lock(summary);
    summary.seeds += 1;
    if summary.seeds.is_multiple_of(1000) {
        println!("{summary:?}");
    }
    let violation = match outcome {
        Ok(passed) => return summary.add(passed),
        Err(violation) => violation,
    };
    summary.failed.push(seed);
    let is_shrunk = summary.failed.len() as u64 <= number("CDNILOG_SHRUNK").unwrap_or(USUALLY_SHRUNK);
    drop(summary);
    if is_shrunk {
        let mut failure = Failure { setup, steps, violation };
        failure.shrink(seed);
        _ = run_traced(failure.setup, &failure.steps, Effort::Thorough, seed);
        println!("seed {seed} breaks {failure}");
    } else {
        println!("seed {seed} breaks {:?}: {}", violation.rule, violation.message);
    }
}

#[test]
fn seeds() {
    let seeds = chosen_seeds().unwrap_or(FIXED_SEEDS);
    let next = AtomicU64::new(seeds.start);
    let summary = Mutex::default();
    let take = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed));
    std::thread::scope(|scope| {
        for _ in 0..number("CDNILOG_THREADS").unwrap_or(2) {
            scope.spawn(|| std::iter::from_fn(take).for_each(|seed| try_seed(seed, &summary)));
        }
    });
    let summary: Summary = summary.into_inner().unwrap();
    println!("{summary:?}");
    assert!(summary.failed.is_empty(), "these seeds fail: {:?}", summary.failed);
    if seeds == FIXED_SEEDS {
        // Each rule must have had something to judge.
        assert!(summary.whole_seeds >= summary.seeds / 4, "{summary:?}");
        assert!(summary.outliving_ranges >= summary.seeds / 4, "{summary:?}");
        assert!(summary.exact_ranges >= summary.seeds && summary.statements >= summary.seeds, "{summary:?}");
    }
}
