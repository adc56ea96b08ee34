//! Docker, whose shims keep the runtime's path while a container runs.

use std::fs;

use isons_tests::{eventually, run, sh};

use super::{HOSTS_MAP, RETIRED_ISONS, assert_nothing_is_left, has_namespace, import, names, oci, prepare};
use crate::{ISONS, PACKAGE};

const SETTINGS: &str = "/etc/docker/daemon.json";

/// Starts Docker with `settings` and the runtime as its default. It has the containers `running` and `stopped`.
pub(super) fn start_with(settings: &str) {
    prepare();
    fs::create_dir_all("/etc/docker").unwrap();
    fs::write(SETTINGS, settings).unwrap();
    oci("install docker --default");
    sh(&format!(
        "systemctl reset-failed; systemctl restart docker; {}; docker ps -aq | xargs -r docker rm -f
        docker run -d --network none --stop-timeout 0 --name running box
        docker create --network none --stop-timeout 0 --name stopped box",
        import("docker")
    ))
    .ok();
}

/// dockerd logs this as it takes the new settings.
fn reloads() -> usize {
    sh("journalctl --sync; journalctl --unit docker").ok().matches("Reloaded configuration").count()
}

/// Runs `script`, which must have Docker reload, and returns its output.
fn reloading(script: &str) -> String {
    let before = reloads();
    let shown = sh(script).ok();
    let mut seconds = 0..60;
    eventually("Docker reloaded", || {
        assert!(seconds.next().is_some(), "`{script}` did not reload Docker");
        sh("sleep 1").ok();
        reloads() > before
    });
    shown
}

fn info(template: &str) -> String {
    run(&["docker", "info", "--format", template]).ok()
}

#[test]
fn after_an_uninstall_the_default_is_back_and_containers_go_on() {
    start_with("{}");
    sh("docker create --runtime runc --name other box").ok();
    let report = oci("uninstall docker");
    reloading("systemctl reload docker");
    assert_eq!(info("{{.DefaultRuntime}}"), "runc");
    assert!(has_namespace("docker", "running"));

    sh("systemctl stop docker docker.socket").ok();
    let repeated = oci("uninstall docker");
    sh("systemctl start docker; docker start running stopped").ok();
    assert!(!has_namespace("docker", "running") && !has_namespace("docker", "stopped"));
    assert_eq!(names(&report), ["running", "stopped"]);
    assert_eq!((&repeated["changed"], &repeated["containers"]), (&false.into(), &report["containers"]));
    assert!(run(&[ISONS, "doctor"]).stdout.contains("retired in docker"));

    oci("install docker");
    reloading("systemctl reload docker");
    sh("docker restart running").ok();
    assert!(has_namespace("docker", "running") && !has_namespace("docker", "stopped"));

    sh("docker rm -f running stopped other").ok();
    assert!(names(&oci("uninstall docker")).is_empty());
    reloading("systemctl reload docker");
    assert!(!info("{{range $name, $_ := .Runtimes}}{{$name}} {{end}}").contains("isons"));
    assert_nothing_is_left();
}

#[test]
fn with_live_restore_containers_outlast_the_packages_upgrade_removal_and_purge() {
    start_with(r#"{"live-restore": true}"#);
    let settings = fs::read(SETTINGS).unwrap();
    run(&["dpkg", "--install", PACKAGE]).ok();
    assert_eq!(fs::read(SETTINGS).unwrap(), settings);
    assert_eq!(sh("find /usr/bin -name 'isons*retired*'").ok(), "");

    let shown = reloading("dpkg --remove isons");
    assert!(shown.contains("  running (") && shown.contains("  stopped ("), "{shown}");
    assert_eq!(info("{{.DefaultRuntime}}"), "runc");
    sh("systemctl restart docker; docker start stopped").ok();
    assert!(has_namespace("docker", "running") && !has_namespace("docker", "stopped"));

    reloading(&format!("dpkg --install {PACKAGE}"));
    assert_eq!(info("{{.DefaultRuntime}}"), "isons");
    assert!(!has_namespace("docker", "stopped"));
    sh("docker restart stopped").ok();
    assert!(has_namespace("docker", "stopped"));

    reloading("dpkg --purge isons");
    sh("docker restart running").ok();
    assert!(!has_namespace("docker", "running") && has_namespace("docker", "stopped"));
    sh(&format!("docker stop running stopped; docker rm running stopped; {RETIRED_ISONS} oci retire")).ok();
    assert_nothing_is_left();
}

#[test]
fn builds_work_after_the_packages_removal_with_and_without_a_restart() {
    let builds_in_a_namespace = || {
        let script = "cd $(mktemp -d); printf 'FROM box\\nRUN [\"cat\", \"/proc/self/uid_map\"]' > Dockerfile
            docker buildx build --no-cache --network none --progress plain . 2>&1";
        let shown = sh(script).ok();
        !shown.lines().any(|line| line.split_whitespace().skip(2).eq(HOSTS_MAP.split(' ')))
    };
    start_with("{}");
    sh("docker rm -f running stopped").ok();
    assert!(builds_in_a_namespace());

    let shown = reloading("dpkg --remove isons");
    assert!(shown.contains("go back to runc after `systemctl restart docker`"), "{shown}");
    assert!(!builds_in_a_namespace());
    sh("systemctl restart docker; dpkg --purge isons").ok();
    assert!(!builds_in_a_namespace());
    assert_nothing_is_left();
}
