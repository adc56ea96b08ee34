//! The demo's step with a container engine.

use anyhow::Result;

use super::transcript::{Step, play};
use crate::cargo::Programs;
use crate::kernel::Kernel;
use crate::vm::{Guest, Rootfs};

pub(super) fn run(programs: &Programs) -> Result<()> {
    let guest = Guest { rootfs: Rootfs::Debian, ..Guest::new(programs, Kernel::debian(6, 12)) };
    let steps = [
        Step::new("isons oci install docker && systemctl start docker").says("Docker learns of the runtime."),
        Step::new("mkdir -p tree/bin data && cp /bin/busybox tree/bin/sh && tar -C tree -c . | docker import - box"),
        Step::new("docker run --rm box sh -c 'cat /proc/self/uid_map'")
            .says("Root in an ordinary container is the host's root.")
            .shows(" 4294967295\n"),
        Step::new("docker run -d --runtime isons --name web box sh -c 'sleep 1000'")
            .says("With the runtime, each container has ids of its own."),
        Step::new(
            "docker run --rm --runtime isons -v $PWD/data:/data box sh -c 'cat /proc/self/uid_map; touch /data/file'",
        )
        .shows(" 1879310336 "),
        Step::new("isons who 1879048192 --kind uid").shows("container web"),
        Step::new("stat -c %u:%g data/file").says("What it stores has plain ids.").shows("0:0\n"),
        Step::new("echo hello > note && docker cp -q note web:/ && docker exec web sh -c 'cat /note'")
            .says("Docker and the running container see the same files.")
            .shows("hello\n"),
    ];
    play("Docker on an unmodified Debian kernel", &guest, "root", &steps)
}
