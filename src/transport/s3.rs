//! S3 and the stores that are compatible with it.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_sdk_s3::config::retry::RetryConfig;
use aws_sdk_s3::config::timeout::TimeoutConfig;
use aws_sdk_s3::config::{
    BehaviorVersion, Credentials, Region, RequestChecksumCalculation, ResponseChecksumValidation,
    StalledStreamProtectionConfig,
};
use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_s3::types::{CompletedMultipartUpload, CompletedPart, Object};
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore, rustls_provider::CryptoMode};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use md5::{Digest, Md5};

use super::tree::is_temporary;
use super::{Parcel, Puller, Sink, Undeliverable};
use crate::container::{Description, Digesting, SIDECAR_SUFFIX, sidecar_name};
use crate::error::{Doing, Error, Kind, Result, with_causes};
use crate::inbox::{Inbox, Offer, Pulled};
use crate::metadata::{Endpoint, Secret};
use crate::plan::{Access, Pull};
use crate::time::{self, DAY_SECONDS, Nanos, SECOND};
use crate::{net, secrets, system};

/// A larger file goes in parts of this size, so that memory stays flat and a retry is short.
const PART: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
/// The user metadata that carries a file's description, in base64. S3 allows 2 KB of it.
const DESCRIPTION: &str = "cdnilog";
const MAX_DESCRIPTION: usize = 1900;
const USUAL_PAUSE: Duration = Duration::from_secs(10);
/// Between full listings, a bucket whose names begin with the date is listed only this far back.
const LOOK_BACK: Nanos = 2 * DAY_SECONDS * SECOND;
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);

pub struct Bucket {
    client: aws_sdk_s3::Client,
    name: String,
    prefix: String,
    place: String,
    origin: String,
    timeout: Duration,
    /// Cleared when the store turns out not to know `If-None-Match`.
    takes_conditions: bool,
}

/// A call's failure, and its HTTP status if it got that far.
struct Failure(Error, Option<u16>);

impl From<Failure> for Error {
    fn from(failure: Failure) -> Error {
        failure.0
    }
}

