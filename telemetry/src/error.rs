//! What can go wrong.

/// Why metrics or traces cannot be turned on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The address is not to be had.
    #[error("cannot serve metrics on {0}: {1}")]
    Listen(std::net::SocketAddr, std::io::Error),
    /// The metrics cannot be put together.
    #[error("cannot set up metrics: {0}")]
    Metrics(#[from] prometheus::Error),
    /// A variable is unfit. Its value, which may be a secret, is not shown.
    #[error("{0} is unfit: {1}")]
    Variable(String, String),
    /// The host lacks something.
    #[error("cannot export traces: {0}")]
    Export(String),
}
