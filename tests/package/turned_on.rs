//! A boot after the broker's sockets were enabled.

use isons_tests::{add_user, run, run_as};

use crate::{ISONS, property};

#[test]
fn the_broker_serves_from_boot_with_no_restart() {
    add_user("alice", 1500);
    let map = run_as(1500, &[ISONS, "run", "--dynamic", "--", "cat", "/proc/self/uid_map"]).ok();
    assert!(map.ends_with(" 65536"), "{map}");
    for unit in ["isons-daemon.socket", "isons-daemon-systemd.socket"] {
        assert_eq!(property(unit, "ActiveState"), "active");
    }
    let log = run(&["journalctl", "--boot"]).ok();
    assert!(log.matches("the broker listens").count() == 1 && !log.contains("ordering cycle"), "{log}");
}
