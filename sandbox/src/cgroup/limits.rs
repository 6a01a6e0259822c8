//! Sets each limit with the direct setters of cgroups-rs, and reads it back.

use std::io;

use cgroups_rs::fs::MaxValue;
use cgroups_rs::fs::cpu::CpuController;
use cgroups_rs::fs::memory::MemController;
use cgroups_rs::fs::pid::PidController;

use super::{Place, bpf};
use crate::devices::Device;

/// A multiple of every page size, since the kernel rounds a memory limit down to pages.
const MEMORY_GRAIN: u64 = 64 << 10;
const CPU_PERIOD_MICROS: u64 = 100_000;
/// The most that `pids.max` takes, which is all the ids there are.
const MOST_PROCESSES: u32 = 4 << 20;

pub(super) fn memory(place: &Place, limit: Option<u64>) -> io::Result<()> {
    if place.v2 {
        // A prover that has lost one process is of no use, and may wait for it for ever.
        place.write("memory.oom.group", "1")?;
        place.confirm("memory.oom.group", 1)?;
    }
    let Some(bytes) = limit.map(|bytes| bytes / MEMORY_GRAIN * MEMORY_GRAIN) else { return Ok(()) };
    // v2 limits swap by itself, and v1 the sum of memory and swap.
    let (file, swap_file, swap) = match place.v2 {
        true => ("memory.max", "memory.swap.max", 0),
        false => ("memory.limit_in_bytes", "memory.memsw.limit_in_bytes", bytes),
    };
    place.set("memory limit", MemController::new, |c| c.set_limit(bytes as i64))?;
    place.confirm(file, bytes)?;
    if place.has(swap_file) {
        place.set("swap limit", MemController::new, |c| c.set_memswap_limit(swap as i64))?;
        place.confirm(swap_file, swap)
    } else if !place.v2 {
        place.set("swappiness", MemController::new, |c| c.set_swappiness(0))?;
        place.confirm("memory.swappiness", 0)
    } else if std::fs::read_to_string("/proc/swaps").is_ok_and(|table| table.lines().count() > 1) {
        Err(io::Error::other("the host has swap that cgroups do not count (swapaccount=0)"))
    } else {
        Ok(())
    }
}

pub(super) fn cpu(place: &Place, cpus: f64) -> io::Result<()> {
    let quota = (cpus * CPU_PERIOD_MICROS as f64).round() as i64;
    place.set("CPU limit", CpuController::new, |c| {
        c.set_cfs_quota_and_period(Some(quota), Some(CPU_PERIOD_MICROS))
    })?;
    if place.v2 {
        return place.confirm("cpu.max", format!("{quota} {CPU_PERIOD_MICROS}"));
    }
    place.confirm("cpu.cfs_quota_us", quota)?;
    place.confirm("cpu.cfs_period_us", CPU_PERIOD_MICROS)
}

pub(super) fn processes(place: &Place, most: u32) -> io::Result<()> {
    let most = most.min(MOST_PROCESSES);
    place.set("process limit", PidController::new, |c| {
        c.set_pid_max(MaxValue::Value(most.into()))
    })?;
    place.confirm("pids.max", most)
}

pub(super) fn devices(place: &Place, allowed: &[Device]) -> io::Result<()> {
    if place.v2 {
        return bpf::allow_only(&place.folder, allowed);
    }
    place.write("devices.deny", "a")?;
    let mut entries = Vec::new();
    for Device { block, major, minor } in allowed {
        let minor = minor.map_or("*".into(), |minor| minor.to_string());
        let entry = format!("{} {major}:{minor} rw", if *block { 'b' } else { 'c' });
        match place.write("devices.allow", &entry) {
            // The agent itself is denied this device, as in a container.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            written => written.map(|()| entries.push(entry))?,
        }
    }
    place.confirm("devices.list", entries.join("\n"))
}
