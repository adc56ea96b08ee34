//! `statmount` and `listmount`, which the C library lacks.

use std::ffi::{CStr, OsStr};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, StatxFlags, makedev, statx};

use super::{Entry, split_options};

const SYS_STATMOUNT: libc::c_long = 457;
const SYS_LISTMOUNT: libc::c_long = 458;
/// For `listmount`, the caller's root.
const ROOT: u64 = u64::MAX;
const UNIQUE_ID: StatxFlags = StatxFlags::from_bits_retain(libc::STATX_MNT_ID_UNIQUE);

const DEVICE: u64 = 0x1;
/// The device, the old id, the root, the mount point and the type.
const BASICS: u64 = 0x3b;
const OPTIONS: u64 = 0x80;

/// The kernel's `struct mnt_id_req`.
#[repr(C)]
struct Request {
    size: u32,
    spare: u32,
    mount: u64,
    /// For `listmount`, the id after which to go on.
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
    attributes: u64,
    propagation: [u64; 4],
    root: u32,
    mount_point: u32,
    spare: [u64; 50],
    strings: [u8; 8192],
}

impl Request {
    fn new(mount: u64, wanted: u64) -> Self {
        Self { size: size_of::<Self>() as u32, spare: 0, mount, wanted }
    }
}

impl Answer {
    fn new() -> Self {
        // SAFETY: every field is a number.
        unsafe { std::mem::zeroed() }
    }

    /// Whether it now has all that is `wanted` of `mount`.
    fn ask(&mut self, mount: u64, wanted: u64) -> bool {
        let request = Request::new(mount, wanted);
        // SAFETY: both pointers are to memory of ours, of the stated sizes.
        let status = unsafe { libc::syscall(SYS_STATMOUNT, &raw const request, &raw mut *self, size_of::<Self>(), 0) };
        status == 0 && self.given & wanted == wanted
    }
}

/// Whether our namespace is known to have just one mount of `device`. It costs a small part of reading the table.
pub fn is_mounted_once(device: u64) -> bool {
    let mut answer = Answer::new();
    let mut ids = [0_u64; 512];
    let mut last = 0;
    let mut found = 0;
    loop {
        let request = Request::new(ROOT, last);
        // SAFETY: both pointers are to memory of ours, of the stated sizes.
        let count = unsafe { libc::syscall(SYS_LISTMOUNT, &raw const request, ids.as_mut_ptr(), ids.len(), 0) };
        let Some(listed) = usize::try_from(count).ok().and_then(|count| ids.get(..count)) else { return false };
        let Some(&newest) = listed.last() else { return found == 1 };
        let is_of_it = |id: &&u64| answer.ask(**id, DEVICE) && makedev(answer.major, answer.minor) == device;
        found += listed.iter().filter(is_of_it).count();
        last = newest;
    }
}

/// `None` if this kernel cannot say it all, or it does not fit.
pub(super) fn entry_of(file: BorrowedFd<'_>) -> Option<Entry> {
    let found = statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, UNIQUE_ID).ok()?;
    let mut answer = Answer::new();
    if !answer.ask(found.stx_mnt_id, BASICS | OPTIONS) {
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
        attributes: answer.attributes & !libc::MOUNT_ATTR_IDMAP,
        fs_type: name(answer.fs_type)?.into(),
        source: None,
        options: split_options(string(answer.options)?),
    })
}
