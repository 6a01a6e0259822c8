//! How a command fails, and the exit code that says so.

use std::fmt::Display;
use std::io;
use std::process::ExitCode;

pub(crate) type Result<T> = std::result::Result<T, Failure>;

pub(crate) enum Failure {
    /// Work that failed or did not finish.
    Work(Box<dyn std::error::Error + Send + Sync>),
    /// Bad usage, configuration or input.
    Usage(Box<dyn std::error::Error + Send + Sync>),
}

impl Failure {
    pub(crate) fn work(message: impl Display) -> Self {
        Self::Work(message.to_string().into())
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::Usage(message.to_string().into())
    }
}

impl From<proofmill_store::Error> for Failure {
    fn from(error: proofmill_store::Error) -> Self {
        use proofmill_store::Error::{Denied, NameTaken, NewerFormat, Unusable};
        match error {
            Unusable(_) | Denied(_) | NewerFormat { .. } | NameTaken { .. } => {
                Self::Usage(error.into())
            }
            _ => Self::Work(error.into()),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Work(error.into())
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        io::Error::from(error).into()
    }
}

impl From<tokio::task::JoinError> for Failure {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Work(error.into())
    }
}

pub(crate) fn exit_code(ended: Result<()>) -> ExitCode {
    let (error, code) = match ended {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Work(error)) => (error, 1),
        Err(Failure::Usage(error)) => (error, 2),
    };
    // Whoever reads the output, such as `head`, has had enough.
    let kind = error.downcast_ref().map(io::Error::kind);
    if kind != Some(io::ErrorKind::BrokenPipe) {
        crate::logging::say(format_args!("error: {error}"));
    }
    ExitCode::from(code)
}
