//! Checks of the keys that several parts of a config have.

use crate::config::written::Loaded;
use crate::format::document::{Error, Node};

/// For the keys at the top of any config, a gateway's too.
pub fn check_top_level(loaded: &Loaded) -> Result<(), Error> {
    let transforms = loaded.document.root().get("transforms");
    if loaded.config.partners.is_empty() && !transforms.items().is_empty() {
        return Err(transforms.error(
            "top-level `transforms` apply to what `partners` get, and there are none; to transform what is stored, set them on each source",
        ));
    }
    Ok(())
}

pub fn check_timeout(timeout: Option<crate::base::quantity::Period>, parent: &Node) -> Result<(), Error> {
    match timeout.is_some_and(|period| period.0.is_zero()) {
        true => Err(parent.get("timeout").error("with a timeout of 0, every request would fail; write it like 15s")),
        false => Ok(()),
    }
}

/// `node` is the object that has it as its `listen`.
pub fn listen_address(text: &str, node: &Node) -> Result<std::net::SocketAddr, Error> {
    let address = text.replace("localhost:", "127.0.0.1:").parse();
    node.get("listen")
        .check(address.map_err(|_| "`listen` is not an address and a port; write it like 0.0.0.0:8443 or '[::]:8443'"))
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a host name; use letters, digits, `-` and `.`")]
pub(super) struct NotAHostName(String);

pub(super) fn check_host_name(name: &str) -> Result<(), NotAHostName> {
    let is_plain = (1..=253).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if is_plain { Ok(()) } else { Err(NotAHostName(name.to_owned())) }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeats {
    Allowed,
    Refused,
}

/// Names become folders and parts of URLs, so they are kept plain.
pub fn check_names<'n>(list: &Node, names: impl Iterator<Item = &'n String>, repeats: Repeats) -> Result<(), Error> {
    let mut seen = std::collections::HashSet::new();
    for (index, name) in names.enumerate() {
        let at = list.get(index).get("name");
        if check_host_name(name).is_err() || name.starts_with('.') || name.len() > 100 {
            return Err(at.error("this cannot be a name, since names become folders and URLs; use up to 100 letters, digits, `-`, `_` and `.`"));
        }
        if !seen.insert(name) && repeats == Repeats::Refused {
            return Err(at.error("the name is used twice; give each its own"));
        }
    }
    Ok(())
}
