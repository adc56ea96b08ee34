//! Each format is read by its real tool as the map that was meant, and what the tools write is read back.

use std::fs;

use isons_tests::{Userns, run, sh};
use serde_json::{Value, json};

use crate::{debian, isons, set_subid};

const MAP: &str = "u:0:500000:33,u:33:33:1,u:34:500034:65502,g:0:700000:65536";
const INSTALLED: &str = "0 500000 33 33 33 1 34 500034 65502 0 700000 65536";
const SHOW: &str = "/bin/busybox cat /proc/self/uid_map /proc/self/gid_map";

/// Enters Debian, delegates [`MAP`] with the lines that `map check` prints, and makes a root file system.
fn prepare() {
    debian::enter();
    set_subid("");
    let check: Value = serde_json::from_str(&isons(&format!("map check {MAP} --json")).stdout).unwrap();
    for file in ["subuid", "subgid"] {
        let lines = check["add"][file].as_array().unwrap().iter().map(|line| format!("{}\n", line.as_str().unwrap()));
        fs::write(format!("/etc/{file}"), lines.collect::<String>()).unwrap();
    }
    sh("rm -rf /tmp/box; mkdir -p /tmp/box/rootfs; cd /tmp/box/rootfs
        mkdir bin dev etc proc run sys; cp /bin/busybox bin; chown -R 500000:700000 .")
    .ok();
}

fn convert(map: &str, format: &str) -> String {
    isons(&format!("map convert {map} --format {format}")).ok()
}

#[track_caller]
fn assert_installed(shown: &str) {
    assert_eq!(Vec::from_iter(shown.split_whitespace()).join(" "), INSTALLED);
}

#[test]
fn lxc_starts_a_container_with_the_lines() {
    prepare();
    let config = format!(
        "lxc.rootfs.path = /tmp/box/rootfs\nlxc.net.0.type = empty\nlxc.mount.auto = proc\nlxc.apparmor.profile = unconfined\n{}\n",
        convert(MAP, "lxc")
    );
    fs::write("/tmp/box/config", config).unwrap();
    // The container's own output goes to its console.
    sh(&format!("lxc-start --lxcpath /tmp --name box --foreground -- /bin/busybox sh -c '{SHOW} > /shown'")).ok();
    assert_installed(&fs::read_to_string("/tmp/box/rootfs/shown").unwrap());
    assert_installed(&sh(&format!("lxc-usernsexec -m {} -- {SHOW}", MAP.replace(',', " -m "))).ok());
}

#[test]
fn a_config_is_read_as_lxc_reads_it() {
    prepare();
    fs::write("/tmp/box/ids.conf", "lxc.idmap = u 0 1 1\nlxc.idmap =\n  lxc.idmap=\"u 0 0x10000 010\"\n").unwrap();
    let config =
        "lxc.include = /usr/share/lxc/config/common.conf\nlxc.include = /tmp/box/ids.conf\nlxc.idmap = g\t0 9 9\n";
    fs::write("/tmp/box/config", config).unwrap();
    let by_lxc = run(&["lxc-info", "--lxcpath", "/tmp", "--name", "box", "--config", "lxc.idmap"]).ok();
    let ours = convert("@/tmp/box/config", "lxc");
    assert_eq!(ours.replace("lxc.idmap = ", ""), by_lxc.replace("lxc.idmap = ", ""));
    assert_eq!(ours, "lxc.idmap = u 0 65536 8\nlxc.idmap = g 0 9 9");
}

#[test]
fn crun_runs_a_config_with_the_mappings() {
    prepare();
    sh("cd /tmp/box; crun spec").ok();
    let mut config: Value = serde_json::from_slice(&fs::read("/tmp/box/config.json").unwrap()).unwrap();
    let mappings: Value = serde_json::from_str(&convert(MAP, "oci")).unwrap();
    config["linux"].as_object_mut().unwrap().extend(mappings.as_object().unwrap().clone());
    config["linux"]["namespaces"].as_array_mut().unwrap().push(json!({"type": "user"}));
    config["process"]["terminal"] = false.into();
    config["process"]["args"] = SHOW.split(' ').collect();
    fs::write("/tmp/box/config.json", format!("{config:#}")).unwrap();
    assert_installed(&sh("cd /tmp/box; crun --cgroup-manager disabled run box").ok());
    assert_eq!(convert("@/tmp/box/config.json", "lxd"), convert(MAP, "lxd"));
}

#[test]
fn podman_runs_a_container_with_the_options_and_its_config_reads_back() {
    prepare();
    let podman = "podman --storage-driver vfs --cgroup-manager cgroupfs --events-backend none";
    let options = format!("--name box --network none --cgroups disabled --log-driver none {}", convert(MAP, "podman"));
    assert_installed(&sh(&format!("{podman} run {options} --rootfs /tmp/box/rootfs {SHOW}")).ok());
    let config = sh("ls /var/lib/containers/storage/vfs-containers/*/userdata/config.json").ok();
    assert_eq!(convert(&format!("@{config}"), "lxd"), convert(MAP, "lxd"));
}

#[test]
fn newuidmap_and_newgidmap_install_the_kernels_form() {
    prepare();
    let namespace = Userns::new();
    for kind in ["uid", "gid"] {
        sh(&format!("new{kind}map {} $(isons map convert {MAP} --kind {kind})", namespace.pid())).ok();
    }
    assert_installed(&run(&["cat", &namespace.path("uid_map"), &namespace.path("gid_map")]).ok());
    assert_eq!(convert(&format!("@{}", namespace.path("gid_map")), "podman"), convert("700000:65536", "podman"));
    isons(&format!("map check {MAP}")).fails(0, &format!("shares uid 33 with namespace {}", namespace.inode()));
}

#[test]
fn shift_gives_the_owners_that_fuidshift_gives() {
    prepare();
    let owners = |command: &str| {
        let tree = "rm -rf /tmp/t; mkdir /tmp/t; cd /tmp/t; touch a b; chown 33:33 a; chown 34:1000 b";
        sh(&format!("{tree}; {command} > /dev/null; stat -c %u:%g . a b")).ok()
    };
    let ours = owners(&format!("isons shift /tmp/t --from host --to {MAP}"));
    assert_eq!(ours, "500000:700000\n33:700033\n500034:701000");
    assert_eq!(owners(&format!("fuidshift /tmp/t {}", MAP.replace(',', " "))), ours);
}
