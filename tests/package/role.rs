//! The Ansible role, run by the real `ansible-playbook`.

use std::fs;

use isons_tests::{add_user, run, sh};
use serde_json::json;

use crate::{EXAMPLES, ISONS, PACKAGE, guard_status, install_if_absent, property, refuses_an_overlap};

fn play() -> String {
    let command = "ansible-playbook --inventory localhost, --connection local --extra-vars @/tmp/vars.json";
    let environment = "LC_ALL=C.UTF-8 ANSIBLE_PIPELINING=1 ANSIBLE_PYTHON_INTERPRETER=/usr/bin/python3";
    sh(&format!("{environment} {command} /tmp/ansible/example.yml")).ok()
}

#[test]
#[ignore = "slow: each task starts Python under emulation"]
fn the_first_run_sets_a_host_up_and_the_second_changes_nothing() {
    install_if_absent();
    sh(&format!(
        "cp -R {EXAMPLES}/ansible /tmp; dpkg --purge isons; echo root:1000000:1000000 | tee /etc/subuid > /etc/subgid"
    ))
    .ok();
    add_user("alice", 1500);
    let variables = json!({
        "isons_package": PACKAGE,
        "isons_mode": "enforce",
        "isons_policy_toml": "version = 1\n",
        "isons_metrics": "9477",
        "isons_subid_users": ["alice"],
        "isons_ranges": [{"name": "web", "size": 70_000}],
    });
    fs::write("/tmp/vars.json", variables.to_string()).unwrap();

    let first = play();
    assert!(!first.contains("changed=0"), "{first}");
    assert!(refuses_an_overlap());
    assert_eq!(run(&[ISONS, "range", "export", "web"]).json()[0]["Maprange"], 70_000);
    run(&["getsubids", "alice"]).ok();
    assert_eq!(property("isons-daemon", "ActiveState"), "active");

    // What the next boot would start is what the role has put in force, so this changes nothing either.
    sh("isons guard stop; systemctl restart isons-guard").ok();
    assert_eq!(guard_status()["mode"], "enforce");
    let second = play();
    assert!(second.contains("changed=0"), "{second}");
}

#[test]
#[ignore = "slow: each task starts Python under emulation"]
fn a_variable_that_is_not_set_leaves_the_hosts_own_settings() {
    install_if_absent();
    sh(&format!(
        "rm -rf /tmp/ansible; cp -R {EXAMPLES}/ansible /tmp; mkdir -p /etc/isons; echo 'version = 1' > /etc/isons/guard.toml
        sed -i 's/^ISONS_GUARD_MODE=.*/ISONS_GUARD_MODE=enforce/; s/^ISONS_GUARD_OPTIONS=.*/ISONS_GUARD_OPTIONS=--capacity=5000/
            s/^ISONS_DAEMON_OPTIONS=.*/ISONS_DAEMON_OPTIONS=\"--verbose --metrics 1234\"/' /etc/default/isons
        systemctl restart isons-guard"
    ))
    .ok();
    let stored = || fs::read_to_string("/etc/default/isons").unwrap();
    let settings = || ["/mode", "/policy", "/namespaces/capacity"].map(|key| guard_status().pointer(key).cloned());
    let (own, mut running) = (stored(), settings());
    fs::write("/tmp/vars.json", json!({ "isons_package": PACKAGE }).to_string()).unwrap();
    play();
    assert_eq!((stored(), settings()), (own.clone(), running.clone()));

    let variables = json!({ "isons_package": PACKAGE, "isons_policy": "compatible", "isons_metrics": "9477" });
    fs::write("/tmp/vars.json", variables.to_string()).unwrap();
    play();
    running[1] = Some("compatible".into());
    let expected = own.replace("=--capacity=5000", "=\"--capacity=5000 --policy compatible\"").replace("1234", "9477");
    assert_eq!((stored(), settings()), (expected, running));
}
