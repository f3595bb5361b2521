//! A YAML or JSON document that remembers where each of its values stands, so that any error about
//! one can name the file and the line.

pub mod assemble;
mod typed;

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::{Arc, Mutex};

use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_saphyr::granit_parser::{Event, Parser};

use crate::base::spelling;
use crate::base::text::str_without_bom;

/// The largest config or metadata document.
pub const MAX_DOCUMENT: usize = 8 << 20;
const MAX_PASSED_OVER: usize = 100;
const PRIVACY_WORDS: [&str; 9] =
    ["transform", "operations", "record-fields", "redact", "obfuscat", "anonym", "encrypt", "privacy", "filter"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub message: String,
    pub place: String,
    pub help: Option<String>,
}

impl std::error::Error for Error {}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}\n  --> {}", self.message, self.place)?;
        self.help.iter().try_for_each(|help| write!(formatter, "\n  = {help}"))
    }
}

impl Error {
    /// What follows the last `; ` of a message is the way out, and gets a line of its own.
    pub fn new(message: &str, place: String) -> Error {
        let (message, help) =
            message.rsplit_once("; ").map_or((message, None), |(message, help)| (message, Some(help)));
        Error { message: message.to_owned(), place, help: help.map(str::to_owned) }
    }
}

#[derive(Clone, Debug)]
pub struct Document {
    name: String,
    root: Value,
    /// Where each key or list item stands, by its path.
    positions: HashMap<Vec<String>, Position>,
    /// The paths of the texts that were filled in from outside, and so may stand for a number or a flag.
    filled: HashSet<Vec<String>>,
    /// Set if unknown keys may be passed over. It then gathers them.
    passed_over: Option<Arc<Mutex<Vec<Error>>>>,
}

#[derive(Clone, Debug)]
struct Position {
    /// A document may have been joined from several.
    file: Arc<str>,
    line: usize,
    column: usize,
}

/// A file's text, as any editor may have saved it, with `\n` after each line.
pub fn saved_text(name: &str, bytes: &[u8]) -> Result<String, Error> {
    let whole = |message: &str| Error::new(message, name.to_owned());
    if bytes.len() > MAX_DOCUMENT {
        return Err(whole("the document is over the limit of 8 MiB"));
    }
    if bytes.iter().take(4).any(|&byte| byte == 0) {
        return Err(whole("the file is UTF-16; save it as UTF-8"));
    }
    let text = std::str::from_utf8(bytes).map_err(|error| {
        let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
        Error::new("this line is not UTF-8; save the file as UTF-8", format!("{name}:{line}"))
    })?;
    Ok(str_without_bom(text).replace("\r\n", "\n").replace('\r', "\n"))
}

impl Document {
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Document, Error> {
        let text = saved_text(name, bytes)?;
        let mut root = serde_json::from_str(&text)
            .or_else(|_| serde_saphyr::from_str::<Value>(&text))
            .map_err(|error| syntax_error(name, &text, &error))?;
        let positions = positions(name, &text)?;
        drop_nulls(&mut root);
        Ok(Document { positions, ..Document::from_value(name, root) })
    }

    /// A document that was put together, and so has no lines.
    pub fn from_value(name: &str, root: Value) -> Document {
        Document { name: name.to_owned(), root, positions: HashMap::new(), filled: HashSet::new(), passed_over: None }
    }

    /// Lets unknown keys pass, since its writer may follow a later revision. One that could be about privacy is still refused.
    pub fn lenient(self) -> Document {
        Document { passed_over: Some(Arc::default()), ..self }
    }

    /// The unknown keys that have been let pass.
    pub fn passed_over(&self) -> Vec<Error> {
        self.passed_over.as_ref().and_then(|keys| Some(keys.lock().ok()?.clone())).unwrap_or_default()
    }

    pub fn root(&self) -> Node<'_> {
        Node { document: self, value: &self.root, path: Vec::new() }
    }
}

fn syntax_error(name: &str, text: &str, error: &serde_saphyr::Error) -> Error {
    let (line, column) = error.location().map_or((1, 1), |location| (location.line(), location.column()));
    let mut near = text.lines().skip((line as usize).saturating_sub(1)).take(2);
    let help = if near.any(|line| line.trim_start_matches(' ').starts_with('\t')) {
        "indent with spaces, not tabs"
    } else {
        "check the indentation, and quote a value that holds `: `, `#`, `*`, `%` or `{`"
    };
    // The parser's sentence goes on with the place, which is shown apart, or with advice on its own options.
    let sentence = error.without_snippet().to_string();
    let end = [" at line ", ", set "].iter().filter_map(|tail| sentence.find(tail)).min();
    let reason = &sentence[..end.unwrap_or(sentence.len())];
    Error::new(&format!("this is not valid YAML or JSON: {reason}; {help}"), format!("{name}:{line}:{column}"))
}

