//! One run: work in a storm, work in fair weather, and work on which to try the quarantined.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use proofmill_ledger::{Ledger, Loader, Submission};
use proofmill_pipeline::json::InputTask;
use tokio::time::{Instant, sleep, sleep_until};

use super::hosts::Hosts;
use super::observer::Observer;
use super::order::{LATENCY, check_idle_slots, check_order};
use super::plan::Plan;
use super::site::{Sight, Site};
use super::{blame, storm};
use crate::link::Link;
use crate::sabotage::Sabotage;
use crate::scenario::Scenario;
use crate::world::{World, millis, on_simulated_clock, one_in};

const CHECK_EVERY: Duration = Duration::from_millis(50);
const TIME_TO_ELECT: Duration = Duration::from_secs(1);
/// For a lease to lapse, for a new process to wait out its name's last bearer, and for a report.
const TIME_TO_SETTLE: Duration = Duration::from_secs(12);
const TIME_TO_FINISH: Duration = Duration::from_secs(150);
const FIRST_TRIAL: Duration = Duration::from_secs(30);
const ROUNDS_OF_TRIALS: u32 = 4;

/// Runs one seed. Gives a digest of its writes and what it came across, or the first broken promise.
pub(super) fn simulate(
    seed: u64,
    sabotage: Option<Sabotage>,
    verbose: bool,
) -> Result<(u64, BTreeSet<Sight>), String> {
    fastrand::seed(seed);
    simulate_plan(Plan::random(), sabotage, verbose)
}

pub(super) fn simulate_plan(
    plan: Plan,
    sabotage: Option<Sabotage>,
    verbose: bool,
) -> Result<(u64, BTreeSet<Sight>), String> {
    on_simulated_clock(async {
        let scenario =
            Scenario { mishap_odds: plan.mishap_odds, long_faults: false, ..Scenario::random() };
        let mut world = World::new(scenario, verbose);
        world.pipeline = Arc::new(plan.pipeline());
        world.disk().sabotage = sabotage;
        plan.stages.iter().enumerate().for_each(|it| world.note(format_args!("{it:?}")));
        plan.hosts.iter().for_each(|it| world.note(format_args!("{it:?}")));
        let site = Arc::new(Site::new(Arc::new(world), plan));
        tokio::select! {
            biased;
            () = Observer::run(&site) => unreachable!(),
            broken = watch_over(&site) => Err(broken),
            ended = play(&site) => ended,
        }?;
        Ok((site.world.digest(), site.seen.lock().unwrap().clone()))
    })
}

async fn play(site: &Arc<Site>) -> Result<(), String> {
    let (world, plan) = (&site.world, &site.plan);
    let ledger = world.open(&Link::new(world, false)).await.unwrap();
    let hosts = Hosts::start(site);
    sleep(TIME_TO_ELECT).await;
    if plan.faults > 0 {
        tokio::join!(storm::rage(site, &hosts), feed(site, &ledger, millis(800..2000)));
    }
    world.change_weather(|weather| weather.stormy = false);
    while plan.faults > 0 && Instant::now() < world.weather().clear_at + TIME_TO_SETTLE {
        sleep_until(world.weather().clear_at + TIME_TO_SETTLE).await;
    }
    // Agents that race keep no exact order, and answer to no quarantine.
    let is_fair = !plan.has_racers();
    site.facts().fair_since = is_fair.then(Instant::now);
    world.note(format_args!("the storm is over"));
    feed(site, &ledger, millis(100..1000)).await;
    finish(site).await?;
    if is_fair { try_the_quarantined(site, &ledger).await } else { Ok(()) }
}

/// Submits somewhat more than the fleet has room for, with older blocks behind newer ones.
async fn feed(site: &Site, ledger: &Ledger, pause: Duration) {
    let stages = &site.plan.stages;
    for _ in 0..6 {
        let entries = (0..stages.len()).filter(|&stage| !stages[stage].follows);
        let stage = fastrand::choice(entries.collect::<Vec<_>>()).unwrap();
        let limit = stages[stage].max_in_flight.map(|limit| 2 * limit.get() as usize);
        let most = limit.unwrap_or(site.plan.capacity(&stages[stage])).clamp(4, 24);
        let block = |_| 2 * fastrand::u64(1..30) + u64::from(site.plan.bad_tasks && one_in(20));
        submit(site, ledger, stage, (0..fastrand::usize(1..=most)).map(block).collect()).await;
        sleep(pause).await;
    }
}

async fn submit(site: &Site, ledger: &Ledger, stage: usize, blocks: Vec<u64>) {
    let task = |block| InputTask { line: 1, block, payload: site.world.next_number().to_string() };
    let queue = site.plan.stages[stage].entry_queue();
    let submission = Submission { queue, ..Submission::default() };
    let loader = Loader::new(ledger, submission, blocks.into_iter().map(task).collect());
    loader.await.unwrap().load_all().await.unwrap();
}

/// Every task ends, done or dead.
async fn finish(site: &Site) -> Result<(), String> {
    let deadline = Instant::now() + TIME_TO_FINISH;
    loop {
        sleep(LATENCY * 2).await;
        match site.facts().tasks.first_key_value() {
            None => return Ok(()),
            Some((id, task)) if Instant::now() > deadline => {
                let (stage, priority) = (task.stage, task.priority);
                return Err(format!(
                    "guarantee 1: {id} at {priority:?} of stage {stage} never ends"
                ));
            }
            Some(_) => {}
        }
    }
}

/// A good worker does not stay in quarantine while there is a backlog to try it on.
async fn try_the_quarantined(site: &Site, ledger: &Ledger) -> Result<(), String> {
    // A stage that follows another has a backlog only by chance.
    let wronged = || {
        let workers = blame::wrongly_quarantined(site).into_iter();
        Vec::from_iter(workers.filter(|it| !site.plan.stages[it.stage].follows))
    };
    let mut left = wronged();
    for round in 0..ROUNDS_OF_TRIALS {
        if left.is_empty() {
            return Ok(());
        }
        sleep(FIRST_TRIAL * 2u32.pow(round)).await;
        for stage in BTreeSet::from_iter(left.iter().map(|worker| worker.stage)) {
            let count = site.plan.capacity(&site.plan.stages[stage]) as u64 + 8;
            submit(site, ledger, stage, (1..=count).map(|it| 2 * it).collect()).await;
            finish(site).await?;
        }
        left.retain(|worker| wronged().contains(worker));
    }
    left.first().map_or(Ok(()), |it| Err(format!("the good {it:?} stays in quarantine")))
}

/// Makes the checks that look back over a moment. Gives the first broken promise.
async fn watch_over(site: &Site) -> String {
    loop {
        sleep(CHECK_EVERY).await;
        let (facts, due) = (&mut site.facts(), Instant::now() - LATENCY);
        for run in facts.runs.values().filter(|it| it.start <= due && due < it.start + CHECK_EVERY)
        {
            site.report(check_order(&site.plan, facts, run));
        }
        site.report(check_idle_slots(site, facts));
        site.report(blame::check_quarantines(site, facts));
        facts.forget_runs_older_than(LATENCY * 3);
        if site.world.routes().has_two_schedulers() {
            site.saw(Sight::TwoSchedulers);
        }
        if let Some(broken) = site.world.witness().broken.take() {
            return broken;
        }
    }
}
