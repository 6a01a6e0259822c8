//! Reading push0's variables.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use proofmill_collector::Push0Match;
use proofmill_pipeline::file::{Pipeline, check_name, check_queue_name, parse_duration};
use proofmill_pipeline::json::{block_of, printable};
use proofmill_pipeline::task::Id;

use super::reader::{ReaderKind, ReaderSettings, pipeline};
use crate::failure::{Failure, Result};

/// From two heartbeats to a day.
const LEASES: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(2)..=Duration::from_secs(24 * 3600);

type Parsed<T> = std::result::Result<T, String>;

/// What a process was started with.
pub(crate) struct Variables(BTreeMap<String, String>);

pub(crate) struct Settings {
    pub reader: ReaderSettings,
    pub lease: Option<Duration>,
    pub metrics: Option<SocketAddr>,
}

impl Settings {
    /// The pipeline as this process knows it: its own stage or collector alone.
    pub(crate) fn pipeline(&self, name: &str) -> Result<Pipeline> {
        let mut pipeline = pipeline(name, std::slice::from_ref(&self.reader))?;
        pipeline.delivery.lease = self.lease.unwrap_or(pipeline.delivery.lease);
        Ok(pipeline)
    }
}

impl Variables {
    pub(crate) fn of_process() -> Self {
        let text = |word: OsString| word.into_string().ok();
        Self(std::env::vars_os().filter_map(|(name, value)| text(name).zip(text(value))).collect())
    }

    pub(crate) fn name_queues(&self) -> bool {
        self.text("INPUT_QUEUE").is_some()
    }

    /// The settings of a dispatcher, and its program.
    pub(crate) fn dispatcher(&self) -> Result<(Settings, String)> {
        self.get("EXECUTOR_TYPE", |text| match text {
            "JsonExecutor" => Ok(()),
            _ => Err("only JsonExecutor runs without a pipeline file"),
        })?;
        let fan_out = self.get("MULTIPLE_OUTPUT", flag)?.unwrap_or(false);
        Ok((self.settings(ReaderKind::Dispatch { fan_out })?, self.require("BINARY", verbatim)?))
    }

    pub(crate) fn collector(&self) -> Result<Settings> {
        let matches = self.require("STRATEGY", |text| match &*text.to_ascii_lowercase() {
            "match" => Ok(true),
            "sequential" => Ok(false),
            "block" => Err("in its place run `proofmill source --payload number`"),
            "proof" => Err("use Match, with NUM_INPUTS counting the block and its proofs"),
            _ => Err("use Match or Sequential"),
        })?;
        let count = self.require("NUM_INPUTS", |text| {
            text.parse::<NonZeroU32>().map_err(|_| "it is a whole number, 1 or more")
        })?;
        let quiet = self.get("COLLECT_TIMEOUT_PERIOD_MILLIS", str::parse::<u32>)?;
        let quiet =
            quiet.filter(|&millis| millis > 0).map(|millis| Duration::from_millis(millis.into()));
        let (field, single) =
            (self.get("GROUPING_FIELD", verbatim)?, self.get("SINGLE_OUTPUT", flag)?);
        let bare = single == Some(true) && count.get() == 1;
        if single == Some(true) && !bare {
            tracing::warn!("despite SINGLE_OUTPUT, each group of {count} goes on as one array");
        }
        if let Some(field) = field.as_deref().filter(|_| !matches) {
            tracing::warn!("Sequential goes by each task's block, not by `{}`", printable(field));
        }
        let first_block = self.get("PROOFMILL_FIRST_BLOCK", |text| block_of(text, None))?;
        self.settings(match (matches, bare) {
            (true, _) => {
                let field = field.unwrap_or("group_id".to_owned());
                let or_block = ["group_id", "block_num", "block", "number"].contains(&&*field);
                ReaderKind::Match(Push0Match { count, field, or_block, bare, quiet })
            }
            (false, true) => ReaderKind::Ordered { first_block },
            (false, false) => ReaderKind::Sequential { count, first_block, quiet },
        })
    }

