//! A worker's fault is not charged to the task.

use serde_json::{Value, json};

use crate::nvml::{self, H100};
use crate::probes::Kind;
use crate::rig::{PATIENT, Rig, stage};
use crate::support::{eventually, has_root, until};

/// Fails where a file says so, and otherwise waits for the test.
const PROVER: &str = r#"
echo "start $PROOFMILL_BLOCK $PROOFMILL_ATTEMPT $PROOFMILL_AGENT none $PROOFMILL_GPUS" >> shared/journal
for worker in $PROOFMILL_AGENT $PROOFMILL_GPUS block-$PROOFMILL_BLOCK; do [ ! -e "shared/bad-$worker" ]; done
until [ -e shared/go ]; do sleep 0.02; done
cp "$in" "$out""#;

fn rig(keys: &str) -> Rig {
    Rig::with(&[stage("prove", keys)], PATIENT, PROVER)
}

fn dead(rig: &Rig) -> Vec<Value> {
    rig.run("dead list --json").success().json().as_array().unwrap().clone()
}

#[test]
fn a_bad_card_kills_no_task_and_is_quarantined_until_it_is_released() {
    let (rig, host) = (rig("hardware = 'gpu'"), nvml::Host::new(&[H100, H100, H100]));
    let bad = &host.gpus[0].uuid;
    rig.write(&format!("shared/bad-{bad}"), "");
    let _agent = rig.agent(&host, "--name a");
    rig.send("prove", 1..=12);
    rig.started(7);
    rig.finish(12);

    let worker =
        eventually("the quarantine", || rig.status()["quarantined_workers"].get(0).cloned());
    assert_eq!([&worker["host"], &worker["stage"], &worker["gpu"]], ["a", "prove", bad]);
    assert_eq!(worker["evidence"].as_array().unwrap().len(), 3);
    let shown = rig.run("status").success().stdout;
    assert!(
        shown.contains(&format!("`prove` on a with {bad}: the prover exited with code 1")),
        "{shown}"
    );
    assert!(shown.contains("which a then proved"), "{shown}");

    std::fs::remove_file(rig.path(&format!("shared/bad-{bad}"))).unwrap();
    std::fs::remove_file(rig.path("shared/go")).unwrap();
    rig.run("release a --stage marker").failure(2, &format!("there are [`prove` on a with {bad}]"));
    rig.run(&format!("release a --gpu {bad}")).success();
    rig.send("prove", 13..=15);
    assert!((13..=15).any(|block| rig.started(block).gpus == [bad.clone()]));
    assert_eq!(rig.status()["quarantined_workers"], json!([]));
}

#[test]
fn hosts_that_proved_the_old_fork_and_fail_the_new_one_kill_no_task() {
    let (rig, names) = (rig(""), ["new", "old1", "old2", "old3"]);
    let _agents = names.map(|name| rig.daemon(&format!("agent --name {name} --slots 1")));
    rig.send("prove", 1..=4);
    (1..=4).for_each(|block| drop(rig.started(block)));
    rig.finish(4);

    std::fs::remove_file(rig.path("shared/go")).unwrap();
    names[1..].iter().for_each(|name| _ = rig.write(&format!("shared/bad-{name}"), ""));
    rig.send("prove", 5..=7);
    let has_failed_thrice =
        |block| rig.starts(block).iter().filter(|it| it.agent != "new").count() >= 3;
    let block = eventually("three failures", || (5..=7).find(|&block| has_failed_thrice(block)));
    rig.explains(block, "waits for a free slot on a worker that has not failed it");
    rig.finish(7);
}

#[test]
fn a_task_that_is_bad_everywhere_ends_dead_and_no_worker_is_blamed() {
    let rig = rig("");
    rig.write("shared/bad-block-1", "").write("shared/go", "");
    let _agents =
        ["a", "b", "c", "d", "e"].map(|name| rig.daemon(&format!("agent --name {name} --slots 1")));
    rig.send("prove", 1..=20);
    rig.proofs(19);
    rig.obituary(1);
    let mut hosts: Vec<_> = rig.starts(1).into_iter().map(|start| start.agent).collect();
    hosts.sort();
    assert_eq!(hosts, ["a", "b", "c", "d", "e"]);
    assert_eq!(rig.status()["quarantined_workers"], json!([]));
}

#[test]
fn a_task_outlives_the_spot_hosts_that_are_lost_under_it() {
    let rig = Rig::with(&[stage("prove", "")], "lease = '3s'", PROVER);
    let _collector = rig.daemon("collector");
    rig.send("prove", [1]);
    for name in ["spot1", "spot2", "spot3", "spot4"] {
        let mut agent = rig.daemon(&format!("agent --name {name}"));
        until("its start", || rig.starts(1).iter().any(|start| start.agent == name));
        agent.kill();
    }
    let _agent = rig.daemon("agent --name steady");
    rig.finish(1);
}

