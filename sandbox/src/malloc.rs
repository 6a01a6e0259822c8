//! This process's own allocator, under a limit on its address space.

/// Under `ulimit -v`, has all threads share one heap. Call it before any thread starts.
///
/// glibc reserves 64 MiB of address space for each thread's own, so a few idle threads would use
/// up a small limit.
pub fn share_heap_if_limited() {
    #[cfg(target_env = "gnu")]
    {
        use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
        if getrlimit(Resource::RLIMIT_AS).is_ok_and(|(limit, _)| limit != RLIM_INFINITY) {
            // SAFETY: it takes no pointer, and sets a number under the allocator's own lock.
            unsafe { nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1) };
        }
    }
}
