//! Host patterns, and a table that finds their owners in time that does not grow with their number.

use foldhash::HashMap;

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HostPattern {
    /// `*`: every record, with a host or without.
    Any,
    /// `*.example.com`, kept as `.example.com`: every name below it, at any depth.
    Below(String),
    Exact(String),
}

#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not a host pattern; write a name with no scheme or port, `*.example.com` or `*`")]
pub struct NotAHostPattern(String);

impl std::str::FromStr for HostPattern {
    type Err = NotAHostPattern;

    fn from_str(text: &str) -> Result<HostPattern, NotAHostPattern> {
        let lower = text.trim().trim_end_matches('.').to_ascii_lowercase();
        let name = lower.strip_prefix("*.").unwrap_or(&lower);
        let is_name =
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        match lower.strip_prefix('*') {
            Some("") => Ok(HostPattern::Any),
            Some(suffix) if is_name => Ok(HostPattern::Below(suffix.to_owned())),
            None if is_name || (name.starts_with('[') && name.ends_with(']')) => Ok(HostPattern::Exact(lower)),
            _ => Err(NotAHostPattern(text.to_owned())),
        }
    }
}

impl std::fmt::Display for HostPattern {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            HostPattern::Any => write!(formatter, "*"),
            HostPattern::Below(suffix) => write!(formatter, "*{suffix}"),
            HostPattern::Exact(name) => write!(formatter, "{name}"),
        }
    }
}

impl HostPattern {
    /// `host` is in lower case.
    pub fn matches(&self, host: Option<&[u8]>) -> bool {
        match self {
            HostPattern::Any => true,
            HostPattern::Below(suffix) => host.is_some_and(|host| host.ends_with(suffix.as_bytes())),
            HostPattern::Exact(name) => host == Some(name.as_bytes()),
        }
    }
}

#[derive(Default)]
pub struct Hosts {
    any: Vec<usize>,
    below: HashMap<Box<[u8]>, Vec<usize>>,
    exact: HashMap<Box<[u8]>, Vec<usize>>,
}

impl Hosts {
    pub fn add(&mut self, pattern: &HostPattern, owner: usize) {
        match pattern {
            HostPattern::Any => &mut self.any,
            HostPattern::Below(suffix) => self.below.entry(suffix.as_bytes().into()).or_default(),
            HostPattern::Exact(name) => self.exact.entry(name.as_bytes().into()).or_default(),
        }
        .push(owner);
    }

    /// The owners of `host`, each once. `room` is scratch space.
    #[inline]
    pub fn find<'o>(&'o self, host: Option<&[u8]>, room: &'o mut Vec<usize>) -> &'o [usize] {
        if self.any.len() <= 1 && self.exact.is_empty() && self.below.is_empty() {
            return &self.any;
        }
        self.gather(host, room);
        room
    }

    fn gather(&self, host: Option<&[u8]>, owners: &mut Vec<usize>) {
        owners.clone_from(&self.any);
        if let Some(host) = host {
            owners.extend(self.exact.get(host).into_iter().flatten());
            if !self.below.is_empty() {
                // A DNS name has at most 253 bytes, so a longer host cannot make this slow.
                let host = &host[host.len().saturating_sub(254)..];
                owners.extend(memchr::memchr_iter(b'.', host).filter_map(|dot| self.below.get(&host[dot..])).flatten());
            }
        }
        if owners.len() > 1 {
            owners.sort_unstable();
            owners.dedup();
        }
    }
}
