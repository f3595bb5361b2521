//! The one parser for text formats: literals, with variables between them.
//!
//! Each server's format language compiles to [`Element`]s. A value ends where the next literal first
//! stands. Only if the rest of the line then fails is a value stretched to a later occurrence, which
//! is how a user name with a space is read.

use std::ops::Range;

use super::clock::{self, LastTime};
use super::draft::Draft;
use super::element::{Cut, Element, Shape, Variable};
use super::error::FormatError;
use super::express::{Express, Literal, Stop};
use super::marks::PlainLine;
use super::mismatch::Mismatch;
use super::step::{Step, Usual};
use super::var::{TimeForm, Var};

/// How often one line's values may be stretched. It keeps the work linear in the line's length.
const MAX_RETRIES: usize = 64;

#[derive(Clone, Debug)]
pub struct Template {
    prefix: Box<[u8]>,
    steps: Vec<Step>,
    /// A line that is cut short inside this step, or a later one, still has all that a bill needs.
    dispensable_from: usize,
    express: Option<Express>,
    /// The step by whose time a second request shows, in a layout that is not like the Common Log Format.
    telling_time: Option<usize>,
}

impl Template {
    pub fn new(elements: Vec<Element>, cut: Cut) -> Result<Template, FormatError> {
        let mut prefix = Vec::new();
        let mut steps: Vec<Step> = Vec::new();
        for element in elements {
            match (element, steps.last_mut()) {
                (Element::Literal(text), None) => prefix.extend_from_slice(text.as_bytes()),
                (Element::Literal(text), Some(last)) => last.literal = [&last.literal, text.as_bytes()].concat().into(),
                (Element::Variable(variable), last) => {
                    let quoted = last.as_ref().map_or(&prefix[..], |last| &last.literal).ends_with(b"\"");
                    if let Some(last) = last.filter(|last| last.literal.is_empty())
                        && join_adjacent(last, &variable)?
                    {
                        continue;
                    }
                    steps.push(Step::new(variable, quoted));
                }
            }
        }
        let Some(last) = steps.last_mut() else { return Err(FormatError::Empty) };
        last.literal = last.literal.trim_ascii_end().into();
        steps.iter_mut().for_each(Step::settle);
        let is_essential = |var: &Var| match var {
            Var::RequestLine | Var::Target(_) | Var::Path => cut == Cut::AfterUrl,
            Var::Status(_) | Var::Host(_) | Var::Hop(..) => true,
            _ => var.is_time() || var.is_billed_size(),
        };
        let last_essential = steps.iter().rposition(|step| step.variable.vars.iter().any(is_essential));
        let dispensable_from = last_essential.map_or(0, |at| at + 1);
        let telling_time = telling_time(&steps);
        // The short cut does not look for a second request, which an open last value may hold.
        let may_swallow = telling_time.is_some() && is_open_ended(&steps);
        let express = express(&prefix, &steps).filter(|_| !may_swallow);
        Ok(Template { prefix: prefix.into(), steps, dispensable_from, express, telling_time })
    }

    /// Whether the line's first value shows at once that it has another layout, as when a host should stand first.
    #[inline]
    pub fn refuses_start(&self, line: &[u8]) -> bool {
        let [first, _, ..] = &self.steps[..] else { return false };
        let is_decisive = self.prefix.is_empty() && self.dispensable_from > 0 && matches!(first.usual, Usual::None);
        is_decisive && first.end(line, 0, 0, false).is_err()
    }

