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

/// For a process that is about to sleep for long: also unmaps the pages of its program's code. They stay in the page
/// cache, and come back as they are used.
pub fn rest() {
    unsafe extern "C" {
        static __executable_start: u8;
        static etext: u8;
    }
    trim();
    let (start, end) = (&raw const __executable_start, &raw const etext);
    // SAFETY: the linker puts only headers, constants and code between the two, and nothing writes to those. The
    // length is rounded down to whole pages of any size, so it ends before the data.
    unsafe { libc::madvise(start.cast_mut().cast(), (end.addr() - start.addr()) & !0xffff, libc::MADV_DONTNEED) };
}
