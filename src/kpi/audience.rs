//! Who watched what (RFC 7937 section 2.2.5.5.2), in memory that does not grow with the logs.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::HashMap;
use serde::Serialize;

use crate::time::Nanos;

const TOP: usize = 10;
/// With more distinct URLs than this, the rarest are dropped and the leaders are counted again.
const MAX_CONTENTS: usize = 400_000;
/// How many leaders that second count is of.
const CANDIDATES: usize = 1000;
/// With more sessions than this, their figures are unknown.
const MAX_SESSIONS: usize = 1_700_000;
const MAX_AGENTS: usize = 100_000;
const MAX_NAME: usize = 256;

/// The first kind with a word that a user agent has, in lower case.
const TERMINALS: [(&str, &[&str]); 6] = [
    ("bot", &["bot", "crawler", "spider", "curl/", "wget/"]),
    (
        "tv",
        &[
            "apple tv",
            "appletv",
            "smart-tv",
            "smarttv",
            "android tv",
            "hbbtv",
            "roku",
            "tizen",
            "web0s",
            "crkey",
            "bravia",
        ],
    ),
    ("console", &["playstation", "xbox", "nintendo"]),
    ("tablet", &["ipad", "tablet", "kindle"]),
    ("phone", &["iphone", "android", "mobile"]),
    ("computer", &["windows", "macintosh", "x11", "cros"]),
];
const OTHER: usize = TERMINALS.len();

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Content {
    /// Without its query.
    pub url: String,
    pub requests: u64,
    pub bytes: u128,
}

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Insights {
    pub sessions: Option<u64>,
    pub max_simultaneous_sessions: Option<u64>,
    pub mean_simultaneous_sessions: Option<f64>,
    pub top_content: Vec<Content>,
    /// Requests by kind of terminal, with `unknown` for those with no user agent.
    pub terminals: BTreeMap<&'static str, u64>,
}

#[derive(Default)]
pub struct Audience {
    /// Texts are known by a 64-bit hash.
    hasher: foldhash::quality::RandomState,
    contents: HashMap<u64, Content>,
    has_dropped: bool,
    sessions: HashMap<u64, Range<Nanos>>,
    has_too_many_sessions: bool,
    agents: HashMap<u64, usize>,
    /// By [`TERMINALS`], and then other and unknown.
    terminals: [u64; OTHER + 2],
}

fn without_query(url: &[u8]) -> &[u8] {
    &url[..memchr::memchr(b'?', url).unwrap_or(url.len())]
}

fn name_of(url: &[u8]) -> String {
    String::from_utf8_lossy(&url[..url.len().min(MAX_NAME)]).into_owned()
}

impl Audience {
    #[inline]
    pub fn add_content(&mut self, url: &[u8], bytes: u64) {
        let (url, known) = (without_query(url), self.contents.len());
        let content = self.contents.entry(self.hasher.hash_one(url)).or_default();
        (content.requests, content.bytes) = (content.requests + 1, content.bytes + u128::from(bytes));
        // Most of a long tail is asked for once, and needs no name.
        if content.url.is_empty() && !self.has_dropped && (content.requests > 1 || known < CANDIDATES) {
            content.url = name_of(url);
        }
        if known >= MAX_CONTENTS {
            // Misra and Gries: taking the same from every count keeps the frequent ones ahead.
            let mut counts: Vec<u64> = self.contents.values().map(|content| content.requests).collect();
            let median = *counts.select_nth_unstable(known / 2).1;
            self.contents.retain(|_, content| {
                content.requests = content.requests.saturating_sub(median);
                content.requests > 0
            });
            self.has_dropped = true;
        }
    }

    /// Whether the leaders' counts are short. If so, every URL must be passed again, to [`Audience::recount`].
    pub fn begin_recount(&mut self) -> bool {
        if self.has_dropped {
            let mut leaders: Vec<(u64, u64)> =
                self.contents.iter().map(|(&key, content)| (content.requests, key)).collect();
            leaders.sort_unstable_by(|a, b| b.cmp(a));
            self.contents = leaders.into_iter().take(CANDIDATES).map(|(_, key)| (key, Content::default())).collect();
        }
        self.has_dropped
    }

    pub fn recount(&mut self, url: &[u8], bytes: u64) {
        let url = without_query(url);
        if let Some(content) = self.contents.get_mut(&self.hasher.hash_one(url)) {
            (content.requests, content.bytes) = (content.requests + 1, content.bytes + u128::from(bytes));
            if content.requests == 1 {
                content.url = name_of(url);
            }
        }
    }

    /// A session lasts from the start of its first request to the end of its last.
    pub fn add_session(&mut self, id: &[u8], request: Range<Nanos>) {
        self.has_too_many_sessions |= self.sessions.len() >= MAX_SESSIONS;
        if !self.has_too_many_sessions {
            let session = self.sessions.entry(self.hasher.hash_one(id)).or_insert(request.clone());
            *session = session.start.min(request.start)..session.end.max(request.end);
        }
    }

    #[inline]
    pub fn add_agent(&mut self, agent: Option<&[u8]>) {
        if self.agents.len() >= MAX_AGENTS {
            self.agents.clear();
        }
        let kind = agent.map_or(OTHER + 1, |agent| {
            *self.agents.entry(self.hasher.hash_one(agent)).or_insert_with(|| {
                let agent = String::from_utf8_lossy(agent).to_ascii_lowercase();
                TERMINALS.iter().position(|(_, words)| words.iter().any(|word| agent.contains(word))).unwrap_or(OTHER)
            })
        });
        self.terminals[kind] += 1;
    }

    /// `length` is that of the report's range.
    pub fn into_insights(self, length: Nanos) -> Insights {
        let mut top_content: Vec<Content> =
            self.contents.into_values().filter(|content| !content.url.is_empty()).collect();
        top_content.sort_unstable_by(|a, b| b.requests.cmp(&a.requests).then_with(|| a.url.cmp(&b.url)));
        top_content.truncate(TOP);
        let names = TERMINALS.iter().map(|(name, _)| *name).chain(["other", "unknown"]);
        let mut insights = Insights {
            top_content,
            terminals: names.zip(self.terminals).filter(|&(_, count)| count > 0).collect(),
            ..Insights::default()
        };
        if !self.sessions.is_empty() && !self.has_too_many_sessions {
            let (mut starts, mut ends): (Vec<Nanos>, Vec<Nanos>) =
                self.sessions.into_values().map(|session| (session.start, session.end)).unzip();
            let watched: f64 = starts.iter().zip(&ends).map(|(start, end)| (end - start) as f64).sum();
            starts.sort_unstable();
            ends.sort_unstable();
            let open_at =
                |(started, start): (usize, &Nanos)| (started + 1 - ends.partition_point(|end| end < start)) as u64;
            insights.sessions = Some(starts.len() as u64);
            insights.max_simultaneous_sessions = starts.iter().enumerate().map(open_at).max();
            insights.mean_simultaneous_sessions = (length > 0).then(|| watched / length as f64);
        }
        insights
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaders_are_counted_exactly_among_more_urls_than_are_kept() {
        let urls = || (0..500_000).map(|id| if id % 1000 == 0 { format!("/hit?{id}") } else { format!("/{id}") });
        let mut audience = Audience::default();
        urls().for_each(|url| audience.add_content(url.as_bytes(), 2));
        assert!(audience.begin_recount());
        urls().for_each(|url| audience.recount(url.as_bytes(), 2));
        assert_eq!(
            audience.into_insights(0).top_content[0],
            Content { url: "/hit".to_owned(), requests: 500, bytes: 1000 }
        );
    }
}
