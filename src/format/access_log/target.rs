//! Puts together the URL that a client asked for, from the parts that a server logged.

use super::defaults::Defaults;
use super::var::{CHOSEN, Quirk, Rank};
use crate::base::record::{Number, Record, Span, Text};
use crate::base::{scan, uri};

#[derive(Default)]
pub struct Target {
    pub request_line: Option<Span>,
    /// The path and query, or a whole URL.
    pub target: Option<Span>,
    pub path: Option<Span>,
    pub query: Option<Span>,
    pub host: Option<Span>,
    pub host_rank: Rank,
    pub https: Option<bool>,
    pub quirk: Option<Quirk>,
}

impl Target {
    /// Sets the record's URI and host, and its method and protocol if only the request line has them.
    #[inline]
    pub fn finish(&mut self, record: &mut Record, defaults: &Defaults) {
        self.split_request_line(record);
        if let Some(quirk) = self.quirk {
            self.undo(quirk, record, defaults);
        }
        self.compose_uri(record, defaults);
    }

    /// The same, with short cuts for the usual request.
    #[inline(always)]
    pub fn finish_usual(&mut self, record: &mut Record, defaults: &Defaults) {
        if self.quirk.is_some() {
            return self.finish(record, defaults);
        }
        if self.split_usual_request_line(record).is_none() {
            self.split_request_line(record);
        }
        if self.compose_usual_uri(record, defaults).is_none() {
            self.compose_uri(record, defaults);
        }
    }

    #[inline(always)]
    fn split_usual_request_line(&mut self, record: &mut Record) -> Option<()> {
        const METHOD: usize = "GET".len();
        const PROTOCOL: usize = "HTTP/1.1".len();
        let span = self.request_line?;
        let line = record.bytes(span);
        let version = line.strip_prefix(b"GET /")?.last_chunk::<{ PROTOCOL + 1 }>()?;
        let end = line.len();
        let is_usual = version.starts_with(b" HTTP/") && matches!(version, [.., b'0'..=b'9', b'.', b'0'..=b'9']);
        if !is_usual {
            return None;
        }
        self.target = self.target.or(Some(span.part(METHOD + 1..end - PROTOCOL - 1)));
        record.set_span(Text::Method, record.span(Text::Method).or(Some(span.part(0..METHOD))));
        record.set_span(Text::Protocol, record.span(Text::Protocol).or(Some(span.part(end - PROTOCOL..end))));
        Some(())
    }

    /// From a plain host, and a target that is a path.
    #[inline(always)]
    fn compose_usual_uri(&self, record: &mut Record, defaults: &Defaults) -> Option<()> {
        let target = self.target.filter(|&target| self.query.is_none() && record.bytes(target).starts_with(b"/"))?;
        let default_host = defaults.host.as_deref().unwrap_or_default().as_bytes();
        let host = self.host.map_or(default_host, |host| record.bytes(host));
        if host.is_empty() || !uri::is_plain_host(host) {
            return None;
        }
        let host_length = host.len();
        // The shorter is padded to the size of the longer, and the padding is cut off.
        let (scheme, scheme_length) = if self.is_https(record, defaults) { (b"https://", 8) } else { (b"http:// ", 7) };
        let uri = record.append(|buffer| {
            scan::push_start(scheme, scheme_length, buffer);
            match self.host {
                Some(host) => buffer.extend_from_within(host.range()),
                None => buffer.extend_from_slice(default_host),
            }
            buffer.extend_from_within(target.range());
        });
        record.set_span(Text::Host, Some(uri.part(scheme_length..scheme_length + host_length)));
        record.set_span(Text::Uri, Some(uri));
        Some(())
    }

    #[inline]
    fn is_https(&self, record: &Record, defaults: &Defaults) -> bool {
        self.https.unwrap_or(defaults.https || record.number(Number::ServerPort) == Some(443))
    }

    #[inline(never)]
    fn undo(&mut self, quirk: Quirk, record: &mut Record, defaults: &Defaults) {
        let Some(target) = self.target else {
            if quirk == Quirk::DecodedPath {
                self.path = self.path.map(|path| encode_path(record, path));
            }
            return;
        };
        let text = record.bytes(target);
        match quirk {
            Quirk::ErrorNote if text.starts_with(b"error:") => self.target = None,
            Quirk::AlwaysHttp if text.starts_with(b"http://") && self.is_https(record, defaults) => {
                let rest = target.part("http".len()..text.len());
                self.target = Some(record.append(|buffer| {
                    buffer.extend_from_slice(b"https");
                    buffer.extend_from_within(rest.range());
                }));
            }
            Quirk::AlwaysPort if let Some(authority) = uri::authority(text) => {
                let port: &[u8] =
                    if matches!(&text[..authority.start], b"https://" | b"wss://") { b":443" } else { b":80" };
                if text[authority.clone()].ends_with(port) {
                    let parts = [target.part(0..authority.end - port.len()), target.part(authority.end..text.len())];
                    self.target = Some(join(record, parts));
                }
            }
            _ => {}
        }
    }

