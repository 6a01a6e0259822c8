//! A host's provers, with its defect. They note all that they do among the facts.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use proofmill_agent::{Assignment, ProverOutput, RunReport, SlotId, SlotState, TaskRunner};
use proofmill_artifacts::Content;
use proofmill_hwprofiles::Gpu;
use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{AttemptResult, Failure, Id, ResourceUsage};
use proofmill_store::Result;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::facts::{Place, Run};
use super::plan::{Defect, is_bad};
use super::site::{Sight, Site};
use super::{blame, limits};
use crate::link::Link;
use crate::sabotage::Sabotage;
use crate::world::millis;

const FULL: &str = "no room on the disk";

pub(super) struct Runner {
    site: Arc<Site>,
    host: usize,
    link: Link,
    set_up: Mutex<BTreeSet<String>>,
}

impl Runner {
    pub(super) fn new(site: Arc<Site>, host: usize, link: Link) -> Self {
        let stages = site.plan.stages.iter().enumerate().filter(|(_, stage)| !stage.setup);
        site.facts().host(host).ready = stages.map(|(it, _)| (it, Instant::now())).collect();
        Self { site, host, link, set_up: Mutex::default() }
    }

    fn place(&self, stage: &Stage, gpus: &[Gpu]) -> Place {
        let plan = &self.site.plan;
        let cards = gpus.iter().map(|gpu| plan.hosts[self.host].card(&gpu.uuid)).collect();
        Place { host: self.host, stage: plan.stage_named(&stage.name), cards }
    }

    /// Takes up a place for some time, unless it is stopped first.
    async fn occupy(
        &self,
        (slot, place): (SlotId, &Place),
        task: Option<Id>,
        time: Duration,
        stop: CancellationToken,
    ) -> Option<()> {
        let (site, number) = (&*self.site, self.site.world.next_number());
        self.link.awake().await;
        {
            let facts = &mut site.facts();
            if facts.host(self.host).idle_provers.remove(&slot).is_some() {
                site.saw(Sight::WarmStart);
            }
            let task = task.and_then(|id| Some((id, facts.tasks.get(&id)?.priority)));
            site.world.note(format_args!("{place:?} starts {task:?}"));
            let run = Run { place: place.clone(), task, start: Instant::now(), end: None };
            site.report(limits::check_start(site, facts, &run));
            facts.runs.insert(number, run);
        }
        let ended = stop.run_until_cancelled(sleep(time)).await;
        self.link.awake().await;
        site.world.note(format_args!("{place:?} ends"));
        site.facts().runs.entry(number).and_modify(|run| run.end = Some(Instant::now()));
        ended
    }

    fn has_full_disk(&self) -> bool {
        self.site.defect(self.host) == Some(Defect::FullDisk)
    }
}

#[async_trait]
impl TaskRunner for Runner {
    async fn run(&self, assignment: Assignment<'_>, stop: CancellationToken) -> Result<RunReport> {
        let Assignment { stage, task, message, slot, gpus, .. } = assignment;
        let (site, place) = (&*self.site, self.place(stage, gpus));
        if self.needs_setup(stage) {
            site.report(Err(format!("{place:?} took a task before its setup")));
        }
        let (plan, host_fault) = (&site.plan.stages[place.stage], self.has_full_disk());
        let is_broken = place.workers().any(|it| site.is_broken(it.host, it.card));
        let fails = host_fault || is_broken || is_bad(message.lineage.blocks.first);
        let time = millis(if fails { 5..200 } else { plan.takes.clone() });
        let ended = self.occupy((slot, &place), Some(task), time, stop).await;

        let (facts, mut slot_state) = (&mut site.facts(), SlotState::Nothing);
        let result = if ended.is_none() {
            AttemptResult::Stopped
        } else if host_fault {
            site.saw(Sight::FullDisk);
            facts.host(self.host).ready.remove(&place.stage);
            AttemptResult::Failed { failure: Failure::Start(FULL.to_owned()), retry: true }
        } else if fails {
            blame::note_failure(facts, &place, task);
            let retry = !site.world.is_sabotaged(Sabotage::ForbidsRetries);
            AttemptResult::Failed { failure: Failure::Exit(1), retry }
        } else {
            blame::note_proof(facts, &place, task);
            if plan.resident {
                slot_state = SlotState::Warm;
                facts.host(self.host).idle_provers.insert(slot, place);
            }
            let outputs = vec![Content::Memory("{}".into())];
            AttemptResult::Proved(ProverOutput { outputs, attachments: Vec::new() })
        };
        Ok(RunReport { result, usage: ResourceUsage::default(), slot_state, host_fault })
    }

    async fn vacate(&self, slot: SlotId) -> SlotState {
        sleep(millis(1..20)).await;
        self.link.awake().await;
        self.site.facts().host(self.host).idle_provers.remove(&slot);
        SlotState::Nothing
    }

    fn needs_setup(&self, stage: &Stage) -> bool {
        stage.setup.is_some() && !self.set_up.lock().unwrap().contains(&stage.name)
    }

    async fn prepare(
        &self,
        stage: &Stage,
        slot: SlotId,
        gpus: &[Gpu],
        stop: CancellationToken,
    ) -> (Result<(), String>, SlotState) {
        let place = self.place(stage, gpus);
        let is_setup = self.needs_setup(stage) && !self.has_full_disk();
        let time = millis(if is_setup { 100..4000 } else { 1..5 });
        if self.occupy((slot, &place), None, time, stop).await.is_none() || self.has_full_disk() {
            return (Err(FULL.to_owned()), SlotState::Nothing);
        }
        self.set_up.lock().unwrap().insert(stage.name.clone());
        self.site.facts().host(self.host).ready.insert(place.stage, Instant::now());
        (Ok(()), SlotState::Nothing)
    }
}
