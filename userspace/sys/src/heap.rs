//! The memory of a process that lives long.

/// Gives freed memory back to the kernel. glibc keeps it for later, and loading eBPF leaves many megabytes.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// From now on, a large buffer costs only the pages that are used of it, and all threads share one heap.
///
/// Once it has freed a large block, glibc would take the next from the heap and clear all of it.
pub fn keep_small() {
    // It fails only on kernels that have no huge pages to begin with.
    let _ = nix::sys::prctl::set_thp_disable(true);
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take no pointer.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
