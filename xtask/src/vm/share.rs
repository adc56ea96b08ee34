//! Directories of the host that a guest mounts, through virtiofs.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::str::FromStr;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use isons_guest_init::SharedDirectory;
use nix::unistd::{getegid, geteuid};

use super::qemu;
use crate::arch::Arch;
use crate::{apt, process, setup};

/// Debian 12's own virtiofsd needs root and has no read-only mode, so trixie's runs, with trixie's libraries.
const PACKAGES: [&str; 5] =
    ["virtiofsd/trixie", "libc6/trixie", "libcap-ng0/trixie", "libgcc-s1/trixie", "libseccomp2/trixie"];

/// `HOST:GUEST[:ro]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Share {
    host: PathBuf,
    guest: PathBuf,
    read_only: bool,
}

impl FromStr for Share {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (paths, read_only) = text.strip_suffix(":ro").map_or((text, false), |paths| (paths, true));
        // Either name may hold colons, so the split is the first that leaves a directory of the host.
        let splits = || paths.match_indices(":/").map(|(colon, _)| (&paths[..colon], &paths[colon + 1..]));
        match splits().find(|(host, _)| Path::new(host).is_dir()).ok_or(splits().next()) {
            Ok((_, guest)) if Path::new(guest).parent().is_none() => Err("a share cannot be the guest's root".into()),
            Ok((host, guest)) => Ok(Self { host: host.into(), guest: guest.into(), read_only }),
            Err(Some((host, _))) => Err(format!("{host:?} is not a directory; --file copies a single file in")),
            Err(None) => Err("expected HOST:GUEST[:ro], where GUEST is a full path, as in results:/mnt/results".into()),
        }
    }
}

impl Share {
    /// What the guest is told of the share at this place in the list.
    pub(super) fn in_guest(&self, number: usize) -> SharedDirectory {
        SharedDirectory { tag: tag(number), at: self.guest.clone(), read_only: self.read_only }
    }
}

fn tag(number: usize) -> String {
    format!("share{number}")
}

/// A running virtiofsd, which ends when this is dropped.
pub(super) struct Server {
    child: Child,
    messages: File,
    _sockets: tempfile::TempDir,
}

impl Server {
    /// Starts a server for each share, and adds its device to `qemu`.
    pub(super) fn start_all(shares: &[Share], memory_mib: u32, qemu: &mut Command) -> Result<Vec<Self>> {
        if !shares.is_empty() {
            // The servers work directly on the guest's memory.
            let memory = format!("memory-backend-memfd,id=memory,size={memory_mib}M,share=on");
            qemu.args(["-object", &memory, "-machine", "memory-backend=memory"]);
        }
        let start = |(number, share): (usize, &Share)| {
            Self::start(share, &tag(number), qemu).with_context(|| format!("cannot share {}", share.host.display()))
        };
        shares.iter().enumerate().map(start).collect()
    }

    fn start(share: &Share, tag: &str, qemu: &mut Command) -> Result<Self> {
        let sockets = tempfile::tempdir()?;
        let socket = sockets.path().join("socket");
        let mut command = virtiofsd()?;
        command.arg("--shared-dir").arg(share.host.canonicalize()?).arg("--socket-path").arg(&socket);
        command.args(["--sandbox=none", "--inode-file-handles=never", "--log-level=error"]);
        command.args(share.read_only.then_some("--readonly"));
        if !geteuid().is_root() {
            // An ordinary user can create only files of their own.
            command.arg(format!("--translate-uid=squash-guest:0:{}:{}", geteuid(), u32::MAX));
            command.arg(format!("--translate-gid=squash-guest:0:{}:{}", getegid(), u32::MAX));
        }
        let messages = tempfile::tempfile()?;
        command.stdin(Stdio::null()).stdout(messages.try_clone()?).stderr(messages.try_clone()?);
        let mut server = Self { child: command.spawn().context("cannot run virtiofsd")?, messages, _sockets: sockets };
        server.await_socket(&socket)?;
        qemu::add_socket(qemu, tag, &socket);
        qemu.args(["-device", &format!("vhost-user-fs-pci,chardev={tag},tag={tag}")]);
        Ok(server)
    }

    fn await_socket(&mut self, socket: &Path) -> Result<()> {
        // The file exists a moment before the server listens, and the server takes only one connection.
        let is_listening = |line: &str| line.contains(" 00010000 ") && line.ends_with(&*socket.to_string_lossy());
        while !String::from_utf8_lossy(&std::fs::read("/proc/net/unix")?).lines().any(is_listening) {
            if let Some(status) = self.child.try_wait()? {
                let mut said = String::new();
                self.messages.rewind().and_then(|()| self.messages.read_to_string(&mut said))?;
                bail!("virtiofsd ended with {status}\n{}", said.trim_end());
            }
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // It ends by itself with QEMU, so it may be gone. It holds back no write.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) fn virtiofsd() -> Result<Command> {
    let packaged = Some(PathBuf::from("/usr/libexec/virtiofsd")).filter(|path| path.is_file());
    if setup::find_program("apt-get").is_none() {
        let program = setup::find_program("virtiofsd").or(packaged);
        return Ok(process::tethered(program.context("virtiofsd 1.13 or later is not on PATH")?));
    }
    let root = apt::unpacked(Arch::X86_64, &PACKAGES)?;
    let libraries = root.join("usr/lib/x86_64-linux-gnu");
    let mut command = process::tethered(libraries.join("ld-linux-x86-64.so.2"));
    command.arg("--library-path").arg(libraries).arg(root.join("usr/libexec/virtiofsd"));
    Ok(command)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_name_may_hold_colons() {
        let scratch = tempfile::tempdir().unwrap();
        let host = scratch.path().join("a:/b, c:ro");
        std::fs::create_dir_all(&host).unwrap();
        let parse = |rest| format!("{}{rest}", host.display()).parse::<Share>();
        assert_eq!(parse(":/x:/y:ro"), Ok(Share { host: host.clone(), guest: "/x:/y".into(), read_only: true }));
        assert_eq!(parse(":/ro"), Ok(Share { host: host.clone(), guest: "/ro".into(), read_only: false }));
    }

    #[test]
    fn a_wrong_share_is_told_what_is_wrong() {
        for (text, cause) in [("/", "expected"), ("/:mnt", "expected"), ("/:/", "root"), ("/dev/null:/x", "directory")]
        {
            assert!(text.parse::<Share>().unwrap_err().contains(cause), "{text}");
        }
    }
}
