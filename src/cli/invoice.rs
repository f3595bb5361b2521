//! `invoice`: prices a period from a rate card.

use std::path::{Path, PathBuf};

use anyhow::bail;
use clap::Args;

use super::call::Outcome;
use super::output::{Format, print, print_json};
use super::statement::{Books, Subject};
use crate::base::spelling::printable;
use crate::collector::audit::Audit;
use crate::report::invoice::{AcceptedGap, Heading, Invoice, Meter, RateCard, Viewpoint};
use crate::report::statement::{Statement, signature};
use crate::report::{self, Side};
use crate::sys::{clock, environment};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    subject: Subject,
    /// The rate card, in YAML or JSON
    #[arg(long, value_name = "FILE")]
    rates: PathBuf,
    /// Mark it as a draft, and price the period even if it is not complete
    #[arg(long)]
    draft: bool,
    /// The invoice's number, for its title
    #[arg(long, value_name = "TEXT")]
    number: Option<String>,
    /// How to print it
    #[arg(long, value_enum, default_value = "table", ignore_case = true)]
    format: Format,
}

fn rate_card(path: &Path) -> anyhow::Result<RateCard> {
    Ok(RateCard::parse(&path.display().to_string(), &environment::read_document(path)?)?)
}

fn accepted_gaps(books: &Books, source: &str) -> anyhow::Result<Vec<AcceptedGap>> {
    let audit = books.ledger.read(|db| Audit::new(&books.plan, db, books.period()))?.only(source);
    let accepted = audit.findings().filter_map(|(owner, finding)| {
        let decision = finding.acceptance.clone()?;
        let message = format!("{owner}: {}", finding.message);
        Some(AcceptedGap { id: finding.id.clone(), message, at: decision.at, by: decision.by, reason: decision.reason })
    });
    Ok(accepted.collect())
}

impl Options {
    fn price(&self, card: &RateCard) -> anyhow::Result<Invoice> {
        let books = self.subject.open()?;
        let node = books.plan.node.clone();
        let side = self.subject.side();
        let (viewpoint, seller, buyer, accepted_gaps) = match side {
            Side::Sent { partner, .. } => (Viewpoint::Sender, node, partner.to_owned(), Vec::new()),
            Side::Collected { source } => {
                let source = source.unwrap_or_default();
                (Viewpoint::Collector, source.to_owned(), node, accepted_gaps(&books, source)?)
            }
        };
        let mut meter = Meter::new(card, viewpoint);
        let verdict = report::each_rollup(&books.plan, &books.ledger, side, books.period(), &mut |row| meter.add(row))?;
        verdict.notes.iter().for_each(|note| tracing::info!("{}", printable(note)));
        let (statement, _) = Statement::make(&books.plan, &books.ledger, side, books.period())?;
        let heading = Heading {
            number: self.number.clone(),
            seller,
            buyer,
            from: books.from,
            to: books.to,
            zone: books.zone,
            issued: clock::now().whole_second(),
            draft: self.draft,
            statement_digest: signature::digest(&statement)?,
            shortfalls: verdict.shortfalls,
            accepted_gaps,
        };
        Ok(Invoice::new(heading, &meter)?)
    }

    pub fn run(self) -> Outcome {
        let invoice = self.price(&rate_card(&self.rates)?)?;
        let objections: String = invoice.objections().map(|reason| format!("\n  - {}", printable(reason))).collect();
        if !self.draft && !objections.is_empty() {
            bail!(
                "the bill for this period is not known to be exact:{objections}\n  = add --draft to price it as it stands"
            );
        }
        invoice.cautions.iter().for_each(|caution| tracing::warn!("{}", printable(caution)));
        match self.format {
            Format::Table => print(&invoice.to_table())?,
            Format::Json => print_json(&invoice)?,
            Format::Html => print(&invoice.to_html())?,
            Format::Csv => {
                print(&invoice.to_csv())?;
                tracing::info!("{}", invoice.remarks_text().trim_end());
            }
        }
        Ok(true)
    }
}
