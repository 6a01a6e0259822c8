//! The JSON executor: a process for each task, with a file in and a file out.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;

use proofmill_pipeline::task::{AttemptResult, Failure};
use proofmill_sandbox::Scratch;

use crate::attachment::{self, INCOMING, OUTGOING};
use crate::data::blocking;
use crate::limits::check_output_size;
use crate::process::{Launch, as_text, failure_of};
use crate::{Data, Execution, Output, ProofRequest, Worker};

/// It lies among the attachments, none of which can start with a dot.
const INPUT: &str = ".input.json";
const OUTPUT: &str = "output.json";

/// The error is an attempt that ended before the prover started.
pub(super) async fn run(launch: &Launch<'_>) -> Result<Execution<Worker>, Execution<Worker>> {
    let Launch { launcher, stage, request, .. } = launch;
    let mut command = launcher.prover(stage).map_err(Execution::cannot_start)?;
    let sandbox = launch.sandbox(&command).await?;
    let (scratch, laid) = (sandbox.scratch().clone(), request.clone());
    launch.prepare(blocking(move || lay_out(&scratch, &laid))).await?;

    let folder = as_text(sandbox.scratch().path()).map_err(Execution::cannot_start)?;
    let (input, output) = (format!("{folder}/{INCOMING}/{INPUT}"), format!("{folder}/{OUTPUT}"));
    command.args = with_paths(&command.args, &input, &output);
    let variables = [
        ("PROOFMILL_TASK", request.task.clone()),
        ("PROOFMILL_BLOCK", request.block.to_string()),
        ("PROOFMILL_ATTEMPT", request.attempt.to_string()),
        ("PROOFMILL_ATTACH_TO", format!("{folder}/{OUTGOING}")),
    ];
    command.env.extend(variables.map(|(name, value)| (name.to_owned(), value)));

    let running = launch.spawn(sandbox, command).await?;
    let ended = launch.within(stage.timeout, Failure::Timeout, running.process.wait());
    let result = match ended.await.map(|ending| failure_of(ending, stage)) {
        Err(result) | Ok(Some(result)) => result,
        Ok(None) => {
            let scratch = running.scratch.clone();
            match blocking(move || collect(&scratch)).await {
                Ok(output) => AttemptResult::Proved(output),
                Err(why) => Failure::BadOutput(why.to_string()).into(),
            }
        }
    };
    Ok(running.end(result).await)
}

fn lay_out(scratch: &Scratch, request: &ProofRequest) -> io::Result<()> {
    attachment::lay_out(scratch, &request.attachments)?;
    request.input.save(scratch, &Path::new(INCOMING).join(INPUT))
}

fn with_paths(args: &[OsString], input: &str, output: &str) -> Vec<OsString> {
    // The arguments come from the pipeline file, so they are text.
    let args: Vec<_> = args.iter().map(|arg| arg.to_string_lossy()).collect();
    let placed = args.iter().any(|arg| arg.contains("{input}") || arg.contains("{output}"));
    let appended = ["--input-path", input, "--output-path", output].map(str::to_owned);
    let filled = args.iter().map(|arg| arg.replace("{input}", input).replace("{output}", output));
    filled.chain(appended.into_iter().filter(|_| !placed)).map(Into::into).collect()
}

fn collect(scratch: &Scratch) -> io::Result<Output> {
    let payload = Data::File(scratch.open(OUTPUT).map_err(|error| match error.kind() {
        ErrorKind::NotFound => {
            io::Error::other("the prover exited with 0 but wrote no output file")
        }
        _ => error,
    })?);
    check_output_size(payload.size()?).map_err(io::Error::other)?;
    Ok(Output { payload, attachments: attachment::collect(scratch)? })
}
