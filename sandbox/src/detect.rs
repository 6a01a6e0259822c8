//! Finds out which protections the host allows, by making sandboxes with them.

use std::sync::Arc;

use crate::host_state::HostState;
use crate::setup::PreparedSandbox;
use crate::{Error, Gap, Limits, Mode, Protection, Spec};

/// Protections that stand or fall together. `/proc` leads to the files of any process in sight,
/// and only a mount can replace it.
const UNITS: [&[Protection]; 8] = [
    &[Protection::Memory],
    &[Protection::Cpu],
    &[Protection::ProcessCount],
    &[Protection::Placement],
    &[Protection::Devices],
    &[Protection::Files, Protection::Processes],
    &[Protection::Network],
    &[Protection::Privileges],
];

/// The protections to use, and those to do without.
pub(crate) fn detect(state: &Arc<HostState>) -> Result<(Vec<Protection>, Vec<Gap>), Error> {
    if state.config.mode == Mode::Off {
        return Ok((Vec::new(), Vec::new()));
    }
    let limits = Limits {
        memory: Some(256 << 20),
        cpus: Some(0.25),
        max_processes: Some(16),
        memlock: None,
        numa_nodes: vec![crate::cgroup::first_numa_node()],
    };
    let spec = Spec { limits, ..Spec::default() };
    let attempt = |protections: &[Protection]| -> Result<(), Error> {
        PreparedSandbox::build(state, state.plan(protections, &spec)?, None)?;
        Ok(())
    };
    if attempt(&Protection::ALL).is_ok() {
        return Ok((Protection::ALL.into(), Vec::new()));
    }
    // A fault that shows with no protection at all, such as a full disk, is no gap.
    attempt(&[])?;
    let (mut protections, mut gaps) = (Vec::new(), Vec::new());
    for unit in UNITS {
        match attempt(unit) {
            Ok(()) => protections.extend(unit),
            Err(cause) => gaps.extend(unit.iter().map(|&missing| Gap::new(missing, &cause))),
        }
    }
    Ok((protections, gaps))
}
