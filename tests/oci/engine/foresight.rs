//! `isons oci check`, and the administrator's way out for a container that needs the host.

use std::fs;

use isons_tests::{eventually, isons, sh};
use serde_json::Value;

use super::Engine;
use crate::host::{MAP, assert_own_ids, isolates_overlays};

const SETTINGS: &str = "/etc/isons/oci.toml";

/// Lets containers that need the host run, until it is dropped.
struct Granted;

impl Granted {
    fn now() -> Self {
        sh(&format!("mkdir -p /etc/isons; echo 'needs_host = \"crun\"' > {SETTINGS}")).ok();
        Self
    }
}

impl Drop for Granted {
    fn drop(&mut self) {
        fs::remove_file(SETTINGS).unwrap();
    }
}

/// Each finding as `NAME EFFECT: WHY`, and the command's status.
fn check(engine: &str) -> (Vec<String>, i32) {
    let finished = isons(&["oci", "check", engine, "--json"]);
    let containers: Vec<Value> = serde_json::from_str(&finished.stdout).unwrap_or_else(|_| panic!("{finished:?}"));
    let lines = |container: &Value| {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let line = |it: &Value| format!("{} {}: {}", text(&container["name"]), text(&it["effect"]), text(&it["why"]));
        container["findings"].as_array().unwrap().iter().map(line).collect::<Vec<_>>()
    };
    (containers.iter().flat_map(lines).collect(), finished.status)
}

#[track_caller]
fn assert_has(findings: &[String], start: &str, cause: &str) {
    assert!(findings.iter().any(|it| it.starts_with(start) && it.contains(cause)), "{start} {cause}: {findings:#?}");
}

pub(super) fn the_check_foretells_each_start(engine: Engine) {
    let containers = [
        ("plain", "box"),
        ("processes", "--pid host box"),
        ("shared", "-v $PWD:/v:rshared box"),
        ("greedy", "--annotation isons.mode=range greedy"),
        ("mighty", "--privileged box"),
        ("timely", "--cap-add sys_time --userns host box"),
        ("client", "-v /run/systemd/journal:/journal -v /sys:/host:ro box"),
    ];
    engine
        .sh("rm -rf greedy; cp -a tree greedy; echo root:1000000:1000000000 > greedy/etc/subuid
            tar -C greedy -c . | $E import -c 'ENV PATH=/bin' - greedy")
        .ok();
    for (name, options) in containers {
        engine.sh(&format!("$E run -d --runtime runc --network none --name {name} {options} sleep 9999")).ok();
    }
    engine.sh("$E kill processes").ok();
    let (findings, status) = check(engine.name());
    assert_eq!(status, 1);
    assert!(!findings.iter().any(|finding| finding.starts_with("plain")), "{findings:#?}");
    assert_has(&findings, "processes refused", "the host's pid namespace");
    assert_has(&findings, "greedy refused", "raise `max_size`");
    assert_has(&findings, "mighty loses", "open no device");
    assert_has(&findings, "timely loses", "CAP_SYS_TIME");
    // To podman that option is the default, and it records none.
    if engine == Engine::Docker {
        assert_has(&findings, "timely loses", "--userns host");
    }
    assert_has(&findings, "client loses", "a socket in the volume /journal");
    assert_has(&findings, "client loses", "in the volume /host");
    for (name, options) in containers {
        let started = engine.sh(&format!("$RUN --rm --network none {options} true"));
        match findings.iter().find_map(|finding| finding.strip_prefix(&format!("{name} refused: "))) {
            // podman wraps the message, and so escapes what is in quotes.
            Some(why) => assert!(started.stderr.contains(why.split('"').next().unwrap()), "{why}: {started:?}"),
            None => drop(started.ok()),
        }
    }

    let _granted = Granted::now();
    engine.sh("$E kill greedy; $E rm -f greedy").ok();
    let (findings, status) = check(engine.name());
    assert_has(&findings, "shared no_namespace", "cannot propagate");
    assert_eq!(status, 0, "{findings:#?}");
}

pub(super) fn only_what_needs_the_host_runs_without_a_namespace(engine: Engine) {
    let _granted = Granted::now();
    let run = |options: &str| engine.sh(&format!("$RUN --rm --network none {options} box sh -c '{MAP}'"));
    let without = run("--pid host");
    assert_eq!((without.stdout.as_str(), without.stderr.as_str()), ("0 0 4294967295\n", ""));
    // The shell's own descriptors, which must not include a copy of the config.
    assert_eq!(engine.sh("$RUN --rm --network none --pid host box sh -c 'ls /proc/$$/fd; true'").ok(), "0\n1\n2");
    let said = "runs without a user namespace, by `needs_host`: the host's pid namespace";
    eventually("the log said so", || sh("journalctl -t isons-oci").ok().contains(said));
    assert_own_ids(&run("--privileged").ok(), isolates_overlays());
    assert!(run("--pid host --annotation isons.mode=range").stderr.contains("cannot be used in a user namespace"));
}

super::for_both! {
    foresight:
    #[ignore = "slow: an engine takes seconds for each command"]
    the_check_foretells_each_start,
    #[ignore = "slow: an engine takes seconds for each command"]
    only_what_needs_the_host_runs_without_a_namespace,
}

#[test]
#[ignore = "slow: starts containerd"]
fn the_check_reads_containerds_containers() {
    crate::host::cleanly(|| {
        sh("systemctl start containerd; ctr='ctr -n foresight containers create --rootfs'
            $ctr /srv/oci/tree plain; $ctr --net-host /srv/oci/tree open; $ctr --with-ns pid:/proc/1/ns/pid /srv/oci/tree agent")
        .ok();
        let (findings, status) = check("containerd");
        sh("ctr -n foresight containers delete plain open agent").ok();
        assert_has(&findings, "foresight/agent refused", "the host's pid namespace");
        assert_has(&findings, "foresight/open loses", "ports below 1024");
        assert!(status == 1 && !findings.iter().any(|it| it.starts_with("foresight/plain")), "{findings:#?}");
    });
}
