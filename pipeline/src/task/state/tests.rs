use super::*;
use crate::task::{Blocks, Lineage, Share};

fn task(block: u64) -> Task {
    let id = Id::named("task");
    let blocks = Blocks::one(block);
    let lineage = Lineage {
        blocks,
        fork: 0,
        origin: id,
        share: Share::WHOLE,
        round: None,
        partial: false,
        trace: None,
    };
    Task::new(Message {
        id,
        queue: "in".into(),
        from: String::new(),
        lineage,
        payload: None,
        attachments: vec![],
    })
}

fn holder(host: &str) -> Holder {
    Holder { host: host.into(), incarnation: Id::named(host) }
}

fn fail(task: &mut Task, host: &str, failure: Failure, retry: bool) -> bool {
    let account = ResourceUsage::default();
    let attempt = FailedAttempt { host: host.into(), gpus: vec![], failure, account };
    task.fail(&holder(host), &attempt, retry, &Delivery::default())
}

#[test]
fn backoff_doubles_until_the_attempts_are_used_up() {
    let mut task = task(1);
    let states = [(); 3].map(|()| {
        assert!(task.claim(&holder("a"), 1));
        assert!(fail(&mut task, "a", Failure::Exit(3), true));
        format!("{:?}", task.state)
    });
    let dead = r#"Dead("the prover exited with code 3")"#;
    assert_eq!(states, ["Ready { backoff: 500ms }", "Ready { backoff: 1s }", dead]);
    assert!(!task.claim(&holder("a"), 1));
    assert!(task.wants_result_from("b"));
}

#[test]
fn a_repeated_step_changes_nothing() {
    let mut task = task(1);
    assert!(task.claim(&holder("a"), 1) && !task.claim(&holder("a"), 1));
    assert!(fail(&mut task, "a", Failure::HostLost, true));
    assert!(!fail(&mut task, "a", Failure::HostLost, true));
    assert_eq!((task.failed, task.history.len()), (1, 1));
}

#[test]
fn a_former_holder_cannot_fail_the_next_run() {
    let mut task = task(1);
    task.claim(&holder("a"), 1);
    task.hand_back(&holder("a"));
    task.claim(&holder("b"), 1);
    assert!(!fail(&mut task, "a", Failure::Exit(1), false));
    assert_eq!((task.holders(), task.failed), (&[holder("b")][..], 0));
}

#[test]
fn copies_run_on_distinct_hosts_and_outlive_each_other() {
    let mut task = task(1);
    let claims = ["a", "a", "b", "c"].map(|host| task.claim(&holder(host), 2));
    assert_eq!(claims, [true, false, true, false]);
    fail(&mut task, "a", Failure::Exit(1), false);
    assert_eq!(task.holders(), [holder("b")]);
}

#[test]
fn priority_is_block_then_most_failures_then_age() {
    let retried = Task { failed: 1, since: Some(9), ..task(2) };
    let order =
        [task(1).priority(50), retried.priority(60), task(2).priority(3), task(2).priority(4)];
    assert!(order.is_sorted());
}

#[test]
fn gpu_faults_are_free_only_so_often() {
    let mut task = task(1);
    let used = [(); 6].map(|()| {
        task.claim(&holder("a"), 1);
        fail(&mut task, "a", Failure::GpuFault("Xid 79".into()), true);
        task.failed
    });
    assert_eq!(used, [0, 0, 0, 0, 0, 1]);
}