fn unless_missing<T>(outcome: Result<T, Failure>) -> Result<Option<T>> {
    match outcome {
        Err(Failure(_, Some(404))) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

fn md5(bytes: &[u8]) -> String {
    BASE64.encode(Md5::digest(bytes))
}

impl Bucket {
    pub fn new(endpoint: &Endpoint, access: &Access) -> Result<Bucket> {
        let Endpoint::S3 { host, bucket, prefix, access_key_id, access_key_secret } = endpoint else {
            return Err(super::mismatch());
        };
        let url = access
            .check_url(&if host.contains("://") { host.clone() } else { format!("https://{host}") })
            .map_err(Error::needs_operator)?;
        let secret = |name: &str, secret: &Option<Secret>| {
            secrets::resolve_text(
                secret
                    .as_ref()
                    .ok_or_else(|| Error::needs_operator(format!("the endpoint has no `{name}`; add it")))?,
                access,
            )
        };
        let credentials = Credentials::new(
            secret("access-key-id", access_key_id)?,
            secret("access-key-secret", access_key_secret)?,
            None,
            None,
            "cdnilog",
        );
        let (connect, origin) = (&access.connect, url.host_str().unwrap_or_default().to_owned());
        let trust = match connect.tls.as_ref().and_then(|tls| tls.ca.as_ref()) {
            Some(path) => {
                TrustStore::empty().with_pem_certificate(net::tls::certificates(path).and(net::tls::read_pem(path))?)
            }
            None => TrustStore::default(),
        };
        let context = TlsContext::builder()
            .with_trust_store(trust)
            .build()
            .map_err(|error| Error::needs_operator(format!("cannot set up TLS: {error}")))?;
        let builder = aws_smithy_http_client::Builder::new();
        let http = if url.scheme() == "http" {
            builder.build_http()
        } else {
            builder.tls_provider(Provider::Rustls(CryptoMode::AwsLc)).tls_context(context).build_https()
        };
        let aws_region = origin
            .strip_suffix(".amazonaws.com")
            .map(|rest| rest.rsplit('.').next().unwrap_or(rest).trim_start_matches("s3").trim_start_matches('-'));
        let region =
            connect.s3.region.as_deref().or(aws_region.filter(|region| !region.is_empty())).unwrap_or("us-east-1");
        let timeout = connect.timeout();
        // Credentials come only from the config, so nothing here ever asks a metadata address for them.
        let config = aws_sdk_s3::Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .http_client(http)
            .endpoint_url(url.as_str().trim_end_matches('/'))
            .region(Region::new(region.to_owned()))
            .force_path_style(connect.s3.path_style.unwrap_or(aws_region.is_none()))
            .credentials_provider(credentials)
            // The SDK's own CRC32 headers and trailers break compatible stores. Every store checks Content-MD5.
            .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
            .response_checksum_validation(ResponseChecksumValidation::WhenRequired)
            .retry_config(RetryConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::enabled().grace_period(timeout).build())
            .timeout_config(TimeoutConfig::builder().connect_timeout(timeout).build());
        let client = aws_sdk_s3::Client::from_conf(config.build());
        Ok(Bucket {
            client,
            name: bucket.clone(),
            prefix: prefix.clone(),
            place: endpoint.place(),
            origin,
            timeout,
            takes_conditions: true,
        })
    }

    /// Makes one call, which sends `bytes`. A large upload is given a second more for each MiB.
    fn call<T, E: ProvideErrorMetadata + std::error::Error + 'static>(
        &self,
        what: &str,
        bytes: usize,
        request: impl Future<Output = Result<T, SdkError<E>>>,
    ) -> Result<T, Failure> {
        let limit = self.timeout + Duration::from_secs(bytes as u64 >> 20);
        let answered = net::runtime()
            .map_err(|error| Failure(error, None))?
            .block_on(async { tokio::time::timeout(limit, request).await });
        let error = match answered {
            Ok(Ok(output)) => return Ok(output),
            Ok(Err(error)) => error,
            Err(_) => {
                return Err(Failure(
                    Error::passing(format!("cannot {what} at {}: no answer in {limit:?}", self.place)),
                    None,
                ));
            }
        };
        let status = error.raw_response().map(|response| response.status().as_u16());
        let cause = match status {
            Some(status @ 300..) => {
                format!("{status} {} {}", error.code().unwrap_or_default(), error.message().unwrap_or_default())
            }
            _ => with_causes(&error),
        };
        let (kind, help) = match status {
            Some(401 | 403) => (Kind::NeedsOperator, "; check the access key, and what the bucket's policy allows it"),
            Some(404) => (Kind::NeedsOperator, "; check `bucket-name`"),
            Some(301 | 400) if !matches!(error.code(), Some("RequestTimeout" | "BadDigest" | "IncompleteBody")) => {
                (Kind::NeedsOperator, "; check `host` and `connect.s3.region`")
            }
            _ => (Kind::Passing, ""),
        };
        Err(Failure(
            Error { kind, message: format!("cannot {what} at {}: {}{help}", self.place, cause.trim_end()) },
            status,
        ))
    }

    /// Writes an object's bytes, and returns the description in its metadata. `None` means that it is not there.
    fn download(&self, key: &str, out: &mut dyn Write) -> Result<Option<Option<Description>>> {
        let Some(mut object) = unless_missing(self.call(
            &format!("read {key}"),
            0,
            self.client.get_object().bucket(&self.name).key(key).send(),
        ))?
        else {
            return Ok(None);
        };
        let description = object
            .metadata()
            .and_then(|metadata| Description::from_json(&BASE64.decode(metadata.get(DESCRIPTION)?).ok()?).ok());
        while let Some(chunk) = net::runtime()?
            .block_on(object.body.try_next())
            .map_err(|error| Error::passing(format!("cannot read {key} at {}: {}", self.place, with_causes(&error))))?
        {
            out.write_all(&chunk).doing("store", key)?;
        }
        Ok(Some(description))
    }

    /// Shows the objects under the prefix to `visit`, a page at a time, until it returns false.
    fn list(&self, after: Option<&str>, mut visit: impl FnMut(&[Object]) -> Result<bool>) -> Result<()> {
        let mut token = None;
        loop {
            let request = self
                .client
                .list_objects_v2()
                .bucket(&self.name)
                .prefix(&self.prefix)
                .set_start_after(after.map(str::to_owned));
            let page = self.call("list objects", 0, request.set_continuation_token(token.clone()).send())?;
            if !visit(page.contents())?
                || page.next_continuation_token.is_none()
                || page.next_continuation_token == token
            {
                return Ok(());
            }
            token = page.next_continuation_token;
        }
    }

    /// Whether the object is there. One with other content is an error, since nothing is ever overwritten.
    fn has(&self, key: &str, content: &Content) -> Result<bool> {
        let head = match self.call(
            &format!("look for {key}"),
            0,
            self.client.head_object().bucket(&self.name).key(key).send(),
        ) {
            Ok(head) => head,
            // A key that may only write is told nothing. The upload's own condition is then what guards.
            Err(Failure(_, Some(403 | 404))) => return Ok(false),
            Err(failure) => return Err(failure.into()),
        };
        let stated = head
            .metadata()
            .and_then(|metadata| Description::from_json(&BASE64.decode(metadata.get(DESCRIPTION)?).ok()?).ok()?.sha256);
        let is_same = head.content_length == Some(content.size as i64)
            && (stated.is_some() && stated == content.sha256 || {
                let (mut theirs, mut ours) = (Digesting::new(std::io::sink()), Digesting::new(std::io::sink()));
                self.download(key, &mut theirs)?;
                std::io::copy(&mut (content.open)()?, &mut ours).doing("read", key)?;
                theirs.sha256() == ours.sha256()
            });
        if is_same {
            Ok(true)
        } else {
            Err(Error::needs_operator(format!(
                "{} already has a different {key}, which is never overwritten; move it away",
                self.place
            )))
        }
    }

    fn create(&mut self, name: &str, content: &Content) -> Result<()> {
        let key = format!("{}{name}", self.prefix);
        // Some stores ignore `If-None-Match`, so look first.
        if self.has(&key, content)? {
            return Ok(());
        }
        match if content.size <= PART { self.put(&key, content) } else { self.put_in_parts(&key, content) } {
            // The name holds the file's own id, so what is there came from an earlier try, unless a look shows otherwise.
            Err(Failure(_, Some(412))) => self.has(&key, content).map(drop),
            Err(Failure(_, Some(501))) if std::mem::take(&mut self.takes_conditions) => self.create(name, content),
            outcome => Ok(outcome?),
        }
    }

    fn condition(&self) -> Option<String> {
        self.takes_conditions.then(|| "*".to_owned())
    }

    fn put(&self, key: &str, content: &Content) -> Result<(), Failure> {
        let mut bytes = Vec::new();
        (content.open)()
            .and_then(|mut reader| reader.read_to_end(&mut bytes).doing("read", key))
            .map_err(|error| Failure(error, None))?;
        let request = self
            .client
            .put_object()
            .bucket(&self.name)
            .key(key)
            .content_type(content.media_type)
            .set_metadata(content.metadata.clone());
        self.call(
            &format!("upload {key}"),
            bytes.len(),
            request.content_md5(md5(&bytes)).set_if_none_match(self.condition()).body(bytes.into()).send(),
        )
        .map(drop)
    }

    /// Gives up the uploads under a prefix that `is_stale` accepts, given their key and their start.
    fn abort_uploads(&self, prefix: &str, is_stale: impl Fn(&str, i64) -> bool) {
        // Not every key may list uploads, and leftover parts cost only space.
        let Ok(found) =
            self.call("list uploads", 0, self.client.list_multipart_uploads().bucket(&self.name).prefix(prefix).send())
        else {
            return;
        };
        for upload in found.uploads().iter().filter(|upload| {
            is_stale(upload.key().unwrap_or_default(), upload.initiated.map_or(i64::MAX, |time| time.secs()))
        }) {
            _ = self.call(
                "abort an upload",
                0,
                self.client
                    .abort_multipart_upload()
                    .bucket(&self.name)
                    .set_key(upload.key.clone())
                    .set_upload_id(upload.upload_id.clone())
                    .send(),
            );
        }
    }

    fn put_in_parts(&self, key: &str, content: &Content) -> Result<(), Failure> {
        self.abort_uploads(key, |found, _| found == key);
        let (what, local) = (format!("upload {key}"), |error| Failure(error, None));
        let request = self
            .client
            .create_multipart_upload()
            .bucket(&self.name)
            .key(key)
            .content_type(content.media_type)
            .set_metadata(content.metadata.clone());
        let id = self.call(&what, 0, request.send())?.upload_id;
        let (mut reader, mut parts) = ((content.open)().map_err(local)?, Vec::new());
        let part_size = PART.max(content.size.div_ceil(MAX_PARTS));
        for number in 1..=content.size.div_ceil(part_size) as i32 {
            let mut bytes = Vec::with_capacity(part_size as usize);
            reader.by_ref().take(part_size).read_to_end(&mut bytes).doing("read", key).map_err(local)?;
            let request = self
                .client
                .upload_part()
                .bucket(&self.name)
                .key(key)
                .set_upload_id(id.clone())
                .part_number(number)
                .content_md5(md5(&bytes));
            let sent = self.call(&what, bytes.len(), request.body(bytes.into()).send())?;
            parts.push(CompletedPart::builder().part_number(number).set_e_tag(sent.e_tag).build());
        }
        let request = self
            .client
            .complete_multipart_upload()
            .bucket(&self.name)
            .key(key)
            .set_upload_id(id)
            .set_if_none_match(self.condition());
        let completed = self.call(
            &what,
            content.size as usize / 16,
            request.multipart_upload(CompletedMultipartUpload::builder().set_parts(Some(parts)).build()).send(),
        );
        completed.map(drop).inspect_err(|_| self.abort_uploads(key, |found, _| found == key))
    }
}

struct Content<'c> {
    open: &'c dyn Fn() -> Result<Box<dyn Read + 'c>>,
    size: u64,
    media_type: &'c str,
    /// The digest that the metadata states.
    sha256: Option<String>,
    metadata: Option<std::collections::HashMap<String, String>>,
}

