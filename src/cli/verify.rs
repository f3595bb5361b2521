//! `verify`: whether a file can be read, and with `--strict` each rule of its specification that it breaks.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::call::Outcome;
use super::files::{Reading, open, with_sidecar, without_sidecars};
use super::output::print;
use crate::base::quantity::{counted, grouped};
use crate::base::spelling::printable;
use crate::format::container::{self, Breach, Breaches, Container, Rigour, Summary};

#[derive(Args)]
pub struct Verify {
    /// Containers, plain or gzip; `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Print a line of JSON for each file
    #[arg(long)]
    json: bool,
    /// Fail on every broken rule of the specifications, and name its section
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    reading: Reading,
}

/// What was found in one file.
struct Verdict {
    summary: Summary,
    errors: Vec<String>,
    bad_values: u64,
    /// Only a strict reading lists them.
    broken: Option<Vec<Breach>>,
}

impl Verdict {
    fn is_valid(&self) -> bool {
        self.errors.is_empty() && self.broken.as_ref().is_none_or(Vec::is_empty)
    }

    fn container(&self) -> &'static str {
        self.summary.container.map_or("unknown", Container::name)
    }

    fn to_json(&self, path: &Path) -> Value {
        let summary = &self.summary;
        let mut line = json!({
            "file": path.to_string_lossy(),
            "valid": self.is_valid(),
            "container": self.container(),
            "records": summary.records,
            "rejected": summary.rejected,
            "errors": self.errors,
            "rejections": summary.rejections,
            "skipped": summary.skipped,
            "bad-values": self.bad_values,
            "hash-checked": summary.has_hash,
        });
        let of_breach = |Breach { rule, count, first }: &Breach| json!({"specification": rule.specification, "section": rule.section, "rule": rule.text, "count": count, "first": first});
        if let Some(broken) = &self.broken {
            line["broken"] = broken.iter().map(of_breach).collect();
        }
        line
    }

    fn details(&self) -> Vec<String> {
        let Some(broken) = &self.broken else {
            let advice = (self.bad_values > 0).then(|| "--strict says what is wrong with the values".to_owned());
            return self.errors.iter().chain(&self.summary.rejections).cloned().chain(advice).collect();
        };
        let of_breach = |Breach { rule, count, first }: &Breach| {
            let more = if *count > 1 { format!(", and {} more", grouped(count - 1)) } else { String::new() };
            format!("{} section {}: {} ({first}{more})", rule.specification, rule.section, rule.text)
        };
        let untold = self.errors.iter().filter(|error| broken.iter().all(|breach| breach.first != **error));
        broken.iter().map(of_breach).chain(untold.cloned()).collect()
    }

    fn to_text(&self, path: &Path) -> String {
        let summary = &self.summary;
        let bad_values = if self.bad_values == 1 { "bad value" } else { "bad values" };
        let counts =
            [(summary.rejected, "rejected"), (summary.skipped, "of an unknown type"), (self.bad_values, bad_values)];
        let counts: String =
            counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!(", {count} {what}")).collect();
        let verdict = if self.is_valid() { "valid" } else { "INVALID" };
        let hash = if summary.has_hash { ", hash checked" } else { ", no hash" };
        let details: String = self.details().iter().map(|detail| format!("  {}\n", printable(detail))).collect();
        let records = counted(summary.records, "record");
        format!("{}: {verdict} {}, {records}{counts}{hash}\n{details}", path.display(), self.container())
    }
}

impl Verify {
    pub fn run(self) -> Outcome {
        let hints = self.reading.hints()?;
        let rigour = if self.strict { Rigour::Strict } else { Rigour::Plain };
        let mut is_fine = true;
        for path in without_sidecars(&self.files) {
            let file = open(path)?;
            let mut summary = Summary { breaches: Some(Breaches::new(rigour)), ..Summary::default() };
            let read = with_sidecar(path, &hints).and_then(|hints| container::read(file, &hints, &mut summary, None));
            let errors = read.err().map(|error| error.to_string()).into_iter().chain(summary.faults.clone()).collect();
            let breaches = summary.breaches.take().unwrap_or(Breaches::new(rigour));
            let verdict = Verdict {
                summary,
                errors,
                bad_values: breaches.bad_values,
                broken: self.strict.then_some(breaches.list),
            };
            is_fine &= verdict.is_valid();
            print(&if self.json { format!("{}\n", verdict.to_json(path)) } else { verdict.to_text(path) })?;
        }
        Ok(is_fine)
    }
}
