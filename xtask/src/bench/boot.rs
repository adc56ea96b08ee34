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

/// On a shared machine one boot differs from the next by as much as the lab adds.
const LAB_ROUNDS: usize = 21;
const VIRTME_ROUNDS: usize = 3;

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
    let lab = || Ok(time(cargo::command().args(["xtask", "vm", "--", "true"]))?.0);
    let vng = || Ok(time(&mut virtme.boot(&machine.image.bzimage)?)?.0);

    println!("Medians under {}. Each boot follows a bare one, and has its ratio to that.", qemu::accelerator(false));
    println!("{:<24}{:>7}{:>9}{:>7}{:>7}  middle half", "", "boots", "seconds", "bare", "ratio");
    // The first run builds, and the second finds that nothing is left to build.
    lab().and_then(|_| lab())?;
    let compare = |label: &str, rounds: usize, boot: &dyn Fn() -> Result<f64>| {
        let pairs = (0..rounds).map(|_| Ok((bare()?, boot()?))).collect::<Result<Vec<_>>>()?;
        let (bare, own): (Vec<_>, Vec<_>) = pairs.iter().copied().unzip();
        let mut ratios: Vec<_> = pairs.iter().map(|(bare, own)| own / bare).collect();
        ratios.sort_by(f64::total_cmp);
        let [low, ratio, high] = [1, 2, 3].map(|quarters| ratios[rounds * quarters / 4]);
        println!("{label:<24}{rounds:>7}{:>9.2}{:>7.2}{ratio:>7.2}  {low:.2} to {high:.2}", median(own), median(bare));
        Ok(())
    };
    compare("cargo xtask vm -- true", LAB_ROUNDS, &lab)?;
    compare("vng --exec true", VIRTME_ROUNDS, &vng)
}
