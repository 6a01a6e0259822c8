//! The block that a task belongs to.

use std::borrow::Cow;

use super::field::{integer_digits, locate, unquote};
use super::{JsonError, MAX_BLOCK, printable};

/// Where the block number is looked for when the pipeline names no field.
pub(crate) const USUAL_FIELDS: [&str; 3] = ["block_num", "block", "number"];

/// Why a task has no block number. User text in it is safe to print.
#[derive(Debug, thiserror::Error)]
pub enum BlockError {
    /// The task is an object with none of the usual fields.
    #[error(
        "the task has no block number: give it a field `block_num`, `block` or `number`, \
         or set `block_field` in the pipeline file"
    )]
    NoUsualField,
    /// The task is an object without the pipeline's `block_field`.
    #[error("the task has no field `{0}`, which the pipeline names as its `block_field`")]
    NoField(String),
    /// The task, or its field, holds something else.
    #[error("{place} is {value}, but a block number {rule}")]
    Unfit {
        /// The task itself, or its field.
        place: String,
        /// What is there.
        value: String,
        /// The rule that it breaks.
        rule: &'static str,
    },
    /// The task is not JSON.
    #[error(transparent)]
    Json(#[from] JsonError),
}

/// The block number of a task: the task itself, or its block field if it is an object.
pub fn block_of(payload: &str, block_field: Option<&str>) -> Result<u64, BlockError> {
    let read = |raw: &str, field: Option<&str>| {
        block_number(raw).map_err(|rule| BlockError::Unfit {
            place: field.map_or("the task".to_owned(), |name| format!("`{}`", printable(name))),
            value: printable(raw),
            rule,
        })
    };
    let payload = payload.trim_ascii();
    if !payload.starts_with('{') {
        return read(payload, None);
    }
    for name in block_field.as_ref().map_or(&USUAL_FIELDS[..], std::slice::from_ref) {
        if let Some(place) = locate(payload, name)? {
            return read(&payload[place], Some(name));
        }
    }
    Err(block_field.map_or(BlockError::NoUsualField, |name| BlockError::NoField(printable(name))))
}

/// The number that a JSON text spells, or the rule that it breaks.
fn block_number(raw: &str) -> Result<u64, &'static str> {
    let text = unquote(raw).unwrap_or(Cow::Borrowed(raw));
    let numeric = |text: &str| text.starts_with(|c: char| c.is_ascii_digit());
    match integer_digits(&text) {
        Some((digits, radix)) => u64::from_str_radix(digits, radix)
            .ok()
            .filter(|block| *block <= MAX_BLOCK)
            .ok_or("is at most 2^63 - 1"),
        None if text.strip_prefix('-').is_some_and(numeric) => Err("cannot be negative"),
        None if numeric(&text) && text.parse::<f64>().is_ok() => {
            Err("is a whole number, with no fraction or exponent")
        }
        None => Err("is an integer, a decimal string or a 0x string"),
    }
}
