//! The system calls that store their caller's ids, made from inside a user namespace to see what the kernel says.
//!
//! Each works on a tmpfs, an IPC namespace or a keyring that goes with the child that made it.

use std::ffi::CStr;
use std::mem::zeroed;
use std::os::fd::OwnedFd;

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, RenameFlags, Uid, XattrFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use crate::ns::UserNs;
use crate::vm_child::run;
use crate::{Call, Result, to_nix};

const FILE: &CStr = c"file";
const OTHER: &CStr = c"other";
/// Version 2, and then the tag and id of five entries, of which the second names user 0.
const ACL: [u32; 11] = [2, 1, u32::MAX, 2, 0, 4, u32::MAX, 0x10, u32::MAX, 0x20, u32::MAX];
/// Version 2, with `CAP_CHOWN` permitted.
const CAPABILITIES: [u32; 5] = [0x0200_0000, 1, 0, 0, 0];

/// A way to store an id. One that needs a file makes that first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoringCall {
    /// Makes a regular file.
    Create,
    /// Makes a directory.
    Mkdir,
    /// Makes a symbolic link.
    Symlink,
    /// Makes a named pipe.
    Fifo,
    /// Makes a file that has no name.
    TmpFile,
    /// Gives a file a second name.
    Link,
    /// Renames a file, and leaves a whiteout.
    Whiteout,
    /// Sets a file's owner.
    Chown,
    /// Names a user in a file's ACL.
    Acl,
    /// Gives a file capabilities.
    Capabilities,
    /// Makes a System V message queue, and sets its owner.
    Queue,
    /// The same for a semaphore.
    Semaphore,
    /// The same for shared memory.
    Memory,
    /// Makes a keyring, and changes an attribute of it.
    Key,
}

/// Who makes the tmpfs or the IPC namespace that a call is made in, or owns the keyring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Creator {
    /// The caller, which must be root.
    Caller,
    /// The namespace's root.
    NamespaceRoot,
}

impl StoringCall {
    /// Has root of `namespace` do it. The inner result is the kernel's answer. The caller stays undumpable.
    pub fn attempt(self, namespace: &UserNs, creator: Creator) -> Result<nix::Result<()>> {
        let mut answer = Ok(());
        let mut task = || {
            if creator == Creator::NamespaceRoot {
                enter(namespace, true)?;
            }
            let directory = self.prepare()?;
            if creator == Creator::Caller {
                enter(namespace, self != Self::Key)?;
            }
            answer = directory.map_or_else(|| self.in_the_kernel(), |it| self.in_directory(&it).map_err(to_nix));
            Ok(())
        };
        // SAFETY: the task makes only system calls, with buffers on its stack.
        unsafe { run(0, &mut task) }.to("make a tmpfs or an IPC namespace, and enter a user namespace")?;
        Ok(answer)
    }

    /// Returns the root of a tmpfs, if the call works on a file.
    fn prepare(self) -> nix::Result<Option<OwnedFd>> {
        match self {
            Self::Key => Ok(None),
            Self::Queue | Self::Semaphore | Self::Memory => unshare(CloneFlags::CLONE_NEWIPC).map(|()| None),
            _ => {
                unshare(CloneFlags::CLONE_NEWNS)?;
                let context = fsopen(c"tmpfs", FsOpenFlags::FSOPEN_CLOEXEC).map_err(to_nix)?;
                fsconfig_create(&context).map_err(to_nix)?;
                fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty()).map(Some).map_err(to_nix)
            }
        }
    }

    fn in_directory(self, directory: &OwnedFd) -> rustix::io::Result<()> {
        let mode = Mode::RWXU;
        let create = || fs::openat(directory, FILE, OFlags::CREATE | OFlags::WRONLY, mode);
        match self {
            Self::Mkdir => fs::mkdirat(directory, FILE, mode),
            Self::Symlink => fs::symlinkat(OTHER, directory, FILE),
            Self::Fifo => fs::mknodat(directory, FILE, FileType::Fifo, mode, 0),
            Self::TmpFile => fs::openat(directory, c".", OFlags::TMPFILE | OFlags::WRONLY, mode).map(drop),
            Self::Link => create().and_then(|_| fs::linkat(directory, FILE, directory, OTHER, AtFlags::empty())),
            Self::Whiteout => {
                create().and_then(|_| fs::renameat_with(directory, FILE, directory, OTHER, RenameFlags::WHITEOUT))
            }
            Self::Chown => fs::fchown(create()?, Some(Uid::ROOT), Some(Gid::ROOT)),
            Self::Acl => set_attribute(create()?, c"system.posix_acl_access", ACL),
            Self::Capabilities => set_attribute(create()?, c"security.capability", CAPABILITIES),
            _ => create().map(drop),
        }
    }

    fn in_the_kernel(self) -> nix::Result<()> {
        use libc::{IPC_PRIVATE, IPC_SET};
        // SAFETY: the only pointers are to the structs that `IPC_SET` reads, in which zeros are valid.
        let status = unsafe {
            match self {
                Self::Queue => libc::msgctl(Errno::result(libc::msgget(IPC_PRIVATE, 0))?, IPC_SET, &mut zeroed()),
                Self::Memory => libc::shmctl(Errno::result(libc::shmget(IPC_PRIVATE, 1, 0))?, IPC_SET, &mut zeroed()),
                Self::Semaphore => {
                    let mut settings: libc::semid_ds = zeroed();
                    libc::semctl(Errno::result(libc::semget(IPC_PRIVATE, 1, 0))?, 0, IPC_SET, &raw mut settings)
                }
                _ => libc::syscall(libc::SYS_keyctl, libc::KEYCTL_SET_TIMEOUT, libc::KEY_SPEC_THREAD_KEYRING, 0) as i32,
            }
        };
        Errno::result(status).map(drop)
    }
}

/// Takes the namespace's gid 0, and its uid 0 if `with_uid`.
fn enter(namespace: &UserNs, with_uid: bool) -> nix::Result<()> {
    setns(namespace, CloneFlags::CLONE_NEWUSER)?;
    // SAFETY: no pointer is read. The C library's wrappers would change the credentials of the caller too.
    unsafe {
        Errno::result(libc::syscall(libc::SYS_setresgid, 0, 0, 0))?;
        if with_uid {
            Errno::result(libc::syscall(libc::SYS_setresuid, 0, 0, 0))?;
        }
    }
    Ok(())
}

fn set_attribute<const N: usize>(file: OwnedFd, name: &CStr, words: [u32; N]) -> rustix::io::Result<()> {
    fs::fsetxattr(file, name, words.map(u32::to_le_bytes).as_flattened(), XattrFlags::empty())
}
