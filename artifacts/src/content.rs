//! Bytes that may be in memory, in a file or in the store.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use proofmill_pipeline::task::{Blob, Payload};

/// Bytes, wherever they are. They can be read any number of times.
#[derive(Clone, Debug)]
pub enum Content {
    /// In memory.
    Memory(Bytes),
    /// In part of a local file.
    File(Arc<File>, Range<u64>),
    /// In the store.
    Stored(Blob),
    /// One after another.
    Chain(Vec<Content>),
}

impl Content {
    /// The JSON array of these JSON values.
    pub fn array(elements: impl IntoIterator<Item = Self>) -> Self {
        let mark = |text: &'static str| Self::Memory(text.into());
        let mut pieces = vec![mark("[")];
        for element in elements {
            pieces.extend((pieces.len() > 1).then(|| mark(",")));
            pieces.push(element);
        }
        pieces.push(mark("]"));
        Self::Chain(pieces)
    }

    /// The number of bytes.
    pub fn size(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
            Self::Stored(blob) => blob.size,
            Self::Chain(pieces) => pieces.iter().map(Self::size).sum(),
        }
    }
}

impl From<&Payload> for Content {
    fn from(payload: &Payload) -> Self {
        match payload {
            Payload::Inline(json) => Self::Memory(Bytes::copy_from_slice(json.get().as_bytes())),
            Payload::Stored(blob) => Self::Stored(blob.clone()),
        }
    }
}
