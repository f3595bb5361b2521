//! A rate card, read from its file. `docs/reference/invoices.md` describes the keys.

use rust_decimal::Decimal;
use serde_json::Value;
use serde_saphyr::granit_parser::{Event, Parser};

use super::money::Currency;
use super::tariff::{Tariff, Tier, Unit};
use crate::base::rollup::Dimension;
use crate::base::spelling;
use crate::format::document::{Document, Error, Node};
use crate::format::filter::{Filter, Type};

/// Each line is tried on each row of the rollups.
const MAX_LINES: usize = 1000;
/// A bare number with no more digits than this comes through a binary float unchanged.
const SAFE_DIGITS: usize = 15;

pub struct RateCard {
    pub(super) currency: Currency,
    pub(super) minimum: Option<Decimal>,
    pub(super) lines: Vec<Line>,
    pub(super) seller: Option<String>,
    pub(super) buyer: Option<String>,
    pub(super) terms: Option<String>,
}

pub(super) struct Line {
    pub name: String,
    /// Its columns are those of [`Dimension::NAMES`].
    pub filter: Option<Filter>,
    pub tariff: Tariff,
}

impl RateCard {
    /// `name` is the file's, for errors.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<RateCard, Error> {
        let document = Document::parse(name, bytes)?;
        refuse_long_bare_numbers(name, &String::from_utf8_lossy(bytes))?;
        let root = document.root();
        root.keys(&["currency", "minimum", "lines", "seller", "buyer", "terms"])?;
        let currency: Currency = root.get("currency").named()?;
        let minimum = root.get("minimum").optional(|node| amount(node, &currency))?;
        let listed = root.get("lines").required()?.items();
        if listed.is_empty() || listed.len() > MAX_LINES {
            return Err(root.get("lines").error(format!("a rate card has from 1 to {MAX_LINES} lines")));
        }
        let lines = listed.iter().map(line).collect::<Result<_, _>>()?;
        let text = |key| root.get(key).optional(|node| Ok(node.text()?.trim().to_owned()));
        Ok(RateCard { currency, minimum, lines, seller: text("seller")?, buyer: text("buyer")?, terms: text("terms")? })
    }
}

fn line(node: &Node) -> Result<Line, Error> {
    node.keys(&["name", "per", "price", "tiers", "where"])?;
    let per = node.get("per");
    let unit: Unit = per.check(spelling::choose_variant("unit", &per.text()?))?;
    if unit.is_misread_as(&per.text()?) {
        return Err(per.error(format!("a small `b` means bits, and volume is in bytes; write `{}`", unit.name())));
    }
    let tiers = match (node.get("price"), node.get("tiers")) {
        (price, listed) if price.is_absent() == listed.is_absent() => {
            return Err(node.error("a line has either `price` or `tiers`; give it one of them"));
        }
        (price, listed) if listed.is_absent() => vec![Tier { up_to: None, price: number(&price)? }],
        (_, listed) => tiers(&listed)?,
    };
    let filter = node.get("where").optional(filter)?;
    Ok(Line { name: node.get("name").text()?, filter, tariff: Tariff { unit, tiers } })
}

fn filter(node: &Node) -> Result<Filter, Error> {
    let filter = node.check(Filter::parse(&node.text()?, &columns()))?;
    let host = columns().iter().position(|&(name, _)| name == "host");
    let hosts = host.map(|place| filter.texts_for(place)).unwrap_or_default();
    if let Some(host) = hosts.into_iter().find(|host| host.iter().any(u8::is_ascii_uppercase)) {
        let host = String::from_utf8_lossy(host);
        return Err(node.error(format!("no request has the host `{host}`, with capitals; write it in lower case")));
    }
    Ok(filter)
}

fn columns() -> [(&'static str, Type); Dimension::NAMES.len()] {
    Dimension::NAMES.map(|(name, dimension)| match dimension {
        Dimension::Status => (name, Type::Number),
        Dimension::Cached => (name, Type::Flag),
        _ => (name, Type::Text),
    })
}

fn tiers(list: &Node) -> Result<Vec<Tier>, Error> {
    let nodes = list.items();
    if nodes.is_empty() {
        return Err(list.error("`tiers` is empty; give it at least one with a `price`"));
    }
    let mut tiers = Vec::new();
    let mut start = Decimal::ZERO;
    for (index, node) in nodes.iter().enumerate() {
        node.keys(&["up-to", "price"])?;
        let bound = node.get("up-to");
        let up_to = bound.optional(number)?;
        let is_last = index + 1 == nodes.len();
        match up_to {
            Some(_) if is_last => {
                return Err(bound.error("nothing would price the traffic past this; add a last tier with no `up-to`"));
            }
            Some(end) if end <= start => {
                return Err(bound.error(format!("`up-to` counts from zero, and must be above {start}; raise it")));
            }
            Some(end) => start = end,
            None if is_last => {}
            None => return Err(node.error("only the last tier has no `up-to`; add one here")),
        }
        tiers.push(Tier { up_to, price: number(&node.get("price"))? });
    }
    Ok(tiers)
}

/// A number that is not negative, with no zeros at the end of its decimals.
fn number(node: &Node) -> Result<Decimal, Error> {
    let text = match node.required()?.value() {
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or(f64::NAN).to_string(),
        _ => node.text()?,
    };
    match Decimal::from_str_exact(text.trim()) {
        Ok(number) if number >= Decimal::ZERO => Ok(number.normalize()),
        Ok(_) => Err(node.error(format!("`{text}` is negative; use 0 or more"))),
        Err(_) => Err(node.error(format!(
            "`{text}` is not a number of at most 28 digits; write it like 1000 or 0.0075, with no symbol and no comma"
        ))),
    }
}

fn amount(node: &Node, currency: &Currency) -> Result<Decimal, Error> {
    let amount = number(node)?;
    if amount.scale() > currency.decimals {
        let Currency { code, decimals } = currency;
        return Err(node.error(format!("an amount of {code} has at most {decimals} decimals; round it")));
    }
    node.check(currency.sum([amount]))
}

/// YAML and JSON read a bare `0.1` as a binary float, which would change a longer number without a word.
fn refuse_long_bare_numbers(name: &str, text: &str) -> Result<(), Error> {
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        let Event::Scalar { value, .. } = event else { continue };
        let is_bare = span.end.index() - span.start.index() == value.len();
        if !is_bare || value.parse::<f64>().is_err() {
            continue;
        }
        let digits: String = value.chars().take_while(|c| !matches!(c, 'e' | 'E')).filter(|&c| c != '.').collect();
        if digits.trim_matches(['0', '+', '-']).len() > SAFE_DIGITS {
            return Err(Error {
                message: format!("`{value}` has more than {SAFE_DIGITS} digits, and would be rounded"),
                place: format!("{name}:{}:{}", span.start.line(), span.start.col() + 1),
                help: Some("put it in quotes".to_owned()),
            });
        }
    }
    Ok(())
}
