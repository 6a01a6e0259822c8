//! How an agent's provers end, and the account that is given of it.

use std::fs;
use std::path::PathBuf;

use crate::probes::{Daemon, GLUTTON, Kind};
use crate::rig::{PATIENT, Rig};
use crate::support::{eventually, has_root, until};

#[test]
fn a_prover_that_outgrows_its_memory_is_reported_as_such() {
    if !has_root() {
        return;
    }
    let keys = "memory = '32MiB'";
    let stages = [Kind::Command.stage("command", keys), Kind::Resident.stage("resident", keys)];
    let rig = Rig::with(&stages, &format!("{PATIENT}\nmax_attempts = 1"), GLUTTON);
    let agent = rig.daemon("agent --sandbox required");
    for (block, queue) in [(1, "command"), (2, "resident")] {
        rig.send(queue, [block]);
        let account = rig.obituary(block);
        for text in ["the prover ran out of memory", "of CPU", "MiB at most", "| hungry"] {
            assert!(account.contains(text), "{account}");
        }
    }
    drop(agent);
    let _agent = rig.daemon("agent --sandbox off");
    rig.run("dead retry --all").success();
    rig.proofs(2);
}

#[cfg(feature = "demo")]
#[test]
fn a_composer_prover_is_held_to_its_memory_too() {
    if !has_root() {
        return;
    }
    let stage = "[stage.s]\ninput = 'chunks'\noutput = 'proofs'\n\
                 composer = 'chain-chunk'\nmemory = '32MiB'\n";
    let rig = Rig::with(&[stage.to_owned()], &format!("{PATIENT}\nmax_attempts = 1"), "");
    let _agent = rig.daemon("agent --sandbox required");
    rig.send("chunks", [1]);
    let account = rig.obituary(1);
    assert!(account.contains("out of memory"), "{account}");
}

#[test]
fn a_listed_exit_code_is_not_tried_again() {
    let keys = "no_retry_exit_codes = [65]";
    let stages = [Kind::Command.stage("command", keys), Kind::Resident.stage("resident", keys)];
    let rig = Rig::with(&stages, PATIENT, r#"exit "$PROOFMILL_BLOCK""#);
    let _agent = rig.daemon("agent --sandbox auto");
    rig.send("command", [64, 65]);
    rig.send("resident", [65, 66]);
    let mut dead = eventually("four dead tasks", || {
        let dead = rig.run("dead list --json").success().json().as_array()?.clone();
        let attempts = dead.iter().map(|task| {
            (task["block"].as_u64().unwrap(), task["attempts"].as_array().unwrap().len())
        });
        (dead.len() == 4).then(|| attempts.collect::<Vec<_>>())
    });
    dead.sort();
    assert_eq!(dead, [(64, 3), (65, 1), (65, 1), (66, 3)]);
    assert!(rig.obituary(65).contains("exited with code 65"));
}

#[test]
fn setup_runs_once_for_all_slots_and_restarts() {
    for kind in Kind::BOTH {
        let stage = kind.stage("prove", "setup = ['./setup.sh']");
        let rig = Rig::with(&[stage], PATIENT, r#"cp "$HOME/key" "$out""#);
        rig.script("setup.sh", r#"echo ran >> shared/setups; echo 7 > "$HOME/key""#);
        for last in [4, 8] {
            rig.send("prove", last - 3..=last);
            let _agent = rig.daemon("agent --sandbox auto --slots 4");
            assert!(rig.proofs(last as usize).iter().all(|proof| proof["payload"] == 7));
        }
        assert_eq!(rig.lines("shared/setups"), ["ran"]);
    }
}

#[test]
fn a_killed_agents_provers_die_and_its_restart_spares_another_agents() {
    if !has_root() {
        return;
    }
    for kind in Kind::BOTH {
        let daemon = Daemon::new();
        let rig = Rig::new(&[kind.stage("doomed", ""), kind.stage("spared", "")]);
        let gated = fs::read_to_string(rig.path("prove.sh")).unwrap();
        let first = r#"[ "$PROOFMILL_BLOCK$PROOFMILL_ATTEMPT" = 11 ]"#;
        let litter =
            r#"touch "$PROOFMILL_SCRATCH/litter"; echo "$PROOFMILL_SCRATCH" > shared/scratch"#;
        rig.script(
            "prove.sh",
            &format!("if {first}; then {litter}; {}; fi\n{gated}", daemon.launch()),
        );
        let words = "agent --sandbox required --name doomed --stages doomed";
        let mut agent = rig.daemon(words);
        let _other = rig.daemon("agent --sandbox required --name spared --stages spared");
        rig.send("doomed", [1]);
        rig.send("spared", [2]);
        rig.started(1);
        rig.started(2);
        let mut traces = cgroups_of(eventually("the daemon", || daemon.pids().pop()));
        traces.push(PathBuf::from(&rig.lines("shared/scratch")[0]).join("litter"));
        assert!(traces.len() > 1 && traces.iter().all(|path| path.exists()), "{traces:?}");

        agent.kill();
        until("the daemon is gone", || daemon.pids().is_empty());
        let _agent = rig.daemon(words);
        assert!(!traces.iter().any(|path| path.exists()), "{traces:?}");
        rig.nth_start(1, 2);
        rig.finish(2);
        assert_eq!(rig.starts(2).len(), 1);
    }
}

/// The folders of the sandbox cgroups that a process is in.
fn cgroups_of(pid: i32) -> Vec<PathBuf> {
    let table = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap();
    let lines = table.lines().filter(|line| line.contains("/box-"));
    lines
        .map(|line| {
            format!("/sys/fs/cgroup/{}", line.splitn(3, ':').skip(1).collect::<String>()).into()
        })
        .collect()
}
