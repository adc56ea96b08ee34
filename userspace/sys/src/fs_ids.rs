//! Acting on files as another user, with no capability lost.

use nix::errno::Errno;
use nix::unistd::{Gid, Uid, setfsgid, setfsuid};

use crate::{Call, Result};

/// Runs `job` with these file system ids on the calling thread. Needs root.
///
/// Leaving fsuid 0 would otherwise drop the capabilities that concern files.
pub fn with_fs_ids<T>(uid: Uid, gid: Gid, job: impl FnOnce() -> T) -> Result<T> {
    // SAFETY: neither request takes a pointer.
    let prctl = |request, bits: libc::c_int| Errno::result(unsafe { libc::prctl(request, bits as libc::c_ulong) });
    let bits = prctl(libc::PR_GET_SECUREBITS, 0).to("read the secure bits")?;
    prctl(libc::PR_SET_SECUREBITS, bits | libc::SECBIT_NO_SETUID_FIXUP).to("keep capabilities")?;
    let before = (setfsuid(uid), setfsgid(gid));
    let done = job();
    setfsuid(before.0);
    setfsgid(before.1);
    prctl(libc::PR_SET_SECUREBITS, bits).to("restore the secure bits")?;
    Ok(done)
}
