//! podman, which looks the runtime's name up at each command.

use isons_tests::{add_user, run, sh};

use super::{RETIRED_ISONS, assert_nothing_is_left, has_namespace, import, names, oci, prepare};
use crate::ISONS;

/// Makes the runtime podman's default, and starts the container `running`.
pub(super) fn start() {
    prepare();
    oci("install podman --default");
    // The variable makes the container's row longer than a page of podman's database.
    sh(&format!(
        "{}; podman run -d --replace --network none --stop-timeout 0 --env LONG=$(seq -s, 3000) --name running box",
        import("podman")
    ))
    .ok();
}

#[test]
fn a_container_outlasts_the_package_and_the_purge_after_it_leaves_nothing() {
    start();
    let shown = run(&["dpkg", "--remove", "isons"]).ok();
    assert!(has_namespace("podman", "running"));
    sh("podman stop running; podman start running").ok();
    assert!(!has_namespace("podman", "running"));
    assert!(shown.contains("  running ("), "{shown}");
    sh("podman rm -f running; dpkg --purge isons").ok();
    assert_nothing_is_left();
}

#[test]
fn after_an_uninstall_containers_go_on_and_an_install_gives_their_namespace_back() {
    start();
    sh("podman create --network none --stop-timeout 0 --name stopped box").ok();
    let report = oci("uninstall podman");
    assert!(has_namespace("podman", "running"));
    sh("podman stop running; podman start running stopped").ok();
    assert!(!has_namespace("podman", "running") && !has_namespace("podman", "stopped"));
    assert_eq!(sh("podman info --format '{{.Host.OCIRuntime.Name}}'").ok(), "crun");
    assert_eq!(names(&report), ["running", "stopped"]);

    oci("install podman");
    sh("podman stop running; podman start running").ok();
    assert!(has_namespace("podman", "running") && !has_namespace("podman", "stopped"));
    sh("podman rm -f running stopped").ok();
    assert!(names(&oci("uninstall podman")).is_empty());
    assert_nothing_is_left();
}

/// Runs `script` as a user for whom systemd runs a manager.
#[track_caller]
fn rootless(script: &str) -> String {
    let script = format!("set -e; export XDG_RUNTIME_DIR=/run/user/1601; {script}");
    run(&["runuser", "--login", "rita", "--command", &script]).ok()
}

#[test]
fn rootless_podman_works_with_the_runtime_as_its_default_and_after_the_purge() {
    prepare();
    let installed = run(&[ISONS, "oci", "install", "podman", "--default"]);
    assert_eq!((installed.status, installed.stderr.as_str()), (0, ""));
    add_user("rita", 1601);
    sh("echo rita:5000000:65536 | tee -a /etc/subuid >> /etc/subgid
        loginctl enable-linger rita; systemctl start user@1601")
    .ok();
    let shown = rootless(&format!(
        "{} >&2; podman create --network none --stop-timeout 0 --name stopped box >&2
        podman run -d --network none --stop-timeout 0 --name running box >&2
        podman inspect --format '{{{{.OCIRuntime}}}}' running; podman exec running cat /proc/self/uid_map",
        import("podman")
    ));
    assert!(shown.split_whitespace().eq("isons 0 1601 1 1 5000000 65536".split(' ')), "{shown}");

    let report = oci("uninstall podman");
    assert_eq!(names(&report), ["running", "stopped"]);
    assert!(report["containers"].as_array().unwrap().iter().all(|it| it["loses_namespace"] == false), "{report}");
    run(&["dpkg", "--purge", "isons"]).ok();
    rootless(
        "podman exec running cat; podman stop running; podman start running stopped
        podman exec stopped cat; podman rm -f running stopped",
    );
    sh(&format!("{RETIRED_ISONS} oci retire")).ok();
    assert_nothing_is_left();
}
