//! The one way to write a statement's JSON that is signed and hashed. `docs/reference/compare.md` describes it for other programs.
//!
//! It works on the JSON text and not on a [`Statement`](super::Statement), so a key that this release does not know is
//! signed too, and a sum of bytes past 64 bits keeps every digit.

use serde::de::{Error as _, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// No statement is nested nearly as deep.
const MAX_DEPTH: usize = 16;

/// The members of a JSON object, in the order of their keys' bytes. Of a key that stands twice, it has both.
pub struct Members<'j>(Vec<(String, &'j RawValue)>);

impl<'j> Deserialize<'j> for Members<'j> {
    fn deserialize<D: Deserializer<'j>>(deserializer: D) -> Result<Members<'j>, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'j> Visitor<'j> for Members<'j> {
    type Value = Members<'j>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'j>>(mut self, mut object: A) -> Result<Members<'j>, A::Error> {
        while let Some(member) = object.next_entry()? {
            self.0.push(member);
        }
        self.0.sort_by(|(one, _), (other, _)| one.cmp(other));
        Ok(self)
    }
}

impl Members<'_> {
    pub fn get(&self, key: &str) -> Option<&RawValue> {
        self.0.iter().find(|(own, _)| own == key).map(|&(_, member)| member)
    }
}

/// The canonical form of an object, less the members named in `left_out`.
pub fn form(members: &Members, left_out: &[&str]) -> serde_json::Result<String> {
    let kept = members.0.iter().filter(|(key, _)| !left_out.contains(&key.as_str()));
    object(&Members(kept.cloned().collect()), 0)
}

fn object(members: &Members, depth: usize) -> serde_json::Result<String> {
    let mut parts = Vec::new();
    for (key, member) in &members.0 {
        parts.push(format!("{}:{}", serde_json::to_string(key)?, value(member, depth + 1)?));
    }
    Ok(format!("{{{}}}", parts.join(",")))
}

fn array(items: &[&RawValue], depth: usize) -> serde_json::Result<String> {
    let parts: serde_json::Result<Vec<String>> = items.iter().map(|item| value(item, depth + 1)).collect();
    Ok(format!("[{}]", parts?.join(",")))
}

fn value(raw: &RawValue, depth: usize) -> serde_json::Result<String> {
    if depth > MAX_DEPTH {
        return Err(serde_json::Error::custom(format!("it is nested more than {MAX_DEPTH} deep")));
    }
    let text = raw.get();
    match text.as_bytes().first() {
        Some(b'{') => object(&serde_json::from_str(text)?, depth),
        Some(b'[') => array(&serde_json::from_str::<Vec<_>>(text)?, depth),
        Some(b'"') => serde_json::to_string(&serde_json::from_str::<String>(text)?),
        Some(b'-' | b'0'..=b'9') if text.contains(['.', 'e', 'E']) => {
            // Rust writes the fewest digits that read back the same, with no exponent and no `.0`.
            text.parse::<f64>().map(|number| number.to_string()).map_err(serde_json::Error::custom)
        }
        _ => Ok(text.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(json: &str) -> serde_json::Result<String> {
        form(&serde_json::from_str(json)?, &["signature"])
    }

    #[test]
    fn spacing_order_escapes_and_the_spelling_of_numbers_make_no_difference() {
        let json = r#"{ "z": [1.0, 2.50, 1e3, null], "signature": 1,
            "a": {"\u00e9\n": 36893488147419103233, "B": true} }"#;
        assert_eq!(canonical(json).unwrap(), r#"{"a":{"B":true,"é\n":36893488147419103233},"z":[1,2.5,1000,null]}"#);
    }

    #[test]
    fn deep_nesting_is_refused() {
        let json = format!(r#"{{"a":{}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
        assert!(canonical(&json).unwrap_err().to_string().contains("nested"));
    }
}
