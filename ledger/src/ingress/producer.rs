//! Submitting as a plain client does, for a user who may publish to the entry subjects alone.

use proofmill_pipeline::file::format_size;
use proofmill_pipeline::json::InputTask;
use proofmill_pipeline::task::Id;
use proofmill_store::{Error, Publisher, Result};

use super::headers::SubmitHeaders;
use super::submission::{Pacer, Submission};
use crate::config::OpenOptions;

/// Sends tasks to the leader's ingestor.
pub struct Producer(pub Publisher);

impl Producer {
    /// Stores `tasks` on their entry subject, oldest block first. Waits while that is full.
    pub async fn submit(
        &mut self,
        submission: &Submission,
        mut tasks: Vec<InputTask>,
    ) -> Result<()> {
        let largest = self.0.max_size();
        if let Some(task) = tasks.iter().find(|task| task.payload.len() > largest) {
            return Err(Error::Unusable(format!(
                "the task for block {} is larger than a producer can send, {}: raise the server's \
                 max_payload, or submit it as a worker",
                task.block,
                format_size(largest as u64)
            )));
        }
        tasks.sort_by_key(|task| task.block);
        let round = || Id::named("round").nth(OpenOptions::default().seed);
        let mut headers = SubmitHeaders::of(submission, round);
        let mut pacer = Pacer::new(submission.pace);
        for task in tasks {
            pacer.wait().await;
            let headers = headers.advance().write();
            self.0.publish(&submission.queue, headers, task.payload.into()).await?;
        }
        Ok(())
    }
}
