//! QEMU's command line.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use isons_guest_init::MARK;

use super::share::Share;
use crate::arch::Arch;
use crate::kernel::Image;
use crate::process::Run;
use crate::{cache, process};

/// Any oops or warning becomes a panic, and a panic ends QEMU. The timer check fails on a busy host.
const KERNEL_ARGS: &str = "loglevel=5 panic=-1 oops=panic panic_on_warn=1 no_timer_check nokaslr \
                           systemd.show_status=error systemd.mask=getty.target";

/// virtiofsd fills pages behind the emulator's back, which then runs the code that they held before. A kernel that
/// clears each page first makes the emulator forget that code.
pub(crate) const FOR_VIRTIOFS: &str = "init_on_alloc=1";

pub(crate) struct Machine<'a> {
    pub(crate) arch: Arch,
    pub(crate) image: &'a Image,
    pub(crate) initramfs: &'a File,
    /// Disk images. The guest's writes to them are thrown away.
    pub(crate) disks: Vec<PathBuf>,
    /// The one among them whose writes are kept.
    pub(crate) lasting_disk: Option<&'a Path>,
    pub(crate) append: &'a str,
    pub(crate) memory_mib: u32,
    pub(crate) cpus: u8,
    /// Whether emulated CPUs run at the same time.
    pub(crate) parallel: bool,
    pub(crate) icount: bool,
    pub(crate) shares: &'a [Share],
    pub(crate) further_args: &'a [OsString],
}

/// `kvm` or `tcg`.
pub(crate) fn accelerator(icount: bool) -> &'static str {
    // Some nested hosts let /dev/kvm be opened, and their guests then hang. Their CPUs lack these flags.
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let can_virtualise = cpuinfo.split_whitespace().any(|flag| flag == "vmx" || flag == "svm");
    let usable = can_virtualise && File::options().read(true).write(true).open("/dev/kvm").is_ok();
    if usable && !icount { "kvm" } else { "tcg" }
}

/// Parallel x86 CPUs can crash while the kernel patches its code, and most of that happens during the boot.
pub(super) fn wakes_cpus_late(arch: Arch, parallel: bool) -> bool {
    parallel && arch == Arch::X86_64
}

impl Machine<'_> {
    /// QEMU with no console and no ports yet.
    pub(crate) fn command(&self) -> Command {
        let mut qemu = process::tethered(self.arch.qemu());
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none"]);
        let machine = match self.arch {
            // The default machine routes each PCI interrupt by a loop in ACPI, which under KASAN takes 30 seconds.
            Arch::X86_64 => "q35,sata=off",
            Arch::Arm64 => "virt,gic-version=3",
        };
        qemu.args(["-machine", machine, "-m", &self.memory_mib.to_string()]);
        self.add_processor(&mut qemu);
        self.add_kernel(&mut qemu);
        for disk in &self.disks {
            let writes = if self.lasting_disk == Some(disk) { "cache=unsafe" } else { "snapshot=on" };
            qemu.args(["-drive", &format!("file={},format=raw,if=virtio,{writes}", option_value(disk))]);
        }
        qemu.args(self.further_args);
        qemu
    }

    /// Covers QEMU's version and arguments, and the files that those name.
    pub(super) fn digest(&self) -> Result<String> {
        let initramfs = self.initramfs_path();
        let mut inputs = vec![fs::read(&initramfs)?, fs::read(&self.image.bzimage)?];
        inputs.push(Command::new(self.arch.qemu()).arg("--version").read()?.into());
        let command = self.command();
        inputs.extend(command.get_args().filter(|word| *word != &*initramfs).map(|word| word.as_bytes().into()));
        // A disk is too large to read, and is never changed in place.
        for disk in &self.disks {
            inputs.push(format!("{:?}", disk.metadata()?.modified()?).into());
        }
        Ok(cache::key(inputs))
    }

    fn initramfs_path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.initramfs.as_raw_fd())
    }

    fn add_processor(&self, qemu: &mut Command) {
        let cpus = self.cpus.to_string();
        let model = match self.arch {
            // Later models sign their pointers, which the emulator does slowly.
            Arch::Arm64 => "neoverse-n1",
            Arch::X86_64 if self.icount => "max",
            // The emulator is slow at five-level page tables, and runs `rep movsb` a byte at a time.
            // With FSRM but no ERMS, Linux 6.1 hangs in `memmove`.
            Arch::X86_64 => "max,la57=off,erms=off,fsrm=off",
        };
        if self.icount {
            qemu.args(["-accel", "tcg", "-cpu", model, "-smp", "1", "-icount", "shift=0,sleep=off"]);
        } else if !self.arch.is_foreign() && accelerator(false) == "kvm" {
            qemu.args(["-accel", "kvm", "-cpu", "host", "-smp", &cpus]);
        } else {
            // The kernel patches its code through a passing `int3`. With a thread for each CPU, QEMU can translate
            // that byte just before it is replaced, and keep the translation: the guest dies of `Oops: int3`.
            qemu.args(["-accel", if self.parallel { "tcg,thread=multi" } else { "tcg,thread=single" }]);
            qemu.args(["-cpu", model, "-smp", &cpus]);
        }
    }

    fn add_kernel(&self, qemu: &mut Command) {
        qemu.arg("-kernel").arg(&self.image.bzimage);
        qemu.args(["-initrd", &self.initramfs_path()]);
        // Mitigations protect nothing in a throwaway guest, but they belong in an instruction count.
        let mitigations = if self.icount { "" } else { "mitigations=off" };
        let cpus = if wakes_cpus_late(self.arch, self.parallel) { "maxcpus=1" } else { "" };
        let console = if self.arch == Arch::Arm64 { "ttyAMA0" } else { "ttyS0" };
        let shares = if self.shares.is_empty() { "" } else { FOR_VIRTIOFS };
        // The kernel overwrites the archive before it frees it, which is worth the time only if memory is short.
        let is_small = self.initramfs.metadata().is_ok_and(|file| file.len() >> 20 < u64::from(self.memory_mib / 32));
        let archive = if is_small { "retain_initrd" } else { "" };
        let ours = format!("console={console} {KERNEL_ARGS} {mitigations} {cpus} {shares} {archive}");
        qemu.args(["-append", &format!("{ours} {MARK} {}", self.append)]);
    }
}

/// Connects the character device `id` to the listening socket at `path`.
pub(super) fn add_socket(qemu: &mut Command, id: &str, path: &Path) {
    qemu.args(["-chardev", &format!("socket,id={id},path={}", option_value(path))]);
}

/// Makes QEMU wait for gdb, and returns the command that attaches it.
pub(super) fn add_gdb(qemu: &mut Command, machine: &Machine<'_>) -> String {
    const ADDRESS: &str = "127.0.0.1:1234";
    qemu.args(["-S", "-gdb", &format!("tcp:{ADDRESS}")]);
    let symbols = machine.image.vmlinux.as_ref().map(|path| format!(" {}", path.display())).unwrap_or_default();
    format!("{}{symbols} -ex 'target remote {ADDRESS}'", machine.arch.debugger().0)
}

fn option_value(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
