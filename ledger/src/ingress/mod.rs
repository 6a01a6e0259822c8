//! Bringing new work in. Every way in ends at a [`QueueWriter`].

mod headers;
mod ingestor;
mod loader;
mod new_task;
mod producer;
mod submission;
mod writer;

pub use self::headers::check_class;
pub(crate) use self::ingestor::regulate;
pub use self::loader::Loader;
pub use self::new_task::NewTask;
pub use self::producer::Producer;
pub use self::submission::{Submission, Submitted};
pub use self::writer::QueueWriter;
