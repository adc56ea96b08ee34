//! The next borrower owns none of the last one's System V objects or keys.

use std::io;

use isons_tests::become_user;
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{setfsgid, setgroups};

use crate::support::daemon::{self, broker};
use crate::support::disk;
use crate::support::pool::{FREE_BLOCK, assert_lends, reserve_all_but_one};
use crate::support::process::{attempt, inside, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, eventually, sh};

/// For each kind of System V object, the calls that make and control one, and the size to ask for.
const OBJECTS: [(libc::c_long, libc::c_long, usize); 3] = [
    (libc::SYS_msgget, libc::SYS_msgctl, 0o600),
    (libc::SYS_semget, libc::SYS_semctl, 1),
    (libc::SYS_shmget, libc::SYS_shmctl, 4096),
];

fn syscall(number: libc::c_long, [a, b, c, d, e]: [usize; 5]) -> io::Result<usize> {
    // SAFETY: each caller passes numbers, and pointers to what is large enough for the call.
    Ok(Errno::result(unsafe { libc::syscall(number, a, b, c, d, e) })? as usize)
}

/// Gives the object the uid and gid 7 with `IPC_SET`, or removes it with `IPC_RMID`.
fn control(call: libc::c_long, id: usize, command: libc::c_int) -> io::Result<()> {
    // `struct ipc64_perm` comes first: a key, a uid and a gid.
    let mut settings = [0_u32; 64];
    settings[1..3].fill(7);
    let (command, settings) = (command as usize, settings.as_ptr() as usize);
    let arguments =
        if call == libc::SYS_semctl { [id, 0, command, settings, 0] } else { [id, command, settings, 0, 0] };
    syscall(call, arguments).map(drop)
}

/// Returns its serial number.
fn add_key(keyring: i32) -> io::Result<usize> {
    let [kind, name] = [c"user", c"secret"].map(|text| text.as_ptr() as usize);
    syscall(libc::SYS_add_key, [kind, name, name, 1, keyring as usize])
}

fn keyctl(command: u32, [a, b, c]: [usize; 3]) -> io::Result<usize> {
    syscall(libc::SYS_keyctl, [command as usize, a, b, c, 0])
}

#[test]
fn a_system_v_object_needs_an_ipc_namespace_of_the_borrowers() {
    let namespace = broker().borrow(ALICE).namespace;
    for (get, ctl, size) in OBJECTS {
        let make = || syscall(get, [0, size, 0o600, 0, 0]);
        assert_eq!(inside(&namespace, || make().map(drop)), Err(Errno::EPERM));
        let in_its_own = inside(&namespace, || {
            unshare(CloneFlags::CLONE_NEWIPC)?;
            control(ctl, make()?, libc::IPC_SET)
        });
        let by_the_owner = attempt(|| {
            become_user(ALICE);
            setns(&namespace, CloneFlags::CLONE_NEWUSER)?;
            let id = make().expect("an object with her own ids");
            let given = control(ctl, id, libc::IPC_SET);
            control(ctl, id, libc::IPC_RMID).expect("remove");
            given
        });
        assert_eq!([in_its_own, by_the_owner], [Ok(()), Err(Errno::EPERM)]);
    }
}

#[test]
fn a_range_is_not_lent_again_while_it_owns_a_key() {
    let _reserved = reserve_all_but_one();
    let (broker, session) = (broker(), libc::KEY_SPEC_SESSION_KEYRING);
    let done = attempt(|| {
        keyctl(libc::KEYCTL_JOIN_SESSION_KEYRING, [0; 3])?;
        let (borrower, cgroup) = (broker.borrow(BOB), disk::cgroup(BOB));
        broker.add_cgroup(BOB, &borrower.namespace, &disk::open(&cgroup)).expect("delegate");
        assert_eq!(inside(&borrower.namespace, || add_key(session).map(drop)), Ok(()));
        drop(borrower.namespace);
        eventually("the daemon has seen the end", || !cgroup.exists());
        assert!(sh("cat /proc/key-users").contains(&format!("{FREE_BLOCK}:")));
        assert_eq!(refusal(broker.try_borrow(ALICE, BLOCK).map(|next| next.start)), "NoDynamicRange");
        broker.allocate(BOB, &new_namespace(BOB), &borrower.name, 1).expect("the name is free");
        Ok(())
    });
    assert_eq!(done, Ok(()));
    assert_lends(BLOCK, FREE_BLOCK);

    // Those in its own keyrings go with it.
    let borrower = broker.borrow(BOB);
    assert_eq!(inside(&borrower.namespace, || add_key(libc::KEY_SPEC_USER_KEYRING).map(drop)), Ok(()));
    drop(borrower.namespace);
    eventually("the lease ends", || daemon::log().contains(&format!("{} has ended", borrower.name)));
}

#[test]
fn the_owners_keys_cannot_get_a_lent_group() {
    let (namespace, session) = (broker().borrow(ALICE).namespace, libc::KEY_SPEC_SESSION_KEYRING);
    let as_owner = |deed: &dyn Fn(usize) -> io::Result<usize>| {
        attempt(|| {
            become_user(ALICE);
            keyctl(libc::KEYCTL_JOIN_SESSION_KEYRING, [0; 3]).expect("a session keyring");
            setns(&namespace, CloneFlags::CLONE_NEWUSER).expect("join");
            deed(add_key(session).expect("a key with her own ids")).map(drop)
        })
    };
    let by_chown = as_owner(&|key| {
        setgroups(&[7.into()]).expect("take a lent group");
        keyctl(libc::KEYCTL_CHOWN, [key, u32::MAX as usize, 7])
    });
    let by_making = as_owner(&|key| {
        keyctl(libc::KEYCTL_UNLINK, [key, session as usize, 0]).expect("unlink");
        setfsgid(7.into());
        add_key(session)
    });
    let timeout = as_owner(&|key| keyctl(libc::KEYCTL_SET_TIMEOUT, [key, 60, 0]));
    assert_eq!([by_chown, by_making, timeout], [Err(Errno::EPERM), Err(Errno::EPERM), Ok(())]);
}
