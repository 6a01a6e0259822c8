//! The main job, with real processes: on one host, and on a fleet.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

mod commands;
mod composer;
#[cfg(feature = "demo")]
mod demo;
mod executor;
mod feeding;
mod fleet;
mod input;
mod order;
mod resume;
mod stuck;
#[path = "../support/mod.rs"]
mod support;

use serde_json::Value;
use support::{Project, Ran};

/// `run` on one slot, with its tasks on standard input.
const RUN: &str = "run pipeline.toml --input - --slots 1";
/// The stage's key for a prover that changes nothing.
const COPY: &str = "command = ['cp', '{input}', '{output}']";
/// Takes `proofs` to `final`.
const ORDERED: &str = "[collector.chain]\ninput = 'proofs'\noutput = 'final'\nstrategy = 'ordered'";

/// A stage from `blocks` to `proofs`. `rest` holds its program, and any further keys and tables.
fn one_stage(rest: &str) -> Project {
    Project::new(&format!(
        "name = 'test'\n[stage.prove]\ninput = 'blocks'\noutput = 'proofs'\nwritable = ['shared']\n{rest}"
    ))
}

/// As [`one_stage`], with a shell script as the prover.
fn scripted(script: &str, rest: &str) -> Project {
    let project = one_stage(&format!("command = ['./prove']\n{rest}"));
    project.script("prove", script);
    project
}

fn payloads(ran: &Ran) -> Value {
    ran.json_lines().into_iter().map(|mut result| result["payload"].take()).collect()
}