#[test]
fn a_full_disk_costs_no_attempt_and_is_shown() {
    if !has_root() {
        return;
    }
    let rig = Rig::with(&[stage("prove", "")], &format!("{PATIENT}\nmax_attempts = 1"), PROVER);
    std::fs::create_dir(rig.state()).unwrap();
    let inner = rig.command("agent --name a --slots 2");
    let mut command = std::process::Command::new("unshare");
    command.args([
        "--mount",
        "sh",
        "-ec",
        r#"mount -t tmpfs -o size=8m disk "$PROOFMILL_STATE"; exec "$@""#,
        "sh",
    ]);
    command.arg(inner.get_program()).args(inner.get_args()).current_dir(rig.path("")).env_clear();
    let mut agent =
        rig.start(command.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?)))));
    agent.wait_for_log(" serves [");

    let filler = format!("/proc/{}/root{}/filler", agent.pid(), rig.state().display());
    assert!(std::fs::write(&filler, vec![0; 8 << 20 | 1]).is_err());
    rig.send("prove", 1..=6);
    rig.explains(6, "waits for a to get ready: cannot write to");
    assert!(rig.run("status").success().stdout.contains("a is not ready for `prove`"));
    std::fs::remove_file(filler).unwrap();
    rig.finish(6);
    assert!(rig.journal().iter().all(|start| start.attempt == 1) && dead(&rig).is_empty());
}

#[test]
fn a_host_takes_no_task_until_its_setup_has_run_and_a_failed_setup_costs_none() {
    let rig = rig("setup = ['./keys.sh']");
    let keys = "[ $PROOFMILL_AGENT != broken ] || { echo no keys >&2; exit 9; }
        until [ $PROOFMILL_AGENT = ready ] || [ -e shared/keys ]; do sleep 0.02; done";
    rig.script("keys.sh", keys).write("shared/go", "");
    let agent = |name: &str| {
        rig.daemon(&format!("agent --name {name} --state {}", rig.state().join(name).display()))
    };
    let _broken = agent("broken");
    rig.send("prove", 1..=5);
    rig.explains(1, "waits for broken to get ready: its setup ended with exit code 9: no keys");
    let (_cold, ready) = (agent("cold"), agent("ready"));
    rig.proofs(5);
    assert!(
        rig.journal().iter().all(|start| (start.agent.as_str(), start.attempt) == ("ready", 1))
    );

    drop(ready);
    rig.write("shared/keys", "");
    rig.send("prove", [6]);
    assert_eq!(rig.started(6).agent, "cold");
}

#[test]
fn run_ends_with_the_cause_when_its_setup_keeps_failing() {
    let rig = rig("setup = ['false']");
    let ran = rig.run_on("run pipeline.toml --queue prove --input -", "1");
    ran.failure(1, "waits for local to get ready: its setup ended with exit code 1");
}

#[test]
fn a_setup_that_fails_on_one_card_is_tried_on_another() {
    let (rig, host) =
        (rig("hardware = 'gpu'\nsetup = ['./keys.sh']"), nvml::Host::new(&[H100, H100]));
    rig.script("keys.sh", &format!("[ $PROOFMILL_GPUS != {} ]", host.gpus[0].uuid));
    let _agent = rig.agent(&host, "");
    rig.send("prove", [1]);
    rig.finish(1);
}

/// From block 3 on, this process gives nothing but the answer `SPOILT`.
const POISONED: &str = r#"
field() { echo "$request" | sed -E "s/.*\"$1\":\"?([^\",}]*).*/\1/"; }
answer='"size":1}\n1'
echo '{"protocol":1}' >&3
while read -r request <&3; do
    head -c "$(field size)" <&3 > /dev/null
    [ "$(field block)" != 3 ] || answer='SPOILT'
    printf "{\"task\":\"%s\",$answer" "$(field task)" >&3
done"#;

#[test]
fn a_poisoned_resident_prover_is_replaced_and_only_its_poisoner_pays() {
    for spoilt in [r#""error":"CUDA error"}\n"#, r#""size":3}\nNaN"#] {
        let delivery = format!("{PATIENT}\nmax_attempts = 1");
        let rig = Rig::with(&[Kind::Resident.stage("prove", "")], &delivery, "");
        rig.script("worker.sh", &POISONED.replace("SPOILT", spoilt));
        let _agent = rig.daemon("agent --slots 1");
        rig.send("prove", 1..=8);
        rig.proofs(7);
        rig.obituary(3);
    }
}
