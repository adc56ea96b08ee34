//! The guest as a container host: what it must offer, and what must hold after every test.

use std::fs;
use std::sync::Once;

use isons_tests::{eventually, has_isolated, isons, sh};

/// Prints the container's uid map on one line.
pub(crate) const MAP: &str = "echo $(cat /proc/self/uid_map)";
/// What that prints in an isolated namespace.
pub(crate) const ISOLATED: &str = "0 65534 2147483648 2147483648 65534 2147483647";

/// A small root file system, to copy from.
pub(crate) const TREE: &str = "/srv/oci/tree";

/// Where the tests and the engines keep the upper layers of overlays.
const LAYERS: [&str; 4] = [
    "/srv/oci",
    "/var/lib/docker/overlay2",
    "/var/lib/containers/storage/overlay",
    "/var/lib/containerd/io.containerd.snapshotter.v1.overlayfs/snapshots",
];

/// Whether a container on an overlay, as engines make them, must be isolated.
pub(crate) fn isolates_overlays() -> bool {
    has_isolated() && !fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.")
}

/// Asserts that `map`, as [`MAP`] printed it, is isolated or else starts with 65,536 ids that are not the host's own.
#[track_caller]
pub(crate) fn assert_own_ids(map: &str, isolated: bool) {
    if isolated {
        return assert_eq!(map, ISOLATED);
    }
    let numbers: Vec<u32> = map.split(' ').map(|word| word.parse().expect(map)).collect();
    assert!(matches!(numbers[..], [0, start, 65_536, ..] if start >= 65_536), "{map}");
}

/// Runs `body` under the enforced `strict` policy. It must make no event, and leave nothing of its containers.
#[track_caller]
pub(crate) fn cleanly(body: impl FnOnce()) {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(prepare);
    // systemd's own test for idmapped mounts overlaps itself, in a container as on a host.
    let is_systemds = |event: &str| event.matches("/container/system.slice/systemd-logind.service)").count() == 2;
    let events = || Vec::from_iter(isons(&["events"]).ok().lines().filter(|it| !is_systemds(it)).map(str::to_owned));
    let before = (events(), leftovers());
    body();
    assert_eq!(events(), before.0);
    // podman deletes a container in the background.
    eventually("nothing was left", || leftovers().lines().all(|line| before.1.contains(line)));
}

/// Records, mounts and work directories of the runtime's.
pub(crate) fn leftovers() -> String {
    let within = |directory: &str| fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    let work = LAYERS.into_iter().flat_map(within).map(|layer| layer.join("work/isons"));
    let ours = ["/run/isons-oci/containers", "/run/isons-oci/stage"].into_iter().flat_map(within);
    let files = work.chain(ours).chain(["/run/isons-oci/draft".into()]).filter(|path| path.exists());
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap();
    let mounts = mounts.lines().filter(|line| line.contains("isons-oci")).map(str::to_owned);
    files.map(|path| path.display().to_string()).chain(mounts).collect::<Vec<_>>().join("\n")
}

fn prepare() {
    isons(&["guard", "start", "--policy=strict"]).ok();
    sh(&format!(
        "rm -rf {TREE}; mkdir -p {TREE}; chmod 700 {TREE}/..; cd {TREE}; mkdir -p bin etc usr/bin usr/share/site old/inner
        install -d -m 1777 tmp; cp /bin/busybox bin; chroot . /bin/busybox --install -s /bin
        echo root:x:0:0::/:/bin/sh > etc/passwd; echo first > etc/motd; echo secret > owned; chown 33:44 owned; chmod 640 owned
        tar -cf ../tree.tar ."
    ))
    .ok();
}
