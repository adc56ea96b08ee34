//! The memory of a process that lives long.

/// Gives freed memory back to the kernel. glibc keeps it for later, and loading eBPF leaves many megabytes.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
