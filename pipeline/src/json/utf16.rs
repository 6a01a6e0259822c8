//! UTF-16 as a stream of UTF-8, so that a large file is never held whole.

use std::io::{self, Cursor, Read};

const CHUNK: u64 = 64 << 10;
/// No UTF-8 holds this byte. It takes the place of a fault, so the parser finds that at its line.
const INVALID: u8 = 0xff;

pub(super) struct Utf16<R> {
    reader: R,
    unit: fn([u8; 2]) -> u16,
    decoded: Cursor<Vec<u8>>,
}

impl<R: Read> Utf16<R> {
    pub(super) fn new(reader: R, unit: fn([u8; 2]) -> u16) -> Self {
        Self { reader, unit, decoded: Cursor::default() }
    }

    fn decode_chunk(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.reader.by_ref().take(CHUNK).read_to_end(&mut bytes)?;
        let starts_pair = |last: &[u8; 2]| (0xd800..0xdc00).contains(&(self.unit)(*last));
        if bytes.as_chunks().0.last().is_some_and(starts_pair) {
            self.reader.by_ref().take(2).read_to_end(&mut bytes)?;
        }
        let ((pairs, odd), mut utf8) = (bytes.as_chunks(), Vec::new());
        for character in char::decode_utf16(pairs.iter().copied().map(self.unit)) {
            match character {
                Ok(character) => utf8.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
                Err(_) => utf8.push(INVALID),
            }
        }
        utf8.extend(odd.iter().map(|_| INVALID));
        Ok(utf8)
    }
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.position() == self.decoded.get_ref().len() as u64 {
            self.decoded = Cursor::new(self.decode_chunk()?);
        }
        self.decoded.read(buffer)
    }
}
