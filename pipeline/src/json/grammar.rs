//! The grammar of JSON. Each rule checks its text, and copies it without whitespace.
//!
//! `serde_json` would hold each string in memory, and a proof may be one string of a gigabyte.

use std::io::{Read, Write, sink};

use super::source::Source;
use super::{Cause, JsonError, MAX_DEPTH};

/// An array or an object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Container {
    Array,
    Object,
}

impl Container {
    fn closer(self) -> u8 {
        match self {
            Self::Array => b']',
            Self::Object => b'}',
        }
    }
}

impl<R: Read> Source<R> {
    /// One value that lies within `depth` containers. Nesting uses no call stack.
    pub(super) fn value(&mut self, depth: usize, out: &mut impl Write) -> Result<(), JsonError> {
        let mut open = Vec::new();
        loop {
            match self.scalar(out)? {
                Some(container) if self.enter(container, depth + open.len(), out)? => {
                    open.push(container);
                }
                _ => loop {
                    let Some(&container) = open.last() else { return Ok(()) };
                    if self.more(container, out)? {
                        break;
                    }
                    open.pop();
                },
            }
            if open.last() == Some(&Container::Object) {
                self.key(out)?;
                self.colon(out)?;
            }
        }
    }

    /// Calls `element` at the start of each element of the top-level array that comes next.
    pub(super) fn elements<E: From<JsonError>>(
        &mut self,
        mut element: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut more = self.enter(Container::Array, 0, &mut sink())?;
        while more {
            element(self)?;
            more = self.more(Container::Array, &mut sink())?;
        }
        Ok(())
    }

    /// The bracket that opens a container, and the other if it is empty. True if it has members.
    pub(super) fn enter(
        &mut self,
        container: Container,
        depth: usize,
        out: &mut impl Write,
    ) -> Result<bool, JsonError> {
        if depth >= MAX_DEPTH {
            return Err(self.invalid(Cause::TooDeep));
        }
        self.copy(1, out)?;
        let empty = self.skip_space()? == Some(container.closer());
        if empty {
            self.copy(1, out)?;
        }
        Ok(!empty)
    }

    /// The comma or bracket after a member. True if another member follows.
    pub(super) fn more(
        &mut self,
        container: Container,
        out: &mut impl Write,
    ) -> Result<bool, JsonError> {
        match self.skip_space()? {
            Some(byte) if byte == b',' || byte == container.closer() => {
                self.copy(1, out)?;
                Ok(byte == b',')
            }
            _ => Err(self.unexpected(match container {
                Container::Array => "',' or ']'",
                Container::Object => "',' or '}'",
            })),
        }
    }

    pub(super) fn key(&mut self, out: &mut impl Write) -> Result<(), JsonError> {
        match self.skip_space()? {
            Some(b'"') => self.string(out),
            _ => Err(self.unexpected("a key in double quotes")),
        }
    }

    pub(super) fn colon(&mut self, out: &mut impl Write) -> Result<(), JsonError> {
        match self.skip_space()? {
            Some(b':') => self.copy(1, out),
            _ => Err(self.unexpected("':'")),
        }
    }

    /// Nothing but whitespace, up to the end.
    pub(super) fn end(&mut self) -> Result<(), JsonError> {
        match self.skip_space()? {
            None => Ok(()),
            Some(_) => Err(self.unexpected("nothing after the first value")),
        }
    }

    /// A whole scalar. If a container comes instead, it is named and left unread.
    fn scalar(&mut self, out: &mut impl Write) -> Result<Option<Container>, JsonError> {
        match self.skip_space()? {
            Some(b'[') => return Ok(Some(Container::Array)),
            Some(b'{') => return Ok(Some(Container::Object)),
            Some(b'"') => self.string(out)?,
            Some(b'-' | b'0'..=b'9') => self.number(out)?,
            Some(b't') => self.word("true", out)?,
            Some(b'f') => self.word("false", out)?,
            Some(b'n') => self.word("null", out)?,
            _ => return Err(self.unexpected("a JSON value")),
        }
        Ok(None)
    }

