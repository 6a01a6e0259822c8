//! A buffered reader that knows its line and column.

use std::io::{ErrorKind, Read, Write};

use super::{Cause, JsonError};

/// The buffer grows from the first size to the second, so small payloads stay cheap.
const FIRST_BUFFER: usize = 512;
pub(super) const FULL_BUFFER: usize = 64 * 1024;

pub(super) struct Source<R> {
    reader: R,
    buffer: Vec<u8>,
    /// The bytes of the input that came before the buffer's first.
    passed: usize,
    next: usize,
    end: usize,
    line: u64,
    column: u64,
}

impl<R: Read> Source<R> {
    pub(super) fn new(reader: R) -> Self {
        let buffer = vec![0; FIRST_BUFFER];
        Self { reader, buffer, passed: 0, next: 0, end: 0, line: 1, column: 1 }
    }

    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// How many bytes have been passed over.
    pub(super) fn offset(&self) -> usize {
        self.passed + self.next
    }

    #[inline]
    pub(super) fn peek(&mut self) -> Result<Option<u8>, JsonError> {
        if self.next < self.end {
            return Ok(Some(self.buffer[self.next]));
        }
        Ok(self.ahead(1)?.first().copied())
    }

    /// The unread bytes: at least `wanted` of them, unless the input ends first.
    pub(super) fn ahead(&mut self, wanted: usize) -> Result<&[u8], JsonError> {
        while self.end - self.next < wanted && self.fill()? {}
        Ok(&self.buffer[self.next..self.end])
    }

    #[cold]
    fn fill(&mut self) -> Result<bool, JsonError> {
        if self.end == self.buffer.len() {
            self.buffer.resize(FULL_BUFFER.min(self.end * 4), 0);
        }
        self.buffer.copy_within(self.next..self.end, 0);
        self.passed += self.next;
        (self.next, self.end) = (0, self.end - self.next);
        loop {
            match self.reader.read(&mut self.buffer[self.end..]) {
                Ok(count) => {
                    self.end += count;
                    return Ok(count > 0);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(JsonError::Read(error)),
            }
        }
    }

    /// Passes over ASCII bytes that have been looked at.
    #[inline]
    pub(super) fn skip(&mut self, count: usize) {
        self.next += count;
        self.column += count as u64;
    }

    /// Copies ASCII bytes that have been looked at.
    #[inline]
    pub(super) fn copy(&mut self, count: usize, out: &mut impl Write) -> Result<(), JsonError> {
        out.write_all(&self.buffer[self.next..self.next + count]).map_err(JsonError::Write)?;
        self.skip(count);
        Ok(())
    }

    /// Copies the next character, of any width.
    pub(super) fn copy_char(&mut self, out: &mut impl Write) -> Result<(), JsonError> {
        let width = self.peek_char()?.ok_or_else(|| self.invalid(Cause::NotUtf8))?.len_utf8();
        self.copy(width, out)?;
        self.column -= width as u64 - 1;
        Ok(())
    }

    fn peek_char(&mut self) -> Result<Option<char>, JsonError> {
        let ahead = self.ahead(4)?;
        let chunk = ahead[..ahead.len().min(4)].utf8_chunks().next();
        Ok(chunk.and_then(|chunk| chunk.valid().chars().next()))
    }

    /// Passes over a byte-order mark, if one comes next.
    pub(super) fn skip_bom(&mut self) -> Result<bool, JsonError> {
        const BOM: &[u8] = "\u{feff}".as_bytes();
        let found = self.ahead(BOM.len())?.starts_with(BOM);
        if found {
            self.next += BOM.len();
        }
        Ok(found)
    }

    /// Passes over whitespace, and peeks at what follows.
    #[inline]
    pub(super) fn skip_space(&mut self) -> Result<Option<u8>, JsonError> {
        let mut after_return = false;
        loop {
            let byte = self.peek()?;
            match byte {
                Some(b' ' | b'\t') => self.skip(1),
                Some(b'\n') if after_return => self.next += 1,
                Some(b'\n' | b'\r') => {
                    self.next += 1;
                    (self.line, self.column) = (self.line + 1, 1);
                }
                _ => return Ok(byte),
            }
            after_return = byte == Some(b'\r');
        }
    }

    pub(super) fn invalid(&self, cause: Cause) -> JsonError {
        JsonError::Invalid { line: self.line, column: self.column, cause }
    }

    /// The error for finding the next character in place of `expected`.
    #[cold]
    pub(super) fn unexpected(&mut self, expected: &'static str) -> JsonError {
        let found = match self.peek_char() {
            Ok(Some(character)) => format!("{character:?}"),
            Ok(None) if self.next == self.end => "the end of the text".to_owned(),
            Ok(None) => return self.invalid(Cause::NotUtf8),
            Err(error) => return error,
        };
        self.invalid(Cause::Unexpected { expected, found })
    }
}
