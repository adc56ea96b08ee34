//! The kernel's package, as an administrator would use it.

use std::fs;

use anyhow::{Result, ensure};

use crate::cargo::{Profile, Programs};
use crate::kernel::modules::EARLY;
use crate::kernel::source::Source;
use crate::kernel::{Kernel, Linux, deb};
use crate::vm::{Guest, Rootfs, rootfs};

/// Installs the package, and does a boot loader's work: what the next boot needs before it has a disk goes to /out.
const INSTALL: &str = r#"
    apt-get install --yes /root/kernel.deb >&2
    release=$(dpkg-deb --field /root/kernel.deb Package | sed s/^linux-image-//)
    cp "/boot/vmlinuz-$release" /out/vmlinuz
    number=10
    for module in $(modprobe --set-version "$release" --show-depends --all "$@" | awk '/^insmod/ && !seen[$2]++ {print $2}'); do
        xzcat --force "$module" > /out/$((number += 1)).ko
    done
    echo "$release""#;

/// podman needs modules of the package: overlay, and the bridge with its firewall.
const USE: &str = r#"
    uname -r
    isons guard start >&2
    isons oci install podman >&2
    tar -C /bin -c busybox | podman import - box >&2
    podman run --rm --runtime isons localhost/box /busybox sh -c '/busybox chown 4000000000 /busybox; /busybox stat -c %u /busybox'"#;

/// Installs the package in the Debian guest, boots that disk on it, and runs an isolated container.
pub(super) fn check() -> Result<()> {
    let package = deb::find(&deb::packages(&Source::open(Linux::Main)?, None)?, deb::IMAGE)?;
    let programs = Programs::build(Profile::Dev, &[])?;
    let (disk, out) = (rootfs::LastingDisk::new(programs.arch, rootfs::Engines::Stable)?, tempfile::tempdir()?);
    let debian =
        |kernel| Guest { rootfs: Rootfs::Debian, lasting_root: Some(disk.path()), ..Guest::new(&programs, kernel) };

    let mut before = debian(Kernel::Patched);
    before.files.push((package, "/root/kernel.deb".into()));
    before.shares.push(format!("{}:/out", out.path().display()).parse().map_err(anyhow::Error::msg)?);
    let release = before.read(&[&rootfs::THEN_FREEZE[..], &["sh", "-ec", INSTALL, "sh"], &EARLY].concat())?;

    let mut after = debian(Kernel::File(out.path().join("vmlinuz")));
    after.early_modules = fs::read_dir(&out)?.map(|file| Ok(file?.path())).collect::<Result<_>>()?;
    after.early_modules.retain(|path| path.extension().is_some());
    after.early_modules.sort();
    let seen = after.read(&["sh", "-ec", USE])?;
    ensure!(seen == format!("{release}4000000000\n"), "after installing {release}the guest printed:\n{seen}");
    Ok(())
}
