//! A task's record, from its creation to its done marker.

mod backpressure;
mod cancel;
mod commit;
mod input_range;
mod rejected;
mod retained;
mod state;

pub use self::backpressure::{Backlog, Backpressure};
pub use self::cancel::{Cancelled, cancel};
pub use self::commit::Commits;
pub use self::input_range::InputRange;
pub use self::rejected::{Rejected, Rejects};
pub(crate) use self::retained::Retained;
pub use self::retained::RetainedMessages;
pub(crate) use self::state::DoneMarker;
pub use self::state::{DoneReason, Tasks};
