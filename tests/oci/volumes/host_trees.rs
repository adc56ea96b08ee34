//! The host's own trees as volumes, as monitoring agents have them.

use std::time::{Duration, Instant};

use isons_tests::{eventually, sh};

use super::{Kind, Mounted, STORE, VOLUME, as_under_runc};
use crate::bundle::Bundle;
use crate::host::{cleanly, helpers};

fn agent(bundle: Bundle, propagation: &str) -> Bundle {
    let options = ["rbind", "rro", propagation];
    let bundle = bundle.binding("/", "/host", &options).binding("/sys", "/data", &options);
    let bundle = bundle.binding("/proc", "/plain", &options);
    if propagation == "rslave" { bundle.with("/linux/rootfsPropagation", "rslave") } else { bundle }
}

#[test]
fn the_hosts_root_sys_and_proc_read_as_under_runc() {
    let script = format!(
        "cd /host; stat -c %u:%g:%a etc/shadow .{VOLUME}/file srv/oci/other/merged/owned; head -c 5 etc/shadow
        cat .{VOLUME}/file srv/oci/other/merged/owned proc/1/comm /plain/1/comm /data/class/net/lo/mtu
        test -e /data/fs/cgroup/init.scope; stat -fc %b .{VOLUME} .; touch .{VOLUME}/new tmp/new 2>&1 || true"
    );
    cleanly(|| {
        let _other = Bundle::on_overlay("other").start();
        let seen = as_under_runc(Kind::Overlay, |volume, bundle| {
            volume.sh("echo relayed > file; chown 33:44 file");
            sh("systemctl stop proc-sys-fs-binfmt_misc.mount").ok();
            let seen = agent(bundle("agent"), "rslave").run(&script).ok();
            seen + "\n" + &sh("grep -o 'binfmt_misc .* - [a-z_]*' /proc/self/mountinfo | sed 's/.* //'").ok()
        });
        assert!(seen.contains("relayed\nsecret\nsystemd\nsystemd\n65536"), "{seen}");
        assert!(seen.ends_with("\nautofs"), "there was no autofs to leave alone: {seen}");
    });
}

#[test]
#[ignore = "slow: starts many containers"]
fn an_agent_keeps_no_other_container_from_ending_or_starting_again() {
    cleanly(|| {
        for propagation in ["rslave", "rprivate"] {
            let other = Bundle::on_overlay("other").start();
            let agent = agent(Bundle::new("agent"), propagation).start();
            assert_eq!(agent.exec("cat /host/srv/oci/other/merged/owned").ok(), "secret");
            let start = Instant::now();
            sh("isons-oci delete --force other").ok();
            assert!(start.elapsed() < Duration::from_secs(9), "it waited for the view");
            eventually("the view had ended", || helpers("isons-view").is_empty());
            other.start().exec("touch /again").ok();
        }
    });
}

#[test]
#[ignore = "slow: makes hundreds of mounts"]
fn hundreds_of_submounts_cost_one_process_and_follow_the_hosts_unmounts() {
    cleanly(|| {
        let volume = Mounted::new(Kind::Fuse);
        volume.sh(&format!(
            "cd ../lower; mkdir $(seq 200); for name in *; do busybox mount -t ramfs none $name; echo $name > $name/file; done
            mkdir {VOLUME}/inner; mount -t ramfs none {VOLUME}/inner; echo inner > {VOLUME}/inner/file"
        ));
        let agent = Bundle::new("agent").binding(&format!("{STORE}/.."), "/host", &["rbind", "rslave"]);
        let agent = agent.with("/linux/rootfsPropagation", "rslave").start();
        assert_eq!(agent.exec("cd /host; cat lower/*/file mounted/inner/file | sort -u | wc -l").ok(), "201");
        let [helper] = &helpers("isons-relay")[..] else { panic!("there is not one helper") };
        let count = |directory| std::fs::read_dir(format!("/proc/{helper}/{directory}")).unwrap().count();
        assert!(count("task") < 20 && count("fd") > 400);
        volume.sh("cd ../lower; busybox umount *");
        assert_eq!(agent.exec("find /host/lower -name file").ok(), "");
        eventually("the helper let go", || count("fd") < 30);
    });
}
