//! A collector's rules in words. Hosts compare them, so the wording is part of the stored format.

use proofmill_pipeline::file::{Count, Quiet, Strategy, format_duration};

pub(crate) fn describe(strategy: &Strategy) -> String {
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
