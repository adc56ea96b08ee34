//! Which security modules the kernel runs.
//!
//! A kernel that has the BPF security module but does not run it accepts LSM programs, and never calls them.

use std::fmt::{self, Display};
use std::fs;
use std::os::fd::{AsFd, AsRawFd};

use isons_idmap::Printable;

use crate::mount::{Mount, Restrict};

/// The active security modules. It is shown as the boot option `lsm=` takes it.
#[derive(Clone, Debug)]
pub struct Modules(String);

impl Modules {
    /// The running kernel's modules: from securityfs, from a securityfs of our own that is attached nowhere, or
    /// else from the last `lsm=` boot option. `None` if none of those can be read.
    pub fn active() -> Option<Self> {
        let mounted = fs::read_to_string("/sys/kernel/security/lsm").ok();
        mounted.or_else(from_a_private_mount).or_else(from_the_boot_option).map(|list| Self::parse(&list))
    }

    /// Takes a list that is separated by commas.
    pub fn parse(list: &str) -> Self {
        Self(list.trim().to_owned())
    }

    /// Whether the BPF security module is among them.
    pub fn has_bpf(&self) -> bool {
        self.0.split(',').any(|module| module == "bpf")
    }
}

impl Display for Modules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable::new(&self.0).fmt(f)
    }
}

fn from_a_private_mount() -> Option<String> {
    let mount = Mount::new("securityfs", &[], Restrict::default()).ok()?;
    fs::read_to_string(format!("/proc/self/fd/{}/lsm", mount.as_fd().as_raw_fd())).ok()
}

fn from_the_boot_option() -> Option<String> {
    crate::boot::option("lsm")
}
