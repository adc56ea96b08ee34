//! The first boot after installing.

use std::fs;
use std::path::Path;

use isons_tests::{add_user, eventually, run, run_as, sh};

use crate::{ISONS, guard_status, property, refuses_an_overlap};

#[test]
fn the_guard_is_up_before_any_ordinary_service_and_refuses_nothing() {
    assert_eq!(
        property("isons-guard", "ActiveState"),
        "active",
        "{}",
        run(&["journalctl", "-u", "isons-guard"]).stdout
    );
    let since = |unit| property(unit, "ActiveEnterTimestampMonotonic").parse::<u64>().unwrap();
    assert!(since("isons-guard.service") <= since("sysinit.target"));
    // systemd's own short-lived namespaces may have been audited already.
    let before = guard_status();
    assert_eq!(before["mode"], "audit");
    assert!(!refuses_an_overlap());
    assert_eq!(guard_status()["writes"]["audited"], before["writes"]["audited"].as_u64().unwrap() + 1);
}

#[test]
fn there_is_a_broker_only_while_its_socket_is_turned_on() {
    add_user("alice", 1500);
    let borrow = || run_as(1500, &[ISONS, "run", "--dynamic", "--", "cat", "/proc/self/uid_map"]);
    let assert_off = || {
        eventually("the daemon has started without the broker", || {
            let invocation = format!("_SYSTEMD_INVOCATION_ID={}", property("isons-daemon", "InvocationID"));
            run(&["journalctl", &invocation]).ok().contains("the broker is off")
        });
        borrow().fails(125, "isons-daemon.socket");
        assert!(!Path::new("/run/systemd/userdb/io.isons.Broker").exists());
    };
    borrow().fails(125, "isons-daemon.socket");
    // As systemd does for every unit at an image's first boot.
    sh("systemctl preset isons-daemon.socket isons-daemon-systemd.socket isons-daemon.service").ok();
    assert_eq!(sh("find /etc/systemd/system -name 'isons-daemon*'").ok(), "");

    sh("systemctl enable --now isons-daemon.service").ok();
    assert_off();
    sh("systemctl enable --now isons-daemon.socket").ok();
    assert!(borrow().ok().ends_with(" 65536"));
    sh("systemctl disable --now isons-daemon.socket").ok();
    assert_off();

    // The first client starts the daemon.
    sh("systemctl disable --now isons-daemon.service; systemctl start isons-daemon.socket").ok();
    assert_eq!(property("isons-daemon.service", "ActiveState"), "inactive");
    assert!(borrow().ok().ends_with(" 65536"));
    sh("systemctl stop isons-daemon.socket isons-daemon.service").ok();
    assert_eq!(property("isons-daemon.service", "ActiveState"), "inactive");
}

#[test]
fn systemd_understands_every_line_of_the_units() {
    let units = ["isons-guard.service", "isons-daemon.service", "isons-daemon.socket", "isons-daemon-systemd.socket"];
    let verified = run(&[&["systemd-analyze", "verify", "--man=no"][..], &units].concat());
    assert_eq!((verified.status, verified.stderr.as_str()), (0, ""));
}

#[test]
fn the_manual_and_the_completions_cover_the_subcommands() {
    let page = run(&["zcat", "/usr/share/man/man1/isons-range-alloc.1.gz"]).ok();
    assert!(page.contains(r"\-\-size") && page.contains("isons range alloc web"), "{page}");
    let complete = ". /usr/share/bash-completion/completions/isons; COMP_WORDS=(isons subid dis); COMP_CWORD=2
                    _isons isons dis subid; echo $COMPREPLY";
    assert_eq!(run(&["bash", "-c", complete]).ok(), "disable");
    for file in ["zsh/vendor-completions/_isons", "fish/vendor_completions.d/isons.fish"] {
        assert!(fs::read_to_string(format!("/usr/share/{file}")).unwrap().contains("fakeroot"));
    }
}
