//! `proofmill collector`

use std::path::Path;
use std::sync::Arc;

use futures_util::TryFutureExt;
use proofmill_collector::Service;

use super::daemon;
use crate::afresh::after_each_rollback;
use crate::cli::{FleetArgs, MetricsArgs, member_name};
use crate::failure::{Failure, Result};
use crate::push0::{Settings, Variables};
use crate::{Build, host, signals};

#[derive(clap::Args)]
#[command(
    after_help = "With no pipeline file, one collector is set by INPUT_QUEUE, OUTPUT_QUEUE, \
    STRATEGY and NUM_INPUTS, and optionally by GROUPING_FIELD, SINGLE_OUTPUT, CONSUMER_NAME, \
    COLLECT_TIMEOUT_PERIOD_MILLIS, ONE_CONSUMER_PER_SUBJECT and ACK_WAIT."
)]
#[command(mut_arg("metrics", |arg| arg.env("PROOFMILL_COLLECTOR_METRICS")))]
pub(crate) struct Args {
    /// Its name in the fleet [default: the host name and process id]
    #[arg(long, env = "PROOFMILL_NAME", value_parser = member_name)]
    name: Option<String>,
    #[command(flatten)]
    metrics: MetricsArgs,
    #[command(flatten)]
    fleet: FleetArgs,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let (settings, stop) = (self.settings()?, signals::shutdown()?.drain);
        let pipeline = match &settings {
            Some(settings) => Arc::new(settings.pipeline(&self.fleet, Path::new("/"))?),
            None => self.fleet.load(build)?,
        };
        build.strategies.check(&pipeline).map_err(Failure::usage)?;
        let name = self.name.unwrap_or(format!("{}-{}", host::hostname()?, std::process::id()));
        let collectors: Vec<_> =
            pipeline.collectors.iter().map(|collector| collector.name.clone()).collect();
        self.metrics.serve(&pipeline, settings.as_ref()).await?;
        let settings = settings.as_ref();
        after_each_rollback(async |start| {
            let joining = async {
                let ledger =
                    daemon::connect(&self.fleet, settings, pipeline.clone(), &collectors).await?;
                start.note(&ledger).await?;
                let service = Service::join(ledger.clone(), &name, &build.strategies).await?;
                tracing::info!("collector `{name}` serves [{}]", collectors.join(", "));
                Ok((service.run(stop.clone()).err_into(), ledger))
            };
            daemon::live(joining, settings, &stop).await
        })
        .await
    }

    /// push0's settings, if they take the place of a file.
    fn settings(&self) -> Result<Option<Settings>> {
        let variables = Variables::of_process();
        match (&self.fleet.pipeline, variables.name_queues()) {
            (Some(_), false) => Ok(None),
            (None, true) => variables.collector().map(Some),
            (Some(_), true) => {
                Err(Failure::usage("give either --pipeline or INPUT_QUEUE, not both"))
            }
            (None, false) => Err(Failure::usage("pass --pipeline FILE, or set INPUT_QUEUE")),
        }
    }
}
