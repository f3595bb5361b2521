//! One request, as names and texts.

use crate::base::json::{self, Scanner, Token};
use crate::format::codec::Row;

/// One request: its fields in order, as text, under the names that the specifications give them.
///
/// Names are compared without regard to case. A field that has no value is not there. Texts are free of the file's
/// quotes and escapes, and bytes that are not UTF-8 stand as `%XX`.
///
/// ```
/// let mut record = cdnilog::logfile::Record::new();
/// record.set("sc-status", "200").set("cs(User-Agent)", "tv");
/// assert_eq!(record.get("cs(user-agent)"), Some("tv"));
/// assert_eq!(record.get("s-cached"), None);
/// assert_eq!(record.fields().next(), Some(("sc-status", "200")));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    fields: Vec<(String, String)>,
}

impl Record {
    /// A record with no fields.
    pub fn new() -> Record {
        Record::default()
    }

    /// The value of the first field with this name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.fields().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Gives a field this value, in place of any that it had.
    pub fn set(&mut self, name: &str, value: &str) -> &mut Record {
        self.fields.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
        self.fields.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Each name and its value. A file may give a request's header more than once.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// It goes by way of the row's JSON, so that the values are those that `cdnilog cat` prints.
    pub(super) fn of_row(row: &Row) -> Result<Record, json::Error> {
        let mut object = Vec::new();
        row.push_json(|_, _| None, &mut object);
        let mut fields = Vec::new();
        Scanner::new(&object).object(|scanner, name| -> Result<(), json::Error> {
            let value = match scanner.value()? {
                Token::Null => return Ok(()),
                Token::String(text) => unescaped(text),
                Token::Scalar(text) | Token::Nested(text) => String::from_utf8_lossy(text).into_owned(),
            };
            fields.push((unescaped(name), value));
            Ok(())
        })?;
        Ok(Record { fields })
    }

    /// A JSON record in which every value is a string.
    pub(super) fn to_json(&self) -> Vec<u8> {
        let mut object = vec![b'{'];
        for (index, (name, value)) in self.fields().enumerate() {
            if index > 0 {
                object.push(b',');
            }
            json::push_string(name.as_bytes(), &mut object);
            object.push(b':');
            json::push_string(value.as_bytes(), &mut object);
        }
        object.push(b'}');
        object
    }
}

fn unescaped(text: &[u8]) -> String {
    let mut bytes = Vec::new();
    json::unescape(text, &mut bytes);
    String::from_utf8_lossy(&bytes).into_owned()
}
