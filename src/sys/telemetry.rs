//! The program's own log: lines on standard error, or entries with fields in the journal.

use std::collections::HashMap;
use std::fmt;
use std::sync::Mutex;

use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

use crate::sys::mutex::lock;

/// How many messages of one kind a daemon logs between two calls of [`next_period`].
const BURST: u64 = 30;

/// How many there have been in this period, by the place in the code. A command that is no daemon has no limit.
static COUNTS: Mutex<Option<HashMap<Identifier, u64>>> = Mutex::new(None);

struct Limit;

impl<S: Subscriber> Layer<S> for Limit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        lock(&COUNTS).as_mut().is_none_or(|counts| {
            *counts.entry(event.metadata().callsite()).and_modify(|count| *count += 1).or_insert(1) <= BURST
        })
    }
}

/// Limits repeats from now on, and says how many were held back since the last call.
pub fn next_period() {
    let counts = lock(&COUNTS).replace(HashMap::new()).unwrap_or_default();
    let held_back: u64 = counts.values().map(|count| count.saturating_sub(BURST)).sum();
    if held_back > 0 {
        tracing::warn!(
            held_back,
            "{held_back} more messages like those above were left out; `cdnilog status` shows the present state"
        );
    }
}

/// An event's message alone. Its fields say nothing more, and are for the journal.
struct Line {
    /// Whether it begins with a syslog priority.
    has_priority: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Line {
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let (priority, word) = match *event.metadata().level() {
            Level::ERROR => ("<3>", "error: "),
            Level::WARN => ("<4>", "warning: "),
            _ => ("<6>", ""),
        };
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            if field.name() == "message" {
                // A partner's text must not be able to move a terminal's cursor.
                message = format!("{value:?}").replace(|found: char| found.is_control() && found != '\n', "\u{fffd}");
            }
        });
        writeln!(writer, "{}{message}", if self.has_priority { priority } else { word })
    }
}

pub fn start() {
    let stream = std::env::var("JOURNAL_STREAM").ok();
    let own = rustix::fs::fstat(std::io::stderr()).ok().map(|status| format!("{}:{}", status.st_dev, status.st_ino));
    let priorities = tracing_journald::PriorityMappings {
        info: tracing_journald::Priority::Informational,
        ..tracing_journald::PriorityMappings::new()
    };
    let journal = (stream.is_some() && stream == own).then(tracing_journald::layer).and_then(Result::ok);
    let journal =
        journal.map(|journal| journal.with_field_prefix(Some("CDNILOG".to_owned())).with_priority_mappings(priorities));
    let line = Line { has_priority: stream.is_some() };
    let lines =
        journal.is_none().then(|| tracing_subscriber::fmt::layer().event_format(line).with_writer(std::io::stderr));
    // Other crates' events could show what a request carried, so only our own pass.
    let own = tracing_subscriber::filter::Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::INFO);
    _ = tracing_subscriber::registry().with(journal).with(lines).with(Limit).with(own).try_init();
}
