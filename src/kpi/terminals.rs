//! The kind of terminal that a user agent stands for.

use foldhash::HashMap;

const MAX_AGENTS: usize = 20_000;

/// The first kind with a word that a user agent has, in lower case.
const KINDS: [(&str, &[&str]); 6] = [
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

/// It remembers the agents that it has seen, by their keys.
#[derive(Default)]
pub struct Terminals(HashMap<u64, &'static str>);

impl Terminals {
    pub fn kind(&mut self, agent: &[u8]) -> &'static str {
        if self.0.len() >= MAX_AGENTS {
            self.0.clear();
        }
        self.0.entry(super::key(agent)).or_insert_with(|| {
            let agent = String::from_utf8_lossy(agent).to_ascii_lowercase();
            let found = KINDS.iter().find(|(_, words)| words.iter().any(|word| agent.contains(word)));
            found.map_or("other", |(kind, _)| kind)
        })
    }
}
