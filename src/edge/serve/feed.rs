//! The subscription document and the archives of a feed.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use sha2::{Digest, Sha256};

use super::visit::Visit;
use crate::base::time::SECOND;
use crate::config::plan::{Delivery, Destination};
use crate::format::atom::{self, Page, Published};
use crate::format::container::sidecar_name;
use crate::state::ledger::{File, StreamId};
use crate::sys::error::Result;

pub(super) const IMMUTABLE: &str = "private, max-age=31536000, immutable";

#[derive(Clone, Copy)]
enum PageKind {
    Archive,
    /// With the first page that has a file which has not expired.
    Subscription {
        first_live: u64,
    },
}

impl Visit<'_> {
    /// The partner's feed, and its stream once the exporter has made that.
    pub(super) fn feed(&self) -> Result<Option<(&Destination, Option<StreamId>)>> {
        let destinations = &self.plan.destinations[self.partner.destinations.clone()];
        let Some(feed) = destinations.iter().find(|destination| matches!(destination.delivery, Delivery::Feed { .. }))
        else {
            return Ok(None);
        };
        Ok(Some((feed, self.state.ledger.read(|db| db.stream_id(&feed.partner, &feed.name))?)))
    }

    /// `query` is from [`archive_query`].
    fn page(&self, feed: &Destination, query: &str, number: u64, files: &[File], kind: PageKind) -> String {
        let url = format!("{}/feeds/{}", self.base, feed.partner);
        let node = &feed.packaging.node;
        let is_archive = matches!(kind, PageKind::Archive);
        let links_back = match kind {
            PageKind::Archive => number > 1,
            PageKind::Subscription { first_live } => (1..number).contains(&first_live),
        };
        let archive = |number: u64| format!("{url}/archive/{number}{query}");
        let mut links =
            vec![("self", if is_archive { archive(number) } else { url.clone() }), ("current", url.clone())];
        links.extend(links_back.then(|| ("prev-archive", archive(number - 1))));
        let published = |file: &File| {
            let name = file_name(file);
            Published {
                uuid: file.id.clone(),
                title: format!("CDNI Logging File {} for {}", file.sequence, feed.partner),
                summary: format!("{} records; SHA-256 {}", file.extent.records, file.sha256),
                updated: file.sealed.0,
                url: format!("{url}/files/{name}"),
                media_type: file.media_type.clone(),
                sidecar_url: file.has_sidecar.then(|| format!("{url}/files/{}", sidecar_name(&name))),
            }
        };
        // The same under every base URL, which is how a client knows redundant feeds (RFC 7937 section 4.1.3).
        let digest = Sha256::digest(format!("{node} {}", feed.partner));
        let id = uuid::Builder::from_custom_bytes(std::array::from_fn(|at| digest[at])).into_uuid();
        let page = Page {
            id: format!("urn:uuid:{id}"),
            title: format!("CDNI Logging Feed for {}", feed.partner),
            author: node.clone(),
            updated: files.first().map_or(0, |newest| newest.sealed.0),
            is_archive,
            links,
            files: files.iter().map(published).collect(),
        };
        page.to_xml()
    }
}

/// Tells a stream's archives from those of an earlier one, which had the same numbers. A stream of version 0.1 keeps its URLs.
fn archive_query(visit: &Visit, stream: Option<StreamId>) -> Result<String> {
    let stream = stream.map(|id| visit.state.ledger.read(|db| db.stream(id))).transpose()?.flatten();
    Ok(stream
        .filter(|stream| stream.began.is_some())
        .map(|stream| format!("?stream={}", stream.uuid))
        .unwrap_or_default())
}

/// A file's id, and the extension of the name that it would be pushed under.
fn file_name(file: &File) -> String {
    let extension = ["tar.gz", "cdni", "json", "jsonl", "csv", "pb"]
        .into_iter()
        .find(|extension| file.name.ends_with(&format!(".{extension}")));
    format!("{}.{}", file.id, extension.unwrap_or("log"))
}

/// It holds the page that is being filled. A full page becomes an archive when the next file comes.
pub(super) fn subscription(visit: &Visit) -> Result<Response> {
    let Some((feed, stream)) = visit.feed()? else { return Ok(StatusCode::NOT_FOUND.into_response()) };
    let (number, mut files, first_live) = visit.state.ledger.read(|db| {
        let Some(stream) = stream else { return Ok((0, Vec::new(), 0)) };
        let (number, _) = db.last_page(stream)?;
        Ok((number, db.page(stream, number)?, db.first_live_page(stream)?))
    })?;
    files.retain(|file| file.state == crate::state::ledger::FileState::Sealed);
    let xml = visit.page(feed, &archive_query(visit, stream)?, number, &files, PageKind::Subscription { first_live });
    let max_age = (feed.packaging.cut.interval / SECOND / 10).clamp(1, 60);
    Ok(visit.document(xml, atom::MEDIA_TYPE, &format!("private, max-age={max_age}")))
}

/// An archive stays as it is until its last file has expired, and is then gone.
pub(super) fn archive(visit: &Visit, name: &str) -> Result<Response> {
    let number = name.parse::<u64>().ok().filter(|&number| number > 0 && number.to_string() == name);
    let (Some((feed, Some(stream))), Some(number)) = (visit.feed()?, number) else {
        return Ok(StatusCode::NOT_FOUND.into_response());
    };
    let ((last, _), first_live, files) = visit
        .state
        .ledger
        .read(|db| Ok((db.last_page(stream)?, db.first_live_page(stream)?, db.page(stream, number)?)))?;
    Ok(match () {
        () if number >= last => StatusCode::NOT_FOUND.into_response(),
        () if first_live == 0 || number < first_live => StatusCode::GONE.into_response(),
        () => visit.document(
            visit.page(feed, &archive_query(visit, Some(stream))?, number, &files, PageKind::Archive),
            atom::MEDIA_TYPE,
            IMMUTABLE,
        ),
    })
}
