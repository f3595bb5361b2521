//! The commands that only read the config and the state folder.

use anyhow::Context;
use clap::Args;
use jiff::tz::TimeZone;

use super::call::{ConfigFile, Outcome};
use super::output::{Format, print, print_json, progress_bar};
use crate::base::time::{TimeRange, relative};
use crate::collector::store::{RowFilter, Shared};
use crate::config::plan::Plan;
use crate::daemon::control;
use crate::format::container::{self, Container};
use crate::format::route::HostPattern;
use crate::report::{self, Key, Query};
use crate::state::folder;
use crate::state::inbox;
use crate::state::ledger::Ledger;
use crate::sys::clock;
use crate::sys::error::WrongCall;

pub(super) fn check_source(plan: &Plan, ledger: &Ledger, name: &str) -> anyhow::Result<()> {
    let mut known = ledger.read(|db| db.sources())?;
    known.extend(plan.sources.iter().map(|source| source.name.clone()));
    known.sort();
    known.dedup();
    if known.iter().any(|source| source == name) {
        Ok(())
    } else {
        let help = match known.is_empty() {
            true => "this config has no `sources`, and on an edge you give --partner NAME".to_owned(),
            false => crate::base::spelling::suggest(name, &known),
        };
        Err(WrongCall(format!("no source is named `{name}`; {help}")).into())
    }
}

/// A destination that has left the config still has its figures.
pub(super) fn check_partner(
    plan: &Plan,
    ledger: &Ledger,
    partner: &str,
    destination: Option<&str>,
) -> anyhow::Result<()> {
    let stored = ledger.read(|db| db.streams())?.into_iter().map(|stream| (stream.partner, stream.name));
    let all = stored.chain(plan.destinations.iter().map(|known| (known.partner.clone(), known.name.clone())));
    let mut names: Vec<String> = all.filter(|(owner, _)| owner == partner).map(|(_, name)| name).collect();
    names.sort();
    names.dedup();
    if names.is_empty() {
        plan.partner(partner).map_err(WrongCall::of)?;
    }
    match destination.filter(|wanted| names.iter().all(|name| name != wanted)) {
        Some(name) => Err(WrongCall(format!(
            "the partner has no destination `{name}`; {}",
            crate::base::spelling::suggest(name, &names)
        ))
        .into()),
        None => Ok(()),
    }
}

pub(super) fn open(file: &ConfigFile) -> anyhow::Result<(Plan, Ledger)> {
    let plan = file.describe()?;
    let path = plan.state_dir.join(folder::LEDGER);
    let ledger = Ledger::open_to_read(&path).with_context(|| path.display().to_string())?;
    Ok((plan, ledger))
}

/// The same, with what the other collectors of a shared store have committed.
pub(super) fn open_store(file: &ConfigFile) -> anyhow::Result<(Plan, Ledger)> {
    let (plan, ledger) = open(file)?;
    let ledger = crate::collector::store::open_mirror(&plan).unwrap_or(ledger);
    Shared::open(&plan, &ledger)?.iter().try_for_each(Shared::catch_up_on_all)?;
    Ok((plan, ledger))
}

#[derive(Args)]
pub(super) struct Range {
    /// Take the requests that ended at or after this time, such as 2026-03-01, 2026-03-01T12:00:00Z, -15m, today or last-month
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    from: Option<String>,
    /// Take the requests that ended before this time
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    to: Option<String>,
}

pub(super) fn parse_filter(text: Option<&str>) -> Result<Option<RowFilter>, WrongCall> {
    text.map(RowFilter::parse).transpose().map_err(|error| WrongCall(format!("--where: {error}")))
}

pub(super) fn time_zone(name: &str) -> Result<TimeZone, WrongCall> {
    if name.eq_ignore_ascii_case("UTC") {
        return Ok(TimeZone::UTC);
    }
    TimeZone::get(name).map_err(|_| WrongCall(format!("unknown time zone `{name}`; write it like Europe/Paris")))
}

impl Range {
    pub(super) fn period(&self) -> Result<TimeRange, WrongCall> {
        self.period_in(&TimeZone::UTC)
    }

    pub(super) fn period_in(&self, zone: &TimeZone) -> Result<TimeRange, WrongCall> {
        let now = clock::now();
        let resolve = |flag: &str, text: Option<&str>| {
            let time = text.map(|text| relative::resolve(text, now, zone)).transpose();
            time.map_err(|error| WrongCall(format!("{flag}: {error}")))
        };
        let period =
            TimeRange { from: resolve("--from", self.from.as_deref())?, to: resolve("--to", self.to.as_deref())? };
        match period.from.zip(period.to) {
            Some((from, to)) if from >= to => Err(WrongCall(format!(
                "--to ({to}) must be after --from ({from}); it is the first time that is left out"
            ))),
            _ => Ok(period),
        }
    }
}

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    file: ConfigFile,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Outcome {
        let (plan, ledger) = open(&self.file)?;
        let status = ledger.read(|db| report::status::Status::new(&plan, db, control::is_running(&plan.state_dir)))?;
        if self.json {
            print_json(&status)?
        } else {
            print(&status.to_text())?
        }
        Ok(true)
    }
}

