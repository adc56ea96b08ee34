//! Debian trixie's own systemd as the container's PID 1.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::brokered::daemon;
use crate::support::{Expect, GROUP, Running, USER, sh};

const TREE: &str = "/srv/trixie";
const BOOT_TIMEOUT: Duration = Duration::from_secs(900);

/// A simple service counts as started at once, so it can wait for the rest of the boot.
const UNIT: &str = "[Service]\nExecStart=/bin/sh -c 'sh -ex /check > /result 2> /trace; mv /result /finished'\n";
const BOOTED: &str = "systemctl is-system-running --wait || systemctl --failed";

/// Boots the tree, and returns what `script` printed there once the boot was complete.
fn boot(tree: &str, command: &mut Command, script: &str) -> String {
    fs::write(format!("{tree}/check"), format!("{BOOTED}\n{script}")).unwrap();
    fs::write(format!("{tree}/etc/systemd/system/check.service"), UNIT).unwrap();
    sh(&format!("cd {tree}; rm -f finished; ln -sf ../check.service etc/systemd/system/multi-user.target.wants/"))
        .prints();
    let mounts = || sh(&format!("grep {tree} /proc/self/mountinfo || true")).prints();
    let before = mounts();

    let running = Running::start(command);
    let start = Instant::now();
    while !fs::exists(format!("{tree}/finished")).unwrap() {
        assert!(start.elapsed() < BOOT_TIMEOUT, "the check never finished");
        std::thread::sleep(Duration::from_millis(500));
    }
    assert_eq!(running.end_by(Signal::SIGTERM), Some(0));
    assert_eq!(mounts(), before);
    println!("{}", fs::read_to_string(format!("{tree}/trace")).unwrap());
    fs::read_to_string(format!("{tree}/finished")).unwrap()
}

fn as_root(mode: &str, script: &str) -> String {
    let result = boot(TREE, &mut sh(&format!("exec isons run {mode} --rootfs {TREE} -- /sbin/init")), script);
    assert_eq!(sh(&format!("stat -c %u:%g {TREE} {TREE}/etc/shadow {TREE}/finished")).prints(), "0:0\n0:42\n0:0");
    result
}

#[test]
fn range_boots_with_no_failed_unit() {
    sh("usermod --add-subuids 5000000-5999999 --add-subgids 5000000-5999999 root").prints();
    assert_eq!(as_root("--range default", ""), "running\n");
}

#[test]
fn isolated_boots_with_no_failed_unit_and_runs_dpkg_podman_and_itself() {
    sh(&format!("cp $(command -v isons) {TREE}/usr/local/bin/")).prints();
    let script = "
        setpriv --reuid 4000000000 id -u
        isons run --isolated --user 4000000001 -- id -u

        mkdir -p /tmp/p/DEBIAN /tmp/p/opt/box/bin; cp /bin/busybox /tmp/p/opt/box/bin; chown 33:44 /tmp/p/opt/box/bin
        printf 'Package: box\\nVersion: 1\\nArchitecture: all\\nMaintainer: none\\nDescription: a tree\\n' > /tmp/p/DEBIAN/control
        dpkg-deb -Znone --build /tmp/p /tmp/box.deb >&2; dpkg -i /tmp/box.deb >&2
        stat -c %u:%g /opt/box/bin

        tar -C /opt/box -c . | podman import - box >&2
        podman run --rm --network=none box /bin/busybox echo podman";
    assert_eq!(as_root("--isolated", script), "running\n4000000000\n4000000001\n33:44\npodman\n");
}

#[test]
#[ignore = "slow: shifts a distribution, and boots it twice"]
fn an_ordinary_users_tree_boots_isolated_and_dynamic() {
    let _daemon = daemon();
    // The broker takes a tree from a directory of the user's on the same mount. No other test shares this guest.
    let tree = format!("{TREE}/.tree");
    sh(&format!("cd {TREE}; mkdir {tree}; mv * {tree}; chown {USER}:{GROUP} .; chmod 700 .; chmod 755 /srv")).prints();
    sh(&format!("isons shift {tree} --from host --to foreign")).prints();
    for (mode, uid) in [("isolated", 4_000_000_000u32), ("dynamic", 65_535)] {
        let cgroup = format!("/sys/fs/cgroup/{mode}");
        let mut command = sh(&format!(
            "mkdir {cgroup}; echo $$ > {cgroup}/cgroup.procs; chown -R {USER} {cgroup}
             exec setpriv --reuid {USER} --regid {GROUP} --clear-groups isons run --{mode} --rootfs {tree} -- /sbin/init"
        ));
        assert_eq!(boot(&tree, &mut command, &format!("setpriv --reuid {uid} id -u")), format!("running\n{uid}\n"));
    }
    sh(&format!("chmod 700 /srv; isons shift {tree} --from foreign --to host")).prints();
    assert_eq!(sh(&format!("stat -c %u:%g {tree}/etc/shadow {tree}/finished")).prints(), "0:42\n0:0");
}