    /// What a prover inherits: all but NATS, secrets, and what the sandbox sets for itself.
    pub(crate) fn for_prover(mut self) -> BTreeMap<String, String> {
        if self.0.remove("CUDA_VISIBLE_DEVICES").is_some() {
            tracing::warn!(
                "CUDA_VISIBLE_DEVICES is ignored: every GPU is used, bar those in --exclude-gpu"
            );
        }
        self.0.retain(|name, _| {
            let begins = |prefix| name.starts_with(prefix);
            let is_ours = ["HOME", "TMPDIR", "PWD", "NOTIFY_SOCKET"].contains(&name.as_str())
                || ["NATS_", "PROOFMILL_", "WATCHDOG_"].into_iter().any(begins);
            let is_secret = begins("OTEL_") && name.ends_with("_HEADERS");
            !is_ours && !is_secret
        });
        self.0
    }

    fn settings(&self, kind: ReaderKind) -> Result<Settings> {
        let inputs = self.require("INPUT_QUEUE", queues)?;
        let output = self.require("OUTPUT_QUEUE", |text| match queue(text)? {
            output if inputs.contains(&output) => Err("it is an input as well".to_owned()),
            output => Ok(output),
        })?;
        // Each queue always has a backlog of its own.
        self.get("ONE_CONSUMER_PER_SUBJECT", flag)?;
        let mut reader = ReaderSettings { name: String::new(), inputs, output, kind };
        let name = self.get("CONSUMER_NAME", |text| check_name(text).map(|()| text.to_owned()))?;
        reader.name = name.unwrap_or_else(|| usual_name(&reader));
        let port = self.get("METRICS_PORT", str::parse::<u16>)?;
        let metrics = port.map(|port| (Ipv4Addr::UNSPECIFIED, port).into());
        Ok(Settings { reader, lease: self.get("ACK_WAIT", lease)?, metrics })
    }

    /// Compose files often leave a variable empty to unset it.
    fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|text| text.trim()).filter(|text| !text.is_empty())
    }

    fn get<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> std::result::Result<T, E>,
    ) -> Result<Option<T>> {
        let Some(text) = self.text(name) else { return Ok(None) };
        let unfit = |cause| Failure::usage(format!("{name} is \"{}\": {cause}", printable(text)));
        parse(text).map(Some).map_err(unfit)
    }

    fn require<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> std::result::Result<T, E>,
    ) -> Result<T> {
        self.get(name, parse)?.ok_or_else(|| Failure::usage(format!("{name} is not set")))
    }
}

/// Processes with no name share the work if they do the same job between the same queues.
fn usual_name(reader: &ReaderSettings) -> String {
    let mut inputs: Vec<_> = reader.inputs.iter().collect();
    inputs.sort();
    let id = inputs.into_iter().fold(Id::named(reader.role()).with(&reader.output), Id::with);
    let made = reader.output.rsplit('.').next().unwrap_or_default();
    format!("{made:.55}-{:08x}", id.as_u128() as u32)
}

fn verbatim(text: &str) -> Parsed<String> {
    Ok(text.to_owned())
}

fn flag(text: &str) -> Parsed<bool> {
    match &*text.to_ascii_lowercase() {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err("use true, false, 1 or 0".to_owned()),
    }
}

fn queue(text: &str) -> Parsed<String> {
    check_queue_name(text).map(|()| text.to_owned()).map_err(|problem| problem.to_string())
}

fn queues(text: &str) -> Parsed<Vec<String>> {
    let mut all = Vec::new();
    for name in text.split(',') {
        match queue(name.trim())? {
            name if all.contains(&name) => return Err(format!("it names `{name}` twice")),
            name => all.push(name),
        }
    }
    Ok(all)
}

fn lease(text: &str) -> Parsed<Duration> {
    let time = text.parse().map(Duration::from_secs).ok().or_else(|| parse_duration(text).ok());
    time.filter(|time| LEASES.contains(time))
        .ok_or("give 2 to 86400 seconds, as a number or as in \"30s\" and \"5m\"".to_owned())
}
