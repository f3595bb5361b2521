//! What one partner gets of the records for its hosts, and what is filled in for it.

use super::group::{DailyKey, Grouping};
use super::hosts::HostPattern;
use super::pattern::PathPattern;
use super::scope::Scopes;
use crate::base::record::{Record, Text};
use crate::base::uri;
use crate::format::transform::Substitution;

/// One way to turn the URI that a client asked for into the one that the upstream CDN knows.
#[derive(Clone, Debug)]
pub enum Rewrite {
    /// Both are a host and perhaps the start of a path, with no scheme.
    Prefix {
        from: String,
        to: String,
    },
    Replace(Substitution),
}

impl Rewrite {
    /// Returns whether it applied.
    fn apply(&self, original: &[u8], out: &mut Vec<u8>) -> bool {
        match self {
            Rewrite::Replace(substitution) => substitution.apply(original, out).is_some() && out != original,
            Rewrite::Prefix { from, to } => {
                let (scheme, rest) = original.split_at(uri::authority(original).map_or(0, |authority| authority.start));
                let Some((start, rest)) = rest.split_at_checked(from.len()) else { return false };
                let is_whole = from.ends_with('/') || rest.first().is_none_or(|byte| b"/?:".contains(byte));
                let applies = is_whole && start.eq_ignore_ascii_case(from.as_bytes());
                if applies {
                    out.extend([scheme, to.as_bytes(), rest].into_iter().flatten());
                }
                applies
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct CcidRule {
    pub host: Option<HostPattern>,
    pub path: Option<PathPattern>,
    pub ccid: String,
}

/// What one partner gets of the records for its hosts.
#[derive(Default)]
pub struct Rules {
    /// With none, every path is included.
    pub include: Vec<PathPattern>,
    pub exclude: Vec<PathPattern>,
    pub scopes: Option<Scopes>,
    pub ccids: Vec<CcidRule>,
    pub grouping: Grouping,
    /// Whether the grouping was chosen, and so also holds for a record that comes with a group.
    pub regroups: bool,
    pub rewrites: Vec<Rewrite>,
    pub hides_surrogate: bool,
}

/// One thread's memory for [`Rules::fill_in`].
#[derive(Default)]
pub struct Scratch {
    text: Vec<u8>,
    daily_key: DailyKey,
}

/// What the partner's rules make of a record.
pub struct Verdict {
    /// Whether its filters of paths, and its HostIndex, let the record through.
    pub is_admitted: bool,
    /// The logging metadata of the record's scope, if it has one.
    pub logging: Option<usize>,
}

impl Rules {
    /// Judges a record, and gives it the `ccid` of its host and path.
    #[inline(always)]
    pub fn judge(&self, record: &mut Record) -> Verdict {
        if self.include.is_empty() && self.exclude.is_empty() && self.ccids.is_empty() && self.scopes.is_none() {
            return Verdict { is_admitted: true, logging: None };
        }
        self.judge_by_path(record)
    }

    #[inline(never)]
    fn judge_by_path(&self, record: &mut Record) -> Verdict {
        let host = record.text(Text::Host);
        let path = path_of(record);
        let scope = self.scopes.as_ref().zip(host).and_then(|(scopes, host)| scopes.find(host, path));
        let is_admitted = passes(&self.include, &self.exclude, path) && (self.scopes.is_none() || scope.is_some());
        let rule = self.ccids.iter().find(|rule| {
            rule.host.as_ref().is_none_or(|pattern| pattern.matches(host))
                && rule.path.as_ref().is_none_or(|pattern| pattern.matches(path))
        });
        if let Some(ccid) = rule.map(|rule| &rule.ccid).or(scope.and_then(|scope| scope.ccid.as_ref())) {
            record.set_text(Text::Ccid, ccid.as_bytes());
        }
        Verdict { is_admitted, logging: scope.and_then(|scope| scope.logging) }
    }

    /// Fills in the rest of the partner's own view of a record that has been judged.
    #[inline]
    pub fn fill_in(&self, record: &mut Record, scratch: &mut Scratch) {
        if record.span(Text::GroupId).is_none() {
            self.grouping.apply(record, &mut scratch.daily_key);
        } else if self.regroups {
            self.grouping.regroup(record, &mut scratch.daily_key);
        }
        for rewrite in &self.rewrites {
            scratch.text.clear();
            if record.upstream_uri().is_some_and(|original| rewrite.apply(original, &mut scratch.text)) {
                record.set_text(Text::UpstreamUri, &scratch.text);
                break;
            }
        }
        if self.hides_surrogate {
            record.set_span(Text::ServerName, None);
            record.set_span(Text::ServerIp, None);
            // A URI that needs rewriting names the surrogate as its host.
            record.set_span(Text::Uri, record.span(Text::UpstreamUri).or(record.span(Text::Uri)));
        }
    }
}

pub(super) fn path_of(record: &Record) -> &[u8] {
    let uri = record.upstream_uri().unwrap_or_default();
    &uri[uri::path(uri)]
}

/// With nothing to `include`, every path is included.
pub(super) fn passes(include: &[PathPattern], exclude: &[PathPattern], path: &[u8]) -> bool {
    let any = |patterns: &[PathPattern]| patterns.iter().any(|pattern| pattern.matches(path));
    !any(exclude) && (include.is_empty() || any(include))
}
