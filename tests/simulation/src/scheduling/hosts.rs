//! The agents, each restarted whenever it crashes.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use proofmill_agent::{Agent, Config, Device, HostInfo, Shutdown};
use proofmill_hwprofiles::{Gpu, Health};
use proofmill_store::{Error, Result};
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::runner::Runner;
use super::site::Site;
use crate::link::Link;
use crate::sabotage::Sabotage;
use crate::world::{millis, one_in};

const GB: u64 = 1_000_000_000;

/// The link of each host's latest process.
#[derive(Clone)]
pub(super) struct Hosts(Vec<Arc<Mutex<Link>>>);

impl Hosts {
    pub(super) fn start(site: &Arc<Site>) -> Self {
        let start = |host| {
            let seat = Arc::new(Mutex::new(Link::new(&site.world, true)));
            tokio::spawn(supervise(site.clone(), host, seat.clone()));
            seat
        };
        Self((0..site.plan.hosts.len()).map(start).collect())
    }

    pub(super) fn links(&self) -> Vec<Link> {
        self.0.iter().map(|seat| seat.lock().unwrap().clone()).collect()
    }
}

async fn supervise(site: Arc<Site>, host: usize, seat: Arc<Mutex<Link>>) {
    loop {
        let link = seat.lock().unwrap().clone();
        site.world.note(format_args!("#{} is host {host}", link.number()));
        let ended = tokio::select! {
            biased;
            () = link.crashed() => Ok(()),
            ended = run_agent(&site, host, link.clone()) => ended,
        };
        match ended {
            // A late write of the name's last bearer can look like a rival.
            Ok(()) | Err(Error::NameTaken { .. }) => {}
            Err(error) => site.report(Err(format!("host {host} gave up: {error}"))),
        }
        {
            let facts = &mut site.facts();
            facts.runs.retain(|_, run| run.place.host != host);
            facts.workers.retain(|worker, _| worker.host != host);
            let known = facts.host(host);
            (known.ready, known.offers, known.idle_provers) = Default::default();
        }
        let pause = if one_in(2) { millis(5000..12_000) } else { millis(0..300) };
        site.world.troubled_for(pause);
        sleep(pause).await;
        *seat.lock().unwrap() = Link::new(&site.world, true);
    }
}

async fn run_agent(site: &Arc<Site>, host: usize, link: Link) -> Result<()> {
    let (world, plan) = (&site.world, &site.plan.hosts[host]);
    if plan.denied_the_bus {
        link.deny_the_bus();
    }
    let runner = Arc::new(Runner::new(site.clone(), host, link.clone()));
    let unit = if world.is_sabotaged(Sabotage::OverstatesCards) { 2 * GB } else { GB };
    let device = |(card, size)| Device {
        gpu: Gpu { uuid: plan.uuid(card), memory: Some(size * unit), ..Gpu::default() },
        health: Health::Well,
    };
    let config = Config {
        name: plan.name.clone(),
        host: HostInfo {
            stages: site.plan.stages.iter().map(|stage| stage.name.to_owned()).collect(),
            devices: plan.cards.iter().enumerate().map(device).collect(),
            cores: 8,
            slots: plan.cpu_slots as u32,
            ..HostInfo::default()
        },
        classes: world.pipeline.classes.clone(),
        drain_timeout: Duration::ZERO,
        outbox: None,
        backs_off: true,
    };
    let (_no_news, health) = mpsc::unbounded_channel();
    let agent = Agent::start(world.open(&link).await?, config, runner).await?;
    agent.run(health, Shutdown::default()).await
}
