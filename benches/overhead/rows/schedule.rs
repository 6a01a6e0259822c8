//! A chain in which one proof stalls, and the blocks behind it need not.

use proofmill_pipeline::task::Timestamp;

use crate::backend::Backend;
use crate::fleet::{Fleet, NAPS};
use crate::nap::Nap;
use crate::table::{Figure, Table};

const BLOCKS: u64 = 30;
const SLOTS: usize = 4;
const PROOFS: usize = 8;
const PROPOSAL_MILLIS: u64 = 10;
const PROOF_MILLIS: u64 = 300;
const STALLED_BLOCK: u64 = 5;
const STALL_MILLIS: u64 = 15_000;

/// A proposal is a command that lists the naps which stand for its block's proofs.
const CHAIN: &str = "
[stage.propose]
input = 'blocks'
output = 'tasks'
command = ['./propose']
fan_out = true
[collector.gather]
input = 'naps'
output = 'proved'
strategy = 'match'
[collector.chain]
input = 'proved'
output = 'final'
strategy = 'ordered'
";

pub(super) fn run(table: &Table, backend: Backend) {
    let [together, linear] =
        table.rounds([" s"; 2], || [BLOCKS as usize, 1].map(|blocks| seconds(backend, blocks)));
    // Every slot is busy throughout, which no schedule can beat.
    let work = BLOCKS * (PROPOSAL_MILLIS + PROOFS as u64 * PROOF_MILLIS) + STALL_MILLIS;
    let best = Figure::exact(work as f64 / 1e3 / SLOTS as f64, " s");
    let beside = [("best possible", &best), ("a block at a time", &linear)];
    table.row("30 blocks, one proof stalled 15 s", &together, &beside);
}

/// The time for the whole chain, when blocks are submitted so many at a time.
fn seconds(backend: Backend, at_a_time: usize) -> f64 {
    let mut fleet = Fleet::proofmill(backend, &format!("{NAPS}{CHAIN}"));
    let others = format!(r#",{{"block":0,"millis":{PROOF_MILLIS}}}"#).repeat(PROOFS - 1);
    let script = format!(
        r#"sleep {seconds}; millis={PROOF_MILLIS}
        [ "$PROOFMILL_BLOCK" != {STALLED_BLOCK} ] || millis=$((millis + {STALL_MILLIS}))
        echo '[{{"block":0,"millis":'$millis'}}{others}]' >"$out""#,
        seconds = PROPOSAL_MILLIS as f64 / 1e3
    );
    fleet.project.script("propose", &script);
    let _collector = fleet.project.daemon("collector");
    fleet.add_agents(1, SLOTS, "");

    let blocks: Vec<_> = (1..=BLOCKS).map(|block| Nap { block, millis: 0 }).collect();
    let began = Timestamp::now();
    for blocks in blocks.chunks(at_a_time) {
        fleet.submit("blocks", blocks, None);
        let released = fleet.client.results(blocks.len());
        assert!(released.iter().zip(blocks).all(|(result, due)| result.block == due.block));
    }
    Timestamp::now().since(began).as_secs_f64()
}
