//! Real programs under the enforced `compatible` policy.
//!
//! Each runs as a service of its own. From one shell, the policy would take them all for one service.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Once;

use isons_tests::{Running, add_user, eventually, isons, run, sh, spawn};

use crate::fixture::{ensure, fresh, status};

const ROOTFS: &str = "/srv/box";
const USER: u32 = 1500;
/// Prints the map and an empty line, and stays until its input ends.
const PAYLOAD: &str = "cat /proc/self/uid_map; echo; cat";
const PODMAN: &str = "podman run --rm -i --network=none --pull=never";

/// Runs `body`, which must cause no event. Returns how many of its writes overlapped as the policy allows.
#[track_caller]
fn shared_by(body: impl FnOnce()) -> u64 {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(prepare);
    ensure(&["--policy=compatible"]);
    let before = status();
    body();
    let after = status();
    assert_eq!(before["events"], after["events"], "{}", isons(&["events"]).ok());
    after["writes"]["shared"].as_u64().unwrap() - before["writes"]["shared"].as_u64().unwrap()
}

fn prepare() {
    add_user("tenant", USER);
    sh(&format!(
        "printf 'tenant:100000:65536\\ncontainers:3000000:1000000\\n' | tee /etc/subuid > /etc/subgid
        mkdir {ROOTFS} /srv/volume; cd {ROOTFS}; mkdir -p bin dev etc mnt proc run sys tmp usr/lib var/tmp
        touch etc/os-release; cp /bin/busybox bin; ln -s busybox bin/sh; ln -s busybox bin/cat
        tar -cf /srv/box.tar ."
    ))
    .ok();
}

/// A command line for the system's manager, or the user's.
fn service(rootless: bool, line: &str) -> Command {
    let mut command = Command::new("systemd-run");
    if rootless {
        run(&["systemctl", "start", &format!("user@{USER}")]).ok();
        command.uid(USER).gid(USER).env("XDG_RUNTIME_DIR", format!("/run/user/{USER}")).arg("--user");
    }
    command.args(["--quiet", "--pipe", "--collect"]).args(line.split_whitespace()).current_dir("/");
    command
}

/// Starts each command line in turn, and ends them once all run. Returns their uid maps.
#[track_caller]
fn at_once(rootless: bool, lines: &[&str]) -> Vec<String> {
    let start = |line: &&str| {
        let mut command = service(rootless, line);
        let mut child = spawn(command.args(["/bin/sh", "-c", PAYLOAD]).stdin(Stdio::piped()).stdout(Stdio::piped()));
        let output = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let map = Vec::from_iter(output.take_while(|line| !line.trim().is_empty())).join(" ");
        let map = Vec::from_iter(map.split_whitespace()).join(" ");
        assert!(map.starts_with(|c: char| c.is_ascii_digit()), "{line}: {map}\n{}", isons(&["events"]).ok());
        (child, map)
    };
    let (running, maps): (Vec<Running>, _) = lines.iter().map(start).unzip();
    for mut child in running {
        assert!(child.wait().unwrap().success(), "{lines:?}");
    }
    maps
}

fn import_image(rootless: bool) {
    isons_tests::Finished::of(
        service(rootless, "-p KillMode=none podman import /srv/box.tar box").stdin(Stdio::null()),
    )
    .ok();
}

#[test]
fn bubblewrap_and_unshare_run_twice_at_once() {
    let [bwrap, unshare] = ["bwrap --unshare-user --uid 0 --ro-bind / / --proc /proc", "unshare -r"]
        .map(|tool| format!("--uid={USER} {tool}"));
    shared_by(|| assert_eq!(at_once(false, &[&bwrap, &bwrap, &unshare, &unshare]), ["0 1500 1"; 4]));
}

