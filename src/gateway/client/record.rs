//! What the client has been charged and has used, in the shape of an origin's report.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;

use crate::base::quantity::agreeing;
use crate::base::table::table;
use crate::base::time::TimeRange;
use crate::gateway::charges::Charge;
use crate::gateway::ledger::client::ClientLedger;
use crate::gateway::pricing::money;
use crate::sys::error::Result;

#[derive(Default, Serialize)]
struct Figures {
    /// Both by currency.
    charges: BTreeMap<String, Charge>,
    unconfirmed: BTreeMap<String, Charge>,
    uses: u64,
}

#[derive(Serialize)]
struct Row {
    origin: String,
    #[serde(flatten)]
    figures: Figures,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Record {
    total: Figures,
    rows: Vec<Row>,
    /// Of any time.
    unreported_uses: u64,
}

impl Record {
    /// `None` if nothing has ever been fetched with this folder.
    pub fn read(folder: &Path, period: TimeRange) -> Result<Option<Record>> {
        if !ClientLedger::exists(folder)? {
            return Ok(None);
        }
        let sums = ClientLedger::open(folder, String::new())?.sums(period)?;
        let mut total = Figures::default();
        let mut by_origin: BTreeMap<String, Figures> = BTreeMap::new();
        for payments in sums.payments {
            for figures in [&mut total, by_origin.entry(payments.origin).or_default()] {
                let kind = if payments.is_confirmed { &mut figures.charges } else { &mut figures.unconfirmed };
                let sum = kind.entry(payments.currency.clone()).or_default();
                sum.requests += payments.requests;
                sum.amount.0 += u128::from(payments.amount);
            }
        }
        for (origin, uses) in sums.uses {
            total.uses += uses;
            by_origin.entry(origin).or_default().uses = uses;
        }
        let rows = by_origin.into_iter().map(|(origin, figures)| Row { origin, figures }).collect();
        Ok(Some(Record { total, rows, unreported_uses: sums.unreported_uses }))
    }

    pub fn to_table(&self) -> String {
        let amounts = |sums: &BTreeMap<String, Charge>| {
            let each =
                sums.iter().map(|(currency, sum)| format!("{} {currency} for {}", money(sum.amount.0), sum.requests));
            each.reduce(|all, next| format!("{all}, {next}")).unwrap_or_else(|| "none".to_owned())
        };
        let mut cells = vec![["origin", "charged", "unconfirmed", "uses"].map(str::to_owned).to_vec()];
        for (name, figures) in self.rows.iter().map(|row| (&*row.origin, &row.figures)).chain([("total", &self.total)])
        {
            let Figures { charges, unconfirmed, uses } = figures;
            cells.push(vec![name.to_owned(), amounts(charges), amounts(unconfirmed), uses.to_string()]);
        }
        let waiting = match self.unreported_uses {
            0 => "Every use is reported.".to_owned(),
            uses => format!(
                "{} not reported yet. The next fetch from the same origin sends the report.",
                agreeing(uses, "use is", "uses are")
            ),
        };
        format!("{}\n{waiting}\n", table(&cells, 1))
    }
}
