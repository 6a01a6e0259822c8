//! What an agent's provers cannot reach, though they can under `--sandbox off`.

use std::fs;

use serde_json::json;

use crate::nvml::{self, RTX_4090, T4};
use crate::probes::{Kind, with_gpu_nodes};
use crate::rig::{PATIENT, Rig};
use crate::support::{Project, Ran, Server, has_root};

fn both_kinds(keys: &str) -> [String; 2] {
    [Kind::Command.stage("command", keys), Kind::Resident.stage("resident", keys)]
}

#[test]
fn a_prover_opens_no_gpu_but_its_own() {
    // With no driver, a node that the kernel lets it reach gives ENXIO, and any other EPERM.
    const PROVER: &str = r#"perl -e '
        @reached = grep { !open(NODE, "<", "/dev/nvidia$_") and $! == 6 } 0, 1;
        print qq({"reached":"@reached","visible":"$ENV{CUDA_VISIBLE_DEVICES}"})' > "$out""#;
    if !has_root() {
        return;
    }
    let host = nvml::Host::new(&[T4, RTX_4090]);
    for (mode, seen) in [
        ("required", json!({"reached": "1", "visible": "0"})),
        ("off", json!({"reached": "0 1", "visible": host.gpus[1].uuid})),
    ] {
        let rig = Rig::with(&both_kinds("hardware = 'gpu-24gb'"), PATIENT, PROVER);
        let mut agent = rig.command(&format!("agent --sandbox {mode}"));
        let mut agent = rig.start(&mut with_gpu_nodes(&rig, agent.envs(host.env())));
        agent.wait_for_log(" serves [");
        rig.send("command", [1]);
        rig.send("resident", [2]);
        rig.proofs(2).iter().for_each(|proof| assert_eq!(proof["payload"], seen));
    }
}

#[test]
fn a_prover_reads_neither_the_state_folder_nor_the_agents_credentials() {
    // The state is inside the pipeline's folder, which every prover may read.
    const PROVER: &str = r#"
        found=$(grep -rhos 'secret-[a-z]*' --include='*.kept' . | sort | xargs)
        for process in "/proc/$(cat shared/agent)" "/proc/$PPID" "/proc/$$"; do
            if grep -qsf shared/flag "$process/cmdline"; then flag=" flag"; fi
            if grep -qsf shared/variable "$process/environ"; then variable=" variable"; fi
        done
        echo "\"$found$flag$variable\"" > "$out""#;
    if !has_root() {
        return;
    }
    for (state, mode, seen) in [
        ("state", "off", "secret-neighbour secret-outbox secret-state flag variable"),
        ("state", "required", ""),
        (".", "required", "secret-state"),
    ] {
        let rig = Rig::with(&both_kinds(""), PATIENT, PROVER);
        let [flag, variable] = ["flag", "variable"].map(|place| {
            let password = format!("{place}{}", fastrand::u64(..));
            rig.write(&format!("shared/{place}"), &password);
            rig.nats.replace("//", &format!("//agent:{password}@"))
        });
        let words = format!("agent --name a --state {state} --sandbox {mode} --nats {flag}");
        let mut agent = rig.start(rig.command(&words).env("NATS_URL", variable));
        agent.wait_for_log(" serves [");
        rig.write("shared/agent", agent.pid().to_string());

        let pipelines = rig.path(state).join("pipelines");
        let own = pipelines.read_dir().unwrap().next().unwrap().unwrap().path();
        for (folder, name) in [
            (rig.path(state), "state"),
            (own.join("outbox/a"), "outbox"),
            (pipelines.join("another"), "neighbour"),
        ] {
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("file.kept"), format!("secret-{name}")).unwrap();
        }
        rig.send("command", [1]);
        rig.send("resident", [2]);
        rig.proofs(2).iter().for_each(|proof| assert_eq!(proof["payload"], seen, "{words}"));
    }
}

#[test]
fn a_dispatchers_prover_in_the_state_folder_sees_no_other_pipelines_files() {
    if !has_root() {
        return;
    }
    for (mode, seen) in [("off", "secret"), ("required", "")] {
        let server = Server::new();
        let project = Project::new("").on(server.url());
        fs::create_dir_all(project.path("pipelines/another")).unwrap();
        project.write("pipelines/another/kept", "secret");
        project.script("prover", r#"echo "\"$(cat "${0%/*}/pipelines/another/kept")\"" > $out"#);
        let without_file = |words: &str| {
            let mut command = project.command(words);
            command.env_remove("PROOFMILL_PIPELINE");
            command
        };
        let mut command = without_file(&format!("dispatcher --state . --sandbox {mode}"));
        command.envs([("INPUT_QUEUE", "in"), ("OUTPUT_QUEUE", "out"), ("BINARY", "./prover")]);
        let mut dispatcher = project.start(&mut command);
        dispatcher.wait_for_log(" serves [");
        let run = |words| Ran::from(project.feed(&mut without_file(words), "1")).success();
        run("submit");
        assert_eq!(run("results --count 1 --timeout 100s").json()["payload"], seen);
    }
}