impl Sink for Bucket {
    fn probe(&mut self) -> Result<String> {
        // Beginning an upload needs the right to write, and leaves no object.
        let key = format!("{}.cdnilog-check", self.prefix);
        let id = self
            .call("begin an upload", 0, self.client.create_multipart_upload().bucket(&self.name).key(&key).send())?
            .upload_id;
        _ = self.call(
            "abort an upload",
            0,
            self.client.abort_multipart_upload().bucket(&self.name).key(&key).set_upload_id(id).send(),
        );
        Ok("the bucket can be written to".to_owned())
    }

    fn commit(&mut self, parcel: &Parcel) -> Result<Undeliverable> {
        let brief = BASE64.encode(Description { transforms: Vec::new(), ..parcel.description.clone() }.to_json());
        let fits = brief.len() <= MAX_DESCRIPTION;
        if parcel.has_sidecar
            || (!fits && !parcel.description.container_type.is_some_and(|container| container.describes_itself()))
        {
            let sidecar = parcel.description.to_json();
            let open = || Ok(Box::new(sidecar.as_bytes()) as Box<dyn Read>);
            self.create(
                &sidecar_name(parcel.name),
                &Content {
                    open: &open,
                    size: sidecar.len() as u64,
                    media_type: "application/json",
                    sha256: None,
                    metadata: None,
                },
            )?;
        }
        let open =
            || Ok(Box::new(std::fs::File::open(parcel.path).doing("read", parcel.path.display())?) as Box<dyn Read>);
        let metadata = fits.then(|| [(DESCRIPTION.to_owned(), brief)].into());
        self.create(
            parcel.name,
            &Content {
                open: &open,
                size: parcel.size,
                media_type: parcel.media_type,
                sha256: parcel.description.sha256.clone(),
                metadata,
            },
        )?;
        Ok(Vec::new())
    }

