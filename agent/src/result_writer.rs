//! Storing a result. The first to be stored is the one that goes on, whoever held the lease.

use futures_util::{StreamExt, TryStreamExt, stream};
use proofmill_artifacts::{Content, Owner};
use proofmill_ledger::{CommitAge, Ledger};
use proofmill_pipeline::file::Stage;
use proofmill_pipeline::task::{
    Accepted, Attachment, Blob, Commit, CommitBody, Holder, Lineage, Message, Payload, Share,
    State, Task, Trace,
};
use proofmill_store::{Error, Key, Result, Revision, Versioned};
use tokio::time::Instant;

use crate::runner::ProverOutput;

const UPLOADS_AT_ONCE: usize = 8;

/// One host's result on its way into the ledger.
pub(crate) struct ResultWriter<'a> {
    pub ledger: &'a Ledger,
    pub key: &'a Key,
    pub stage: &'a Stage,
    pub holder: &'a Holder,
    /// The attempt's span, if it has one.
    pub trace: Option<Trace>,
}

impl ResultWriter<'_> {
    /// Gives the revision at which the task's record is left, if it is still there.
    ///
    /// `known` is the task as last read, when it still wanted this result. `on_sent` is called once
    /// this result has gone on, before the task is retired.
    pub(crate) async fn store(
        &self,
        output: ProverOutput,
        known: Versioned<Task>,
        on_sent: impl FnOnce(),
    ) -> Result<Option<Revision>> {
        let (ledger, owner) = (self.ledger, Owner::Record(self.key.id));
        let storing =
            stream::iter(output.outputs).map(|json| ledger.blobs.store_payload(owner, json));
        let payloads: Vec<_> = storing.buffered(UPLOADS_AT_ONCE).try_collect().await?;
        let mut attachments = Vec::new();
        for (name, content) in output.attachments {
            attachments.push(Attachment { name, blob: ledger.blobs.store(owner, content).await? });
        }

        let mut unused = Vec::new();
        let revision =
            self.decide(&payloads, &attachments, Some(known), &mut unused, on_sent).await?;
        if !unused.is_empty() {
            ledger.blobs.gc.release(&unused).await?;
        }
        Ok(revision)
    }

    /// Leaves in `unused` the uploads that the stored commit may not name.
    async fn decide(
        &self,
        payloads: &[Payload],
        attachments: &[Attachment],
        mut known: Option<Versioned<Task>>,
        unused: &mut Vec<Blob>,
        on_sent: impl FnOnce(),
    ) -> Result<Option<Revision>> {
        let Self { ledger, key, stage, holder, .. } = *self;
        let files = attachments.iter().map(|file| &file.blob);
        let uploads = || payloads.iter().filter_map(Payload::blob).chain(files.clone()).cloned();
        // What was stored for a commit, other than the result itself.
        let mut made = Vec::new();
        while let Some(mut task) = known.take() {
            let record = &mut task.record;
            record.hand_back(holder);
            if stage.redundancy.accept == 1 {
                let outputs = payloads.to_vec();
                record.state =
                    self.finished(&record.message, outputs, attachments, &mut made).await?;
            } else if let Some(payload) = payloads.first() {
                let (host, payload, attachments) =
                    (holder.host.clone(), payload.clone(), attachments.to_vec());
                record.accepted.push(Accepted { host, payload, attachments });
                if record.accepted.len() >= stage.redundancy.accept as usize {
                    match self.joined(record, &mut made).await {
                        Err(Error::Collected(_)) => break,
                        finished => record.state = finished?,
                    }
                }
            }
            let began = Instant::now();
            if ledger.tasks.replace(key, &mut task).await? {
                unused.extend(uploads().filter(|_| payloads.is_empty()));
                let finished = ledger
                    .commits
                    .complete_in_steps(key, &task, CommitAge::Since(began), on_sent)
                    .await?;
                return Ok((!finished).then_some(task.revision));
            }
            unused.append(&mut made);
            known = ledger.records.get(key).await?;
            if let Some(task) = known.take_if(|task| !task.record.wants_result_from(&holder.host)) {
                // The write that seemed lost may be the one that finished it.
                let finished = ledger.commits.complete(key, &task, CommitAge::Unknown).await?;
                unused.extend(uploads());
                return Ok((!finished).then_some(task.revision));
            }
        }
        unused.extend(uploads().chain(made));
        Ok(None)
    }

    /// The state in which the accepted results go on as one array.
    async fn joined(&self, task: &mut Task, made: &mut Vec<Blob>) -> Result<State> {
        task.accepted.sort_by(|a, b| a.host.cmp(&b.host));
        let array = Content::array(task.accepted.iter().map(|done| Content::from(&done.payload)));
        let payload = self.ledger.blobs.store_payload(Owner::Record(self.key.id), array).await?;
        made.extend(payload.blob().cloned());
        let attachments =
            Attachment::of_array(task.accepted.iter().map(|done| done.attachments.clone()));
        self.finished(&task.message, vec![payload], &attachments, made).await
    }

    async fn finished(
        &self,
        input: &Message,
        payloads: Vec<Payload>,
        attachments: &[Attachment],
        made: &mut Vec<Blob>,
    ) -> Result<State> {
        let id = self.key.id;
        // An empty fan-out still sends word, or the collectors behind it would wait for ever.
        let mut payloads: Vec<_> = payloads.into_iter().map(Some).collect();
        payloads.resize(payloads.len().max(1), None);
        let shares = input.lineage.share.split(payloads.len()).into_iter().flatten();
        let output = |((index, payload), share): ((u64, Option<Payload>), Share)| Message {
            id: id.nth(index),
            queue: self.stage.output.clone(),
            from: self.stage.name.clone(),
            lineage: Lineage { share, trace: self.trace.or(input.lineage.trace), ..input.lineage },
            attachments: if payload.is_some() { attachments.to_vec() } else { Vec::new() },
            payload,
        };
        let outputs = (0..).zip(payloads).zip(shares).map(output).collect();
        let commit = Commit::new(id, outputs);
        let commit = self.ledger.commits.prepare(Owner::Record(id), commit).await?;
        if let CommitBody::Stored(blob) = &commit.body {
            made.push(blob.clone());
        }
        Ok(State::Finished { by: self.holder.clone(), handoff: commit })
    }
}
