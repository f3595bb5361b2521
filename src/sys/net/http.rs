//! Sends requests to servers that are not trusted to stay on their origin. It speaks HTTP/2 where TLS offers it.

use std::time::Duration;

use reqwest::Method;
use reqwest::header::LOCATION;
use reqwest::redirect::Policy;
use url::{Origin, Position, Url};

use super::body::{Body, Progress};
use super::proxy::proxy_url;
use super::response::Response;
use super::runtime::runtime;
use super::tls;
use crate::config::written::Connect;
use crate::sys::error::{Error, Result, with_causes};

const MAX_REDIRECTS: usize = 5;
/// The only headers that follow a redirect to another origin. Any other may be a credential.
const HARMLESS_HEADERS: [&str; 4] = ["accept", "accept-encoding", "if-modified-since", "if-none-match"];

pub struct Client {
    inner: reqwest::Client,
    others: Option<OtherOrigins>,
    timeout: Duration,
    has_certificate: bool,
}

/// Where a GET may go besides the origin that the credentials are for.
struct OtherOrigins {
    own: Origin,
    listed: Vec<Origin>,
    /// It shows no certificate.
    anonymous: reqwest::Client,
}

/// What an operator can do about a handshake that failed.
fn way_out(error: &rustls::Error) -> Option<&'static str> {
    use rustls::AlertDescription::{CertificateRequired, UnknownCA, UnsupportedCertificate};
    use rustls::CertificateError::{NotValidForName, NotValidForNameContext, UnknownIssuer};
    use rustls::Error::{AlertReceived, InvalidCertificate};
    Some(match error {
        InvalidCertificate(UnknownIssuer) => "set `connect.tls.ca` to the CA that signed the server's certificate",
        InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "use a name that the server's certificate has"
        }
        AlertReceived(CertificateRequired) => "set `connect.tls.cert` and `key`",
        AlertReceived(UnknownCA) => "the server does not trust the CA of `connect.tls.cert`",
        AlertReceived(UnsupportedCertificate) => "`connect.tls.cert` must be a client's certificate",
        _ => return None,
    })
}

fn failed(url: &str, error: reqwest::Error, has_certificate: bool) -> Error {
    let error = error.without_url();
    let message = format!("cannot reach {url}: {}", with_causes(&error));
    // TLS 1.3 refuses a client after the handshake. If the alert comes before the request has gone, it is dropped.
    let was_cut_off = url.starts_with("https:") && error.is_request() && !error.is_connect() && !error.is_timeout();
    match tls::cause_of(&error).and_then(way_out) {
        Some(help) => Error::needs_operator(format!("{message}; {help}")),
        None if was_cut_off && !has_certificate => Error::passing(format!(
            "{message}; if the server asks for a client's certificate, set `connect.tls.cert` and `key`"
        )),
        None => Error::passing(message),
    }
}

/// The bare client of a config: its CA, its certificate and its proxy. It follows no redirect, and has no limit of time
/// once it has connected.
pub fn bare_client(connect: &Connect) -> Result<reqwest::Client> {
    let unusable = |error: reqwest::Error| {
        Error::needs_operator(format!("cannot set up TLS: {}; check `connect.tls`", with_causes(&error)))
    };
    let mut builder = reqwest::Client::builder()
        .no_proxy()
        .redirect(Policy::none())
        .connect_timeout(connect.timeout())
        .user_agent(concat!("cdnilog/", env!("CARGO_PKG_VERSION")))
        .pool_idle_timeout(Duration::from_secs(10));
    if let Some(proxy) = connect.proxy.clone() {
        let through = proxy_url(&proxy)?;
        let choose = move |url: &Url| proxy.carries(url.host_str().unwrap_or_default()).then(|| through.clone());
        builder = builder.proxy(reqwest::Proxy::custom(choose));
    }
    let settings = connect.tls.clone().unwrap_or_default();
    if let Some(path) = &settings.ca {
        let authorities: Result<Vec<_>, _> =
            tls::certificates(path)?.iter().map(|der| reqwest::Certificate::from_der(der)).collect();
        builder = builder.tls_certs_only(authorities.map_err(unusable)?);
    }
    if let Some((cert, key)) = settings.cert.as_ref().zip(settings.key.as_ref()) {
        tls::certificates(cert).and(tls::private_key(key))?;
        let both = [tls::read_pem(cert)?, tls::read_pem(key)?].join(&b'\n');
        builder = builder.identity(reqwest::Identity::from_pem(&both).map_err(unusable)?);
    }
    builder.build().map_err(unusable)
}

