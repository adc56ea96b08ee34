//! Passes an ocfs2 volume between kernels, because ocfs2 once took the size of ACLs on disk from a kernel id's.

use std::fs::File;

use anyhow::{Result, ensure};

use super::{Kernel, Linux};
use crate::cargo::{Profile, Programs};
use crate::vm::Guest;

const VOLUME_BYTES: u64 = 64 << 20;
const ACL: &str = "user::rw-\nuser:1001:r--\nuser:4000000000:rwx\ngroup::r--\ngroup:2002:-w-\nmask::rwx\nother::---";

/// Makes the volume unless it has files, gives the file `$1` the ACL `$2`, and prints the ACL of every file.
const SCRIPT: &str = r#"
    modprobe ocfs2 2>/dev/null || grep -q ocfs2 /proc/filesystems
    disk=$(ls /dev/vd? | tail -1)
    debian() { chroot /srv/trixie env PATH=/usr/sbin:/usr/bin "$@"; }
    for directory in dev proc sys; do mount -o bind /$directory /srv/trixie/$directory; done
    [ "$1" != 1 ] || debian mkfs.ocfs2 --quiet --mount local "$disk" >&2
    mount -t ocfs2 -o acl,heartbeat=none "$disk" /srv/trixie/mnt
    touch "/srv/trixie/mnt/$1"
    echo "$2" | debian setfacl --set-file=- "/mnt/$1"
    for file in $(seq "$1"); do debian getfacl --omit-header --numeric --absolute-names "/mnt/$file"; done
    umount /srv/trixie/mnt"#;

/// The patched kernel, an unpatched one and the patched one again each write an ACL, and must read all so far.
pub(crate) fn acls_pass_between_kernels() -> Result<()> {
    // Debian's cloud kernel has no ocfs2.
    let unpatched = format!("debian-{}-rt", Linux::Main).parse().map_err(anyhow::Error::msg)?;
    let programs = Programs::build(Profile::Dev, &[])?;
    let scratch = tempfile::tempdir()?;
    let volume = scratch.path().join("volume");
    File::create(&volume)?.set_len(VOLUME_BYTES)?;
    let drive = format!("if=virtio,format=raw,file={}", volume.to_string_lossy().replace(',', ",,"));

    for (files, kernel) in (1..).zip([Kernel::Patched, unpatched, Kernel::Patched]) {
        let mut guest = Guest::new(&programs, kernel);
        guest.tree = true;
        guest.qemu_args = ["-drive", &drive].map(Into::into).into();
        let read = guest.read(&["sh", "-ec", SCRIPT, "sh", &files.to_string(), ACL])?;
        ensure!(
            read == format!("{ACL}\n\n").repeat(files),
            "{} read other ACLs than were written:\n{read}",
            guest.kernel
        );
    }
    Ok(())
}
