//! Whether this kernel can run the guard.

use std::fs;

use isons_ebpf_common::Offsets;
use isons_sys::btf::{BtfError, KernelTypes};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::load::{HOOKS, LOCATE};
use crate::{Error, Result, offsets};

/// What the kernel lacks.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Unsupported {
    #[error(transparent)]
    Btf(BtfError),
    #[error("this kernel was built without the BPF security module (BPF LSM)")]
    NoLsm,
    #[error("the BPF security module (BPF LSM) is not active; the active ones are `{0}`")]
    LsmInactive(String),
    #[error("this kernel has no function `{0}` for the guard to attach to")]
    NoAttachPoint(String),
    #[error("no BPF file system is mounted at /sys/fs/bpf")]
    NoBpffs,
    #[error("function tracing is switched off, so the guard's hooks do not run")]
    TracingOff,
}

impl Unsupported {
    /// What an administrator can do about it.
    pub fn fix(&self) -> String {
        match self {
            Self::Btf(BtfError::Read(_)) => "use a kernel built with CONFIG_DEBUG_INFO_BTF=y, and mount /sys".into(),
            Self::Btf(_) => {
                "the guard needs Linux 6.1 or later with CONFIG_CGROUPS=y; a later kernel may need a newer isons".into()
            }
            Self::NoLsm => "use a kernel built with CONFIG_BPF_LSM=y".into(),
            Self::LsmInactive(active) if active.is_empty() => "add `bpf` to the boot option `lsm=`, and reboot".into(),
            Self::LsmInactive(active) => format!("boot with the option `lsm={active},bpf`"),
            Self::NoAttachPoint(_) => "use Linux 6.1 or later, built with CONFIG_USER_NS=y and without LTO".into(),
            Self::TracingOff => "run `sysctl kernel.ftrace_enabled=1`".into(),
            Self::NoBpffs => "run `mount -t bpf bpf /sys/fs/bpf`".into(),
        }
    }
}

/// Looks for what the guard needs. Loads nothing, and needs no privilege.
pub fn check_kernel() -> Result<(), Unsupported> {
    examine().map(drop)
}

pub(crate) fn examine() -> Result<Offsets, Unsupported> {
    let types = KernelTypes::load().map_err(Unsupported::Btf)?;
    if !types.has_function("bpf_lsm_capable") {
        return Err(Unsupported::NoLsm);
    }
    // Without securityfs there is no telling, until the guard's test write goes unseen.
    if let Some(active) = active_lsms().filter(|active| !active.split(',').any(|lsm| lsm == "bpf")) {
        return Err(Unsupported::LsmInactive(active));
    }
    let mut functions = HOOKS.iter().chain([&LOCATE]).map(|hook| hook.kernel_function());
    if let Some(missing) = functions.find(|function| !types.has_function(function)) {
        return Err(Unsupported::NoAttachPoint(missing));
    }
    if !statfs("/sys/fs/bpf").is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC) {
        return Err(Unsupported::NoBpffs);
    }
    if tracing_is_off() {
        return Err(Unsupported::TracingOff);
    }
    offsets::read(&types).map_err(Unsupported::Btf)
}

/// Programs then attach without complaint, and are never called.
pub(crate) fn tracing_is_off() -> bool {
    fs::read_to_string("/proc/sys/kernel/ftrace_enabled").is_ok_and(|value| value.trim() == "0")
}

/// The active security modules, from securityfs or else from the last `lsm=` boot option.
pub(crate) fn active_lsms() -> Option<String> {
    if let Ok(active) = fs::read_to_string("/sys/kernel/security/lsm") {
        return Some(active.trim().to_owned());
    }
    let options = fs::read_to_string("/proc/cmdline").ok()?;
    let kernel_options = options.split_whitespace().take_while(|&option| option != "--");
    kernel_options.filter_map(|option| option.strip_prefix("lsm=")).last().map(str::to_owned)
}

/// Fails unless this process has CAP_SYS_ADMIN in the initial user namespace.
pub(crate) fn require_root() -> Result<()> {
    use std::os::unix::fs::MetadataExt;

    const CAP_SYS_ADMIN: u32 = 21;
    /// The kernel's `PROC_USER_INIT_INO`.
    const INITIAL_NAMESPACE: u64 = 0xefff_fffd;

    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let capable = effective.is_some_and(|capabilities| capabilities >> CAP_SYS_ADMIN & 1 == 1);
    let nested = fs::metadata("/proc/self/ns/user").is_ok_and(|ns| ns.ino() != INITIAL_NAMESPACE);
    if capable && !nested && nix::unistd::geteuid().is_root() { Ok(()) } else { Err(Error::NotRoot) }
}
