//! Seeing what a prover prints, while it runs.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use proofmill_sandbox::OutputTap;

/// Shows the output of one attempt. See [`Executor::with_log_tail`](crate::Executor::with_log_tail).
#[derive(Clone, Debug, Default)]
pub struct LogTail(Arc<Mutex<View>>);

#[derive(Debug, Default)]
struct View {
    live: Option<OutputTap>,
    final_tail: String,
}

impl LogTail {
    /// The end of the standard output and error so far. Escape it before showing it.
    pub fn output_tail(&self) -> String {
        let view = self.view();
        view.live.as_ref().map_or_else(|| view.final_tail.clone(), OutputTap::tail)
    }

    pub(crate) fn open(&self, tap: OutputTap) {
        self.view().live = Some(tap);
    }

    /// What a resident prover prints from here on belongs to its next task.
    pub(crate) fn close(&self, final_tail: String) {
        *self.view() = View { live: None, final_tail };
    }

    fn view(&self) -> MutexGuard<'_, View> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
