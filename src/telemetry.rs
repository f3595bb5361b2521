//! The daemon's own log, on standard error.

use std::fmt;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

/// One line an event. Under systemd it begins with the priority, which the journal takes off.
struct Line {
    is_journal: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Line {
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let (priority, word) = match *event.metadata().level() {
            Level::ERROR => ("<3>", "error: "),
            Level::WARN => ("<4>", "warning: "),
            _ => ("<6>", ""),
        };
        writer.write_str(if self.is_journal { priority } else { word })?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}

pub fn start() {
    let line = Line { is_journal: std::env::var_os("JOURNAL_STREAM").is_some() };
    // Other crates' events could show what a request carried, so only our own pass.
    let own = tracing_subscriber::filter::Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::INFO);
    _ = tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().event_format(line).with_writer(std::io::stderr))
        .with(own)
        .try_init();
}
