//! The one parser for text formats: literals, with variables between them.
//!
//! Each server's format language compiles to [`Piece`]s. A value ends where the next literal first
//! stands. Only if the rest of the line then fails is a value stretched to a later occurrence, which
//! is how a user name with a space is read.

use std::ops::Range;

use super::Mismatch;
use super::draft::Draft;
use super::var::{Escape, HOST_HEADER, TimeForm, Var};
use crate::record::{Number, Slot, Text};
use crate::{json, time};

/// How often one line's values may be stretched. It keeps the work linear in the line's length.
const MAX_RETRIES: usize = 64;

/// What a variable's text may look like.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Anything.
    Free,
    /// Anything but a space.
    Word,
    Number,
    /// Words with `, ` or ` : ` between them.
    List,
    Time(TimeForm),
    /// HAProxy's `{…} `, which is absent when nothing was captured.
    Braces,
    /// A result such as `TCP_MISS`, which tells Squid's lines from others of the same form.
    SquidResult,
}

#[derive(Clone, Debug)]
pub struct Variable {
    /// As the format spells it, for messages and for field maps.
    pub name: String,
    pub vars: Vec<Var>,
    pub escape: Escape,
    pub shape: Shape,
    /// The width that the server pads to with spaces, or zero.
    pub width: usize,
}

impl Variable {
    pub fn new(name: &str, vars: Vec<Var>, escape: Escape) -> Variable {
        let shape = vars.first().map_or(Shape::Free, shape_of);
        Variable { name: name.to_owned(), vars, escape, shape, width: 0 }
    }

    pub fn shaped(self, shape: Shape) -> Variable {
        Variable { shape, ..self }
    }
}

pub fn shape_of(var: &Var) -> Shape {
    match var {
        Var::Time(form, _) | Var::UtcTime(form, _) => match form {
            TimeForm::Epoch(_) | TimeForm::Fraction(_) => Shape::Number,
            TimeForm::Date | TimeForm::Clock => Shape::Word,
            form => Shape::Time(form.clone()),
        },
        Var::Duration(..)
        | Var::Status(_)
        | Var::Size(_)
        | Var::Sum(Number::EntityBytes | Number::TotalBytes)
        | Var::Port => Shape::Number,
        Var::Sum(_) | Var::Millis(..) | Var::UpstreamStatus | Var::Client(_) => Shape::List,
        Var::Host(rank) if *rank != HOST_HEADER => Shape::Word,
        Var::Scheme | Var::Tls | Var::HaproxyFrontend | Var::HaproxyServer => Shape::Word,
        Var::Text(Slot::Text(Text::Method | Text::ServerIp | Text::ServerName)) | Var::Query => Shape::Word,
        _ => Shape::Free,
    }
}

#[derive(Clone, Debug)]
pub enum Piece {
    Literal(String),
    Variable(Variable),
}

#[derive(Clone, Debug)]
struct Step {
    variable: Variable,
    /// What follows the value. It is empty at the end of the line, and before an adjacent variable.
    literal: Box<[u8]>,
    /// Whether the value stands between quotes.
    quoted: bool,
    /// Whether an adjacent path follows, whose `/` ends this value.
    before_path: bool,
}

#[derive(Clone, Debug)]
pub struct Template {
    prefix: Box<[u8]>,
    steps: Vec<Step>,
    /// A line that is cut short inside this step, or a later one, still has all that a bill needs.
    dispensable_from: usize,
}

impl Template {
    pub fn new(pieces: Vec<Piece>) -> Result<Template, String> {
        let mut prefix = Vec::new();
        let mut steps: Vec<Step> = Vec::new();
        for piece in pieces {
            match (piece, steps.last_mut()) {
                (Piece::Literal(text), None) => prefix.extend_from_slice(text.as_bytes()),
                (Piece::Literal(text), Some(last)) => last.literal = [&last.literal, text.as_bytes()].concat().into(),
                (Piece::Variable(variable), last) => {
                    let quoted = last.as_ref().map_or(&prefix[..], |last| &last.literal).ends_with(b"\"");
                    if let Some(last) = last.filter(|last| last.literal.is_empty())
                        && join_adjacent(last, &variable)?
                    {
                        continue;
                    }
                    steps.push(Step { variable, literal: Box::default(), quoted, before_path: false });
                }
            }
        }
        let Some(last) = steps.last_mut() else { return Err("the format has no variables".to_owned()) };
        last.literal = last.literal.trim_ascii_end().into();
        for step in &mut steps {
            step.quoted &= step.literal.starts_with(b"\"");
        }
        let is_essential = |var: &Var| {
            matches!(
                var,
                Var::Time(..)
                    | Var::UtcTime(..)
                    | Var::Status(_)
                    | Var::RequestLine
                    | Var::Target(_)
                    | Var::Path
                    | Var::Host(_)
            ) || matches!(var, Var::Size(size) | Var::Sum(size) if matches!(size, Number::TotalBytes | Number::EntityBytes))
        };
        let last_essential = steps.iter().rposition(|step| step.variable.vars.iter().any(is_essential));
        Ok(Template { prefix: prefix.into(), steps, dispensable_from: last_essential.map_or(0, |at| at + 1) })
    }

