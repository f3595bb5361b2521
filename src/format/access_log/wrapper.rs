//! Takes off what container runtimes and syslog put around a server's line.

use super::line::{MAX_LINE, MAX_REPEATS, Reason, trim, trim_start};
use super::state::{Fragments, Stream};
use super::syslog;
use crate::base::json::{self, Scanner, Token};
use crate::base::time;

/// Docker splits a line every 16 KiB. A shorter entry with no line feed is whole: some tools strip the line feed.
const SHORTEST_DOCKER_FRAGMENT: usize = 16_000;

/// A server's line, out of its wrappers.
pub struct Message<'l> {
    pub text: &'l [u8],
    /// The same with its prefixes, which a format may have made itself.
    pub with_prefixes: &'l [u8],
    /// How many lines it stands for.
    pub count: u32,
    /// The container's stream that it was written to.
    pub stream: Option<Stream>,
    /// The part of it that earlier lines of the log held.
    pub earlier: &'l [u8],
}

impl Message<'_> {
    pub fn is_wrapped(&self) -> bool {
        self.stream.is_some() || self.has_prefix()
    }

    pub fn has_prefix(&self) -> bool {
        self.text.len() < self.with_prefixes.len()
    }
}

/// A quick test that nearly every line fails which begins with an address, a count of seconds, a name or a JSON key.
#[inline(always)]
pub fn may_be_wrapped(line: &[u8]) -> bool {
    match line {
        [b'0'..=b'9', _, _, _, fifth, ..] => matches!(fifth, b'-' | b'/'),
        [b'{', key @ ..] if key.starts_with(b"\"") => is_docker_key(key),
        [b'a'..=b'z' | b'A'..=b'Z', ..] => has_container_name(line) || syslog::prefix_length(line).is_some(),
        _ => true,
    }
}

/// It is the only wrapper that a line may have which fails [`may_be_wrapped`].
pub fn has_container_name(line: &[u8]) -> bool {
    after_container_name(line).is_some()
}

/// Whether an entry of Docker's may begin with the key at the start of `text`.
#[inline]
fn is_docker_key(text: &[u8]) -> bool {
    text.starts_with(b"\"log\"") || text.starts_with(b"\"stream\"") || text.starts_with(b"\"attrs\"")
}

/// Returns nothing for a fragment, which it adds to `fragments`. `joined` is scratch space.
pub fn unwrap<'l>(
    line: &'l [u8],
    fragments: &mut Fragments,
    joined: &'l mut Vec<u8>,
) -> Result<Option<Message<'l>>, Reason> {
    let line = trim_start(line);
    joined.clear();
    let Some(entry) = cri_entry(line, joined).or_else(|| docker_entry(line, joined)) else {
        return without_prefixes(line).map(Some);
    };
    let earlier = fragments.of(entry.stream);
    if entry.is_fragment {
        earlier.extend_from_slice(joined);
        // One byte too many is enough for the line to be rejected at its end.
        earlier.truncate(MAX_LINE + 1);
        return Ok(None);
    }
    let earlier_length = earlier.len();
    joined.splice(..0, std::mem::take(earlier));
    if joined.len() > MAX_LINE {
        return Err(Reason::TooLong);
    }
    Ok(Some(Message { stream: Some(entry.stream), earlier: &joined[..earlier_length], ..without_prefixes(joined)? }))
}

struct Entry {
    stream: Stream,
    is_fragment: bool,
}

fn stream(name: &[u8]) -> Option<Stream> {
    match name {
        b"stdout" => Some(Stream::Stdout),
        b"stderr" => Some(Stream::Stderr),
        _ => None,
    }
}

/// Reads Kubernetes' `TIME STREAM TAG TEXT` into `text`. The tag is `P` for a fragment, and `F` for a line's end.
fn cri_entry(line: &[u8], text: &mut Vec<u8>) -> Option<Entry> {
    let (_, length) = time::iso_prefix(line)?;
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    let mut words = line.get(length..)?.strip_prefix(b" ")?.splitn(3, |&byte| byte == b' ');
    let stream = stream(words.next()?)?;
    let is_fragment = match words.next()? {
        [b'P'] | [b'P', b':', ..] => true,
        [b'F'] | [b'F', b':', ..] => false,
        _ => return None,
    };
    text.extend_from_slice(words.next().unwrap_or_default());
    Some(Entry { stream, is_fragment })
}

