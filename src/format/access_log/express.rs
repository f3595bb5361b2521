//! The quick way through a plain line: from mark to mark, with no value unescaped or copied.
//!
//! It gives up at anything unusual, and the line's layout then reads it in full. Where it does not give up, it gives
//! the draft just what the layout would.

use std::ops::Range;

use super::action::{Action, Dash};
use super::draft::Draft;
use super::element::{Shape, Variable};
use super::escape::Escape;
use super::marks::PlainLine;
use super::step::{Step, Usual};
use super::var::{Moment, TimeForm, Var};
use crate::base::json::{Scanner, Token};
use crate::base::record::Span;
use crate::base::{scan, time};

const WORD: usize = size_of::<u64>();

/// Text that must stand at a place.
#[derive(Clone, Debug)]
pub struct Literal {
    /// Its first bytes, and a mask of as many as it has.
    start: u64,
    mask: u64,
    text: Box<[u8]>,
}

impl Literal {
    pub fn new(text: &[u8]) -> Literal {
        let start = std::array::from_fn(|at| text.get(at).copied().unwrap_or(0));
        let mask = std::array::from_fn(|at| if at < text.len() { u8::MAX } else { 0 });
        Literal { start: u64::from_le_bytes(start), mask: u64::from_le_bytes(mask), text: text.into() }
    }

    /// Where it ends, if it stands at `at`. That may be past the line. It is not found in the last bytes of a text.
    #[inline(always)]
    fn end(&self, line: &PlainLine, at: usize) -> Option<usize> {
        let word = u64::from_le_bytes(line.rest.get(at..at + WORD)?.try_into().ok()?);
        let is_there = word & self.mask == self.start
            && (self.text.len() <= WORD || scan::starts_with(&line.rest[at..], &self.text));
        is_there.then_some(at + self.text.len())
    }
}

/// How the end of a value is found.
#[derive(Clone, Debug)]
enum Ending {
    Quote,
    Word,
    /// As a word. It must have only digits and points, or be a dash.
    Number,
    /// By reading it as the time of a moment.
    Time(Box<TimeForm>, Moment),
    /// Any JSON value but an object or an array.
    Json,
    /// By the template's own step, and whether that is the last.
    Step(Box<Step>, bool),
}

/// A value, and the text after it.
#[derive(Clone, Debug)]
pub struct Stop {
    ending: Ending,
    literal: Literal,
    action: Action,
    /// A dash and the literal, and what that means.
    dash: Option<(Literal, Dash)>,
    vars: Box<[Var]>,
    escape: Escape,
    /// Whether an unused value is left to the layout if it has a `[`, which may begin the time of another request.
    may_hide_request: bool,
}

#[derive(Clone, Debug)]
pub struct Express {
    pub head: Literal,
    pub stops: Vec<Stop>,
}

impl Express {
    /// Returns where the last literal stands.
    #[inline(always)]
    pub fn read(&self, line: &PlainLine, draft: &mut Draft) -> Option<Range<usize>> {
        let mut at = self.head.end(line, 0)?;
        for stop in &self.stops {
            let rest = line.bytes.get(at..)?;
            if let Some((literal, dash)) = &stop.dash
                && let Some(end) = literal.end(line, at)
            {
                if let Dash::Sets(number, value) = *dash {
                    draft.set_number(number, value);
                }
                at = end;
            } else {
                let end = stop.read(line, at, rest, draft)?;
                at = stop.literal.end(line, end)?;
            }
        }
        let last = self.stops.last().map_or(0, |stop| stop.literal.text.len());
        (at <= line.bytes.len()).then_some(at - last..at)
    }
}

