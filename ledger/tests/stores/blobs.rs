//! Chunks, and the blobs that are made of them.

use bytes::Bytes;
use proofmill_artifacts::{Content, Owner};

use crate::rig::{ALL, UNREPLICATED, answered, id, on};

fn noise(length: usize) -> Bytes {
    std::iter::repeat_with(|| fastrand::u8(..)).take(length).collect()
}

#[test]
fn chunks_are_kept_and_counted_until_their_blob_is_deleted() {
    on(ALL, async |mut rig| {
        let (store, bytes) = (rig.store().await, noise(100_000));
        let get = async |blob, index| {
            answered(async || store.get_chunk(id(blob), index).await).await.unwrap()
        };
        let hundreds_of_kilobytes =
            async || answered(async || store.usage().await).await.unwrap() / 100_000;
        for (blob, index) in [(1, 0), (1, 1), (1, 1), (2, 0)] {
            answered(async || store.put_chunk(id(blob), index, bytes.clone()).await).await.unwrap();
            assert_eq!(get(blob, index).await.unwrap(), bytes);
        }
        // NATS keeps both copies of the chunk that was written twice.
        let stored = if rig.servers.is_empty() { 3 } else { 4 };
        assert_eq!((get(1, 2).await, hundreds_of_kilobytes().await), (None, stored));

        answered(async || store.delete_chunks(id(1)).await).await.unwrap();
        assert_eq!(hundreds_of_kilobytes().await, 1);
        assert_eq!(get(2, 0).await.unwrap(), bytes);
        // A replica may serve it a moment longer.
        while get(1, 0).await.or(get(1, 1).await).is_some() {}
    });
}

#[test]
fn a_blob_that_is_altered_short_or_incomplete_is_never_read_as_whole() {
    on(UNREPLICATED, async |mut rig| {
        let (store, ledger, bytes) = (rig.store().await, rig.ledger().await, noise(600_000));
        let blob = ledger.blobs.store(Owner::Record(id(1)), Content::Memory(bytes.clone())).await;
        let blob = blob.unwrap();
        let read = async || ledger.blobs.read_all(Content::Stored(blob.clone())).await;
        assert_eq!(read().await.unwrap(), bytes);

        let chunk = answered(async || store.get_chunk(blob.id, 1).await).await.unwrap().unwrap();
        for (forged, fault) in [(noise(chunk.len()), "SHA-256"), (chunk.slice(1..), "599999 bytes")]
        {
            answered(async || store.put_chunk(blob.id, 1, forged.clone()).await).await.unwrap();
            let error = read().await.unwrap_err().to_string();
            assert!(error.contains(fault), "{error}");
        }
        answered(async || store.delete_chunks(blob.id).await).await.unwrap();
        let error = read().await.unwrap_err().to_string();
        assert!(error.contains("is missing"), "{error}");
    });
}
