//! What those who feed a collector need to know of its strategy.

use super::{Count, Pipeline, Quiet, Strategy, format_duration};

/// The blocks allowed for in a group whose size no setting bounds.
const OPEN_ENDED: u64 = 1024;

/// A strategy, as far as others depend on it.
#[non_exhaustive]
pub struct Rules {
    /// The payload fields that it reads.
    pub fields: Vec<String>,
    /// How many later blocks it may need before it lets one go.
    pub reach: u64,
    /// When it emits. Hosts compare this, so the wording is part of the stored format.
    pub text: String,
}

impl Rules {
    /// Those of a collector of `pipeline`.
    pub fn of(pipeline: &Pipeline, strategy: &Strategy) -> Self {
        let (fields, blocks) = match strategy {
            Strategy::Match { count, group_by, same_block, .. } => {
                let across = !same_block
                    && group_by.as_ref().is_some_and(|field| !pipeline.is_block_field(field));
                let (field, blocks) = match count {
                    Count::Proposal { field, .. } => (field.as_ref(), OPEN_ENDED),
                    Count::Total(count) if across => (None, count.get().into()),
                    Count::PerQueue(counts) if across => {
                        (None, counts.values().map(|count| u64::from(count.get())).sum())
                    }
                    _ => (None, 1),
                };
                (group_by.iter().chain(field).cloned().collect(), blocks)
            }
            Strategy::Sequential { count, .. } => (Vec::new(), count.get().into()),
            Strategy::Ordered { .. } | Strategy::Tree { .. } => (Vec::new(), 1),
            Strategy::Custom { fields, .. } => (fields.clone(), OPEN_ENDED),
        };
        Self { fields, reach: blocks.saturating_sub(1), text: describe(strategy) }
    }
}

fn describe(strategy: &Strategy) -> String {
    let from = |first: &Option<u64>| first.map(|block| format!("from block {block}"));
    let parts = match strategy {
        Strategy::Match { count, group_by, same_block, quiet } => vec![
            Some(format!("match {}", members(count))),
            group_by.as_ref().map(|field| format!("by {field}")),
            same_block.then(|| "of one block".to_owned()),
            quiet.map(timeout),
        ],
        Strategy::Sequential { count, first_block, quiet } => {
            vec![Some(format!("sequential {count}")), from(first_block), quiet.map(timeout)]
        }
        Strategy::Ordered { first_block } => vec![Some("ordered".to_owned()), from(first_block)],
        Strategy::Tree { count, merge } => {
            vec![Some(format!("tree of {count} through {} on {}", merge.stage, merge.input))]
        }
        Strategy::Custom { name, first_block, options, .. } => {
            vec![Some(format!("{name} {options}")), from(first_block)]
        }
    };
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn members(count: &Count) -> String {
    match count {
        Count::FanOut => "a whole fan-out".to_owned(),
        Count::Total(count) => count.to_string(),
        Count::PerQueue(counts) => {
            let each = counts.iter().map(|(queue, count)| format!("{count} of {queue}"));
            each.collect::<Vec<_>>().join(" and ")
        }
        Count::Proposal { queue, field } => {
            format!("the {} of a proposal on {queue}", field.as_deref().unwrap_or("blocks"))
        }
    }
}

fn timeout(Quiet { timeout, give_up }: Quiet) -> String {
    let then = if give_up { "give up" } else { "emit" };
    format!("or {then} after {}", format_duration(timeout))
}
