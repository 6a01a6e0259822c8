//! The processes, each restarted whenever it ends, as a service manager would.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future;
use proofmill_agent::{Agent, Config, HostInfo, Shutdown};
use proofmill_collector::Service;
use proofmill_store::{Error, Result};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::link::Link;
use crate::operator;
use crate::prover::Prover;
use crate::scenario::strategies;
use crate::world::{World, millis, one_in, pick};

/// An idle process leaves at once: it waits for no timeout.
const LEAVING: Duration = Duration::from_millis(500);

pub(crate) struct Fleet {
    pub seats: Vec<Arc<Mutex<Process>>>,
    supervisors: Vec<JoinHandle<()>>,
    closing: CancellationToken,
}

/// One run of a program.
#[derive(Clone)]
pub(crate) struct Process {
    pub name: String,
    pub link: Link,
    pub shutdown: Shutdown,
}

enum Program {
    Agent,
    Collector,
    Operator,
}

impl Fleet {
    pub(crate) fn start(world: &Arc<World>) -> Self {
        let scenario = &world.scenario;
        let agents = (0..scenario.agents).map(|_| Program::Agent);
        let collectors = if world.pipeline.collectors.is_empty() { 0 } else { scenario.collectors };
        let programs =
            agents.chain((0..collectors).map(|_| Program::Collector)).chain([Program::Operator]);
        let closing = CancellationToken::new();
        let start = |program| {
            let seat = Arc::new(Mutex::new(Process::new(world, None)));
            (seat.clone(), tokio::spawn(supervise(world.clone(), seat, program, closing.clone())))
        };
        let (seats, supervisors) = programs.map(start).unzip();
        Self { seats, supervisors, closing }
    }

    pub(crate) fn operator(&self) -> Process {
        self.seats.last().unwrap().lock().unwrap().clone()
    }

    pub(crate) async fn stop(self) -> Result<(), String> {
        self.closing.cancel();
        self.seats.iter().for_each(|seat| seat.lock().unwrap().shutdown.drain.cancel());
        match timeout(LEAVING, future::try_join_all(self.supervisors)).await {
            Ok(ended) => ended.map(drop).map_err(|panic| panic.to_string()),
            Err(_) => Err("an idle process did not leave when it was told to".to_owned()),
        }
    }
}

impl Process {
    fn new(world: &Arc<World>, name: Option<String>) -> Self {
        let link = Link::new(world, true);
        if world.scenario.denial_odds.is_some_and(one_in) {
            link.deny_the_bus();
        }
        let name = name.unwrap_or_else(|| format!("host-{}", link.number()));
        Self { name, link, shutdown: Shutdown::default() }
    }
}

async fn supervise(
    world: Arc<World>,
    seat: Arc<Mutex<Process>>,
    program: Program,
    closing: CancellationToken,
) {
    loop {
        let process = seat.lock().unwrap().clone();
        let Process { name, link, .. } = &process;
        let ended = tokio::select! {
            biased;
            () = link.crashed() => Ok(()),
            ended = program.run(&world, &process) => ended,
        };
        world.note(format_args!("#{} ({name}) has ended: {ended:?}", link.number()));
        match ended {
            // A late write of the name's last bearer can look like a rival.
            Ok(()) | Err(Error::NameTaken { .. }) => {}
            Err(error) if error.is_rollback() && world.restores() > 0 => {}
            Err(error) => world.witness().report(format!("{name} gave up: {error}")),
        }
        if closing.is_cancelled() {
            return;
        }
        let pause = if one_in(4) { millis(0..10_000) } else { millis(0..300) };
        world.troubled_for(pause);
        sleep(pause).await;
        *seat.lock().unwrap() = Process::new(&world, (!one_in(3)).then_some(process.name));
    }
}

impl Program {
    async fn run(&self, world: &Arc<World>, process: &Process) -> Result<()> {
        let Process { name, link, shutdown } = process.clone();
        let ledger = world.open(&link).await?;
        match self {
            Self::Agent => {
                let stages = world.pipeline.stages.iter().map(|stage| stage.name.clone()).collect();
                let config = Config {
                    name,
                    host: HostInfo {
                        stages,
                        cores: 8,
                        slots: pick(&[1, 2, 3]),
                        ..HostInfo::default()
                    },
                    classes: world.pipeline.classes.clone(),
                    drain_timeout: millis(0..1000),
                    outbox: None,
                    backs_off: true,
                };
                let prover = Arc::new(Prover { world: world.clone(), link });
                let (_no_gpus, health) = mpsc::unbounded_channel();
                let joining =
                    shutdown.drain.run_until_cancelled(Agent::start(ledger, config, prover));
                let Some(agent) = joining.await else { return Ok(()) };
                agent?.run(health, shutdown).await
            }
            Self::Collector => {
                let strategies = strategies();
                let joining =
                    shutdown.drain.run_until_cancelled(Service::join(ledger, &name, &strategies));
                let Some(service) = joining.await else { return Ok(()) };
                service?.run(shutdown.drain).await
            }
            Self::Operator => {
                let script = || world.script.lock().unwrap();
                while let Some(command) = { script().front().cloned() } {
                    operator::obey(world, &ledger, command).await?;
                    script().pop_front();
                }
                drop(ledger);
                world.witness().all_submitted = true;
                shutdown.drain.cancelled().await;
                Ok(())
            }
        }
    }
}
