//! How much memory this process may spend on the input that it holds.

use nix::sys::resource::{Resource, getrlimit};

/// Three quarters of what the host, its cgroup and its `ulimit` allow, in bytes.
///
/// Past the whole of it, the process would be killed or abort with no word of the cause.
pub(crate) fn for_input() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let left = |(resource, field): (Resource, &str)| {
        let used = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
        let used = used.and_then(|kib| kib.trim().parse().ok()).unwrap_or(0u64) << 10;
        getrlimit(resource).map_or(u64::MAX, |(limit, _)| limit.saturating_sub(used))
    };
    let ulimits = [(Resource::RLIMIT_AS, "VmSize:"), (Resource::RLIMIT_DATA, "VmData:")].map(left);
    let usable = proofmill_hwprofiles::usable_memory()
        .inspect_err(|cause| tracing::warn!("cannot tell how much memory there is: {cause}"));
    ulimits.into_iter().fold(usable.unwrap_or(u64::MAX), u64::min) / 4 * 3
}
