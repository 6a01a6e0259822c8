//! What a Composer prover knows of the task in hand.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use bytes::Bytes;

use crate::{AttachmentName, ProverError};

/// The task in hand: where it stands in the chain, and the files that come and go with it.
#[derive(Debug)]
pub struct Task {
    pub(super) id: String,
    pub(super) block: u64,
    pub(super) attempt: u32,
    pub(super) traceparent: String,
    pub(super) attachments: BTreeMap<String, Bytes>,
    pub(super) attach_to: PathBuf,
}

impl Task {
    /// A first attempt, for a prover's own tests. What it attaches lands in the folder `attach_to`.
    pub fn new(block: u64, attach_to: impl Into<PathBuf>) -> Self {
        Self {
            id: format!("block-{block}"),
            block,
            attempt: 1,
            traceparent: String::new(),
            attachments: BTreeMap::new(),
            attach_to: attach_to.into(),
        }
    }

    /// Adds an attachment to the input, for a prover's own tests.
    #[must_use]
    pub fn with_attachment(mut self, name: &str, contents: Vec<u8>) -> Self {
        self.attachments.insert(name.to_owned(), contents.into());
        self
    }

    /// The task's id, which is the same in every attempt.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The task's block.
    pub fn block(&self) -> u64 {
        self.block
    }

    /// 1 for the first attempt.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// The attempt's W3C trace context.
    pub fn traceparent(&self) -> &str {
        &self.traceparent
    }

    /// One attachment of the input, mapped into memory.
    pub fn attachment(&self, name: &str) -> Result<&[u8], ProverError> {
        self.attachments.get(name).map(AsRef::as_ref).ok_or_else(|| {
            let present: Vec<_> = self.attachments.keys().collect();
            format!("the input has no attachment {name:?}; it has {present:?}").into()
        })
    }

    /// All attachments of the input, in the order of their names.
    pub fn attachments(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.attachments.iter().map(|(name, contents)| (name.as_str(), contents.as_ref()))
    }

    /// Attaches a file to the output, in place of any earlier one of that name.
    pub fn attach(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<(), ProverError> {
        fs::write(self.attachment_path(name)?, contents)
            .map_err(|error| ProverError::from(error).context(format!("attaching {name}")))
    }

    /// The file of an attachment of the output, for a library to save or for `verify` to read.
    pub fn attachment_path(&self, name: &str) -> Result<PathBuf, ProverError> {
        Ok(self.attach_to.join(AttachmentName::chosen(name)?.as_str()))
    }
}
