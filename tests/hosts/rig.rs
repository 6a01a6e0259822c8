//! A fleet whose provers say where they run, and wait until the test lets them go.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Deref;

use serde_json::Value;

use crate::nvml;
use crate::probes::{Kind, install};
use crate::support::{Process, Project, Server, block_lines, eventually};

/// Appends to one file, so that the journal has every start and end in their true order.
const GATED: &str = r#"
note() { echo "$1 $PROOFMILL_BLOCK $PROOFMILL_ATTEMPT $PROOFMILL_AGENT ${WORKER:-none} $PROOFMILL_GPUS" >> shared/journal; }
note start
until sleep 0.02; [ -e shared/go ] || [ -e "shared/go-$PROOFMILL_BLOCK" ]; do
    if [ -e "shared/fail-$PROOFMILL_BLOCK" ]; then rm "shared/fail-$PROOFMILL_BLOCK"; exit 1; fi
done
note end
echo 0 > "$out""#;

const COMMON: &str = "
[stage.marker]
input = 'markers'
output = 'marked'
command = ['cp', '{input}', '{output}']

[delivery]
retry_backoff = '0s'
";

/// A lease that no busy machine lets lapse.
pub(crate) const PATIENT: &str = "lease = '60s'";
const MARKER_BLOCKS: u64 = 1_000_000;

pub(crate) struct Rig {
    project: Project,
    markers: Cell<usize>,
    _server: Server,
}

/// One start or end of a prover.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub starts: bool,
    pub block: u64,
    pub attempt: u32,
    pub agent: String,
    /// Differs from one resident process to the next.
    pub worker: String,
    pub gpus: Vec<String>,
}

/// A stage that runs `prove.sh` for each task of the queue that has its name.
pub(crate) fn stage(name: &str, keys: &str) -> String {
    Kind::Command.stage(name, keys)
}

impl Rig {
    pub(crate) fn new(tables: &[String]) -> Self {
        Self::with(tables, PATIENT, GATED)
    }

    pub(crate) fn with_delivery(tables: &[String], delivery: &str) -> Self {
        Self::with(tables, delivery, GATED)
    }

    pub(crate) fn with(tables: &[String], delivery: &str, prover: &str) -> Self {
        let (server, tables) = (Server::new(), tables.join("\n"));
        let project = Project::new(&format!("name = 'hosts'\n{tables}{COMMON}{delivery}"));
        install(&project, prover);
        Self { project: project.on(server.url()), markers: 0.into(), _server: server }
    }

    /// An agent that is quick to notice a change in its GPUs.
    #[track_caller]
    pub(crate) fn agent(&self, host: &nvml::Host, words: &str) -> Process {
        let mut command = self.command(&format!("agent {words}"));
        command.envs(host.env()).env("PROOFMILL_SLOTS", "8").env("PROOFMILL_GPU_DEADLINE", "60s");
        command.env("PROOFMILL_GPU_PROBE_INTERVAL", "100ms").env("PROOFMILL_GPU_RECOVERY", "200ms");
        let mut agent = self.start(&mut command);
        agent.wait_for_log(" serves [");
        agent
    }

    /// `words` are the queue, and perhaps flags.
    #[track_caller]
    pub(crate) fn send(&self, words: &str, blocks: impl IntoIterator<Item = u64>) {
        self.run_on(&format!("submit --queue {words}"), block_lines(blocks)).success();
    }

    pub(crate) fn release(&self, block: u64) {
        self.write(&format!("shared/go-{block}"), "");
    }

    /// Lets the block's prover go, and waits until its task is done.
    #[track_caller]
    pub(crate) fn complete(&self, block: u64) {
        self.release(block);
        self.explains(block, "nothing is waiting");
    }

    /// Has the block's running prover exit with code 1.
    pub(crate) fn fail(&self, block: u64) {
        self.write(&format!("shared/fail-{block}"), "");
    }

