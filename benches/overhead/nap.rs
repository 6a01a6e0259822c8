//! The work that proofmill and the floor are both given: to sleep.

use std::time::Duration;

use proofmill::{Prover, ProverError, Task};
use proofmill_pipeline::task::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Nap {
    pub block: u64,
    pub millis: u64,
}

impl Nap {
    /// Gives the moment at which it began.
    pub(crate) fn take(self) -> Timestamp {
        let began = Timestamp::now();
        std::thread::sleep(Duration::from_millis(self.millis));
        began
    }
}

pub(crate) struct Sleeper;

impl Prover<Nap, Timestamp> for Sleeper {
    fn prove(&mut self, nap: &Nap, _: &mut Task) -> Result<Timestamp, ProverError> {
        Ok(nap.take())
    }
}
