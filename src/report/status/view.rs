//! The status for people: as text, and as the admin server's page.

use maud::html;

use super::{DestinationStatus, InputStatus, SourceStatus, Status};
use crate::base::quantity::{counted, grouped, scaled};
use crate::base::spelling::printable;
use crate::base::table::table;
use crate::format::html::{self, Verdict};

/// How many of a source's quarantined files are named.
const MAX_REFUSALS: usize = 5;

/// A table, and what is wrong with the things in it.
struct Section {
    /// The first has the titles.
    rows: Vec<Vec<String>>,
    text_columns: usize,
    remarks: Vec<String>,
}

impl Section {
    fn new(texts: &[&str], numbers: &[&str]) -> Section {
        let titles = texts.iter().chain(numbers).map(ToString::to_string).collect();
        Section { rows: vec![titles], text_columns: texts.len(), remarks: Vec::new() }
    }
}

fn inputs(inputs: &[InputStatus]) -> Section {
    let mut section =
        Section::new(&["input"], &["files", "lines", "records", "unrouted", "rejected", "lost logs", "lag"]);
    for input in inputs {
        section.rows.push(vec![
            input.name.clone(),
            grouped(input.files),
            grouped(input.counts.lines),
            grouped(input.counts.records),
            grouped(input.counts.unrouted),
            grouped(input.counts.rejected),
            grouped(input.lost_logs),
            scaled(input.lag_bytes as f64, "B"),
        ]);
        section.remarks.extend(input.problems.iter().map(|problem| format!("{}: {problem}", input.name)));
        for (hop, count) in input.counts.hops.named().into_iter().filter(|&(_, count)| count > 0) {
            let count = grouped(count);
            section
                .remarks
                .push(format!("{}: {count} of the unrouted are {hop} requests, which no client made", input.name));
        }
    }
    section
}

impl DestinationStatus {
    /// What is wrong with it.
    pub fn remark(&self) -> Option<&str> {
        match self.state {
            "removed" => Some("put it back in the config to deliver its backlog, or run `cdnilog abandon`"),
            _ => self.health.last_error.as_deref(),
        }
    }
}

fn destinations(destinations: &[DestinationStatus]) -> Section {
    let mut section = Section::new(&["partner", "destination", "state"], &["records", "files", "backlog"]);
    for one in destinations {
        let backlog = match one.backlog_age_seconds {
            Some(age) => format!(
                "{}, {}, {age} s old",
                counted(one.backlog_files, "file"),
                scaled(one.backlog_bytes as f64, "B")
            ),
            None if one.unpulled_files > 0 => format!("{} unpulled", counted(one.unpulled_files, "file")),
            None => "none".to_owned(),
        };
        section.rows.push(vec![
            one.partner.clone(),
            one.name.clone(),
            one.state.to_string(),
            grouped(one.records),
            grouped(one.files),
            backlog,
        ]);
        section.remarks.extend(one.remark().map(|remark| format!("{}, {}: {remark}", one.partner, one.name)));
    }
    section
}

fn sources(sources: &[SourceStatus]) -> Section {
    let mut section =
        Section::new(&["source", "last pulled"], &["files", "records", "dropped", "quarantined", "backlog"]);
    for SourceStatus { name, totals, health, quarantined, quarantine, .. } in sources {
        section.rows.push(vec![
            name.clone(),
            health.last_success.map_or("never".to_owned(), |time| time.to_string()),
            grouped(totals.files),
            grouped(totals.records),
            grouped(totals.dropped_records + totals.foreign_records),
            grouped(quarantined),
            grouped(totals.backlog_files),
        ]);
        section.remarks.extend(health.last_error.iter().map(|error| format!("{name}: {error}")));
        let of_logs = [
            (totals.repeated_records, "requests were dropped as repeats"),
            (totals.rejected_lines, "lines could not be read when they came"),
        ];
        for (count, what) in of_logs.into_iter().filter(|&(count, _)| count > 0) {
            section.remarks.push(format!("{name}: {} {what}", grouped(count)));
        }
        for file in quarantine.iter().take(MAX_REFUSALS) {
            section.remarks.push(format!("{name}: {} is quarantined: {}", file.name, file.reason));
        }
    }
    section
}

impl Status {
    fn sections(&self) -> Vec<Section> {
        let mut sources = sources(&self.sources);
        if let Some(error) = self.store.as_ref().and_then(|store| store.last_error.as_ref()) {
            sources.remarks.push(format!("the store: {error}"));
        }
        let mut sections = vec![inputs(&self.inputs), destinations(&self.destinations), sources];
        sections.retain(|section| section.rows.len() > 1);
        sections
    }

    pub fn to_text(&self) -> String {
        let mut text =
            format!("{}: the daemon is {}\n", self.node, if self.running { "running" } else { "not running" });
        for Section { rows, text_columns, remarks } in self.sections() {
            text += &format!("\n{}", table(&rows, text_columns));
            text.extend(remarks.iter().map(|remark| format!("  ! {}\n", printable(remark))));
        }
        text
    }

    /// `troubles` are why the daemon is not healthy.
    pub fn to_html(&self, troubles: &[String]) -> String {
        let sections = self.sections();
        let verdict = if !troubles.is_empty() {
            html::verdict(&format!("Not healthy:\n{}", troubles.join("\n")), Verdict::Short)
        } else if sections.iter().any(|section| !section.remarks.is_empty()) {
            html::verdict("Healthy, and something below needs attention.", Verdict::Short)
        } else {
            html::verdict("Healthy.", Verdict::Whole)
        };
        let body = html! {
            (verdict)
            @for section in &sections {
                section {
                    (html::table(&section.rows, section.text_columns))
                    ul.remarks { @for remark in &section.remarks { li { (remark) } } }
                }
            }
            p.axis { span { "cdnilog " (env!("CARGO_PKG_VERSION")) } span { a href="console/" { "Console" } " · " a href="metrics" { "Metrics" } } }
        };
        html::page(&format!("cdnilog on {}", self.node), body)
    }
}
