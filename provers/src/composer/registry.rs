//! The Composer provers of a binary, by name.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::payload::Outgoing;
use super::serve::{Build, Erased, WORKER_FLAG, serve};
use super::{Prover, ProverError, Task};

/// The provers that a stage can name with `composer = "name"`.
#[derive(Default)]
pub struct Registry {
    builds: BTreeMap<String, Build>,
}

impl Registry {
    /// A registry with no provers.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a prover, in place of any earlier one of that name.
    ///
    /// `build` never runs in the agent. It runs once in each worker, inside the sandbox, and has
    /// the stage's `startup_timeout` to finish.
    pub fn register<I, O, P>(
        &mut self,
        name: impl Into<String>,
        build: impl FnOnce() -> Result<P, ProverError> + Send + Sync + 'static,
    ) -> &mut Self
    where
        I: DeserializeOwned,
        O: Serialize,
        P: Prover<I, O> + 'static,
    {
        let build = move || -> Result<Erased, ProverError> {
            let mut prover = build()?;
            Ok(Box::new(move |json, task| prove_json(&mut prover, json, task)))
        };
        self.builds.insert(name.into(), Box::new(build));
        self
    }

    /// The registered names, in order.
    pub fn names(&self) -> Vec<String> {
        self.builds.keys().cloned().collect()
    }

    /// If an agent started this process as a worker, serves its tasks and exits. Otherwise returns.
    ///
    /// Call it first in `main`, before any arguments are parsed or an async runtime is started.
    pub fn serve_if_worker(mut self) -> Self {
        let mut args = std::env::args_os().skip(1);
        if args.next().is_none_or(|flag| flag != WORKER_FLAG) {
            return self;
        }
        let name = args.next().unwrap_or_default().to_string_lossy().into_owned();
        if let Err(error) = serve(&name, self.builds.remove(&name)) {
            eprintln!("the worker for `{name}` cannot talk to its agent: {error}");
            std::process::exit(1);
        }
        std::process::exit(0)
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.builds.keys()).finish()
    }
}

fn prove_json<I: DeserializeOwned, O: Serialize>(
    prover: &mut impl Prover<I, O>,
    json: Bytes,
    task: &mut Task,
) -> Result<Outgoing, ProverError> {
    let input = serde_json::from_slice(&json)
        .map_err(|error| ProverError::from(error).context("reading the input").permanent())?;
    // A large witness should not be held twice while it is proved.
    drop(json);
    let output = prover.prove(&input, task)?;
    prover.verify(&input, &output, task).map_err(|error| error.context("verifying the output"))?;
    Outgoing::of(&output, &task.attach_to)
        .map_err(|error| ProverError::from(error).context("writing the output"))
}
