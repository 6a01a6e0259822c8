//! The log of results: writing each one once, and reading them back.

mod log;
mod message;

pub use self::log::{CommitAge, ResultLog};
pub use self::message::{ResultEvent, ResultMessage};
pub(crate) use self::message::{StoredResult, fits_log, read_notice};
