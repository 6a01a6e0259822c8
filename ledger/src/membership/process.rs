//! Knowing that a member has ended without waiting to hear from it, when it ran on this very host.

use std::fs;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::{Pid, getpid};
use serde::{Deserialize, Serialize};

/// A member's process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    /// The boot and the PID namespace in which `pid` has its meaning.
    realm: String,
    pid: i32,
}

impl Process {
    /// `None` where `/proc` does not tell.
    pub(super) fn own() -> Option<Self> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let namespace = fs::read_link("/proc/self/ns/pid").ok()?;
        let realm = format!("{} {}", boot.trim(), namespace.display());
        Some(Self { realm, pid: getpid().as_raw() })
    }

    /// Whether `other` has surely ended. Of one in another realm, nothing is sure.
    pub(super) fn has_outlived(&self, other: &Self) -> bool {
        self.realm == other.realm
            && other.pid > 0
            && kill(Pid::from_raw(other.pid), None) == Err(Errno::ESRCH)
    }
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn only_a_process_of_this_realm_is_known_to_have_ended() {
        let me = Process::own().unwrap();
        let mut child = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
        let other = Process { pid: child.id() as i32, ..me.clone() };
        assert!(!me.has_outlived(&other));
        child.wait().unwrap();
        assert!(me.has_outlived(&other));
        assert!(!me.has_outlived(&Process { realm: "another boot".into(), ..other }));
    }
}
