//! Noticing that a server will not have this user.
//!
//! A server answers no request that it denies, and the client reconnects for ever with a login that
//! is refused. Either would pass for an outage, and be waited out.

use std::sync::atomic::{AtomicU32, Ordering};

use async_nats::{ClientError, ConnectErrorKind, Event, ServerError};
use proofmill_pipeline::json::printable;
use tokio::sync::watch;

use crate::error::Error;

/// The inboxes that the permissions let the server deliver to readers. A worker's stay unknown to them.
pub(crate) const READER_INBOX: &str = "_READER";

/// The third part of the bus's subjects.
pub(crate) const BUS: &str = "bus";

/// About four seconds' worth, with a turn for every server: one alone may have an old configuration.
const MOST_REFUSALS: u32 = 14;

/// Reads a connection's events.
#[derive(Default)]
pub(crate) struct DenialWatcher {
    pub denial: Denial,
    refusals: AtomicU32,
}

/// Why a connection must no longer be used. A denial is for good.
#[derive(Clone, Default)]
pub(crate) struct Denial {
    first: watch::Sender<Option<Error>>,
    /// The roles of the first release deny the bus, and a process can do without it.
    of_bus: watch::Sender<String>,
}

/// What a denied subject belongs to.
enum Scope {
    Store,
    Bus,
}

impl DenialWatcher {
    pub(crate) fn observe(&self, event: &Event) {
        match event {
            Event::Connected => self.refusals.store(0, Ordering::Relaxed),
            Event::ServerError(error) => match denied_permission(error) {
                Some((Scope::Bus, denial)) => drop(self.denial.of_bus.send_replace(denial)),
                Some((Scope::Store, denial)) => self.deny(denial),
                None => tracing::warn!("NATS reports: {error}"),
            },
            Event::ClientError(ClientError::Other(cause))
                if is_refusal(cause)
                    && self.refusals.fetch_add(1, Ordering::Relaxed) >= MOST_REFUSALS =>
            {
                self.deny(format!("NATS no longer lets this process connect: {cause}"));
            }
            _ => {}
        }
    }

    fn deny(&self, denial: String) {
        self.denial.raise(Error::Denied(denial));
    }
}

impl Denial {
    pub(crate) fn raise(&self, denial: Error) {
        self.first.send_modify(|first| *first = first.take().or(Some(denial)));
    }

    pub(crate) async fn heard(&self) -> Error {
        let denial =
            self.first.subscribe().wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        denial.unwrap_or_else(|| Error::Unavailable("the connection to NATS is closed".to_owned()))
    }

    /// Waits for a denial of the bus that comes after this call.
    pub(crate) fn next_of_bus(&self) -> impl Future<Output = Error> + use<> {
        let mut denials = self.of_bus.subscribe();
        async move {
            match denials.changed().await {
                Ok(()) => Error::Denied(denials.borrow().clone()),
                Err(_) => std::future::pending().await,
            }
        }
    }
}

fn is_refusal(cause: &str) -> bool {
    [ConnectErrorKind::AuthorizationViolation, ConnectErrorKind::Tls]
        .iter()
        .any(|kind| cause.starts_with(&kind.to_string()))
}

/// From `Permissions Violation for Publish to "subject"`, or `… for Subscription to …`.
fn denied_permission(error: &ServerError) -> Option<(Scope, String)> {
    let ServerError::Other(text) = error else { return None };
    let text = text.strip_prefix("Permissions Violation for ")?;
    let verb = if text.starts_with("Publish") { "publish" } else { "subscribe" };
    let subject = printable(text.split('"').nth(1)?);
    if let ["proofmill", _, BUS, ..] = text.split('"').nth(1)?.split('.').collect::<Vec<_>>()[..] {
        return Some((Scope::Bus, format!("this NATS user may not {verb} to proofmill.*.{BUS}.>")));
    }
    // These are the first things that a command of another role needs.
    let hint = match subject.split('.').collect::<Vec<_>>()[..] {
        ["$JS", "API", "STREAM", "INFO", ..] | [READER_INBOX, ..] => {
            ": a producer can only run `submit --as-producer`"
        }
        ["$JS", .., "STREAM", "DELETE", _] => ": only an operator can purge a pipeline",
        ["$JS", .., "STREAM", "SNAPSHOT" | "RESTORE", _] => {
            ": only an operator can back up and restore"
        }
        ["$JS", _, "API", ..] => ": check that its role allows the subjects of this domain",
        ["_INBOX", ..] => ": a reader can only run the commands that look",
        _ => "",
    };
    Some((Scope::Store, format!("this NATS user may not {verb} to {subject}{hint}")))
}
