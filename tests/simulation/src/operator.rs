//! Someone who submits and cancels blocks, and repeats any command that did not return.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use proofmill_ledger::{Ledger, Loader, Submission, cancel};
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::{Fork, State, Task};
use proofmill_store::{Kind, Result};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::prover::padding;
use crate::scenario::{QUEUES, Scenario};
use crate::witness::Proof;
use crate::world::{World, millis, one_in};

#[derive(Clone, Debug)]
pub(crate) enum Command {
    Wait(Duration),
    /// Waits for a collector to write a barrier.
    Ambush,
    Submit(RangeInclusive<u64>),
    Cancel(u64),
}

pub(crate) fn script(scenario: &Scenario) -> VecDeque<Command> {
    let (last, mut script) = (scenario.blocks, VecDeque::new());
    for round in 0..=scenario.cancels {
        let from = if round == 0 { 1 } else { fastrand::u64(1..=last) };
        if round > 0 {
            script.push_back(Command::Wait(millis(0..3000)));
            script.extend(one_in(2).then_some(Command::Ambush));
            script.push_back(Command::Cancel(from));
        }
        let middle = fastrand::u64(from..=last);
        let mut halves = [from..=middle, middle + 1..=last];
        // A producer that waits for room cannot get to the older blocks that would make some.
        if scenario.max_depth.is_none() && one_in(2) {
            halves.reverse();
        }
        for blocks in halves {
            script.extend([Command::Wait(millis(0..700)), Command::Submit(blocks)]);
        }
        if scenario.duplicates {
            script.extend([Command::Wait(millis(0..3000)), Command::Submit(1..=last)]);
        }
    }
    script
}

pub(crate) async fn obey(world: &World, ledger: &Ledger, command: Command) -> Result<()> {
    world.note(format_args!("the operator: {command:?}"));
    match command {
        Command::Wait(time) => sleep(time).await,
        Command::Ambush => {
            let (spring, sprung) = oneshot::channel();
            *world.ambush.lock().unwrap() = Some(spring);
            timeout(millis(1000..3000), sprung).await.ok();
        }
        Command::Submit(blocks) => {
            let task = |block| {
                let parts = vec![world.witness().block(block, Fork::MAX)];
                let padding = padding(world.scenario.blobs && block == 2);
                let proof = Proof { parts, padding, ..Proof::default() };
                InputTask { line: 1, block, payload: serde_json::to_string(&proof).unwrap() }
            };
            let submission = Submission { queue: QUEUES[0].to_owned(), ..Submission::default() };
            Loader::new(ledger, submission.clone(), blocks.map(task).collect())
                .await
                .unwrap()
                .load_all()
                .await?;
        }
        Command::Cancel(from) => {
            let fork = cancel(&ledger.tasks, &ledger.results, from).await?.fork;
            // A try that crashed may have begun a fork as well.
            world.witness().cancels.resize(fork as usize, from);
        }
    }
    Ok(())
}

/// Gives every dead task its attempts again. No collector here has cause to make an input dead.
pub(crate) async fn retry_dead(world: &World, ledger: &Ledger) -> Result<()> {
    let tasks = world.disk().all(Kind::Task);
    for (entry, _) in tasks {
        if matches!(entry.decode::<Task>()?.state, State::Dead(_)) {
            ledger.tasks.change(&entry.key, Task::revive).await?;
        }
    }
    Ok(())
}
