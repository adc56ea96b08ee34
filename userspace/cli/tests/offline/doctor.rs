//! `isons doctor`, on copies of a kernel's files. The guest tests run it on real kernels.

use serde_json::Value;

use crate::root::{POOL, Root};

fn healthy() -> Root {
    Root::new(POOL)
        .with("proc/sys/kernel/osrelease", "6.1.0-28-amd64\n")
        .with("proc/sys/kernel/ftrace_enabled", "1\n")
        .with("proc/sys/user/max_user_namespaces", "1000\n")
        .with("proc/sys/user/max_net_namespaces", "1000\n")
        .with("sys/kernel/security/lsm", "capability,bpf")
        .with("sys/kernel/btf/vmlinux", "")
}

fn named(root: &Root, list: &str, name: &str) -> Value {
    let report = root.run("doctor --json").json();
    report[list].as_array().unwrap().iter().find(|item| item["name"] == name).unwrap().clone()
}

#[test]
fn a_healthy_host_has_no_fault_and_what_cannot_be_seen_is_unknown() {
    let root = healthy();
    root.ok("doctor");
    for mode in ["guard", "range", "rootfs", "net"] {
        assert_eq!(named(&root, "modes", mode)["usable"], true, "{mode}");
    }
    assert_eq!(named(&root, "modes", "isolated")["usable"], Value::Null);
}

#[test]
fn each_obstacle_blocks_its_mode_and_comes_with_a_fix() {
    for (file, contents, check, mode, fix) in [
        ("proc/sys/kernel/osrelease", "5.15.0-91-generic", "kernel", "guard", "6.1"),
        ("proc/sys/kernel/osrelease", "5.4.0", "idmapped-mounts", "rootfs", "5.12"),
        ("sys/kernel/security/lsm", "capability,yama", "bpf-lsm", "guard", "lsm=capability,yama,bpf"),
        ("proc/sys/kernel/ftrace_enabled", "0", "bpf-tracing", "guard", "ftrace_enabled=1"),
        ("proc/sys/user/max_user_namespaces", "0", "user-namespaces", "range", "user.max_user_namespaces="),
        ("proc/sys/user/max_net_namespaces", "0", "net-namespaces", "net", "user.max_net_namespaces="),
        ("proc/sys/kernel/unprivileged_userns_clone", "0", "unprivileged", "fakeroot", "userns_clone=1"),
        ("proc/sys/kernel/apparmor_restrict_unprivileged_userns", "1", "apparmor", "fakeroot", "userns,"),
        ("etc/subuid", "", "pool", "range", "root:1000000:"),
    ] {
        assert_eq!(named(&healthy(), "checks", check)["status"], "ok", "{check}");
        let root = healthy().with(file, contents);
        let mode = named(&root, "modes", mode);
        assert_eq!(mode["usable"], false, "{check}");
        assert!(mode["needs"].as_array().unwrap().contains(&check.into()), "{mode}");
        assert!(named(&root, "checks", check)["fix"].as_str().unwrap().contains(fix), "{check}");
    }
}

#[test]
fn half_of_shadow_and_subid_findings_are_faults() {
    healthy().without("usr/bin/newgidmap").refused("doctor").says(&["missing newgidmap"]);
    healthy().with_more("etc/subuid", "bob:100000:65536\n").refused("doctor").says(&["subuid:2", "overlaps"]);
}

#[test]
fn old_kernels_lack_unprivileged_overlayfs_and_fuse() {
    let root = healthy().with("proc/filesystems", "nodev\toverlay\n").with("dev/fuse", "");
    assert_eq!(named(&root, "checks", "overlayfs")["status"], "ok");
    assert_eq!(named(&root, "checks", "fuse")["fix"], "`chmod 666 /dev/fuse`");
    let root = root.with("proc/sys/kernel/osrelease", "4.15.0");
    root.ok("doctor").says(&["too old for unprivileged overlayfs", "too old for unprivileged FUSE"]);
}

#[test]
fn only_units_that_really_need_a_network_namespace_are_named() {
    let (on, off) = ("[Service]\nPrivateNetwork=yes\n", "[Service]\nPrivateNetwork = false\n");
    let root = healthy()
        .with("proc/sys/user/max_net_namespaces", "0")
        .with_link("lib", "usr/lib")
        .with("usr/lib/systemd/system/plain.service", on)
        .with_link("usr/lib/systemd/system/alias.service", "plain.service")
        .with("usr/lib/systemd/system/commented.service", "#PrivateNetwork=yes\n")
        .with("usr/lib/systemd/system/relaxed.service", on)
        .with("etc/systemd/system/relaxed.service.d/local.conf", off)
        .with("usr/lib/systemd/system/hardened.service", off)
        .with("etc/systemd/system/hardened.service.d/local.conf", on)
        .with("usr/lib/systemd/system/masked.service", on)
        .with_link("etc/systemd/system/masked.service", "/dev/null");
    root.refused("doctor").says(&["PrivateNetwork=: hardened.service, plain.service\n"]);
}

#[test]
fn kubelets_pool_is_kept_clear_of_other_holders_by_the_entry_that_doctor_prints() {
    assert!(!healthy().ok("doctor").stdout.contains("kubelet"));
    let root = healthy().with("var/lib/kubelet/config.yaml", "");
    let entry = "kubelet:1114112:16777216";
    root.ok("doctor").says(&["ids from 65536-4294967294", "the entry of root at /etc/subuid:1", "useradd", entry]);

    let with_entry = |root: Root, entry: &str| {
        let subid = format!("{POOL}{entry}\n");
        root.with("etc/subuid", &subid).with("etc/subgid", &subid)
    };
    let root = with_entry(root, entry);
    assert_eq!(named(&root, "checks", "kubelet")["status"], "missing", "kubelet cannot read the entry yet");
    let root = root.with_more("etc/passwd", "kubelet:x:990:990::/:/bin/false\n").with("usr/bin/getsubids", "");
    assert_eq!(named(&root, "checks", "kubelet")["status"], "ok");

    root.alloc("web");
    with_entry(root, "kubelet:131072:7208960").run("doctor").says(&["which overlaps range web"]);
}