/// Reads an entry of Docker's `json-file` driver into `text`.
fn docker_entry(line: &[u8], text: &mut Vec<u8>) -> Option<Entry> {
    let first_key = line.strip_prefix(b"{")?.trim_ascii_start();
    if !is_docker_key(first_key) {
        return None;
    }
    let mut log = None;
    let mut named_stream = None;
    let mut scanner = Scanner::new(line);
    let read = scanner.object(|scanner, key| {
        match (key, scanner.value()?) {
            (b"log", Token::String(value)) => log = Some(value),
            (b"stream", Token::String(value)) => named_stream = stream(value),
            _ => {}
        }
        Ok::<(), json::Error>(())
    });
    read.and_then(|()| scanner.end()).ok()?;
    let stream = named_stream?;
    json::unescape(log?, text);
    let is_ended = text.pop_if(|last| *last == b'\n').is_some();
    Some(Entry { stream, is_fragment: !is_ended && text.len() >= SHORTEST_DOCKER_FRAGMENT })
}

fn without_prefixes(line: &[u8]) -> Result<Message<'_>, Reason> {
    let with_prefixes = trim(line);
    let mut text = with_prefixes;
    text = after_container_name(text).unwrap_or(text);
    text = after_docker_time(text).unwrap_or(text);
    let mut count = 1;
    if let Some(length) = syslog::prefix_length(text) {
        text = &text[length..];
        if let Some((repeats, repeated)) = repetition(text) {
            count = u32::try_from(repeats).ok().filter(|&count| count <= MAX_REPEATS).ok_or(Reason::TooManyRepeats)?;
            text = repeated;
        }
    }
    Ok(Message { text: trim(text), with_prefixes, count, stream: None, earlier: b"" })
}

fn after_colour(text: &[u8]) -> &[u8] {
    let end = text.strip_prefix(b"\x1b[").and_then(|code| memchr::memchr(b'm', code));
    end.map_or(text, |end| &text[end + 3..])
}

/// After Compose's `web-1  | `, or the `[pod/web/nginx] ` of `kubectl logs --prefix`.
fn after_container_name(line: &[u8]) -> Option<&[u8]> {
    if line.starts_with(b"[pod/") {
        return Some(&line[memchr::memmem::find(line, b"] ")? + 2..]);
    }
    let line = after_colour(line);
    let length = line.iter().position(|byte| !(byte.is_ascii_alphanumeric() || b"_.-".contains(byte)))?;
    let after_name = line[length..].strip_prefix(b" ").filter(|_| length > 0)?;
    let after_bar = after_colour(after_name.trim_ascii_start().strip_prefix(b"|")?);
    if after_bar.is_empty() { Some(after_bar) } else { after_bar.strip_prefix(b" ").map(after_colour) }
}

/// After the time that `--timestamps` adds, which always has nine decimals.
fn after_docker_time(line: &[u8]) -> Option<&[u8]> {
    let (_, length) = time::iso_prefix(line)?;
    let rest = line[length..].strip_prefix(b" ").filter(|_| length == "2000-01-01T00:00:00.000000000Z".len())?;
    // A syslog prefix can begin with such a time too.
    (line[length - 1] == b'Z' && syslog::prefix_length(line).is_none()).then_some(rest)
}

/// The count and the text of rsyslog's `message repeated 3 times: [ text]`.
fn repetition(message: &[u8]) -> Option<(u64, &[u8])> {
    let rest = message.strip_prefix(b"message repeated ")?;
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let text = rest[digits..].strip_prefix(b" times: [")?;
    let count = time::parse_integer(&rest[..digits]).filter(|&count| count > 0)?;
    Some((count, text.strip_suffix(b"]").unwrap_or(text)))
}
