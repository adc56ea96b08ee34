//! `isons oci`. The guest tests have each engine read what it writes.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use serde_json::{Value, json};

use crate::root::{POOL, Root};

const DOCKER: &str = "etc/docker/daemon.json";
const PODMAN: &str = "etc/containers/containers.conf.d/50-isons.conf";
const CONTAINERD: &str = "etc/containerd/config.toml";

/// In the layout of `containerd config default`.
const NODE: &str = r#"# This node's own settings.
version = 2

[plugins]
  [plugins."io.containerd.grpc.v1.cri".containerd]
    default_runtime_name = "crun" # since the last upgrade
    snapshotter = "overlayfs"

    [plugins."io.containerd.grpc.v1.cri".containerd.runtimes.crun]
      pod_annotations = [
        "run.oci.*",
      ]
      options.SystemdCgroup = true

# Last words.
"#;

#[test]
fn docker_keeps_its_settings_and_gets_its_default_back() {
    let settings = json!({ "default-runtime": "nvidia", "mtu": 1400, "runtimes": { "nvidia": { "path": "/n" } } });
    let root = Root::new(POOL).with("real.json", format!("\u{feff}{settings}\r\n")).with_link(DOCKER, "/real.json");
    fs::set_permissions(root.path("real.json"), Permissions::from_mode(0o640)).unwrap();
    let read = || serde_json::from_str::<Value>(&root.read("real.json")).unwrap();

    root.ok("oci install docker").says(&["now has the runtime `isons`", "systemctl reload docker"]);
    let mut expected = settings.clone();
    expected["runtimes"]["isons"] = json!({ "path": "/usr/bin/isons-oci" });
    assert_eq!(read(), expected);
    root.ok("oci install docker --default");
    assert_eq!(read()["default-runtime"], "isons");
    root.ok("oci uninstall docker");
    assert_eq!(read(), settings);
    assert_eq!(fs::metadata(root.path("real.json")).unwrap().mode() & 0o777, 0o640);
}

#[test]
fn a_repeated_command_writes_nothing() {
    let root = Root::new(POOL);
    for (engine, file) in [("docker", DOCKER), ("podman", PODMAN), ("containerd", CONTAINERD)] {
        let changed = |command: &str| root.run(&format!("oci {command} {engine} --json")).json()["changed"] == true;
        assert!(!changed("uninstall") && !root.path(file).exists());
        assert!(changed("install") && changed("install --default"));
        let inode = fs::metadata(root.path(file)).unwrap().ino();
        assert!(!changed("install") && !changed("install --default"));
        assert_eq!(fs::metadata(root.path(file)).unwrap().ino(), inode);
        assert!(changed("install --program /opt/isons-oci") && changed("uninstall") && !changed("uninstall"));
    }
    assert_eq!(root.read(DOCKER), "{}\n");
    assert!(!root.path(PODMAN).exists() && !root.path(CONTAINERD).exists());
}

#[test]
fn containerds_file_keeps_every_byte() {
    let third = NODE.replace("version = 2", "version = 3").replace("grpc.v1.cri", "cri.v1.runtime");
    for (text, plugin) in [
        (NODE, "\"io.containerd.grpc.v1.cri\""),
        (&NODE.replace('\n', "\r\n"), "\"io.containerd.grpc.v1.cri\""),
        (&third, "\"io.containerd.cri.v1.runtime\""),
        ("# No settings yet.\n", "\"io.containerd.grpc.v1.cri\""),
        ("disabled_plugins = [\"cri\"]\n", "cri"),
    ] {
        let root = Root::new(POOL).with(CONTAINERD, text);
        assert_eq!(root.run("oci install containerd --default --json").json()["default"], true);
        let written = root.read(CONTAINERD);
        assert!(written.contains(&format!("[plugins.{plugin}.containerd.runtimes.isons.options]")), "{written}");
        assert_eq!(written.matches("SystemdCgroup = true").count(), 2 * text.matches("SystemdCgroup").count());
        assert_eq!(written.contains("runtimes.runc]"), !text.contains("runtimes"), "{written}");
        root.ok("oci uninstall containerd");
        assert_eq!(root.read(CONTAINERD), text);
    }
}

#[test]
fn a_file_that_cannot_be_edited_is_refused_and_stays() {
    for (engine, file, text, cause) in [
        ("docker", DOCKER, "{\n\"mtu\": 1,\n}", "line 3"),
        ("docker", DOCKER, "[]", "not a JSON object"),
        ("docker", DOCKER, "{\"runtimes\": []}", "`runtimes` must hold objects"),
        ("podman", PODMAN, "[engine", "line 1"),
        ("podman", "etc/containers/containers.conf", "[engine", "line 1"),
        ("containerd", CONTAINERD, "version = 2\nplugins = 5\n", "`plugins` is not a table"),
        ("containerd", CONTAINERD, "version = 9\n", "versions 1 to 3"),
        ("containerd", CONTAINERD, "[plugins.cri]\ncontainerd = { runtimes = {} }\n", "inline tables"),
    ] {
        let root = Root::new(POOL).with(file, text);
        root.refused(&format!("oci install {engine}")).says(&[file, cause]);
        assert_eq!(root.read(file), text);
        assert_eq!(fs::read_dir(root.path(file).parent().unwrap()).unwrap().count(), 1);
    }
}

#[test]
fn doctor_finds_a_registered_runtime_that_is_gone() {
    let root = Root::new(POOL);
    root.ok("doctor").says(&["no engine has the runtime"]);
    root.ok("oci install podman --default");
    root.refused("doctor").says(&["podman runs /usr/bin/isons-oci, which is not there"]);
    root.with("usr/bin/isons-oci", "").ok("doctor").says(&["registered with podman (its default)"]);
}
