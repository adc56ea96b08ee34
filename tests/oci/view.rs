//! The view that stands in for an engine's overlay, on kernels that cannot idmap one. The tests play the engine.

use std::fs;

use fastrand::Rng;
use isons_tests::{Finished, eventually, run, sh};
use serde_json::json;

use crate::bundle::Bundle;
use crate::changes::{self, DESCRIBE, INSIDE, OBEY, PLAYGROUND};
use crate::host::{TREE, cleanly, helpers, leftovers};

const OVERLAY_MAGIC: &str = "794c7630";

fn in_bundle(bundle: &Bundle, script: &str) -> Finished {
    sh(&format!("cd {}\n{script}", bundle.path))
}

/// What the engine would do if it took its overlay for unmounted.
fn mount_again(bundle: &Bundle) -> Finished {
    let options = format!("lowerdir=$PWD/middle:{TREE},upperdir=$PWD/upper,workdir=$PWD/work");
    in_bundle(bundle, &format!("mkdir -p again; mount -t overlay overlay -o {options} again; umount again"))
}

fn compare_with_runc(seed: u64, steps: usize) {
    let mut random = Rng::with_seed(seed);
    let lines = (0..steps).map(|step| match random.bool() {
        true => format!("echo {step}; {}", changes::change_inside(&mut random, step)),
        false => format!("echo {step}; busybox sh -c '{}' 2>&1 || true", changes::change(&mut random, "merged/", step)),
    });
    let script = lines.collect::<Vec<_>>().join("\n");
    let [ours, runcs] = ["isons-oci", "runc"].map(|runtime| {
        let mut bundle = Bundle::on_overlay("mixed").under(runtime).binding("ctl", "/ctl", &["bind"]);
        bundle.config["process"]["args"] = json!(["sh", "-c", OBEY]);
        drop(bundle.command("create"));
        let whole = format!(
            "{INSIDE}; {DESCRIBE}; {runtime} create mixed; {runtime} start mixed\n{script}
            describe merged/{PLAYGROUND}; inside 'ls -lnR /{PLAYGROUND} | cut -c -40'
            {runtime} delete --force mixed; describe merged/{PLAYGROUND}; describe upper/{PLAYGROUND}"
        );
        in_bundle(&bundle, &whole).ok()
    });
    changes::assert_alike(&ours, &runcs, &script);
}

#[test]
fn random_changes_from_both_sides_give_runcs_tree() {
    cleanly(|| compare_with_runc(1, 120));
}

#[test]
#[ignore = "slow: thousands of commands"]
fn many_random_changes_from_both_sides_give_runcs_tree() {
    cleanly(|| (2..8).for_each(|seed| compare_with_runc(seed, 250)));
}

#[test]
fn owners_capabilities_and_acls_are_plain_on_both_sides_and_on_disk() {
    cleanly(|| {
        let bundle = Bundle::on_overlay("plain");
        in_bundle(&bundle, "umount merged; install -m 600 -o 321000111 -g 321000112 /etc/hostname middle/far").ok();
        let options = format!("lowerdir=$PWD/middle:{TREE},upperdir=$PWD/upper,workdir=$PWD/work");
        in_bundle(&bundle, &format!("mount -t overlay overlay -o {options} merged")).ok();
        let bundle = bundle.start();
        let show = "stat -c %u:%g:%a:%t:%T tool node; getcap -n tool; getfacl -cn tool | grep 'r:[0-9]'";
        let make = "cp owned tool; chown 5:6 tool; chmod 4750 tool; setcap cap_net_raw=ep tool; setfacl -m u:7:r tool; mknod node c 1 300";
        let expected = "5:6:4750:0:0\n0:0:644:1:12c\ntool cap_net_raw=ep\nuser:7:r--";
        assert_eq!(in_bundle(&bundle, &format!("cd merged; {make}; {show}")).ok(), expected);
        assert_eq!(in_bundle(&bundle, &format!("cd upper; {show}")).ok(), expected);
        assert_eq!(in_bundle(&bundle, "stat -c %u:%g merged/far; cat merged/far").ok(), "321000111:321000112\nlab");
        assert_eq!(bundle.exec("stat -c %u:%g /tool /far").ok(), "5:6\n321000111:321000112");
        in_bundle(&bundle, "chown 900000 merged/tool").fails(1, "Invalid argument");
    });
}

