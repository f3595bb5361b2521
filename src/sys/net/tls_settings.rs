//! Finds the line of a config that names a certificate or a key which cannot be used.

use std::path::Path;

use serde_json::Value;

use super::tls;
use crate::config::written::Loaded;
use crate::format::document::{self, Node};
use crate::sys::error::{Error, WrongCall};

/// For a failure to set up TLS. If a file is to blame, the message gains the place of the setting that names it.
pub fn explain(loaded: &Loaded, error: Error) -> WrongCall {
    match find_setting(&loaded.document.root(), &loaded.folder, &error) {
        Some(at_setting) => WrongCall::of(at_setting),
        None => WrongCall(error.message),
    }
}

fn find_setting(node: &Node, folder: &Path, error: &Error) -> Option<document::Error> {
    match node.value() {
        Value::Array(_) => node.items().iter().find_map(|item| find_setting(item, folder, error)),
        Value::Object(members) => members.iter().find_map(|(key, value)| {
            let member = node.get(key);
            let Some(path) = value.as_str() else { return find_setting(&member, folder, error) };
            let fault = fault_of(key, &folder.join(path)).filter(|fault| fault.message == error.message)?;
            let has_way_out = fault.message.contains("; ");
            let way_out =
                if has_way_out { String::new() } else { format!("; correct `{key}`, or make that file readable") };
            Some(member.error(format!("{}{way_out}", fault.message)))
        }),
        _ => None,
    }
}

fn fault_of(key: &str, path: &Path) -> Option<Error> {
    match key {
        "cert" | "ca" | "client-ca" => tls::certificates(path).err(),
        "key" => tls::private_key(path).err(),
        _ => None,
    }
}
