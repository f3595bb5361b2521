//! `check`: says what a config will do, and what would go wrong, before it runs.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use clap::Args;

use super::call::{ConfigFile, Outcome};
use super::output::print;
use crate::base::quantity::{agreeing, counted};
use crate::base::record::{Number, Record, Text};
use crate::collector::store::Shared;
use crate::config::plan::{Cargo, Delivery, Destination, Endpoint, Input, Plan};
use crate::config::written::Loaded;
use crate::edge::batch::Worker;
use crate::edge::input::{lists, matching_files};
use crate::edge::names::warning_of_taken;
use crate::edge::serve::Gate;
use crate::edge::tail;
use crate::format::access_log::{Caveat, Format, Kind, Line, Parser};
use crate::format::codec::{Decoder, Encoder, RecordType, Workspace};
use crate::format::compression;
use crate::format::transform::Rules;
use crate::format::usage::Hits;
use crate::sys::environment::{self, Reach};
use crate::sys::error;
use crate::sys::error::WrongCall;
use crate::sys::net::{Client, tls_settings};
use crate::sys::random;
use crate::transport;

/// How many lines of each input are read, and how many of its requests are shown.
const SAMPLED: usize = 200;
const SHOWN: usize = 3;
/// The fields that a full log gives for nearly every request.
const FROM_THE_LOG: [&str; 13] = [
    "time-taken",
    "c-groupid",
    "s-ip",
    "s-port",
    "cs-method",
    "u-uri",
    "protocol",
    "sc-status",
    "sc-total-bytes",
    "sc-entity-bytes",
    "cs(User-Agent)",
    "sc(Content-Type)",
    "s-cached",
];

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Also fetch partners' documents and secrets, and try each destination and source
    #[arg(long)]
    connect: bool,
}

/// What the first lines of one log showed.
#[derive(Default)]
struct Sample {
    shown: Vec<String>,
    requests: usize,
    hops: usize,
    hostless: usize,
    unrouted: usize,
    /// How many requests have a `Response-Id` and a cache state.
    reportable: usize,
    unrouted_host: Option<String>,
    rejections: Vec<String>,
    filled: std::collections::HashSet<String>,
    /// The first line that is a request.
    first_request: Vec<u8>,
    detected: Option<String>,
    caveats: Vec<Caveat>,
}

fn sample(plan: &Arc<Plan>, input: &Input, path: &Path) -> anyhow::Result<Sample> {
    let mut file = BufReader::new(std::fs::File::open(path)?);
    let head = file.fill_buf()?.to_vec();
    let lines = BufReader::new(compression::decoder(&head, file)?.take(4 << 20)).split(b'\n');
    let lines: Vec<Vec<u8>> = lines.map_while(Result::ok).take(SAMPLED).collect();
    let mut parser =
        Parser::new(Arc::new(input.format.with_usual_headers().map_err(WrongCall::of)?), Default::default());
    let record_type = RecordType::cdni_with(&["all".to_owned()]).map_err(WrongCall::of)?;
    let mut decoder = Decoder::new(&record_type);
    let encoder = Encoder::new(record_type, &Rules::default(), |_| true);
    let mut worker = Worker::new(Arc::clone(plan), random::nonces()?);
    let mut workspace = Workspace::new(random::nonces()?);
    let mut sample = Sample::default();
    let mut room = Vec::new();
    parser.look_ahead(&lines.join(&b'\n'));
    for (number, line) in (1..).zip(&lines) {
        match parser.parse(line, &mut worker.record) {
            Line::Skipped | Line::Fragment => continue,
            Line::Hop { .. } => {
                sample.hops += 1;
                continue;
            }
            Line::Rejected(reason) => {
                sample.rejections.push(format!("{}:{number}: {reason}", path.display()));
                continue;
            }
            Line::Request | Line::Repeated(_) => sample.requests += 1,
        }
        if sample.requests == 1 {
            sample.first_request.clone_from(line);
        }
        worker.complete(input);
        let record = &mut worker.record;
        crate::format::route::Rules::default().fill_in(record, &mut Default::default());
        let host = record.text(Text::Host);
        sample.reportable +=
            usize::from(record.get(&Hits::default().response_id).and(record.number(Number::Cached)).is_some());
        let owners = plan.hosts.find(host, &mut room);
        sample.hostless += usize::from(host.is_none());
        sample.unrouted += usize::from(owners.is_empty());
        sample.unrouted_host = sample
            .unrouted_host
            .or(host.filter(|_| owners.is_empty()).map(|host| String::from_utf8_lossy(host).into_owned()));
        let mut encoded = Vec::new();
        let mut json = Vec::new();
        encoder.encode(record, &mut workspace, &mut encoded);
        decoder.decode(&encoded).map_err(WrongCall::of)?.push_json(|_, _| None, &mut json);
        let mut fields: serde_json::Map<String, serde_json::Value> = serde_json::from_slice(&json)?;
        fields.retain(|name, value| !value.is_null() && name != "cs-uri");
        sample.filled.extend(fields.keys().cloned());
        let partners: Vec<&str> = owners.iter().map(|&owner| plan.partners[owner].name.as_str()).collect();
        let text: Vec<String> = fields.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let mut destinations =
            owners.iter().flat_map(|&owner| &plan.destinations[plan.partners[owner].destinations.clone()]);
        let is_transformed = destinations.any(has_transforms);
        let shown = format!(
            "line {number}, for {}{}: {}",
            if partners.is_empty() { "no partner".to_owned() } else { partners.join(" and ") },
            if is_transformed { ", before transforms" } else { "" },
            text.join(" ")
        );
        sample.shown.extend((sample.requests <= SHOWN).then_some(shown));
        if is_transformed && sample.requests == 1 {
            sample.shown.extend(as_transformed(plan, owners, record)?);
        }
    }
    sample.detected = parser.detected().map(str::to_owned);
    sample.caveats = parser.caveats();
    Ok(sample)
}