/// A key with nothing after it is as good as absent.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(members) => {
            members.retain(|_, member| !member.is_null());
            members.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

/// Within `{ }` a comma ends a value, so the rest of `0,02` is a key with no colon. It must not be dropped as an empty one.
const STRAY: &str = "this stands within `{ }` with no key; write a number with no comma, put a list in `[ ]`, and quote a text that has a comma";

fn positions(name: &str, text: &str) -> Result<HashMap<Vec<String>, Position>, Error> {
    enum Within {
        Mapping { expects_key: bool },
        Sequence { next: usize },
    }
    let file: Arc<str> = name.into();
    let mut positions = HashMap::new();
    let (mut open, mut path): (Vec<Within>, Vec<String>) = (Vec::new(), Vec::new());
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        let opened = match event {
            Event::MappingStart { .. } => Some(Within::Mapping { expects_key: true }),
            Event::SequenceStart { .. } => Some(Within::Sequence { next: 0 }),
            Event::Scalar { .. } | Event::Alias { .. } => None,
            Event::MappingEnd { .. } | Event::SequenceEnd { .. } => {
                open.pop();
                continue;
            }
            _ => continue,
        };
        let step = match (open.last_mut(), &event) {
            (Some(Within::Sequence { next }), _) => Some(std::mem::replace(next, *next + 1).to_string()),
            (Some(Within::Mapping { expects_key }), event) => {
                match (std::mem::replace(expects_key, !*expects_key), event) {
                    (true, Event::Scalar { value, .. }) => {
                        let after = span.end.byte_offset().and_then(|end| text.get(end..)).unwrap_or_default();
                        if after.trim_start().starts_with([',', '}']) {
                            return Err(Error::new(
                                STRAY,
                                format!("{name}:{}:{}", span.start.line(), span.start.col() + 1),
                            ));
                        }
                        Some(value.to_string())
                    }
                    _ => None,
                }
            }
            (None, _) => None,
        };
        if let Some(step) = step {
            path.truncate(open.len() - 1);
            path.push(step);
            let position = Position { file: Arc::clone(&file), line: span.start.line(), column: span.start.col() + 1 };
            positions.insert(path.clone(), position);
        }
        open.extend(opened);
    }
    Ok(positions)
}

/// One value of a document. The node of a missing key is null, and its errors point at its parent.
#[derive(Clone)]
pub struct Node<'d> {
    document: &'d Document,
    value: &'d Value,
    path: Vec<String>,
}

