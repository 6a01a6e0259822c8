//! The sandbox under `run` and `doctor`. With no server and no compiler, these run in the guest too.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use serde_json::json;

use crate::probes::{Daemon, GLUTTON, Kind, install};
use crate::support::{Project, Ran, eventually, has_root};

const RUN: &str = "run pipeline.toml --input input";

/// One task, with one attempt.
fn project(kind: Kind, keys: &str, prover: &str) -> Project {
    let stage = kind.stage("prove", keys);
    let project = Project::new(&format!("name = 'p'\n{stage}[delivery]\nmax_attempts = 1"));
    install(project.write("input", "1"), prover);
    project
}

fn run(project: &Project, flags: &str) -> Ran {
    project.run(&format!("{RUN} {flags}"))
}

#[test]
fn the_memory_limit_holds() {
    if !has_root() {
        return;
    }
    let project = project(Kind::Command, "memory = '32MiB'", GLUTTON);
    run(&project, "--sandbox required").failure(1, "out of memory");
    run(&project, "--sandbox off").success();
}

#[test]
fn a_timeout_kills_a_daemon_that_left_the_session() {
    if !has_root() {
        return;
    }
    for (kind, mode, survivors) in
        [(Kind::Command, "required", 0), (Kind::Resident, "required", 0), (Kind::Command, "off", 1)]
    {
        let daemon = Daemon::new();
        let prover = format!("{}\nsleep 600", daemon.launch());
        // On a busy machine, the time may be up before the daemon is.
        let mut seconds = 0;
        eventually("a run that starts its daemon", || {
            seconds += 1;
            let keys = format!("timeout = '{seconds}s'\nkill_grace = '100ms'");
            let project = project(kind, &keys, &prover);
            run(&project, &format!("--sandbox {mode}")).failure(1, "timed out");
            project.path("shared/daemon").exists().then_some(())
        });
        assert_eq!(daemon.pids().len().min(1), survivors, "{kind:?} under {mode}");
    }
}

#[test]
fn a_prover_cannot_read_the_embedded_ledger() {
    if !has_root() {
        return;
    }
    let prover = r#"cat state-*/ledger.redb 2> /dev/null | head -c 4 | wc -c > "$out""#;
    for (mode, bytes_read) in [("required", 0), ("off", 4)] {
        let project = project(Kind::Command, "", prover);
        let ran = run(&project, &format!("--state state-{mode} --sandbox {mode}")).success();
        assert_eq!(ran.json()["payload"], bytes_read);
    }
}

#[test]
fn doctor_finds_every_protection_for_root() {
    if !has_root() {
        return;
    }
    let findings = Project::new("").run("doctor --json").success().json();
    let works: Vec<_> = findings.as_array().unwrap().iter().map(|it| it["works"].clone()).collect();
    assert_eq!(works, vec![json!(true); 9], "{findings:#}");
}

#[test]
fn an_ordinary_user_is_told_what_is_missing_and_runs_under_auto() {
    const NOBODY: u32 = 65534;
    if !has_root() {
        return;
    }
    let mut project = project(Kind::Command, "memory = '1GiB'", r#"id -u > "$out""#);
    project.write("input", "1 2 3");
    // The build folder may be in somebody's closed home.
    fs::copy(&project.binary, project.path("proofmill")).unwrap();
    project.binary = project.path("proofmill");
    for folder in ["..", "shared"] {
        fs::set_permissions(project.path(folder), fs::Permissions::from_mode(0o777)).unwrap();
    }
    let as_nobody = |words: &str| -> Ran {
        let mut command = project.command(words);
        project.start(command.env_remove("PROOFMILL_SANDBOX").uid(NOBODY).gid(NOBODY)).into()
    };

    let (refused, ran) = (as_nobody("agent").failure(2, "fix: "), as_nobody(RUN).success());
    let doctor = as_nobody("doctor").failure(1, "checks failed");
    for told in [&refused.stderr, &ran.stderr, &doctor.stdout] {
        for text in ["memory limit", "GPU pinning", "Permission denied", "Delegate=yes"] {
            assert!(told.contains(text), "{told}");
        }
    }
    assert_eq!(ran.stderr.matches("memory limit").count(), 1, "{}", ran.stderr);
    let users: Vec<_> = ran.json_lines().iter().map(|result| result["payload"].clone()).collect();
    assert_eq!(users, [NOBODY; 3]);
    assert!(doctor.stdout.contains("FAILED  memory limit"), "{}", doctor.stdout);
}

#[test]
fn what_a_stage_needs_beside_its_folder_stays_in_sight_below_tmp() {
    let keys = "command = ['../prove']\nreadable = ['../key']\nenv.PATH = 'VENV/bin:/usr/bin:/bin'";
    let project = Project::new("");
    let venv = project.path("../venv");
    fs::create_dir_all(venv.join("bin")).unwrap();
    let keys = keys.replace("VENV", venv.to_str().unwrap());
    project.write(
        "pipeline.toml",
        format!("name = 'p'\n[stage.s]\ninput = 'in'\noutput = 'proofs'\n{keys}"),
    );
    project.write("input", "1").write("../key", "4").write("../venv/pyvenv.cfg", "2");
    project.script("../prove", "cat ../key ../venv/pyvenv.cfg > $out");
    assert_eq!(run(&project, "").success().json()["payload"], 42);
}

#[test]
fn a_folder_that_provers_cannot_enter_is_refused_before_any_work() {
    if !has_root() {
        return;
    }
    let project = project(Kind::Command, "", "cp $in $out");
    std::os::unix::fs::chown(project.path(""), Some(65534), Some(65534)).unwrap();
    fs::set_permissions(project.path(""), fs::Permissions::from_mode(0o700)).unwrap();
    run(&project, "--sandbox required").failure(2, "Permission denied");
}
