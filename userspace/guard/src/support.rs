//! Whether this kernel can run the guard.

use std::fs;

use isons_bpf::LockedDown;
use isons_ebpf_common::Offsets;
use isons_sys::btf::{BtfError, KernelTypes};
use isons_sys::lsm::Modules;

use crate::{Error, Result, offsets};

const SCOUTS_HOOK: &str = "bpf_lsm_file_ioctl";

/// What the kernel lacks.
#[derive(Debug, thiserror::Error)]
pub enum Unsupported {
    /// Its types cannot be read, or lack a field.
    #[error(transparent)]
    Btf(BtfError),
    /// It has no BPF security module.
    #[error("this kernel was built without the BPF security module (BPF LSM)")]
    NoLsm,
    /// It runs only these security modules. Empty if the list cannot be read.
    #[error("the BPF security module (BPF LSM) is not active; the active ones are `{0}`")]
    LsmInactive(String),
    /// It lacks this hook.
    #[error("this kernel has no function `{0}` for the guard to attach to")]
    NoAttachPoint(String),
    /// It lets no program read its memory.
    #[error(transparent)]
    LockedDown(#[from] LockedDown),
    /// There is nowhere to pin the guard.
    #[error("no BPF file system is mounted at /sys/fs/bpf")]
    NoBpffs,
    /// `kernel.ftrace_enabled` is 0.
    #[error("function tracing is switched off, so the guard's hooks do not run")]
    TracingOff,
    /// Early releases of Linux 6.1 skip even an LSM program while another task on that CPU is preempted in it.
    #[error("this kernel may skip the guard's program when it is busy")]
    SkipsPrograms,
    /// The guard proves itself with two namespaces of its own.
    #[error("the guard cannot try itself out: {0}")]
    NoNamespace(#[source] isons_sys::Error),
    /// The guard failed its trial in this way.
    #[error("the guard cannot judge how this kernel writes id maps: {0}")]
    Unproven(&'static str),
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
            Self::NoAttachPoint(_) => "use Linux 6.1 or later, built with CONFIG_BPF_LSM=y".into(),
            Self::LockedDown(_) => LockedDown::FIX.into(),
            Self::TracingOff => "run `sysctl kernel.ftrace_enabled=1`".into(),
            Self::SkipsPrograms => "update the kernel, within 6.1 or beyond".into(),
            Self::NoNamespace(_) => {
                "let root make user namespaces, as with `sysctl user.max_user_namespaces=65536`".into()
            }
            Self::Unproven(_) => "use a newer isons, or a kernel from 6.1 to 7.3".into(),
            Self::NoBpffs => "run `mount -t bpf bpf /sys/fs/bpf`".into(),
        }
    }
}

/// Looks for what the guard needs. Loads nothing, and needs no privilege; [`crate::prove`] goes on from here.
pub fn check_kernel() -> Result<(), Unsupported> {
    examine().map(drop)
}

pub(crate) fn examine() -> Result<Offsets, Unsupported> {
    let types = KernelTypes::load().map_err(Unsupported::Btf)?;
    if !types.has_function("bpf_lsm_capable") {
        return Err(Unsupported::NoLsm);
    }
    // With no list to read there is no telling, until the guard's test write goes unseen.
    if let Some(active) = Modules::active().filter(|active| !active.has_bpf()) {
        return Err(Unsupported::LsmInactive(active.to_string()));
    }
    if !types.has_function(SCOUTS_HOOK) {
        return Err(Unsupported::NoAttachPoint(SCOUTS_HOOK.into()));
    }
    // The change that exempted LSM programs split this function in two.
    if types.has_function("__bpf_prog_enter") && !types.has_function("__bpf_prog_enter_recur") {
        return Err(Unsupported::SkipsPrograms);
    }
    isons_bpf::check_lockdown()?;
    if !isons_bpf::has_file_system() {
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

/// Fails unless this process has CAP_SYS_ADMIN in the initial user namespace.
pub(crate) fn require_root() -> Result<()> {
    use std::os::unix::fs::MetadataExt;

    const CAP_SYS_ADMIN: u8 = 21;

    let capable = isons_sys::credentials::has_capability(CAP_SYS_ADMIN);
    let nested = fs::metadata("/proc/self/ns/user").is_ok_and(|ns| ns.ino() != isons_sys::ns::INITIAL_INODE);
    if capable && !nested && nix::unistd::geteuid().is_root() { Ok(()) } else { Err(Error::NotRoot) }
}
