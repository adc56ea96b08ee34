//! Delegated cgroups, beyond what the protocol asks.

use std::fs;
use std::process::Command;

use nix::errno::Errno;
use nix::sys::signal::Signal;

use crate::support::daemon::{self, broker};
use crate::support::disk::{self, open, owner};
use crate::support::process::inside;
use crate::support::varlink::refusal;
use crate::support::{ALICE, eventually};

#[test]
fn a_borrower_makes_cgroups_only_below_a_delegated_one_which_goes_with_it() {
    let (namespace, cgroup) = (broker().borrow(ALICE).namespace, disk::cgroup(ALICE));
    fs::set_permissions(&cgroup, std::os::unix::fs::PermissionsExt::from_mode(0o777)).expect("chmod");
    let make = || inside(&namespace, || fs::create_dir_all(cgroup.join("a/b")));
    assert_eq!(make(), Err(Errno::EPERM));
    broker().add_cgroup(ALICE, &namespace, &open(&cgroup)).expect("delegate");
    assert_eq!(make(), Ok(()));
    drop(namespace);
    eventually("the cgroup is removed", || !cgroup.exists());
}

#[test]
fn a_cgroup_still_in_use_goes_back_to_its_owner_even_across_a_restart() {
    let (namespace, cgroup) = (broker().borrow(ALICE).namespace, disk::cgroup(ALICE));
    broker().add_cgroup(ALICE, &namespace, &open(&cgroup)).expect("delegate");
    let made = inside(&namespace, || {
        ["busy", "idle/a/b"].into_iter().try_for_each(|path| fs::create_dir_all(cgroup.join(path)))
    });
    assert_eq!(made, Ok(()));
    let mut tenant = Command::new("sleep").arg("600").spawn().expect("sleep");
    fs::write(cgroup.join("busy/cgroup.procs"), tenant.id().to_string()).expect("move in");

    daemon::stop(Signal::SIGKILL);
    drop(namespace);
    broker();
    eventually("the idle cgroups are removed", || !cgroup.join("idle").exists());
    eventually("the busy one is hers", || owner(cgroup.join("busy")) == (ALICE, ALICE));
    for name in [".", "cgroup.procs", "busy/cgroup.procs", "busy/cgroup.max.depth"] {
        assert_eq!(owner(cgroup.join(name)), (ALICE, ALICE), "{name}");
    }
    assert_eq!(owner(cgroup.join("cgroup.max.depth")), (0, 0));
    tenant.kill().and_then(|()| tenant.wait()).expect("end the tenant");
}

#[test]
fn a_namespace_has_at_most_sixteen_cgroups() {
    let namespace = broker().borrow(ALICE).namespace;
    let add = || broker().add_cgroup(ALICE, &namespace, &open(disk::cgroup(ALICE)));
    (0..16).for_each(|_| drop(add().expect("delegate")));
    assert_eq!(refusal(add()), "TooManyControlGroups");
}
