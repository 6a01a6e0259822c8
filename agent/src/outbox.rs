//! Finished proofs, kept on local disk until the ledger has them.
//!
//! Each is one file: a line that describes it, and then its outputs and attachments.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use proofmill_artifacts::Content;
use proofmill_ledger::Ledger;
use proofmill_pipeline::task::{Holder, Task};
use proofmill_store::{Error, Key, Result, decode, encode};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;

use crate::result_writer::ResultWriter;
use crate::runner::ProverOutput;

/// A proof that is stored sooner than this never touches the disk.
const PROMPT: Duration = Duration::from_millis(100);
const EXTENSION: &str = "proof";

pub(crate) struct Outbox {
    folder: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Header {
    key: Key,
    holder: Holder,
    outputs: Vec<u64>,
    attachments: Vec<(String, u64)>,
}

impl Outbox {
    pub(crate) fn open(folder: PathBuf) -> Result<Self> {
        fs::create_dir_all(&folder).map_err(Error::local(&folder))?;
        Ok(Self { folder })
    }

    /// Waits for `storing`, and keeps the output on disk meanwhile if that takes a while.
    pub(crate) async fn keep_during<T>(
        &self,
        writer: &ResultWriter<'_>,
        output: &ProverOutput,
        storing: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut storing = pin!(storing);
        if let Ok(stored) = tokio::time::timeout(PROMPT, &mut storing).await {
            return stored;
        }
        let path = self.folder.join(writer.key.id.to_string()).with_extension(EXTENSION);
        let writing = async {
            if let Err(cause) = self.write(&path, writer, output).await {
                tracing::error!(task = %writer.key.id, "a restart now would lose this proof: {cause}");
            }
            std::future::pending().await
        };
        // The slot does not wait for a slow disk once the ledger has the proof.
        let stored = tokio::select! {
            biased;
            stored = storing => stored,
            never = writing => never,
        };
        if stored.is_ok() && path.exists() {
            discard(&path);
        }
        stored
    }

    /// Stores what an earlier run of this agent could not.
    pub(crate) async fn resend(&self, ledger: &Ledger) -> Result<()> {
        for entry in fs::read_dir(&self.folder).map_err(Error::local(&self.folder))? {
            let path = entry.map_err(Error::local(&self.folder))?.path();
            if path.extension().is_none_or(|extension| extension != EXTENSION) {
                // Half written when the agent was killed.
                discard(&path);
                continue;
            }
            let (Header { key, holder, .. }, output) = match read(&path) {
                Ok(proof) => proof,
                Err(cause) => {
                    tracing::error!("{cause}; it stays where it is, and its task is proved again");
                    continue;
                }
            };
            let Some(stage) = ledger.pipeline().stage(&key.reader) else {
                let (path, stage) = (path.display(), &key.reader);
                tracing::warn!("{path} holds a proof of `{stage}`, which is not in the pipeline");
                continue;
            };
            let task = ledger.records.get::<Task>(&key).await?;
            if let Some(task) = task.filter(|task| task.record.wants_result_from(&holder.host)) {
                let block = task.record.message.lineage.blocks.first;
                let writer =
                    ResultWriter { ledger, key: &key, stage, holder: &holder, trace: None };
                writer.store(output, task, || {}).await?;
                tracing::info!(block, task = %key.id, stage = stage.name, "stored a proof from before the restart");
            }
            discard(&path);
        }
        Ok(())
    }

    async fn write(
        &self,
        path: &Path,
        writer: &ResultWriter<'_>,
        output: &ProverOutput,
    ) -> Result<()> {
        let ProverOutput { outputs, attachments } = output;
        let header = Header {
            key: writer.key.clone(),
            holder: writer.holder.clone(),
            outputs: outputs.iter().map(Content::size).collect(),
            attachments: attachments.iter().map(|(name, it)| (name.clone(), it.size())).collect(),
        };
        let head = [Content::Memory(encode(&header)), Content::Memory("\n".into())];
        let body = outputs.iter().chain(attachments.iter().map(|(_, content)| content)).cloned();
        let mut pieces =
            writer.ledger.blobs.read(Content::Chain(head.into_iter().chain(body).collect()));

        let (file, draft) =
            tempfile::NamedTempFile::new_in(&self.folder).map_err(Error::local(path))?.into_parts();
        let mut file = tokio::io::BufWriter::new(tokio::fs::File::from_std(file));
        while let Some(piece) = pieces.try_next().await? {
            file.write_all(&piece).await.map_err(Error::local(path))?;
        }
        let making_durable = async {
            file.flush().await?;
            file.get_ref().sync_all().await?;
            draft.persist(path)?;
            tokio::fs::File::open(&self.folder).await?.sync_all().await
        };
        making_durable.await.map_err(Error::local(path))
    }
}

fn read(path: &Path) -> Result<(Header, ProverOutput)> {
    let (file, mut line) = (Arc::new(File::open(path).map_err(Error::local(path))?), Vec::new());
    let mut end =
        BufReader::new(&*file).read_until(b'\n', &mut line).map_err(Error::local(path))? as u64;
    let header: Header = decode(path.display(), &line)?;
    let mut next = |size: u64| {
        let start = end;
        end = start.saturating_add(size);
        Content::File(file.clone(), start..end)
    };
    let outputs = header.outputs.iter().map(|&size| next(size)).collect();
    let attachments =
        header.attachments.iter().map(|(name, size)| (name.clone(), next(*size))).collect();
    if file.metadata().map_err(Error::local(path))?.len() != end {
        let (what, cause) = (path.display().to_string(), format!("it should have {end} bytes"));
        return Err(Error::Damaged { what, cause });
    }
    Ok((header, ProverOutput { outputs, attachments }))
}

fn discard(path: &Path) {
    if let Err(cause) = fs::remove_file(path) {
        tracing::warn!("cannot remove {}: {cause}", path.display());
    }
}
