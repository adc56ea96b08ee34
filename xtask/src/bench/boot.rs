//! What the lab adds to a boot.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Result, ensure};

use super::timing::{median, time};
use super::virtme::Virtme;
use crate::arch::Arch;
use crate::cargo;
use crate::kernel::Kernel;
use crate::kernel::build::Own;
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
    initramfs.copy(&crate::vm::rootfs::busybox(Arch::X86_64)?, Path::new("/busybox"))?;
    let machine = Machine {
        arch: Arch::X86_64,
        image: &Kernel::Patched.image(Arch::X86_64, &Own::default())?,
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

    let virtme = Virtme::unpack()?;
    let bare = || {
        let (seconds, console) = time(machine.command().args(["-serial", "stdio"]))?;
        ensure!(console.contains("Power down"), "the bare boot did not power off:\n{console}");
        Ok(seconds)
    };
    let subjects: [(&str, &dyn Fn() -> Result<f64>); 3] = [
        ("bare QEMU", &bare),
        ("cargo xtask vm -- true", &|| Ok(time(cargo::command().args(["xtask", "vm", "--", "true"]))?.0)),
        ("vng --exec true", &|| Ok(time(&mut virtme.boot(&machine.image.bzimage)?)?.0)),
    ];
    let mut times = subjects.map(|_| Vec::new());
    for round in 0..=ROUNDS {
        for ((_, boot), times) in subjects.iter().zip(&mut times) {
            // The first round warms the caches.
            times.extend(Some(boot()?).filter(|_| round > 0));
        }
    }
    let medians = times.map(median);
    println!("Seconds under {}, as the median of {ROUNDS} alternating boots, and the ratio:", qemu::accelerator(false));
    for ((label, _), seconds) in subjects.iter().zip(medians) {
        println!("{label:<24}{seconds:>6.2}{:>6.2}", seconds / medians[0]);
    }
    Ok(())
}
