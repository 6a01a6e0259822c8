//! Servers and workers of either system, started afresh for each measurement.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use proofmill_ledger::{Ledger, Loader, OpenOptions, Submission, cancel};
use proofmill_pipeline::file::{Classes, Pipeline};
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::Timestamp;
use proofmill_store::{NatsOptions, NatsPipeline, NatsStore};

use crate::backend::Backend;
use crate::client::{Arrival, Client, Stamps};
use crate::floor;
use crate::nap::Nap;
use crate::support::{Process, Project, Server, Signal};
use crate::usage::cpu_seconds;

/// One stage, whose prover sleeps for as long as each task says.
pub(crate) const NAPS: &str = "[stage.nap]\ninput = 'tasks'\noutput = 'naps'\ncomposer = 'nap'\n";

/// A collector that is given no input, so that its process only schedules.
pub(crate) const IDLE_COLLECTOR: &str =
    "[collector.idle]\ninput = 'nothing'\noutput = 'none'\nstrategy = 'ordered'\n";

#[derive(Clone, Copy)]
pub(crate) enum System {
    Proofmill,
    Floor,
}

pub(crate) struct Fleet {
    pub agents: Vec<Process>,
    /// The `--sandbox` of agents that are yet to be added.
    pub sandbox: &'static str,
    /// `None` for the floor.
    ledger: Option<Ledger>,
    pub client: Client,
    pub project: Project,
    pub servers: Vec<Server>,
    blocks_used: Cell<u64>,
}

impl Fleet {
    /// A fleet that takes naps, with a warm prover in every slot.
    pub(crate) fn warm(system: System, backend: Backend, agents: usize, slots: usize) -> Self {
        let mut fleet = match system {
            System::Proofmill => Self::proofmill(backend, NAPS),
            System::Floor => Self::floor(backend),
        };
        fleet.add_agents(agents, slots, "");
        fleet.warm_up(agents * slots);
        fleet
    }

