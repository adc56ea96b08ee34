//! What the lab adds to a boot.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Result, ensure};

use super::timing::{median, time};
use crate::cargo;
use crate::kernel::Kernel;
use crate::vm::initramfs::Initramfs;
use crate::vm::qemu::{self, Machine};

const ROUNDS: usize = 7;

pub(super) fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let init = scratch.path().join("init");
    fs::write(&init, "#!/busybox sh\n/busybox poweroff -f\n")?;
    fs::set_permissions(&init, fs::Permissions::from_mode(0o755))?;
    let mut initramfs = Initramfs::default();
    initramfs.copy(&init, Path::new("/init"))?;
    initramfs.copy(&crate::vm::rootfs::busybox()?, Path::new("/busybox"))?;
    let machine = Machine {
        image: &Kernel::Patched.image(None)?,
        initramfs: &initramfs.write()?,
        disks: Vec::new(),
        lasting_disk: None,
        append: "",
        memory_mib: 1024,
        cpus: crate::vm::DEFAULT_CPUS,
        parallel: false,
        icount: false,
        shares: &[],
        further_args: &[],
    };

    let lab = || time(cargo::command().args(["xtask", "vm", "--", "true"]));
    lab()?;
    let (mut bare_times, mut lab_times) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let (seconds, console) = time(machine.command().args(["-serial", "stdio"]))?;
        ensure!(console.contains("Power down"), "the bare boot did not power off:\n{console}");
        bare_times.push(seconds);
        lab_times.push(lab()?.0);
    }
    let [bare, lab] = [bare_times, lab_times].map(median);
    println!("median of {ROUNDS} alternating boots under {}", qemu::accelerator(false));
    println!("bare QEMU {bare:.2} s, `cargo xtask vm -- true` {lab:.2} s, ratio {:.2}", lab / bare);
    Ok(())
}
