//! 100,000 namespaces, at the default capacity.

use std::fs::{self, File};

use isons_tests::{Sysctl, eventually};
use nix::sched::{CloneFlags, CpuSet, clone, sched_setaffinity};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;

use crate::fixture::{REFUSED, ask, range, start, status, stop};

const COUNT: u32 = 100_000;
const SIZE: u32 = 20_000;

/// A namespace that only the descriptor holds. Its process shares our memory, since a fork is slow to emulate.
fn mapped(first: u32, stack: &mut [u8]) -> File {
    let flags = CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_VM | CloneFlags::CLONE_FILES | CloneFlags::CLONE_VFORK;
    // SAFETY: the child returns at once, and we wait meanwhile. As a zombie, it keeps its namespace.
    let pid = unsafe { clone(Box::new(|| 0), stack, flags, Some(libc::SIGCHLD)) }.unwrap();
    for file in ["uid_map", "gid_map"] {
        fs::write(format!("/proc/{pid}/{file}"), range(first, SIZE)).unwrap();
    }
    let namespace = File::open(format!("/proc/{pid}/ns/user")).unwrap();
    waitpid(pid, None).unwrap();
    namespace
}

#[test]
#[ignore = "slow: makes 100,000 namespaces"]
fn the_tables_hold_100_000_namespaces_and_are_empty_again_afterwards() {
    stop();
    start(&[]);
    let _limit = Sysctl::set("user.max_user_namespaces", 2 * COUNT);
    setrlimit(Resource::RLIMIT_NOFILE, (2 * COUNT).into(), (2 * COUNT).into()).unwrap();
    let first = |number| 2_000_000_000 + number * SIZE;
    let mut stack = vec![0; 65536];
    let alive = std::thread::scope(|scope| {
        let on_one_cpu = scope.spawn(|| {
            let mut cpu = CpuSet::new();
            cpu.set(0).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cpu)).unwrap();
            Vec::from_iter((0..COUNT).map(|number| mapped(first(number), &mut stack)))
        });
        on_one_cpu.join().unwrap()
    });

    let full = status();
    println!("{full}");
    assert_eq!((&full["namespaces"]["used"], &full["claims"]), (&COUNT.into(), &(2 * COUNT).into()));
    for number in [0, COUNT / 2, COUNT - 1] {
        assert_eq!(ask(first(number) + SIZE - 1, 1), REFUSED);
    }
    drop(alive);
    eventually("the tables were empty", || {
        let now = status();
        [&now["namespaces"]["used"], &now["claims"], &now["index"]["used"]] == [0; 3]
    });
    assert_eq!(ask(first(0), COUNT * SIZE), Ok(()));
}
