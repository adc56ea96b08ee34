//! Locks in a relayed volume. The rival is a file that the host has opened.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use isons_sys::interrupt;
use isons_tests::in_child;
use libc::{F_RDLCK, F_UNLCK, F_WRLCK, LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use super::{Kind, VOLUME, as_under_runc, on_each, within};

const A_MOMENT: Duration = Duration::from_millis(300);

fn record(kind: i32, start: i64) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: 0, l_start: start, l_len: 10, l_pid: 0 }
}

fn set(file: &File, kind: i32, start: i64) -> nix::Result<i32> {
    fcntl(file, FcntlArg::F_SETLK(&record(kind, start)))
}

fn wait_for(file: &File, start: i64) -> nix::Result<i32> {
    fcntl(file, FcntlArg::F_SETLKW(&record(F_WRLCK, start)))
}

fn set_as_file(file: &File, kind: i32, start: i64) -> nix::Result<i32> {
    fcntl(file, FcntlArg::F_OFD_SETLK(&record(kind, start)))
}

fn in_the_way(file: &File, start: i64) -> libc::flock {
    let mut found = record(F_WRLCK, start);
    fcntl(file, FcntlArg::F_GETLK(&mut found)).map(|_| found).unwrap()
}

fn flock(file: &File, operation: i32) -> nix::Result<i32> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::flock(file.as_raw_fd(), operation) })
}

fn open(path: &str) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

/// What `wait` returns if it gets a signal, and if `give_way` is called meanwhile.
fn waiting(wait: impl Fn() -> nix::Result<i32>, give_way: impl FnOnce() + Send) -> [nix::Result<i32>; 2] {
    let waiter = nix::unistd::gettid();
    let meanwhile = |event: Box<dyn FnOnce() + Send + '_>| {
        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(A_MOMENT);
                event();
            });
            wait()
        })
    };
    [meanwhile(Box::new(|| interrupt::send(waiter))), meanwhile(Box::new(give_way))]
}

fn record_locks(rival: &File) {
    let reader = File::open("file").unwrap();
    let writer = open("file");
    set(&reader, F_RDLCK, 0).unwrap();
    set(&writer, F_WRLCK, 20).unwrap();
    set(&reader, F_RDLCK, 25).unwrap();
    let tries = [(F_RDLCK, 0), (F_WRLCK, 0), (F_RDLCK, 20), (F_RDLCK, 25)];
    let outcomes = tries.map(|(kind, start)| set_as_file(rival, kind, start).is_ok());
    assert_eq!(outcomes, [true, false, false, true]);
    in_child(|| assert_eq!(in_the_way(&writer, 11).l_pid, nix::unistd::getppid().as_raw()));
    // That was a child's copy. Any that the process itself closes ends its locks.
    assert!(set_as_file(rival, F_WRLCK, 20).is_err());
    drop(open("file"));
    set_as_file(rival, F_WRLCK, 20).unwrap();
    assert_eq!((in_the_way(&writer, 11).l_start, set(&writer, F_WRLCK, 20)), (20, Err(Errno::EAGAIN)));
    let outcomes =
        waiting(|| wait_for(&writer, 15), || _ = set_as_file(rival, F_UNLCK, 20).and(set_as_file(rival, F_UNLCK, 25)));
    assert_eq!(outcomes, [Err(Errno::EINTR), Ok(0)]);
}

fn locks_of_open_files(rival: &File) {
    for _ in 0..20 {
        let file = open("file");
        set_as_file(&file, F_WRLCK, 100).unwrap();
        assert_eq!(set_as_file(&open("file"), F_RDLCK, 100), Err(Errno::EAGAIN));
    }
    for _ in 0..20 {
        flock(&open("whole"), LOCK_EX | LOCK_NB).unwrap();
    }
    let file = open("whole");
    flock(&file, LOCK_SH).unwrap();
    assert_eq!([LOCK_EX, LOCK_SH].map(|kind| flock(rival, kind | LOCK_NB).is_ok()), [false, true]);
    assert_eq!(waiting(|| flock(&file, LOCK_EX), || _ = flock(rival, LOCK_UN)), [Err(Errno::EINTR), Ok(0)]);
}

fn locks_reach_the_real_file_and_a_wait_can_be_interrupted(kind: Kind) {
    as_under_runc(kind, |volume, bundle| {
        volume.sh("touch file whole; chmod 666 file whole");
        let [rival, whole] = ["file", "whole"].map(|name| open(&format!("{VOLUME}/{name}")));
        within(&bundle("locks").start(), 33, || {
            interrupt::allow().unwrap();
            record_locks(&rival);
            locks_of_open_files(&whole);
            String::new()
        })
    });
}
on_each!(locks_reach_the_real_file_and_a_wait_can_be_interrupted: Nfs4; Nfs3, Fuse, Overlay);

fn two_processes_that_wait_for_each_other_are_told_so(kind: Kind) {
    let seen = as_under_runc(kind, |_, bundle| {
        within(&bundle("deadlock").start(), 33, || {
            let file = File::create("file").unwrap();
            set(&file, F_WRLCK, 0).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| in_child(|| _ = set(&file, F_WRLCK, 20).and_then(|_| wait_for(&file, 0)).unwrap()));
                while in_the_way(&file, 20).l_type == F_UNLCK as libc::c_short {}
                thread::sleep(A_MOMENT);
                let outcome = wait_for(&file, 20);
                set(&file, F_UNLCK, 0).unwrap();
                format!("{outcome:?}")
            })
        })
    });
    assert_eq!(seen, "Err(EDEADLK)");
}
on_each!(two_processes_that_wait_for_each_other_are_told_so: ; Overlay);

fn two_containers_that_write_at_once_lose_nothing(kind: Kind) {
    let seen = as_under_runc(kind, |volume, bundle| {
        volume.sh("echo 0 > count; touch log lock; chmod 666 count log lock");
        let work = |id: u32| {
            format!(
                "cd /v; exec 8>> log 9> lock; for round in $(seq 15); do
                    for line in 1 2 3 4 5; do echo {id} >&8; echo {id} >> log; done
                    /usr/bin/flock 9; read count < count; echo $((count + 1)) > count; /usr/bin/flock -u 9
                done"
            )
        };
        let mut containers = [33, 34].map(|id| (id, bundle(&format!("writer-{id}")).with("/process/user/uid", id)));
        thread::scope(|scope| containers.iter_mut().for_each(|(id, it)| drop(scope.spawn(|| it.run(&work(*id)).ok()))));
        volume.sh("cat count; sort log | uniq -c | xargs")
    });
    assert_eq!(seen, "30\n150 33 150 34");
}
on_each!(two_containers_that_write_at_once_lose_nothing: Nfs4; Nfs3, Overlay);
