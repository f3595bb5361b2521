//! Logs with one JSON object on each line.

use foldhash::HashMap;
use serde_json::Value;

use super::draft::Draft;
use super::element::{Element, Variable};
use super::escape::Escape;
use super::field_map::{self, Mapping};
use super::mismatch::Mismatch;
use super::var::{Sign, Var};
use crate::base::json::{Scanner, Token};
use crate::base::record::{Side, Wanted};
use crate::base::scan;

/// Keys longer than this are never mapped.
pub const MAX_KEY: usize = 96;
/// Stands for a variable while a format is parsed as JSON. It is from Unicode's area for private use.
const PLACEHOLDER: char = '\u{e000}';

/// What a dialect's keys mean. Each is a dotted path, in any letter case.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    known: Vec<Variable>,
    /// The key of any header.
    header_key: Option<fn(Side, &str) -> String>,
    header_escape: Option<Escape>,
    /// A line must have one key of each of these lists.
    signatures: Vec<Vec<String>>,
    leaves_out_zeros: bool,
}

impl Keys {
    /// Each row has one or more keys, with spaces between them.
    pub fn new(table: impl IntoIterator<Item = (&'static str, Var)>) -> Keys {
        let mut keys = Keys::default();
        for (paths, var) in table {
            paths.split(' ').for_each(|path| keys.add(path, vec![var.clone()], Escape::Json));
        }
        keys
    }

    /// The keys of a pasted format that makes a JSON object, if each value with a meaning is one variable.
    pub fn of_format(elements: &[Element]) -> Option<Keys> {
        let mut text = String::new();
        let mut variables = Vec::new();
        let mut is_in_string = false;
        for element in elements {
            match element {
                Element::Literal(literal) => {
                    is_in_string ^= literal.replace("\\\"", "").matches('"').count() % 2 == 1;
                    text.push_str(literal);
                }
                Element::Variable(variable) => {
                    let quote = if is_in_string { "" } else { "\"" };
                    text.push_str(&format!("{quote}{PLACEHOLDER}{}{PLACEHOLDER}{quote}", variables.len()));
                    variables.push(variable);
                }
            }
        }
        let mut keys = Keys::default();
        keys.add_members("", &serde_json::from_str(&text).ok().filter(Value::is_object)?, &variables);
        let meaningful = variables.iter().filter(|variable| !variable.vars.is_empty()).count();
        (keys.known.len() == meaningful).then(|| keys.signed_by_size())
    }

    fn add_members(&mut self, prefix: &str, object: &Value, variables: &[&Variable]) {
        for (key, value) in object.as_object().into_iter().flatten() {
            let index =
                value.as_str().and_then(|text| text.strip_prefix(PLACEHOLDER)?.strip_suffix(PLACEHOLDER)?.parse().ok());
            match index.and_then(|index: usize| variables.get(index)) {
                Some(variable) if variable.vars.is_empty() => {}
                Some(variable) => {
                    let escape = if variable.escape == Escape::Fastly { Escape::Fastly } else { Escape::Json };
                    self.add(&format!("{prefix}{key}"), variable.vars.clone(), escape);
                }
                None => self.add_members(&format!("{prefix}{key}."), value, variables),
            }
        }
    }

    pub fn add(&mut self, path: &str, vars: Vec<Var>, escape: Escape) {
        match self.known.iter_mut().find(|known| known.name.eq_ignore_ascii_case(path)) {
            Some(known) => known.vars.extend(vars),
            None => self.known.push(Variable::new(path, vars, escape)),
        }
    }

    pub fn with_headers(self, key: fn(Side, &str) -> String, escape: Escape) -> Keys {
        Keys { header_key: Some(key), header_escape: Some(escape), ..self }
    }

    /// Refuses a line that has none of `paths`, which have spaces between them.
    pub fn signed_by(mut self, paths: &str) -> Keys {
        self.signatures.push(paths.split(' ').map(str::to_ascii_lowercase).collect());
        self
    }

    /// Accepts a line with no status and no size, since Protocol Buffers' JSON leaves out a number that is zero.
    pub fn with_zeros_left_out(self) -> Keys {
        Keys { leaves_out_zeros: true, ..self }
    }

    /// Refuses a line that lacks the size, as one in another format would.
    pub fn signed_by_size(mut self) -> Keys {
        let sizes = self.known.iter().filter(|known| known.vars.iter().any(Var::is_billed_size));
        let paths: Vec<String> = sizes.map(|known| known.name.to_ascii_lowercase()).collect();
        self.signatures.extend((!paths.is_empty()).then_some(paths));
        self
    }

    /// Adds the keys that do not come from the dialect: wanted headers, the field map's, and marks of sampling.
    fn complete(&mut self, map: &[Mapping], wanted: &Wanted) {
        if let Some((key, escape)) = self.header_key.zip(self.header_escape) {
            for slot in wanted.headers() {
                let Some((side, name)) = slot.as_header() else { continue };
                self.add(&key(side, name), vec![Var::Text(slot.clone())], escape);
            }
        }
        let shares = ("sample_rate samplerate sample_interval sampleinterval _sample_interval", "0 1 1.0");
        let percentages = ("sampling_rate samplingrate sampling_percentage samplingpercentage", "0 1.0 100 100.0");
        for (paths, whole) in [shares, percentages, ("sampled is_sampled", "0 false")] {
            paths.split(' ').for_each(|path| self.add(path, vec![Var::Sampled(Sign::none_of(whole))], Escape::Json));
        }
        for mapping in map {
            if !self.known.iter().any(|known| mapping.names(&known.name)) {
                self.add(&mapping.from, Vec::new(), Escape::Json);
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    path: String,
    pub vars: Vec<Var>,
    pub escape: Escape,
    /// A bit for each signature that this key is in.
    signs: u8,
    /// By key, in lower case.
    children: HashMap<Box<[u8]>, Node>,
}

impl Default for Node {
    fn default() -> Node {
        Node { path: String::new(), vars: Vec::new(), escape: Escape::Json, signs: 0, children: HashMap::default() }
    }
}

impl Node {
    /// `room` is scratch space.
    #[inline]
    pub fn child(&self, key: &[u8], room: &mut [u8; MAX_KEY]) -> Option<&Node> {
        if !scan::has_any(key, |byte| byte.is_ascii_uppercase()) {
            return self.children.get(key);
        }
        let lower = room.get_mut(..key.len())?;
        lower.copy_from_slice(key);
        lower.make_ascii_lowercase();
        self.children.get(&*lower)
    }

    /// Changes the node of a path, which is in lower case. `a.b` is a nested key, or one key with a dot in it.
    fn change(&mut self, path: &str, change: impl Fn(&mut Node)) {
        for parts in [path.split('.').collect(), vec![path]] {
            change(
                parts.iter().fold(&mut *self, |node, part| node.children.entry(part.as_bytes().into()).or_default()),
            );
        }
    }
}

#[derive(Clone, Debug)]
pub struct JsonLine {
    pub root: Node,
    /// The first key of each signature, for messages.
    signatures: Vec<String>,
    leaves_out_zeros: bool,
}

impl JsonLine {
    pub fn new(mut keys: Keys, map: &[Mapping], wanted: &Wanted) -> JsonLine {
        keys.complete(map, wanted);
        let mut root = Node::default();
        for key in keys.known {
            let vars = field_map::resolve(&key.name, key.vars, map, wanted);
            root.change(&key.name.to_ascii_lowercase(), |node| {
                node.path.clone_from(&key.name);
                node.vars.clone_from(&vars);
                node.escape = key.escape;
            });
        }
        for (index, paths) in keys.signatures.iter().enumerate() {
            paths.iter().for_each(|path| root.change(path, |node| node.signs |= 1 << index));
        }
        let signatures = keys.signatures.into_iter().filter_map(|paths| paths.into_iter().next()).collect();
        JsonLine { root, signatures, leaves_out_zeros: keys.leaves_out_zeros }
    }

    /// Whether a line with the right keys has given enough to be about a request.
    #[inline]
    pub fn is_request(&self, draft: &Draft) -> bool {
        draft.has_response() || self.leaves_out_zeros
    }

    pub fn parse<'t>(&'t self, line: &[u8], draft: &mut Draft) -> Result<(), Mismatch<'t>> {
        let mut scanner = Scanner::new(line);
        let mut signs = 0;
        walk(&self.root, &mut scanner, draft, &mut signs)?;
        scanner.end()?;
        match self.signatures.get(signs.trailing_ones() as usize) {
            Some(key) => Err(Mismatch::value(0, "a key", key)),
            _ if self.is_request(draft) => Ok(()),
            _ => Err(Mismatch::value(
                1,
                "a status or a size under a known key, or one that `fields` names,",
                "the object",
            )),
        }
    }
}

fn walk<'t>(node: &'t Node, scanner: &mut Scanner, draft: &mut Draft, signs: &mut u8) -> Result<(), Mismatch<'t>> {
    let mut lower = [0; MAX_KEY];
    scanner.object(|scanner, key| {
        let child = node.child(key, &mut lower);
        *signs |= child.map_or(0, |child| child.signs);
        match (child, scanner.peek()) {
            (Some(child), Some(b'{')) if !child.children.is_empty() => walk(child, scanner, draft, signs),
            (Some(child), Some(b'[')) => {
                let at = scanner.position();
                let mut failure = None;
                scanner.array(|scanner| {
                    if let Token::String(text) | Token::Scalar(text) = scanner.value()? {
                        for var in &child.vars {
                            match var {
                                Var::Text(slot) => draft.join(slot, text, child.escape),
                                _ => failure = failure.or(draft.set(var, text, child.escape).err()),
                            }
                        }
                    }
                    Ok(())
                })?;
                failure.map_or(Ok(()), |what| Err(Mismatch::value(at, what, &child.path)))
            }
            (Some(child), _) => {
                let at = scanner.position();
                if let Token::String(text) | Token::Scalar(text) = scanner.value()? {
                    for var in &child.vars {
                        draft.set(var, text, child.escape).map_err(|what| Mismatch::value(at, what, &child.path))?;
                    }
                }
                Ok(())
            }
            (None, _) => Ok(scanner.value().map(drop)?),
        }
    })
}