    fn word(&mut self, word: &str, out: &mut impl Write) -> Result<(), JsonError> {
        if !self.ahead(word.len())?.starts_with(word.as_bytes()) {
            return Err(self.unexpected("a JSON value"));
        }
        self.copy(word.len(), out)
    }

    fn number(&mut self, out: &mut impl Write) -> Result<(), JsonError> {
        self.one_of(b"-", out)?;
        if !self.one_of(b"0", out)? {
            self.digits(out)?;
        }
        if self.one_of(b".", out)? {
            self.digits(out)?;
        }
        if self.one_of(b"eE", out)? {
            self.one_of(b"+-", out)?;
            self.digits(out)?;
        }
        // Where values follow each other, `07` must not be read as 0 and 7.
        match self.peek()? {
            Some(byte) if byte.is_ascii_alphanumeric() || byte == b'-' => {
                Err(self.unexpected("the end of the number (quote it if it starts with 0 or 0x)"))
            }
            _ => Ok(()),
        }
    }

    #[inline]
    fn one_of(&mut self, bytes: &[u8], out: &mut impl Write) -> Result<bool, JsonError> {
        let found = self.peek()?.is_some_and(|next| bytes.contains(&next));
        if found {
            self.copy(1, out)?;
        }
        Ok(found)
    }

    fn digits(&mut self, out: &mut impl Write) -> Result<(), JsonError> {
        let mut any = false;
        loop {
            match self.ahead(1)?.iter().take_while(|byte| byte.is_ascii_digit()).count() {
                0 if any => return Ok(()),
                0 => return Err(self.unexpected("a digit")),
                count => self.copy(count, out)?,
            }
            any = true;
        }
    }

    fn string(&mut self, out: &mut impl Write) -> Result<(), JsonError> {
        self.copy(1, out)?;
        loop {
            match self.peek()? {
                Some(b'"') => return self.copy(1, out),
                Some(b'\\') => self.escape(out)?,
                Some(0x80..) => self.copy_char(out)?,
                Some(byte @ ..0x20) => {
                    return Err(self.invalid(Cause::ControlCharacter(byte.into())));
                }
                Some(_) => {
                    let count = plain_prefix(self.ahead(1)?);
                    self.copy(count, out)?;
                }
                None => return Err(self.unexpected("the '\"' that closes the string")),
            }
        }
    }

    fn escape(&mut self, out: &mut impl Write) -> Result<(), JsonError> {
        self.copy(1, out)?;
        if self.one_of(b"\"\\/bfnrt", out)? {
            return Ok(());
        }
        if !self.one_of(b"u", out)? {
            return Err(self.unexpected("one of \" \\ / b f n r t u after a backslash"));
        }
        for _ in 0..4 {
            if !self.one_of(b"0123456789abcdefABCDEF", out)? {
                return Err(self.unexpected("four hexadecimal digits after \\u"));
            }
        }
        Ok(())
    }
}

/// How many leading bytes are ASCII that needs no escape. Looks at eight at a time.
fn plain_prefix(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let mut count = 0;
    for chunk in bytes.as_chunks::<8>().0 {
        let word = u64::from_le_bytes(*chunk);
        // Each subtraction sets the high bit of the bytes that it looks for.
        let control = word.wrapping_sub(ONES * 0x20);
        let quote = (word ^ (ONES * b'"' as u64)).wrapping_sub(ONES);
        let backslash = (word ^ (ONES * b'\\' as u64)).wrapping_sub(ONES);
        if (word | control | quote | backslash) & (ONES * 0x80) != 0 {
            break;
        }
        count += 8;
    }
    let plain = |byte: &&u8| matches!(byte, 0x20..0x80) && !matches!(byte, b'"' | b'\\');
    count + bytes[count..].iter().take_while(plain).count()
}
