//! The names of the first release. Nothing else in the project uses them.

use crate::{NatsOptions, NatsPipeline, NatsStore, Result};
use proofmill_pipeline::file::Pipeline;

impl NatsStore {
    #[doc(hidden)]
    #[deprecated(note = "use `NatsStore::open`")]
    pub async fn connect(options: &NatsOptions, pipeline: &Pipeline) -> Result<Self> {
        Self::open(&NatsPipeline::connect(options, None, pipeline).await?).await
    }
}
