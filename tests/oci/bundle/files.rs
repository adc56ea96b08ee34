//! A container's root, volumes, devices and streams.

use isons_tests::{run, sh};
use serde_json::json;

use super::{Bundle, in_each_mode};
use crate::host::{cleanly, idmaps_tmpfs};

fn volume() {
    sh("rm -rf /srv/oci/volume; mkdir -p /srv/oci/volume/sub; cd /srv/oci/volume; echo old > old; chown 33:44 old")
        .ok();
}

#[test]
fn a_volume_and_the_mounts_below_it_keep_plain_ids() {
    cleanly(|| {
        for mut bundle in in_each_mode(|| Bundle::new("plain").binding("/srv/oci/volume", "/tmp", &["rbind"])) {
            volume();
            let sub = if idmaps_tmpfs() { "-t tmpfs none" } else { "--bind sub" };
            sh(&format!("cd /srv/oci/volume; mkdir kernel; mount {sub} sub; mount -t proc none kernel")).ok();
            let script =
                "cd /tmp; stat -c %u:%g old /owned; touch new sub/new; chown 7:8 sub/new; test -e kernel/version";
            let seen = bundle.run(script);
            let stored = sh("cd /srv/oci/volume; stat -c %u:%g old new sub/new || true; umount sub kernel").ok();
            assert_eq!((seen.ok().as_str(), stored.as_str()), ("33:44\n33:44", "33:44\n0:0\n7:8"));
        }
    });
}

#[test]
fn an_overlay_keeps_plain_ids_whiteouts_and_opaque_directories() {
    cleanly(|| {
        let mut bundle = Bundle::on_overlay("layered");
        let script =
            "ls -A /old; echo more >> /owned; rm /etc/motd; rm -r /usr/share; mkdir /usr/share; chown 5:6 /usr/share";
        assert_eq!(bundle.run(script).ok(), "");
        let stored = "cd /srv/oci/layered; stat -c %u:%g upper/owned upper/usr/share upper/etc/motd; find merged/usr/share merged/etc";
        assert_eq!(sh(stored).ok(), "33:44\n5:6\n0:0\nmerged/usr/share\nmerged/etc\nmerged/etc/passwd");
    });
}

#[test]
fn the_engine_and_the_container_see_each_others_changes_to_an_overlay() {
    cleanly(|| {
        let mut bundle = Bundle::on_overlay("both");
        bundle.config["process"]["cwd"] = "/usr".into();
        let bundle = bundle.start();
        let engine = |script: &str| sh(&format!("cd /srv/oci/both/merged; {script}")).ok();
        assert_eq!(engine("cat etc/motd; test ! -e new"), "first");
        bundle.exec("echo second > /etc/motd; echo new > /new; test ! -e /usr/share/site/page").ok();
        assert_eq!(engine("cat etc/motd new; echo page > usr/share/site/page"), "second\nnew");
        assert_eq!(bundle.exec("cat /usr/share/site/page; touch /usr/share/site/other").ok(), "page");
    });
}

#[test]
fn root_inside_cannot_lift_a_flag() {
    // Each line is a remount that must fail, and the last is one that may be made.
    let script = "
        for change in rw:/ rw:/data rw:/data/file suid:/plain dev:/plain exec:/plain rw:/sys; do
            flags=$(awk -v at=${change#*:} '$5 == at {print $6}' /proc/self/mountinfo)
            if mount -o remount,bind,$flags,${change%:*} none ${change#*:}; then echo lifted $change; fi
        done 2> /dev/null
        mount -o remount,bind,ro,nosuid,nodev,noexec /plain";
    let make = || {
        volume();
        sh("touch /srv/oci/volume/file").ok();
        let mut bundle = Bundle::new("locked")
            .binding("/srv/oci/volume", "/data", &["rbind", "ro"])
            .binding("/etc/hostname", "/data/file", &["bind", "ro"])
            .binding("/srv/oci/volume", "/plain", &["bind", "nosuid", "nodev", "noexec"])
            .joining("network", None);
        bundle.config["root"]["readonly"] = true.into();
        bundle
    };
    cleanly(|| {
        in_each_mode(make).for_each(|mut bundle| assert_eq!(bundle.run(script).ok(), ""));
        let mut bundle = make();
        bundle.config["process"]["args"] = json!(["sh", "-c", script]);
        drop(bundle.command("run"));
        let under_crun = run(&["crun", "run", "--bundle", &bundle.path, "unlocked"]).ok();
        assert_eq!(under_crun.lines().count(), 7, "{under_crun}");
    });
}

#[test]
fn the_user_can_open_its_pipes_and_a_stored_stream_keeps_its_owner() {
    cleanly(|| {
        for mut bundle in in_each_mode(|| Bundle::new("streams")) {
            bundle.config["process"]["user"]["uid"] = 1000.into();
            bundle.config["process"]["args"] = json!(["sh", "-c", "echo run > /dev/stdout; exec sleep 9999 >&-"]);
            drop(bundle.command("create"));
            let script = "cd /srv/oci/streams; { isons-oci create streams; isons-oci start streams; } 2> log | head -1
                isons-oci exec --user 7 streams sh -c 'echo exec > /dev/stdout' | cat; stat -c %u log /dev/null";
            assert_eq!(sh(script).ok(), "run\nexec\n0\n0");
        }
    });
}

#[test]
fn a_device_has_the_owner_that_the_config_gives_it() {
    cleanly(|| {
        for mut bundle in in_each_mode(|| Bundle::new("device")) {
            let device =
                json!({ "path": "/dev/a/zero", "type": "c", "major": 1, "minor": 5, "fileMode": 0o660, "gid": 6 });
            bundle.config["linux"]["devices"] = json!([device]);
            assert_eq!(bundle.run("stat -c %u:%g:%a /dev/a/zero; head -c 3 /dev/a/zero | wc -c").ok(), "0:6:660\n3");
        }
    });
}
