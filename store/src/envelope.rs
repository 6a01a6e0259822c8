//! The stored form of a record: `{"v":1,"r":…}`.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::error::{Error, Result};

/// The newest format that this build reads. A fleet writes it once all its members read it.
pub const FORMAT: u32 = 2;
/// The format that every release reads.
pub(crate) const OLDEST_FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<R> {
    v: u32,
    /// The newest format that the writer reads, if that is not `v`.
    #[serde(skip_serializing_if = "Option::is_none")]
    reads: Option<u32>,
    r: R,
}

/// What a record says of its format.
pub(crate) struct Header {
    pub format: u32,
    pub writer_reads: u32,
}

impl Header {
    /// Of a record that is known to decode.
    pub(crate) fn of(value: &[u8]) -> Self {
        let envelope = serde_json::from_slice::<Envelope<Option<&RawValue>>>(value);
        let (format, reads) = envelope.map_or((OLDEST_FORMAT, None), |it| (it.v, it.reads));
        Self { format, writer_reads: reads.unwrap_or(format) }
    }
}

/// Gives `record` a stored form that every release reads. Ids are derived from it.
pub fn encode(record: &impl Serialize) -> Bytes {
    serialize(&Envelope { v: OLDEST_FORMAT, reads: None, r: record })
}

/// Gives `record` its stored form in a fleet that writes `format`.
pub(crate) fn encode_as(format: u32, record: &impl Serialize) -> Bytes {
    serialize(&Envelope { v: format, reads: (format < FORMAT).then_some(FORMAT), r: record })
}

fn serialize(envelope: &impl Serialize) -> Bytes {
    serde_json::to_vec(envelope).expect("records hold no map with a key that is not text").into()
}

/// Reads the stored form of `what`, and refuses a version from the future.
pub fn decode<T: DeserializeOwned>(what: impl ToString, bytes: &[u8]) -> Result<T> {
    let damaged = |cause| Error::damaged(what.to_string(), cause);
    if let Ok(Envelope { v: ..=FORMAT, r, .. }) = serde_json::from_slice(bytes) {
        return Ok(r);
    }
    // A later format may change everything but `v`: whatever `r` holds, or its absence, will do here.
    let envelope: Envelope<Option<&RawValue>> = serde_json::from_slice(bytes).map_err(damaged)?;
    if envelope.v > FORMAT {
        let (what, found) = (what.to_string(), envelope.v);
        return Err(Error::NewerFormat { what, found, known: FORMAT });
    }
    // From bytes again, or each record's decoder would be compiled twice.
    serde_json::from_slice(envelope.r.map_or("null", RawValue::get).as_bytes()).map_err(damaged)
}
