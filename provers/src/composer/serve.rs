//! The worker process: the agent's own binary, started again to serve one Composer prover.

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::Bytes;
use proofmill_sandbox::worker::{map_file, take_channel};

use super::payload::{self, Outgoing};
use super::{ProverError, Task};
use crate::limits::head;
use crate::protocol::{self, Greeting, Reply, Request, to_line};

/// A worker's first argument. Its second is the prover's name.
///
/// A variable would be inherited, and so make a worker of any `proofmill` that the prover runs.
pub(crate) const WORKER_FLAG: &str = "--composer-worker";

/// A built prover with its types erased: JSON in, JSON out.
pub(super) type Erased = Box<dyn FnMut(Bytes, &mut Task) -> Result<Outgoing, ProverError>>;

pub(super) type Build = Box<dyn FnOnce() -> Result<Erased, ProverError> + Send + Sync>;

pub(super) fn serve(name: &str, build: Option<Build>) -> io::Result<()> {
    let mut channel = &take_channel()?;
    let built = match build {
        Some(build) => catch_panic(build).flatten(),
        None => Err(format!("this binary has no composer `{name}`").into()),
    };
    let error = built.as_ref().err().map(|error| head(&error.to_string()));
    channel.write_all(&to_line(&Greeting { protocol: protocol::VERSION, error })?)?;
    let Ok(mut prover) = built else { return Ok(()) };

    let mut requests = BufReader::new(channel);
    while let Some((request, input)) = read_request(&mut requests)? {
        let mut reply = Reply { task: request.task.clone(), ..Reply::default() };
        let proved = catch_panic(|| prove(&mut prover, request, input)).flatten();
        match &proved {
            Ok(output) => reply.size = Some(output.size),
            Err(error) => {
                reply.error = Some(head(&error.to_string()));
                reply.permanent = error.is_permanent();
                reply.retire = error.retire;
            }
        }
        // An unfinished line belongs in this attempt's output, but must not cost its proof.
        _ = io::stdout().flush();
        // A small answer goes in one write, so that the agent is woken once.
        let mut answer = BufWriter::new(channel);
        answer.write_all(&to_line(&reply)?)?;
        if let Ok(output) = proved {
            output.send(&mut answer)?;
        }
        answer.flush()?;
    }
    Ok(())
}

fn read_request(channel: &mut impl BufRead) -> io::Result<Option<(Request, Bytes)>> {
    let mut line = String::new();
    if channel.read_line(&mut line)? == 0 {
        return Ok(None);
    }
    let request: Request = serde_json::from_str(&line)?;
    let input = payload::receive(channel, request.size, &request.attach_to)?;
    Ok(Some((request, input)))
}

fn prove(prover: &mut Erased, request: Request, input: Bytes) -> Result<Outgoing, ProverError> {
    let Request { task: id, block, attempt, traceparent, attachments, attach_to, .. } = request;
    let attachments = attachments
        .into_iter()
        .map(|(name, path)| Ok((name, Bytes::from_owner(map_file(path)?))))
        .collect::<io::Result<_>>()?;
    prover(input, &mut Task { id, block, attempt, traceparent, attachments, attach_to })
}

fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, ProverError> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|payload| {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or_else(|| payload.downcast_ref::<&str>().copied());
        // The prover may be half changed.
        ProverError::from(message.unwrap_or("no message")).context("it panicked").retire()
    })
}
