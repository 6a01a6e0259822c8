//! Payloads and files that are too large for a record, stored in chunks with a digest.
//!
//! [`Blobs`] stores and reads them. [`BlobGc`] deletes one once all that [hold](Hold) it are done.

mod blobs;
mod content;
mod gc;
mod hold;

pub use blobs::{Blobs, LARGEST_INLINE};
pub use content::Content;
pub use gc::BlobGc;
pub use hold::{Hold, Owner};
