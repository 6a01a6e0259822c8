//! From a collector's settings to its strategy.

use std::collections::BTreeMap;

use proofmill_ledger::InputRange;
use proofmill_pipeline::file::{self, Collector, Count, Pipeline};
use serde::de::DeserializeOwned;

use super::contract::{Outcome, Strategy};
use super::guarded::{Guarded, catch_panic};
use super::input::Group;
use super::matching::Match;
use super::ordered::Ordered;
use super::proposed::{ByRange, Proposals};
use super::sequential::Sequential;
use super::tree::Tree;

type Factory = fn(&serde_json::Value) -> Result<Box<dyn Strategy>, serde_json::Error>;

/// The strategies that a binary adds to the built-in ones.
#[derive(Clone, Default)]
pub struct Strategies(BTreeMap<String, Factory>);

impl Strategies {
    /// Lets a collector say `strategy = "name"`. Its `options` table is deserialised into an `S`.
    pub fn register<S: Strategy + DeserializeOwned + 'static>(mut self, name: &str) -> Self {
        self.0.insert(name.to_owned(), |options| Ok(Box::new(Guarded(S::deserialize(options)?))));
        self
    }

    /// The registered names.
    pub fn names(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    /// Says why a collector of `pipeline` cannot be served by this binary, if one cannot.
    pub fn check(&self, pipeline: &Pipeline) -> Result<(), String> {
        let range = InputRange::default();
        pipeline.collectors.iter().try_for_each(|it| self.build(pipeline, it, &range).map(drop))
    }

    /// With a placeholder for each strategy of `pipeline` that this binary lacks. For looking only.
    pub(crate) fn or_placeholders(&self, pipeline: &Pipeline) -> Self {
        let mut all = self.clone();
        for collector in &pipeline.collectors {
            if let file::Strategy::Custom { name, .. } = &collector.strategy {
                all.0.entry(name.clone()).or_insert(|_| Ok(Box::new(Placeholder)));
            }
        }
        all
    }

    pub(crate) fn build(
        &self,
        pipeline: &Pipeline,
        collector: &Collector,
        range: &InputRange,
    ) -> Result<Box<dyn Strategy>, String> {
        let queues = collector.inputs.clone();
        Ok(match collector.strategy.clone() {
            file::Strategy::Match {
                count: Count::Proposal { queue, field: None },
                group_by: None,
                quiet,
                ..
            } => Box::new(ByRange { proposals: Proposals { queue, field: None, queues }, quiet }),
            file::Strategy::Match { count, group_by, same_block, quiet } => {
                let by_block_field =
                    group_by.as_ref().is_some_and(|field| pipeline.is_block_field(field));
                Box::new(Match { queues, count, group_by, by_block_field, same_block, quiet })
            }
            file::Strategy::Sequential { count, first_block, quiet } => {
                let origin =
                    first_block.unwrap_or(if range.ends.is_empty() { 0 } else { range.first });
                let (count, ends) = (count.get().into(), range.ends.clone());
                Box::new(Sequential { queues, count, origin, ends, quiet })
            }
            file::Strategy::Ordered { .. } => Box::new(Ordered { queues }),
            file::Strategy::Tree { count, merge } => {
                Box::new(Tree { count: count.get() as usize, merge })
            }
            file::Strategy::Custom { name, options, .. } => {
                let at = &collector.name;
                let missing = format!(
                    "collector {at}: this binary has no strategy `{}`",
                    name.escape_debug()
                );
                let factory = self.0.get(&name).ok_or(missing)?;
                let built = catch_panic(|| factory(&options).map_err(|cause| cause.to_string()));
                built.flatten().map_err(|cause| {
                    format!("collector {at}: its options do not suit `{name}`: {cause}")
                })?
            }
        })
    }
}

struct Placeholder;

impl Strategy for Placeholder {
    fn judge(&self, group: &Group) -> Outcome {
        Outcome::InProgress(group.waiting_for("its strategy, which is not in this binary"))
    }
}
