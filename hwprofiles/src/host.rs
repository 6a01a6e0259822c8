//! What the kernel, rather than NVML, knows of the host.

use std::path::{Path, PathBuf};
use std::{fs, io};

use sysinfo::{MemoryRefreshKind, ProcessRefreshKind, ProcessesToUpdate, System};

const CARD_NODE: &str = "/dev/nvidia";
const CAPABILITY_NODE: &str = "/dev/nvidia-caps/nvidia-cap";
const CAPABILITY_TABLE: &str = "/proc/driver/nvidia-caps/mig-minors";

/// The cores that this process may use, after its affinity mask and its cgroup's quota.
pub(crate) fn cores() -> io::Result<u32> {
    Ok(std::thread::available_parallelism()?.get().try_into().unwrap_or(u32::MAX))
}

/// The bytes of memory that this process may use, after the limits of its cgroup and those above.
pub(crate) fn memory() -> Result<u64, sysinfo::Error> {
    let mut system = System::new()?;
    let pid = sysinfo::get_current_pid()?;
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    let nothing = ProcessRefreshKind::nothing().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, nothing);
    let limits = system.process(pid).and_then(sysinfo::Process::cgroup_limits);
    Ok(limits.map_or(u64::MAX, |limits| limits.total_memory).min(system.total_memory()))
}

/// The bytes of memory that this process may use, as [`discover`](crate::discover) finds them.
pub fn usable_memory() -> io::Result<u64> {
    memory().map_err(|cause| io::Error::other(cause.to_string()))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PciAddress {
    pub domain: u32,
    pub bus: u32,
    pub device: u32,
}

/// The NUMA node nearest to a card. NVML's `numa_node_id` is something else: the node that the
/// card's own memory forms on coherent systems.
pub(crate) fn numa_node(card: PciAddress) -> Option<u32> {
    numa_node_under(Path::new("/sys/bus/pci/devices"), card)
}

fn numa_node_under(devices: &Path, PciAddress { domain, bus, device }: PciAddress) -> Option<u32> {
    let file = devices.join(format!("{domain:04x}:{bus:02x}:{device:02x}.0/numa_node"));
    // A host without NUMA says -1.
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

pub(crate) fn card_node(minor: u32) -> PathBuf {
    format!("{CARD_NODE}{minor}").into()
}

/// The two capability nodes that open a MIG slice of the card with this `minor`.
pub(crate) fn slice_nodes(minor: u32, gpu: u32, compute: u32) -> Result<[PathBuf; 2], String> {
    let table = match fs::read_to_string(CAPABILITY_TABLE) {
        Ok(table) => Some(table),
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(error) => return Err(format!("cannot read {CAPABILITY_TABLE}: {error}")),
    };
    let minors = capability_minors(table.as_deref(), minor, gpu, compute)
        .ok_or_else(|| format!("{CAPABILITY_TABLE} lacks gpu{minor}/gi{gpu}/ci{compute}"))?;
    Ok(minors.map(|minor| format!("{CAPABILITY_NODE}{minor}").into()))
}

/// Where the kernel module's table is hidden, as in some containers, its fixed numbering applies:
/// three general capabilities, then for each card 15 GPU instances of 8 compute instances each.
fn capability_minors(table: Option<&str>, card: u32, gpu: u32, compute: u32) -> Option<[u64; 2]> {
    let Some(table) = table else {
        let instance = 3 + (u64::from(card) * 15 + u64::from(gpu)) * 9;
        return Some([instance, instance + 1 + u64::from(compute)]);
    };
    let look_up =
        |name: String| table.lines().find_map(|line| line.strip_prefix(&name)?.trim().parse().ok());
    Some([
        look_up(format!("gpu{card}/gi{gpu}/access"))?,
        look_up(format!("gpu{card}/gi{gpu}/ci{compute}/access"))?,
    ])
}

/// Every card and capability node in `/dev`, including those of cards too broken to name theirs.
pub(crate) fn existing_nodes() -> io::Result<Vec<PathBuf>> {
    let mut nodes = numbered(Path::new(CARD_NODE))?;
    nodes.extend(numbered(Path::new(CAPABILITY_NODE))?);
    Ok(nodes)
}

/// The files whose path is `stem` and a number.
fn numbered(stem: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(stem.parent().unwrap_or(stem)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let number = |path: &Path| path.to_str()?.strip_prefix(stem.to_str()?)?.parse::<u32>().ok();
    let paths: Vec<_> = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
    Ok(paths.into_iter().filter(|path| number(path).is_some()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_numa_node_is_read_from_sysfs() {
        let sysfs = tempfile::tempdir().unwrap();
        for (address, node) in [("0000:ca:00.0", "1\n"), ("0000:04:00.0", "-1\n")] {
            fs::create_dir(sysfs.path().join(address)).unwrap();
            fs::write(sysfs.path().join(address).join("numa_node"), node).unwrap();
        }
        let node = |bus| numa_node_under(sysfs.path(), PciAddress { domain: 0, bus, device: 0 });
        assert_eq!([node(0xca), node(0x04), node(0x05)], [Some(1), None, None]);
    }

    #[test]
    fn the_kernel_modules_table_overrides_the_fixed_numbering() {
        let table = "config 1\ngpu1/gi10/access 7\ngpu1/gi1/access 40\ngpu1/gi1/ci0/access 41\n";
        assert_eq!(capability_minors(Some(table), 1, 1, 0), Some([40, 41]));
        assert_eq!(capability_minors(Some(table), 1, 1, 1), None);
        assert_eq!(capability_minors(None, 1, 1, 0), Some([147, 148]));
    }

    #[test]
    fn nodes_that_all_gpus_share_are_not_listed() {
        let dev = tempfile::tempdir().unwrap();
        for name in ["nvidia12", "nvidiactl", "nvidia-uvm", "nvme0"] {
            fs::write(dev.path().join(name), "").unwrap();
        }
        assert_eq!(numbered(&dev.path().join("nvidia")).unwrap(), [dev.path().join("nvidia12")]);
    }
}