#[test]
fn the_engine_takes_the_view_for_its_overlay_and_gets_that_back() {
    cleanly(|| {
        let bundle = Bundle::on_overlay("taken");
        let mounted = "findmnt -no FSTYPE,OPTIONS merged | sed s/,uuid=on//";
        let before = in_bundle(&bundle, &format!("mount -o remount,bind,nodev merged; {mounted}")).ok();
        let bundle = bundle.start();
        let ask = "for try in 1 2 3 4; do stat -fc %t merged & done; wait; findmnt -no FSTYPE merged";
        assert_eq!(in_bundle(&bundle, ask).ok(), format!("{OVERLAY_MAGIC}\n").repeat(4) + "fuse.isons");
        assert_ne!(mount_again(&bundle).status, 0);
        let stranger = "chmod 755 .. .; setpriv --reuid 9 cat merged/etc/motd || { chmod 700 ..; exit 1; }";
        in_bundle(&bundle, stranger).fails(1, "Permission denied");
        run(&["isons-oci", "delete", "--force", "taken"]).ok();
        assert_eq!(in_bundle(&bundle, mounted).ok(), before);
    });
}

#[test]
fn a_bind_of_the_engines_overlay_shows_the_same_files() {
    cleanly(|| {
        let bundle = Bundle::on_overlay("bound");
        in_bundle(&bundle, "mkdir bound; mount --bind merged bound; cat bound/etc/motd").ok();
        let bundle = bundle.start();
        bundle.exec("echo inside > /etc/motd").ok();
        assert_eq!(in_bundle(&bundle, "cat bound/etc/motd; echo outside >> bound/etc/motd").ok(), "inside");
        assert_eq!(bundle.exec("cat /etc/motd").ok(), "inside\noutside");
        run(&["isons-oci", "delete", "--force", "bound"]).ok();
        let after = in_bundle(&bundle, "echo after >> bound/etc/motd; umount bound; cat merged/etc/motd");
        assert_eq!(after.ok(), "inside\noutside\nafter");
    });
}

/// Each start copies the mount table, and with it the overlays that the others are about to unmount.
#[test]
fn containers_that_come_and_go_at_once_never_have_two_overlays() {
    cleanly(|| {
        let bundles = ["a", "b", "c", "d"].map(Bundle::on_overlay);
        bundles.iter().for_each(|bundle| drop(bundle.command("create")));
        let shown = sh("cd /srv/oci
            life() { isons-oci create --bundle $1 $1; echo $2 >> $1/merged/log; isons-oci delete --force $1; }
            for id in a b c d; do { life $id 1; life $id 2; life $id 3; } & done; wait; cat [abcd]/merged/log");
        assert_eq!(shown.ok(), "1\n2\n3\n".repeat(4).trim_end());
    });
}

#[test]
fn a_killed_helper_fails_the_engines_calls_and_loses_nothing() {
    cleanly(|| {
        let bundle = Bundle::on_overlay("orphan").start();
        in_bundle(&bundle, "echo copied > merged/tmp/log").ok();
        run(&["kill", "-9", &helpers("isons-view")[0]]).ok();
        eventually("the helper was gone", || helpers("isons-view").is_empty());
        in_bundle(&bundle, "cp /etc/hostname merged/tmp/log").fails(1, "not connected");
        assert_ne!(mount_again(&bundle).status, 0);
        bundle.exec("echo precious >> /tmp/log").ok();
        let after = "isons-oci delete --force orphan; cat merged/tmp/log";
        assert_eq!(in_bundle(&bundle, after).ok(), "copied\nprecious");
    });
}

#[test]
fn an_engine_that_unmounts_the_view_and_never_calls_again_can_mount_its_overlay() {
    cleanly(|| {
        let bundle = Bundle::on_overlay("dropped").start();
        in_bundle(&bundle, "crun delete --force dropped; umount merged").ok();
        eventually("the helper was gone", || helpers("isons-view").is_empty());
        mount_again(&bundle).ok();
    });
}

#[test]
#[ignore = "slow: the runtime waits ten seconds for that process"]
fn an_overlay_that_another_process_uses_is_refused_and_stays_as_it_was() {
    cleanly(|| {
        let mut bundle = Bundle::on_overlay("busy");
        let _inside = fs::File::open("/srv/oci/busy/merged/etc").unwrap();
        bundle.run("true").fails(1, "a process is using it");
        assert_eq!(in_bundle(&bundle, "touch merged/new; stat -fc %t merged").ok(), OVERLAY_MAGIC);
        assert_eq!(leftovers(), "");
    });
}

#[test]
fn an_idle_helper_holds_no_deleted_file_and_little_memory() {
    cleanly(|| {
        let bundle = Bundle::on_overlay("idle").start();
        in_bundle(&bundle, "head -c 3000000 /dev/zero > merged/big; tar -C merged -c . | wc -c").ok();
        bundle.exec("rm /big").ok();
        let helper = &helpers("isons-view")[0];
        eventually("the helper let go", || fs::read_dir(format!("/proc/{helper}/fd")).unwrap().count() < 10);
        let dirty = sh(&format!("awk '/^Private_Dirty/ {{print $2}}' /proc/{helper}/smaps_rollup")).ok();
        assert!(dirty.parse::<u32>().unwrap() < 1000, "{dirty} kB");
    });
}
