//! An invoice: its lines, its total, and all that stands between it and an exact bill. This is also its JSON.

use jiff::tz::TimeZone;
use rust_decimal::Decimal;
use serde::{Serialize, Serializer};

use super::card::Line;
use super::meter::{Meter, Reading, Traffic};
use super::money::{Currency, TooLarge};
use super::tariff::Measure;
use crate::base::quantity::counted;
use crate::base::time::{BUCKET_SECONDS, Timestamp};

/// Traffic that no line priced is listed for this many hosts, and summed for the rest.
const MAX_UNPRICED_HOSTS: usize = 20;

/// A number that JSON has as text, so that no reader turns it into a binary float.
#[derive(Clone, Copy)]
pub struct Exact(pub Decimal);

impl Serialize for Exact {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

/// What an invoice says beside its amounts.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Heading {
    pub number: Option<String>,
    pub seller: String,
    pub buyer: String,
    pub from: Timestamp,
    pub to: Timestamp,
    #[serde(rename = "time-zone", serialize_with = "zone_name")]
    pub zone: TimeZone,
    pub issued: Timestamp,
    pub draft: bool,
    pub statement_digest: String,
    /// Why the period is not complete.
    pub shortfalls: Vec<String>,
    pub accepted_gaps: Vec<AcceptedGap>,
}

fn zone_name<S: Serializer>(zone: &TimeZone, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(zone.iana_name().unwrap_or("UTC"))
}

#[derive(Serialize)]
pub struct AcceptedGap {
    pub id: String,
    pub message: String,
    pub at: Timestamp,
    pub by: String,
    pub reason: String,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Share {
    pub up_to: Option<Exact>,
    pub price: Exact,
    pub quantity: Exact,
}

#[derive(Serialize)]
pub struct Charge {
    pub name: String,
    #[serde(rename = "where")]
    pub filter: Option<String>,
    pub per: &'static str,
    pub quantity: Exact,
    pub tiers: Vec<Share>,
    pub amount: Exact,
    /// Whether the rollups could price it exactly.
    pub exact: bool,
}

#[derive(Serialize)]
pub struct HostTraffic {
    pub host: Option<String>,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Serialize)]
pub struct Unpriced {
    #[serde(flatten)]
    pub all: Traffic,
    /// Those with the most bytes.
    pub hosts: Vec<HostTraffic>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Invoice {
    #[serde(flatten)]
    pub(super) heading: Heading,
    pub(super) complete: bool,
    pub(super) currency: String,
    pub(super) lines: Vec<Charge>,
    pub(super) subtotal: Exact,
    pub(super) minimum: Option<Exact>,
    /// What is added to reach the minimum.
    pub(super) minimum_top_up: Exact,
    pub(super) total: Exact,
    #[serde(flatten)]
    pub(super) traffic: Traffic,
    pub(super) body_size_requests: u64,
    pub(super) unpriced: Unpriced,
    /// Why a line is not exact.
    pub(super) doubts: Vec<String>,
    pub cautions: Vec<String>,
    pub(super) terms: Option<String>,
}

fn doubts(line: &Line, reading: &Reading) -> Vec<String> {
    let name = &line.name;
    let unknown = |(dimension, requests)| {
        format!("the line {name:?} leaves out {} whose `{dimension}` is not known here", counted(requests, "request"))
    };
    let mut doubts: Vec<String> = reading.doubtful.iter().map(unknown).collect();
    if reading.sizeless > 0 && line.tariff.unit.measure() != Measure::Requests {
        doubts.push(format!("the line {name:?} has {} whose logs give no size", counted(reading.sizeless, "request")));
    }
    doubts
}

fn charge(line: &Line, reading: &Reading, buckets: u64, currency: &Currency) -> Result<Charge, TooLarge> {
    let unit = line.tariff.unit;
    let cost = line.tariff.cost(reading.measured(unit.measure(), buckets), currency)?;
    let tiers = line.tariff.tiers.iter().zip(cost.shares).map(|(tier, share)| Share {
        up_to: tier.up_to.map(Exact),
        price: Exact(tier.price),
        quantity: Exact(share),
    });
    Ok(Charge {
        name: line.name.clone(),
        filter: line.filter.as_ref().map(|filter| filter.text().to_owned()),
        per: unit.name(),
        quantity: Exact(cost.quantity),
        tiers: tiers.collect(),
        amount: Exact(cost.amount),
        exact: doubts(line, reading).is_empty(),
    })
}

fn unpriced(meter: &Meter) -> Unpriced {
    let mut all = Traffic::default();
    let mut hosts = Vec::new();
    for (host, &traffic) in &meter.unpriced {
        all.add(traffic);
        hosts.push(HostTraffic { host: host.clone(), traffic });
    }
    hosts.sort_by_key(|host| std::cmp::Reverse(host.traffic.bytes));
    hosts.truncate(MAX_UNPRICED_HOSTS);
    Unpriced { all, hosts }
}

impl Invoice {
    /// The rate card's `seller` and `buyer` take the place of the heading's.
    pub fn new(mut heading: Heading, meter: &Meter) -> Result<Invoice, TooLarge> {
        let card = meter.card;
        let currency = &card.currency;
        heading.seller = card.seller.clone().unwrap_or(heading.seller);
        heading.buyer = card.buyer.clone().unwrap_or(heading.buyer);
        let buckets = heading.to.since(heading.from).as_secs() / BUCKET_SECONDS;
        let measured = || card.lines.iter().zip(&meter.readings);
        let lines: Vec<Charge> =
            measured().map(|(line, reading)| charge(line, reading, buckets, currency)).collect::<Result<_, _>>()?;
        let subtotal = currency.sum(lines.iter().map(|line| line.amount.0))?;
        let total = card.minimum.map_or(subtotal, |minimum| minimum.max(subtotal));
        Ok(Invoice {
            complete: heading.shortfalls.is_empty(),
            heading,
            currency: currency.code.clone(),
            lines,
            subtotal: Exact(subtotal),
            minimum: card.minimum.map(Exact),
            minimum_top_up: Exact(currency.sum([total, -subtotal])?),
            total: Exact(total),
            traffic: meter.all,
            body_size_requests: meter.body_sizes,
            unpriced: unpriced(meter),
            doubts: measured().flat_map(|(line, reading)| doubts(line, reading)).collect(),
            cautions: meter.cautions(),
            terms: card.terms.clone(),
        })
    }

    /// Why it can only be a draft. With no reason, it can be issued.
    pub fn objections(&self) -> impl Iterator<Item = &String> {
        self.heading.shortfalls.iter().chain(&self.doubts)
    }
}
