//! Commands that stay, and speak the protocol well or badly.

use std::fs;
use std::path::Path;
use std::time::Duration;

use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{AttemptResult, Failure};
use proofmill_provers::{Gpu, Placement, WorkerId};
use tokio_util::sync::CancellationToken;

use crate::rig::{Rig, assert_fails, failure, is_unlocked, only_stage, request, text, until};

crate::trials![
    the_example_factors_its_input,
    a_worker_stays_until_it_is_recycled,
    equal_stages_share_a_worker,
    a_worker_that_broke_while_idle_costs_no_attempt,
    a_crash_fails_the_task_once,
    breaches_of_the_protocol_end_the_worker,
    an_early_answer_retires_the_worker,
    a_worker_that_never_gets_ready_says_why,
    the_timeout_starts_when_the_worker_is_ready,
    stopping_ends_a_busy_worker_and_spares_an_idle_one,
    running_out_of_memory_is_named,
];

pub(crate) fn obedient(rig: &Rig, keys: &str) -> Stage {
    rig.write("worker.py", include_str!("worker.py"), 0o644);
    rig.stage(&format!("command = ['python3', 'worker.py']\nresident = true\n{keys}"))
}

async fn the_example_factors_its_input(rig: &Rig) {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/resident-python");
    let read = |name| fs::read_to_string(example.join(name)).unwrap();
    rig.write("worker.py", &read("worker.py"), 0o644);
    let stage = only_stage(&read("pipeline.toml"), &rig.folder);
    let refused = rig.run(&stage, r#"{"n":0}"#, None).await;
    let reported = Failure::Reported("0 is not between 1 and 999999".into());
    assert_eq!(failure(&refused), (reported, false));

    let (mut warm, mut products) = (refused.warm, Vec::new());
    for task in read("input.jsonl").lines() {
        let attempt = rig.run(&stage, task, warm).await;
        let output: serde_json::Value = serde_json::from_str(&text(&attempt)).unwrap();
        let factors: Vec<u64> = serde_json::from_value(output["factors"].clone()).unwrap();
        products.push((factors.len(), factors.iter().product::<u64>()));
        warm = attempt.warm;
    }
    assert_eq!(products, [(6, 360), (1, 65537), (7, 999999)]);
}

async fn a_worker_stays_until_it_is_recycled(rig: &Rig) {
    let stage = obedient(rig, "recycle_after = 3");
    let mut warm = None;
    for (count, stays) in [("1", true), ("2", true), ("3", false), ("1", true)] {
        let attempt = rig.run(&stage, "count", warm).await;
        assert_eq!((&*text(&attempt), attempt.warm.is_some()), (count, stays));
        assert_eq!(is_unlocked(&rig.shared("alive")), !stays);
        warm = attempt.warm;
    }
}

async fn equal_stages_share_a_worker(rig: &Rig) {
    let stage = obedient(rig, "");
    let twin = Stage { name: "twin".into(), ..obedient(rig, "timeout = '9m'\nfan_out = true") };
    let (bigger, other) = (obedient(rig, "memory = '1GiB'"), obedient(rig, "env = { A = 'b' }"));
    assert_eq!(WorkerId::of(&rig.shell("true", "")), None);
    assert_ne!(WorkerId::of(&stage), WorkerId::of(&obedient(rig, "network = true")));
    let home = |stage| rig.executor.home(stage);
    assert!(home(&stage) == home(&twin) && home(&stage) == home(&bigger));
    assert_ne!(home(&stage), home(&other));

    let mut warm = None;
    for (stage, count) in [(&stage, "1"), (&twin, "2"), (&bigger, "1"), (&other, "1")] {
        let attempt = rig.run(stage, "count", warm).await;
        assert_eq!(text(&attempt), count);
        warm = attempt.warm;
    }
    let gpu = Gpu { uuid: "GPU-a".into(), nodes: vec![], numa_node: None, index: 0 };
    let elsewhere = Placement { gpus: vec![gpu] };
    let moved =
        rig.executor.execute(&other, &elsewhere, request("count"), warm, Default::default());
    assert_eq!(text(&moved.await), "1");
}

async fn a_worker_that_broke_while_idle_costs_no_attempt(rig: &Rig) {
    let stage = obedient(rig, "");
    let doomed = rig.run(&stage, "die later", None).await.warm.unwrap();
    rig.write("shared/now", "", 0o644);
    until(|| is_unlocked(&rig.shared("alive"))).await;
    let attempt = rig.run(&stage, "die on the next", Some(doomed)).await;
    assert_eq!(text(&attempt), "1");

    fs::remove_file(rig.shared("now")).unwrap();
    let attempt = rig.run(&stage, "mutter later", attempt.warm).await;
    assert_eq!(text(&attempt), "1");
    rig.write("shared/now", "", 0o644);
    rig.until_shared("muttered").await;
    assert_eq!(text(&rig.run(&stage, "count", attempt.warm).await), "1");
}

async fn a_crash_fails_the_task_once(rig: &Rig) {
    let stage = obedient(rig, "no_retry_exit_codes = [65]");
    let warm = rig.run(&stage, "count", None).await.warm.unwrap();
    let attempt = rig.run(&stage, "crash", Some(warm)).await;
    assert_eq!(failure(&attempt), (Failure::Exit(65), false));
    assert_eq!(attempt.usage.output_tail, "bad witness\n");
    assert_eq!(fs::read_to_string(rig.shared("crashes")).unwrap(), "x");
}

async fn breaches_of_the_protocol_end_the_worker(rig: &Rig) {
    let stage = obedient(rig, "");
    for (order, cause) in [
        ("quit", "with no whole reply"),
        ("underrun", "with no whole reply"),
        ("overrun", "more bytes follow the reply"),
        ("babble", "\"proving...\" on descriptor 3 is not a reply"),
        ("flood", "a reply is over 65536 bytes"),
        ("blank", "a reply is over 65536 bytes"),
        ("boast", "the limit is 17179869184"),
        ("stray", "it answers task \"other\""),
        ("empty", "either `size` or `error`"),
    ] {
        assert_fails(&rig.run(&stage, order, None).await, "bad output", cause);
        assert!(is_unlocked(&rig.shared("alive")), "{order}");
    }
}

async fn an_early_answer_retires_the_worker(rig: &Rig) {
    let stage = obedient(rig, "env = { HASTY = '1' }");
    let attempt = rig.run(&stage, &"1".repeat(8 << 20), None).await;
    assert_fails(&attempt, "the prover failed", "too large");
    assert!(attempt.warm.is_none() && is_unlocked(&rig.shared("alive")));
}

async fn a_worker_that_never_gets_ready_says_why(rig: &Rig) {
    for (script, limit, cause) in [
        ("exit 4", "5m", "it ended with exit code 4"),
        (r#"echo '{"protocol":2}' >&3"#, "5m", "it speaks protocol 2, not 1"),
        ("echo hello >&3; sleep 1000", "5m", "\"hello\" on descriptor 3 is not a greeting"),
        ("sleep 1000", "200ms", "not ready within the `startup_timeout` of 200ms"),
    ] {
        let command = format!("command = ['sh', '-c', '''{script} ''']\nresident = true");
        let stage = rig.stage(&format!("{command}\nstartup_timeout = '{limit}'"));
        assert_fails(&rig.run(&stage, "1", None).await, "the prover did not start", cause);
    }
}

async fn the_timeout_starts_when_the_worker_is_ready(rig: &Rig) {
    let stage = obedient(rig, "timeout = '2s'\nenv = { WARM_UP = '2.5' }");
    let first = rig.run(&stage, "count", None).await;
    assert_eq!(text(&first), "1");
    assert!(first.usage.elapsed < Duration::from_millis(2500));
    let second = rig.run(&stage, "hang", first.warm).await;
    assert_eq!(failure(&second), (Failure::Timeout(Duration::from_secs(2)), true));
    assert!(is_unlocked(&rig.shared("alive")));
}

async fn stopping_ends_a_busy_worker_and_spares_an_idle_one(rig: &Rig) {
    let stage = obedient(rig, "");
    rig.run_and_stop(&stage, "hang").await;
    assert!(is_unlocked(&rig.shared("alive")));

    let warm = rig.run(&stage, "count", None).await.warm;
    let stopped = CancellationToken::new();
    stopped.cancel();
    let attempt =
        rig.executor.execute(&stage, &Placement::default(), request("hang"), warm, stopped).await;
    assert!(matches!(attempt.result, AttemptResult::Stopped));
    let attempt = rig.run(&stage, "count", attempt.warm).await;
    assert_eq!(text(&attempt), "2");
    attempt.warm.unwrap().stop().await.unwrap();
    assert!(is_unlocked(&rig.shared("alive")) && rig.shared("farewell").exists());
}

async fn running_out_of_memory_is_named(rig: &Rig) {
    rig.assert_memory_is_limited(&rig.run(&obedient(rig, "memory = '64MiB'"), "hoard", None).await);
}