    fn tidy(&mut self, expiry: Option<Nanos>) -> Result<()> {
        let Some(expiry) = expiry.map(|time| (time / SECOND) as i64) else { return Ok(()) };
        self.abort_uploads(&self.prefix, |_, began| began < expiry);
        self.list(None, |objects| {
            // The bucket may hold other things. Only what carries our description is ours to expire.
            for key in objects
                .iter()
                .filter(|object| object.last_modified.is_some_and(|time| time.secs() < expiry))
                .filter_map(Object::key)
            {
                let head = unless_missing(self.call(
                    &format!("look at {key}"),
                    0,
                    self.client.head_object().bucket(&self.name).key(key).send(),
                ))?;
                if head.is_some_and(|head| head.metadata().is_some_and(|metadata| metadata.contains_key(DESCRIPTION))) {
                    for key in [sidecar_name(key), key.to_owned()] {
                        unless_missing(self.call(
                            &format!("remove {key}"),
                            0,
                            self.client.delete_object().bucket(&self.name).key(&key).send(),
                        ))?;
                    }
                }
            }
            Ok(true)
        })
    }
}

pub struct BucketPuller {
    bucket: Arc<Bucket>,
    pull: Pull,
    /// When everything was last listed, if all the names then began with a date.
    dated_sweep: Option<Instant>,
}

