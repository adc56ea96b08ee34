//! The trial by which a node is labelled, on a kernel whose tmpfs has no idmapped mounts.

use isons_tests::{isons, sh};

/// Leaves the chart's files where its pod would.
fn unpack_the_image() {
    sh("mkdir -p /tmp/image /var/lib/kubelet/pods; cd /tmp/image; tar -xf /root/target/image/isons.tar
        tar -C / -xf $(grep -o 'blobs/sha256/[0-9a-f]*' manifest.json | tail -n 1) opt/isons")
    .ok();
}

fn leftovers() -> String {
    sh("grep isons /proc/mounts || true; systemctl list-units --all --no-legend 'isons-trial*'
        find /run /var/lib /sys/fs/cgroup -maxdepth 3 -name 'isons-trial*'; ls /run/isons-oci/containers")
    .ok()
}

#[test]
fn the_verdict_is_the_runtimes_own_and_nothing_is_left_either_way() {
    unpack_the_image();
    assert_eq!(isons(&["node", "try"]).ok(), "The runtime can start a pod on this node.");
    assert_eq!(leftovers(), "");

    sh("mv /dev/fuse /dev/fuse.kept").ok();
    let refused = isons(&["node", "try"]);
    sh("mv /dev/fuse.kept /dev/fuse").ok();
    refused.fails(1, "/dev/fuse");
    assert_eq!(leftovers(), "");
}
