//! Many namespaces at once.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::IntoRawFd;
use std::thread;
use std::time::Duration;

use isons_tests::{Sysctl, eventually, in_child};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{Pid, Uid, seteuid};

const CLONE_NEWUSER_ISOLATED: u64 = 1 << 48;

/// Leaves a descriptor for a new namespace in this process. Sharing the table saves copying it at every fork.
fn hold_one() {
    // SAFETY: all zeros is a valid `clone_args`.
    let mut args: libc::clone_args = unsafe { std::mem::zeroed() };
    args.flags = CLONE_NEWUSER_ISOLATED | libc::CLONE_FILES as u64;
    args.exit_signal = libc::SIGCHLD as u64;
    // SAFETY: this is a fork of a process with one thread, and the child only adds a descriptor.
    let pid = unsafe { libc::syscall(libc::SYS_clone3, &raw mut args, size_of_val(&args)) };
    if pid == 0 {
        let opened = File::open("/proc/self/ns/user").map(IntoRawFd::into_raw_fd);
        // SAFETY: `_exit` has no preconditions.
        unsafe { libc::_exit(opened.is_err().into()) }
    }
    let pid = Pid::from_raw(nix::errno::Errno::result(pid).expect("clone3") as libc::pid_t);
    assert_eq!(waitpid(pid, None), Ok(WaitStatus::Exited(pid, 0)));
}

fn namespaces_held() -> usize {
    let descriptors = fs::read_dir("/proc/self/fd").expect("/proc is mounted").flatten();
    let targets = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok()?.into_os_string().into_string().ok());
    targets.filter(|target| target.starts_with("user:")).collect::<HashSet<_>>().len()
}

/// The bytes in the kernel's live slab objects, once caches are emptied.
fn kernel_bytes() -> u64 {
    fs::write("/proc/sys/vm/drop_caches", "2").expect("caches can be dropped");
    // Objects on a processor's free list count as live until the cache is shrunk.
    for cache in fs::read_dir("/sys/kernel/slab").expect("/sys is mounted").flatten() {
        if !cache.path().is_symlink() {
            fs::write(cache.path().join("shrink"), "1").expect("the cache can be shrunk");
        }
    }
    let slabs = fs::read_to_string("/proc/slabinfo").expect("/proc/slabinfo");
    let bytes = slabs.lines().filter_map(|line| {
        let column = |index| line.split_whitespace().nth(index)?.parse::<u64>().ok();
        Some(column(1)? * column(3)?)
    });
    bytes.sum()
}

/// Namespaces are freed some time after their last user, so this waits until the figure stops falling.
fn settled_bytes() -> u64 {
    let mut last = kernel_bytes();
    loop {
        thread::sleep(Duration::from_secs(1));
        let now = kernel_bytes();
        if now + 4096 > last {
            return now;
        }
        last = now;
    }
}

/// An unprivileged user makes `count` namespaces, which end after `while_held`.
fn hold(count: u64, while_held: impl FnOnce()) {
    let _limit = Sysctl::set("user.max_user_namespaces", 2 * count);
    in_child(|| {
        setrlimit(Resource::RLIMIT_NOFILE, count + 64, count + 64).expect("setrlimit");
        seteuid(Uid::from_raw(2000)).expect("root can become a user");
        (0..count).for_each(|_| hold_one());
        seteuid(Uid::from_raw(0)).expect("the saved uid is root");
        assert_eq!(namespaces_held() as u64, count);
        while_held();
    });
}

fn all_memory_comes_back(count: u64) {
    // Less than the smallest object that a namespace allocates and could leak.
    const SLACK_EACH: u64 = 32;
    // What the first use of anything allocates stays for good.
    hold(100, || {});
    let before = settled_bytes();
    hold(count, || {
        let each = kernel_bytes().saturating_sub(before) / count;
        report(&format!("{each} bytes each while held"));
        assert!(each > 10 * SLACK_EACH, "the measure does not see the namespaces");
    });
    let mut kept = 0;
    eventually("the memory came back", || {
        kept = settled_bytes().saturating_sub(before);
        kept < count * SLACK_EACH
    });
    report(&format!("{kept} bytes kept in all"));
}

/// Prints past the harness, which would hold the figure back.
fn report(figure: &str) {
    write!(io::stdout(), "[{figure}] ").and_then(|()| io::stdout().flush()).expect("stdout is open");
}

#[test]
fn the_memory_of_3_000_namespaces_comes_back() {
    all_memory_comes_back(3_000);
}

#[test]
#[ignore = "slow: takes many minutes under emulation"]
fn a_hundred_thousand_fit_in_4_gib_and_their_memory_comes_back() {
    all_memory_comes_back(100_000);
}
