//! A cloud's bucket, as a place to deliver files to and to collect them from.

use std::io::Write;
use std::time::Duration;

use futures_util::TryStreamExt;
use http::StatusCode;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{Attribute, GetOptions, ObjectStore as _};

use super::place::{Place, is_addressable};
use super::upload::{Cloud, Content, Creation, Upload};
use super::wire::{Failure, Listing, OddNames, call};
use crate::config::plan::Access;
use crate::format::container::{Digesting, sidecar_name};
use crate::sys::error::{Doing, Error, Result};
use crate::sys::net::Pace;
use crate::transport::connector::{Parcel, Sink, Undeliverable};
use crate::transport::description::{DESCRIPTION, brief, needs_sidecar, read_brief};
use crate::transport::intake::Pulled;
use crate::transport::listing::{Listed, ObjectStore, PAGE};

pub struct CloudBucket<C> {
    cloud: C,
    place: Place,
    timeout: Duration,
}

impl<C: Cloud> CloudBucket<C> {
    pub fn new(cloud: C, place: &Place, access: &Access) -> CloudBucket<C> {
        CloudBucket { cloud, place: place.clone(), timeout: access.connect.timeout() }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.place.prefix)
    }

    fn unaddressable(&self, key: &str) -> Error {
        Error::needs_operator(format!(
            "the name {key:?} at {} has an empty part, `.`, `..` or a control character; give the object another",
            self.place.label()
        ))
    }

    fn download(&self, key: &str, out: &mut dyn Write) -> Result<Pulled, Failure> {
        let path = Path::parse(key).ok().filter(|_| is_addressable(key));
        let path = path.ok_or_else(|| Failure::Other(self.unaddressable(key)))?;
        let what = format!("read {key} at {}", self.place.label());
        let object = match call(&what, self.timeout, self.cloud.store().get_opts(&path, GetOptions::default())) {
            Err(Failure::Refused(StatusCode::NOT_FOUND, _)) => return Ok(Pulled::Gone),
            found => found?,
        };
        let stated = object.attributes.get(&Attribute::Metadata(DESCRIPTION.into()));
        let description = stated.and_then(|value| read_brief(value.as_ref()));
        let mut chunks = object.into_stream();
        let mut pace = Pace::new(self.timeout);
        while let Some(chunk) = call(&what, self.timeout, chunks.try_next())? {
            out.write_all(&chunk).doing("store", key).map_err(Failure::Other)?;
            pace.note(chunk.len(), &self.place.label()).map_err(Failure::Other)?;
        }
        Ok(Pulled::Whole(description.map(Box::new)))
    }

    /// Makes an object, or finds that an earlier try has.
    fn create_once(&self, upload: &Upload) -> Result<()> {
        let key = &upload.key;
        if !is_addressable(key) {
            return Err(self.unaddressable(key));
        }
        if self.cloud.create(upload)? == Creation::Made {
            return Ok(());
        }
        let mut theirs = Digesting::new(std::io::sink());
        let mut ours = Digesting::new(std::io::sink());
        upload.content.copy_to(&mut ours)?;
        let place = self.place.label();
        match self.download(key, &mut theirs) {
            // Credentials that may only write are told nothing. The name holds the file's own id, so it is this one.
            Err(Failure::Refused(StatusCode::FORBIDDEN, _)) => Ok(()),
            Err(failure) => Err(failure.into()),
            Ok(Pulled::Gone) => Err(Error::passing(format!(
                "{place} says that {key} exists already, and then that it does not; the upload is tried again"
            ))),
            Ok(Pulled::Whole(_)) if theirs.sha256() == ours.sha256() => Ok(()),
            Ok(Pulled::Whole(_)) => Err(Error::needs_operator(format!(
                "{place} already has a different {key}, which is never overwritten; move it away"
            ))),
        }
    }
}

impl<C: Cloud> Sink for CloudBucket<C> {
    fn probe(&mut self) -> Result<String> {
        self.cloud.begin_upload(&self.key(".cdnilog-check"))?;
        Ok("the bucket can be written to".to_owned())
    }

    /// The sidecar comes first, so that whoever sees the file can read it.
    fn commit(&mut self, parcel: &Parcel) -> Result<Undeliverable> {
        if needs_sidecar(parcel) {
            let sidecar = parcel.description.to_json();
            self.create_once(&Upload {
                key: self.key(&sidecar_name(parcel.name)),
                content: Content::Bytes(sidecar.as_bytes()),
                media_type: "application/json",
                brief: None,
            })?;
        }
        self.create_once(&Upload {
            key: self.key(parcel.name),
            content: Content::File(parcel.path),
            media_type: parcel.media_type,
            brief: brief(parcel),
        })?;
        Ok(Vec::new())
    }
}

impl<C: Cloud> ObjectStore for CloudBucket<C> {
    fn prefix(&self) -> &str {
        &self.place.prefix
    }

    fn origin(&self) -> &str {
        self.place.server.host_str().unwrap_or_default()
    }

    fn page(&self, after: Option<&str>) -> Result<Vec<Listed>> {
        let what = format!("list objects at {}", self.place.label());
        let prefix = Some(self.prefix()).filter(|prefix| !prefix.is_empty());
        let mut options = PaginatedListOptions {
            offset: after.map(|name| self.key(name)),
            // Azure counts the offset's own object.
            max_keys: Some(PAGE + 1),
            ..PaginatedListOptions::default()
        };
        options.extensions.insert(Listing);
        let mut page = Vec::new();
        while page.len() < PAGE {
            let mut found = call(&what, self.timeout, self.cloud.store().list_paginated(prefix, options.clone()))?;
            let odd = found.result.extensions.remove().map_or_else(Vec::new, |OddNames(keys)| keys);
            let objects = found.result.objects.into_iter().map(|object| (object.location.to_string(), object.e_tag));
            for (key, tag) in objects.chain(odd.into_iter().map(|key| (key, None))) {
                // Not every server heeds the offset.
                let name = key.strip_prefix(self.prefix()).filter(|&name| Some(name) > after);
                page.extend(name.map(|name| Listed { name: name.to_owned(), version: tag.unwrap_or_default() }));
            }
            if found.page_token.is_none() || found.page_token == options.page_token {
                break;
            }
            options.page_token = found.page_token;
        }
        page.sort_unstable_by(|one, other| one.name.cmp(&other.name));
        Ok(page)
    }

    fn fetch(&self, name: &str, out: &mut dyn Write) -> Result<Pulled> {
        Ok(self.download(&self.key(name), out)?)
    }
}