    /// Lets every prover go, and waits until there are `count` results.
    #[track_caller]
    pub(crate) fn finish(&self, count: usize) -> Vec<Value> {
        self.write("shared/go", "");
        self.proofs(count)
    }

    #[track_caller]
    pub(crate) fn proofs(&self, count: usize) -> Vec<Value> {
        let words = format!("results --queue proofs --count {count} --timeout 110s");
        self.run(&words).success().json_lines()
    }

    pub(crate) fn journal(&self) -> Vec<Entry> {
        let entry = |line: &String| {
            let words: Vec<_> = line.split(' ').collect();
            Entry {
                starts: words[0] == "start",
                block: words[1].parse().unwrap(),
                attempt: words[2].parse().unwrap(),
                agent: words[3].to_owned(),
                worker: words[4].to_owned(),
                gpus: words[5].split_terminator(',').map(str::to_owned).collect(),
            }
        };
        self.lines("shared/journal").iter().map(entry).collect()
    }

    pub(crate) fn starts(&self, block: u64) -> Vec<Entry> {
        self.journal().into_iter().filter(|entry| entry.starts && entry.block == block).collect()
    }

    #[track_caller]
    pub(crate) fn started(&self, block: u64) -> Entry {
        self.nth_start(block, 1)
    }

    /// Counts from 1.
    #[track_caller]
    pub(crate) fn nth_start(&self, block: u64, nth: usize) -> Entry {
        eventually(&format!("start {nth} of block {block}"), || {
            self.starts(block).get(nth - 1).cloned()
        })
    }

    /// The blocks that run once a lone agent has started all that it will. It takes tasks in block
    /// order, so a marker that it has proved shows that it has weighed every task before that.
    #[track_caller]
    pub(crate) fn running(&self) -> Vec<u64> {
        self.markers.set(self.markers.get() + 1);
        let count = self.markers.get();
        self.send("markers", [MARKER_BLOCKS + count as u64]);
        self.run(&format!("results --queue marked --count {count} --timeout 110s")).success();
        let findings = self.run("explain --json").success().json();
        let running = findings.as_array().unwrap().iter().filter(|it| it["state"] == "running");
        let blocks = running.map(|finding| finding["block"].as_u64().unwrap());
        blocks.filter(|&block| block < MARKER_BLOCKS).collect()
    }

    /// Waits until `explain` says `text` of the block.
    #[track_caller]
    pub(crate) fn explains(&self, block: u64, text: &str) {
        let mut last = String::new();
        eventually(&format!("`{text}` from explain"), || {
            let said = self.run(&format!("explain {block}")).success().stdout;
            if said != std::mem::replace(&mut last, said.clone()) {
                eprint!("{said}");
            }
            said.contains(text).then_some(())
        });
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.run("status --json").success().json()
    }

    /// What `dead show` says of the block's task, once that is dead.
    #[track_caller]
    pub(crate) fn obituary(&self, block: u64) -> String {
        let id = eventually(&format!("the death of block {block}"), || {
            let dead = self.run("dead list --json").success().json();
            let task = dead.as_array()?.iter().find(|task| task["block"] == block)?;
            task["id"].as_str().map(str::to_owned)
        });
        self.run(&format!("dead show {id}")).success().stdout
    }

    /// The most provers that any one GPU has had at a time. None may have been killed.
    pub(crate) fn most_on_one_gpu(&self) -> i32 {
        let (mut provers, mut most) = (BTreeMap::<String, i32>::new(), 0);
        for entry in self.journal() {
            for gpu in entry.gpus {
                let count = provers.entry(gpu).or_default();
                *count += if entry.starts { 1 } else { -1 };
                most = most.max(*count);
            }
        }
        most
    }
}

impl Deref for Rig {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

impl Entry {
    /// Its GPUs' places among the host's cards.
    pub(crate) fn cards(&self, host: &nvml::Host) -> Vec<usize> {
        let place = |uuid: &String| host.gpus.iter().position(|gpu| gpu.uuid == *uuid).unwrap();
        self.gpus.iter().map(place).collect()
    }
}
