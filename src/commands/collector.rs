//! `proofmill collector`

use std::sync::Arc;

use futures_util::TryFutureExt;
use proofmill_collector::Service;
use proofmill_pipeline::file::Pipeline;

use super::daemon;
use crate::build::Build;
use crate::cli::{FleetArgs, Intent, MetricsArgs, member_name};
use crate::failure::{Failure, Result};
use crate::push0::Variables;
use crate::rollback::after_each_rollback;
use crate::{host, signals};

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
    pub(super) async fn run(mut self, build: &Build) -> Result<()> {
        let (pipeline, stop) = (self.pipeline(build)?, signals::shutdown()?.drain);
        build.strategies.check(&pipeline).map_err(Failure::usage)?;
        let name = self.name.unwrap_or(format!("{}-{}", host::hostname()?, std::process::id()));
        let collectors: Vec<_> =
            pipeline.collectors.iter().map(|collector| collector.name.clone()).collect();
        self.metrics.serve(&pipeline).await?;
        after_each_rollback(async |start| {
            let joining = async {
                let intent = Intent::Serve(collectors.clone());
                let ledger = self.fleet.connect(pipeline.clone(), intent).await?;
                start.note(&ledger).await?;
                let service = Service::join(ledger.clone(), &name, &build.strategies).await?;
                tracing::info!("collector `{name}` serves [{}]", collectors.join(", "));
                Ok((service.run(stop.clone()).err_into(), ledger))
            };
            daemon::run_joined(joining, &stop).await
        })
        .await
    }

    /// From the file, or from push0's variables in its place.
    fn pipeline(&mut self, build: &Build) -> Result<Arc<Pipeline>> {
        let variables = Variables::of_process();
        match (&self.fleet.pipeline, variables.name_queues()) {
            (Some(_), false) => self.fleet.load(build),
            (None, true) => {
                let settings = variables.collector()?;
                let pipeline = settings.pipeline(&self.fleet.open_name())?;
                self.metrics.metrics = self.metrics.metrics.or(settings.metrics);
                self.fleet.reader = Some(settings.reader);
                Ok(Arc::new(pipeline))
            }
            (Some(_), true) => {
                Err(Failure::usage("give either --pipeline or INPUT_QUEUE, not both"))
            }
            (None, false) => Err(Failure::usage("pass --pipeline FILE, or set INPUT_QUEUE")),
        }
    }
}
