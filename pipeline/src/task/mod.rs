//! Tasks: their ids, their priority, and which state may follow which.

mod attempt;
mod commit;
mod forks;
mod id;
mod message;
mod retry;
mod role;
mod share;
mod state;
mod step;
mod timestamp;
mod trace;

pub use attempt::{AttemptResult, Failure, ResourceUsage};
pub use commit::{Commit, CommitBody, StoredCommit};
pub use forks::{Fork, Forks, Tip};
pub use id::{BadId, Id};
pub use message::{Attachment, Blob, Blocks, Lineage, MAX_ATTACHMENTS, Message, Payload};
pub use role::Role;
pub use share::Share;
pub use state::{Accepted, FailedAttempt, Holder, Priority, State, Task};
pub use step::{Span, Step, StepOutcome};
pub use timestamp::Timestamp;
pub use trace::{BadTrace, Trace};

pub use crate::compat::*;
