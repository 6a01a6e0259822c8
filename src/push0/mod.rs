//! Turning push0's variables into an ordinary pipeline.

mod reader;
mod variables;

pub(crate) use self::reader::{ReaderSettings, pipeline};
pub(crate) use self::variables::{Settings, Variables};
