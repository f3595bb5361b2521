//! An invoice in words and rows, for a terminal and a spreadsheet. The page for printing shows the same.

use std::time::Duration;

use rust_decimal::{Decimal, RoundingStrategy};

use super::priced::{AcceptedGap, Charge, Exact, Invoice};
use crate::base::quantity::{agreeing, counted, grouped};
use crate::base::spelling::printable;
use crate::base::table::{csv_text, table};
use crate::base::time::Timestamp;

/// People are shown a quantity to this many decimals. JSON and CSV have them all.
const SHOWN_DECIMALS: u32 = 6;

/// A row of the table of charges.
pub(super) struct Row {
    pub kind: RowKind,
    pub name: String,
    pub filter: Option<String>,
    pub quantity: String,
    pub unit: &'static str,
    pub price: String,
    pub amount: String,
}

#[derive(Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub(super) enum RowKind {
    Line,
    Tier,
    Sum,
    Total,
}

/// Sentences under a title.
pub(super) struct Remarks {
    pub title: &'static str,
    pub items: Vec<String>,
}

/// `1,234.50`.
fn figure(number: Decimal) -> String {
    let text = number.to_string();
    match text.split_once('.') {
        Some((whole, decimals)) => format!("{}.{decimals}", grouped(whole)),
        None => grouped(text),
    }
}

fn quantity(Exact(number): Exact) -> String {
    figure(number.round_dp_with_strategy(SHOWN_DECIMALS, RoundingStrategy::MidpointAwayFromZero).normalize())
}

impl Row {
    fn sum(kind: RowKind, name: String, amount: Exact) -> Row {
        let amount = figure(amount.0);
        Row { kind, name, filter: None, quantity: String::new(), unit: "", price: String::new(), amount }
    }
}

fn rows_of(charge: &Charge) -> Vec<Row> {
    let mut line = Row::sum(RowKind::Line, charge.name.clone(), charge.amount);
    line.filter = charge.filter.clone();
    line.quantity = quantity(charge.quantity);
    line.unit = charge.per;
    if let [only] = &charge.tiers[..] {
        line.price = figure(only.price.0);
        return vec![line];
    }
    let mut rows = vec![line];
    let mut start = None;
    for tier in &charge.tiers {
        let end = tier.up_to.map(|end| figure(end.0));
        let name = match (&start, &end) {
            (Some(start), Some(end)) => format!("over {start}, up to {end}"),
            (Some(start), None) => format!("over {start}"),
            (None, end) => format!("up to {}", end.clone().unwrap_or_default()),
        };
        rows.push(Row {
            kind: RowKind::Tier,
            name,
            filter: None,
            quantity: quantity(tier.quantity),
            unit: charge.per,
            price: figure(tier.price.0),
            amount: String::new(),
        });
        start = end;
    }
    rows
}

impl Invoice {
    pub(super) fn title(&self) -> String {
        let kind = if self.heading.draft { "DRAFT invoice" } else { "Invoice" };
        self.heading.number.as_ref().map_or(kind.to_owned(), |number| format!("{kind} {number}"))
    }

    fn local(&self, time: Timestamp) -> jiff::ZonedDateTime {
        let instant = jiff::Timestamp::from_second(time.seconds() as i64).unwrap_or(jiff::Timestamp::MAX);
        instant.to_zoned_datetime(self.heading.zone.clone())
    }

    pub(super) fn day(&self, time: Timestamp) -> String {
        self.local(time).strftime("%-d %B %Y").to_string()
    }

    /// Whole days are named from the first to the last, as a finance department reads them.
    pub(super) fn period(&self) -> String {
        let (from, to) = (self.heading.from, self.heading.to);
        let zone = self.heading.zone.iana_name().unwrap_or("UTC");
        if [from, to].iter().all(|&end| self.local(end).time() == jiff::civil::Time::midnight()) {
            return format!("{} to {}, inclusive ({zone})", self.day(from), self.day(to - Duration::from_secs(1)));
        }
        let minute = |time| self.local(time).strftime("%-d %B %Y %H:%M").to_string();
        format!("{} until {} ({zone})", minute(from), minute(to))
    }

    pub(super) fn total_due(&self) -> String {
        format!("{} {}", self.currency, figure(self.total.0))
    }

