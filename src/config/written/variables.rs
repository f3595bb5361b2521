//! `${NAME}` in the texts of a local config.
//!
//! ```text
//! node: ${NODE_NAME}              the variable, which must be set
//! shortname: ${CDN:-dcdn}         the default, if it is unset or empty
//! state-dir: $${not-a-variable}   the characters `${`
//! ```
//!
//! The YAML is parsed first, so a variable's value is never taken for YAML. Nor is it expanded again.

use std::ffi::OsString;

use crate::format::document::{Document, Error};

/// Keys whose texts have a `$` of their own: log formats and regexes.
const VERBATIM: [&str; 6] = ["log-format", "regex", "replace", "replace-path", "replace-param", "remove-param"];
/// A text is a literal secret if its key's last word is one of these. That covers Kafka's properties and HTTP's headers.
const SECRET_WORDS: [&str; 9] =
    ["secret", "password", "passphrase", "token", "key", "apikey", "authorization", "pem", "salt"];
/// Under these, `key` is the path of a file.
const KEY_FILE_OWNERS: [&str; 2] = ["tls", "cms"];

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("the variable `{0}` is not set; set it, or give it a default like ${{{0}:-text}}")]
    Unset(String),
    #[error("the variable `{0}` is not UTF-8")]
    NotText(String),
    #[error("this `${{` begins no variable; write ${{NAME}} or ${{NAME:-default}}, or $${{ for the characters")]
    Malformed,
    #[error("a variable in a token is not expanded, and its name would be the token; write {{env: NAME}} in its place")]
    InToken,
}

/// Gives a variable's value.
pub type Lookup<'l> = &'l dyn Fn(&str) -> Option<OsString>;

/// Returns a warning for each literal secret that looks as if it were meant to be a variable. Such a token is refused.
pub fn expand(document: &mut Document, lookup: Lookup) -> Result<Vec<String>, Error> {
    let mut suspects = Vec::new();
    document.fill_in(|path, text| {
        if !text.contains("${") || is_verbatim(path) {
            return Ok(None);
        }
        if is_secret(path) {
            if has_reference(text) {
                // A wrong password fails where it is used. A token that anyone could guess lets strangers in.
                if is_token(path) {
                    return Err(Fault::InToken);
                }
                suspects.push(path.to_vec());
            }
            return Ok(None);
        }
        expand_text(text, lookup).map(Some)
    })?;
    let warning = |path: Vec<String>| {
        let place = document.at(&path).place();
        format!("{place}: a literal secret is used as it is written; to read a variable, write {{env: NAME}}")
    };
    Ok(suspects.into_iter().map(warning).collect())
}

fn is_index(step: &str) -> bool {
    step.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_verbatim(path: &[String]) -> bool {
    // A field map has keys under `fields`. Elsewhere `fields` is a list of names.
    let is_in_field_map = path.windows(2).any(|steps| steps[0] == "fields" && !is_index(&steps[1]));
    is_in_field_map || path.iter().any(|step| VERBATIM.contains(&step.as_str()))
}

/// The path of the key that a text stands under, alone or in a list.
fn key_path(path: &[String]) -> &[String] {
    match path {
        [list @ .., step] if is_index(step) => list,
        _ => path,
    }
}

fn last_word(key: &str) -> &str {
    key.rsplit(['-', '.', '_']).next().unwrap_or(key)
}

fn is_token(path: &[String]) -> bool {
    key_path(path).last().is_some_and(|key| last_word(key).eq_ignore_ascii_case("token"))
}

/// Whether a text has `${NAME}` or `${NAME:-default}` anywhere in it.
fn has_reference(text: &str) -> bool {
    let mut references = text.split("${").skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    references.any(|reference| is_name(reference.split_once(":-").map_or(reference, |(name, _)| name)))
}

fn is_secret(path: &[String]) -> bool {
    match key_path(path) {
        [.., owner, key] if key == "key" && KEY_FILE_OWNERS.contains(&owner.as_str()) => false,
        [.., key] if key == "secret-value" => true,
        [.., key] => SECRET_WORDS.iter().any(|word| word.eq_ignore_ascii_case(last_word(key))),
        [] => false,
    }
}

fn is_name(name: &str) -> bool {
    name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

fn expand_text(text: &str, lookup: Lookup) -> Result<String, Fault> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (reference, after) = after.split_once('}').ok_or(Fault::Malformed)?;
        expanded.push_str(&value_of(reference, lookup)?);
        rest = after;
    }
    expanded.push_str(rest);
    Ok(expanded)
}

/// `reference` is what stands between the braces.
fn value_of(reference: &str, lookup: Lookup) -> Result<String, Fault> {
    let (name, default) = reference.split_once(":-").map_or((reference, None), |(name, default)| (name, Some(default)));
    if !is_name(name) || reference.contains("${") {
        return Err(Fault::Malformed);
    }
    let value = lookup(name).map(OsString::into_string).transpose().map_err(|_| Fault::NotText(name.to_owned()))?;
    match default {
        Some(default) => Ok(value.filter(|value| !value.is_empty()).unwrap_or_else(|| default.to_owned())),
        None => value.ok_or_else(|| Fault::Unset(name.to_owned())),
    }
}
