//! The faults that a card shows for as long as it has them.

use nvml_wrapper::Device;
use nvml_wrapper::enum_wrappers::device::{EccCounter, MemoryError};
use nvml_wrapper::enums::device::SampleValue;
use nvml_wrapper::error::NvmlError;
use nvml_wrapper::structs::device::FieldId;
use nvml_wrapper::sys_exports::field_id::NVML_FI_DEV_GET_GPU_RECOVERY_ACTION;

use super::{ffi, optional};

/// Reads every fault indicator that the card has, and names the worst that is on.
pub(super) fn lasting_fault(card: &Device) -> Result<Option<String>, String> {
    let remapping = optional("remapped rows", ffi::remapping(card))?;
    let ecc = card.total_ecc_errors(MemoryError::Uncorrected, EccCounter::Volatile);
    let ecc = optional("ECC errors", ecc)?;
    let retiring = optional("retired pages", card.are_pages_pending_retired())?;
    let action = optional("recovery action", recovery_action(card))?;

    Ok(if remapping.as_ref().is_some_and(|rows| rows.failed) {
        Some("row remapping has failed: the card's memory cannot be repaired".into())
    } else if let Some(count @ 1..) = ecc {
        Some(format!("uncorrected ECC errors since the last reset: {count}"))
    } else if remapping.is_some_and(|rows| rows.pending) {
        Some("a row remapping is pending: reset the GPU".into())
    } else if retiring == Some(true) {
        Some("a memory page awaits retirement: reset the GPU".into())
    } else {
        action.and_then(remedy).map(|remedy| format!("the driver asks for {remedy}"))
    })
}

fn recovery_action(card: &Device) -> Result<u64, NvmlError> {
    let mut samples = card.field_values_for(&[FieldId(NVML_FI_DEV_GET_GPU_RECOVERY_ACTION)])?;
    match samples.pop().ok_or(NvmlError::NoData)??.value? {
        SampleValue::U32(action) => Ok(action.into()),
        SampleValue::U64(action) => Ok(action),
        SampleValue::I64(action) => Ok(action.unsigned_abs()),
        SampleValue::F64(_) => Err(NvmlError::NoData),
    }
}

fn remedy(action: u64) -> Option<String> {
    Some(match action {
        0 => return None,
        1 => "a GPU reset".into(),
        2 | 7 => "a reboot".into(),
        3 => "peer-to-peer traffic to be drained".into(),
        4 => "the GPU to be drained and reset".into(),
        5 => "its IMEX domain to be recovered".into(),
        6 => "a reset of the PCIe bus".into(),
        newer => format!("recovery action {newer}"),
    })
}
