//! A prover that checks its input, sleeps, and says what it was given.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use proofmill_agent::{Assignment, ProverOutput, RunReport, SlotId, SlotState, TaskRunner};
use proofmill_artifacts::Content;
use proofmill_pipeline::task::{AttemptResult, Failure, ResourceUsage, State, Task};
use proofmill_store::{Error, Kind, Result};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::link::Link;
use crate::scenario::{Part, Scenario};
use crate::witness::{Author, Proof, unpack};
use crate::world::{World, millis, one_in};

/// A task that has been ready for this long has reached an agent whose link is sound.
const SURELY_SEEN: Duration = Duration::from_millis(100);
/// A lease and a heartbeat, and a second for a new scheduler to hear from the agent.
const SURELY_MISSED: Duration = Duration::from_secs(8);
const JUST_INLINE: usize = 7600;
const JUST_A_BLOB: usize = 8200;

pub(crate) struct Prover {
    pub world: Arc<World>,
    pub link: Link,
}

#[async_trait]
impl TaskRunner for Prover {
    async fn run(&self, assignment: Assignment<'_>, stop: CancellationToken) -> Result<RunReport> {
        if self.world.scenario.solo {
            // Claims that were sent together land in any order.
            sleep(SURELY_SEEN / 4).await;
            self.check_order(assignment.message.lineage.blocks.first)?;
        }
        let result = tokio::select! {
            biased;
            () = stop.cancelled() => AttemptResult::Stopped,
            result = self.prove(&assignment) => result?,
        };
        self.link.awake().await;
        let (usage, slot_state) = (ResourceUsage::default(), SlotState::Nothing);
        Ok(RunReport { result, usage, slot_state, host_fault: false })
    }

    async fn vacate(&self, _: SlotId) -> SlotState {
        SlotState::Nothing
    }
}

impl Prover {
    fn check_order(&self, claimed: u64) -> Result<()> {
        // An agent goes on to the task that a dead scheduler staged, and a scheduler keeps a task
        // for the dead agent that had taken it on. One that schedules for itself does neither.
        let is_unsettled =
            self.world.weather().crashed_at.is_some_and(|at| at.elapsed() < SURELY_MISSED);
        if is_unsettled && !self.link.is_denied_the_bus() {
            return Ok(());
        }
        let tasks = self.world.disk().all(Kind::Task);
        for (entry, _) in tasks.iter().filter(|(_, written)| written.elapsed() > SURELY_SEEN) {
            let task: Task = entry.decode()?;
            let block = task.message.lineage.blocks.first;
            if block < claimed && matches!(task.state, State::Ready { .. }) {
                let broken = format!(
                    "guarantee 2: block {claimed} went before {}, of block {block}",
                    entry.key
                );
                self.world.witness().report(broken);
            }
        }
        Ok(())
    }

    async fn prove(&self, assignment: &Assignment<'_>) -> Result<AttemptResult<ProverOutput>> {
        let &Assignment { ledger, stage, task, message, .. } = assignment;
        let (world, lineage) = (&self.world, &message.lineage);
        let payload = message.payload.as_ref().expect("stages skip what has no payload");
        let unpacked = match unpack(ledger, payload.into(), &message.attachments).await {
            Err(Error::Collected(blob)) => {
                let is_needed = |task: Task| task.is_open();
                let record = world.disk().find(task);
                if !record.is_some_and(|entry| entry.decode().is_ok_and(is_needed)) {
                    return Ok(AttemptResult::Failed {
                        failure: Failure::BadInput(blob.to_string()),
                        retry: false,
                    });
                }
                // Only the straggler of a cancelled fork may have lost its input.
                if ledger.routing.latest_forks().await?.cancelled(lineage.tip()) {
                    return Ok(AttemptResult::Stopped);
                }
                Err(format!("blob {blob} was deleted while task {task} needed it"))
            }
            unpacked => unpacked?,
        };
        // Work from before a restore is none of the witness's business, and its agent must stop.
        let mut restores = 0;
        while restores != world.restores() {
            restores = world.restores();
            ledger.records.is_done(task).await?;
        }
        let proofs = unpacked.unwrap_or_else(|broken| {
            world.witness().report(broken);
            Vec::new()
        });
        let parts = world.witness().examine(proofs, lineage.blocks, lineage.fork);
        world.witness().given(&stage.name, task, lineage, &parts);

        let time = if one_in(40) { millis(5000..9000) } else { millis(0..600) };
        sleep(if world.scenario.dead_heats { SURELY_SEEN } else { time }).await;
        if world.scenario.provers_fail && world.weather().stormy && one_in(4) {
            return Ok(AttemptResult::Failed { failure: Failure::Exit(1), retry: !one_in(4) });
        }
        // A proposal stands for its blocks, and proves nothing.
        let parts = if stage.name == "propose" { Vec::new() } else { parts };
        let author = Author { task, run: world.next_number(), accept: stage.redundancy.accept };
        Ok(AttemptResult::Proved(output(&world.scenario, stage.fan_out, parts, author)))
    }
}

fn output(scenario: &Scenario, fan_out: bool, parts: Vec<Part>, author: Author) -> ProverOutput {
    let outputs: Vec<Vec<Part>> = match fan_out {
        true => parts.iter().flat_map(|part| scenario.split(part)).map(|part| vec![part]).collect(),
        false => vec![parts],
    };
    let spills = outputs.len() > 10;
    let file = (scenario.blobs && one_in(4)).then(|| format!("the file of run {}", author.run));
    let output = |parts| {
        let padding =
            if spills { "x".repeat(JUST_INLINE) } else { padding(scenario.blobs && one_in(4)) };
        let proof = Proof { parts, author: Some(author), file: file.clone(), padding };
        Content::Memory(serde_json::to_vec(&proof).unwrap().into())
    };
    ProverOutput {
        outputs: outputs.into_iter().map(output).collect(),
        attachments: Vec::from_iter(
            file.map(|file| ("file".to_owned(), Content::Memory(file.into()))),
        ),
    }
}

/// What makes a payload too large for a record, or nothing.
pub(crate) fn padding(large: bool) -> String {
    "x".repeat(if large { JUST_A_BLOB } else { 0 })
}
