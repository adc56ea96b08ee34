//! The flags that a mount's options ask for.

use std::path::Path;

use anyhow::Result;
use isons_sys::remount;
use nix::libc;
use nix::sys::statvfs::{FsFlags, statvfs};

use super::stage::open_path;

/// Each option, its opposite, and the flag.
const SWITCHES: [(&str, &str, u64); 6] = [
    ("ro", "rw", libc::MOUNT_ATTR_RDONLY),
    ("nosuid", "suid", libc::MOUNT_ATTR_NOSUID),
    ("nodev", "dev", libc::MOUNT_ATTR_NODEV),
    ("noexec", "exec", libc::MOUNT_ATTR_NOEXEC),
    ("nodiratime", "diratime", libc::MOUNT_ATTR_NODIRATIME),
    ("nosymfollow", "symfollow", libc::MOUNT_ATTR_NOSYMFOLLOW),
];

/// These are locked with the rest, so crun must find them set already.
const ACCESS_TIMES: [(&str, u64); 3] = [
    ("relatime", libc::MOUNT_ATTR_RELATIME),
    ("noatime", libc::MOUNT_ATTR_NOATIME),
    ("strictatime", libc::MOUNT_ATTR_STRICTATIME),
];

/// What to set on a mount alone, and on it with all below it. The host's own flags are never lifted.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Flags {
    top: Set,
    recursive: Set,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Set {
    flags: u64,
    atime: Option<u64>,
}

impl Set {
    fn add(&mut self, option: &str) {
        for (on, off, flag) in SWITCHES {
            self.flags = if option == off { self.flags & !flag } else { self.flags | (u64::from(option == on) * flag) };
        }
        self.atime = ACCESS_TIMES.iter().find(|(name, _)| *name == option).map(|(_, mode)| *mode).or(self.atime);
    }
}

impl Flags {
    /// A later option overrides an earlier one. An `r` in front makes one recursive.
    pub(super) fn of<'a>(options: impl IntoIterator<Item = &'a str>) -> Self {
        let mut flags = Self::default();
        for option in options {
            flags.top.add(option);
            flags.recursive.add(option.strip_prefix('r').unwrap_or_default());
        }
        flags
    }

    pub(super) fn is_read_only(&self) -> bool {
        (self.top.flags | self.recursive.flags) & libc::MOUNT_ATTR_RDONLY != 0
    }

    pub(super) fn apply(&self, mount: &Path) -> Result<()> {
        for (set, recursive) in [(&self.recursive, true), (&self.top, false)] {
            if *set != Set::default() {
                remount::set_flags(open_path(mount)?, set.flags, set.atime, recursive)?;
            }
        }
        Ok(())
    }
}

/// The options among `ro`, `nosuid`, `nodev` and `noexec` that the mount at `path` has.
pub(super) fn present(path: &Path) -> Result<impl Iterator<Item = &'static str>> {
    let flags = statvfs(path)?.flags();
    let all = [FsFlags::ST_RDONLY, FsFlags::ST_NOSUID, FsFlags::ST_NODEV, FsFlags::ST_NOEXEC];
    Ok(all.into_iter().zip(SWITCHES).filter(move |(flag, _)| flags.contains(*flag)).map(|(_, (name, ..))| name))
}

/// Whether the mount at `path`, or one that a directory may have below it, has a flag to lock.
pub(super) fn may_have_any(path: &Path) -> Result<bool> {
    Ok(path.is_dir() || present(path)?.next().is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_options_win_and_recursive_ones_stand_apart() {
        let flags = Flags::of(["rbind", "ro", "nosuid", "rw", "rnodev", "noatime", "relatime"]);
        assert_eq!(flags.top, Set { flags: libc::MOUNT_ATTR_NOSUID, atime: Some(libc::MOUNT_ATTR_RELATIME) });
        assert_eq!(flags.recursive, Set { flags: libc::MOUNT_ATTR_NODEV, atime: None });
        assert!(!flags.is_read_only() && Flags::of(["rro"]).is_read_only());
    }
}
