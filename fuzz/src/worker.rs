//! What provers send: a resident worker's lines, and any prover's output.

use std::io;

use futures_util::FutureExt;
use proofmill_pipeline::json::{Cause, JsonError, Sink, compact, split};
use serde_json::Value;
use serde_json::value::RawValue;

use super::limits::MAX_OUTPUT_BYTES;
use super::protocol::{ReadError, read_greeting, read_reply};
use super::{Trickle, assert_printable};

/// Takes the input as a command's output file, and as all that a worker sends for the task `t`.
pub fn check(input: &[u8]) -> bool {
    [check_output(input), check_lines(input).is_some()].contains(&true)
}

fn check_lines(input: &[u8]) -> Option<()> {
    let mut rest = input;
    accepted(read_greeting(&mut rest))?;
    if let Ok(greeting) = serde_json::from_slice::<Value>(consumed(input, rest)) {
        assert!(greeting["protocol"] == 1 && greeting["error"].is_null(), "{greeting}");
    }
    let from_reply = rest;
    let reply = accepted(read_reply(&mut rest, "t"))?;
    if let Ok(line) = serde_json::from_slice::<Value>(consumed(from_reply, rest)) {
        assert_eq!(line["task"], "t");
        assert_eq!(line["size"].as_u64(), reply.result.as_ref().ok().copied());
        assert_eq!(line["error"].is_string(), reply.result.is_err());
        assert_eq!(line["permanent"] == true, reply.permanent);
        assert_eq!(line["retire"] == true, reply.retire);
    }
    match reply.result {
        Ok(size) => {
            assert!(size <= MAX_OUTPUT_BYTES);
            check_output(rest.get(..size as usize)?).then_some(())
        }
        Err(error) => {
            assert!(error.len() <= 2048);
            Some(())
        }
    }
}

fn accepted<T>(reading: impl Future<Output = Result<T, ReadError>>) -> Option<T> {
    let read = reading.now_or_never().expect("bytes in memory are always ready");
    match &read {
        Err(ReadError::Refused(why)) => assert!(why.len() < 4096),
        Err(ReadError::Closed(error)) => assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof),
        Ok(_) => {}
    }
    read.ok()
}

/// One message ends with its line, so that no byte of a payload is lost.
fn consumed<'a>(before: &'a [u8], after: &[u8]) -> &'a [u8] {
    let line = &before[..before.len() - after.len()];
    assert!(line.ends_with(b"\n") && !line.trim_ascii().contains(&b'\n'));
    line
}

/// An output is taken if `serde_json` takes it, and loses nothing but whitespace.
fn check_output(output: &[u8]) -> bool {
    let json = output.strip_prefix("\u{feff}".as_bytes()).unwrap_or(output);
    let (mut whole, mut elements) = (Vec::new(), Elements(b"[".to_vec()));
    let (compacted, count) = (compact(output, &mut whole), split(Trickle(output), &mut elements));
    if let Err(error) = compacted {
        assert_printable(&error.to_string());
        let is_too_deep = matches!(error, JsonError::Invalid { cause: Cause::TooDeep, .. });
        assert!(is_too_deep || serde_json::from_slice::<&RawValue>(json).is_err(), "{error}");
        assert!(count.is_err());
        return false;
    }
    assert!(serde_json::from_slice::<&RawValue>(json).is_ok() && !whole.contains(&b'\n'));
    let visible = |byte: &&u8| !byte.is_ascii_whitespace();
    assert!(whole.iter().filter(visible).eq(json.iter().filter(visible)));
    let value = |json| serde_json::from_slice::<Value>(json).ok();
    assert_eq!(value(&whole), value(json));

    let array = serde_json::from_slice::<Vec<&RawValue>>(json).ok();
    assert_eq!(count.as_ref().ok().copied(), array.map(|array| array.len()));
    if count.is_ok_and(|count| count > 0) {
        assert_eq!(elements.0.strip_suffix(b","), whole.strip_suffix(b"]"));
    }
    true
}

/// Each element, with a comma after it.
struct Elements(Vec<u8>);

impl Sink for Elements {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.extend(bytes);
        Ok(())
    }

    fn end_element(&mut self) -> io::Result<()> {
        self.write(b",")
    }
}
