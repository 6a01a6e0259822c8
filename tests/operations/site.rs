//! A server, a pipeline named `ops`, and a prover that a test can hold and let go.

use std::fs;
use std::ops::Deref;

use serde_json::Value;

use crate::client::Client;
use crate::support::{Process, Project, Server, eventually, until};

/// One stage, from `blocks` to `proofs`. More of its keys may follow.
pub(crate) const PROVE: &str = r#"
[stage.prove]
input = "blocks"
output = "proofs"
command = ["./prove"]
writable = ["shared"]
"#;

pub(crate) const ORDERED: &str = r#"
[collector.chain]
input = "proofs"
output = "final"
strategy = "ordered"
first_block = 1
"#;

const NOTE_START: &str =
    "echo $PROOFMILL_BLOCK $PROOFMILL_AGENT $PROOFMILL_ATTEMPT $$ >> shared/starts";

/// Waits until the test opens the gate of this block, of this agent or of `all`.
pub(crate) const GATE: &str = r#"
until [ -e shared/go-all ] || [ -e shared/go-$PROOFMILL_BLOCK ] || [ -e shared/go-$PROOFMILL_AGENT ]; do
    [ -d shared ]
    sleep 0.1
done
"#;

pub(crate) struct Site {
    pub client: Client,
    project: Project,
    pub server: Server,
}

/// One run of `./prove`.
#[derive(Clone, Debug)]
pub(crate) struct Start {
    pub block: u64,
    pub agent: String,
    pub attempt: u32,
    pid: u32,
}

impl Site {
    /// Its `./prove` waits at the gate, and then gives its input back.
    pub(crate) fn new(pipeline: &str) -> Self {
        let server = Server::new();
        let project = Project::new(&format!("name = \"ops\"\n{pipeline}")).on(server.url());
        let site = Self { client: Client::connect(&server.url()), project, server };
        site.prover(&format!("{GATE}cp $in $out"));
        site
    }

    pub(crate) fn prover(&self, body: &str) {
        self.script("prove", &format!("{NOTE_START}\n{body}"));
    }

    pub(crate) fn open(&self, gate: impl std::fmt::Display) {
        self.write(&format!("shared/go-{gate}"), "");
    }

    pub(crate) fn starts(&self) -> Vec<Start> {
        let start = |line: &String| {
            let [block, agent, attempt, pid] = *line.split(' ').collect::<Vec<_>>() else {
                panic!("`{line}` is no start")
            };
            let (block, attempt) = (block.parse().unwrap(), attempt.parse().unwrap());
            Start { block, agent: agent.to_owned(), attempt, pid: pid.parse().unwrap() }
        };
        self.lines("shared/starts").iter().map(start).collect()
    }

    /// All starts, once there have been `count`.
    #[track_caller]
    pub(crate) fn started(&self, count: usize) -> Vec<Start> {
        eventually(&format!("{count} starts"), || Some(self.starts()).filter(|s| s.len() >= count))
    }

    /// What `dead list` shows, once it shows `count`.
    #[track_caller]
    pub(crate) fn dead(&self, count: usize) -> Vec<Value> {
        eventually(&format!("{count} dead tasks"), || {
            let dead = self.run("dead list --json").success().json();
            dead.as_array().filter(|dead| dead.len() == count).cloned()
        })
    }

    pub(crate) fn status(&self) -> Value {
        self.run("status --json").success().json()
    }

    /// How many tasks have been created and are not over.
    pub(crate) fn unfinished(&self, reader: &str) -> usize {
        let records = self.client.subjects(&format!("rec.*.{reader}.>"));
        let is_work = |subject: &&String| !subject.starts_with("rec.barrier.");
        records.iter().filter(is_work).filter(|subject| self.client.holds_record(subject)).count()
    }

    #[track_caller]
    pub(crate) fn wait_for_no_blobs(&self) {
        until("the last blob to go", || self.client.state("blob").messages == 0);
    }
}

impl Deref for Site {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

impl Start {
    pub(crate) fn is_running(&self) -> bool {
        fs::read(format!("/proc/{}/cmdline", self.pid)).is_ok_and(|words| !words.is_empty())
    }

    #[track_caller]
    pub(crate) fn wait_for_end(&self) {
        until(&format!("the end of {self:?}"), || !self.is_running());
    }
}

/// The most memory that a process has held, in MiB.
pub(crate) fn peak_mib(process: &Process) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// A task of this block with `size` bytes of padding, and its line break.
pub(crate) fn padded(block: u64, size: usize) -> String {
    format!("{{\"block\":{block},\"pad\":\"{}\"}}\n", "x".repeat(size))
}
