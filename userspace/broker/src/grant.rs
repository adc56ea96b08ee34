//! `AddMountToUserNamespace`: root lets a borrower store its ids on one mount.

use std::fs;
use std::os::fd::{AsFd, AsRawFd};

use isons_ebpf_common::broker::{ANY_MOUNT, grant};
use isons_sys::Call as _;
use nix::errno::Errno;
use rustix::fs::{AtFlags, FileType, StatxAttributes, StatxFlags, inotify, statx};

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::lock;
use crate::refusal::{Refusal, Result};

const MOUNT: &str = "mountFileDescriptor";

pub(crate) fn add_mount(broker: &Broker, call: &mut Call) -> Result<Answer> {
    if !call.peer.is_root() {
        return Err(Refusal::denied("only root may grant a mount; use MountDirectory or MountImage"));
    }
    let namespace = call.namespace(broker)?;
    let mount = call.descriptor(MOUNT)?;
    call.finish()?;
    let serial = lock(&broker.leases).of(&namespace)?.serial;

    let wanted = StatxFlags::TYPE | StatxFlags::MNT_ID;
    let stat = statx(&mount, "", AtFlags::EMPTY_PATH, wanted).map_err(Into::into);
    let stat = std::io::Result::to(stat, "look at the mount")?;
    if FileType::from_raw_mode(stat.stx_mode.into()) != FileType::Directory
        || !stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
    {
        return Err(Refusal::invalid(MOUNT, "the descriptor is not the root directory of a mount"));
    }
    let (device, inode) = kernel_identity(&mount).to("identify the mount")?;
    let grants = [stat.stx_mnt_id as u32, ANY_MOUNT].map(|id| grant(serial, id, device, inode));

    let mut leases = lock(&broker.leases);
    let lease = leases.of(&namespace)?.clone();
    leases.grant(&lease, grants)?;
    broker.log.note(call.peer.account, format_args!("granted mount {} to {}", stat.stx_mnt_id, lease.name));
    Ok(Answer::empty())
}

/// The device and inode as the programs see them. `stat` gives others on btrfs and overlayfs, but the
/// kernel describes an inotify watch with the real ones.
fn kernel_identity(file: impl AsFd) -> std::io::Result<(u32, u64)> {
    let watcher = inotify::init(inotify::CreateFlags::CLOEXEC)?;
    let path = format!("/proc/self/fd/{}", file.as_fd().as_raw_fd());
    inotify::add_watch(&watcher, path, inotify::WatchFlags::DELETE_SELF)?;
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", watcher.as_raw_fd()))?;
    let watch = info.lines().find(|line| line.starts_with("inotify ")).unwrap_or_default();
    let field = |name| {
        let digits = watch.split(' ').find_map(|word| word.strip_prefix(name));
        digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()).ok_or(Errno::EBADMSG)
    };
    Ok((field("sdev:")? as u32, field("ino:")?))
}
