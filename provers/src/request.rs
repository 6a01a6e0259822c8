//! What to prove, and where.

use std::path::PathBuf;

use crate::{Attachments, Data};

/// One attempt at one task.
#[derive(Debug)]
pub struct ProofRequest {
    /// The task's id.
    pub task: String,
    /// The task's block.
    pub block: u64,
    /// 1 for the first attempt.
    pub attempt: u32,
    /// The attempt's W3C trace context. With none, the prover is given a new, unsampled trace.
    pub traceparent: Option<String>,
    /// The task's JSON.
    pub input: Data,
    /// The files beside it.
    pub attachments: Attachments,
}

/// The hardware that a prover is given. The default has no GPU.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Placement {
    /// Its GPUs, in any order.
    pub gpus: Vec<Gpu>,
}

/// A GPU or a MIG slice.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Gpu {
    /// As the driver reports it.
    pub uuid: String,
    /// The device nodes that open it.
    pub nodes: Vec<PathBuf>,
    /// The nearest NUMA node, where the host can tell.
    pub numa_node: Option<u32>,
    /// Its place among all the host's GPUs, in PCI order.
    pub index: u32,
}

impl Placement {
    /// The order in which CUDA counts the GPUs.
    pub(crate) fn in_pci_order(&self) -> Self {
        let mut gpus = self.gpus.clone();
        gpus.sort_by(|a, b| (a.index, &a.uuid).cmp(&(b.index, &b.uuid)));
        Self { gpus }
    }
}