/// A URL for people. Its query may be a signature, so that is left out.
fn without_query(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath])
}

impl Client {
    pub fn new(connect: &Connect) -> Result<Client> {
        let has_certificate = connect.tls.as_ref().is_some_and(|tls| tls.cert.is_some());
        Ok(Client { inner: bare_client(connect)?, others: None, timeout: connect.timeout(), has_certificate })
    }

    /// A client whose GETs may also go to the `listed` origins. Only `own` is shown the certificate.
    pub fn with_other_origins(connect: &Connect, own: Origin, listed: &[Origin]) -> Result<Client> {
        let mut client = Client::new(connect)?;
        if !listed.is_empty() {
            let mut connect = connect.clone();
            connect.tls.iter_mut().for_each(|tls| tls.cert = None);
            client.others = Some(OtherOrigins { own, listed: listed.to_vec(), anonymous: bare_client(&connect)? });
        }
        Ok(client)
    }

    pub fn get(&self, url: &str, headers: &[(&str, &str)]) -> Result<Response> {
        self.send(Method::GET, url, headers, Body::Empty)
    }

    pub fn post(&self, url: &str, headers: &[(&str, &str)], body: Vec<u8>) -> Result<Response> {
        self.send(Method::POST, url, headers, Body::Bytes(body))
    }

    /// Sends a request, and follows the redirects that it may. Any other redirect is an error.
    pub fn send(&self, method: Method, url: &str, headers: &[(&str, &str)], body: Body) -> Result<Response> {
        let first = Url::parse(url).map_err(|error| Error::needs_operator(format!("`{url}` is no URL: {error}")))?;
        let url = without_query(&first);
        let mut name = url.clone();
        let mut target = first.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self.client_for(&target).request(method.clone(), target.clone());
            for &(header, value) in headers {
                if target.origin() == first.origin() || HARMLESS_HEADERS.contains(&header) {
                    request = request.header(header, value);
                }
            }
            let response = self.exchange(request, &body, name)?;
            let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
            let location = response.header(LOCATION).filter(|_| is_redirect);
            let Some(next) = location.and_then(|location| target.join(location).ok()) else { return Ok(response) };
            name = without_query(&next);
            self.check_redirect(&method, &first, &response, &next)
                .map_err(|why| Error::needs_operator(format!("{url} redirects to {name}{why}")))?;
            target = next;
        }
        Err(Error::needs_operator(format!("{url} has more than the limit of {MAX_REDIRECTS} redirects")))
    }

    fn client_for(&self, url: &Url) -> &reqwest::Client {
        match &self.others {
            Some(others) if url.origin() != others.own => &others.anonymous,
            _ => &self.inner,
        }
    }

    /// The error is the rest of a sentence.
    fn check_redirect(&self, method: &Method, first: &Url, answer: &Response, next: &Url) -> Result<(), &'static str> {
        let is_same_origin = next.origin() == first.origin();
        if !matches!(*method, Method::GET | Method::HEAD) {
            // The other statuses turn the request into a GET, whose success would say nothing of what was sent.
            let keeps_method = matches!(answer.status().as_u16(), 307 | 308);
            return if keeps_method && is_same_origin { Ok(()) } else { Err("; make that the `endpoint`") };
        }
        let is_listed = |others: &OtherOrigins| others.own == next.origin() || others.listed.contains(&next.origin());
        if is_same_origin || self.others.as_ref().is_some_and(is_listed) {
            return Ok(());
        }
        Err(", which is on another origin; use that URL or, for a feed, list its origin in `other-origins`")
    }

    fn exchange(&self, request: reqwest::RequestBuilder, body: &Body, name: String) -> Result<Response> {
        let progress = Progress::start();
        let request = body.attach(request, &progress)?;
        let timeout = self.timeout;
        // A handshake goes deep into the stack, and each source has a thread. So the network's own threads do this.
        let task = runtime()?.spawn(async move { progress.wait(timeout, request.send()).await });
        let sent =
            runtime()?.block_on(task).map_err(|error| Error::passing(format!("cannot reach {name}: {error}")))?;
        let inner = sent
            .ok_or_else(|| Error::passing(format!("cannot reach {name}: no answer in {:?}", self.timeout)))?
            .map_err(|error| failed(&name, error, self.has_certificate))?;
        Ok(Response::new(inner, name, self.timeout))
    }
}
