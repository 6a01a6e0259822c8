//! How much of what a prover gives is taken.

/// The largest output that a prover may give, its attachments aside.
pub const MAX_OUTPUT_BYTES: u64 = 16 << 30;

/// The most bytes of a prover's own words that an attempt keeps, in its failure or its tail.
const MAX_TEXT: usize = 2048;

pub(crate) fn check_output_size(size: u64) -> Result<(), String> {
    if size > MAX_OUTPUT_BYTES {
        return Err(format!("it has {size} bytes, and the limit is {MAX_OUTPUT_BYTES}"));
    }
    Ok(())
}

/// The start of a message, which says what failed.
pub(crate) fn head(text: &str) -> String {
    match text.len() {
        ..=MAX_TEXT => text.to_owned(),
        _ => format!("{}…", &text[..text.floor_char_boundary(MAX_TEXT - '…'.len_utf8())]),
    }
}

/// The end of a log, which says why.
pub(crate) fn tail(text: &str) -> String {
    text[text.ceil_char_boundary(text.len().saturating_sub(MAX_TEXT))..].to_owned()
}
