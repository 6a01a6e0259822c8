//! `proofmill demo`: an ordinary run of the built-in prover's pipeline, with each result verified.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use proofmill_chain::{Batch, Verifier};
use proofmill_pipeline::file::format_size;
use proofmill_pipeline::json::read_tasks;
use proofmill_pipeline::task::Blocks;
use proofmill_sandbox::Mode;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::build::Build;
use crate::cli::HostArgs;
use crate::failure::{Failure, Result};
use crate::local::{Local, Progress};
use crate::logging::say;
use crate::plural::counted;
use crate::{load, output};

/// Each slot holds two workers of half a gigabyte, and the sample has no work for more.
const MOST_SLOTS: usize = 6;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Ethereum blocks, as eth_getBlockByNumber gives them [default: a sample chain]
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Prove nothing, and verify these result lines against the blocks; - for standard input
    #[arg(long, value_name = "FILE")]
    verify: Option<PathBuf>,
    /// The most proofs to make at once [default: the number of cores, up to 6]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    slots: Option<u32>,
    /// required, auto (apply what the host allows) or off
    #[arg(long, value_name = "MODE", default_value = "auto")]
    sandbox: Mode,
}

impl Args {
    pub(super) async fn run(self, build: &Build) -> Result<()> {
        let folder = tempfile::Builder::new().prefix("proofmill-demo-").tempdir()?;
        let file = proofmill_chain::PIPELINE.as_bytes();
        let pipeline = load::parse_pipeline(file, "the demo's pipeline", folder.path(), build)?;
        let (name, tasks) = match &self.input {
            Some(path) => (load::name(path), load::tasks(path, &pipeline)?),
            None => {
                let sample = read_tasks(proofmill_chain::sample_chain().as_bytes(), None);
                ("the sample chain".to_owned(), sample.map_err(Failure::work)?)
            }
        };
        if tasks.is_empty() {
            return Err(Failure::usage("the demo needs at least one block"));
        }
        for task in &tasks {
            proofmill_chain::check_block(&task.payload)
                .map_err(|cause| Failure::usage(format!("{name}:{}: {cause}", task.line)))?;
        }
        let verifier = Verifier::new(tasks.iter().map(|task| &task.payload));
        let mut verifier = verifier.map_err(|cause| Failure::usage(format!("{name}: {cause}")))?;
        if let Some(results) = &self.verify {
            return verify(results, verifier);
        }

        let cores = std::thread::available_parallelism()?.get();
        let slots = self.slots.unwrap_or(cores.min(MOST_SLOTS) as u32);
        let blocks = counted(tasks.len(), "block");
        say(format_args!("Proving {blocks} of {name} on {}.", counted(slots as usize, "slot")));
        let (mut progress, mut batches) = (Progress::new(&pipeline, true), Vec::new());
        let queue = load::entry_queue(None, &pipeline)?;
        let host = HostArgs { slots: Some(slots), ..HostArgs::default() };
        let local =
            Local { pipeline, queue, tasks, state: None, host: &host, sandbox: self.sandbox };
        let proving = local.run(build, &mut progress, async |ledger, result| {
            let payload = ledger.blobs.read_all(result.payload.clone()).await?;
            let batch =
                verifier.verify(&String::from_utf8_lossy(&payload)).map_err(Failure::work)?;
            // A proof is some 200 kB of text: right for a pipe, and of no use to a person.
            if std::io::stdout().is_terminal() {
                output::line(describe(&batch))?;
            } else {
                say(describe(&batch));
                output::result(ledger, &result).await?;
            }
            batches.push(batch);
            Ok(())
        });
        proving.await?;
        verifier.finish().map_err(Failure::work)?;

        let transactions =
            counted(batches.iter().map(|batch| batch.transactions as usize).sum(), "transaction");
        let tasks: Vec<_> =
            progress.finished().map(|(stage, count)| format!("{stage} {count}")).collect();
        let (proofs, seconds) =
            (counted(batches.len(), "batch proof"), progress.elapsed().as_secs_f64());
        say(format_args!(
            "Proved {transactions} and verified {proofs} in {seconds:.1} s. Tasks: {}.",
            tasks.join(", ")
        ));
        Ok(())
    }
}

fn verify(results: &Path, mut verifier: Verifier) -> Result<()> {
    #[derive(Deserialize)]
    struct Line<'a> {
        #[serde(borrow)]
        payload: &'a RawValue,
    }
    let name = load::name(results);
    for result in load::values(results, None, u64::MAX)? {
        let at = format!("{name}:{}", result.line);
        let Line { payload } = serde_json::from_str(&result.payload)
            .map_err(|_| Failure::usage(format!("{at}: not a result line, with a `payload`")))?;
        let batch = verifier.verify(payload.get());
        output::line(describe(&batch.map_err(|cause| Failure::work(format!("{at}: {cause}")))?))?;
    }
    verifier.finish().map_err(Failure::work)
}

fn describe(batch: &Batch) -> String {
    let blocks = Blocks { first: batch.first_block, last: batch.last_block };
    let transactions = counted(batch.transactions as usize, "transaction");
    let size = format_size(batch.proof_bytes as u64);
    format!("verified {blocks}: {transactions}, proof of {size}, commitment {}", batch.commitment)
}