fn has_transforms(destination: &Destination) -> bool {
    !destination.packaging.envelope.description.transforms.is_empty()
}

/// What each destination that has transforms makes of a record. `owners` are the partners of its host.
fn as_transformed(plan: &Plan, owners: &[usize], record: &mut Record) -> anyhow::Result<Vec<String>> {
    let mut workspace = Workspace::new(random::nonces()?);
    let mut shown = Vec::new();
    for partner in owners.iter().map(|&owner| &plan.partners[owner]) {
        for destination in plan.destinations[partner.destinations.clone()].iter().filter(|one| has_transforms(one)) {
            let mut encoded = Vec::new();
            record.temporarily(|record| {
                partner.rules.judge(record);
                partner.rules.fill_in(record, &mut Default::default());
                destination.encoder.encode(record, &mut workspace, &mut encoded);
            });
            let mut json = Vec::new();
            let mut decoder = Decoder::new(destination.encoder.record_type());
            decoder.decode(&encoded).map_err(WrongCall::of)?.push_json(|_, _| None, &mut json);
            let (name, json) = (&destination.name, String::from_utf8_lossy(&json));
            shown.push(format!("  after the transforms of {}'s {name}: {json}", partner.name));
        }
    }
    Ok(shown)
}

/// Describes one input. Returns whether its log can be read.
fn check_input(plan: &Arc<Plan>, input: &Input, out: &mut String) -> Outcome {
    let name = format!("input {:?}", input.name);
    let (mut files, problems) = matching_files(&input.patterns);
    problems.iter().for_each(|problem| tracing::error!("{name}: {problem}"));
    files.sort_by_key(|(_, metadata)| std::cmp::Reverse((metadata.len() > 0, tail::stamp_of(metadata).modified)));
    let earlier = || plan.inputs.iter().take_while(|other| other.name != input.name);
    let paths = files.iter().map(|(path, _)| path.clone());
    let (taken, own): (Vec<_>, Vec<_>) = paths.partition(|path| earlier().any(|other| lists(other, path)));
    if let Some(warning) = warning_of_taken(&own, &taken) {
        tracing::warn!("{name}: {warning}");
    }
    if let Some(place) = input.inlet.place() {
        writeln!(out, "{name}: reads {place}")?;
    }
    let Some((path, _)) = files.first() else {
        if input.inlet.is_recorded() {
            return Ok(problems.is_empty());
        }
        tracing::warn!("{name}: no file matches {} yet", input.patterns.join(" or "));
        return Ok(problems.is_empty());
    };
    if input.patterns.iter().all(|pattern| !pattern.contains(['*', '?', '['])) {
        tracing::warn!(
            "{name}: `paths` does not match rotated files, so lines can be lost while cdnilog is stopped; end it with `*`"
        );
    }
    let sample = match sample(plan, input, path) {
        Ok(sample) => sample,
        Err(error) => {
            tracing::error!("{name}: cannot read {}: {error}", path.display());
            return Ok(false);
        }
    };
    writeln!(
        out,
        "{name}: {}; {} reads as {}",
        counted(files.len(), "file"),
        path.display(),
        sample.detected.as_deref().unwrap_or("no known format")
    )?;
    sample.shown.iter().try_for_each(|shown| writeln!(out, "  {shown}"))?;
    let is_mismatch = sample.rejections.len() > sample.requests + sample.hops;
    match sample.rejections.first() {
        Some(first) if is_mismatch => {
            tracing::error!("{name}: the format does not match {first}; paste the server's format line as `log-format`")
        }
        Some(first) => {
            tracing::warn!(
                "{name}: {} rejected, such as {first}; such lines go to the quarantine, and are not billed",
                agreeing(sample.rejections.len(), "of its first lines is", "of its first lines are")
            )
        }
        None => {}
    }
    sample.caveats.iter().for_each(|caveat| tracing::warn!("{name}: {caveat}"));
    if sample.hops > 0 {
        writeln!(
            out,
            "  {} that no client made, such as one to a shield; those are not billed unless `include-hops` names them",
            agreeing(sample.hops, "of its first lines is a request", "of its first lines are requests")
        )?;
    }
    if sample.requests > 0 {
        warn_of_routing(plan, input, &sample, &name);
        describe_gaps(input, &sample, &name, out)?;
    }
    Ok(problems.is_empty() && !is_mismatch)
}