    /// `None` means that [`Template::parse`] must read the line, with a new draft.
    #[inline(always)]
    pub fn parse_plain(&self, line: &PlainLine, draft: &mut Draft) -> Option<()> {
        let last_literal = self.express.as_ref()?.read(line, draft)?;
        match line.bytes.get(last_literal.end) {
            Some(_) if self.telling_time.is_some() => None,
            None | Some(b' ' | b'\t' | b',') => {
                refuse_other_request(line.bytes, last_literal.start..line.bytes.len()).ok()
            }
            Some(_) => None,
        }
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
        let has_fitted_at_once = self.split(line, spans, draft.last_time)?;
        for (step, span) in self.steps.iter().zip(spans.iter()) {
            let variable = &step.variable;
            if variable.vars.is_empty() {
                if !step.quoted {
                    refuse_other_request(line, span.clone())?;
                }
                continue;
            }
            let text = &line[span.clone()];
            let text = match variable.shape {
                Shape::Braces => inside_braces(text),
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
        let end = spans.last().zip(self.steps.last()).map(|(span, step)| span.end + step.literal.len());
        if !has_fitted_at_once || end != Some(line.len()) || is_open_ended(&self.steps) {
            self.refuse_second_request(line, spans)?;
        }
        refuse_other_request(line, spans.last().map_or(0, |span| span.end)..line.len())
    }

    /// A line that was cut short, as by a full disk, runs on into the next. That one shows by a second time, after which
    /// all the layout's columns fit again.
    fn refuse_second_request(&self, line: &[u8], spans: &[Range<usize>]) -> Result<(), Mismatch<'static>> {
        let Some((index, own)) = self.telling_time.and_then(|index| Some((index, spans.get(index)?))) else {
            return Ok(());
        };
        let before = index.checked_sub(1).map_or(&self.prefix, |previous| &self.steps[previous].literal);
        // With nothing before it, a time is looked for by its century, or the like in a count of seconds.
        let (sign, offset) = match line[own.clone()].get(..2) {
            Some(start) if before.is_empty() => (start, 0),
            _ => (&before[..], before.len()),
        };
        let fits_from = |first: usize| {
            let mut start = first;
            (index..self.steps.len()).all(|at| {
                let step = &self.steps[at];
                let end = step.end(line, start, start, at + 1 == self.steps.len()).ok();
                let end = end.filter(|&end| at > index || end - start == own.len());
                end.map(|end| start = end + step.literal.len()).is_some()
            })
        };
        let mut starts =
            memchr::memmem::find_iter(&line[own.end..], sign).take(MAX_RETRIES).map(|at| own.end + at + offset);
        // One of the line's own columns may be a time too, or a size that looks like one.
        let is_own_column = |start: usize| {
            spans[index..spans.len() - 1].iter().any(|span| span.start == start && span.len() == own.len())
        };
        starts
            .find(|&start| !is_own_column(start) && fits_from(start))
            .map_or(Ok(()), |at| Err(Mismatch::value(at, "a line of its own", "this request")))
    }

    /// Finds where each value stands, and returns whether none had to be stretched or was cut short.
    /// The mismatch is the one that got furthest at the first try.
    fn split<'t>(
        &'t self,
        line: &[u8],
        spans: &mut Vec<Range<usize>>,
        last_time: &mut LastTime,
    ) -> Result<bool, Mismatch<'t>> {
        spans.clear();
        if !(self.prefix.is_empty() || line.starts_with(&self.prefix)) {
            return Err(Mismatch::literal(0, &self.prefix));
        }
        let mut start = self.prefix.len();
        for (index, step) in self.steps.iter().enumerate() {
            let is_last = index + 1 == self.steps.len();
            let end = match step.usual_length(&line[start..], is_last, last_time) {
                Some(length) => start + length,
                None if let Ok(end) = step.end(line, start, start, is_last) => end,
                None => return self.split_rest(line, start, spans).map(|()| false),
            };
            debug_assert_eq!(step.end(line, start, start, is_last).ok(), Some(end));
            spans.push(start..end);
            start = end + step.literal.len();
        }
        Ok(true)
    }

    /// Goes on from a value that does not fit, by stretching those before it.
    #[cold]
    fn split_rest<'t>(
        &'t self,
        line: &[u8],
        mut start: usize,
        spans: &mut Vec<Range<usize>>,
    ) -> Result<(), Mismatch<'t>> {
        let mut first_mismatch = None;
        let mut from = start;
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
                    start = stretched.start;
                    from = stretched.end + 1;
                }
            }
        }
        Ok(())
    }
}