#[derive(Args)]
pub struct Report {
    #[command(flatten)]
    file: ConfigFile,
    #[command(flatten)]
    range: Range,
    /// Any of source, node, host, ccid, c-groupid, region, status, cache, minute, hour, day and month [default: source,host,day]
    #[arg(long, value_name = "KEY", value_delimiter = ',')]
    by: Vec<Key>,
    /// Count only these hosts, such as cdn.example.com or '*.example.com'
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    host: Vec<HostPattern>,
    /// Count only this source
    #[arg(long, value_name = "NAME", conflicts_with = "partner")]
    source: Option<String>,
    /// Count only the requests that a SQL condition is true of, such as "sc_status >= 500"
    #[arg(long = "where", value_name = "EXPR")]
    filter: Option<String>,
    /// The zone of the rows' hours, days and months, and of --from and --to unless they name their own
    #[arg(long, value_name = "ZONE", default_value = "UTC")]
    time_zone: String,
    /// Exit with 1 if the range is not known to be complete
    #[arg(long)]
    require_complete: bool,
    /// Leave out sessions, top content, terminals and early endings
    #[arg(long)]
    brief: bool,
    /// Show sessions, top content, terminals and early endings for each row too, as JSON does with --by
    #[arg(long, conflicts_with_all = ["brief", "partner"])]
    full: bool,
    /// How to print it
    #[arg(long, value_enum, default_value = "table", ignore_case = true)]
    format: Format,
    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// Report what this partner was sent, and not what was collected
    #[arg(long, value_name = "NAME")]
    partner: Option<String>,
    /// Which of the partner's destinations to report [default: its first]
    #[arg(long, value_name = "NAME", requires = "partner")]
    destination: Option<String>,
    /// Report the gateway's charges and uses; the default for a config that has nothing else
    #[arg(long, conflicts_with_all = ["partner", "source", "host", "by"])]
    gateway: bool,
}

impl Report {
    pub fn run(mut self) -> Outcome {
        let loaded = self.file.load()?;
        if self.json {
            self.format = Format::Json;
        }
        let zone = time_zone(&self.time_zone)?;
        let period = self.range.period_in(&zone)?;
        let filter = parse_filter(self.filter.as_deref())?;
        if self.gateway || (loaded.config.gateway.is_some() && !loaded.config.moves_logs()) {
            if self.partner.is_some()
                || self.source.is_some()
                || !self.host.is_empty()
                || !self.by.is_empty()
                || self.brief
                || self.full
                || self.require_complete
                || self.filter.is_some()
            {
                return Err(WrongCall(
                    "a gateway's report takes only --from, --to, --time-zone and --format".to_owned(),
                )
                .into());
            }
            return super::gateway::report(&loaded, period, self.format);
        }
        let (plan, ledger) = if self.partner.is_some() { open(&self.file)? } else { open_store(&self.file)? };
        let usual = if self.partner.is_some() { &[Key::Day][..] } else { &[Key::Source, Key::Host, Key::Day] };
        self.source.iter().try_for_each(|source| check_source(&plan, &ledger, source))?;
        let is_brief = self.brief || (matches!(self.format, Format::Csv) && !self.full);
        let is_full = self.full || (matches!(self.format, Format::Json) && !self.brief && !self.by.is_empty());
        let mut query =
            Query { period, by: Vec::new(), hosts: self.host, source: self.source, is_brief, is_full, filter, zone };
        for key in if self.by.is_empty() { usual } else { &self.by } {
            query.by.extend(Some(key).filter(|key| !query.by.contains(key)));
        }
        let report = match &self.partner {
            Some(_) if query.needs_records() => {
                return Err(WrongCall(
                    "what was sent is kept as five-minute rollups; use --by node, host, ccid, region, status, cache, hour, day or month, and in --where only source, node, host, ccid, region, sc_status and s_cached".to_owned(),
                )
                .into());
            }
            Some(partner) => {
                check_partner(&plan, &ledger, partner, self.destination.as_deref())?;
                report::sent(&plan, &ledger, partner, self.destination.as_deref(), &query)?
            }
            None => {
                if plan.sources.is_empty() && plan.store.shared.is_none() {
                    tracing::warn!("the config has no `sources`; for what this edge has sent, add --partner NAME");
                }
                let bar = progress_bar(Some(0), "{wide_bar} {human_pos} of {human_len} records");
                report::collected(&plan, &ledger, &query, &|done, all| {
                    bar.update(|state| (state.set_len(all), state.set_pos(done)).1)
                })?
            }
        };
        match self.format {
            Format::Table => print(&report.to_table())?,
            Format::Json => print_json(&report)?,
            Format::Html => print(&report.to_html())?,
            Format::Csv => {
                print(&report.to_csv())?;
                tracing::info!("{}", report.verdict().trim_end());
            }
        }
        let falls_short = self.require_complete && !report.complete;
        if falls_short {
            tracing::error!("the range is not known to be complete; the report's notes say why");
        }
        Ok(!falls_short)
    }
}

