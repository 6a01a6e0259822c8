//! A task as it was read, and why one was not.

use super::JsonError;

/// A task that is fit to be enqueued.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InputTask {
    /// The line on which it starts, counted from 1.
    pub line: u64,
    /// Its block number.
    pub block: u64,
    /// Its compact JSON text.
    pub payload: String,
}

/// The first fault in an input.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct InputError {
    /// Counted from 1.
    pub line: u64,
    /// What is wrong, safe to print.
    pub cause: String,
}

impl From<JsonError> for InputError {
    fn from(error: JsonError) -> Self {
        match error {
            JsonError::Invalid { line, column, cause } => {
                Self { line, cause: format!("{cause}, at column {column}") }
            }
            other => Self { line: 1, cause: other.to_string() },
        }
    }
}