#[test]
fn private_users_services_run_at_once() {
    let services = ["-p PrivateUsers=yes --uid=daemon", "-p PrivateUsers=yes --uid=daemon", "-p PrivateUsers=yes"];
    let shared = shared_by(|| assert_eq!(at_once(false, &services), ["0 0 1 1 1 1", "0 0 1 1 1 1", "0 0 1"]));
    assert_ne!(shared, 0);
}

#[test]
fn a_service_restarts_at_once_on_its_own_range() {
    let start = fresh();
    let line = format!(
        "systemd-run -q -u own unshare --map-users=0:{start}:65536 --map-groups=0:{start}:65536 -S0 -G0 sleep 999"
    );
    let namespace = || {
        let pid = sh("systemctl show -P MainPID own").ok();
        eventually("the service ran", || {
            fs::read_to_string(format!("/proc/{pid}/comm")).expect("it lives") == "sleep\n"
        });
        File::open(format!("/proc/{pid}/ns/user")).unwrap()
    };
    let shared = shared_by(|| {
        sh(&line).ok();
        // However late the kernel frees the old namespace, it is no later than this.
        let _old = namespace();
        sh("systemctl restart own").ok();
        namespace();
        sh("systemctl stop own").ok();
    });
    assert_eq!(shared, 2);
}

#[test]
fn nspawn_runs_with_a_picked_range_and_with_an_idmapped_tree() {
    let nspawn = |ownership| {
        format!(
            "-p Delegate=yes systemd-nspawn -q --pipe --keep-unit --register=no --link-journal=no --resolv-conf=off \
             --timezone=off --read-only -D {ROOTFS} -M {ownership} --private-users=pick --private-users-ownership={ownership}"
        )
    };
    shared_by(|| {
        let maps = at_once(false, &[&nspawn("off"), &nspawn("map")]);
        assert!(maps[0] != maps[1] && maps.iter().all(|map| map.ends_with(" 65536")), "{maps:?}");
    });
}

#[test]
#[ignore = "slow: the default suite has time for only some of the tools"]
fn lxc_runs() {
    let start = fresh();
    let maps = format!("lxc.idmap = u 0 {start} 65536\nlxc.idmap = g 0 {start} 65536\n");
    let config = format!(
        "lxc.rootfs.path = {ROOTFS}\nlxc.net.0.type = empty\nlxc.mount.auto = proc\nlxc.apparmor.profile = unconfined\nlxc.console.path = none\n{maps}"
    );
    fs::write("/srv/lxc.conf", config).unwrap();
    shared_by(|| {
        sh(&format!("echo root:{start}:65536 | tee -a /etc/subuid >> /etc/subgid")).ok();
        let maps = at_once(false, &["-p Delegate=yes lxc-start -F -n box -f /srv/lxc.conf --"]);
        assert_eq!(maps, [format!("0 {start} 65536")]);
    });
}

#[test]
#[ignore = "slow: podman takes many seconds a container under emulation"]
fn rootful_podman_runs_with_automatic_ranges_and_idmapped_volumes() {
    let podman =
        |runtime| format!("{PODMAN} --runtime={runtime} --userns=auto:size=65536 -v /srv/volume:/mnt:idmap box");
    shared_by(|| {
        import_image(false);
        assert_eq!(at_once(false, &[&podman("crun"), &podman("runc")]), ["0 3000000 65536", "0 3065536 65536"]);
    });
}

#[test]
#[ignore = "slow: podman takes many seconds a container under emulation"]
fn rootless_podman_runs_alone_and_with_two_keep_id_containers() {
    let [plain, keep_id] = ["", "--userns=keep-id"].map(|option| format!("{PODMAN} {option} box"));
    let shared = shared_by(|| {
        import_image(true);
        let kept = "0 1 1500 1500 0 1 1501 1501 64036";
        assert_eq!(at_once(true, &[&plain, &keep_id, &keep_id]), ["0 1500 1 1 100000 65536", kept, kept]);
    });
    assert_ne!(shared, 0);
}
