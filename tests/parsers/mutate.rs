//! Small random changes to a text, many of which leave it well-formed.

use fastrand::Rng;

const MARKS: &[u8] = b"{}[]\"',:=\\.-+eE01 \t\n\r#\0\x1b\xff";
const WORDS: [&str; 14] = [
    "0",
    "-1",
    "1.5",
    "1e999",
    "4294967296",
    "9223372036854775808",
    "18446744073709551615",
    "null",
    "true",
    "[]",
    "{}",
    "\\u001b",
    "\\ud800",
    "\u{feff}",
];

/// One of `seeds`, with up to three changes.
pub(crate) fn mutated(rng: &mut Rng, seeds: &[Vec<u8>]) -> Vec<u8> {
    let mut text = rng.choice(seeds).unwrap().clone();
    for _ in 0..rng.usize(1..=3) {
        let other = rng.choice(seeds).unwrap();
        let at = rng.usize(..=text.len());
        let (place, new) = match rng.u8(..8) {
            0 => (at..at, vec![*rng.choice(MARKS).unwrap()]),
            1 => (at..text.len().min(at + rng.usize(1..4)), vec![rng.u8(..); rng.usize(..2)]),
            2 | 3 => (span(rng, &text, is_word), rng.choice(WORDS).unwrap().into()),
            4 | 5 => (span(rng, &text, is_word), other[span(rng, other, is_word)].to_vec()),
            6 => (span(rng, &text, is_line), other[span(rng, other, is_line)].to_vec()),
            _ if rng.bool() => (at..text.len(), Vec::new()),
            _ => (at..at, other[span(rng, other, is_line)].repeat(rng.usize(1..4))),
        };
        text.splice(place, new);
    }
    text
}

/// The run of bytes around a random place that are `inside`.
fn span(rng: &mut Rng, text: &[u8], inside: fn(&u8) -> bool) -> std::ops::Range<usize> {
    let at = rng.usize(..=text.len());
    let before = text[..at].iter().rev().take_while(|byte| inside(byte)).count();
    at - before..at + text[at..].iter().take_while(|byte| inside(byte)).count()
}

fn is_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

fn is_line(byte: &u8) -> bool {
    *byte != b'\n'
}
