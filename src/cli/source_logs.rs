//! Shows what a source makes of its files: a sample of a CDN's own logs for `check`, and a transcript for `originals`.

use std::io::Write;

use super::call::Outcome;
use super::output::print;
use crate::base::quantity::{agreeing, counted, grouped};
use crate::base::record::{Number, Record, Text};
use crate::base::spelling::printable;
use crate::base::time::Timestamp;
use crate::collector::logs::{self, Sample, Transcribed};
use crate::config::plan::{Cargo, Logs, Plan, Source};
use crate::format::codec::{Encoder, RecordType, Workspace};
use crate::format::transform::Rules;
use crate::state::inbox;
use crate::state::ledger::Received;
use crate::sys::environment::Reach;
use crate::sys::error::{Doing, WrongCall};
use crate::sys::random;

/// How many of a sample's requests are shown.
const SHOWN: usize = 3;

/// Reads one log by each way to a source with `logs`. Returns whether they could be read.
pub fn check(source: &Source, reach: Reach) -> Outcome {
    let Some(logs) = &source.logs else { return Ok(true) };
    let name = format!("source {:?}", source.name);
    let mut is_fine = true;
    for pull in &source.pulls {
        let endpoint = &pull.endpoint;
        let is_listed = endpoint.cargo == Cargo::Files && !endpoint.servers.is_empty();
        match &endpoint.folder {
            Some(folder) if !folder.exists() => tracing::warn!("{name}: there is no {} yet", folder.display()),
            None if !is_listed || reach != Reach::Online => {
                let advice =
                    if is_listed { "add --connect" } else { "save some of its lines and run `cdnilog convert`" };
                let format = logs.format.kind().name();
                print(&format!("{name}: its logs are read as {format}; to see how, {advice}\n"))?;
            }
            _ => match logs::sample(source, logs, pull) {
                Ok(Some(sample)) => is_fine &= describe(&name, (source, logs), &sample)?,
                Ok(None) => tracing::warn!("{name}: {} has no log yet", endpoint.place),
                Err(error) => {
                    tracing::error!("{name}: {error}");
                    is_fine = false;
                }
            },
        }
    }
    Ok(is_fine)
}

fn describe(name: &str, (source, logs): (&Source, &Logs), sample: &Sample) -> Outcome {
    let file = printable(&sample.name);
    let Transcribed { requests, rejected, first_rejection, detected, caveats, log, .. } = match &sample.outcome {
        Ok(transcribed) => transcribed,
        Err(unreadable) => {
            tracing::error!("{name}: {file}: {unreadable}");
            return Ok(false);
        }
    };
    let format = detected.unwrap_or("no known format");
    print(&format!("{name}: {file} reads as {format}, with {}\n", counted(requests, "request")))?;
    let stage = if source.transforms.is_some() { "stored, after its transforms" } else { "stored" };
    for record in sample.records.iter().take(SHOWN) {
        print(&format!("  {stage}: {}\n", printable(&summary(record))))?;
    }
    if log.hops > 0 {
        let hops = grouped(log.hops);
        print(&format!(
            "  {hops} more are requests that no client made; they are not billed unless `include-hops` names them\n"
        ))?;
    }
    if sample.identified > 0 {
        let window = jiff::SignedDuration::from_secs(logs.repeat_window.as_secs() as i64);
        print(&format!("  its requests have ids, so one that comes again within {window:#} is dropped\n"))?;
    } else if *requests > 0 {
        print(
            "  no request id is used, so a file that comes twice is dropped, and one that repeats a run of lines is held, but a single request that is in two files is billed twice\n",
        )?;
    }
    if let Some(first) = first_rejection {
        tracing::warn!("{name}: {file}: {} rejected, such as {first}", agreeing(rejected, "line is", "lines are"));
    }
    caveats.iter().for_each(|caveat| tracing::warn!("{name}: {caveat}"));
    warn_of_billing(name, source, &sample.records);
    Ok(*rejected <= requests + log.hops)
}

fn warn_of_billing(name: &str, source: &Source, records: &[Record]) {
    let all = |lacks: &dyn Fn(&Record) -> bool| !records.is_empty() && records.iter().all(lacks);
    if all(&|record| record.billed_bytes().is_none()) {
        tracing::warn!("{name}: the log has no size, so nothing can be billed; log the size, or name it in `fields`");
    } else if all(&|record| record.number(Number::TotalBytes).is_none()) {
        tracing::warn!("{name}: the log has only the body's size, so headers are not billed");
    }
    if all(&|record| record.text(Text::Host).is_none()) {
        tracing::warn!("{name}: its lines have no host; log the host, or set `default-host`");
    }
    let foreign = records.iter().filter(|record| !source.speaks_for(record.text(Text::Host))).count();
    if foreign > 0 {
        tracing::warn!("{name}: {foreign} of its first {} requests are outside its `hosts`", records.len());
    }
}

/// Under the names of the store's columns.
fn summary(record: &Record) -> String {
    let text = |value: Option<&[u8]>| value.map(|value| format!("{:?}", String::from_utf8_lossy(value)));
    let number = |value: Option<u64>| value.map(|value| value.to_string());
    let fields = [
        ("time", record.number(Number::End).map(|end| Timestamp(end).to_string())),
        ("host", text(record.text(Text::Host))),
        ("bytes", number(record.billed_bytes())),
        ("sc_status", number(record.number(Number::Status))),
        ("s_cached", record.number(Number::Cached).map(|hit| (hit == 1).to_string())),
        ("c_ip", text(record.text(Text::ClientIp))),
        ("u_uri", text(record.upstream_uri())),
    ];
    let known = fields.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
    known.collect::<Vec<_>>().join(" ")
}

/// Prints the records of a file whose original is not kept, as lines of JSON.
pub fn print_transcript(plan: &Plan, file: &Received, out: &mut dyn Write) -> anyhow::Result<()> {
    let record_type = RecordType::named("opencaching_extended_json_v1", &[]).map_err(WrongCall::of)?;
    let encoder = Encoder::new(record_type, &Rules::default(), |_| true);
    let mut workspace = Workspace::new(random::nonces()?);
    let mut line = Vec::new();
    Ok(inbox::each_record(&plan.state_dir, file, &plan.customs, &mut |record, _| {
        line.clear();
        encoder.encode(record, &mut workspace, &mut line);
        line.push(b'\n');
        out.write_all(&line).doing("write", "the output")
    })?)
}
