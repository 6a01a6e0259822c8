//! Files beside the input and the output.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use proofmill_pipeline::task::AttemptResult;
use proofmill_provers::{AttachmentName, ProofRequest};

use crate::rig::{Execution, Rig, assert_fails, bytes, output, request, text};

crate::trials![
    they_pass_from_a_command_to_a_composer_and_back,
    a_warm_worker_keeps_none_of_the_last_task,
    folders_are_remade_before_a_task_only_if_they_hold_something,
    odd_ones_fail_the_attempt,
];

const BINARY: &[u8] = b"\x00\xff\n\x01";

fn with_file(name: &str, contents: &[u8]) -> ProofRequest {
    ProofRequest {
        attachments: [(name.parse().unwrap(), contents.to_vec().into())].into(),
        ..request("1")
    }
}

fn attached(attempt: &Execution) -> Vec<(&str, Vec<u8>)> {
    output(attempt).attachments.iter().map(|(name, data)| (name.as_str(), bytes(data))).collect()
}

fn next_request(attempt: Execution) -> ProofRequest {
    let AttemptResult::Proved(output) = attempt.result else { panic!("{attempt:?}") };
    ProofRequest { input: output.payload, attachments: output.attachments, ..request("") }
}

async fn they_pass_from_a_command_to_a_composer_and_back(rig: &Rig) {
    let copy = rig.shell("cp $1 $2; cp $(dirname $1)/* $PROOFMILL_ATTACH_TO", "");
    let first = rig.run_request(&copy, with_file("input.json", BINARY), None).await;
    let second = rig.run_request(&rig.stage("composer = 'echo'"), next_request(first), None).await;
    let third = rig.run_request(&copy, next_request(second), None).await;
    assert_eq!(text(&third), "1");
    assert_eq!(attached(&third), [("echo-input.json", BINARY.to_vec())]);
}

async fn a_warm_worker_keeps_none_of_the_last_task(rig: &Rig) {
    let stage = rig.stage("composer = 'echo'");
    let mut first = rig.run_request(&stage, with_file("a", b"first"), None).await;
    let second = rig.run_request(&stage, with_file("empty", b""), first.warm.take()).await;
    assert_eq!(attached(&first), [("echo-a", b"first".to_vec())]);
    assert_eq!(attached(&second), [("echo-empty", vec![])]);
}

async fn folders_are_remade_before_a_task_only_if_they_hold_something(rig: &Rig) {
    let worker = r#"
import json, os, socket
channel = socket.socket(fileno=3).makefile("rwb", 0)
channel.write(b'{"protocol":1}\n')
for request in map(json.loads, channel):
    channel.read(request["size"])
    folder = request["attach_to"]
    output = json.dumps([folder, os.stat(folder).st_ino, os.listdir(folder)])
    channel.write(f"{json.dumps(dict(task=request['task'], size=len(output)))}\n{output}".encode())
"#;
    rig.write("worker.py", worker, 0o644);
    let stage = rig.stage("command = ['python3', 'worker.py']\nresident = true");
    let mut warm = None;
    let mut run = async || -> (PathBuf, u64, Vec<String>) {
        let mut attempt = rig.run_request(&stage, with_file("a", b""), warm.take()).await;
        warm = attempt.warm.take();
        serde_json::from_str(&text(&attempt)).unwrap()
    };
    let (folder, ..) = run().await;
    // While it is open, no new folder can have its inode.
    let emptied = File::open(&folder).unwrap();
    assert_eq!(run().await.1, emptied.metadata().unwrap().ino());
    fs::write(folder.join("late"), "").unwrap();
    assert_eq!(run().await.2, [""; 0]);
}

async fn odd_ones_fail_the_attempt(rig: &Rig) {
    for (script, cause) in [
        ("ln -s $1 link", "attach/link: it is a link"),
        ("mkdir folder", "attach/folder: it is not a regular file"),
        ("touch 'a b'", "\"a b\" cannot name an attachment"),
        ("touch $(printf %0129d 0)", "use up to 128 ASCII letters"),
        ("touch $(seq 257)", "257 files are attached, and the limit is 256"),
    ] {
        let stage = rig.shell(&format!("cp $1 $2; cd $PROOFMILL_ATTACH_TO; {script}"), "");
        assert_fails(&rig.run(&stage, "1", None).await, "bad output", cause);
    }
    for name in ["", "..", "a/b", "-rf", "\x1b[2J", &"a".repeat(256)] {
        assert!(name.parse::<AttachmentName>().is_err(), "{name:?}");
    }
    let gathered_twice = format!("10-3-{}", "a".repeat(128));
    assert!(gathered_twice.parse::<AttachmentName>().is_ok());
}
