//! Stages and collectors that are set up by push0's variables, with no pipeline file.

mod settings;
mod step;

use std::path::Path;
use std::sync::Arc;

use proofmill_ledger::{Filter, Key, Kind, Ledger};
use proofmill_pipeline::file::Pipeline;

pub(crate) use self::settings::{Settings, Variables};
use self::step::Step;
pub(crate) use self::step::pipeline;
use crate::cli::FleetArgs;
use crate::failure::{Failure, Result};

impl Settings {
    /// The pipeline as this process knows it: its own step alone.
    pub(crate) fn pipeline(&self, fleet: &FleetArgs, folder: &Path) -> Result<Pipeline> {
        let mut pipeline = pipeline(&fleet.open_name(), folder, std::slice::from_ref(&self.step))?;
        pipeline.delivery.lease = self.lease.unwrap_or(pipeline.delivery.lease);
        Ok(pipeline)
    }

    /// Puts the step on record, unless its name belongs to another, and connects to serve it.
    pub(crate) async fn join(&self, fleet: &FleetArgs, pipeline: Arc<Pipeline>) -> Result<Ledger> {
        let (step, name) = (&self.step, &self.step.name);
        let (ledger, key) = (fleet.connect_bare().await?, Key::named(Kind::Settings, name));
        ledger.quarantine().expect::<Step>(Kind::Settings);
        ledger.create(&key, step).await?;
        let known = ledger.get::<Step>(&key).await?;
        if known.is_none() {
            // A name that was forgotten a moment ago cannot be created yet.
            ledger.put(&key, step, None).await?;
        } else if let Some(known) = known.filter(|known| known.record != *step) {
            let Step { inputs, output, .. } = &known.record;
            if !known.record.is_wired_as(step) {
                return Err(Failure::usage(format!(
                    "`{name}` is on record as a {} from {} to {output}: set another CONSUMER_NAME, \
                     or stop that one and run `proofmill forget {name}`",
                    known.record.role(),
                    inputs.join(","),
                )));
            }
            tracing::warn!("`{name}` had other settings: restart any process that still has them");
            ledger.put(&key, step, None).await?;
        }
        fleet.connect(pipeline, vec![name.clone()]).await
    }

    /// Does `work`, while taking in what was sent to the step's queues before it was known.
    pub(crate) async fn serve(
        &self,
        ledger: &Ledger,
        work: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        tokio::select! {
            ended = work => ended,
            Err(error) = ledger.backfill(&self.step.name) => Err(error.into()),
        }
    }
}

/// All the steps on record, for a command that looks at them or feeds them.
pub(crate) async fn recorded(ledger: &Ledger) -> Result<Pipeline> {
    ledger.quarantine().expect::<Step>(Kind::Settings);
    let entries = ledger.snapshot(vec![Filter::all(Kind::Settings)]).await?;
    let steps = entries.iter().map(|entry| entry.decode());
    let steps = steps.collect::<proofmill_ledger::Result<Vec<Step>>>()?;
    pipeline(&ledger.pipeline().name, Path::new("/"), &steps)
}