    pub fn vars(&self) -> impl Iterator<Item = &Var> {
        self.steps.iter().flat_map(|step| &step.variable.vars)
    }

    pub fn parse<'t>(
        &'t self,
        line: &[u8],
        spans: &mut Vec<Range<usize>>,
        draft: &mut Draft,
    ) -> Result<(), Mismatch<'t>> {
        self.split(line, spans)?;
        for (step, span) in self.steps.iter().zip(spans.iter()) {
            let variable = &step.variable;
            let text = &line[span.clone()];
            let text = match variable.shape {
                Shape::Braces => text.strip_prefix(b"{").and_then(|text| text.strip_suffix(b"} ")).unwrap_or(text),
                _ if variable.width > 0 => text.trim_ascii(),
                _ => text,
            };
            if text == b"-" && matches!(variable.vars[..], [Var::Time(TimeForm::Epoch(_), _)]) {
                return Err(Mismatch::value(span.start, "a time", &variable.name));
            }
            for var in &variable.vars {
                draft
                    .set(var, text, variable.escape)
                    .map_err(|what| Mismatch::value(span.start, what, &variable.name))?;
            }
        }
        // Further columns and a user name with spaces are passed over, but not a request that has lost its line feed.
        let skipped =
            self.steps.iter().zip(spans.iter()).filter(|(step, _)| !step.quoted && step.variable.vars.is_empty());
        let rest = spans.last().map_or(0, |span| span.end)..line.len();
        if let Some(at) = skipped.map(|(_, span)| span.clone()).chain([rest]).find_map(|span| other_request(line, span))
        {
            return Err(Mismatch::value(at, "a line of its own", "this request"));
        }
        Ok(())
    }

    /// Finds where each value stands. The mismatch is the one that got furthest at the first try.
    fn split<'t>(&'t self, line: &[u8], spans: &mut Vec<Range<usize>>) -> Result<(), Mismatch<'t>> {
        spans.clear();
        if !line.starts_with(&self.prefix) {
            return Err(Mismatch::literal(0, &self.prefix));
        }
        let mut first_mismatch = None;
        let (mut start, mut from) = (self.prefix.len(), self.prefix.len());
        let mut retries = 0;
        while let Some(step) = self.steps.get(spans.len()) {
            let is_last = spans.len() + 1 == self.steps.len();
            match step.end(line, start, from, is_last) {
                Ok(end) => {
                    spans.push(start..end);
                    start = end + step.literal.len();
                    from = start;
                }
                Err(_)
                    if from == start && spans.len() >= self.dispensable_from && step.is_cut_short(&line[start..]) =>
                {
                    spans.push(start..line.len());
                    return Ok(());
                }
                Err(mismatch) => {
                    let mismatch = *first_mismatch.get_or_insert(mismatch);
                    retries += 1;
                    let stretched = loop {
                        let span = spans.pop().filter(|_| retries <= MAX_RETRIES).ok_or(mismatch)?;
                        if self.steps[spans.len()].can_stretch() && span.end < line.len() {
                            break span;
                        }
                    };
                    (start, from) = (stretched.start, stretched.end + 1);
                }
            }
        }
        Ok(())
    }
}

