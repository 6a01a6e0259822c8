//! Commands that start for each task.

use std::collections::BTreeMap;
use std::time::Duration;

use proofmill_pipeline::task::Failure;
use proofmill_provers::{Gpu, Placement, ProofRequest};

use crate::rig::{Rig, assert_fails, failure, is_unlocked, request, text};

crate::trials![
    the_payload_passes_unchanged,
    paths_are_appended_when_no_argument_holds_them,
    the_environment_is_the_documented_one,
    gpus_reach_the_environment,
    exit_codes_and_signals_are_reported,
    a_missing_or_odd_output_is_rejected,
    a_timeout_ends_a_prover_that_ignores_sigterm,
    a_stopped_prover_can_still_write_output,
    running_out_of_memory_is_named,
];

pub(crate) const EXACT: &str = r#"{"z":115792089237316195423570985008687907853269984665640564039457584007913129639935,"a":1.10}"#;

async fn the_payload_passes_unchanged(rig: &Rig) {
    let stage = rig.stage("command = ['dd', 'if={input}', 'of={output}']");
    let attempt = rig.run(&stage, EXACT, None).await;
    assert_eq!(text(&attempt), EXACT);
    assert!(attempt.warm.is_none());
    assert!(attempt.usage.peak_memory > Some(0) && attempt.usage.cpu_time.is_some());
}

async fn paths_are_appended_when_no_argument_holds_them(rig: &Rig) {
    rig.write("key", "beside", 0o644);
    rig.write("prove.sh", "echo $1 $2 $(cat $3) $4 $(cat key) >$5", 0o644);
    let attempt = rig.run(&rig.stage("command = ['sh', 'prove.sh', '-v']"), "1", None).await;
    assert_eq!(text(&attempt), "-v --input-path 1 --output-path beside\n");
}

async fn the_environment_is_the_documented_one(rig: &Rig) {
    let stage = rig.shell("env >$2", "env = { RUST_LOG = 'info', PROOFMILL_BLOCK = 'mine' }");
    let traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let traced = ProofRequest { traceparent: Some(traceparent.into()), ..request("1") };
    let listing = text(&rig.run_request(&stage, traced, None).await);
    let mut env: BTreeMap<_, _> = listing.lines().filter_map(|line| line.split_once('=')).collect();
    env.retain(|name, _| !["PWD", "SHLVL", "_"].contains(name));
    let scratch = env.remove("PROOFMILL_SCRATCH").unwrap();
    assert!(env.remove("PROOFMILL_ATTACH_TO").unwrap().starts_with(scratch));
    let (home, path) = (rig.executor.home(&stage), std::env::var("PATH").unwrap());
    let expected = [
        ("CUDA_DEVICE_ORDER", "PCI_BUS_ID"),
        ("CUDA_VISIBLE_DEVICES", ""),
        ("HOME", home.to_str().unwrap()),
        ("PATH", &path),
        ("PROOFMILL_AGENT", "agent-1"),
        ("PROOFMILL_ATTEMPT", "2"),
        ("PROOFMILL_BLOCK", "7"),
        ("PROOFMILL_GPUS", ""),
        ("PROOFMILL_TASK", "task-1"),
        ("RUST_LOG", "info"),
        ("TRACEPARENT", traceparent),
    ];
    assert_eq!(env, expected.into());

    let untraced = text(&rig.run(&rig.shell("printf $TRACEPARENT >$2", ""), "1", None).await);
    assert_eq!(untraced.split('-').map(str::len).collect::<Vec<_>>(), [2, 32, 16, 2]);
}

async fn gpus_reach_the_environment(rig: &Rig) {
    let stage = rig.shell("echo $CUDA_VISIBLE_DEVICES $PROOFMILL_GPUS >$2", "");
    let gpu = |uuid: &str, index| Gpu { uuid: uuid.into(), nodes: vec![], numa_node: None, index };
    let placement = Placement { gpus: vec![gpu("GPU-a", 3), gpu("GPU-b", 1)] };
    let attempt = rig.executor.execute(&stage, &placement, request("1"), None, Default::default());
    let visible = if rig.host.hides_other_gpus() { "0,1" } else { "GPU-b,GPU-a" };
    assert_eq!(text(&attempt.await), format!("{visible} GPU-b,GPU-a\n"));
}

async fn exit_codes_and_signals_are_reported(rig: &Rig) {
    let script = "echo 1 >$2; seq 20000; echo 'wrong witness' >&2; exit $(cat $1)";
    let stage = rig.shell(script, "no_retry_exit_codes = [65]");
    assert_eq!(failure(&rig.run(&stage, "65", None).await), (Failure::Exit(65), false));
    let attempt = rig.run(&stage, "3", None).await;
    assert_eq!(failure(&attempt), (Failure::Exit(3), true));
    assert!(attempt.usage.output_tail.ends_with("20000\nwrong witness\n"));
    assert_eq!(attempt.usage.output_tail.len(), 2048);
    assert!(std::fs::read_to_string(attempt.log.unwrap()).unwrap().starts_with("1\n2\n"));

    let killed = rig.run(&rig.shell("kill -KILL $$", ""), "1", None).await;
    assert_eq!(failure(&killed), (Failure::Signal(9), true));
}

async fn a_missing_or_odd_output_is_rejected(rig: &Rig) {
    for (script, cause) in [
        ("true", "wrote no output file"),
        ("ln -s $1 $2", "it is a link"),
        ("mkfifo $2", "not a regular file"),
        ("truncate -s 17G $2", "the limit is 17179869184"),
    ] {
        assert_fails(&rig.run(&rig.shell(script, ""), "1", None).await, "bad output", cause);
    }
}

async fn a_timeout_ends_a_prover_that_ignores_sigterm(rig: &Rig) {
    rig.write("shared/alive", "", 0o644);
    let script = "trap '' TERM; echo 1 >$2; flock shared/alive sleep 1000";
    let attempt =
        rig.run(&rig.shell(script, "timeout = '1s'\nkill_grace = '100ms'"), "1", None).await;
    assert_eq!(failure(&attempt), (Failure::Timeout(Duration::from_secs(1)), true));
    assert!(attempt.usage.elapsed >= Duration::from_secs(1));
    assert!(is_unlocked(&rig.shared("alive")));
}

async fn a_stopped_prover_can_still_write_output(rig: &Rig) {
    let script = "trap 'echo checkpoint; exit' TERM; : >shared/started; while :; do sleep 1; done";
    let attempt = rig.run_and_stop(&rig.shell(script, "kill_grace = '5m'"), "1").await;
    assert!(attempt.usage.output_tail.ends_with("checkpoint\n"), "{attempt:?}");
}

async fn running_out_of_memory_is_named(rig: &Rig) {
    let script = "echo 1 >$2; dd if=/dev/zero of=/dev/null bs=256M count=1; true";
    rig.assert_memory_is_limited(&rig.run(&rig.shell(script, "memory = '64MiB'"), "1", None).await);
}
