//! What the committer tells the journal about each input, without flooding it.

use std::collections::HashMap;
use std::time::Duration;

use crate::edge::batch::Batch;
use crate::edge::tail::Progress;
use crate::format::access_log::Caveat;
use crate::sys::clock::Moment;

const REJECTIONS_INTERVAL: Duration = Duration::from_secs(60);
const MANY_UNROUTED: u64 = 20;

#[derive(Default)]
struct Told {
    problems: Vec<String>,
    of_rejections: Option<Moment>,
    of_sizes: bool,
    of_routing: bool,
    /// A scanner's one request must not use up the warning for a wrong `hosts`.
    of_much_unrouted: bool,
    caveats: Vec<Caveat>,
}

/// By the input's name.
#[derive(Default)]
pub struct Warnings(HashMap<String, Told>);

impl Warnings {
    fn told(&mut self, input: &str) -> &mut Told {
        self.0.entry(input.to_owned()).or_default()
    }

    pub fn tell_of_progress(&mut self, input: &str, progress: &Progress) {
        let told = &mut self.told(input).problems;
        for new in progress.problems.iter().filter(|problem| !told.contains(problem)) {
            tracing::error!(input, "input {input:?} is paused: {new}");
        }
        for new in progress.waits.iter().filter(|wait| !told.contains(wait)) {
            tracing::warn!(input, "input {input:?} waits: {new}");
        }
        *told = [&progress.problems[..], &progress.waits].concat();
    }

    pub fn tell_of_rejection(&mut self, input: &str, message: impl FnOnce() -> String) {
        let last = &mut self.told(input).of_rejections;
        if last.is_none_or(|last| last.elapsed() >= REJECTIONS_INTERVAL) {
            *last = Some(Moment::now());
            tracing::warn!(input, "{}", message());
        }
    }

    pub fn tell_of_batch(&mut self, input: &str, batch: &Batch) {
        let told = self.told(input);
        let hops = batch.counts.hops.total();
        let requests = batch.counts.requests() - hops;
        let unrouted = batch.counts.unrouted - hops;
        let is_much = unrouted >= MANY_UNROUTED && unrouted * 2 >= requests;
        if (unrouted > 0 && !told.of_routing) || (is_much && !told.of_much_unrouted) {
            told.of_routing = true;
            told.of_much_unrouted |= is_much;
            let example = match batch.unrouted_host.as_deref() {
                Some([]) | None => "one has no host, so log the host or set `default-host`".to_owned(),
                Some(host) => format!("one is for {}, so check the partners' `hosts` and `paths`", host.escape_ascii()),
            };
            tracing::warn!(
                input,
                "input {input:?}: {unrouted} of its last {requests} requests are for no partner, and go nowhere; {example}"
            );
        }
        if batch.body_sizes > 0 && batch.body_sizes + batch.sizeless == requests && !told.of_sizes {
            told.of_sizes = true;
            tracing::warn!(
                input,
                "input {input:?}: the log has only the body's size, so headers are not billed; log the whole size if the server can, or set `body-size-as-total`"
            );
        }
        for caveat in &batch.caveats {
            if !told.caveats.contains(caveat) {
                told.caveats.push(caveat.clone());
                tracing::warn!(input, "input {input:?}: {caveat}");
            }
        }
    }
}
