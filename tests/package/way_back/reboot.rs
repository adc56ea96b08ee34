//! A host that loses its power after the package has gone.

use isons_tests::sh;

use super::{RETIRED_ISONS, assert_nothing_is_left, docker, has_namespace, podman};

#[test]
fn before_it_the_package_is_purged_under_running_containers() {
    docker::start_with("{}");
    podman::start();
    sh("dpkg --purge isons; sync").ok();
    assert!(has_namespace("docker", "running") && has_namespace("podman", "running"));
}

#[test]
fn after_it_they_start_without_a_namespace_and_can_be_removed() {
    sh("systemctl start docker; docker rm stopped").ok();
    for engine in ["docker", "podman"] {
        sh(&format!("{engine} start running")).ok();
        assert!(!has_namespace(engine, "running"));
        sh(&format!("{engine} stop running; {engine} rm running")).ok();
    }
    sh(&format!("{RETIRED_ISONS} oci retire")).ok();
    assert_nothing_is_left();
}
