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

/// The ids from 0 in a range.
pub(crate) const SIZE: u32 = 262_144;

fn release() -> String {
    fs::read_to_string("/proc/sys/kernel/osrelease").unwrap()
}

/// Whether the kernel cannot idmap an overlay, so that a view stands in for the engine's.
pub(crate) fn has_views() -> bool {
    release().starts_with("6.")
}

/// Whether a tmpfs can be a volume.
pub(crate) fn idmaps_tmpfs() -> bool {
    !release().starts_with("6.1.")
}

/// Whether a container on an overlay, as engines make them, must be isolated.
pub(crate) fn isolates_overlays() -> bool {
    has_isolated() && !has_views()
}

/// The kernel's warnings of two overlays on one upper layer. Linux 6.1 also warns of one that it goes on to refuse.
fn overlay_warnings() -> String {
    let log = sh("dmesg | grep overlayfs: || true").ok();
    let lines: Vec<_> = log.lines().chain([""]).collect();
    let is_refused = |next: &str| release().starts_with("6.1.") && next.contains("must reside under the same mount");
    // On the containerd image store, Docker itself reads a running container's upper layer as a lower one.
    let is_doubled = |line: &str| line.contains("in-use") && !line.contains("lowerdir is in-use");
    let warnings = lines.windows(2).filter(|pair| is_doubled(pair[0]) && !is_refused(pair[1]));
    warnings.map(|pair| pair[0]).collect::<Vec<_>>().join("\n")
}

/// Asserts that `map`, as [`MAP`] printed it, is isolated or else starts with [`SIZE`] ids that are not the host's own.
#[track_caller]
pub(crate) fn assert_own_ids(map: &str, isolated: bool) {
    if isolated {
        return assert_eq!(map, ISOLATED);
    }
    let numbers: Vec<u32> = map.split(' ').map(|word| word.parse().expect(map)).collect();
    assert!(matches!(numbers[..], [0, start, SIZE, ..] if start >= 65_536), "{map}");
}

/// Runs `body` under the enforced `strict` policy. It must make no event and no second overlay, and leave nothing of its
/// containers.
#[track_caller]
pub(crate) fn cleanly(body: impl FnOnce()) {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(prepare);
    // systemd's own test for idmapped mounts overlaps itself, in a container as on a host.
    let is_systemds = |event: &str| event.matches("/container/system.slice/systemd-logind.service)").count() == 2;
    let events = || Vec::from_iter(isons(&["events"]).ok().lines().filter(|it| !is_systemds(it)).map(str::to_owned));
    let before = (events(), leftovers(), overlay_warnings());
    body();
    assert_eq!(events(), before.0);
    assert_eq!(overlay_warnings(), before.2);
    // podman deletes a container in the background.
    eventually("nothing was left", || leftovers().lines().all(|line| before.1.contains(line)));
}

/// Records, mounts and helpers of the runtime's.
pub(crate) fn leftovers() -> String {
    let within = |directory| fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let files =
        ["/run/isons-oci/containers", "/run/isons-oci/index", "/run/isons-oci/stage"].into_iter().flat_map(within);
    let files = files.chain(["/run/isons-oci/draft".into()]).filter(|path| path.exists());
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap();
    let mounts = mounts.lines().filter(|line| line.contains("isons-oci") || line.contains(" isons")).map(str::to_owned);
    let helpers =
        ["isons-view", "isons-copy", "isons-relay"].into_iter().flat_map(helpers).map(|pid| format!("helper {pid}"));
    files.map(|path| path.display().to_string()).chain(mounts).chain(helpers).collect::<Vec<_>>().join("\n")
}

/// The pids of the runtime's helpers of one name.
pub(crate) fn helpers(name: &str) -> Vec<String> {
    let pids = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    // One that has ended has let go of its program.
    let is_helper = |pid: &String| {
        fs::read(format!("/proc/{pid}/comm")).is_ok_and(|comm| comm.trim_ascii_end() == name.as_bytes())
            && fs::read_link(format!("/proc/{pid}/exe")).is_ok()
    };
    pids.filter(is_helper).collect()
}

fn prepare() {
    isons(&["guard", "start", "--policy=strict"]).ok();
    sh(&format!(
        "rm -rf {TREE}; mkdir -p {TREE}; chmod 700 {TREE}/..; cd {TREE}; mkdir -p bin etc usr/bin usr/share/site old/inner
        install -d -m 1777 tmp; cp /bin/busybox bin; chroot . /bin/busybox --install -s /bin
        echo root:x:0:0::/:/bin/sh > etc/passwd; echo first > etc/motd; echo secret > owned; chown 33:44 owned; chmod 640 owned
        echo linked > usr/share/one; ln usr/share/one usr/share/two
        tar -cf ../tree.tar ."
    ))
    .ok();
}
