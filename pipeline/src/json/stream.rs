//! Passing a prover's output on, in constant memory.

use std::io::{self, BufWriter, Read, Write};

use super::source::{FULL_BUFFER, Source};
use super::{Cause, JsonError, MAX_FAN_OUT};

/// Checks that `reader` holds exactly one JSON value, and writes it on one line, with no newline.
///
/// Only whitespace outside strings and a leading byte-order mark are dropped. Neither side needs
/// a buffer of its own. After an error, discard what was written.
pub fn compact(reader: impl Read, writer: impl Write) -> Result<(), JsonError> {
    let mut source = Source::new(reader);
    let mut out = BufWriter::with_capacity(FULL_BUFFER, writer);
    source.skip_bom()?;
    source.value(0, &mut out)?;
    source.end()?;
    out.flush().map_err(JsonError::Write)
}

/// Receives the elements of an array from [`split`].
pub trait Sink {
    /// Takes the next bytes of the current element.
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;
    /// Ends the current element. Later bytes belong to the next.
    fn end_element(&mut self) -> io::Result<()>;
}

/// As [`compact`], for each element of an array. Returns how many there were.
///
/// An error can come after elements have ended: discard those too.
pub fn split(reader: impl Read, sink: &mut impl Sink) -> Result<usize, JsonError> {
    let mut source = Source::new(reader);
    source.skip_bom()?;
    if source.skip_space()? != Some(b'[') {
        return Err(source.unexpected("an array to fan out"));
    }
    let mut out = BufWriter::with_capacity(FULL_BUFFER, SinkWriter(sink));
    let mut count = 0;
    source.elements(|source| {
        if count == MAX_FAN_OUT {
            return Err(source.invalid(Cause::TooManyElements));
        }
        count += 1;
        source.value(1, &mut out)?;
        out.flush().and_then(|()| out.get_mut().0.end_element()).map_err(JsonError::Write)
    })?;
    source.end()?;
    Ok(count)
}

struct SinkWriter<'a, S>(&'a mut S);

impl<S: Sink> Write for SinkWriter<'_, S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
