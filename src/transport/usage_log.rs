//! Posts a file of cache hits as usage reports.
//!
//! Which lines are in a report is saved before it is posted. So a retry sends the same bytes under the same
//! `Idempotency-Key`, whatever has become of the endpoint's limit on size.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use url::{Origin, Url};

use super::connector::{self, Connector, Parcel, Sink, Undeliverable};
use crate::config::plan::{Access, Endpoint, Surroundings, Transport};
use crate::format::document::{self, Node};
use crate::format::metadata::Secret;
use crate::format::usage::{self, Summed};
use crate::sys::disk;
use crate::sys::error::{Doing, Error, Result};
use crate::sys::net::{Client, Response};
use crate::sys::secrets;

/// How many lines a report has, until an endpoint calls that too large.
const MOST_LINES: usize = 4096;

pub struct UsageLog;

impl Transport for UsageLog {
    fn name(&self) -> &'static str {
        "usage-reports"
    }

    /// No metadata can ask for it.
    fn types(&self) -> &'static [&'static str] {
        &[]
    }

    /// `node` is a partner's `usage-reports`.
    fn read(&self, node: &Node, surroundings: &Surroundings) -> Result<Vec<Endpoint>, document::Error> {
        let read_url = |node: &Node| node.check(surroundings.access.check_url(&node.text()?));
        let url = read_url(&node.get("endpoint"))?;
        let mut origins = vec![url.origin()];
        for other in node.get("origins").items() {
            origins.push(read_url(&other)?.origin());
        }
        let token = node.get("token").optional(|token| surroundings.secrets.read(token))?;
        Ok(vec![connector::endpoint(url.to_string(), Settings { url, origins, token })])
    }
}

struct Settings {
    url: Url,
    /// Those that a logged link may lead to.
    origins: Vec<Origin>,
    token: Option<Secret>,
}

impl Connector for Settings {
    fn sink(&self, access: &Access, _: &str) -> Result<Box<dyn Sink>> {
        let token = self.token.as_ref().map(|token| secrets::resolve_text(token, access)).transpose()?;
        Ok(Box::new(Reporter {
            client: Client::new(&access.connect)?,
            url: self.url.clone(),
            origins: self.origins.clone(),
            authorization: token.map(|token| format!("Bearer {token}")),
        }))
    }
}

struct Reporter {
    client: Client,
    url: Url,
    origins: Vec<Origin>,
    authorization: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Progress {
    /// How many lines have been dealt with.
    done: usize,
    /// The most lines that the next report has.
    size: usize,
    /// The lines that were too large even alone.
    refused: Vec<usize>,
}

impl Reporter {
    fn post(&self, url: &Url, key: &str, body: Vec<u8>) -> Result<Response> {
        let mut headers = vec![("content-type", usage::MEDIA_TYPE), ("idempotency-key", key)];
        headers.extend(self.authorization.as_deref().map(|value| ("authorization", value)));
        self.client.post(url.as_str(), &headers, body)
    }

    /// Posts lines that share a target. Returns false if they are too many.
    fn report(&self, name: &str, lines: &[Summed]) -> Result<bool> {
        let is_allowed =
            |url: &&Url| self.origins.contains(&url.origin()) && url.username().is_empty() && url.password().is_none();
        let url = lines[0].target.as_ref().filter(is_allowed).unwrap_or(&self.url);
        let body: String = lines.iter().map(|summed| format!("{}\n", serde_json::json!(summed.line))).collect();
        let key = hex::encode(&Sha256::new().chain_update(name).chain_update(&body).finalize()[..16]);
        let response = self.post(url, &key, body.into_bytes())?;
        match response.status().as_u16() {
            200..300 => Ok(true),
            413 => Ok(false),
            _ => Err(refusal(response)),
        }
    }
}

fn refusal(response: Response) -> Error {
    let status = response.status().as_u16();
    let message = format!("{} answers {}", response.url(), response.status());
    match status {
        408 | 429 | 500.. => response.busy().unwrap_or_else(|| Error::passing(message)),
        401 | 403 => Error::needs_operator(message + "; check the `token` or the certificate"),
        _ => {
            let said = String::from_utf8_lossy(&response.bytes(64 << 10).unwrap_or_default()).into_owned();
            Error::needs_operator(format!(
                "{message}: {:.200}; check the `endpoint`",
                said.trim().escape_debug().to_string()
            ))
        }
    }
}

impl Sink for Reporter {
    /// An empty report counts nothing, and shows whether the sender is known.
    fn probe(&mut self) -> Result<String> {
        let response = self.post(&self.url, &crate::sys::random::new_id()?, Vec::new())?;
        match response.status().as_u16() {
            200..300 | 400 => Ok("the endpoint knows this sender".to_owned()),
            _ => Err(refusal(response)),
        }
    }

    fn commit(&mut self, parcel: &Parcel) -> Result<Undeliverable> {
        let text = std::fs::read(parcel.path).doing("read", parcel.path.display())?;
        let records: Vec<&[u8]> = text.split(|&byte| byte == b'\n').filter(|record| !record.is_empty()).collect();
        let Ok(Some(record_type)) = parcel.description.resolve(&[]) else {
            return Err(Error::needs_operator(format!(
                "{} was made for another transport, and cannot go as a usage report; give it up with `cdnilog abandon`",
                parcel.path.display()
            )));
        };
        let chosen = records.iter().copied().enumerate();
        let (lines, mut unfit) = usage::sum(
            &record_type,
            chosen.filter(|(place, _)| parcel.only.is_empty() || parcel.only.binary_search(place).is_ok()),
        );
        let saved = Progress::deserialize(parcel.progress).ok();
        let mut progress = saved.unwrap_or(Progress { done: 0, size: MOST_LINES, refused: Vec::new() });
        while let Some(rest @ [first, ..]) = lines.get(progress.done..) {
            let count = rest.iter().take(progress.size).take_while(|line| line.target == first.target).count();
            let name = format!("{} {}", parcel.description.id.as_deref().unwrap_or_default(), first.places[0]);
            match (self.report(&name, &rest[..count])?, count) {
                (true, _) => progress.done += count,
                (false, 1) => {
                    progress.refused.push(progress.done);
                    progress.done += 1;
                    progress.size = MOST_LINES;
                }
                (false, _) => progress.size = count / 2,
            }
            disk::crash_point("report-posted");
            (parcel.save_progress)(serde_json::json!(progress))?;
        }
        unfit.extend(progress.refused.iter().filter_map(|&line| lines.get(line)).flat_map(|line| &line.places));
        unfit.sort_unstable();
        Ok(unfit.into_iter().map(|place| (place, records[place].to_vec())).collect())
    }
}
