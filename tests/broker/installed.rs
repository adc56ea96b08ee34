//! The package has a broker only where the administrator has turned it on, also after an upgrade.

use std::fs;
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use serde_json::json;

use crate::support::daemon::SOCKET;
use crate::support::disk::{self, open};
use crate::support::process::inside;
use crate::support::varlink::refusal;
use crate::support::{ALICE, MOUNTS, Service, eventually, sh};

const INSTALL: &str = "dpkg --install /opt/isons.deb 2>&1";
const INSTALL_RELEASED: &str = "dpkg --purge isons; dpkg --install /opt/isons-released.deb";
const TURN_ON: &str = "systemctl enable --now isons-daemon.socket";

/// The file is no image, which only a caller who may mount gets to hear.
fn mount_without_a_namespace() -> String {
    let (fields, file) = (json!({ "imageFileDescriptor": 0 }), open("/etc/passwd"));
    refusal(Service(SOCKET).connect(ALICE).call(&format!("{MOUNTS}.MountImage"), fields, &[&file]))
}

fn is_enabled() -> bool {
    sh("systemctl is-enabled isons-daemon.socket || true") == "enabled"
}

/// The daemon runs, and answers on no socket.
#[track_caller]
fn assert_off() {
    eventually("the daemon has started without the broker", || {
        let run = "_SYSTEMD_INVOCATION_ID=$(systemctl show --value --property InvocationID isons-daemon)";
        sh(&format!("journalctl {run}")).contains("the broker is off")
    });
    assert!(!is_enabled());
    for path in [SOCKET, "/run/systemd/userdb/io.isons.Broker"] {
        assert!(UnixStream::connect(path).is_err(), "{path} answers");
    }
}

#[test]
fn an_upgrade_turns_the_broker_off_once_and_its_borrowers_stay_fenced_in() {
    sh(INSTALL_RELEASED);
    sh("echo ISONS_HOST_MOUNTS=all >/etc/isons/installed.env");
    let (borrower, directory) = (Service(SOCKET).borrow(ALICE), disk::directory(0, 0o777));
    let said = sh(INSTALL);
    assert!(said.contains(TURN_ON), "{said}");
    assert_off();
    assert_eq!(inside(&borrower.namespace, || fs::create_dir(directory.join("new"))), Err(Errno::EPERM));
    assert!(!fs::exists("/etc/isons/installed.env").expect("look"));

    sh(TURN_ON);
    assert!(!sh(INSTALL).contains(TURN_ON) && is_enabled());
    assert_eq!(mount_without_a_namespace(), "PermissionDenied");
    assert_eq!(inside(&borrower.namespace, || fs::create_dir(directory.join("new"))), Err(Errno::EPERM));
    sh("echo ISONS_HOST_MOUNTS=all >>/etc/default/isons; systemctl restart isons-daemon");
    assert_eq!(mount_without_a_namespace(), "DeniedByImagePolicy");

    sh("systemctl disable --now isons-daemon.socket");
    assert_off();
}

#[test]
fn an_upgrade_leaves_on_a_broker_that_serves_systemds_clients() {
    // The release lacks the unit, so it is enabled between the two halves of the upgrade.
    sh(INSTALL_RELEASED);
    sh("dpkg --unpack /opt/isons.deb; systemctl enable --now isons-daemon-systemd.socket");
    assert!(!sh("dpkg --configure isons 2>&1").contains(TURN_ON) && is_enabled());
    Service("/run/systemd/io.systemd.NamespaceResource").borrow(ALICE);

    sh("systemctl disable --now isons-daemon-systemd.socket");
    assert!(!sh(INSTALL).contains(TURN_ON) && is_enabled());
    Service(SOCKET).borrow(ALICE);
}
