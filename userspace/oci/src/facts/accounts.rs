//! The ids that a container's own passwd, group, subuid and subgid name. Those files are untrusted.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, ensure};
use isons_idmap::subid::SubidFile;
use isons_idmap::{Gids, IdKind, IdRange, IdSet, Inside, Uids};
use isons_sys::inode::link_to;
use nix::libc::{O_NOATIME, O_NONBLOCK};
use rustix::fs::FileType;

use super::Owners;

/// Some 200,000 accounts.
const MAX_MIB: i64 = 16;

#[derive(Debug, Default)]
pub(crate) struct Accounts {
    pub(crate) ids: Owners,
    pub(crate) subuids: IdSet<Uids, Inside>,
    pub(crate) subgids: IdSet<Gids, Inside>,
}

impl Accounts {
    /// `open` finds a path as the container will, and opens it with `O_PATH`.
    pub(crate) fn read(open: impl Fn(&str) -> Option<OwnedFd>) -> Result<Self> {
        let read = |path| open(path).map_or(Ok(Vec::new()), |file| contents(&file, path));
        let passwd = read("/etc/passwd")?;
        let group = read("/etc/group")?;
        let uids = column(&passwd, 2).collect();
        let gids = column(&passwd, 3).chain(column(&group, 2)).collect();
        let subuids = delegated(read("/etc/subuid")?);
        let subgids = delegated(read("/etc/subgid")?);
        Ok(Self { ids: Owners { uids, gids }, subuids, subgids })
    }
}

/// Nothing, unless it is a regular file that can be read: opening a device could act on the host, and a FIFO would wait.
fn contents(file: &OwnedFd, path: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Ok(status) = rustix::fs::fstat(file)
        && FileType::from_raw_mode(status.st_mode).is_file()
    {
        ensure!(status.st_size <= MAX_MIB << 20, "the container's {path} is larger than the limit of {MAX_MIB} MiB");
        let opened = File::options().read(true).custom_flags(O_NONBLOCK | O_NOATIME).open(link_to(file));
        // What the host's root cannot read, as on NFS, names no id.
        let _ = opened.and_then(|opened| opened.take(status.st_size as u64).read_to_end(&mut bytes));
    }
    Ok(bytes)
}

/// The numbers in one field of the lines that are no comments.
fn column(bytes: &[u8], index: usize) -> impl Iterator<Item = u32> {
    let lines = bytes.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii_start().starts_with(b"#"));
    let fields = lines.filter_map(move |line| line.split(|&byte| byte == b':').nth(index));
    fields.filter_map(|field| str::from_utf8(field).ok()?.trim().parse().ok())
}

fn delegated<K: IdKind>(bytes: Vec<u8>) -> IdSet<K, Inside> {
    SubidFile::<K>::new(bytes).entries().filter_map(|entry| entry.range()).map(IdRange::cast).collect()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::files::open_path;

    fn read(fill: impl FnOnce(&std::path::Path)) -> Result<Accounts> {
        let etc = tempfile::tempdir().unwrap();
        fill(etc.path());
        Accounts::read(|path| open_path(etc.path().join(path.strip_prefix("/etc/").unwrap())).ok())
    }

    #[test]
    fn every_id_is_found_among_lines_that_name_none() {
        let accounts = read(|etc| {
            let passwd = b"\xef\xbb\xbfa:x:5:6::/:\r\n# b:x:7:8\n+::::::\n\xff:x:900000:-1\nc:x:4294967296:9";
            fs::write(etc.join("passwd"), passwd).unwrap();
            fs::write(etc.join("group"), "g:x:70\r\n").unwrap();
            fs::write(etc.join("subuid"), "a:0x10:4\nbroken\nb:4294967296:99\n").unwrap();
        });
        let Accounts { ids, subuids, subgids } = accounts.unwrap();
        assert_eq!(ids, Owners { uids: [5, 900_000].into(), gids: [6, 9, 70].into() });
        assert_eq!((subuids.stretches(), subgids.total()), (&[IdRange::constant(16, 4)][..], 0));
    }

    #[test]
    fn a_fifo_is_not_opened_and_a_huge_file_is_not_read() {
        let with_a_fifo = read(|etc| nix::unistd::mkfifo(&etc.join("passwd"), nix::sys::stat::Mode::S_IRWXU).unwrap());
        assert_eq!(with_a_fifo.unwrap().ids, Owners::default());
        let huge = read(|etc| File::create(etc.join("group")).unwrap().set_len(1 << 40).unwrap());
        assert!(huge.unwrap_err().to_string().contains("/etc/group is larger than the limit of 16 MiB"));
    }
}
