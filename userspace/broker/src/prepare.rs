//! What must hold of the daemon's process before it serves anyone.

use std::fs;

use isons_sys::ns::UserNs;
use isons_sys::{Call as _, in_child};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::geteuid;

use crate::{Error, HOST_NAMESPACE};

/// Enough for every connection to hold a message's descriptors and a mount in the making.
const DESCRIPTORS: u64 = 65_536;

pub(crate) fn process() -> Result<(), Error> {
    if !geteuid().is_root() || UserNs::current()?.inode() != HOST_NAMESPACE {
        return Err(Error::NotRoot);
    }
    let path = "/proc/sys/fs/suid_dumpable";
    if fs::read_to_string(path).is_ok_and(|value| value.trim() == "1") {
        return Err(Error::Dumpable);
    }
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).to("read the limit on descriptors")?;
    let raise = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, limit);
    raise(hard.max(DESCRIPTORS)).or_else(|_| raise(hard)).to("raise the limit on descriptors")?;
    Ok(in_child::occupy_low_descriptors()?)
}
