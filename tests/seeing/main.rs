//! Looking at a fleet and changing it, with real processes on one real server.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

#[path = "../support/mod.rs"]
mod support;

mod change;
mod history;
mod status;

use std::ops::Deref;

use serde_json::Value;

use self::support::{Project, Server, eventually};

const ORDERED: &str = "
[collector.chain]
input = 'proofs'
output = 'final'
strategy = 'ordered'
first_block = 1
";

/// Waits until the test has made `shared/go`.
const GATE: &str = "until [ -e shared/go ]; do [ -d shared ]; sleep 0.05; done";

/// A stage that runs the script of its own name.
fn stage(name: &str, input: &str, output: &str) -> String {
    format!(
        "[stage.{name}]\ninput = '{input}'\noutput = '{output}'\n\
         command = ['./{name}']\nwritable = ['shared']\n"
    )
}

fn prove() -> String {
    stage("prove", "blocks", "proofs")
}

struct Fleet {
    project: Project,
    server: Server,
}

impl Fleet {
    /// Its `./prove` does `body`, and then gives its input back.
    fn new(pipeline: &str, body: &str) -> Self {
        let server = Server::new();
        let fleet = Self { project: Project::new("").on(server.url()), server };
        fleet.file("pipeline.toml", pipeline);
        fleet.script("prove", &format!("{body}\ncp $in $out"));
        fleet
    }

    fn file(&self, name: &str, pipeline: &str) {
        self.write(name, format!("name = 'seen'\n{pipeline}"));
    }

    /// What a command prints, once it succeeds and says `text`.
    #[track_caller]
    fn says(&self, words: &str, text: &str) -> String {
        eventually(&format!("`{text}` from `{words}`"), || {
            let ran = self.run(words);
            (ran.code == Some(0) && ran.stdout.contains(text)).then_some(ran.stdout)
        })
    }

    /// The same, with `--json`.
    #[track_caller]
    fn shows(&self, words: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("a change in `{words}`"), || {
            Some(self.run(&format!("{words} --json")).success().json()).filter(&holds)
        })
    }
}

impl Deref for Fleet {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

/// One field of each element.
fn column(rows: &Value, field: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}