fn warn_of_routing(plan: &Plan, input: &Input, sample: &Sample, name: &str) {
    if sample.hostless * 2 > sample.requests {
        tracing::warn!("{name}: its lines have no host; log the host, or set `default-host`");
    } else if input.has_default_host && plan.partners.len() > 1 {
        tracing::warn!(
            "{name}: several partners share this log, and every line with no host goes to those of `default-host`; log the host"
        );
    }
    if sample.reportable == 0 && plan.destinations.iter().any(|destination| destination.hits.is_some()) {
        tracing::warn!(
            "{name}: none of its first requests has a Response-Id and a cache state, so none would be in a usage report; log both"
        );
    }
    if sample.unrouted > 0 {
        let example =
            sample.unrouted_host.as_ref().map(|host| format!(", such as those for {host:?}")).unwrap_or_default();
        tracing::warn!(
            "{name}: {} of its first {} would match no partner's `hosts`{example}, and go nowhere",
            sample.unrouted,
            counted(sample.requests, "request")
        );
    }
}

fn describe_gaps(input: &Input, sample: &Sample, name: &str, out: &mut String) -> std::fmt::Result {
    match ["sc-total-bytes", "sc-entity-bytes"].map(|field| sample.filled.contains(field)) {
        [false, true] => tracing::warn!(
            "{name}: the log has only the body's size, so sc-total-bytes is `-` and headers are not billed; log the whole size, or set `body-size-as-total`"
        ),
        [false, false] => tracing::warn!(
            "{name}: the log has no size, so nothing can be billed; log the size, or name it in `fields`"
        ),
        _ => {}
    }
    let unfilled: Vec<&str> = FROM_THE_LOG.into_iter().filter(|field| !sample.filled.contains(*field)).collect();
    if unfilled.is_empty() {
        return Ok(());
    }
    writeln!(out, "  these lines cannot fill: {} (records will have no value there)", unfilled.join(", "))?;
    let kind = match (input.format.kind(), sample.detected.as_deref()) {
        (Kind::Auto, Some("combined")) => Kind::NGINX,
        (Kind::Auto, detected) => detected.and_then(|name| name.parse().ok()).unwrap_or_default(),
        (kind, _) => kind,
    };
    kind.recommended().iter().filter(|format| !is_in_format(&sample.first_request, kind, format)).try_for_each(
        |format| {
            writeln!(
                out,
                "  to fill more of them, have {} log in this format:\n    {}",
                kind.name(),
                format.replace('\n', "\n    ")
            )
        },
    )
}

