//! SP1 on the CPU, through an agent, inside the sandbox. `tests/run` installs what these need.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

#[path = "../../../../tests/support/mod.rs"]
mod support;

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Project, Server, eventually};

/// The first stage gives each task an attachment, as one that makes witnesses would.
const PIPELINE: &str = r#"
name = "sp1"

[stage.witness]
input = "blocks"
output = "inputs"
command = ["./witness"]

[stage.prove]
input = "inputs"
output = "proofs"
composer = "sp1"
env = { SP1_ELF = "guest.elf", SP1_PROOF_MODE = "core" }
memory = "16GiB"
startup_timeout = "15m"
timeout = "15m"
"#;

fn project(pipeline: &str) -> Project {
    let project = Project::new(pipeline);
    project.script("witness", r#"printf '\7\0\0\0' > $PROOFMILL_ATTACH_TO/seven; cp $in $out"#);
    let compiled = Command::new("riscv64-unknown-elf-gcc")
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/agent"))
        .args(["-march=rv64im", "-mabi=lp64", "-mcmodel=medany", "-ffreestanding", "-nostdlib"])
        .args(["-O1", "-Wall", "-Werror", "-T", "guest.ld", "guest.c", "-lgcc", "-o"])
        .arg(project.path("guest.elf"))
        .status();
    assert!(compiled.expect("Debian's gcc-riscv64-unknown-elf is needed").success());
    project
}

/// What the last attempt at the task printed.
fn log(project: &Project, task: &Value) -> String {
    project.run(&format!("logs {}", task.as_str().unwrap())).success().stdout
}

// One test, because the client takes minutes to start.
#[test]
fn a_warm_worker_refuses_bad_input_and_makes_a_core_proof() {
    let server = Server::new();
    let project = project(PIPELINE).on(server.url());
    let _agent = project.daemon("agent --name sp1 --slots 1 --sandbox required");

    let bad = [
        (json!({"hex": "0x06"}), r#"exited with code 1, and said "a number has four bytes""#),
        (json!({"hex": "0x0g"}), "stdin[0]: Invalid character 'g'"),
        (json!({"attachment": "six"}), r#"stdin[0]: the input has no attachment "six""#),
        (json!({"text": "6"}), "expected `hex` or `attachment`"),
    ];
    let buffers = bad.iter().map(|case| case.0.clone()).chain([json!({"hex": "0x06000000"})]);
    let tasks = buffers.enumerate().map(|(block, buffer)| {
        format!("{}\n", json!({"block": block, "stdin": [buffer, {"attachment": "seven"}]}))
    });
    project.run_on("submit", tasks.collect::<String>()).success();

    // The oldest block goes first, so the good task is the last to end.
    let mut results = project.command("results --count 1 --timeout 30m --attachments saved");
    let results = results.output().unwrap();
    let dead = project.run("dead list --json").success().json();
    assert!(results.status.success(), "{results:?}\n{dead:#}");
    let result: Value = serde_json::from_slice(&results.stdout).unwrap();
    assert_eq!(result["payload"]["public_values"], "0x2a00000000000000");

    assert_eq!(dead.as_array().unwrap().len(), bad.len(), "{dead:#}");
    for (task, (_, cause)) in dead.as_array().unwrap().iter().zip(bad) {
        assert!(task["reason"].as_str().unwrap().contains(cause), "{task:#}");
        assert_eq!(task["attempts"].as_array().unwrap().len(), 1, "{task:#}");
    }

    let saved = project.path(&format!("saved/{}/proof.bin", result["id"].as_str().unwrap()));
    let proved = sp1_sdk::SP1ProofWithPublicValues::load(&saved).unwrap();
    assert!(matches!(proved.proof, sp1_sdk::SP1Proof::Core(_)));
    assert_eq!(proved.public_values.as_slice(), 42u64.to_le_bytes());

    let step = eventually("the proof in the history", || {
        let explained = project.run("explain 4 --json").success().json();
        let mut steps = explained["steps"].as_array().unwrap().iter();
        steps.find(|step| step["at"] == "prove" && step["outcome"] == "proved").cloned()
    });
    let (first, last) = (log(&project, &dead[0]["id"]), log(&project, &step["task"]));
    let peak = &dead[3]["attempts"][0]["account"]["peak_memory"];
    let size = fs::metadata(saved).unwrap().len();
    eprintln!("The first task:\n{first}The last:\n{last}{size} bytes of proof, {peak} of memory");
    assert!(last.contains("verified in") && !last.contains("SP1 is ready"), "{last}");
}

#[test]
fn a_stage_that_is_set_up_wrongly_says_how() {
    for (right, wrong, cause) in [
        ("guest.elf", "absent.elf", "reading absent.elf: No such file"),
        ("guest.elf", "pipeline.toml", "reading pipeline.toml: it is not an ELF file"),
        ("SP1_ELF", "ELF", "the stage's `env` has no SP1_ELF"),
        ("SP1_ELF", "SP1_PROVER = 'cuda', SP1_ELF", "but `hardware` gives it `cpu`"),
    ] {
        let project = project(&PIPELINE.replace(right, wrong));
        let ran = project.run_on("run pipeline.toml --input -", r#"{"block":1,"stdin":[]}"#);
        ran.failure(1, cause);
    }
}