    pub(super) fn rows(&self) -> Vec<Row> {
        let mut rows: Vec<Row> = self.lines.iter().flat_map(rows_of).collect();
        if let Some(minimum) = self.minimum.filter(|_| !self.minimum_top_up.0.is_zero()) {
            rows.push(Row::sum(RowKind::Sum, "Subtotal".to_owned(), self.subtotal));
            let name = format!("To reach the minimum of {}", figure(minimum.0));
            rows.push(Row::sum(RowKind::Sum, name, self.minimum_top_up));
        }
        rows.push(Row::sum(RowKind::Total, format!("Total, {}", self.currency), self.total));
        rows
    }

    fn accepted(&self, gap: &AcceptedGap) -> String {
        format!("{}. Accepted by {} on {}: {}", gap.message, gap.by, self.day(gap.at), gap.reason)
    }

    fn unpriced_items(&self) -> Vec<String> {
        let item = |name: &str, requests, bytes| {
            format!("{name}: {}, {}", counted(requests, "request"), counted(bytes, "byte"))
        };
        let mut rest = self.unpriced.all;
        let mut items = Vec::new();
        for host in &self.unpriced.hosts {
            items.push(item(
                host.host.as_deref().unwrap_or("no known host"),
                host.traffic.requests,
                host.traffic.bytes,
            ));
            rest.requests -= host.traffic.requests;
            rest.bytes -= host.traffic.bytes;
        }
        items.extend((rest.requests > 0).then(|| item("other hosts", rest.requests, rest.bytes)));
        items
    }

    fn basis(&self) -> Vec<String> {
        let (requests, bytes) = (counted(self.traffic.requests, "request"), counted(self.traffic.bytes, "byte"));
        let mut items = vec![format!("The period's logs have {requests} and {bytes}.")];
        if self.complete && self.heading.accepted_gaps.is_empty() {
            items.push("They are complete.".to_owned());
        }
        if self.body_size_requests > 0 {
            let requests = agreeing(self.body_size_requests, "request is", "requests are");
            items.push(format!("{requests} counted without headers, whose size was not logged."));
        }
        items
    }

    /// Only those that have something to say.
    pub(super) fn remarks(&self) -> Vec<Remarks> {
        let accepted = self.heading.accepted_gaps.iter().map(|gap| self.accepted(gap)).collect();
        let mut all = vec![
            Remarks { title: "Why this can only be a draft", items: self.objections().cloned().collect() },
            Remarks { title: "To check", items: self.cautions.clone() },
            Remarks { title: "Accepted gaps", items: accepted },
            Remarks { title: "Traffic that no line priced", items: self.unpriced_items() },
            Remarks { title: "Basis", items: vec![self.basis().join(" ")] },
        ];
        all.retain(|remarks| !remarks.items.is_empty());
        all
    }

    /// The remarks and the statement's digest, for a terminal.
    pub fn remarks_text(&self) -> String {
        let mut text = String::new();
        for Remarks { title, items } in self.remarks() {
            text += &format!("{title}:\n");
            text.extend(items.iter().map(|item| format!("  - {}\n", printable(item))));
        }
        text + &format!("Statement digest (SHA-256): {}\n", self.heading.statement_digest)
    }

    pub fn to_table(&self) -> String {
        let one_line = |party: &str| party.lines().collect::<Vec<_>>().join(", ");
        let mut head = vec![
            vec!["From".to_owned(), one_line(&self.heading.seller)],
            vec!["To".to_owned(), one_line(&self.heading.buyer)],
            vec!["Period".to_owned(), self.period()],
        ];
        head.extend(self.terms.iter().map(|terms| vec!["Terms".to_owned(), terms.replace('\n', " ")]));
        let mut cells = vec![["line", "unit", "quantity", "price", "amount"].map(str::to_owned).to_vec()];
        for row in self.rows() {
            let name = if row.kind == RowKind::Tier { format!("  {}", row.name) } else { row.name };
            cells.push(vec![name, row.unit.to_owned(), row.quantity, row.price, row.amount]);
        }
        format!("{}\n{}\n{}\n{}", printable(&self.title()), table(&head, 2), table(&cells, 2), self.remarks_text())
    }

    /// It has no row for the total, which is the sum of the amounts.
    pub fn to_csv(&self) -> String {
        let state = format!("{},{},{}", self.currency, self.complete, self.heading.draft);
        let mut csv = "name,quantity,per,amount,currency,complete,draft\r\n".to_owned();
        for Charge { name, quantity, per, amount, .. } in &self.lines {
            csv += &format!("{},{},{per},{},{state}\r\n", csv_text(name), quantity.0, amount.0);
        }
        if !self.minimum_top_up.0.is_zero() {
            csv += &format!("To reach the minimum,,,{},{state}\r\n", self.minimum_top_up.0);
        }
        csv
    }
}
