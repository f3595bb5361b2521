//! `statement`, `merge` and `compare`: both sides of an invoice.

use std::path::PathBuf;

use clap::Args;
use jiff::tz::TimeZone;

use super::call::{ConfigFile, Outcome};
use super::output::print;
use super::query;
use super::signing::{Sign, Trust};
use crate::base::spelling::printable;
use crate::base::time::{BUCKET_SECONDS, SECOND, TimeRange, Timestamp, relative};
use crate::config::plan::Plan;
use crate::report::Side;
use crate::report::statement::{Statement, signature};
use crate::state::ledger::Ledger;
use crate::sys::clock;
use crate::sys::error::WrongCall;

/// Whose traffic, and of which period.
#[derive(Args)]
pub(super) struct Subject {
    #[command(flatten)]
    file: ConfigFile,
    /// On an edge: whose traffic
    #[arg(long, value_name = "NAME", required_unless_present = "source")]
    partner: Option<String>,
    /// Which of the partner's destinations [default: its first]
    #[arg(long, value_name = "NAME", requires = "partner")]
    destination: Option<String>,
    /// On a collector: whose traffic
    #[arg(long, value_name = "NAME", conflicts_with = "partner")]
    source: Option<String>,
    /// The period's start, such as 2026-03 or last-month
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    from: String,
    /// The period's end, which is left out, such as 2026-04 or this-month
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    to: String,
    /// The zone of those times, unless they name their own
    #[arg(long, value_name = "ZONE", default_value = "UTC")]
    time_zone: String,
}

/// A time at which no period can begin or end.
#[derive(Debug, thiserror::Error)]
enum BadBoundary {
    #[error(transparent)]
    NotATime(#[from] relative::Unreadable),
    #[error(
        "`{0}` is inside a five-minute bucket, and bills are kept by five minutes; use a time such as 12:00 or 12:05"
    )]
    InsideBucket(String),
}

fn boundary(text: &str, zone: &TimeZone) -> Result<Timestamp, BadBoundary> {
    let time = relative::resolve(text, clock::now(), zone)?;
    if relative::is_age(text) {
        return Ok(Timestamp::from_seconds(time.seconds() / BUCKET_SECONDS * BUCKET_SECONDS));
    }
    if !time.0.is_multiple_of(BUCKET_SECONDS * SECOND) {
        return Err(BadBoundary::InsideBucket(text.to_owned()));
    }
    Ok(time)
}

/// One side's figures for a period, as they stood at one moment.
pub(super) struct Books {
    pub plan: Plan,
    pub ledger: Ledger,
    pub from: Timestamp,
    pub to: Timestamp,
    pub zone: TimeZone,
}

impl Books {
    pub fn period(&self) -> TimeRange {
        TimeRange { from: Some(self.from), to: Some(self.to) }
    }
}

impl Subject {
    pub fn open(&self) -> anyhow::Result<Books> {
        let (plan, ledger) =
            if self.partner.is_some() { query::open(&self.file)? } else { query::open_store(&self.file)? };
        let zone = query::time_zone(&self.time_zone)?;
        let from = boundary(&self.from, &zone).map_err(WrongCall::of)?;
        let to = boundary(&self.to, &zone).map_err(WrongCall::of)?;
        if from >= to {
            return Err(WrongCall("--to must be after --from".to_owned()).into());
        }
        match self.side() {
            Side::Sent { partner, destination } => query::check_partner(&plan, &ledger, partner, destination)?,
            Side::Collected { source } => query::check_source(&plan, &ledger, source.unwrap_or_default())?,
        }
        Ok(Books { plan, ledger: ledger.into_frozen()?, from, to, zone })
    }

    pub fn side(&self) -> Side<'_> {
        match &self.partner {
            Some(partner) => Side::Sent { partner, destination: self.destination.as_deref() },
            None => Side::Collected { source: self.source.as_deref() },
        }
    }
}

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    sign: Sign,
}

impl Options {
    pub fn run(self) -> Outcome {
        self.sign.print(|| {
            let books = self.subject.open()?;
            let (statement, report) = Statement::make(&books.plan, &books.ledger, self.subject.side(), books.period())?;
            tracing::info!("{}", report.verdict().trim_end());
            tracing::info!("The statement's digest is {}.", signature::digest(&statement)?);
            Ok(statement)
        })?;
        Ok(true)
    }
}

#[derive(Args)]
pub struct Merge {
    /// Statements of one period, each from another node
    #[arg(required = true, value_name = "STATEMENT")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    sign: Sign,
}

impl Merge {
    pub fn run(self) -> Outcome {
        self.sign.print(|| {
            let mut statements = self.files.iter().map(|path| self.trust.read(path));
            let first = statements.next().ok_or_else(|| WrongCall("no statement is named".to_owned()))??;
            statements.try_fold(first, |merged, next| Ok(merged.merge(next?).map_err(WrongCall::of)?))
        })?;
        Ok(true)
    }
}

#[derive(Args)]
pub struct Compare {
    /// One side's statement
    #[arg(value_name = "STATEMENT")]
    first: PathBuf,
    /// The other side's, of the same period
    #[arg(value_name = "OTHER")]
    second: PathBuf,
    #[command(flatten)]
    trust: Trust,
}

impl Compare {
    pub fn run(self) -> Outcome {
        let names = [&self.first, &self.second].map(|path| path.to_string_lossy());
        let first = self.trust.read(&self.first)?;
        let second = self.trust.read(&self.second)?;
        let differences = first.differences(&second, [&names[0], &names[1]]).map_err(WrongCall::of)?;
        let text: String = differences.iter().map(|line| printable(line) + "\n").collect();
        print(if differences.is_empty() { "The statements agree.\n" } else { &text })?;
        for (name, _) in names.iter().zip([first, second]).filter(|(_, statement)| !statement.complete) {
            tracing::warn!("{name} is not complete, so its figures may still change; `cdnilog statement` says why");
        }
        Ok(differences.is_empty())
    }
}
