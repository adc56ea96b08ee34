//! `statmount`, which the C library lacks.

use std::ffi::{CStr, OsStr};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, StatxFlags, makedev, statx};

use super::{Entry, split_options};

const SYS_STATMOUNT: libc::c_long = 457;
const UNIQUE_ID: StatxFlags = StatxFlags::from_bits_retain(libc::STATX_MNT_ID_UNIQUE);

/// The device, the old id, the root, the mount point and the type.
const BASICS: u64 = 0x3b;
const OPTIONS: u64 = 0x80;

/// The kernel's `struct mnt_id_req`.
#[repr(C)]
struct Request {
    size: u32,
    spare: u32,
    mount: u64,
    wanted: u64,
}

/// The kernel's `struct statmount`. Each name is an offset in `strings`.
#[repr(C)]
struct Answer {
    size: u32,
    options: u32,
    given: u64,
    major: u32,
    minor: u32,
    magic: u64,
    flags: u32,
    fs_type: u32,
    unique_ids: [u64; 2],
    id: u32,
    parent_id: u32,
    propagation: [u64; 5],
    root: u32,
    mount_point: u32,
    spare: [u64; 50],
    strings: [u8; 8192],
}

/// `None` if this kernel cannot say it all, or it does not fit.
pub(super) fn entry_of(file: BorrowedFd<'_>) -> Option<Entry> {
    let found = statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, UNIQUE_ID).ok()?;
    let request =
        Request { size: size_of::<Request>() as u32, spare: 0, mount: found.stx_mnt_id, wanted: BASICS | OPTIONS };
    // SAFETY: every field is a number.
    let mut answer: Answer = unsafe { std::mem::zeroed() };
    // SAFETY: both pointers are to memory of ours, of the stated sizes.
    let status = unsafe { libc::syscall(SYS_STATMOUNT, &raw const request, &raw mut answer, size_of::<Answer>(), 0) };
    if status != 0 || answer.given & request.wanted != request.wanted {
        return None;
    }
    let string =
        |offset: u32| Some(CStr::from_bytes_until_nul(answer.strings.get(offset as usize..)?).ok()?.to_bytes());
    let name = |offset| string(offset).map(OsStr::from_bytes);
    Some(Entry {
        id: answer.id.into(),
        parent: answer.parent_id.into(),
        device: makedev(answer.major, answer.minor),
        root: name(answer.root)?.into(),
        mount_point: name(answer.mount_point)?.into(),
        fs_type: name(answer.fs_type)?.into(),
        source: None,
        options: split_options(string(answer.options)?),
    })
}
