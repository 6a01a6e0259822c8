//! What a bad GPU does to tasks.

use crate::nvml::{self, H100, RTX_4090, T4};
use crate::probes::Kind;
use crate::rig::{PATIENT, Rig, stage};
use crate::support::Process;

const ON_A_GPU: &str = "hardware = 'gpu'";

/// Two cards, with block 1 on the first and block 2 on the second. One used attempt kills a task.
fn two_proofs(kind: Kind, delivery: &str, flags: &str) -> (Rig, nvml::Host, Process) {
    let delivery = format!("max_attempts = 1\n{delivery}");
    let rig = Rig::with_delivery(&[kind.stage("prove", ON_A_GPU)], &delivery);
    let host = nvml::Host::new(&[T4, RTX_4090]);
    let agent = rig.agent(&host, flags);
    rig.send("prove", [1, 2]);
    assert_eq!([1, 2].map(|block| rig.started(block).cards(&host)), [[0], [1]]);
    (rig, host, agent)
}

#[test]
fn a_gpu_lost_mid_proof_costs_no_task_and_returns_once_healthy() {
    for kind in Kind::BOTH {
        let (rig, host, mut agent) = two_proofs(kind, PATIENT, "--sandbox auto");
        host.gpus[0].lose();
        rig.explains(1, "waits for a free slot");
        rig.release(2);
        let again = rig.nth_start(1, 2);
        assert_eq!((again.cards(&host), again.attempt), (vec![1], 1));

        rig.send("prove", [3]);
        assert_eq!(rig.running(), [1]);
        host.gpus[0].heal();
        assert_eq!(rig.started(3).cards(&host), [0]);
        agent.wait_for_log("a GPU is healthy again");
        rig.finish(3);
        assert_eq!(rig.starts(2).len(), 1);
    }
}

#[test]
fn a_prover_that_dies_before_the_next_probe_is_not_blamed() {
    let (rig, host, _agent) = two_proofs(Kind::Command, PATIENT, "--gpu-probe-interval 1h");
    host.gpus[0].lose();
    rig.fail(1);
    rig.explains(1, "waits for a free slot");
    rig.finish(2);
    let again = rig.nth_start(1, 2);
    assert_eq!((again.cards(&host), again.attempt), (vec![1], 1));
}

#[test]
fn a_fatal_xid_hands_the_task_back_and_a_doubtful_one_lets_it_finish() {
    let (rig, host, mut agent) = two_proofs(Kind::Command, PATIENT, "");
    host.gpus[1].xid(63);
    agent.wait_for_log("takes no new task for now: Xid 63");
    host.gpus[0].xid(79);
    agent.wait_for_log("quarantined: Xid 79");
    assert_eq!(rig.nth_start(1, 2).attempt, 1);
    rig.finish(2);
    assert_eq!(rig.starts(2).len(), 1);
}

#[test]
fn an_applications_xid_fails_only_its_attempt() {
    let (rig, host, agent) = two_proofs(Kind::Resident, PATIENT, "");
    host.gpus[0].xid(31);
    rig.explains(1, "the prover caused GPU error Xid 31");
    rig.send("prove", [3]);
    let next = rig.started(3);
    assert_eq!(next.cards(&host), [0]);
    assert_ne!(next.worker, rig.started(1).worker);
    rig.finish(3);
    assert_eq!(rig.nth_start(1, 2).cards(&host), [1]);
    assert_eq!(rig.starts(2).len(), 1);
    assert!(!agent.stderr().contains("quarantined"));
}

#[test]
fn a_card_is_not_used_while_it_has_memory_faults_or_foreign_processes() {
    let rig = Rig::new(&[stage("prove", ON_A_GPU)]);
    let host = nvml::Host::new(&[H100; 3]);
    host.gpus[0].hold_mib(9000);
    host.gpus[1].ecc_errors(1);
    host.gpus[2].remap_failed();
    rig.send("prove", 1..=3);
    let _agent = rig.agent(&host, "");
    assert_eq!(rig.running(), [0; 0]);
    rig.explains(1, "other programs hold 9000 MiB");
    let gpu = &rig.run("status --json").success().json()["hosts"][0]["gpus"][0];
    assert!(gpu["health"] != "well" && gpu["reason"].to_string().contains("9000 MiB"), "{gpu}");
    let status = rig.run("status").success().stdout;
    assert!(status.contains("0/3 healthy") && status.contains("quarantined: "), "{status}");

    host.gpus[0].heal();
    assert_eq!(rig.started(1).cards(&host), [0]);
    // Now the memory is the prover's own. That another card returns shows that probes have run since.
    host.gpus[0].hold_mib(70_000);
    host.gpus[1].heal();
    assert_eq!(rig.started(2).cards(&host), [1]);
    assert_eq!(rig.running(), [1, 2]);
    assert_eq!(rig.starts(1).len(), 1);
}

#[test]
fn a_card_that_was_lost_at_start_joins_once_it_is_healthy() {
    let rig = Rig::new(&[stage("prove", "hardware = 'gpu-80gb'")]);
    let host = nvml::Host::new(&[T4, H100]);
    host.gpus[1].lose();
    let _agent = rig.agent(&host, "");
    rig.send("prove", [1]);
    rig.explains(1, "needs 80 GB; the largest free card has 16");
    host.gpus[1].heal();
    assert_eq!(rig.started(1).cards(&host), [1]);
}

#[test]
fn a_call_that_stalls_for_longer_than_the_lease_lets_none_lapse() {
    let delivery = "heartbeat = '200ms'\nlease = '4s'";
    let (rig, host, mut agent) = two_proofs(Kind::Command, delivery, "--gpu-deadline 6s");
    // It would free the tasks of an agent that fell silent, which would be their death.
    let _witness = rig.daemon("agent --name witness");
    host.gpus[0].stall();
    agent.wait_for_log("a GPU is quarantined");
    rig.explains(1, "waits for a free slot");
    rig.finish(2);
    assert_eq!((rig.starts(2).len(), rig.nth_start(1, 2).attempt), (1, 1));
}
