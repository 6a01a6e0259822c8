//! What a NATS account allows, against what a pipeline needs.

use std::fmt;

use async_nats::jetstream::account::{self, Tier};
use async_nats::jetstream::context::AccountErrorKind;
use proofmill_pipeline::file::format_size;
use serde::Serialize;

use super::api::{Api, refusal, refused};
use crate::error::Result;

/// Room for the largest message, and for others beside it.
pub(crate) const LEAST_STREAM_BYTES: u64 = 2 << 20;

/// One limit of an account or of a stream, beside what a pipeline needs of it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Limit {
    /// What is limited.
    pub name: String,
    /// `bytes`, `seconds` or `count`.
    pub unit: &'static str,
    /// `None` if there is no limit.
    pub allowed: Option<u64>,
    /// What the pipeline needs, together with what others use.
    pub needed: u64,
    /// What to do if it is too low.
    #[serde(skip)]
    pub fix: &'static str,
}

impl Limit {
    /// Whether there is enough.
    pub fn is_met(&self) -> bool {
        self.allowed.is_none_or(|allowed| allowed >= self.needed)
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |number: u64| match self.unit {
            "bytes" => format_size(number),
            "seconds" => format!("{number}s"),
            _ => number.to_string(),
        };
        let allowed = self.allowed.map_or("no limit".to_owned(), |it| show(it) + " allowed");
        write!(f, "{}: {} needed, {allowed}", self.name, show(self.needed))
    }
}

pub(crate) struct Account(account::Account);

/// What an account allows streams with some number of replicas. Bytes are those of one replica.
pub(crate) struct Allowance {
    pub replicas: usize,
    pub storage: Option<u64>,
    /// Stored or reserved.
    pub storage_taken: u64,
    pub stream_bytes: Option<u64>,
    pub needs_max_bytes: bool,
    streams: Option<u64>,
    streams_taken: u64,
    consumers: Option<u64>,
}

/// What a pipeline needs on top of all that is taken.
pub(crate) struct Needs {
    pub streams: u64,
    /// With what is taken.
    pub storage: u64,
    /// On one stream.
    pub consumers: u64,
}

impl Account {
    pub(crate) async fn read(api: &Api) -> Result<Self> {
        let answer = api.send(api.jetstream.query_account(), refused!(AccountErrorKind)).await?;
        answer.map(Self).map_err(|error| refusal("INFO", &error))
    }

    /// Whether the servers that hold the streams, which a leaf node hides, are 2.11 or later.
    pub(crate) fn has_message_lifetimes(&self) -> bool {
        self.0.requests.level >= 1
    }

    pub(crate) fn allowance(&self, replicas: usize) -> Allowance {
        let limit = |number: Option<i64>| u64::try_from(number?).ok();
        let positive = |number| limit(number).filter(|&number| number > 0);
        let (tier, copies) = (self.tier(replicas).unwrap_or_default(), replicas.max(1) as u64);
        // A tier counts one replica of each stream, and an account without tiers counts all.
        let counted = if self.0.tiers.is_empty() { copies } else { 1 };
        Allowance {
            replicas,
            storage: self
                .tier(replicas)
                .map_or(Some(0), |tier| limit(tier.limits.max_storage))
                .map(|bytes| bytes / counted),
            storage_taken: (tier.storage / copies).max(tier.reserved_storage / counted),
            stream_bytes: positive(tier.limits.storage_max_stream_bytes),
            needs_max_bytes: tier.limits.max_bytes_required,
            streams: positive(tier.limits.max_streams),
            streams_taken: tier.streams as u64,
            // Consumers have one replica, whatever their stream has.
            consumers: self.tier(1).map_or(Some(0), |tier| positive(tier.limits.max_consumers)),
        }
    }

    fn tier(&self, replicas: usize) -> Option<Tier> {
        if self.0.tiers.is_empty() {
            let account::Account { storage, reserved_storage, streams, limits, .. } = self.0;
            return Some(Tier { storage, reserved_storage, streams, limits, ..Tier::default() });
        }
        self.0.tiers.get(&format!("R{replicas}")).copied()
    }
}

impl Allowance {
    pub(crate) fn against(&self, needs: &Needs) -> Vec<Limit> {
        let limit = |name: &str, unit, allowed, needed, fix| Limit {
            name: name.to_owned(),
            unit,
            allowed,
            needed,
            fix,
        };
        let mut limits = vec![
            limit(
                "streams",
                "count",
                self.streams,
                self.streams_taken + needs.streams,
                "raise the account's max_streams, or purge a pipeline that is no longer used",
            ),
            limit(
                &format!("storage for each replica of {}", self.replicas),
                "bytes",
                self.storage,
                needs.storage,
                "raise the account's file storage for streams with so many replicas",
            ),
            limit(
                "consumers on one stream",
                "count",
                self.consumers,
                needs.consumers,
                "raise the account's max_consumers, in the tier R1 if it has tiers",
            ),
        ];
        limits.extend(self.needs_max_bytes.then(|| {
            let fix = "raise the account's limit on the size of a stream";
            limit("size of one stream", "bytes", self.stream_bytes, LEAST_STREAM_BYTES, fix)
        }));
        limits
    }
}
