//! What the collectors are waiting for, worked out from the ledger by whoever asks.

use futures_util::TryStreamExt;
use proofmill_ledger::Ledger;
use proofmill_store::{Event, Result};
use tokio::time::Instant;

use crate::partitions::Partitions;
use crate::planner::{Action, NextAction};
use crate::service::{filters, planners};
use crate::strategy::{Strategies, Waiting};

/// The state of a pipeline's collectors.
#[derive(Clone, Debug, Default)]
pub struct CollectorStatus {
    /// Whether a collector has something to do, now or after a timeout, even if nothing more comes.
    pub has_work: bool,
    /// The groups that are not complete, oldest block first.
    pub waits: Vec<Wait>,
}

/// A group that is held up.
#[derive(Clone, Debug)]
pub struct Wait {
    /// The name of its collector.
    pub collector: String,
    /// What it waits for.
    pub waiting: Waiting,
}

/// Judges every group as a collector would, and changes nothing.
pub async fn status(ledger: &Ledger, strategies: &Strategies) -> Result<CollectorStatus> {
    let strategies = strategies.or_placeholders(ledger.pipeline());
    let (mut planners, mut status) = (planners(ledger, &strategies)?, CollectorStatus::default());
    let (mut replay, now) = (ledger.records.watch(filters(&planners)), Instant::now());
    while let Some(event) = replay.try_next().await? {
        planners.iter_mut().try_for_each(|planner| planner.observe(&event, now))?;
        if matches!(event, Event::CaughtUp) {
            break;
        }
    }
    drop(replay);
    for mut planner in planners {
        planner.serve(Partitions::ALL);
        while let Some(next) = planner.next(now) {
            match next {
                (Some(group), Action::Probe { barrier }) => {
                    planner.done(group, Some(ledger.tasks.done_reason(barrier).await?), now)
                }
                _ => status.has_work = true,
            }
        }
        status.has_work |= planner.next_timer().is_some();
        for next in planner.judge_all(now) {
            let waiting = match next {
                NextAction::Wait(waiting, _) | NextAction::Held(waiting) => waiting,
                NextAction::Act(Action::Decide { plan, .. }) => {
                    Waiting::new(plan.emissions[0].blocks.first, "a collector to emit its group")
                }
                NextAction::Act(_) | NextAction::Idle => continue,
            };
            status.waits.push(Wait { collector: planner.name().to_owned(), waiting });
        }
    }
    status.waits.sort_by_key(|wait| wait.waiting.block);
    Ok(status)
}
