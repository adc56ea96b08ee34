//! Running part of a test in a process of its own.

use std::io::{self, Read, Write};
use std::panic::{self, AssertUnwindSafe};

use nix::sys::prctl;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Gid, Uid, fork, setgroups, setresgid, setresuid};

/// Runs `body` in a forked child, which may change its ids and namespaces. Its panic becomes ours.
#[track_caller]
pub fn in_child(body: impl FnOnce()) {
    let (mut reader, mut writer) = io::pipe().expect("a pipe");
    // SAFETY: tests run one at a time, so no other thread holds a lock that the child needs.
    match unsafe { fork() }.expect("fork") {
        ForkResult::Child => {
            panic::set_hook(Box::new(move |panic| drop((&writer).write_all(panic.to_string().as_bytes()))));
            let failed = panic::catch_unwind(AssertUnwindSafe(body)).is_err();
            // SAFETY: `_exit` has no preconditions, and skips the parent's exit handlers.
            unsafe { libc::_exit(failed.into()) }
        }
        ForkResult::Parent { child } => {
            let status = waitpid(child, None).expect("waitpid");
            if status != WaitStatus::Exited(child, 0) {
                // The newline keeps the read from blocking when the child said nothing.
                let mut message = vec![0; 65536];
                let length = writer.write_all(b"\n").and_then(|()| reader.read(&mut message)).unwrap_or(0);
                panic!("the child ended as {status:?}: {}", String::from_utf8_lossy(&message[..length]));
            }
        }
    }
}

/// Takes `id` as every uid and gid, with no other group. Its /proc files stay its own, as after an exec.
#[track_caller]
pub fn become_user(id: u32) {
    let (uid, gid) = (Uid::from_raw(id), Gid::from_raw(id));
    setgroups(&[]).expect("setgroups");
    setresgid(gid, gid, gid).expect("setresgid");
    setresuid(uid, uid, uid).expect("setresuid");
    prctl::set_dumpable(true).expect("prctl");
}
