//! JSON as tasks and provers supply it, handled without altering a digit or a key.

mod block;
mod error;
mod field;
mod grammar;
mod input;
mod limits;
mod source;
mod stream;
mod task;
pub(crate) mod text;
mod utf16;

pub(crate) use block::USUAL_FIELDS;
pub use block::{BlockError, block_of};
pub use error::{Cause, JsonError};
pub use field::{field, label};
pub use input::{read_task, read_tasks, stream_tasks, stream_tasks_within};
pub use stream::{Sink, compact, split};
pub use task::{InputError, InputTask};
pub use text::{escaped, printable};

/// How deep arrays and objects may nest.
pub const MAX_DEPTH: usize = 512;
/// How many elements a fan-out may have.
pub const MAX_FAN_OUT: usize = 100_000;
/// How many bytes a field may have if it names a group or a class.
pub const MAX_FIELD: usize = 4096;
/// The highest block number. Clients with only signed integers can read it.
pub const MAX_BLOCK: u64 = i64::MAX as u64;