#[derive(Args)]
pub struct Audit {
    #[command(flatten)]
    file: ConfigFile,
    #[command(flatten)]
    range: Range,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Audit {
    pub fn run(self) -> Outcome {
        let (plan, ledger) = open_store(&self.file)?;
        let period = self.range.period()?;
        let audit = ledger.read(|db| crate::collector::audit::Audit::new(&plan, db, period))?;
        if audit.sources.is_empty() {
            return Err(WrongCall(
                "the config has no `sources`, and `audit` is about what was collected; run it on the collector"
                    .to_owned(),
            )
            .into());
        }
        if self.json {
            print_json(&audit.to_json(period))?
        } else {
            print(&audit.to_text(period))?
        }
        Ok(audit.complete)
    }
}

#[derive(Args)]
pub struct Originals {
    #[command(flatten)]
    file: ConfigFile,
    /// Only this source's files
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
    /// Print the file exactly as it came
    #[arg(long, requires = "id")]
    raw: bool,
    /// The file to print; an RFC 7937 file gains `established-origin` and a new hash
    id: Option<String>,
}

impl Originals {
    pub fn run(self) -> Outcome {
        let (plan, ledger) = open(&self.file)?;
        self.source.iter().try_for_each(|source| check_source(&plan, &ledger, source))?;
        let mut kept = Vec::new();
        for source in ledger
            .read(|db| db.sources())?
            .iter()
            .filter(|&source| self.source.as_ref().is_none_or(|wanted| wanted == source))
        {
            kept.extend(ledger.read(|db| db.kept(source))?);
        }
        let Some(id) = self.id else {
            let row = |file: &crate::state::ledger::Received| {
                vec![file.source.clone(), file.id.clone(), file.at.to_string(), file.records.to_string()]
            };
            let rows: Vec<_> = std::iter::once(["source", "id", "collected", "records"].map(str::to_owned).to_vec())
                .chain(kept.iter().map(row))
                .collect();
            return Ok(print(&report::table(&rows, 3)).map(|()| true)?);
        };
        let file = kept.iter().find(|file| file.id == id.trim_start_matches("urn:uuid:"));
        let file = file.ok_or_else(|| {
            WrongCall(format!("no file with the id {id} is kept; leave the id out to list those that are"))
        })?;
        let path = inbox::path(&plan.state_dir, file);
        let mut original = std::fs::File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut out = std::io::BufWriter::new(std::io::stdout().lock());
        if file.transcript.is_some() {
            match inbox::original_length(file) {
                Some(length) => _ = std::io::copy(&mut std::io::Read::take(original, length), &mut out)?,
                None if self.raw => {
                    return Err(WrongCall(
                        "only its records are kept, and not the file as it came; leave --raw out".to_owned(),
                    )
                    .into());
                }
                None => super::source_logs::print_transcript(&plan, file, &mut out)?,
            }
        } else if self.raw || file.description.container_type != Some(Container::Cdni) {
            std::io::copy(&mut original, &mut out)?;
        } else {
            container::add_established_origin(original, &file.origin, &mut out).map_err(container::Error::into_io)?;
        }
        Ok(std::io::Write::flush(&mut out).map(|()| true)?)
    }
}

#[derive(Args)]
pub struct Capabilities {
    #[command(flatten)]
    file: ConfigFile,
    /// Whom it is for
    #[arg(long, value_name = "NAME")]
    partner: String,
}

impl Capabilities {
    pub fn run(self) -> Outcome {
        let plan = self.file.describe()?;
        print_json(&plan.capabilities(plan.partner(&self.partner).map_err(WrongCall::of)?, &plan.base_urls()))
            .map(|()| true)
    }
}

#[derive(Args)]
pub struct SshdConfig {
    #[command(flatten)]
    file: ConfigFile,
    /// The account that cdnilog runs as
    #[arg(long, value_name = "USER", default_value = "cdnilog")]
    owner: String,
}

impl SshdConfig {
    pub fn run(self) -> Outcome {
        match crate::edge::sftp_access::sshd_config(&self.file.describe()?, &self.owner) {
            blocks if blocks.is_empty() => {
                Err(WrongCall("no partner has an `offer` of FCI.LoggingPullTransportSFTP".to_owned()).into())
            }
            blocks => Ok(print(&blocks).map(|()| true)?),
        }
    }
}
