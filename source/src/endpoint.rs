//! A node's URL, which often holds a key, and one request to it.

use std::fmt;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use proofmill_pipeline::json::escaped;
use ureq::Agent;
use ureq::http::Uri;
use ureq::http::header::RETRY_AFTER;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::error::Error;

const TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_REPLY: u64 = 256 << 20;
/// Shorter parts of a URL, such as `v3`, are no secrets, and would match all over a message.
const SHORTEST_SECRET: usize = 4;
const LONGEST_MESSAGE: usize = 300;

/// An `http` or `https` URL. It is shown as its host and port alone.
#[derive(Clone)]
pub struct Endpoint {
    url: Uri,
    agent: Agent,
}

pub(crate) struct Response {
    pub status: u16,
    pub retry_after: Option<Duration>,
    pub body: Vec<u8>,
}

impl Endpoint {
    /// Checks `url`. For `https` it reads the host's root certificates.
    pub fn new(url: &str) -> Result<Self, Error> {
        let is_web = |url: &Uri| matches!(url.scheme_str(), Some("http" | "https"));
        let url = url.parse().ok().filter(is_web).ok_or_else(|| {
            Error::Unusable("the RPC URL is not a valid http:// or https:// URL".to_owned())
        })?;
        let roots = if url.scheme_str() == Some("https") { roots()? } else { Vec::new() };
        #[expect(deprecated, reason = "NATS uses ring too, and one provider is enough")]
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .root_certs(RootCerts::new_with_certs(&roots));
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .timeout_global(Some(TIMEOUT))
            .http_status_as_error(false)
            .max_redirects(0)
            .user_agent(concat!("proofmill/", env!("CARGO_PKG_VERSION")));
        Ok(Self { url, agent: config.build().into() })
    }

    /// Blocks until the whole response has come.
    pub(crate) fn post(&self, json: &str) -> Result<Response, ureq::Error> {
        let mut response =
            self.agent.post(&self.url).content_type("application/json").send(json)?;
        let asked = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
        let retry_after = asked.and_then(|asked| retry_after(asked, SystemTime::now()));
        let body = read_body(response.body_mut())?;
        Ok(Response { status: response.status().as_u16(), retry_after, body })
    }

    /// Makes a message fit for the log: servers and libraries may quote the URL.
    pub(crate) fn redact(&self, message: &str) -> String {
        let authority = self.url.authority().map_or("", |authority| authority.as_str());
        let user = authority.rsplit_once('@').map_or("", |(user, _)| user);
        let path = self.url.path_and_query().map_or("", |path| path.as_str());
        let mut secrets: Vec<_> = user.split(':').chain(path.split(['/', '?', '&', '='])).collect();
        secrets.retain(|secret| secret.len() >= SHORTEST_SECRET);
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        let message =
            secrets.iter().fold(message.to_owned(), |text, secret| text.replace(secret, "…"));
        escaped(&message.chars().take(LONGEST_MESSAGE).collect::<String>())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.url.host().unwrap_or_default())?;
        self.url.port().map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

fn read_body(body: &mut ureq::Body) -> Result<Vec<u8>, ureq::Error> {
    let too_large = Err(ureq::Error::BodyExceedsLimit(LARGEST_REPLY));
    if body.content_length().is_some_and(|length| length > LARGEST_REPLY) {
        return too_large;
    }
    let (mut reader, mut bytes) = (body.as_reader().take(LARGEST_REPLY + 1), Vec::new());
    let read = reader.read_to_end(&mut bytes);
    // A reply that is over the limit is refused for that, however little memory there is.
    if read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::OutOfMemory) {
        bytes = Vec::new();
        io::copy(&mut reader, &mut io::sink())?;
    }
    if reader.limit() == 0 { too_large } else { Ok(read.map(|_| bytes)?) }
}

fn roots() -> Result<Vec<Certificate<'static>>, Error> {
    let found = rustls_native_certs::load_native_certs();
    if found.certs.is_empty() {
        let cause = found.errors.first().map(|cause| format!(" ({cause})")).unwrap_or_default();
        return Err(Error::Unusable(format!(
            "this host has no root certificates{cause}: install them, or set SSL_CERT_FILE"
        )));
    }
    Ok(found.certs.iter().map(|root| Certificate::from_der(root).to_owned()).collect())
}

/// The header holds seconds, or a date.
fn retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    let date = || httpdate::parse_http_date(value).ok()?.duration_since(now).ok();
    value.parse().map(Duration::from_secs).ok().or_else(date)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let waits = ["7", "Thu, 01 Jan 1970 00:01:00 GMT", "soon"]
            .map(|value| retry_after(value, SystemTime::UNIX_EPOCH).map(|wait| wait.as_secs()));
        assert_eq!(waits, [Some(7), Some(60), None]);
    }
}
