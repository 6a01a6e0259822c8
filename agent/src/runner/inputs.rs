//! A task's input on this host, fetched for its attempt or ahead of it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use proofmill_artifacts::Content;
use proofmill_ledger::Ledger;
use proofmill_pipeline::task::{Attachment, Blob, Id, Message};
use proofmill_provers::{Attachments, Data, InvalidName};
use proofmill_store::{Error, Result};

use super::files;

pub(super) struct Inputs {
    /// Large payloads pass through nameless files here.
    pub staging: PathBuf,
    /// By the id of its message. It is locked while it is fetched.
    ahead: Mutex<BTreeMap<Id, Weak<tokio::sync::Mutex<Option<Input>>>>>,
}

pub(super) struct Input {
    pub payload: Data,
    pub attachments: Attachments,
    blobs: Vec<Blob>,
}

impl Inputs {
    pub(super) fn new(staging: PathBuf) -> Self {
        Self { staging, ahead: Mutex::default() }
    }

    /// Keeps what it fetches until it is dropped.
    pub(super) async fn prefetch(&self, ledger: &Ledger, message: &Message) -> Result<()> {
        if message.blobs().next().is_none() {
            return Ok(());
        }
        let place = Arc::new(tokio::sync::Mutex::new(None));
        let mut input = place.lock().await;
        {
            let mut ahead = self.ahead.lock().unwrap_or_else(PoisonError::into_inner);
            ahead.retain(|_, place| place.strong_count() > 0);
            ahead.insert(message.id, Arc::downgrade(&place));
        }
        *input = Some(self.fetch(ledger, message).await?);
        drop(input);
        std::future::pending().await
    }

    pub(super) async fn take(&self, ledger: &Ledger, message: &Message) -> Result<Input> {
        let ahead = self.ahead.lock().unwrap_or_else(PoisonError::into_inner).remove(&message.id);
        // An operator may have given the task another input since.
        if let Some(place) = ahead.and_then(|place| place.upgrade())
            && let Some(input) = place.lock().await.take()
            && input.blobs.iter().eq(message.blobs())
        {
            return Ok(input);
        }
        self.fetch(ledger, message).await
    }

    async fn fetch(&self, ledger: &Ledger, message: &Message) -> Result<Input> {
        let unfit = |cause: String| Error::Damaged { what: "the message".to_owned(), cause };
        let payload =
            message.payload.as_ref().ok_or_else(|| unfit("it has no payload".to_owned()))?;
        let payload = files::fetch(ledger, payload.into(), &self.staging).await?;
        let mut attachments = Attachments::new();
        for Attachment { name, blob } in &message.attachments {
            let name = name.parse().map_err(|cause: InvalidName| unfit(cause.to_string()))?;
            let content = Content::Stored(blob.clone());
            attachments.insert(name, files::fetch(ledger, content, &self.staging).await?);
        }
        Ok(Input { payload, attachments, blobs: message.blobs().cloned().collect() })
    }
}
