//! Debian's virtme-ng, as a yardstick for the lab's boot.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::apt;
use crate::arch::Arch;
use crate::setup::{self, Need};
use crate::vm::{DEFAULT_CPUS, qemu, share};

pub(super) struct Virtme {
    root: PathBuf,
    /// Holds the virtiofsd that it finds on PATH, and stands in for the home directory.
    scratch: TempDir,
}

impl Virtme {
    /// Debian 12 lacks it, so trixie's runs from the cache.
    pub(super) fn unpack() -> Result<Self> {
        setup::need(&[Need::VIRTME])?;
        let (root, scratch) = (apt::unpacked(Arch::X86_64, &["virtme-ng/trixie"])?, tempfile::tempdir()?);
        let server = share::virtiofsd()?;
        let words = [server.get_program()].into_iter().chain(server.get_args());
        let words: Vec<_> = words.map(|word| format!("'{}'", word.to_string_lossy().replace('\'', r"'\''"))).collect();
        // Its guest's root is this machine's, so the server must refuse writes.
        let wrapper = scratch.path().join("virtiofsd");
        fs::write(&wrapper, format!("#!/bin/sh\n{} --readonly \"$@\"\n", words.join(" ")))?;
        fs::set_permissions(wrapper, fs::Permissions::from_mode(0o755))?;
        Ok(Self { root, scratch })
    }

    /// Boots `kernel` to run `true`, with the CPUs and memory of the lab's guest.
    pub(super) fn boot(&self, kernel: &Path) -> Result<Command> {
        let system = std::env::var_os("PATH").unwrap_or_default();
        let ours = [self.scratch.path().to_owned(), self.root.join("usr/bin")];
        let mut vng = Command::new(self.root.join("usr/bin/vng"));
        vng.env("PATH", std::env::join_paths(ours.into_iter().chain(std::env::split_paths(&system)))?);
        vng.env("PYTHONPATH", self.root.join("usr/lib/python3/dist-packages")).env("HOME", self.scratch.path());
        vng.current_dir("/").arg("--run").arg(kernel).args(["--memory=1G", &format!("--cpus={DEFAULT_CPUS}")]);
        vng.args((qemu::accelerator(false) != "kvm").then_some("--disable-kvm"));
        vng.args(["--append", qemu::FOR_VIRTIOFS, "--exec=true"]);
        Ok(vng)
    }
}
