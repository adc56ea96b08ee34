//! What is mounted where: /proc/PID/mountinfo, and `statmount` for a single mount.

mod statmount;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use rustix::fs::{AtFlags, StatxAttributes, StatxFlags, makedev, statx};

pub use self::statmount::is_mounted_once;
use crate::error::to_nix;
use crate::{Call, Result};

/// One mount.
#[derive(Debug)]
pub struct Entry {
    /// As `statx` reports it for a file on the mount.
    pub id: u64,
    /// The id of the mount that it is attached to.
    pub parent: u64,
    /// The file system, as in `st_dev`.
    pub device: u64,
    /// The directory that is mounted, within its file system.
    pub root: PathBuf,
    /// Where it is mounted.
    pub mount_point: PathBuf,
    /// The mount's own flags, as `MOUNT_ATTR_*`, without that of an idmap.
    pub attributes: u64,
    /// Such as `overlay`. It may lack the part after a dot, as in `fuse.sshfs`.
    pub fs_type: OsString,
    /// What its mounter called it. [`entry_of`] may not know.
    pub source: Option<OsString>,
    /// The file system's own options, each `key` or `key=value`.
    pub options: Vec<OsString>,
}

/// The caller's mounts.
pub fn read() -> Result<Vec<Entry>> {
    of_process("/proc/self".as_ref())
}

/// The mount that `file` lies on, which must be one of the caller's. Its file system is not asked, and from Linux 6.11
/// on no other mount is looked at.
pub fn entry_of(file: impl AsFd) -> Result<Entry> {
    let file = file.as_fd();
    if let Some(entry) = statmount::entry_of(file) {
        return Ok(entry);
    }
    let id = Position::of(file)?.mount;
    read()?.into_iter().find(|entry| entry.id == id).ok_or(Errno::ENOENT).to("find a file's mount")
}

/// Where a file is among the mounts.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    /// As [`Entry::id`].
    pub mount: u64,
    /// As [`Entry::device`], if the file is a directory.
    pub device: u64,
    /// The file's own number.
    pub inode: u64,
    /// Whether the file is the root of that mount.
    pub is_top: bool,
}

impl Position {
    /// Asks no file system, so it never waits for a server.
    pub fn of(file: impl AsFd) -> Result<Self> {
        // These come unasked, and FUSE tells a stranger nothing who asks for more.
        let found = statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
        let found = found.map_err(to_nix).to("find a file's mount")?;
        Ok(Self {
            mount: found.stx_mnt_id,
            device: makedev(found.stx_dev_major, found.stx_dev_minor),
            inode: found.stx_ino,
            is_top: found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
        })
    }
}

/// The mounts that the process with this directory in /proc can see.
pub fn of_process(proc_dir: &Path) -> Result<Vec<Entry>> {
    let path = proc_dir.join("mountinfo");
    File::open(&path).and_then(read_from).to(format_args!("read {}", path.display()))
}

pub(crate) fn read_from(mut mountinfo: File) -> io::Result<Vec<Entry>> {
    let mut text = Vec::new();
    mountinfo.read_to_end(&mut text)?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

fn parse(line: &[u8]) -> Option<Entry> {
    let mut fields = line.split(|&byte| byte == b' ');
    let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
    let parent = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
    let (major, minor) = str::from_utf8(fields.next()?).ok()?.split_once(':')?;
    let device = makedev(major.parse().ok()?, minor.parse().ok()?);
    let root = unescape(fields.next()?).into();
    let mount_point = unescape(fields.next()?).into();
    let attributes = attributes(fields.next()?);
    let mut fields = fields.skip_while(|field| field != b"-");
    let fs_type = unescape(fields.nth(1)?);
    let source = fields.next().map(unescape);
    let options = split_options(fields.next().unwrap_or_default());
    Some(Entry { id, parent, device, root, mount_point, attributes, fs_type, source, options })
}

fn attributes(text: &[u8]) -> u64 {
    let add = |flags, name: &[u8]| match name {
        b"ro" => flags | libc::MOUNT_ATTR_RDONLY,
        b"nosuid" => flags | libc::MOUNT_ATTR_NOSUID,
        b"nodev" => flags | libc::MOUNT_ATTR_NODEV,
        b"noexec" => flags | libc::MOUNT_ATTR_NOEXEC,
        b"nodiratime" => flags | libc::MOUNT_ATTR_NODIRATIME,
        b"nosymfollow" => flags | libc::MOUNT_ATTR_NOSYMFOLLOW,
        b"noatime" => flags & !libc::MOUNT_ATTR__ATIME | libc::MOUNT_ATTR_NOATIME,
        b"relatime" => flags & !libc::MOUNT_ATTR__ATIME | libc::MOUNT_ATTR_RELATIME,
        _ => flags,
    };
    text.split(|&byte| byte == b',').fold(libc::MOUNT_ATTR_STRICTATIME, add)
}

fn split_options(text: &[u8]) -> Vec<OsString> {
    // An SELinux context keeps its commas, between quotes.
    let mut quoted = false;
    let options = text.split(|&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    });
    options.map(unescape).collect()
}

/// Undoes the kernel's `\040` escapes.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        let byte;
        (byte, field) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes),
        };
        bytes.push(byte);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_may_hold_any_byte() {
        let mount = parse(b"40 25 0:4 user:[4026532841] /a\\040b\\012\\134\xff rw shared:1 - nsfs nsfs rw").unwrap();
        assert_eq!(mount.root, Path::new("user:[4026532841]"));
        assert_eq!(mount.mount_point.into_os_string().into_vec(), b"/a b\n\\\xff");
        assert_eq!(mount.fs_type, "nsfs");
    }

    #[test]
    fn an_option_may_hold_a_comma() {
        let line = br#"40 25 0:4 / /a\040b rw shared:1 - overlay none rw,context="s0:c1,c2",upperdir=/x\054y"#;
        let entry = parse(line).unwrap();
        assert_eq!((entry.id, entry.device, entry.mount_point.to_str()), (40, makedev(0, 4), Some("/a b")));
        assert_eq!(entry.options, ["rw", r#"context="s0:c1,c2""#, "upperdir=/x,y"]);
    }
}