impl BucketPuller {
    pub fn new(pull: &Pull) -> Result<BucketPuller> {
        Ok(BucketPuller {
            bucket: Arc::new(Bucket::new(&pull.endpoint, &pull.access)?),
            pull: pull.clone(),
            dated_sweep: None,
        })
    }

    fn take(&self, object: &Object, has_sidecar: bool, inbox: &mut Inbox) -> Result<()> {
        let (bucket, key) = (&*self.bucket, object.key().unwrap_or_default());
        let name = key.strip_prefix(&bucket.prefix).unwrap_or(key);
        let seen = format!("object {key} {} {has_sidecar}", object.e_tag().unwrap_or_default());
        let offer = Offer {
            name: format!("{}{name}", bucket.place),
            id: name.to_owned(),
            origin: bucket.origin.clone(),
            refusal_key: seen.clone(),
            key: seen,
        };
        inbox.take(&offer, &self.pull.hints, &mut |out: &mut dyn Write| {
            let sidecar = if has_sidecar {
                super::read_sidecar(|out| bucket.download(&sidecar_name(key), out).map(drop))?
            } else {
                None
            };
            Ok(bucket.download(key, out)?.map_or(Pulled::Gone, |own| Pulled::Whole(own.map(Box::new).or(sidecar))))
        })
    }
}

impl Puller for BucketPuller {
    fn probe(&mut self) -> Result<String> {
        self.bucket.list(None, |_| Ok(false)).map(|()| "the bucket can be listed".to_owned())
    }

    /// Uploads arrive out of order, so the last name is never a cursor: what has been seen is remembered by name.
    fn pull(&mut self, inbox: &mut Inbox, drains: bool) -> Result<Duration> {
        let bucket = Arc::clone(&self.bucket);
        let is_sweep = drains || self.dated_sweep.is_none_or(|last| last.elapsed() >= SWEEP_INTERVAL);
        let after =
            (!is_sweep).then(|| format!("{}{}", bucket.prefix, time::date(system::now().saturating_sub(LOOK_BACK))));
        let (mut is_dated, mut is_empty, mut turn) = (true, true, super::Turn::new(&self.pull));
        // A sidecar sorts just after its file, and perhaps onto the next page, so each page's last object waits for that.
        let mut waiting: Vec<Object> = Vec::new();
        let mut take = |waiting: &mut Vec<Object>, keep: usize| {
            let keys: std::collections::HashSet<&str> = waiting.iter().filter_map(Object::key).collect();
            for object in &waiting[..waiting.len().saturating_sub(keep)] {
                let name = object.key().and_then(|key| key.strip_prefix(&bucket.prefix)).unwrap_or_default();
                if !(name.is_empty()
                    || name.ends_with('/')
                    || name.ends_with(SIDECAR_SUFFIX)
                    || is_temporary(name)
                    || inbox.is_stopping())
                {
                    (is_dated, is_empty) =
                        (is_dated && time::date_prefix(name.as_bytes()).is_some() && name.as_bytes()[4] == b'-', false);
                    turn.note(self.take(
                        object,
                        keys.contains(&*sidecar_name(object.key().unwrap_or_default())),
                        inbox,
                    ))?;
                }
            }
            waiting.drain(..waiting.len().saturating_sub(keep));
            Ok(!inbox.is_stopping())
        };
        bucket.list(after.as_deref(), |objects| {
            waiting.extend_from_slice(objects);
            take(&mut waiting, 1)
        })?;
        take(&mut waiting, 0)?;
        turn.end()?;
        if is_sweep || !is_dated {
            self.dated_sweep = (is_sweep && is_dated && !is_empty).then(Instant::now);
        }
        Ok(self.pull.poll_interval.unwrap_or(USUAL_PAUSE))
    }
}
