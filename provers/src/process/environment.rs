//! The variables that depend on the stage and the hardware alone.

use proofmill_pipeline::file::{CudaDevices, Stage};

use crate::Placement;

/// The `PATH` in which a stage's programs are found, and which they are given.
pub(super) fn search_path(stage: &Stage) -> String {
    let given = stage.env.get("PATH").cloned().or_else(|| std::env::var("PATH").ok());
    given.unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".to_owned())
}

/// `placement` is in PCI order. Where the kernel hides the other GPUs, CUDA counts the rest from 0.
pub(super) fn gpu_variables(
    placement: &Placement,
    form: CudaDevices,
    others_hidden: bool,
) -> [(&'static str, String); 3] {
    let gpus = &placement.gpus;
    let uuids: Vec<_> = gpus.iter().map(|gpu| gpu.uuid.clone()).collect();
    let visible = match (form, others_hidden) {
        (CudaDevices::Uuid, _) | (CudaDevices::Auto, false) => uuids.clone(),
        (_, true) => (0..gpus.len()).map(|index| index.to_string()).collect(),
        (CudaDevices::Index, false) => gpus.iter().map(|gpu| gpu.index.to_string()).collect(),
    };
    [
        ("CUDA_DEVICE_ORDER", "PCI_BUS_ID".to_owned()),
        // Set even when empty: unset, it would mean every GPU.
        ("CUDA_VISIBLE_DEVICES", visible.join(",")),
        ("PROOFMILL_GPUS", uuids.join(",")),
    ]
}

/// A W3C trace context with random ids, which must not be zero.
pub(super) fn new_traceparent() -> String {
    format!("00-{:032x}-{:016x}-00", fastrand::u128(1..), fastrand::u64(1..))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Gpu;

    #[test]
    fn gpus_are_named_as_cuda_will_count_them() {
        let gpu =
            |index| Gpu { uuid: format!("GPU-{index}"), nodes: vec![], numa_node: None, index };
        let placement = Placement { gpus: vec![gpu(5), gpu(2)] }.in_pci_order();
        for (form, others_hidden, expected) in [
            (CudaDevices::Auto, true, "0,1"),
            (CudaDevices::Auto, false, "GPU-2,GPU-5"),
            (CudaDevices::Index, true, "0,1"),
            (CudaDevices::Index, false, "2,5"),
            (CudaDevices::Uuid, true, "GPU-2,GPU-5"),
            (CudaDevices::Uuid, false, "GPU-2,GPU-5"),
        ] {
            let [_, visible, uuids] = gpu_variables(&placement, form, others_hidden);
            assert_eq!((&*visible.1, &*uuids.1), (expected, "GPU-2,GPU-5"), "{form:?}");
        }
    }
}
