//! One stage or collector, as the ledger records it.

use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use proofmill_collector::Push0Match;
use proofmill_pipeline::file::{Collector, Pipeline, Quiet, Stage, Strategy};
use proofmill_store::{Kind, Record, Records};
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};

/// Gives a stage all the defaults that it would have in a file.
const TEMPLATE: &str = r#"
name = "push0"
stage.template = { input = "tasks", output = "results", command = ["false"] }
"#;

/// It holds no command: what runs on a host never comes from the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReaderSettings {
    pub name: String,
    pub inputs: Vec<String>,
    pub output: String,
    #[serde(rename = "job")]
    pub kind: ReaderKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ReaderKind {
    Dispatch { fan_out: bool },
    Match(Push0Match),
    Sequential { count: NonZeroU32, first_block: Option<u64>, quiet: Option<Duration> },
    Ordered { first_block: Option<u64> },
}

impl Record for ReaderSettings {
    const KIND: Kind = Kind::Settings;
}

impl ReaderSettings {
    /// Puts it on record, unless its name belongs to another.
    pub(crate) async fn register(&self, records: &Records) -> Result<()> {
        let (name, key) = (&self.name, Self::named(&self.name));
        records.quarantine().register::<Self>();
        records.create(&key, self).await?;
        match records.get::<Self>(&key).await?.map(|known| known.record) {
            Some(known) if known == *self => return Ok(()),
            Some(known) if !known.is_wired_as(self) => {
                return Err(Failure::usage(format!(
                    "`{name}` is on record as a {} from {} to {}: set another CONSUMER_NAME, \
                     or stop that one and run `proofmill forget {name}`",
                    known.role(),
                    known.inputs.join(","),
                    known.output,
                )));
            }
            Some(_) => tracing::warn!(
                "`{name}` had other settings: restart any process that still has them"
            ),
            // A name that was forgotten a moment ago cannot be created yet.
            None => {}
        }
        Ok(records.put(&key, self, None).await.map(drop)?)
    }

    pub(super) fn role(&self) -> &'static str {
        if matches!(self.kind, ReaderKind::Dispatch { .. }) { "dispatcher" } else { "collector" }
    }

    fn is_wired_as(&self, other: &Self) -> bool {
        (self.role(), &self.inputs, &self.output) == (other.role(), &other.inputs, &other.output)
    }
}

/// A pipeline of these readers. A process that serves a stage gives it its program and folder.
pub(crate) fn pipeline(name: &str, readers: &[ReaderSettings]) -> Result<Pipeline> {
    let shipped = proofmill_hwprofiles::shipped();
    let template = Pipeline::parse(TEMPLATE.as_bytes(), Path::new("/"), &shipped);
    let mut pipeline = template.map_err(|faults| Failure::usage(faults.render("the template")))?;
    let usual = pipeline.stages.remove(0);
    name.clone_into(&mut pipeline.name);
    for ReaderSettings { name, inputs, output, kind } in readers.iter().cloned() {
        let strategy = match kind {
            ReaderKind::Dispatch { fan_out } => {
                pipeline.stages.push(Stage { name, inputs, output, fan_out, ..usual.clone() });
                continue;
            }
            ReaderKind::Match(rules) => Strategy::Custom {
                name: Push0Match::NAME.to_owned(),
                first_block: None,
                options: serde_json::to_value(&rules)?,
                fields: vec![rules.field],
            },
            ReaderKind::Sequential { count, first_block, quiet } => {
                let quiet = quiet.map(|timeout| Quiet { timeout, give_up: false });
                Strategy::Sequential { count, first_block, quiet }
            }
            ReaderKind::Ordered { first_block } => Strategy::Ordered { first_block },
        };
        pipeline.collectors.push(Collector { name, inputs, output, strategy });
    }
    Ok(pipeline)
}
