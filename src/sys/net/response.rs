//! An answer from a server that is not trusted to stop, or to be brief.

use std::io::{Read, Write};
use std::time::{Duration, SystemTime};

use reqwest::StatusCode;
use reqwest::header::{CONTENT_ENCODING, DATE, HeaderName, RETRY_AFTER};
use url::Url;

use super::pace::Pace;
use super::runtime::runtime;
use crate::sys::error::{Doing, Error, Kind, Result, with_causes};

const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub struct Response {
    inner: reqwest::Response,
    /// Its URL, for people.
    name: String,
    timeout: Duration,
}

/// The pause that an answer asks for, given its status and its `Retry-After` and `Date` (RFC 9110 section 10.2.3).
pub fn asked_pause(status: u16, retry_after: Option<&str>, date: Option<&str>) -> Option<Duration> {
    let value = retry_after.filter(|_| matches!(status, 429 | 503))?.trim();
    let pause = if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) {
        value.parse().map_or(LONGEST_WAIT, Duration::from_secs)
    } else {
        // A date is by the server's clock, which may not agree with ours.
        let now = date.and_then(|date| httpdate::parse_http_date(date).ok()).unwrap_or_else(SystemTime::now);
        httpdate::parse_http_date(value).ok()?.duration_since(now).unwrap_or_default()
    };
    Some(pause.clamp(SHORTEST_WAIT, LONGEST_WAIT))
}

impl Response {
    pub(super) fn new(inner: reqwest::Response, name: String, timeout: Duration) -> Response {
        Response { inner, name, timeout }
    }

    pub fn status(&self) -> StatusCode {
        self.inner.status()
    }

    /// Where it came from, after any redirect.
    pub fn url(&self) -> &Url {
        self.inner.url()
    }

    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.inner.headers().get(name)?.to_str().ok()
    }

    pub fn headers(&self) -> &reqwest::header::HeaderMap {
        self.inner.headers()
    }

    pub fn is_gone(&self) -> bool {
        matches!(self.status(), StatusCode::NOT_FOUND | StatusCode::GONE)
    }

    fn summary(&self) -> String {
        format!("{} answers {}", self.name, self.status())
    }

    /// The error to return if the server has asked for a pause.
    pub fn busy(&self) -> Option<Error> {
        let pause = asked_pause(self.status().as_u16(), self.header(RETRY_AFTER), self.header(DATE))?;
        Some(Error { kind: Kind::Busy(pause), message: self.summary() })
    }

    /// Fails unless the status is 200.
    pub fn ok(self) -> Result<Response> {
        let message = self.summary();
        match self.status().as_u16() {
            200 => Ok(self),
            401 | 403 => {
                Err(Error::needs_operator(message + "; check the URL, and ask its operator to admit this client"))
            }
            407 => Err(Error::needs_operator(message + "; check the `username` and `password` of `connect.proxy`")),
            408 | 429 | 500.. => Err(self.busy().unwrap_or_else(|| Error::passing(message))),
            _ => Err(Error::needs_operator(message + "; check the URL")),
        }
    }

    /// Writes the body as it comes, still compressed if it is.
    pub fn copy_to(self, out: &mut dyn Write) -> Result<()> {
        let Response { mut inner, name, timeout } = self;
        let mut pace = Pace::new(timeout);
        loop {
            let next = runtime()?.block_on(async { tokio::time::timeout(timeout, inner.chunk()).await });
            let next = next.map_err(|_| Error::passing(format!("cannot read {name}: nothing came in {timeout:?}")))?;
            let broken = |error: reqwest::Error| format!("cannot read {name}: {}", with_causes(&error.without_url()));
            let Some(chunk) = next.map_err(broken).map_err(Error::passing)? else { return Ok(()) };
            out.write_all(&chunk).doing("store", &name)?;
            pace.note(chunk.len(), &name)?;
        }
    }

    /// The whole body, decompressed, if it is at most `limit` bytes.
    pub fn bytes(self, limit: usize) -> Result<Vec<u8>> {
        let url = self.name.clone();
        let is_compressed =
            self.header(CONTENT_ENCODING).is_some_and(|coding| coding.to_ascii_lowercase().contains("gzip"));
        let too_large = || Error::needs_operator(format!("{url} is over the limit of {} MiB", limit >> 20));
        let mut body = Bounded { bytes: Vec::new(), limit };
        self.copy_to(&mut body).map_err(|error| if body.bytes.len() > limit { too_large() } else { error })?;
        if !is_compressed {
            return Ok(body.bytes);
        }
        let mut unpacked = Vec::new();
        let read = flate2::read::MultiGzDecoder::new(&body.bytes[..]).take(limit as u64 + 1).read_to_end(&mut unpacked);
        read.map_err(|error| Error::passing(format!("{url} is not the gzip that it claims to be: {error}")))?;
        if unpacked.len() > limit { Err(too_large()) } else { Ok(unpacked) }
    }
}

struct Bounded {
    bytes: Vec<u8>,
    limit: usize,
}

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.bytes.extend_from_slice(bytes);
        if self.bytes.len() > self.limit { Err(std::io::ErrorKind::FileTooLarge.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_is_read_in_either_form_by_the_servers_clock_and_is_bounded() {
        let date = Some("Fri, 31 Dec 1999 23:58:59 GMT");
        for (status, value, seconds) in [
            (429, "120", Some(120)),
            (503, "Fri, 31 Dec 1999 23:59:59 GMT", Some(60)),
            (503, "Friday, 31-Dec-99 23:59:59 GMT", Some(60)),
            (503, "Fri, 31 Dec 1999 23:00:00 GMT", Some(1)),
            (429, "0", Some(1)),
            (429, "99999999999999999999999", Some(3600)),
            (429, "-5", None),
            (429, "", None),
            (404, "120", None),
        ] {
            assert_eq!(asked_pause(status, Some(value), date), seconds.map(Duration::from_secs), "{value}");
        }
    }
}