    /// proofmill with these stages and collectors, and no agent yet.
    pub(crate) fn proofmill(backend: Backend, tables: &str) -> Self {
        let file = format!("name = 'bench'\n{tables}");
        let mut fleet = Self::bare(backend, &file);
        let pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &Classes::new()).unwrap();
        let options = NatsOptions { url: fleet.project.nats.clone(), ..NatsOptions::default() };
        fleet.ledger = Some(fleet.client.run(async move {
            let store = Arc::new(
                NatsStore::open(&NatsPipeline::connect(&options, None, &pipeline).await.unwrap())
                    .await
                    .unwrap(),
            );
            Ledger::connect(store, pipeline.into(), OpenOptions::default()).await.unwrap()
        }));
        fleet.client.follow_results("proofmill_bench_out");
        fleet
    }

    fn floor(backend: Backend) -> Self {
        let fleet = Self::bare(backend, "");
        let (jetstream, replicas) = (fleet.client.jetstream.clone(), fleet.servers.len());
        // A cluster that has just elected its leader may not know all its servers yet.
        let probe = serde_json::json!({ "name": "probe", "num_replicas": replicas });
        crate::support::nats::api(&fleet.project.nats, "STREAM.CREATE.probe", probe);
        fleet.client.run(async move { floor::create_streams(&jetstream, replicas).await });
        fleet.client.follow_results(floor::RESULTS);
        fleet
    }

    fn bare(backend: Backend, file: &str) -> Self {
        let servers = backend.start();
        let mut project = Project::new(file).on(Server::urls(&servers));
        project.binary = std::env::current_exe().unwrap();
        let (client, agents, blocks_used) = (Client::connect(&project.nats), Vec::new(), 0.into());
        Self { agents, sandbox: "required", ledger: None, client, project, servers, blocks_used }
    }

    /// proofmill's are named by their places in [`Self::agents`]: `a0`, `a1`.
    pub(crate) fn add_agents(&mut self, count: usize, slots: usize, flags: &str) {
        for _ in 0..count {
            let (name, sandbox) = (format!("a{}", self.agents.len()), self.sandbox);
            self.agents.push(match self.ledger {
                Some(_) => self.project.daemon(&format!(
                    "agent --sandbox {sandbox} --name {name} --slots {slots} {flags}"
                )),
                None => self.floor_worker(slots),
            });
        }
    }

    fn floor_worker(&self, slots: usize) -> Process {
        let mut command = Command::new(&self.project.binary);
        command.args([floor::ROLE, &self.project.nats, &slots.to_string()]);
        let mut worker = self.project.start(&mut command);
        worker.wait_for_log(floor::READY);
        worker
    }

    /// Gives every slot a nap so long that none can take a second.
    pub(crate) fn warm_up(&self, slots: usize) {
        self.burst(self.naps(slots, 200 + 8 * slots as u64));
    }

    /// Each is of a block of its own, after all earlier ones.
    pub(crate) fn naps(&self, count: usize, millis: u64) -> Vec<Nap> {
        let first = self.blocks_used.replace(self.blocks_used.get() + count as u64) + 1;
        (first..).take(count).map(|block| Nap { block, millis }).collect()
    }

    /// Submits all at once, and gives the seconds until the last result, with the results.
    pub(crate) fn burst(&self, naps: Vec<Nap>) -> (f64, Vec<Arrival>) {
        let blocks: BTreeSet<_> = naps.iter().map(|nap| nap.block).collect();
        let (count, began) = (naps.len(), Timestamp::now());
        match self.ledger {
            Some(_) => self.submit("tasks", &naps, None),
            None => drop(self.client.publish(floor::TASKS, naps, None)),
        }
        let results = self.client.results(count);
        let proved: BTreeSet<_> = results.iter().map(|result| result.block).collect();
        assert!(proved == blocks, "the results are not one for each task");
        (results[count - 1].at.since(began).as_secs_f64(), results)
    }

    /// Submits `rate` a second, and gives the moment at which each was sent, with the results.
    pub(crate) fn paced(&self, naps: Vec<Nap>, rate: u32) -> (Stamps, Vec<Arrival>) {
        if self.ledger.is_none() {
            return self.published(floor::TASKS, naps, rate);
        }
        self.submit("tasks", &naps, Some(Duration::from_secs(1) / rate));
        let results = self.client.results(naps.len());
        (self.client.queued("proofmill_bench_trail", &naps), results)
    }

    /// As [`Self::paced`], from a plain NATS client.
    pub(crate) fn published(&self, to: &str, naps: Vec<Nap>, rate: u32) -> (Stamps, Vec<Arrival>) {
        let sent = self.client.publish(to, naps, Some(Duration::from_secs(1) / rate));
        let results = self.client.results(sent.len());
        (sent, results)
    }

    /// Gives the CPU time of the servers and of the agents, too.
    pub(crate) fn cpu_seconds_during<T>(&self, work: impl FnOnce() -> T) -> (T, [f64; 2]) {
        let servers = || self.servers.iter().map(|server| &server.process);
        let so_far = || [cpu_seconds(servers()), cpu_seconds(&self.agents)];
        let (before, done, after) = (so_far(), work(), so_far());
        (done, [0, 1].map(|whose| after[whose] - before[whose]))
    }

    pub(crate) fn status(&self) -> serde_json::Value {
        self.project.run("status --json").success().json()
    }

    /// An agent that loses touch with the scheduler becomes its own, which `status` does not show.
    pub(crate) fn assert_no_agent_went_alone(&self) {
        let went_alone = |agent: &Process| agent.stderr().contains("itself alone");
        assert!(!self.agents.iter().any(went_alone), "an agent has scheduled for itself");
    }

    /// What `proofmill cancel` does. Its notice arrives as a result.
    pub(crate) fn cancel(&self, from: u64) {
        let ledger = self.ledger.clone();
        self.client.run(async move {
            let ledger = ledger.unwrap();
            cancel(&ledger.tasks, &ledger.results, from).await.unwrap()
        });
    }

    /// What `proofmill submit` does, once it has connected and read its file.
    pub(crate) fn submit(&self, queue: &str, naps: &[Nap], pace: Option<Duration>) {
        let task = |(place, nap): (usize, &Nap)| InputTask {
            line: 1,
            block: nap.block,
            payload: format!(r#"{{"block":{},"millis":{},"n":{place}}}"#, nap.block, nap.millis),
        };
        let (tasks, ledger) = (naps.iter().enumerate().map(task).collect(), self.ledger.clone());
        let submission = Submission { queue: queue.to_owned(), pace, ..Submission::default() };
        self.client.run(async move {
            let loader = Loader::new(&ledger.unwrap(), submission, tasks).await.unwrap();
            loader.load_all().await.unwrap()
        });
    }
}

impl Drop for Fleet {
    /// All at once: each that left alone would be news to all the others.
    fn drop(&mut self) {
        for agent in &mut self.agents {
            if agent.is_running() {
                agent.signal(Signal::SIGTERM);
            }
        }
    }
}