/// Deals with two variables that have nothing between them. Returns whether they became one.
fn join_adjacent(first: &mut Step, second: &Variable) -> Result<bool, String> {
    let variable = &mut first.variable;
    let is_delimited = matches!(variable.shape, Shape::Number | Shape::Time(_) | Shape::Braces);
    match (variable.vars.first(), second.vars.first()) {
        (Some(Var::Path | Var::Target(_)), Some(Var::Query)) => {
            variable.vars = vec![Var::Target(1)];
            variable.shape = Shape::Free;
        }
        (Some(Var::Query), Some(Var::Query)) => {}
        _ if is_delimited => return Ok(false),
        (_, Some(Var::Path | Var::Target(_))) => {
            first.before_path = true;
            return Ok(false);
        }
        (None, None) => variable.shape = Shape::Free,
        _ => {
            return Err(format!(
                "`{}` and `{}` have nothing between them, so no reader can tell where one ends; put a space there",
                variable.name, second.name
            ));
        }
    }
    variable.name.push_str(&second.name);
    Ok(true)
}

impl Step {
    fn can_stretch(&self) -> bool {
        let is_closed = self.quoted && self.variable.escape.protects_quotes_with_backslash();
        matches!(self.variable.shape, Shape::Free | Shape::Word | Shape::List) && !is_closed && !self.literal.is_empty()
    }

    fn is_cut_short(&self, rest: &[u8]) -> bool {
        self.quoted && self.variable.shape == Shape::Free && json::closing_quote(rest).is_none()
    }

    /// Where the value that begins at `start` ends, at or after `from`.
    fn end(&self, line: &[u8], start: usize, from: usize, is_last: bool) -> Result<usize, Mismatch<'_>> {
        let variable = &self.variable;
        let rest = &line[start..];
        let expected = |what| Mismatch::value(start, what, &variable.name);
        let length = match &variable.shape {
            _ if self.quoted && variable.escape.protects_quotes_with_backslash() => {
                json::closing_quote(rest).ok_or(Mismatch::literal(line.len(), b"\""))?
            }
            Shape::Number => self.number_length(rest).ok_or(expected("a number"))?,
            Shape::Time(form) => time_length(form, rest).ok_or(expected("a time"))?,
            Shape::Braces if rest.starts_with(b"{") => memchr::memmem::find(rest, b"} ").ok_or(expected("`{…}`"))? + 2,
            Shape::Braces => 0,
            Shape::SquidResult
                if ![&b"TCP_"[..], b"UDP_", b"NONE", b"TAG_"].iter().any(|tag| rest.starts_with(tag)) =>
            {
                return Err(expected("a cache result"));
            }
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
    fn literal_fits(&self, line: &[u8], at: usize, is_last: bool) -> bool {
        let rest = &line[at..];
        rest.len() >= self.literal.len()
            && rest.iter().zip(&self.literal).all(|(found, wanted)| found == wanted)
            && (!is_last || rest.get(self.literal.len()).is_none_or(|byte| matches!(byte, b' ' | b'\t' | b',')))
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
        loop {
            let rest = &line[at..];
            let is_boundary = rest
                .first()
                .is_none_or(|byte| matches!(byte, b' ' | b'\t' | b',') || self.literal.first() == Some(byte));
            if is_boundary {
                let goes_on = *shape == Shape::List && !self.literal.starts_with(b", ");
                if goes_on
                    && let Some(separator) = [&b", "[..], b" : "].iter().find(|separator| rest.starts_with(separator))
                {
                    at += separator.len();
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
            }
            at += 1;
        }
    }
}

/// Where `[time] "`, the middle of a Common Log Format line, stands within `span`.
fn other_request(line: &[u8], span: Range<usize>) -> Option<usize> {
    let is_middle = |text: &[u8]| time::clf_prefix(text).is_some_and(|(_, length)| text[length..].starts_with(b"] \""));
    span.clone().find(|&at| line[at] == b'[' && is_middle(&line[at + 1..span.end]))
}

fn time_length(form: &TimeForm, text: &[u8]) -> Option<usize> {
    let found = match form {
        TimeForm::Pattern(pattern) => {
            return jiff::fmt::strtime::BrokenDownTime::parse_prefix(&**pattern, text).ok().map(|(_, length)| length);
        }
        TimeForm::Clf => time::clf_prefix(text),
        TimeForm::Iso => time::iso_prefix(text),
        _ => {
            let count = text.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count();
            let written = time::iso_prefix(text).or_else(|| time::clf_prefix(text));
            return written.map(|(_, length)| length).or((count > 0).then_some(count));
        }
    };
    found.map(|(_, length)| length)
}
