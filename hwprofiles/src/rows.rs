//! The listing of `proofmill gpus`.

use proofmill_pipeline::file::Classes;
use serde::Serialize;

use crate::{Gpu, Inventory, Unusable, fits};

/// One element of `proofmill gpus --json`. `None` is printed as `null`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Row {
    /// `None` only for a card too broken to name itself.
    pub uuid: Option<String>,
    /// The product name.
    pub name: Option<String>,
    /// The `N` of `/dev/nvidiaN`.
    pub minor: Option<u32>,
    /// Total memory in MiB.
    pub memory_mib: Option<u64>,
    /// The compute capability, such as `8.6`.
    pub compute: Option<String>,
    /// The classes that this host can run on it.
    pub classes: Vec<String>,
    /// Whether it shows no fault.
    pub healthy: bool,
    /// Why it is not healthy.
    pub fault: Option<String>,
    /// The card's place in PCI order.
    pub index: u32,
    /// The nearest NUMA node.
    pub numa_node: Option<u32>,
    /// For a slice, the UUID of its card.
    pub mig_parent: Option<String>,
    /// Whether the operator left it out.
    pub left_out: bool,
}

impl Inventory {
    /// A row for every device in PCI order, on a host that knows `classes` and carries `tags`.
    pub fn rows(&self, classes: &Classes, tags: &[String]) -> Vec<Row> {
        let runnable: Vec<_> = classes
            .iter()
            .filter(|(_, class)| crate::shortfall(class, tags, &self.gpus).is_none())
            .collect();
        let offered = self.gpus.iter().map(|gpu| {
            let fitting = runnable.iter().filter(|(_, class)| fits(class, gpu));
            Row { classes: fitting.map(|(name, _)| name.to_string()).collect(), ..self.row(gpu) }
        });
        let left_out = self.left_out.iter().map(|gpu| Row { left_out: true, ..self.row(gpu) });
        let unusable = self.unusable.iter().map(|card| self.unusable_row(card));
        let mut rows: Vec<Row> = offered.chain(left_out).chain(unusable).collect();
        rows.sort_by_key(|row| row.index);
        rows
    }

    fn row(&self, gpu: &Gpu) -> Row {
        let fault = self.faults.get(&gpu.uuid).cloned();
        Row {
            uuid: Some(gpu.uuid.clone()),
            name: gpu.name.clone(),
            minor: gpu.minor,
            memory_mib: gpu.memory.map(|bytes| bytes >> 20),
            compute: gpu.compute.map(|compute| compute.to_string()),
            healthy: fault.is_none(),
            fault,
            index: gpu.index,
            numa_node: gpu.numa_node,
            mig_parent: gpu.mig_parent.clone(),
            ..Row::default()
        }
    }

    fn unusable_row(&self, card: &Unusable) -> Row {
        Row {
            uuid: card.uuid.clone(),
            name: card.name.clone(),
            minor: card.minor,
            fault: Some(card.cause.clone()),
            index: card.index,
            left_out: self.exclusions.iter().any(|out| out.names(card.uuid.as_deref(), card.minor)),
            ..Row::default()
        }
    }
}
