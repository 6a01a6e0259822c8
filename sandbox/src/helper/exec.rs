//! Starting the current executable again, and ending without its `main`.

use std::panic::catch_unwind;

/// Holds the launcher's settings, and so marks a process as the launcher.
pub(crate) const LAUNCHER_VARIABLE: &str = "PROOFMILL_SANDBOX_LAUNCHER";

/// The current executable, even if an upgrade has replaced its file.
pub(crate) const SELF: &str = "/proc/self/exe";

/// The one variable that the current executable may need in order to start again.
pub(crate) fn loader_path() -> Option<(&'static str, String)> {
    const NAME: &str = "LD_LIBRARY_PATH";
    Some((NAME, std::env::var(NAME).ok()?))
}

/// Makes `role` the rest of this process's life.
pub(crate) fn finish(role: impl FnOnce() -> std::io::Result<()>) -> ! {
    let succeeded = matches!(catch_unwind(std::panic::AssertUnwindSafe(role)), Ok(Ok(())));
    // SAFETY: `_exit` has no preconditions. It skips the exit handlers, which belong to `main`.
    unsafe { nix::libc::_exit(if succeeded { 0 } else { 127 }) }
}
