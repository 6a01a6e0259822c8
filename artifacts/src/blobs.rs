//! Storing blobs, and reading them back.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, BoxStream, FuturesUnordered, StreamExt, TryStreamExt};
use proofmill_pipeline::json::{self, JsonError};
use proofmill_pipeline::task::{Blob, Id, Payload};
use proofmill_store::{Error, Records, Result};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use tokio_util::io::{StreamReader, SyncIoBridge};

use crate::content::Content;
use crate::gc::BlobGc;
use crate::hold::{Hold, Owner};

/// Every watcher of a task receives its record at each step, so records stay small.
pub const LARGEST_INLINE: u64 = 8 << 10;
/// Part of the stored format: a reader works out the number of chunks from it.
const CHUNK: u64 = 256 << 10;
const CHUNKS_IN_FLIGHT: usize = 4;

/// One pipeline's blobs.
#[derive(Clone)]
pub struct Blobs {
    records: Records,
    /// Deletes them.
    pub gc: BlobGc,
}

impl Blobs {
    /// The blobs in the store of `records`.
    pub fn new(records: Records) -> Self {
        Self { gc: BlobGc::new(records.clone()), records }
    }

    /// Streams `content`. If a blob's size or digest is wrong, the stream ends in an error.
    pub fn read(&self, content: Content) -> BoxStream<'static, Result<Bytes>> {
        match content {
            // In pieces, so that a reader which copies them does not copy the whole.
            Content::Memory(bytes) => stream::iter((0..bytes.len()).step_by(CHUNK as usize))
                .map(move |start| Ok(bytes.slice(start..bytes.len().min(start + CHUNK as usize))))
                .boxed(),
            Content::File(file, Range { start, end }) => {
                stream::iter((start..end).step_by(CHUNK as usize))
                    .then(move |offset| read_piece(file.clone(), offset, CHUNK.min(end - offset)))
                    .boxed()
            }
            Content::Stored(blob) => self.download(blob),
            Content::Chain(pieces) => {
                let blobs = self.clone();
                stream::iter(pieces).flat_map(move |piece| blobs.read(piece)).boxed()
            }
        }
    }

    /// All of `content`, which the caller knows to be of a size for memory.
    pub async fn read_all(&self, content: Content) -> Result<Bytes> {
        Ok(self.read(content).try_collect::<BytesMut>().await?.freeze())
    }

    /// Makes a payload of `json`, which is valid and on one line.
    pub async fn store_payload(&self, owner: Owner, json: Content) -> Result<Payload> {
        self.store_payload_for(&[Hold::Owner(owner)], json).await
    }

    /// Stores `content` for as long as `owner` lasts, or any message that it is passed on in.
    pub async fn store(&self, owner: Owner, content: Content) -> Result<Blob> {
        self.upload(&[Hold::Owner(owner)], content).await
    }

    /// As [`Self::store_payload`], for several owners.
    pub async fn store_payload_for(&self, holds: &[Hold], json: Content) -> Result<Payload> {
        if json.size() > LARGEST_INLINE {
            return self.upload(holds, json).await.map(Payload::Stored);
        }
        let raw: Result<Box<RawValue>, _> = serde_json::from_slice(&self.read_all(json).await?);
        raw.map(Payload::Inline).map_err(|cause| Error::damaged("a payload", cause))
    }

    /// The JSON text of one field of a payload.
    pub async fn field(&self, payload: &Payload, name: &str) -> Result<Option<String>> {
        let content = Content::from(payload);
        let found = if content.size() <= CHUNK {
            json::field(&*self.read_all(content).await?, name)
        } else {
            let chunks = self.read(content).map_err(std::io::Error::other);
            let (reader, name) = (SyncIoBridge::new(StreamReader::new(chunks)), name.to_owned());
            blocking(move || json::field(reader, &name)).await?
        };
        found.map_err(|cause| match cause {
            // The store's own error says more, and need not mean that the payload is unfit.
            JsonError::Read(cause) => {
                cause.downcast().unwrap_or_else(|cause| Error::damaged("the payload", cause))
            }
            cause => Error::damaged("the payload", cause),
        })
    }

    async fn upload(&self, holds: &[Hold], content: Content) -> Result<Blob> {
        loop {
            let id = self.records.new_id();
            self.gc.announce(id, holds).await?;
            let sha256 = self.put_chunks(id, content.clone()).await?;
            if self.gc.confirm(id).await? {
                return Ok(Blob { id, size: content.size(), sha256 });
            }
        }
    }

    async fn put_chunks(&self, blob: Id, content: Content) -> Result<String> {
        let put = |index, chunk: Bytes| {
            self.records
                .with_retry(move || self.records.store().put_chunk(blob, index, chunk.clone()))
        };
        let (mut pieces, mut buffer) = (self.read(content).fuse(), BytesMut::new());
        let (mut digest, mut puts) = (Sha256::new(), FuturesUnordered::new());
        for index in 0.. {
            while buffer.len() < CHUNK as usize
                && let Some(piece) = pieces.try_next().await?
            {
                buffer.extend_from_slice(&piece);
            }
            if buffer.is_empty() {
                break;
            }
            let chunk = buffer.split_to(buffer.len().min(CHUNK as usize)).freeze();
            digest.update(&chunk);
            puts.push(put(index, chunk));
            if puts.len() == CHUNKS_IN_FLIGHT {
                puts.try_next().await?;
            }
        }
        puts.try_collect::<()>().await?;
        Ok(format!("{:x}", digest.finalize()))
    }

    fn download(&self, blob: Blob) -> BoxStream<'static, Result<Bytes>> {
        let (blobs, id) = (self.clone(), blob.id);
        let chunks = stream::iter(0..blob.size.div_ceil(CHUNK))
            .map(move |index| blobs.clone().chunk(id, index));
        let start = (chunks.buffered(CHUNKS_IN_FLIGHT).boxed(), Sha256::new(), 0, blob);
        let checked =
            stream::try_unfold(start, |(mut chunks, mut digest, size, blob)| async move {
                if let Some(chunk) = chunks.try_next().await? {
                    digest.update(&chunk);
                    let size = size + chunk.len() as u64;
                    return Ok(Some((chunk, (chunks, digest, size, blob))));
                }
                let fault = if size != blob.size {
                    format!("it has {size} bytes, not {}", blob.size)
                } else if format!("{:x}", digest.finalize()) != blob.sha256 {
                    "its SHA-256 is not the one on record".to_owned()
                } else {
                    return Ok(None);
                };
                Err(Error::damaged(format!("blob {}", blob.id), fault))
            });
        checked.boxed()
    }

    async fn chunk(self, blob: Id, index: u64) -> Result<Bytes> {
        match self.records.with_retry(|| self.records.store().get_chunk(blob, index)).await? {
            Some(chunk) => Ok(chunk),
            None if self.gc.is_collected(blob).await? => Err(Error::Collected(blob)),
            None => {
                Err(Error::damaged(format!("blob {blob}"), format!("chunk {index} is missing")))
            }
        }
    }
}

async fn read_piece(file: Arc<File>, offset: u64, length: u64) -> Result<Bytes> {
    let mut piece = vec![0; length as usize];
    let read =
        blocking(move || file.read_exact_at(&mut piece, offset).map(|()| piece.into())).await?;
    read.map_err(|cause| Error::Local(format!("cannot read a local file: {cause}")))
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|cause| Error::Local(cause.to_string()))
}