impl Stop {
    /// `None` if its text needs more than the draft does with it.
    pub fn of_step(step: &Step, is_last: bool) -> Option<Stop> {
        let Variable { vars, escape, shape, width, .. } = &step.variable;
        if *width > 0 || *shape == Shape::Braces {
            return None;
        }
        let mut action = Action::of(vars, *escape);
        let ends_word = step.literal.first().map_or(is_last, |first| matches!(first, b' ' | b'\t' | b',' | b'"'));
        let ending = match (&step.usual, &vars[..]) {
            (Usual::Quoted, _) => Ending::Quote,
            (Usual::Word, _) => Ending::Word,
            (Usual::Time(form), [Var::Time(own, moment)]) if own == form => Ending::Time(form.clone().into(), *moment),
            _ if *shape == Shape::Number && ends_word && !step.before_path => Ending::Number,
            _ => Ending::Step(Box::new(step.clone()), is_last),
        };
        if matches!(ending, Ending::Number) && !action.takes_only_numbers() {
            action = Action::Any;
        }
        // In a list such as `- : 200`, the dash and the space after it are not the whole value.
        let may_be_list = *shape == Shape::List && matches!(*step.literal, [_] | [_, b':', ..]);
        let ends_dash = match ending {
            Ending::Quote => true,
            Ending::Word => !may_be_list,
            _ => false,
        };
        let dash = Dash::of(vars, *escape).filter(|_| ends_dash);
        Some(Stop {
            ending,
            literal: Literal::new(&step.literal),
            action,
            dash: dash.map(|dash| (Literal::new(&[b"-", &*step.literal].concat()), dash)),
            vars: vars[..].into(),
            escape: *escape,
            may_hide_request: !step.quoted,
        })
    }

    /// A value of a JSON object or array.
    pub fn of_json(vars: &[Var], escape: Escape, literal: &[u8]) -> Stop {
        Stop {
            ending: Ending::Json,
            literal: Literal::new(literal),
            action: Action::of(vars, escape),
            dash: None,
            vars: vars.into(),
            escape,
            may_hide_request: false,
        }
    }

    /// Gives the draft the value at `at`, where `rest` begins. Returns where the literal must stand.
    #[inline(always)]
    fn read(&self, line: &PlainLine, at: usize, rest: &[u8], draft: &mut Draft) -> Option<usize> {
        let mut start = at;
        let mut quotes = 0;
        let end = match &self.ending {
            Ending::Quote => line.next_quote(at),
            Ending::Number => line.next_separator(at),
            Ending::Word => Some(line.next_separator(at)).filter(|&end| line.bytes.get(end + 1) != Some(&b':'))?,
            Ending::Time(form, moment) => return Some(at + draft.take_time(form, *moment, rest)?),
            Ending::Json if rest.starts_with(b"\"") => {
                start += 1;
                quotes = 1;
                line.next_quote(start)
            }
            Ending::Json if rest.starts_with(b"null") => return Some(at + b"null".len()),
            Ending::Json => at + scalar_length(line, at)?,
            Ending::Step(step, is_last) => step.end(line.bytes, at, at, *is_last).ok()?,
        };
        let text = line.bytes.get(start..end)?;
        if !draft.set_usual(self.action, text, Span::new(start..end)) {
            self.set_any(text, draft)?;
        }
        Some(end + quotes)
    }

    #[inline(never)]
    fn set_any(&self, text: &[u8], draft: &mut Draft) -> Option<()> {
        let is_number = || !text.is_empty() && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.'));
        let is_unusual = match (&self.ending, &*self.vars) {
            (Ending::Number, _) if text != b"-" => !is_number(),
            (_, []) => self.may_hide_request && scan::has_any(text, |byte| byte == b'['),
            // A template refuses this.
            (_, [Var::Time(TimeForm::Epoch(_), _)]) => text == b"-",
            _ => false,
        };
        if is_unusual {
            return None;
        }
        self.vars.iter().try_for_each(|var| draft.set(var, text, self.escape)).ok()
    }
}

/// Of a number, `true` or `false`.
#[inline(always)]
fn scalar_length(line: &PlainLine, start: usize) -> Option<usize> {
    let word = line.bytes.get(start..line.next_separator(start))?;
    if matches!(word, [b'1'..=b'9', ..]) && time::parse_integer(word).is_some() {
        return Some(word.len());
    }
    let mut scanner = Scanner::new(&line.bytes[start..]);
    match scanner.value() {
        Ok(Token::Scalar(text)) if text.len() == scanner.position() => Some(text.len()),
        _ => None,
    }
}
