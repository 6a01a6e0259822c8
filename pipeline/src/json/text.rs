//! Users' text: reading it however it was saved, and showing it safely.

use std::borrow::Cow;

use super::InputError;

/// The characters of a user's text that a message quotes.
const QUOTED: usize = 80;

/// The error for bytes that stop being text after `good`.
fn undecodable(good: &str, cause: &str) -> InputError {
    let breaks = good.matches(['\n', '\r']).count() - good.matches("\r\n").count();
    InputError { line: breaks as u64 + 1, cause: cause.to_owned() }
}

pub(super) enum Encoding {
    Utf8,
    /// With the function that reads one unit in the text's byte order.
    Utf16(fn([u8; 2]) -> u16),
}

/// The encoding of a text, which its first four bytes tell, and the text without its byte-order mark.
pub(super) fn detect(bytes: &[u8]) -> Result<(Encoding, &[u8]), InputError> {
    // JSON and TOML start with ASCII, so a zero byte gives away UTF-16 that has no mark.
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err(undecodable("", "the text is UTF-32, not UTF-8 or UTF-16"))
        }
        [0x1f, 0x8b, ..] => Err(undecodable("", "this is a gzip archive, not text")),
        [0xff, 0xfe, rest @ ..] => Ok((Encoding::Utf16(u16::from_le_bytes), rest)),
        [0xfe, 0xff, rest @ ..] => Ok((Encoding::Utf16(u16::from_be_bytes), rest)),
        [1..=0xff, 0, ..] => Ok((Encoding::Utf16(u16::from_le_bytes), bytes)),
        [0, 1..=0xff, ..] => Ok((Encoding::Utf16(u16::from_be_bytes), bytes)),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => Ok((Encoding::Utf8, rest)),
    }
}

/// Reads UTF-8 or UTF-16, without its byte-order mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, InputError> {
    match detect(bytes)? {
        (Encoding::Utf16(unit), text) => utf16(text, unit),
        (Encoding::Utf8, text) => str::from_utf8(text).map(Cow::Borrowed).map_err(|error| {
            let good = String::from_utf8_lossy(&text[..error.valid_up_to()]);
            undecodable(&good, "the text is not valid UTF-8")
        }),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, InputError> {
    const CAUSE: &str = "the text is not valid UTF-16";
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| undecodable(&text, CAUSE))?);
    }
    if odd.is_empty() { Ok(Cow::Owned(text)) } else { Err(undecodable(&text, CAUSE)) }
}

/// The start of a user's text, fit to quote in a one-line message.
pub fn printable(text: &str) -> String {
    match text.char_indices().nth(QUOTED) {
        Some((cut, _)) => escaped(&text[..cut]) + "…",
        None => escaped(text),
    }
}

/// All of a user's text, with escapes for whatever could break a line, steer a terminal or hide.
pub fn escaped(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        // Zero-width characters, line separators, and those that change the writing direction.
        let unseen = matches!(
            character,
            '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
        );
        if character.is_control() || unseen {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}
