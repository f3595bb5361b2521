//! What the express way does with a value, worked out once from its variables.

use super::escape::Escape;
use super::var::{Moment, Rank, TimeForm, Var};
use crate::base::record::{Number, Slot, Text};
use crate::base::time::SECOND;

/// Each but the last stands for the [`Var`] of its name.
#[derive(Clone, Copy, Debug)]
pub enum Action {
    Text(Text),
    RequestLine,
    Client(Rank),
    Host(Rank),
    Target(Rank),
    Status(Rank),
    Size(Number),
    Port,
    /// A duration in seconds.
    Seconds(Rank),
    /// A time in seconds since the epoch.
    Epoch(Moment),
    Scheme,
    Cache,
    /// The draft must look at each variable.
    Any,
}

impl Action {
    pub fn of(vars: &[Var], escape: Escape) -> Action {
        // These change only what follows a backslash, and a plain line has none.
        let is_literal = matches!(escape, Escape::Backslash | Escape::Json | Escape::None);
        match *vars {
            [Var::Status(rank)] => Action::Status(rank),
            [Var::Size(number) | Var::Sum(number)] => Action::Size(number),
            [Var::Port] => Action::Port,
            [Var::Duration(SECOND, rank)] => Action::Seconds(rank),
            [Var::Time(TimeForm::Epoch(SECOND), moment)] => Action::Epoch(moment),
            _ if !is_literal => Action::Any,
            [Var::Text(Slot::Text(text))] => Action::Text(text),
            [Var::RequestLine] => Action::RequestLine,
            [Var::Client(rank)] => Action::Client(rank),
            [Var::Host(rank)] => Action::Host(rank),
            [Var::Target(rank)] => Action::Target(rank),
            [Var::Scheme] => Action::Scheme,
            [Var::Cache] => Action::Cache,
            _ => Action::Any,
        }
    }

    /// Whether it does nothing with a value that is not a number.
    pub fn takes_only_numbers(self) -> bool {
        matches!(self, Action::Status(_) | Action::Size(_) | Action::Port | Action::Seconds(_) | Action::Epoch(_))
    }
}

/// What a value means that is only a dash, as many are.
#[derive(Clone, Copy, Debug)]
pub enum Dash {
    Nothing,
    /// It sets a number, or takes it away.
    Sets(Number, Option<u64>),
}

impl Dash {
    /// `None` if the draft must say.
    pub fn of(vars: &[Var], escape: Escape) -> Option<Dash> {
        match *vars {
            [] | [Var::Identity | Var::Cache] => Some(Dash::Nothing),
            [Var::Text(_)] if escape != Escape::Json => Some(Dash::Nothing),
            [Var::UpstreamStatus] => Some(Dash::Sets(Number::UpstreamStatus, None)),
            [Var::Sum(number) | Var::Millis(number @ Number::UpstreamMs, _)] => Some(Dash::Sets(number, Some(0))),
            _ => None,
        }
    }
}
