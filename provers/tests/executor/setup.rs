//! The command that runs once per host.

use std::fs;

use proofmill_pipeline::file::Stage;
use proofmill_provers::Placement;
use tokio::task::JoinSet;

use crate::rig::{Rig, assert_fails, request, text};

crate::trials![
    it_runs_once_for_racing_slots_and_agents,
    it_runs_again_for_a_new_command_or_an_empty_home,
    a_failed_one_is_tried_again,
    it_can_time_out_or_be_stopped,
];

/// A stage whose output is the key that its setup left in `HOME`.
fn keyed(rig: &Rig, setup: &str, keys: &str) -> Stage {
    let setup = format!("setup = ['sh', '-c', 'printf x >>shared/runs; {setup}']");
    rig.shell("cp $HOME/key $2", &format!("{setup}\n{keys}"))
}

fn runs(rig: &Rig) -> usize {
    fs::read(rig.shared("runs")).unwrap().len()
}

async fn it_runs_once_for_racing_slots_and_agents(rig: &Rig) {
    let neighbour = rig.neighbour().await;
    let stage = keyed(rig, "sleep 0.3; printf 42 >$HOME/key", "");
    let mut slots = JoinSet::new();
    for executor in [&rig.executor, &neighbour.executor].repeat(4) {
        let (executor, stage) = (executor.clone(), stage.clone());
        slots.spawn(async move {
            let stop = Default::default();
            text(&executor.execute(&stage, &Placement::default(), request("1"), None, stop).await)
        });
    }
    assert_eq!(slots.join_all().await, ["42"; 8]);
    assert_eq!(runs(rig), 1);
    neighbour.host.close().await.unwrap();
}

async fn it_runs_again_for_a_new_command_or_an_empty_home(rig: &Rig) {
    let (old, new) = (keyed(rig, "printf 1 >$HOME/key", ""), keyed(rig, "printf 2 >$HOME/key", ""));
    for (stage, key, total) in [(&old, "1", 1), (&old, "1", 1), (&new, "2", 2), (&old, "1", 2)] {
        assert_eq!((&*text(&rig.run(stage, "1", None).await), runs(rig)), (key, total));
    }
    fs::remove_dir_all(rig.executor.home(&old)).unwrap();
    assert_eq!((&*text(&rig.run(&old, "1", None).await), runs(rig)), ("1", 3));
}

async fn a_failed_one_is_tried_again(rig: &Rig) {
    let stage = keyed(rig, "cp mirror $HOME/key", "no_retry_exit_codes = [1]");
    let attempt = rig.run(&stage, "1", None).await;
    assert_fails(&attempt, "the prover did not start", "its setup ended with exit code 1");
    assert!(attempt.usage.output_tail.contains("mirror"), "{attempt:?}");
    rig.write("mirror", "42", 0o644);
    assert_eq!(text(&rig.run(&stage, "1", None).await), "42");
}

async fn it_can_time_out_or_be_stopped(rig: &Rig) {
    let endless = ": >shared/started; sleep 1000";
    rig.run_and_stop(&keyed(rig, endless, ""), "1").await;
    let attempt = rig.run(&keyed(rig, endless, "startup_timeout = '200ms'"), "1", None).await;
    assert_fails(&attempt, "the prover did not start", "outlasted the `startup_timeout` of 200ms");
}
