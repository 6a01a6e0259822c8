//! What orchestration costs, beside its floor and its peers. `benches/run` runs it, and
//! docs/performance.md gives the method.
//!
//! This one program is also the agents, with a prover that only sleeps, the floor's workers, and
//! the model of a fleet.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot measure must stop")]

mod backend;
mod client;
mod fleet;
mod floor;
mod model;
mod nap;
mod rows;
mod stamp;
#[path = "../../tests/support/mod.rs"]
mod support;
mod table;
mod traffic;
mod usage;

use std::process::ExitCode;

use clap::Parser;
use proofmill::Proofmill;

use crate::backend::Backend;
use crate::rows::Benchmark;
use crate::table::Table;

#[derive(Parser)]
struct Args {
    /// The benchmarks to run [default: all]
    benchmarks: Vec<Benchmark>,
    /// How often proofmill and its baselines take turns
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run servers that do not sync each write, where a row does not say which
    #[arg(long)]
    unsynced: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args().skip(1).collect();
    if let [role, url, slots] = &words[..]
        && role == floor::ROLE
    {
        floor::work(url, slots.parse().unwrap());
    } else if let [role, gpus, waiting] = &words[..]
        && role == model::ROLE
    {
        let figures = model::measure(gpus.parse().unwrap(), waiting.parse().unwrap());
        println!("{}", serde_json::json!(figures));
    } else if words.iter().any(|word| word == "--bench") {
        measure(Args::parse());
    } else {
        return Proofmill::new().prover("nap", || Ok(nap::Sleeper)).main();
    }
    ExitCode::SUCCESS
}

fn measure(Args { mut benchmarks, rounds, unsynced, .. }: Args) {
    if benchmarks.is_empty() {
        benchmarks.extend(<Benchmark as clap::ValueEnum>::value_variants());
    }
    let (backend, servers) = match unsynced {
        true => (Backend::UNSYNCED, "do not sync"),
        false => (Backend::SHIPPED, "sync each write, as shipped"),
    };
    println!("Unless a row says otherwise, the servers {servers}.\n");
    let table = Table::begin(rounds.into());
    benchmarks.into_iter().for_each(|benchmark| benchmark.run(&table, backend));
}
