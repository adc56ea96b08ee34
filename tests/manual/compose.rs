//! compose.md, with the real Docker Compose.

use std::fs;

use isons_tests::{eventually, sh};

use crate::docker::{Docker, WAIT_LIMIT, own_range};
use crate::page::follow;

#[test]
fn the_examples_work() {
    let _docker = Docker::start();
    let printed = follow("compose.md", "", &[WAIT_LIMIT], &["1879048192", "1879310336", "1879572480"]);
    let [web, worker, sidecar] =
        ["web", "worker", "sidecar"].map(|service| own_range(printed.by(&format!("exec {service} cat /proc/"))));
    assert!(web != worker && web == sidecar, "{web}, {worker} and {sidecar}");
}

#[test]
fn the_default_runtime_reaches_a_service_once_it_is_recreated() {
    let _docker = Docker::start();
    let project = tempfile::tempdir().unwrap();
    let file = "name: old
x-all: &all {image: busybox, command: sleep infinity, stop_grace_period: 0s}
services:
  web: {<<: *all}
  agent: {<<: *all, pid: host, runtime: runc}
  mounter: {<<: *all, volumes: ['/srv:/srv:rshared'], profiles: [refused]}
";
    fs::write(project.path().join("compose.yaml"), file).unwrap();
    let compose = |words: &str| sh(&format!("cd {}; docker compose {words}", project.path().display()));
    let map = |service| compose(&format!("exec {service} cat /proc/self/uid_map")).ok();
    let hosts = sh("cat /proc/self/uid_map").ok();

    compose("up --detach").ok();
    sh("isons oci install docker --default && systemctl reload docker").ok();
    eventually("it is the default", || sh("docker info --format '{{.DefaultRuntime}}'").ok() == "isons");
    compose("restart web").ok();
    compose("up --detach").ok();
    assert_eq!(map("web"), hosts);

    compose("up --detach --force-recreate").ok();
    own_range(&map("web"));
    assert_eq!(map("agent"), hosts);
    compose("up --detach mounter").fails(1, "propagat");
}