    /// Takes what there is of `METHOD target HTTP/x`. Clients send anything, a TLS handshake included.
    fn split_request_line(&mut self, record: &mut Record) {
        let Some(span) = self.request_line else { return };
        let line = record.bytes(span);
        let Some(first_space) = line.iter().position(|&byte| byte == b' ') else { return };
        let version = line.iter().rev().take_while(|byte| matches!(byte, b'0'..=b'9' | b'.')).count();
        let has_protocol = line[first_space + 1..(line.len() - version)].ends_with(b" HTTP/");
        let last_space = line.len().saturating_sub(version + b" HTTP/".len());
        let method = &line[..first_space];
        let is_method = |byte: &u8| {
            byte.is_ascii_uppercase() || b"-_".contains(byte) || (has_protocol && byte.is_ascii_alphanumeric())
        };
        if !method.iter().all(is_method) {
            return;
        }
        let has_method = !matches!(method, b"" | b"-");
        let end = if has_protocol { last_space } else { line.len() };
        let start = (first_space + 1..end).find(|&at| line[at] != b' ').unwrap_or(end);
        let target = &line[start..end];
        let length = line.len();
        if self.target.is_none() && !matches!(target, b"" | b"-") {
            self.target = Some(span.part(start..end));
        }
        if has_method && record.span(Text::Method).is_none() {
            record.set_span(Text::Method, Some(span.part(0..first_space)));
        }
        if has_protocol && record.span(Text::Protocol).is_none() {
            record.set_span(Text::Protocol, Some(span.part(last_space + 1..length)));
        }
    }

    /// Builds the effective request URI (RFC 7230 section 5.5), and finds the host to route by.
    fn compose_uri(&self, record: &mut Record, defaults: &Defaults) {
        let (target, own_authority) =
            self.target.or(self.path).map(|target| without_credentials(record, target)).unzip();
        let own_authority = own_authority.flatten();
        let logged_host = self.host.filter(|&host| record.bytes(host) != b"_");
        let chosen_host = logged_host.filter(|_| self.host_rank == CHOSEN);
        let authority = chosen_host
            .or(own_authority.filter(|authority| !authority.range().is_empty()))
            .or(logged_host)
            .or_else(|| defaults.host.as_ref().map(|host| record.store(host.as_bytes())));
        if let Some(authority) = authority {
            record.set_host_from(authority);
        }
        let Some(target) = target else { return };
        // Traffic Server logs a path without its first slash.
        let lacks_slash = self.target.is_none() && own_authority.is_none() && !record.bytes(target).starts_with(b"/");
        let authority = authority.filter(|_| lacks_slash || record.bytes(target).starts_with(b"/"));
        let query = self.query.filter(|_| !record.bytes(target).contains(&b'?'));
        if authority.is_none() && query.is_none() && !lacks_slash {
            return record.set_span(Text::Uri, Some(target));
        }
        let https = self.is_https(record, defaults);
        let uri = record.append(|buffer| {
            if let Some(authority) = authority {
                buffer.extend_from_slice(if https { b"https://" } else { b"http://" });
                buffer.extend_from_within(authority.range());
            }
            if lacks_slash {
                buffer.push(b'/');
            }
            buffer.extend_from_within(target.range());
            if let Some(query) = query {
                if buffer.get(query.range().start) != Some(&b'?') {
                    buffer.push(b'?');
                }
                buffer.extend_from_within(query.range());
            }
        });
        record.set_span(Text::Uri, Some(uri));
    }
}

fn join(record: &mut Record, parts: [Span; 2]) -> Span {
    record.append(|buffer| parts.iter().for_each(|part| buffer.extend_from_within(part.range())))
}

/// Encodes what no path can hold as it is. A query that follows the path was never decoded.
fn encode_path(record: &mut Record, span: Span) -> Span {
    let is_unsafe = |byte: u8| !byte.is_ascii_graphic() || matches!(byte, b'%' | b'#');
    let text = record.bytes(span);
    let length = memchr::memchr(b'?', text).unwrap_or(text.len());
    if !text[..length].iter().copied().any(is_unsafe) {
        return span;
    }
    let mut encoded = Vec::new();
    uri::percent_encode(&text[..length], is_unsafe, &mut encoded);
    encoded.extend_from_slice(&text[length..]);
    record.store(&encoded)
}

/// An effective request URI has no `user:password@` (RFC 7230 section 2.7.1), whatever the client sent.
/// Returns the target without it, and the target's authority if it has one.
fn without_credentials(record: &mut Record, target: Span) -> (Span, Option<Span>) {
    let text = record.bytes(target);
    let Some(authority) = uri::authority(text) else { return (target, None) };
    let Some(user) = memchr::memrchr(b'@', &text[authority.clone()]).map(|at| at + 1) else {
        return (target, Some(target.part(authority)));
    };
    let parts = [target.part(0..authority.start), target.part(authority.start + user..text.len())];
    let target = join(record, parts);
    (target, Some(target.part(authority.start..authority.end - user)))
}
