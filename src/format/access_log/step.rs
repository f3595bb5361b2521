//! One variable of a template and the literal after it: where in a line its value ends.

use super::clock::{self, LastTime};
use super::element::{Shape, Variable};
use super::escape::Escape;
use super::mismatch::Mismatch;
use super::var::TimeForm;
use crate::base::json;
use crate::base::time;

/// How a value ends in nearly every line.
#[derive(Clone, Debug)]
pub enum Usual {
    Quoted,
    Number,
    Time(TimeForm),
    /// At a space or a tab.
    Word,
    None,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub variable: Variable,
    /// What follows the value. It is empty at the end of the line, and before an adjacent variable.
    pub literal: Box<[u8]>,
    /// Whether the value stands between quotes.
    pub quoted: bool,
    /// Whether its first quote with no backslash before it ends it.
    is_closed: bool,
    pub usual: Usual,
    /// Whether an adjacent path follows, whose `/` ends this value.
    pub before_path: bool,
}

impl Step {
    pub fn new(variable: Variable, quoted: bool) -> Step {
        Step { variable, literal: Box::default(), quoted, is_closed: false, usual: Usual::None, before_path: false }
    }

    /// Works out what follows from its literal, once that is whole.
    pub fn settle(&mut self) {
        self.quoted &= self.literal.starts_with(b"\"");
        self.is_closed = self.quoted && self.variable.escape.protects_quotes_with_backslash();
        self.usual = match (&self.variable.shape, self.literal.first()) {
            (_, None) => Usual::None,
            _ if self.variable.width > 0 || self.before_path => Usual::None,
            _ if self.is_closed => Usual::Quoted,
            (Shape::Number, Some(first)) if !matches!(first, b'0'..=b'9' | b'.') => Usual::Number,
            (Shape::Time(form @ (TimeForm::Clf | TimeForm::Iso)), _) => Usual::Time(form.clone()),
            (Shape::Free | Shape::Word | Shape::List, Some(b' ' | b'\t')) => Usual::Word,
            _ => Usual::None,
        };
    }

    /// The length of the value at the start of `rest`, if it is of the usual kind. It is a short cut for [`Step::end`].
    #[inline(always)]
    pub fn usual_length(&self, rest: &[u8], is_last: bool, last_time: &mut LastTime) -> Option<usize> {
        let length = match &self.usual {
            Usual::Quoted if rest.starts_with(b"-\"") => 1,
            Usual::Quoted => json::closing_quote(rest)?,
            Usual::Number => {
                rest.iter().position(|byte| !matches!(byte, b'0'..=b'9' | b'.')).filter(|&length| length > 0)?
            }
            Usual::Time(form) => last_time.prefix(form, rest)?.1,
            Usual::Word => {
                rest.iter().position(|&byte| byte <= b',').filter(|&end| rest.get(end + 1) != Some(&b':'))?
            }
            Usual::None => return None,
        };
        self.literal_fits(rest, length, is_last).then_some(length)
    }

    pub fn can_stretch(&self) -> bool {
        matches!(self.variable.shape, Shape::Free | Shape::Word | Shape::List)
            && !self.is_closed
            && !self.literal.is_empty()
    }

    pub fn is_cut_short(&self, rest: &[u8]) -> bool {
        match self.variable.shape {
            Shape::Free => self.quoted && json::closing_quote(rest).is_none(),
            Shape::Braces => rest.starts_with(b"{") && !rest.contains(&b'}'),
            _ => false,
        }
    }

