//! Showing dead letters. What provers and clients wrote is escaped.

use std::io::{self, IsTerminal, Write};

use futures_util::TryStreamExt;
use proofmill_artifacts::Content;
use proofmill_ledger::Ledger;
use proofmill_pipeline::file::format_size;
use proofmill_pipeline::json::escaped;
use proofmill_pipeline::task::FailedAttempt;
use serde::Serialize;

use super::DeadLetter;
use crate::failure::{Failure, Result};
use crate::logging::say;
use crate::output::{self, Stdout, or_dash};

/// A larger input is shown only when it is asked for alone.
const LARGEST_INPUT_SHOWN: u64 = 64 << 10;

pub(super) fn list(dead: &[DeadLetter]) -> Result<()> {
    if dead.is_empty() {
        say("There are no dead tasks.");
        return Ok(());
    }
    let row = |DeadLetter { id, block, stage, queue, reason, attempts, .. }: &DeadLetter| {
        let (block, stage) = (or_dash(*block), or_dash(stage.as_ref()));
        [id.to_string(), block, stage, queue.clone(), attempts.len().to_string(), reason.clone()]
    };
    output::table(["ID", "BLOCK", "STAGE", "QUEUE", "ATTEMPTS", "REASON"], dead.iter().map(row))
}

pub(super) async fn show(ledger: &Ledger, letter: &DeadLetter, json: bool) -> Result<()> {
    #[derive(Serialize)]
    struct Shown<'a> {
        #[serde(flatten)]
        letter: &'a DeadLetter,
        /// As text, since what was rejected need not be JSON.
        input: Option<String>,
        input_bytes: Option<u64>,
    }
    let input_bytes = letter.input.as_ref().map(Content::size);
    let input = match letter.input.clone().filter(|input| input.size() <= LARGEST_INPUT_SHOWN) {
        Some(input) => {
            Some(String::from_utf8_lossy(&ledger.blobs.read_all(input).await?).into_owned())
        }
        None => None,
    };
    if json {
        return output::json(&Shown { letter, input, input_bytes });
    }
    let DeadLetter { id, block, stage, queue, reason, attempts, .. } = letter;
    let input =
        input.or(input_bytes.map(|size| format!("{}; --input prints it", format_size(size))));
    let facts = [
        ("id", id.to_string()),
        ("block", or_dash(*block)),
        ("stage", or_dash(stage.as_ref())),
        ("queue", queue.clone()),
        ("reason", reason.clone()),
        ("input", or_dash(input)),
    ];
    for (name, value) in facts {
        output::line(format_args!("{name:7}{}", escaped(&value)))?;
    }
    for (number, FailedAttempt { host, gpus, failure, account }) in (1..).zip(attempts) {
        let used = [
            Some(format!("{:.1?}", account.elapsed)),
            account.cpu_time.map(|time| format!("{time:.1?} of CPU")),
            account.peak_memory.map(|bytes| format!("{} at most", format_size(bytes))),
        ];
        let used: Vec<_> = used.into_iter().flatten().chain(gpus.iter().cloned()).collect();
        let (used, failure) = (used.join(", "), escaped(&failure.to_string()));
        output::line(format_args!("\nattempt {number} on {host} ({used}): {failure}"))?;
        for line in account.output_tail.lines() {
            output::line(format_args!("  | {}", escaped(line)))?;
        }
    }
    Ok(())
}

pub(super) async fn input(ledger: &Ledger, letter: &DeadLetter) -> Result<()> {
    let input = letter.input.clone().ok_or_else(|| Failure::work("its input was not kept"))?;
    if !io::stdout().is_terminal() {
        return output::copy(ledger, input, &mut Stdout).await;
    }
    let mut pieces = ledger.blobs.read(input);
    while let Some(piece) = pieces.try_next().await? {
        Stdout.write_all(escaped(&String::from_utf8_lossy(&piece)).as_bytes())?;
    }
    output::line("")
}
