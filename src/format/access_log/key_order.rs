//! Learns the keys of a JSON line, since the next lines nearly always have the same ones in the same order.

use std::ops::Range;

use super::draft::Draft;
use super::escape::Escape;
use super::express::{Express, Literal, Stop};
use super::json_line::{JsonLine, MAX_KEY, Node};
use super::marks::PlainLine;
use crate::base::json::{self, Scanner};

/// After an order has been learnt, this many lines in a row must differ from it before another is.
const PATIENCE: u8 = 32;
/// A line with more values than this is not learnt from, since each takes far more memory than its text.
const MOST_VALUES: usize = 256;

/// The keys of the last lines that one JSON layout has read.
#[derive(Default)]
pub struct KeyOrder {
    express: Option<Express>,
    /// How many more lines must differ before the order is learnt anew.
    patience: u8,
}

impl KeyOrder {
    /// `None` means that the layout must read the line, with a new draft.
    #[inline(always)]
    pub fn parse_plain(&mut self, layout: &JsonLine, line: &PlainLine, draft: &mut Draft) -> Option<()> {
        let last_literal = self.express.as_ref()?.read(line, draft)?;
        (last_literal.end == line.bytes.len() && layout.is_request(draft)).then(|| self.patience = PATIENCE)
    }

    /// Takes note of a plain line that the layout has had to read, and has accepted.
    pub fn note(&mut self, layout: &JsonLine, line: &[u8]) {
        if self.patience > 0 {
            self.patience -= 1;
        } else {
            self.express = learn(layout, line);
            self.patience = PATIENCE;
        }
    }
}

/// Where a value stands that is no object or array, and what its key means.
type Value<'n> = (Range<usize>, Option<&'n Node>);

fn learn(layout: &JsonLine, line: &[u8]) -> Option<Express> {
    let mut values = Vec::new();
    find_values(Some(&layout.root), &mut Scanner::new(line), &mut values).ok()?;
    let starts: Vec<usize> = values.iter().map(|(place, _)| place.start).chain([line.len()]).collect();
    let stop = |((place, node), &next): (&Value, &usize)| {
        let (vars, escape) = node.map_or((&[][..], Escape::Json), |node| (&node.vars, node.escape));
        Stop::of_json(vars, escape, &line[place.end..next])
    };
    Some(Express { head: Literal::new(&line[..starts[0]]), stops: values.iter().zip(&starts[1..]).map(stop).collect() })
}

/// It fails at an array that has a meaning, whose values are joined. The layout has already bounded the nesting.
fn find_values<'n>(
    node: Option<&'n Node>,
    scanner: &mut Scanner,
    values: &mut Vec<Value<'n>>,
) -> Result<(), json::Error> {
    let first = scanner.peek();
    let start = scanner.position();
    match first {
        _ if values.len() == MOST_VALUES => Err(json::Error { at: start, expected: "fewer values" }),
        Some(b'{') => scanner.object(|scanner, key| {
            find_values(node.and_then(|node| node.child(key, &mut [0; MAX_KEY])), scanner, values)
        }),
        Some(b'[') if node.is_some_and(|node| !node.vars.is_empty()) => {
            Err(json::Error { at: start, expected: "one value" })
        }
        Some(b'[') => scanner.array(|scanner| find_values(None, scanner, values)),
        _ => scanner.value().map(|_| values.push((start..scanner.position(), node))),
    }
}
