//! The flag that opens a daemon's metrics port.

use std::net::SocketAddr;

use proofmill_pipeline::file::Pipeline;

use crate::failure::{Failure, Result};

#[derive(clap::Args)]
pub(crate) struct MetricsArgs {
    /// Serve /metrics, /healthz and /readyz on this address, such as 0.0.0.0:9464
    #[arg(long, env = "PROOFMILL_METRICS", value_name = "ADDR")]
    pub metrics: Option<SocketAddr>,
}

impl MetricsArgs {
    /// Opens the port, if one is asked for.
    pub(crate) async fn serve(&self, pipeline: &Pipeline) -> Result<()> {
        let Some(address) = self.metrics else { return Ok(()) };
        proofmill_telemetry::serve(address, pipeline).await.map_err(Failure::usage)
    }
}
