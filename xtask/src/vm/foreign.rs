//! Running an arm64 system's own programs on this machine, which installing its packages takes.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::apt;
use crate::arch::Arch;
use crate::process::{Run, privileged};

/// How to tell an arm64 program, as binfmt_misc takes it: by the ELF header's class, byte order and machine.
const MAGIC: &str = r"\x7fELF\x02\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\xb7\x00";
const MASK: &str = r"\xff\xff\xff\xff\xff\xff\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff";
const BINFMT: &str = "/proc/sys/fs/binfmt_misc";

/// A user namespace with a binfmt_misc of its own, so that the system's stays as it is. It ends when this is dropped.
pub(super) struct Emulation {
    holder: Child,
    pid: String,
}

impl Emulation {
    /// `None` where the system runs such programs already.
    pub(super) fn start() -> Result<Option<Self>> {
        if Path::new(BINFMT).join("qemu-aarch64").exists() {
            return Ok(None);
        }
        let emulator = apt::unpacked(Arch::X86_64, &["qemu-user/trixie"])?.join("usr/bin/qemu-aarch64");
        let mut holder = privileged("unshare")?;
        holder
            .args(["--user", "--mount", "sh", "-c", "echo $$; exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut holder = holder.spawn().context("cannot run unshare")?;
        let pid = holder.stdout.take().and_then(|stdout| BufReader::new(stdout).lines().next()?.ok());
        let emulation = Self { holder, pid: pid.unwrap_or_default() };
        ensure!(!emulation.pid.is_empty(), "cannot make a user namespace");

        let map = "for map in uid_map gid_map; do /bin/echo 0 0 4294967295 > /proc/$1/$map; done";
        privileged("sh")?.args(["-ec", map, "sh", &emulation.pid]).read()?;
        let rule = format!(":qemu-aarch64:M::{MAGIC}:{MASK}:{}:F", emulator.display());
        let register = format!(r#"mount -t binfmt_misc none {BINFMT}; printf %s "$1" > {BINFMT}/register"#);
        emulation.command("sh")?.args(["-ec", &register, "sh", &rule]).read().context(
            "cannot run arm64 programs: before Linux 6.7 that takes the package qemu-user-static or qemu-user-binfmt",
        )?;
        Ok(Some(emulation))
    }

    /// `program`, as root in that namespace.
    pub(super) fn command(&self, program: &str) -> Result<Command> {
        let mut command = privileged("nsenter")?;
        command.args(["--user", "--mount", "--target", &self.pid, program]);
        Ok(command)
    }
}

impl Drop for Emulation {
    fn drop(&mut self) {
        // This closes its stdin first.
        let _ = self.holder.wait();
    }
}