    /// Where the value that begins at `start` ends, at or after `from`.
    #[inline(never)]
    pub fn end(&self, line: &[u8], start: usize, from: usize, is_last: bool) -> Result<usize, Mismatch<'_>> {
        let variable = &self.variable;
        let rest = &line[start..];
        let expected = |what| Mismatch::value(start, what, &variable.name);
        let length = match &variable.shape {
            _ if self.is_closed => json::closing_quote(rest).ok_or(Mismatch::literal(line.len(), b"\""))?,
            Shape::Number => self.number_length(rest).ok_or(expected("a number"))?,
            Shape::Time(form) => time_length(form, rest).ok_or(expected("a time"))?,
            Shape::Braces if rest.starts_with(b"{") => memchr::memmem::find(rest, b"} ").ok_or(expected("`{…}`"))? + 2,
            Shape::Braces => 0,
            _ => return self.search(line, start, from, is_last),
        };
        let end = self.past_padding(line, start, start + length);
        if self.literal_fits(line, end, is_last) { Ok(end) } else { Err(Mismatch::literal(end, &self.literal)) }
    }

    fn past_padding(&self, line: &[u8], start: usize, mut end: usize) -> usize {
        while end < start + self.variable.width && line.get(end) == Some(&b' ') {
            end += 1;
        }
        end
    }

    /// After the last literal, more columns may follow.
    #[inline(always)]
    fn literal_fits(&self, line: &[u8], at: usize, is_last: bool) -> bool {
        let rest = &line[at..];
        let is_there = match (&*self.literal, rest) {
            ([a], [x, ..]) => a == x,
            ([a, b], [x, y, ..]) => [a, b] == [x, y],
            ([a, b, c], [x, y, z, ..]) => [a, b, c] == [x, y, z],
            (literal, _) => rest.starts_with(literal),
        };
        is_there && (!is_last || rest.get(self.literal.len()).is_none_or(|byte| matches!(byte, b' ' | b'\t' | b',')))
    }

    fn number_length(&self, text: &[u8]) -> Option<usize> {
        let padding = text.iter().take(self.variable.width).take_while(|&&byte| byte == b' ').count();
        let sign = usize::from(matches!(text.get(padding), Some(b'-' | b'+')));
        let takes_point = !self.literal.starts_with(b".");
        let is_part = |byte: &&u8| byte.is_ascii_digit() || (takes_point && **byte == b'.');
        let length = padding + sign + text[padding + sign..].iter().take_while(is_part).count();
        let is_full_width = length >= self.variable.width || text.get(length + 1) == Some(&b' ');
        ((length > padding && is_full_width) || self.quoted || self.variable.escape == Escape::Json).then_some(length)
    }

    fn search(&self, line: &[u8], start: usize, from: usize, is_last: bool) -> Result<usize, Mismatch<'_>> {
        let shape = &self.variable.shape;
        if self.before_path {
            let length = line[start..].iter().position(|byte| matches!(byte, b'/' | b' ' | b'"'));
            return Ok(length.map_or(line.len(), |length| start + length));
        }
        let may_hold_spaces = self.quoted || *shape == Shape::Free;
        if may_hold_spaces && self.variable.width == 0 {
            let Some(&first) = self.literal.first() else { return Ok(line.len()) };
            let found =
                memchr::memchr_iter(first, &line[from..]).find(|&at| self.literal_fits(line, from + at, is_last));
            return found.map(|at| from + at).ok_or(Mismatch::literal(start, &self.literal));
        }
        let mut at = start + line[start..].iter().take(self.variable.width).take_while(|&&byte| byte == b' ').count();
        let first = self.literal.first().map_or(b' ', |first| *first);
        loop {
            let is_boundary = |&byte: &u8| byte == first || matches!(byte, b' ' | b'\t' | b',');
            at = line[at..].iter().position(is_boundary).map_or(line.len(), |length| at + length);
            let rest = &line[at..];
            let goes_on = *shape == Shape::List && !self.literal.starts_with(b", ");
            if goes_on && let Some(after) = rest.strip_prefix(b", ").or_else(|| rest.strip_prefix(b" : ")) {
                at = line.len() - after.len();
                continue;
            }
            let end = self.past_padding(line, start, at);
            let is_list_comma = self.literal.is_empty() && rest.starts_with(b",");
            if at >= from && !is_list_comma && self.literal_fits(line, end, is_last) {
                return Ok(end);
            }
            if rest.first().is_none_or(|&byte| byte == b' ' && !may_hold_spaces) {
                return Err(Mismatch::literal(at, &self.literal));
            }
            at += 1;
        }
    }
}

fn time_length(form: &TimeForm, text: &[u8]) -> Option<usize> {
    let found = match form {
        TimeForm::Pattern(pattern) => {
            return jiff::fmt::strtime::BrokenDownTime::parse_prefix(&**pattern, text).ok().map(|(_, length)| length);
        }
        TimeForm::Clf => clock::clf_prefix(text),
        TimeForm::Iso => time::iso_prefix(text),
        _ => {
            let count = text.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count();
            let written = time::iso_prefix(text).or_else(|| clock::clf_prefix(text));
            return written.map(|(_, length)| length).or((count > 0).then_some(count));
        }
    };
    found.map(|(_, length)| length)
}
