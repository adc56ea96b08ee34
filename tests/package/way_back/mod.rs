//! Containers go on after `isons oci uninstall`, and after the package's removal.

mod containerd;
mod docker;
mod podman;
mod reboot;

use isons_tests::{run, sh};
use serde_json::Value;

use crate::{ISONS, install_if_absent};

const TREE: &str = "/srv/way-back.tar";
const HOSTS_MAP: &str = "0 0 4294967295";
/// What stays of the package while containers need the runtime.
const RETIRED_ISONS: &str = "/usr/bin/isons-retired";

/// Installs the package, and makes [`TREE`].
fn prepare() {
    install_if_absent();
    sh(&format!(
        "[ ! -e {TREE} ] || exit 0; cd $(mktemp -d); chmod 755 .; mkdir bin; cp /bin/busybox bin
        for name in cat sleep; do ln -s busybox bin/$name; done; tar -cf {TREE} ."
    ))
    .ok();
}

/// A script that gives `engine` the image `box`.
fn import(engine: &str) -> String {
    format!("{engine} import -c 'ENV PATH=/bin' -c 'CMD [\"sleep\", \"9999\"]' {TREE} box")
}

fn oci(arguments: &str) -> Value {
    sh(&format!("{ISONS} oci {arguments} --json")).json()
}

/// The names of the containers in the output of `oci uninstall`.
fn names(report: &Value) -> Vec<&str> {
    let containers = report["containers"].as_array().unwrap_or_else(|| panic!("{report}"));
    containers.iter().map(|container| container["name"].as_str().unwrap()).collect()
}

fn is_hosts(map: &str) -> bool {
    map.split_whitespace().eq(HOSTS_MAP.split(' '))
}

/// Asks by `exec`, which must work.
#[track_caller]
fn has_namespace(engine: &str, container: &str) -> bool {
    !is_hosts(&run(&[engine, "exec", container, "cat", "/proc/self/uid_map"]).ok())
}

/// Of the runtime, in the engines' configs, beside the program and among the mounts.
#[track_caller]
fn assert_nothing_is_left() {
    let left =
        sh("grep -rls isons /etc/docker /etc/containers /etc/containerd /etc/systemd/system/docker.service.d || true
        find /usr/bin -name 'isons*' '(' -type l -o -name '*retired*' ')'; dpkg-divert --list '*isons*'
        grep -e /merged -e /rootfs /proc/mounts || true");
    assert_eq!(left.ok(), "");
}
