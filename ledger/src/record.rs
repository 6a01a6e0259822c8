//! The stored form of a record: `{"v":1,"r":…}`.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::store::Entry;
use crate::{Error, Result, Versioned};

/// The newest format that this build reads. A fleet writes it once all its members read it.
pub const FORMAT: u32 = 2;
/// The format that every release reads.
pub(crate) const OLDEST_FORMAT: u32 = 1;

/// Records are made to fit a message of 1 MiB, but a server may allow anyone to store more.
const MAX_RECORD: usize = 8 << 20;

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
    pub(crate) fn of(entry: &Entry) -> Self {
        let envelope = serde_json::from_slice::<Envelope<Option<&RawValue>>>(&entry.value);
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
        return Err(Error::NewerFormat {
            what: what.to_string(),
            found: envelope.v,
            known: FORMAT,
        });
    }
    serde_json::from_str(envelope.r.map_or("null", RawValue::get)).map_err(damaged)
}

impl Entry {
    /// The record that this entry holds.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        let what = format_args!("the record {}", self.key);
        if self.value.len() > MAX_RECORD {
            return Err(Error::damaged(what, format!("it is larger than {}MiB", MAX_RECORD >> 20)));
        }
        decode(what, &self.value)
    }

    pub(crate) fn versioned<T: DeserializeOwned>(&self) -> Result<Versioned<T>> {
        Ok(Versioned { record: self.decode()?, revision: self.revision })
    }
}
