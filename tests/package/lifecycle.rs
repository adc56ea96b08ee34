//! Installing, changing, upgrading and purging on a running system.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use isons_tests::{add_user, eventually, run, sh, spawn};

use crate::{ISONS, PACKAGE, guard_status, install_if_absent, is_refused, property, refuses_an_overlap};

const HELD: u32 = 3_000_000;

/// Runs `script`, and tries to take [`HELD`] all the while.
fn assert_no_gap_during(script: &str) {
    let mut change = spawn(Command::new("sh").args(["-ec", script]));
    let mut attempts = 0;
    let status = loop {
        assert!(is_refused(HELD), "attempt {attempts} got through during `{script}`");
        attempts += 1;
        match change.try_wait().unwrap() {
            Some(status) => break status,
            // Loading the programs takes seconds here, and so would a gap.
            None => std::thread::sleep(Duration::from_millis(200)),
        }
    };
    assert!(status.success() && attempts > 1 && is_refused(HELD), "`{script}`: {status}, {attempts} attempts");
}

#[test]
#[ignore = "slow: installs the last release, and starts the guard six times"]
fn neither_an_upgrade_from_the_last_release_nor_a_restart_leaves_a_gap_or_stops_a_container() {
    sh("dpkg --purge isons; dpkg --install /opt/isons-released.deb").ok();
    let mut container = spawn(Command::new("systemd-nspawn").args([
        "--quiet",
        "--register=no",
        "--keep-unit",
        "--as-pid2",
        "--console=pipe",
        &format!("--private-users={HELD}"),
        &format!(
            "--directory={}",
            sh("d=/var/lib/machines/box; mkdir -p $d/usr; cp /bin/busybox $d/usr; echo $d").ok()
        ),
        "/usr/busybox",
        "sleep",
        "9999",
    ]));
    eventually("the container runs", || run(&["pgrep", "--uid", &HELD.to_string(), "busybox"]).status == 0);
    assert!(!is_refused(HELD));

    // The guard enforces only because someone started it by hand.
    sh(&format!("{ISONS} guard start --capacity=999; systemctl start isons-daemon")).ok();
    let (daemon, released) = (property("isons-daemon", "MainPID"), fs::read(ISONS).unwrap());
    assert!(is_refused(HELD));
    let first_event =
        || run(&[ISONS, "events", "--json"]).ok().lines().next().unwrap().split_once("verdict").unwrap().1.to_owned();
    let event = first_event();
    assert_no_gap_during(&format!("dpkg --install {PACKAGE}"));
    assert!(fs::read(ISONS).unwrap() != released);
    let status = run(&[ISONS, "guard", "upgrade", "--json"]).json();
    assert_eq!((&status["changed"], &status["mode"]), (&false.into(), &"enforce".into()));
    assert_eq!((&status["namespaces"]["capacity"], &status["lost_events"]), (&999.into(), &0.into()));
    assert_eq!(first_event(), event);
    assert!(![daemon.as_str(), "0"].contains(&property("isons-daemon", "MainPID").as_str()));

    // The unit, with all its hardening, has to find a container that is older than the guard.
    sh("isons guard stop; sed -i s/=audit/=enforce/ /etc/default/isons; systemctl reload isons-guard").ok();
    assert!(!run(&["journalctl", "--unit", "isons-guard"]).ok().contains("warning"));
    assert_no_gap_during(
        "sed -i 's/GUARD_OPTIONS=/&--capacity=888/' /etc/default/isons; systemctl restart isons-guard",
    );
    assert_eq!(guard_status()["namespaces"]["capacity"], 888);
    sh("sed -i s/=enforce/=audit/ /etc/default/isons").ok();
    assert!(container.try_wait().unwrap().is_none());
    // It would outlive systemd-nspawn.
    run(&["pkill", "-KILL", "--uid", &HELD.to_string()]).ok();
    container.wait().unwrap();
}

#[test]
fn purging_leaves_only_what_files_depend_on_and_a_new_install_audits() {
    install_if_absent();
    add_user("alice", 1500);
    sh("echo root:1000000:1000000 | tee /etc/subuid > /etc/subgid; isons subid add alice; isons range alloc web
        isons guard start; touch /etc/isons/guard.toml /etc/isons/oci.toml; systemctl enable --now isons-daemon isons-daemon.socket
        cd /var/lib/isons; mkdir -p shift; touch guard.json retired.json shift/unfinished")
    .ok();
    let range = run(&[ISONS, "range", "export", "web"]).ok();
    assert!(refuses_an_overlap());

    run(&["dpkg", "--remove", "isons"]).ok();
    assert!(!refuses_an_overlap());
    assert!(Path::new("/var/lib/isons/ranges.json").exists());
    let said = sh("dpkg --purge isons 2>&1").ok();
    assert_eq!(sh("cd /var/lib/isons; find . -type f | sort").ok(), "./ranges.json\n./shift/unfinished");
    assert!(said.contains("/var/lib/isons"), "{said}");
    let places = "/etc /run/isons /var/lib /usr/bin /usr/lib/systemd /usr/share/doc /run/systemd/userdb /sys/fs/bpf";
    let left = sh(&format!("find {places} -name '*isons*' ! -name 'isons-lab*' 2>/dev/null || true")).ok();
    assert_eq!(left, "/var/lib/isons");
    assert_eq!(run(&["pgrep", "--full", &format!("^{ISONS}")]).stdout, "");
    assert!(fs::read_to_string("/etc/subuid").unwrap().contains("1500:"));

    install_if_absent();
    assert_eq!(guard_status()["mode"], "audit");
    assert!(!refuses_an_overlap());
    assert_eq!(property("isons-daemon.socket", "ActiveState"), "inactive");
    assert_eq!(run(&[ISONS, "range", "export", "web"]).ok(), range);
    sh("rm -r /var/lib/isons").ok();
}
