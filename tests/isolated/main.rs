//! Isolated namespaces at their limits. The series' own selftests cover how one behaves.

isons_tests::guest_only!();

mod depth;
mod numbers;
mod scale;

use isons_sys::clone::{Exit, User, spawn};
use nix::errno::Errno;
use nix::sched::CloneFlags;

const ISOLATED: User = User::Isolated { owner: None };

/// Runs `body` in a new namespace. Use it within `in_child`, which gives a single thread and reports a panic.
#[track_caller]
fn inside(user: User, body: impl FnOnce()) -> Result<(), Errno> {
    let child = spawn(user, CloneFlags::empty(), || {
        body();
        0
    });
    assert_eq!(child.map_err(|error| error.errno())?.wait().expect("the child can be reaped"), Exit::Code(0));
    Ok(())
}
