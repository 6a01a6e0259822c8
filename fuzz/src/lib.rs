//! What must hold for any input to each of proofmill's parsers.
//!
//! Each `check` panics if it does not hold, and says whether the input was accepted. The fuzz
//! targets call them, and so do the property tests in `tests/parsers`.

pub mod node_reply;
pub mod pipeline_file;
pub mod record;
pub mod task_file;
pub mod worker;

// These parsers are private to their crates, and need nothing else of them.
#[path = "../../provers/src/limits.rs"]
#[allow(dead_code)]
mod limits;
#[path = "../../provers/src/protocol.rs"]
#[allow(dead_code)]
mod protocol;
#[path = "../../source/src/reply.rs"]
mod reply;

use std::io::{self, Read};

/// A message is one short line that cannot steer a terminal.
#[track_caller]
fn assert_printable(message: &str) {
    assert!(!message.is_empty() && !message.contains(char::is_control), "{message:?}");
    assert!(message.len() < 4096, "a message of {} bytes", message.len());
}

/// The same text as Windows saves it, if it is plain UTF-8.
fn as_utf16(input: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(input).ok().filter(|text| !text.contains(['\0', '\u{feff}']))?;
    Some("\u{feff}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect())
}

/// Hands out three bytes at a time, so that tokens meet the end of a buffer.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(3).read(buffer)
    }
}
