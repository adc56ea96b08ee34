//! The flags that a mount's options ask for.

use nix::libc;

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

/// runc gives each of these the kernel's default.
const RESETS_ACCESS_TIMES: [&str; 3] = ["ratime", "rnorelatime", "rnostrictatime"];

/// What to set on a mount alone, and on it with all below it. The host's own flags are never lifted.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Flags {
    top: Set,
    recursive: Set,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Set {
    /// `MOUNT_ATTR_*`.
    pub(crate) flags: u64,
    pub(crate) atime: Option<u64>,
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
    pub(crate) fn of<'a>(options: impl IntoIterator<Item = &'a str>) -> Self {
        let mut flags = Self::default();
        for option in options {
            flags.top.add(option);
            flags.recursive.add(option.strip_prefix('r').unwrap_or_default());
            if RESETS_ACCESS_TIMES.contains(&option) {
                flags.recursive.atime = Some(libc::MOUNT_ATTR_RELATIME);
            }
        }
        // runc's remount then names an access time, and so gets the kernel's default for the rest.
        if flags.top.flags & libc::MOUNT_ATTR_NODIRATIME != 0 {
            flags.top.atime.get_or_insert(libc::MOUNT_ATTR_RELATIME);
        }
        flags
    }

    pub(super) fn is_read_only(&self) -> bool {
        (self.top.flags | self.recursive.flags) & libc::MOUNT_ATTR_RDONLY != 0
    }

    /// Each with whether it is recursive.
    pub(crate) fn sets(&self) -> impl Iterator<Item = (&Set, bool)> {
        [(&self.recursive, true), (&self.top, false)].into_iter().filter(|(set, _)| **set != Set::default())
    }
}

/// The option for the top mount alone, if `option` is one of the flags or its recursive form.
pub(super) fn for_the_top(option: &str) -> Option<&str> {
    let names = SWITCHES.iter().flat_map(|&(on, off, _)| [on, off]).chain(ACCESS_TIMES.map(|(name, _)| name));
    names.into_iter().find(|&name| name == option || Some(name) == option.strip_prefix('r'))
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
