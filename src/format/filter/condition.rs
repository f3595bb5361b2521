//! A filter as it is evaluated, over one row or over a summary of many.
//!
//! Every `not` has been pushed down into the tests of single columns, each of which is false for a null. So "unknown"
//! needs no value of its own: nothing above those tests could turn it into true.

use std::cmp::Ordering;

use crate::format::filter::like::Pattern;
use crate::format::filter::value::{Scalar, Value};

/// Whether a test stands as it was written, or under a `not`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sense {
    Plain,
    Negated,
}

impl Sense {
    pub fn flipped(self) -> Sense {
        if self == Sense::Plain { Sense::Negated } else { Sense::Plain }
    }

    #[inline]
    pub fn apply(self, outcome: bool) -> bool {
        outcome == (self == Sense::Plain)
    }
}

/// `left < right`, `left = right` or `left > right`, or under a `not` the opposite.
#[derive(Clone, Copy, Debug)]
pub struct Comparison(pub Ordering, pub Sense);

impl Comparison {
    #[inline]
    pub fn accepts(self, found: Ordering) -> bool {
        self.1.apply(found == self.0)
    }
}

#[derive(Clone, Debug)]
pub enum Condition {
    Constant(bool),
    All(Vec<Condition>),
    Any(Vec<Condition>),
    IsNull(usize, Sense),
    Compare(usize, Comparison, Scalar<'static>),
    CompareColumns(usize, Comparison, usize),
    /// The values are sorted.
    In(usize, Sense, Vec<Scalar<'static>>),
    Like(usize, Sense, Pattern),
}

/// What is known of one column of some rows.
#[derive(Clone, Copy, Debug)]
pub struct Bounds<'b> {
    pub may_have_nulls: bool,
    pub may_have_values: bool,
    /// No value is below the first or above the second.
    pub range: Option<(Value<'b>, Value<'b>)>,
}

impl<'b> Bounds<'b> {
    pub const UNKNOWN: Bounds<'static> = Bounds { may_have_nulls: true, may_have_values: true, range: None };

    /// Every row has this value.
    pub fn only(value: Value<'b>) -> Bounds<'b> {
        let is_null = value == Value::Null;
        Bounds { may_have_nulls: is_null, may_have_values: !is_null, range: Some((value, value)) }
    }

    /// How the values may lie against `other`: from the first of these to the second.
    fn orders(&self, other: &Scalar) -> (Ordering, Ordering) {
        let order = |end: Value| end.scalar().map(|end| end.cmp(other));
        let low = self.range.and_then(|(low, _)| order(low));
        let high = self.range.and_then(|(_, high)| order(high));
        (low.unwrap_or(Ordering::Less), high.unwrap_or(Ordering::Greater))
    }

    fn may_compare(&self, comparison: Comparison, other: &Scalar) -> bool {
        let (low, high) = self.orders(other);
        let orders = [Ordering::Less, Ordering::Equal, Ordering::Greater];
        self.may_have_values
            && orders.into_iter().any(|order| low <= order && order <= high && comparison.accepts(order))
    }

    /// The value of every row that has one, if they are all the same.
    fn single(&self) -> Option<Value<'b>> {
        self.range.filter(|(low, high)| low == high).map(|(value, _)| value)
    }
}

/// What is known of some rows without reading them.
pub trait Summary {
    fn bounds(&self, column: usize) -> Bounds<'_>;

    /// False only if no row has this text.
    fn may_have_text(&self, _column: usize, _text: &[u8]) -> bool {
        true
    }
}

impl Condition {
    /// The texts that it asks a column to equal, or not to.
    pub fn texts_for(&self, wanted: usize) -> Vec<&[u8]> {
        match self {
            Condition::All(parts) | Condition::Any(parts) => {
                parts.iter().flat_map(|part| part.texts_for(wanted)).collect()
            }
            Condition::In(column, _, values) if *column == wanted => values
                .iter()
                .filter_map(|value| if let Scalar::Text(text) = value { Some(&**text) } else { None })
                .collect(),
            _ => Vec::new(),
        }
    }

    pub fn holds<'v>(&self, row: &impl Fn(usize) -> Value<'v>) -> bool {
        match self {
            Condition::Constant(outcome) => *outcome,
            Condition::All(parts) => parts.iter().all(|part| part.holds(row)),
            Condition::Any(parts) => parts.iter().any(|part| part.holds(row)),
            Condition::CompareColumns(left, comparison, right) => {
                let values = row(*left).scalar().zip(row(*right).scalar());
                values.is_some_and(|(left, right)| comparison.accepts(left.cmp(&right)))
            }
            Condition::IsNull(column, ..)
            | Condition::Compare(column, ..)
            | Condition::In(column, ..)
            | Condition::Like(column, ..) => self.holds_of(row(*column)),
        }
    }

    /// For a test of one column.
    #[inline]
    fn holds_of(&self, value: Value) -> bool {
        match (self, value.scalar()) {
            (Condition::IsNull(_, sense), value) => sense.apply(value.is_none()),
            (Condition::Compare(_, comparison, other), Some(value)) => comparison.accepts(value.cmp(other)),
            (Condition::In(_, sense, values), Some(value)) => {
                sense.apply(values.binary_search_by(|other| other.cmp(&value)).is_ok())
            }
            (Condition::Like(_, sense, pattern), Some(Scalar::Text(text))) => sense.apply(pattern.matches(&text)),
            _ => false,
        }
    }

    pub fn may_hold(&self, rows: &dyn Summary) -> bool {
        match self {
            Condition::Constant(outcome) => *outcome,
            Condition::All(parts) => parts.iter().all(|part| part.may_hold(rows)),
            Condition::Any(parts) => parts.iter().any(|part| part.may_hold(rows)),
            Condition::IsNull(column, Sense::Plain) => rows.bounds(*column).may_have_nulls,
            Condition::IsNull(column, Sense::Negated) => rows.bounds(*column).may_have_values,
            Condition::Compare(column, comparison, other) => rows.bounds(*column).may_compare(*comparison, other),
            Condition::CompareColumns(left, _, right) => {
                rows.bounds(*left).may_have_values && rows.bounds(*right).may_have_values
            }
            Condition::In(column, Sense::Plain, values) => {
                let bounds = rows.bounds(*column);
                let equal = Comparison(Ordering::Equal, Sense::Plain);
                values.iter().filter(|value| bounds.may_compare(equal, value)).any(|value| match value {
                    Scalar::Text(text) => rows.may_have_text(*column, text),
                    Scalar::Exact(_) => true,
                })
            }
            Condition::In(column, ..) | Condition::Like(column, ..) => {
                let bounds = rows.bounds(*column);
                bounds.may_have_values && bounds.single().is_none_or(|value| self.holds_of(value))
            }
        }
    }
}