impl<'d> Node<'d> {
    pub fn value(&self) -> &'d Value {
        self.value
    }

    pub fn is_absent(&self) -> bool {
        self.value.is_null()
    }

    /// A member by its key, or an item by its index.
    pub fn get(&self, step: impl ToString) -> Node<'d> {
        let step = step.to_string();
        let value = self.value.get(&step).or_else(|| self.value.get(step.parse::<usize>().ok()?));
        Node { document: self.document, value: value.unwrap_or(&Value::Null), path: [&self.path[..], &[step]].concat() }
    }

    /// The member under the first of these keys that is there.
    pub fn any(&self, keys: &[&str]) -> Node<'d> {
        self.get(keys.iter().find(|&&key| self.value.get(key).is_some()).unwrap_or(&keys[0]))
    }

    /// The member under either spelling of one key. It is an error if the two are there, and differ.
    pub fn either(&self, [one, other]: [&str; 2]) -> Result<Node<'d>, Error> {
        match (self.get(one), self.get(other)) {
            (first, second) if !first.is_absent() && !second.is_absent() && first.value != second.value => {
                Err(second.error(format!("`{one}` and `{other}` are one setting, and differ; keep one of them")))
            }
            _ => Ok(self.any(&[one, other])),
        }
    }

    /// The items of a list. One value that stands for a list is its only item.
    pub fn items(&self) -> Vec<Node<'d>> {
        match self.value {
            Value::Null => Vec::new(),
            Value::Array(items) => (0..items.len()).map(|index| self.get(index)).collect(),
            _ => vec![self.clone()],
        }
    }

    /// Another value in this one's place, whose errors point here.
    pub fn standing_for<'v>(&self, value: &'v Value) -> Node<'v>
    where
        'd: 'v,
    {
        Node { document: self.document, value, path: self.path.clone() }
    }

    /// Its file, line and column, or those of the nearest value that holds it.
    pub fn place(&self) -> String {
        let position = (0..=self.path.len()).rev().find_map(|length| self.document.positions.get(&self.path[..length]));
        match position {
            Some(Position { file, line, column }) => format!("{file}:{line}:{column}"),
            None => self.document.name.clone(),
        }
    }

    pub fn error(&self, message: impl fmt::Display) -> Error {
        let owner = match &self.path[..] {
            [list, index, ..] if ["inputs", "partners", "sources"].contains(&list.as_str()) => {
                let name = self.document.root().get(list).get(index).get("name").value.as_str();
                name.map(|name| format!("{} {name:?}: ", list.trim_end_matches('s')))
            }
            _ => None,
        };
        Error::new(&format!("{}{message}", owner.unwrap_or_default()), self.place())
    }

    /// Places an error from elsewhere at this node.
    pub fn check<T>(&self, outcome: Result<T, impl fmt::Display>) -> Result<T, Error> {
        outcome.map_err(|message| self.error(message))
    }

    fn key(&self) -> &str {
        self.path.iter().rfind(|step| step.parse::<usize>().is_err()).map_or("the document", String::as_str)
    }

    /// Checks that this is an object with none but these keys.
    pub fn keys(&self, valid: &[&str]) -> Result<(), Error> {
        let members = self.required()?.value.as_object();
        let members = members.ok_or_else(|| {
            self.error(format!("`{}` must be an object; its keys are {}", self.key(), valid.join(", ")))
        })?;
        for key in members.keys().filter(|key| !valid.contains(&key.as_str())) {
            let member = self.get(key);
            let unknown = member.error(format!("unknown key `{key}`; {}", spelling::suggest(key, valid)));
            match self.document.passed_over.as_ref().and_then(|keys| keys.lock().ok()) {
                Some(mut keys) if !member.could_be_transform() && keys.len() < MAX_PASSED_OVER => {
                    if !keys.contains(&unknown) {
                        keys.push(unknown);
                    }
                }
                _ => return Err(unknown),
            }
        }
        Ok(())
    }

    /// Whether it stands in a transform, holds one, or has a name like one's. To pass that over could send private data.
    fn could_be_transform(&self) -> bool {
        let text = format!("{} {}", self.path.join(" "), self.value).to_ascii_lowercase();
        let is_misspelt = |word: &str| strsim::damerau_levenshtein(&self.key().to_ascii_lowercase(), word) <= 2;
        PRIVACY_WORDS.iter().any(|word| text.contains(word) || is_misspelt(word))
    }

    pub fn required(&self) -> Result<&Node<'d>, Error> {
        if self.is_absent() { Err(self.error(format!("`{}` is missing; add it", self.key()))) } else { Ok(self) }
    }

    /// Text. A bare number is taken as its digits.
    pub fn text(&self) -> Result<String, Error> {
        match self.required()?.value {
            Value::String(text) => Ok(text.clone()),
            Value::Number(number) => Ok(number.to_string()),
            _ => Err(self.error(format!("`{}` must be text; put it in quotes", self.key()))),
        }
    }

    pub fn texts(&self) -> Result<Vec<String>, Error> {
        self.items().iter().map(Node::text).collect()
    }

    /// Reads the value with `read`, if it is there.
    pub fn optional<T>(&self, read: impl FnOnce(&Node<'d>) -> Result<T, Error>) -> Result<Option<T>, Error> {
        if self.is_absent() { Ok(None) } else { read(self).map(Some) }
    }

    /// Text that names a `T`.
    pub fn named<T: std::str::FromStr<Err: fmt::Display>>(&self) -> Result<T, Error> {
        self.check(self.text()?.parse())
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let mut value = Cow::Borrowed(self.required()?.value);
        let mut retyped = HashSet::new();
        loop {
            let misfit = match T::deserialize(typed::Reader(&value)) {
                Ok(parsed) => return Ok(parsed),
                Err(misfit) => misfit,
            };
            let node = misfit.path.iter().rev().fold(self.clone(), |node, step| node.get(step));
            let other = node.number_or_flag().filter(|_| retyped.insert(node.path.clone()));
            match other.zip(descend(value.to_mut(), &node.path[self.path.len()..])) {
                Some((other, place)) => *place = other,
                None => return Err(node.error(misfit.fault.explain(node.key()))),
            }
        }
    }

    /// What a text that was filled in stands for, where text will not do.
    fn number_or_flag(&self) -> Option<Value> {
        let text = self.value.as_str().filter(|_| self.document.filled.contains(&self.path))?;
        let value: Value = serde_json::from_str(&text.to_ascii_lowercase()).ok()?;
        (value.is_number() || value.is_boolean()).then_some(value)
    }
}

fn descend<'v>(value: &'v mut Value, path: &[String]) -> Option<&'v mut Value> {
    path.iter().try_fold(value, |value, step| match value {
        Value::Array(items) => items.get_mut(step.parse::<usize>().ok()?),
        other => other.get_mut(step),
    })
}
