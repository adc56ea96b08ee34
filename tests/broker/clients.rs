//! systemd's own clients, run by a user with no subuid entry, with the package's units and the guard enforcing.

use std::fs;
use std::sync::Once;
use std::thread;

use isons_tests::{Finished, add_user, isons, run_as};
use nix::sys::signal::Signal;

use crate::guarded::Guard;
use crate::support::daemon::{self, SOCKET};
use crate::support::image::{HERE, prepare, repart};
use crate::support::pool::add;
use crate::support::{ALICE, Service, eventually, sh};

const ANN: u32 = 4100;
const SWITCH: &str = "isons-daemon-systemd.socket";
const THEIRS: &str = "systemd-nsresourced.socket systemd-mountfsd.socket";

/// With a link, it waits until the host answers.
const INIT: &str = "#!/bin/sh
if ip link set host0 up; then
    ip addr add 10.77.0.2/30 dev host0
    until ping -qc1 -W1 10.77.0.1 >&2; do sleep 1; done
fi
echo pid $$ of $(stat -c %u /sbin/init) in $(cat /proc/self/uid_map)
";

/// The package's units, installed. When this is dropped, nobody serves.
struct Units;

impl Units {
    fn install() -> Self {
        static INSTALLED: Once = Once::new();
        INSTALLED.call_once(|| {
            sh("cp /opt/units/isons-daemon* /etc/systemd/system/; ln -s /usr/local/bin/isons /usr/bin/
                systemctl daemon-reload");
        });
        daemon::stop(Signal::SIGTERM);
        Self
    }
}

impl Drop for Units {
    fn drop(&mut self) {
        sh(&format!(
            "systemctl stop {SWITCH} isons-daemon.socket isons-daemon.service {THEIRS}
                     systemctl stop systemd-nsresourced.service systemd-mountfsd.service"
        ));
    }
}

/// A signed image of a small system.
fn image() -> String {
    static MADE: Once = Once::new();
    MADE.call_once(|| {
        prepare();
        sh(&format!(
            "mkdir {HERE}/system; cd {HERE}/system; mkdir -p bin sbin etc usr/lib proc sys dev run tmp var/tmp root home
             cp /bin/busybox bin/; for tool in sh ip ping cat stat sleep; do ln -s busybox bin/$tool; done
             echo ID=small >usr/lib/os-release; touch etc/machine-id sbin/init; chmod +x sbin/init"
        ));
        fs::write(format!("{HERE}/system/sbin/init"), INIT).expect("write");
        repart("system.raw", "system", "root", "erofs", "4M");
        add_user("ann", ANN);
        sh(&format!("chmod 644 {HERE}/system.raw; systemctl start user@{ANN}.service; ! grep -q ann /etc/subuid"));
    });
    format!("{HERE}/system.raw")
}

/// Runs a service of ann's, with these further arguments of `systemd-run`.
fn user_service(arguments: &str) -> Finished {
    let command = format!("XDG_RUNTIME_DIR=/run/user/{ANN} systemd-run --user --quiet --wait --pipe {arguments}");
    run_as(ANN, &["sh", "-c", &command])
}

#[track_caller]
fn assert_nspawn_boots(options: &str) {
    let booted = user_service(&format!(
        "-p Delegate=yes -p DelegateSubgroup=supervisor -E SYSTEMD_NSPAWN_LOCK=0 systemd-nspawn --quiet --keep-unit \
         --register=no --console=pipe --resolv-conf=off --timezone=off --read-only --image {} --boot {options}",
        image()
    ));
    let output = booted.ok();
    let start = output.strip_prefix("pid 1 of 0 in 0 ").and_then(|rest| rest.strip_suffix(" 65536"));
    assert!(start.and_then(|start| start.parse::<u32>().ok()).is_some_and(|start| start >= 524_288), "{output}");
}

#[track_caller]
fn assert_a_service_runs_from_the_image() {
    let service = user_service(&format!("-p RootImage={} -p PrivateUsers=yes /bin/cat /usr/lib/os-release", image()));
    assert_eq!(service.ok(), "ID=small");
}

/// What `doctor` says of systemd's paths.
fn doctor() -> String {
    let report: serde_json::Value = serde_json::from_str(&isons(&["doctor", "--json"]).stdout).expect("JSON");
    let checks = report["checks"].as_array().expect("checks");
    let check = checks.iter().find(|check| check["name"] == "systemd-paths").expect("the check");
    format!("{}: {}", check["status"].as_str().expect("a status"), check["detail"].as_str().expect("a detail"))
}

#[test]
fn one_switch_puts_the_broker_in_systemds_place_and_its_clients_run_containers() {
    let (_units, _) = (Units::install(), image());
    sh(&format!("systemctl start {THEIRS} isons-daemon.socket isons-daemon.service"));
    let earlier = Service(SOCKET).borrow(ALICE);
    assert!(doctor().starts_with("ok: systemd"), "{}", doctor());

    sh(&format!("systemctl start {SWITCH}"));
    sh(&format!("! systemctl --quiet is-active {THEIRS} systemd-nsresourced.service systemd-mountfsd.service"));
    // Through an alias, and only once the daemon is ready, which may take longer here than a client waits.
    Service("/run/varlink/registry/io.systemd.NamespaceResource").borrow(ALICE);
    assert_eq!(doctor().matches("isons daemon serves /run/systemd/").count(), 2, "{}", doctor());
    let name = sh(&format!("userdbctl user --service=io.systemd.NamespaceResource --output=classic {}", earlier.start));
    assert!(name.starts_with(&format!("ns-{ALICE}-{}-0:", earlier.name)), "{name}");

    let _guard = Guard::enforcing();
    assert_a_service_runs_from_the_image();
    thread::scope(|scope| {
        let container = scope.spawn(|| assert_nspawn_boots("--network-veth --machine debian-trixie"));
        let link = || sh("ls /sys/class/net | grep ^ns- || true");
        eventually("the host has its end", || container.is_finished() || !link().is_empty());
        if !container.is_finished() {
            sh(&format!("ip addr add 10.77.0.1/30 dev {0}; ip link set {0} up", link()));
        }
    });
    let log = || sh("journalctl --unit isons-daemon.service");
    eventually("the broker has logged it", || log().contains(&format!("linked {ANN}-nspawn-de")));

    sh(&format!("systemctl stop {SWITCH}"));
    assert!(doctor().starts_with("missing: nobody serves"), "{}", doctor());
}

#[test]
#[ignore = "slow: boots a container"]
fn beside_a_directory_service_a_container_boots_from_the_manuals_pool() {
    let (_units, _, _service) = (Units::install(), image(), crate::named_pool::directory_service());
    let _options = add("/etc/default/isons", "ISONS_DAEMON_OPTIONS=--pool 3221225472:268435456");
    sh(&format!("systemctl start {SWITCH}"));
    assert!(Service("/run/systemd/io.systemd.NamespaceResource").borrow(ALICE).start >= 3 << 30);
    assert_nspawn_boots("");
}

#[test]
#[ignore = "slow: runs both clients again"]
fn with_the_guard_enforcing_systemds_own_services_run_them_too() {
    let (_units, _guard) = (Units::install(), Guard::enforcing());
    sh(&format!("systemctl start {THEIRS}"));
    // The sandbox in its unit keeps systemd-nsresourced 257 from making a veth pair.
    assert_nspawn_boots("");
    assert_a_service_runs_from_the_image();
}
