//! Finished proofs, kept on local disk until the ledger has them.
//!
//! Each is one file: a line that describes it, and then its outputs and attachments.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use proofmill_ledger::{Content, Error, Key, Ledger, Result, decode, encode};
use proofmill_pipeline::task::{Holder, Task};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;

use crate::deliver::Delivery;
use crate::runner::Parcel;

/// A proof that is stored sooner than this never touches the disk.
const PROMPT: Duration = Duration::from_millis(100);
const EXTENSION: &str = "proof";

pub(crate) struct Outbox {
    folder: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Label {
    key: Key,
    holder: Holder,
    outputs: Vec<u64>,
    attachments: Vec<(String, u64)>,
}

impl Outbox {
    pub(crate) fn open(folder: PathBuf) -> Result<Self> {
        fs::create_dir_all(&folder).map_err(local(&folder))?;
        Ok(Self { folder })
    }

    /// Waits for `storing`, and keeps the parcel on disk meanwhile if that takes a while.
    pub(crate) async fn keep_during<T>(
        &self,
        delivery: &Delivery<'_>,
        parcel: &Parcel,
        storing: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut storing = pin!(storing);
        if let Ok(stored) = tokio::time::timeout(PROMPT, &mut storing).await {
            return stored;
        }
        let path = self.folder.join(delivery.key.id.to_string()).with_extension(EXTENSION);
        let writing = async {
            if let Err(cause) = self.write(&path, delivery, parcel).await {
                tracing::error!(task = %delivery.key.id, "a restart now would lose this proof: {cause}");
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
        for entry in fs::read_dir(&self.folder).map_err(local(&self.folder))? {
            let path = entry.map_err(local(&self.folder))?.path();
            if path.extension().is_none_or(|extension| extension != EXTENSION) {
                // Half written when the agent was killed.
                discard(&path);
                continue;
            }
            let (Label { key, holder, .. }, parcel) = match read(&path) {
                Ok(proof) => proof,
                Err(cause) => {
                    tracing::error!("{cause}; it stays where it is, and its task is proved again");
                    continue;
                }
            };
            let Some(stage) = ledger.pipeline().stage(&key.reader) else {
                tracing::warn!(
                    "{} holds a proof of `{}`, which is not in the pipeline",
                    path.display(),
                    key.reader
                );
                continue;
            };
            if let Some(task) = ledger
                .get::<Task>(&key)
                .await?
                .filter(|task| task.record.wants_result_from(&holder.host))
            {
                let block = task.record.message.lineage.blocks.first;
                Delivery { ledger, key: &key, stage, holder: &holder, trace: None }
                    .store(parcel, task)
                    .await?;
                tracing::info!(block, task = %key.id, stage = stage.name, "stored a proof from before the restart");
            }
            discard(&path);
        }
        Ok(())
    }

    async fn write(&self, path: &Path, delivery: &Delivery<'_>, parcel: &Parcel) -> Result<()> {
        let Parcel { outputs, attachments } = parcel;
        let label = Label {
            key: delivery.key.clone(),
            holder: delivery.holder.clone(),
            outputs: outputs.iter().map(Content::size).collect(),
            attachments: attachments
                .iter()
                .map(|(name, content)| (name.clone(), content.size()))
                .collect(),
        };
        let head = [Content::Memory(encode(&label)), Content::Memory("\n".into())];
        let body = outputs.iter().chain(attachments.iter().map(|(_, content)| content)).cloned();
        let mut pieces =
            delivery.ledger.read(Content::Chain(head.into_iter().chain(body).collect()));

        let (file, draft) =
            tempfile::NamedTempFile::new_in(&self.folder).map_err(local(path))?.into_parts();
        let mut file = tokio::io::BufWriter::new(tokio::fs::File::from_std(file));
        while let Some(piece) = pieces.try_next().await? {
            file.write_all(&piece).await.map_err(local(path))?;
        }
        let making_durable = async {
            file.flush().await?;
            file.get_ref().sync_all().await?;
            draft.persist(path)?;
            tokio::fs::File::open(&self.folder).await?.sync_all().await
        };
        making_durable.await.map_err(local(path))
    }
}

fn read(path: &Path) -> Result<(Label, Parcel)> {
    let (file, mut line) = (Arc::new(File::open(path).map_err(local(path))?), Vec::new());
    let mut end = BufReader::new(&*file).read_until(b'\n', &mut line).map_err(local(path))? as u64;
    let label: Label = decode(path.display(), &line)?;
    let mut next = |size: u64| {
        let start = end;
        end = start.saturating_add(size);
        Content::File(file.clone(), start..end)
    };
    let outputs = label.outputs.iter().map(|&size| next(size)).collect();
    let attachments =
        label.attachments.iter().map(|(name, size)| (name.clone(), next(*size))).collect();
    if file.metadata().map_err(local(path))?.len() != end {
        return Err(Error::Damaged {
            what: path.display().to_string(),
            cause: format!("it should have {end} bytes"),
        });
    }
    Ok((label, Parcel { outputs, attachments }))
}

fn discard(path: &Path) {
    if let Err(cause) = fs::remove_file(path) {
        tracing::warn!("cannot remove {}: {cause}", path.display());
    }
}

fn local(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Local(format!("cannot use {}: {cause}", path.display()))
}
