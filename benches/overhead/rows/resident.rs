//! What it saves to keep the demo's chunk prover warm.

use crate::backend::Backend;
use crate::fleet::Fleet;
use crate::table::Table;

const STAGES: &str = "
[stage.split]
input = 'blocks'
output = 'chunks'
composer = 'chain-split'
fan_out = true
[stage.prove]
input = 'chunks'
output = 'proofs'
composer = 'chain-chunk'
";

pub(super) fn run(table: &Table, backend: Backend) {
    let [resident, started, ratio] = table.rounds([" s", " s", "×"], || {
        let [resident, started] =
            ["", "recycle_after = 1"].map(|keys| seconds_for_second_chunk(backend, keys));
        [resident, started, started / resident]
    });
    let beside = [("started for each task", &started), ("ratio", &ratio)];
    table.row("The demo's chunk proof, resident", &resident, &beside);
}

fn seconds_for_second_chunk(backend: Backend, keys: &str) -> f64 {
    let mut fleet = Fleet::proofmill(backend, &format!("{STAGES}{keys}"));
    fleet.add_agents(1, 1, "");
    let chain = proofmill_chain::sample_chain();
    fleet.project.run_on("submit", chain.lines().next().unwrap()).success();
    let proofs = fleet.client.results(2);
    proofs[1].at.since(proofs[0].at).as_secs_f64()
}