/// Whether the last value may have any text, up to the end of the line.
fn is_open_ended(steps: &[Step]) -> bool {
    steps.last().is_some_and(|last| last.variable.shape != Shape::Number && !matches!(last.usual, Usual::Quoted))
}

/// The first time, if the columns after it cannot fit twice by chance, nor by what a client sends as its agent.
fn telling_time(steps: &[Step]) -> Option<usize> {
    const LEAST_AFTER: usize = 5;
    let index = steps.iter().position(|step| step.variable.vars.iter().any(Var::is_time))?;
    let (time, after) = (&steps[index], &steps[index + 1..]);
    let is_like_clf = matches!(time.variable.shape, Shape::Time(TimeForm::Clf)) && time.literal.starts_with(b"] \"");
    let vars = || after.iter().flat_map(|step| &step.variable.vars);
    let is_telling = after.len() >= LEAST_AFTER
        && vars().any(|var| matches!(var, Var::Status(_)))
        && vars().any(Var::is_billed_size);
    let is_bare_agent = |step: &Step| !step.quoted && step.variable.name.to_ascii_lowercase().contains("agent");
    (is_telling && !is_like_clf && !after.iter().any(is_bare_agent)).then_some(index)
}

fn express(prefix: &[u8], steps: &[Step]) -> Option<Express> {
    let stop = |(index, step): (usize, &Step)| Stop::of_step(step, index + 1 == steps.len());
    Some(Express { head: Literal::new(prefix), stops: steps.iter().enumerate().map(stop).collect::<Option<_>>()? })
}

/// The headers that HAProxy captured. Of a list that was cut, the last is not whole and is left out.
fn inside_braces(text: &[u8]) -> &[u8] {
    let Some(inside) = text.strip_prefix(b"{") else { return text };
    inside.strip_suffix(b"} ").unwrap_or_else(|| &inside[..memchr::memrchr(b'|', inside).unwrap_or(0)])
}

/// Deals with two variables that have nothing between them. Returns whether they became one.
fn join_adjacent(first: &mut Step, second: &Variable) -> Result<bool, FormatError> {
    let variable = &mut first.variable;
    let is_delimited = matches!(variable.shape, Shape::Number | Shape::Time(_) | Shape::Braces);
    match (variable.vars.first(), second.vars.first()) {
        (Some(Var::Path | Var::Target(_)), Some(Var::Query)) => variable.shape = Shape::Free,
        (Some(Var::Query), Some(Var::Query)) => {}
        _ if is_delimited => return Ok(false),
        (_, Some(Var::Path | Var::Target(_))) => {
            first.before_path = true;
            return Ok(false);
        }
        (None, None) => variable.shape = Shape::Free,
        _ => return Err(FormatError::Adjacent(variable.name.clone(), second.name.clone())),
    }
    variable.name.push_str(&second.name);
    Ok(true)
}

/// Further columns and a user name with spaces are passed over, but not a request that has lost its line feed.
/// It shows by `[time] "`, the middle of a Common Log Format line.
#[inline]
fn refuse_other_request(line: &[u8], span: Range<usize>) -> Result<(), Mismatch<'static>> {
    if span.len() < "[01/Jan/2000:00:00:00] \"".len() {
        return Ok(());
    }
    let is_middle =
        |text: &[u8]| clock::clf_prefix(text).is_some_and(|(_, length)| text[length..].starts_with(b"] \""));
    let found = span.clone().find(|&at| line[at] == b'[' && is_middle(&line[at + 1..span.end]));
    found.map_or(Ok(()), |at| Err(Mismatch::value(at, "a line of its own", "this request")))
}