fn is_in_format(line: &[u8], kind: Kind, log_format: &str) -> bool {
    let format = Format::new(kind, Some(log_format), Vec::new(), Default::default(), Default::default());
    format.is_ok_and(|format| {
        let read = Parser::new(Arc::new(format), Default::default()).parse(line, &mut Record::default());
        matches!(read, Line::Request | Line::Repeated(_))
    })
}

impl Options {
    pub fn run(self) -> Outcome {
        let loaded = self.file.load()?;
        let has_gateway = loaded.config.gateway.is_some();
        let mut is_fine =
            !has_gateway || super::gateway::check(&loaded, if self.connect { Reach::Online } else { Reach::Offline })?;
        is_fine &= (has_gateway && !loaded.config.moves_logs()) || self.check_logging(&loaded)?;
        if is_fine {
            print(&format!("{} is valid\n", self.file.config.display()))?;
        }
        Ok(is_fine)
    }

    fn check_logging(&self, loaded: &Loaded) -> Outcome {
        let plan = Arc::new(environment::compile(
            loaded,
            if self.connect { Reach::Online } else { Reach::Offline },
            transport::ALL,
        )?);
        plan.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let wrong = |error| tls_settings::explain(loaded, error);
        Gate::new(&plan).map_err(wrong)?;
        transport::Doors::check(&plan).map_err(wrong)?;
        crate::daemon::admin_acceptor(&plan).map_err(wrong)?;
        let pushes = plan.destinations.iter().filter_map(|destination| {
            if let Delivery::Push(push) = &destination.delivery { Some(&push.access) } else { None }
        });
        for access in pushes
            .chain(plan.sources.iter().flat_map(|source| &source.pulls).map(|pull| &pull.access))
            .filter(|access| access.connect.tls.is_some())
        {
            Client::new(&access.connect).map_err(wrong)?;
        }
        let mut is_fine = true;
        for input in &plan.inputs {
            let mut text = String::new();
            is_fine &= check_input(&plan, input, &mut text)?;
            print(&text)?;
        }
        let mut describe = |owner: &str, what: &str, endpoint: &Endpoint, probe: &dyn Fn() -> error::Result<String>| {
            let place = &endpoint.place;
            print(&format!("{owner}: {what} {place}\n"))?;
            match self.connect.then(probe) {
                Some(Ok(found)) => print(&format!("  {found}\n"))?,
                Some(Err(error)) => {
                    match error.message.contains(place.as_str()) {
                        true => tracing::error!("{owner}: {error}"),
                        false => tracing::error!("{owner}: {place}: {error}"),
                    }
                    is_fine = false;
                }
                None => {}
            }
            std::io::Result::Ok(())
        };
        for destination in &plan.destinations {
            let container = match &destination.delivery {
                Delivery::Push(push) if push.endpoint.cargo == Cargo::Events => "batches",
                _ if destination.packaging.is_streaming => "messages",
                _ => destination.packaging.container().name(),
            };
            let owner = format!("partner {:?}", destination.partner);
            let what = match destination.hits {
                Some(_) => "usage reports to".to_owned(),
                None => format!("{} records, in {container}, to", destination.encoder.record_type().name),
            };
            match &destination.delivery {
                Delivery::Push(push) => {
                    describe(&owner, &what, &push.endpoint, &|| transport::sink(push, "check")?.probe())?
                }
                _ => print(&format!(
                    "{owner}: {what} {}/feeds/{}\n",
                    plan.base_urls().first().map_or("", String::as_str),
                    destination.partner
                ))?,
            }
        }
        for (source, pull) in plan.sources.iter().flat_map(|source| source.pulls.iter().map(move |pull| (source, pull)))
        {
            describe(&format!("source {:?}", source.name), "from", &pull.endpoint, &|| {
                transport::puller(pull, &source.name)?.probe()
            })?;
        }
        if let Some(store) = &plan.store.shared {
            describe("store", "in", &store.endpoint, &|| Shared::probe(store))?;
        }
        for source in &plan.sources {
            is_fine &= super::source_logs::check(source, if self.connect { Reach::Online } else { Reach::Offline })?;
        }
        Ok(is_fine)
    }
}
