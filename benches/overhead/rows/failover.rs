//! From the end of a task's host to the task's next start.

use std::thread::sleep;
use std::time::Duration;

use proofmill_pipeline::task::Timestamp;
use proofmill_store::{Key, Kind};

use crate::backend::Backend;
use crate::fleet::Fleet;
use crate::support::{Signal, until};
use crate::table::Table;

const STAGE: &str = "[stage.prove]\ninput = 'tasks'\noutput = 'starts'\ncommand = ['./prove']\n\
                     writable = ['shared']";
/// The first run never ends. The second gives the time at which it started.
const PROVER: &str = r#"date +%s%6N >"$out"; if mkdir shared/started; then exec sleep 600; fi"#;

pub(super) fn run(table: &Table, backend: Backend) {
    let [handed_back, restarted, killed] = table.rounds([" ms"; 3], || {
        let handed_back = time(backend, true, |fleet| fleet.agents[0].signal(Signal::SIGTERM));
        let restarted = time(backend, false, |fleet| {
            fleet.agents.remove(0).kill();
            fleet.add_agents(1, 1, "");
        });
        [handed_back, restarted, time(backend, true, |fleet| fleet.agents[0].kill())]
    });
    let work = "A task's next start, after";
    table.row(&format!("{work} a hand-back"), &handed_back, &[]);
    table.row(&format!("{work} its agent restarts"), &restarted, &[]);
    table.row(&format!("{work} SIGKILL, on a 5 s lease"), &killed, &[]);
}

fn time(backend: Backend, with_other_host: bool, end: impl FnOnce(&mut Fleet)) -> f64 {
    let mut fleet = Fleet::proofmill(backend, STAGE);
    fleet.project.script("prove", PROVER);
    fleet.add_agents(1, 1, "--drain-timeout 0s");
    fleet.submit("tasks", &fleet.naps(1, 0), None);
    until("the first run", || fleet.project.path("shared/started").exists());
    fleet.add_agents(with_other_host.into(), 1, "");
    sleep(Duration::from_millis(500));
    // The worst moment to die is just after a heartbeat.
    fleet.client.overhear(format!("proofmill.bench.rec.{}", Key::named(Kind::Beat, "agent/a0")));
    let ended = Timestamp::now();
    end(&mut fleet);
    fleet.client.results(1)[0].began().since(ended).as_secs_f64() * 1e3
}
