//! The flags that describe a host.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use proofmill_hwprofiles::{Exclusion, HealthPolicy, Inventory};
use proofmill_pipeline::file::{Class, Classes, parse_duration, parse_size};

use super::names::plain_name;
use crate::failure::{Failure, Result};
use crate::load;

/// How much this host runs at once.
#[derive(Args, Default)]
#[command(next_help_heading = "Host")]
pub(crate) struct HostArgs {
    /// The most tasks without a GPU that run at once [default: the number of cores]
    #[arg(long, env = "PROOFMILL_SLOTS", value_name = "N")]
    pub slots: Option<u32>,
    /// The most tasks on one GPU [default: one, or as many as their `vram` budgets allow]
    #[arg(long, env = "PROOFMILL_SLOTS_PER_GPU", value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub slots_per_gpu: Option<u32>,
    #[command(flatten)]
    pub gpus: GpuArgs,
}

/// What this host offers, and when one of its GPUs counts as bad.
#[derive(Args, Default)]
#[command(next_help_heading = "Hardware")]
pub(crate) struct GpuArgs {
    /// A tag that classes can ask for, such as bare-metal or spot; may be repeated
    #[arg(long = "tag", env = "PROOFMILL_TAGS", value_name = "TAG", value_delimiter = ',', value_parser = plain_name)]
    pub tags: Vec<String>,
    /// A GPU to leave out, by its UUID or the N of /dev/nvidiaN; may be repeated
    #[arg(
        long = "exclude-gpu",
        env = "PROOFMILL_EXCLUDE_GPUS",
        value_name = "GPU",
        value_delimiter = ','
    )]
    pub exclude_gpus: Vec<Exclusion>,
    /// A file of this host's own hardware classes
    #[arg(long, env = "PROOFMILL_CLASSES", value_name = "FILE")]
    pub classes: Option<PathBuf>,
    /// The time between two probes of a GPU [default: 1s]
    #[arg(long, env = "PROOFMILL_GPU_PROBE_INTERVAL", value_name = "TIME", value_parser = some_time, hide_short_help = true)]
    gpu_probe_interval: Option<Duration>,
    /// How long a probe may take before its GPU counts as stalled [default: 5s]
    #[arg(long, env = "PROOFMILL_GPU_DEADLINE", value_name = "TIME", value_parser = some_time, hide_short_help = true)]
    gpu_deadline: Option<Duration>,
    /// How long a GPU must be healthy before it returns; six times that after a fatal Xid [default: 10s]
    #[arg(long, env = "PROOFMILL_GPU_RECOVERY", value_name = "TIME", value_parser = some_time, hide_short_help = true)]
    gpu_recovery: Option<Duration>,
    /// The memory that other programs may hold on an idle GPU [default: 2GiB]
    #[arg(long, env = "PROOFMILL_STRANGER_MEMORY", value_name = "SIZE", value_parser = parse_size, hide_short_help = true)]
    stranger_memory: Option<u64>,
    /// The Xids that quarantine a GPU, in place of the usual list
    #[arg(
        long,
        env = "PROOFMILL_FATAL_XIDS",
        value_name = "N,N",
        value_delimiter = ',',
        hide_short_help = true
    )]
    fatal_xids: Option<Vec<u64>>,
    /// The Xids that are a prover's own fault, in place of the usual list
    #[arg(
        long,
        env = "PROOFMILL_APPLICATION_XIDS",
        value_name = "N,N",
        value_delimiter = ',',
        hide_short_help = true
    )]
    application_xids: Option<Vec<u64>>,
}

impl GpuArgs {
    pub(crate) fn policy(&self) -> HealthPolicy {
        let usual = HealthPolicy::default();
        let xids = |given: &Option<Vec<u64>>| given.clone().map(FromIterator::from_iter);
        HealthPolicy {
            probe_interval: self.gpu_probe_interval.unwrap_or(usual.probe_interval),
            call_deadline: self.gpu_deadline.unwrap_or(usual.call_deadline),
            recovery_time: self.gpu_recovery.unwrap_or(usual.recovery_time),
            xid_recovery_time: self.gpu_recovery.map_or(usual.xid_recovery_time, |time| time * 6),
            stranger_memory: self.stranger_memory.or(usual.stranger_memory),
            fatal_xids: xids(&self.fatal_xids).unwrap_or(usual.fatal_xids),
            application_xids: xids(&self.application_xids).unwrap_or(usual.application_xids),
            ..usual
        }
    }

    pub(crate) async fn discover(&self) -> Result<Inventory> {
        let (exclusions, policy) = (self.exclude_gpus.clone(), self.policy());
        let discover = move || proofmill_hwprofiles::discover(&exclusions, &policy);
        tokio::task::spawn_blocking(discover).await?.map_err(Failure::usage)
    }

    /// `common` and this host's own. A class must mean the same on every host, so none is replaced.
    pub(crate) fn classes(&self, common: &Classes) -> Result<Classes> {
        let Some(path) = &self.classes else { return Ok(common.clone()) };
        let own = load::classes(path)?;
        let is_taken = |name: &&String| *name == Class::CPU || common.contains_key(*name);
        if let Some(name) = own.keys().find(is_taken) {
            let cause = format!("the class `{name}` exists already: give this one another name");
            return Err(Failure::usage(format!("{}: {cause}", path.display())));
        }
        Ok(own.into_iter().chain(common.clone()).collect())
    }
}

fn some_time(text: &str) -> std::result::Result<Duration, String> {
    let time = parse_duration(text).map_err(|problem| problem.to_string())?;
    if time.is_zero() { Err("it must be more than zero".to_owned()) } else { Ok(time) }
}
