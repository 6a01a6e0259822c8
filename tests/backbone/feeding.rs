//! `run` stores its input as room comes. With a small `max_depth`, it makes room for 1,024 tasks.

use proofmill_store::{EmbeddedStore, Filter, Kind, Store, scan};

use crate::support::{Project, Signal, block_lines, blocks, until};
use crate::{COPY, ORDERED, RUN, one_stage, payloads, scripted};

const SHALLOW: &str = "[delivery]\nmax_depth = 10\nmax_attempts = 1";
const RESUMABLE: &str = "run pipeline.toml --input - --slots 1 --state ../run";
/// Notes its block, and never ends.
const STALL: &str = "echo $PROOFMILL_BLOCK >> shared/starts; exec sleep 1000";

fn one_collector(keys: &str) -> Project {
    Project::new(&format!(
        "name = 'test'\n[collector.c]\ninput = 'blocks'\noutput = 'final'\n{keys}\n{SHALLOW}"
    ))
}

/// Stops a run once it has started a task, and gives the number of tasks in its store.
async fn stored_at_first_start(project: &Project, input: String) -> usize {
    let starts = project.lines("shared/starts").len();
    let mut run = project.feed(&mut project.command(RESUMABLE), input);
    until("a task to start", || project.lines("shared/starts").len() > starts);
    run.signal(Signal::SIGTERM);
    run.wait();
    let store = EmbeddedStore::open(&project.path("../run/ledger.redb")).unwrap();
    scan(store.watch(vec![Filter::all(Kind::Task)]), |_| Ok(Some(()))).await.unwrap().len()
}

#[tokio::test]
async fn only_the_oldest_blocks_are_stored_however_often_a_run_is_resumed() {
    let project = scripted(STALL, SHALLOW);
    for _ in 0..2 {
        assert_eq!(stored_at_first_start(&project, block_lines((10..20_000).rev())).await, 1024);
    }
    // An older block gets into the full queue, and goes first.
    assert_eq!(stored_at_first_start(&project, block_lines([5])).await, 1025);
    assert_eq!(project.lines("shared/starts"), ["10", "10", "5"]);
}

#[test]
fn a_fault_at_the_end_of_a_long_input_is_refused_before_anything_is_stored() {
    let project = one_stage(&format!("{COPY}\n{SHALLOW}"));
    project.run_on(RESUMABLE, block_lines(1..=5000) + "oops").failure(2, "standard input:5001");
    assert!(!project.path("../run").exists());
}

#[test]
fn a_long_run_goes_on_after_a_kill_and_only_its_last_group_is_short() {
    let project = one_collector("strategy = 'sequential'\ncount = 100");
    let mut first = project.feed(&mut project.command(RESUMABLE), block_lines(0..2550));
    until("a result", || first.stdout().contains('\n'));
    first.kill();
    let results = project.run_on(RESUMABLE, block_lines(0..2550)).success().json_lines();
    let mut batches: Vec<Vec<u64>> = results
        .iter()
        .map(|each| serde_json::from_value(each["payload"].clone()).unwrap())
        .collect();
    batches.sort();
    assert!(batches.iter().eq(Vec::from_iter(0..2550).chunks(100)));
}

#[test]
fn a_group_may_be_larger_than_the_queue() {
    let of_many_blocks = one_collector("strategy = 'sequential'\ncount = 5000");
    let all = payloads(&of_many_blocks.run_on(RUN, block_lines(0..1500)).success());
    assert_eq!(all, serde_json::json!([Vec::from_iter(0..1500)]));

    let of_one_block = one_collector("strategy = 'match'\ncount = 1500");
    let parts: String = (0..1500).map(|part| format!(r#"{{"block":7,"part":{part}}}"#)).collect();
    let all = of_one_block.run_on(RUN, parts).success().json();
    assert_eq!(all["payload"].as_array().unwrap().len(), 1500);
}

#[test]
fn a_group_may_need_blocks_that_are_further_apart_than_the_queue_is_deep() {
    let project =
        one_collector("strategy = 'match'\ncount = 2\ngroup_by = 'pair'\nsame_block = false");
    let task = |block| format!(r#"{{"block":{block},"pair":{}}}"#, block % 1100);
    let ran = project.run_on(RUN, (0..1101).map(task).collect::<String>());
    let result = ran.failure(1, "the first block that is held up is 1\n").json();
    assert_eq!((result["block"].as_u64(), result["last_block"].as_u64()), (Some(0), Some(1100)));
}

#[test]
fn a_queue_full_of_tasks_for_other_hosts_keeps_out_none_for_this_one() {
    let rare = "hardware_field = 'class'\n[class.rare]\ntags = ['moon']";
    let unfit: String =
        (0..1100).map(|block| format!(r#"{{"block":{block},"class":"rare"}}"#)).collect();
    let ran = one_stage(&format!("{COPY}\n{rare}\n{SHALLOW}")).run_on(RUN, unfit + "2000");
    assert_eq!(blocks(&ran.failure(1, "a host of class `rare`").json_lines()), [2000]);
}

#[test]
fn a_run_that_a_dead_block_holds_up_ends_without_storing_the_rest() {
    let project =
        scripted("[ $PROOFMILL_BLOCK != 1 ]; cp $in $out", &format!("{ORDERED}\n{SHALLOW}"));
    let ran = project.run_on(RUN, block_lines(1..=20_000)).failure(1, "block 1 at `prove` is dead");
    let (_, rest) = ran.stderr.split_once("the entry queue has no room for ").unwrap();
    let left: u64 = rest.split(' ').next().unwrap().parse().unwrap();
    assert!(left > 18_000 && rest.contains(&format!("from block {} on", 20_001 - left)), "{rest}");
}
