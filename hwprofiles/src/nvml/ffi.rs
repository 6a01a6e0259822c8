//! The few NVML calls that nvml-wrapper lacks, or wraps with a loss.
#![allow(unsafe_code, reason = "calls into a C library")]

use nvml_wrapper::error::{NvmlError, nvml_sym, nvml_try};
use nvml_wrapper::{Device, EventSet};
use nvml_wrapper_sys::bindings::{nvmlEventData_t, nvmlMemory_t};

/// Total and used bytes from a driver older than the 510 series, which counts its own as used.
pub(super) fn legacy_memory(device: &Device) -> Result<(u64, u64), NvmlError> {
    let call = nvml_sym(device.nvml().lib().nvmlDeviceGetMemoryInfo.as_ref())?;
    let mut memory = nvmlMemory_t { total: 0, free: 0, used: 0 };
    // SAFETY: the handle is live while `device` is, and the call only writes to `memory`.
    nvml_try(unsafe { call(device.handle(), &mut memory) })?;
    Ok((memory.total, memory.used))
}

pub(super) struct Remapping {
    pub pending: bool,
    pub failed: bool,
}

pub(super) fn remapping(device: &Device) -> Result<Remapping, NvmlError> {
    let call = nvml_sym(device.nvml().lib().nvmlDeviceGetRemappedRows.as_ref())?;
    let (mut corrected, mut uncorrected, mut pending, mut failed) = (0, 0, 0, 0);
    // SAFETY: the handle is live while `device` is, and the call only writes to the four locals.
    nvml_try(unsafe {
        call(device.handle(), &mut corrected, &mut uncorrected, &mut pending, &mut failed)
    })?;
    Ok(Remapping { pending: pending != 0, failed: failed != 0 })
}

/// The ids of a MIG slice's GPU instance and compute instance.
pub(super) fn instance_ids(slice: &Device) -> Result<(u32, u32), NvmlError> {
    let library = slice.nvml().lib();
    let [gpu, compute] =
        [&library.nvmlDeviceGetGpuInstanceId, &library.nvmlDeviceGetComputeInstanceId].map(
            |call| {
                let call = nvml_sym(call.as_ref())?;
                let mut id = 0;
                // SAFETY: the handle is live while `slice` is, and the call only writes to `id`.
                nvml_try(unsafe { call(slice.handle(), &mut id) }).map(|()| id)
            },
        );
    Ok((gpu?, compute?))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Xid {
    pub number: u64,
    /// The MIG instance that it hit, if it did not hit the whole card.
    pub gpu_instance: Option<u32>,
}

/// The next event of a set that records only Xids, without waiting. The wrapper's own `wait`
/// drops the MIG instance.
pub(super) fn next_xid(set: &EventSet) -> Result<Option<Xid>, NvmlError> {
    const WHOLE_CARD: u32 = u32::MAX;
    let call = nvml_sym(set.nvml.lib().nvmlEventSetWait_v2.as_ref())?;
    let mut event = nvmlEventData_t {
        device: std::ptr::null_mut(),
        eventType: 0,
        eventData: 0,
        gpuInstanceId: WHOLE_CARD,
        computeInstanceId: WHOLE_CARD,
    };
    // SAFETY: the handle is live while `set` is, and the call only writes to `event`.
    match nvml_try(unsafe { call(set.handle(), &mut event, 0) }) {
        Ok(()) => Ok(Some(Xid {
            number: event.eventData,
            gpu_instance: Some(event.gpuInstanceId).filter(|&id| id != WHOLE_CARD),
        })),
        Err(NvmlError::Timeout) => Ok(None),
        Err(error) => Err(error),
    }
}
