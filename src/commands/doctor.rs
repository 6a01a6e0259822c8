//! `proofmill doctor`

use proofmill_sandbox::{Finding, Host, HostConfig, Mode};
use proofmill_store::Limit;
use serde::Serialize;

use crate::build::Build;
use crate::cli::{FleetArgs, GpuArgs, Intent};
use crate::failure::{Failure, Result};
use crate::output;
use crate::plural::counted;

#[derive(clap::Args)]
// The account is checked only on a server that has been named.
#[command(mut_arg("nats", |url| url.default_value("").hide_default_value(true)))]
pub(crate) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    gpus: GpuArgs,
    #[command(flatten)]
    fleet: FleetArgs,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    finding: Finding,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<Limit>,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let (inventory, mut findings) = match self.gpus.discover().await {
            Ok(inventory) => (inventory, Vec::new()),
            Err(Failure::Usage(cause) | Failure::Work(cause)) => {
                (Default::default(), vec![driver_fault("the NVIDIA driver", cause)])
            }
        };
        for gpu in &inventory.unusable {
            findings.push(driver_fault(&format!("GPU {}", gpu.index), &gpu.cause));
        }
        findings.extend(inventory.faults.iter().map(|(uuid, fault)| driver_fault(uuid, fault)));

        let folder = tempfile::Builder::new().prefix("proofmill-doctor-").tempdir()?;
        let config = HostConfig::new(Mode::Auto, "doctor", folder.path());
        let config = HostConfig { gpu_nodes: inventory.nodes, ..config };
        let host = Host::open(config).await.map_err(Failure::work)?;
        let gpus: Vec<_> = inventory.gpus.into_iter().map(|gpu| gpu.nodes).collect();
        findings.extend(host.examine(&gpus).await);
        host.close().await.map_err(Failure::work)?;

        let mut rows: Vec<_> =
            findings.into_iter().map(|finding| Row { finding, limit: None }).collect();
        // A host is often checked before its fleet's servers are up, so their absence is no fault.
        match self.limits(build).await {
            Ok(limits) => rows.extend(limits.into_iter().map(limit_row)),
            Err(Failure::Usage(cause) | Failure::Work(cause)) => {
                tracing::warn!("the NATS account was not checked: {cause}");
            }
        }

        if self.json { output::json(&rows) } else { rows.iter().try_for_each(print) }?;
        match rows.iter().filter(|row| !row.finding.works).count() {
            0 => Ok(()),
            failed => Err(Failure::work(format!("{} failed", counted(failed, "check")))),
        }
    }

    async fn limits(&self, build: &Build) -> Result<Vec<Limit>> {
        if self.fleet.nats.is_empty() {
            return Ok(Vec::new());
        }
        let pipeline = self.fleet.load_or_empty(build)?;
        Ok(self.fleet.locate(&pipeline, &Intent::Write).await?.limits().await?)
    }
}

fn limit_row(limit: Limit) -> Row {
    let works = limit.is_met();
    let finding = Finding {
        check: format!("NATS {limit}"),
        protection: None,
        works,
        cause: (!works).then(|| "the limit is too low for this pipeline".to_owned()),
        fix: (!works).then(|| limit.fix.to_owned()),
    };
    Row { finding, limit: Some(limit) }
}

fn driver_fault(check: &str, cause: impl ToString) -> Finding {
    let fix = "see what `nvidia-smi` and the kernel log say; --exclude-gpu leaves a card out";
    let (cause, fix) = (Some(cause.to_string()), Some(fix.to_owned()));
    Finding { check: check.to_owned(), protection: None, works: false, cause, fix }
}

fn print(Row { finding, .. }: &Row) -> Result<()> {
    let verdict = if finding.works { "ok" } else { "FAILED" };
    output::line(format_args!("{verdict:6}  {}", finding.check))?;
    let details = [("cause", &finding.cause), ("fix", &finding.fix)];
    let mut details = details.into_iter().filter_map(|(label, text)| Some((label, text.as_ref()?)));
    details.try_for_each(|(label, text)| output::line(format_args!("        {label}: {text}")))
}
