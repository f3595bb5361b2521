//! What one line of a log turns out to be.

use std::io::{self, BufRead, Read};

use serde::{Deserialize, Serialize};

/// The longest line that is read. A longer one is rejected.
pub const MAX_LINE: usize = 1 << 20;
/// The most requests that one `message repeated N times` may stand for.
pub const MAX_REPEATS: u32 = 10_000;

#[derive(Debug, PartialEq, Eq)]
pub enum Line {
    Request,
    /// This many equal requests, which a syslog daemon wrote as one line.
    Repeated(u32),
    /// Requests that no client made. They are counted, and not billed.
    Hop {
        hop: Hop,
        count: u32,
    },
    /// The start of a line that a container runtime split. The line is counted when its end comes.
    Fragment,
    /// A header, a blank line or a server's notice.
    Skipped,
    Rejected(Reason),
}

/// A kind of request that a CDN makes itself.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    schemars::JsonSchema,
    strum::Display,
    strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Hop {
    /// From one cache to its shield, its parent or the origin.
    Shield,
    /// From a script at the edge, such as a Cloudflare Worker.
    Subrequest,
    /// From the server itself, such as a plugin's fetch, a purge or a health check.
    Internal,
}

/// How many requests of each [`Hop`] were left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct HopCounts {
    shield: u64,
    subrequest: u64,
    internal: u64,
}

impl HopCounts {
    pub fn add(&mut self, hop: Hop, count: u64) {
        match hop {
            Hop::Shield => self.shield += count,
            Hop::Subrequest => self.subrequest += count,
            Hop::Internal => self.internal += count,
        }
    }

    pub fn named(self) -> [(Hop, u64); 3] {
        [(Hop::Shield, self.shield), (Hop::Subrequest, self.subrequest), (Hop::Internal, self.internal)]
    }

    pub fn total(self) -> u64 {
        self.shield + self.subrequest + self.internal
    }

    pub fn is_empty(&self) -> bool {
        *self == HopCounts::default()
    }
}

/// Why a line could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("the line is over the limit of 1 MiB")]
    TooLong,
    #[error("it has a CR inside it; if lines end in a bare CR, convert them with `tr '\\r' '\\n'`")]
    CarriageReturn,
    #[error("the file is UTF-16; convert it to UTF-8 with `iconv -f UTF-16 -t UTF-8`")]
    Utf16,
    #[error("the JSON is not one object to a line; convert it with `jq -c 'if type == \"array\" then .[] else . end'`")]
    SpreadJson,
    #[error("it stands for more than {MAX_REPEATS} requests; turn off rsyslog's RepeatedMsgReduction")]
    TooManyRepeats,
    #[error("column {column}: expected {expected}{}", nearest.map(|name| format!(" (nearest format: {name})")).unwrap_or_default())]
    Mismatch { column: usize, expected: String, nearest: Option<&'static str> },
    #[error("two readings fit this log, {} and {}: {}; set the right one in the config", .0.settings[0], .0.settings[1], .0.difference)]
    TwoReadings(Box<Readings>),
}

/// Two ways to read a log that bill it differently.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Readings {
    /// Each as the setting that would select it.
    pub settings: [String; 2],
    pub difference: String,
}

/// A line without what editors and crashes add: a byte order mark, NUL bytes, a CR, trailing spaces.
#[inline]
pub fn trim(line: &[u8]) -> &[u8] {
    let mut line = trim_start(line);
    while let [rest @ .., b'\r' | b' '] = line {
        line = rest;
    }
    if line.iter().all(|&byte| byte == b'\t') { b"" } else { line }
}

#[inline]
pub fn trim_start(mut line: &[u8]) -> &[u8] {
    while let [0 | b' ' | b'\r', rest @ ..] | [0xEF, 0xBB, 0xBF, rest @ ..] = line {
        line = rest;
    }
    line
}

/// Takes about a chunk of whole lines. Of an over-long line it keeps just enough for the line to be rejected.
pub fn take_lines(input: &mut impl BufRead, text: &mut Vec<u8>) -> io::Result<()> {
    while let zeros @ 1.. = input.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
        input.consume(zeros);
    }
    let available = input.fill_buf()?;
    // A hole of NUL bytes ends a line, and the next call passes over it.
    let hole = memchr::memmem::find(available, &[0; 8]);
    let length = hole.or_else(|| memchr::memrchr(b'\n', available).map(|at| at + 1)).unwrap_or(0);
    text.extend_from_slice(&available[..length]);
    input.consume(length);
    if length == 0 && input.take(MAX_LINE as u64 + 1).read_until(b'\n', text)? > MAX_LINE && !text.ends_with(b"\n") {
        input.skip_until(b'\n')?;
    }
    Ok(())
}
