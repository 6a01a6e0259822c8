//! The daemons' memory, and the time that a scrape of them takes.

use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use super::latency::AGENTS;
use crate::backend::Backend;
use crate::fleet::{Fleet, NAPS};
use crate::support::Process;
use crate::table::{Table, percentile};
use crate::usage::{get, logged_address, megabytes};

const METRICS: &str = "--metrics 127.0.0.1:0";
const SETTLING: Duration = Duration::from_secs(1);

pub(super) fn under_load(table: &Table, backend: Backend) {
    let ordered = "[collector.chain]\ninput = 'naps'\noutput = 'final'\nstrategy = 'ordered'";
    let units = [" MB", " MB", " MB", " MB", " ms", " ms"];
    let [agent, collector, busy_agent, busy_collector, scrape, collector_scrape] =
        table.rounds(units, || {
            let mut fleet = Fleet::proofmill(backend, &format!("{NAPS}{ordered}"));
            let collector = fleet.project.daemon(&format!("collector {METRICS}"));
            fleet.add_agents(AGENTS, 1, METRICS);
            let memory =
                || [fleet.agents.iter().map(megabytes).fold(0.0, f64::max), megabytes(&collector)];
            sleep(SETTLING);
            let at_rest = memory();
            let scrapes = thread::scope(|scope| {
                let scraping = [&fleet.agents[0], &collector]
                    .map(|daemon| scope.spawn(|| median_scrape(daemon)));
                fleet.paced(fleet.naps(500, 0), 100);
                scraping.map(|thread| thread.join().unwrap())
            });
            [at_rest, memory(), scrapes].concat().try_into().unwrap()
        });
    let work = "memory after 100 tasks/s";
    table.row(&format!("Agent {work}"), &busy_agent, &[("at rest", &agent)]);
    let at_rest = [("at rest", &collector)];
    table.row(&format!("Collector {work}"), &busy_collector, &at_rest);
    let beside = [("of the collector", &collector_scrape)];
    table.row("A scrape of an agent meanwhile, P50", &scrape, &beside);
}

/// In milliseconds, over four seconds.
fn median_scrape(daemon: &Process) -> f64 {
    let address = logged_address(daemon, "metrics are at http://");
    let scrape = |_| {
        sleep(Duration::from_millis(37));
        let began = Instant::now();
        assert!(get(address, "/metrics").contains("proofmill_build_info"));
        began.elapsed().as_secs_f64() * 1e3
    };
    percentile(&(0..100).map(scrape).collect::<Vec<_>>(), 50)
}

/// Each proposal waits for its block's proof.
pub(super) fn with_proposals_ahead(table: &Table, backend: Backend) {
    const PROOFS: usize = 100;
    let join = "[collector.join]\ninput = ['proposals', 'naps']\noutput = 'final'\n\
                strategy = 'match'\ncount = { proposals = 1, naps = 1 }";
    let [early, memory] = table.rounds([" MB"; 2], || {
        let mut fleet = Fleet::proofmill(backend, &format!("{NAPS}{join}"));
        let collector = fleet.project.daemon(&format!("collector {METRICS}"));
        fleet.add_agents(1, 1, "");
        let mut sizes = Vec::new();
        let blocks = fleet.naps(100 * PROOFS, 0);
        for (proposals, proof) in blocks.chunks(10 * 100).zip(blocks.chunks(10)) {
            fleet.submit("proposals", proposals, None);
            fleet.submit("tasks", proof, None);
            fleet.client.results(proof.len());
            sleep(SETTLING / 4);
            sizes.push(megabytes(&collector));
        }
        [sizes[0], percentile(&sizes, 100)]
    });
    let work = "Collector memory, with 10,000 proposals for 100 proofs";
    table.row(work, &memory, &[("1,000 for 10", &early)]);
}
