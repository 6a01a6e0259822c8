//! Reaching a server, and making sure that it will do.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use async_nats::{
    ConnectError, ConnectErrorKind, ConnectOptions, Event, ReconnectToServer, Server, ServerAddr,
};
use tokio::sync::watch;

use super::access;
use super::api::Api;
use super::denial::{DenialWatcher, READER_INBOX};
use crate::{Backoff, Error, Login, Result, Tls};

/// A frozen server accepts connections and says nothing. The next must be tried within a lease.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Lifetimes per message came with 2.11.0, and have survived a restart since this version.
const OLDEST_SERVER: (i64, i64, i64) = (2, 11, 2);
const LEAST_MAX_PAYLOAD: usize = 1 << 20;
/// More messages than fit the 32 MiB that flow control lets a server send ahead of a slow reader.
const UNREAD_MESSAGES: usize = 1 << 20;

/// How long a connection waits for its server.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    request: Duration,
    /// After three of these in silence, it goes to another server.
    ping: Duration,
}

impl Timeouts {
    /// Megabytes may be queued ahead of a chunk.
    pub(crate) const BULK: Self =
        Self { request: Duration::from_secs(10), ping: Duration::from_secs(2) };

    /// Leaves a server that has vanished without a word before this host's lease lapses.
    pub(crate) fn within(lease: Duration) -> Self {
        let ping = (lease / 10).clamp(Duration::from_millis(500), Self::BULK.ping);
        Self { request: Duration::from_secs(3), ping }
    }
}

/// How to reach NATS.
#[derive(Clone, Default)]
pub struct NatsOptions {
    /// One URL, or several with commas between them.
    pub url: String,
    /// The copies of each stream that is created. By default three on a cluster, and else one.
    pub replicas: Option<usize>,
    /// Who connects, unless the URL says.
    pub login: Option<Login>,
    /// How the connection is secured.
    pub tls: Tls,
    /// Whether the process only reads, and so creates and changes no stream.
    pub looks: bool,
}

impl NatsOptions {
    pub(crate) async fn connect(&self, timeouts: Timeouts, domain: Option<&str>) -> Result<Api> {
        let is_plain = |c: char| !(c.is_whitespace() || c.is_control() || ".*>".contains(c));
        if domain.is_some_and(|domain| domain.is_empty() || !domain.chars().all(is_plain)) {
            return Err(Error::Unusable(
                "a JetStream domain is one word, with no `.`, `*` or `>`: check NATS_DOMAIN".into(),
            ));
        }
        let (servers, in_url) = access::servers(&self.url)?;
        if in_url.is_some() && self.login.is_some() {
            return Err(Error::Unusable(
                "the NATS URL holds a login, and another is set as well: give only one".to_owned(),
            ));
        }
        let login = in_url.as_ref().or(self.login.as_ref());
        let names: Vec<_> =
            servers.iter().map(|server| format!("{}:{}", server.host(), server.port())).collect();
        let at = names.join(", ");

        let mut options = self.tls.apply(ConnectOptions::new())?;
        if let Some(login) = login {
            options = login.apply(options)?;
        }
        if self.looks {
            options = options.custom_inbox_prefix(READER_INBOX);
        }
        let (rotation, denials) = (Rotation::default(), DenialWatcher::default());
        let denial = denials.denial.clone();
        let (reconnected, reconnects) = watch::channel(());
        let client = options
            .name("proofmill")
            .connection_timeout(CONNECT_TIMEOUT)
            .request_timeout(Some(timeouts.request))
            .ping_interval(timeouts.ping)
            .subscription_capacity(UNREAD_MESSAGES)
            .max_reconnects(None)
            .reconnect_delay_callback(|tries| Backoff::delay(tries.saturating_sub(1)))
            .reconnect_to_server_callback(move |pool, _| std::future::ready(rotation.next(&pool)))
            .event_callback(move |event| {
                denials.observe(&event);
                match event {
                    Event::Connected => reconnected.send_replace(()),
                    event => tracing::debug!("NATS connection: {event}"),
                }
                std::future::ready(())
            })
            .connect(servers)
            .await
            .map_err(|cause| failure(&cause, &at, login))?;

        let server = client.server_info();
        let (major, minor, patch) = OLDEST_SERVER;
        let fault = if !client.is_server_compatible(major, minor, patch) {
            format!(
                "is version {}, and proofmill needs {major}.{minor} or later ({major}.{minor}.{patch} at least)",
                server.version
            )
        } else if server.max_payload < LEAST_MAX_PAYLOAD {
            format!(
                "limits messages to {} bytes: set max_payload to 1MB or more",
                server.max_payload
            )
        } else {
            return Ok(Api::new(client, reconnects, denial, domain));
        };
        Err(Error::Unusable(format!("the NATS server at {at} {fault}")))
    }
}

/// Why the first connection failed, in the terms of whoever set it up.
fn failure(cause: &ConnectError, at: &str, login: Option<&Login>) -> Error {
    let (kind, cause) = (cause.kind(), cause.to_string());
    // What follows a semicolon is advice on the client's own functions.
    let cause = cause.split("; ").next().unwrap_or_default();
    // TLS alerts come as text alone, and under several kinds.
    let says = |word| cause.contains(word);
    let fault = match (kind, login.map(Login::describe)) {
        (ConnectErrorKind::AuthorizationViolation, Some(login)) => format!("refused {login}"),
        (ConnectErrorKind::AuthorizationViolation, None) => {
            "wants a login: set NATS_USER and NATS_PASSWORD, NATS_TOKEN, NATS_NKEY or NATS_CREDS"
                .to_owned()
        }
        (ConnectErrorKind::Authentication, Some(login)) => {
            return Error::Denied(format!("cannot sign with {login}: its seed is damaged"));
        }
        _ if says("UnknownIssuer") => {
            "has a certificate from an unknown authority: name the right one in NATS_CA".to_owned()
        }
        _ if says("CertificateRequired") => {
            "wants a client certificate: set NATS_CERT and NATS_KEY".to_owned()
        }
        _ if says("UnknownCA") || says("BadCertificate") || says("CertificateExpired") => {
            format!("refused the client certificate: {cause}")
        }
        _ => return Error::Unavailable(format!("cannot reach the NATS server at {at}: {cause}")),
    };
    Error::Denied(format!("the NATS server at {at} {fault}"))
}

/// Takes the servers in turn. Left to itself, the client goes back to the one that has refused it
/// least, which may be the very one that is frozen or cut off.
#[derive(Default)]
struct Rotation {
    last: Mutex<Option<ServerAddr>>,
}

impl Rotation {
    /// Gives `None` until the first connection has been made, which is the client's choice.
    fn next(&self, pool: &[Server]) -> Option<ReconnectToServer> {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let after = match &*last {
            Some(last) => pool.iter().position(|server| server.addr == *last).unwrap_or(0),
            None => pool.iter().position(|server| server.did_connect)?,
        };
        let addr = pool.iter().cycle().nth(after + 1)?.addr.clone();
        *last = Some(addr.clone());
        Some(ReconnectToServer { addr, delay: None })
    }
}
