//! One container's fault stays with that container.

use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Stdio;

use isons_tests::{eventually, isons, run, sh, spawn};

use super::Bundle;
use crate::host::{cleanly, leftovers};

const RECORDS: &str = "/run/isons-oci/containers";

#[test]
fn stray_files_among_the_records_stop_nobody() {
    cleanly(|| {
        let running = Bundle::new("running").start();
        sh(&format!("cd {RECORDS}; touch empty; mkdir directory; mkfifo fifo; echo '{{\"version\":9}}' > later")).ok();
        sh("echo '{' > /run/isons-oci/survey").ok();
        let started = Bundle::on_overlay("new").in_range().run("echo ran");
        let listed = isons(&["list"]);
        let deleted = run(&["isons-oci", "delete", "--force", "running"]);
        sh(&format!("cd {RECORDS}; rm -r empty directory fifo later")).ok();
        assert_eq!(started.ok(), "ran");
        assert!(listed.ok().contains("in container running"));
        deleted.ok();
        drop(running);
    });
}

#[test]
fn a_container_whose_record_is_cut_short_runs_on_and_is_deleted_whole() {
    cleanly(|| {
        let bundle = Bundle::on_overlay("cut").start();
        sh(&format!("truncate -s 40 {RECORDS}/cut.*")).ok();
        bundle.exec("echo kept > /new").ok();
        let mut joined = Bundle::new("joined").joining("ipc", Some(&bundle.namespace("ipc")));
        assert_eq!(joined.run("readlink /proc/self/ns/user").ok(), bundle.user_namespace());
        let shown = sh("isons-oci delete --force cut; cd /srv/oci/cut; cat merged/new; findmnt -no FSTYPE merged");
        assert_eq!(shown.ok(), "kept\noverlay");
        eventually("nothing was left", || leftovers().is_empty());
    });
}

#[test]
fn a_container_gets_no_id_that_a_directory_service_may_hold() {
    cleanly(|| {
        sh("cp /etc/nsswitch.conf /srv/oci; echo 'passwd: files sss' > /etc/nsswitch.conf").ok();
        let bundle = Bundle::new("beside").in_range().start();
        sh("cp /srv/oci/nsswitch.conf /etc").ok();
        let map = bundle.exec("cat /proc/self/uid_map").ok();
        let first: u32 = map.split_whitespace().nth(1).unwrap().parse().unwrap();
        assert!(first > 2_000_200_000, "{map}");

        // Until it is deleted, a container that has ended keeps its ids.
        sh("isons-oci kill beside KILL").ok();
        let holders = || isons(&["who", &first.to_string()]).stdout;
        eventually("its namespace is gone", || !holders().contains("namespace"));
        assert!(holders().contains("held by container beside"), "{}", holders());
    });
}

#[test]
fn a_directory_service_that_does_not_answer_holds_up_no_other_container() {
    cleanly(|| {
        let [old, waiting] = ["old", "waiting"].map(|id| Bundle::new(id).in_range());
        let old = old.start();
        let library = include_bytes!(concat!(env!("OUT_DIR"), "/directory_service.so"));
        fs::write("/usr/lib/libnss_lab.so.2", library).unwrap();
        // The changed file calls for a new look at the accounts.
        sh("cp /etc/nsswitch.conf /srv/oci; echo 'passwd: files lab' > /etc/nsswitch.conf; mkfifo /etc/directory
            touch /etc/subuid")
        .ok();
        let mut create = spawn(waiting.command("create").stdout(Stdio::null()));
        let mut asking = None;
        eventually("the directory was asked", || {
            assert!(create.try_wait().unwrap().is_none());
            asking = fs::File::options().write(true).custom_flags(libc::O_NONBLOCK).open("/etc/directory").ok();
            asking.is_some()
        });
        let others = sh("timeout 300 sh -ec 'isons-oci exec old true; isons-oci delete --force old'");
        assert!(create.try_wait().unwrap().is_none());
        sh("cp /srv/oci/nsswitch.conf /etc; rm /etc/directory").ok();
        drop((asking, old));
        assert!(create.wait().unwrap().success());
        others.ok();
    });
}
