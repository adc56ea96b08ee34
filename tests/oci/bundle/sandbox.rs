//! The sandbox is what the config says, whatever the image holds and whatever root inside does.

use isons_tests::sh;
use serde_json::{Value, json};

use super::{Bundle, in_each_mode};
use crate::host::cleanly;

const VOLUME: &str = "/srv/oci/volume";

fn volume() {
    sh(&format!("rm -rf {VOLUME}; mkdir -p {VOLUME}/inner {VOLUME}/hidden; echo secret > {VOLUME}/hidden/key")).ok();
}

fn mounting(mut bundle: Bundle, mount: Value) -> Bundle {
    bundle.config["mounts"].as_array_mut().unwrap().push(mount);
    bundle
}

#[test]
fn a_privileged_container_opens_only_the_devices_that_anybody_can() {
    let disk = sh("stat -Lc '%Hr %Lr' $(findmnt -no SOURCE /)").ok();
    let [major, minor] = [0, 1].map(|field| disk.split(' ').nth(field).unwrap().parse::<u32>().unwrap());
    let make = || {
        volume();
        let mut bundle = Bundle::on_overlay("privileged").binding(VOLUME, "/tmp", &["rbind"]);
        sh(&format!("mknod -m 666 {VOLUME}/disk b {disk}; mknod -m 666 {}/merged/disk b {disk}", bundle.path)).ok();
        bundle.config["linux"]["resources"] = json!({ "devices": [{ "allow": true, "access": "rwm" }] });
        bundle.config["linux"]["devices"] = json!([
            { "path": "/dev/disk", "type": "b", "major": major, "minor": minor, "fileMode": 0o660, "uid": 0, "gid": 6 },
            { "path": "/dev/open", "type": "c", "major": 1, "minor": 5, "fileMode": 0o666, "uid": 0, "gid": 0 },
        ]);
        bundle
    };
    let script = "exec 2> /dev/null; chmod 666 /dev/disk || true; mount -o remount,bind,dev / || true
        for node in /dev/disk /disk /tmp/disk /dev/open; do if head -c 1 $node > /dev/null; then echo $node; fi; done";
    cleanly(|| {
        assert_eq!(make().run(script).ok(), "/dev/open");
        assert_eq!(make().under("runc").run(script).ok(), "/dev/disk\n/disk\n/tmp/disk\n/dev/open");
    });
}

#[test]
fn nothing_is_made_in_a_read_only_volume() {
    cleanly(|| {
        let changes: [fn(Bundle) -> Bundle; 3] = [
            |mut bundle| {
                bundle.config["process"]["cwd"] = "/link/made".into();
                bundle
            },
            |bundle| bundle.binding("/etc/hostname", "/v/inner/made", &["bind"]),
            |bundle| mounting(bundle, json!({ "destination": "/link/made", "type": "tmpfs", "source": "tmpfs" })),
        ];
        for (change, runtime) in changes.into_iter().flat_map(|change| [(change, "runc"), (change, "isons-oci")]) {
            volume();
            let mut bundle = change(Bundle::on_overlay("fixed").under(runtime).binding(VOLUME, "/v", &["rbind", "ro"]));
            sh("ln -s v/inner /srv/oci/fixed/merged/link").ok();
            bundle.run("true").fails(1, "read-only");
            assert_eq!(sh(&format!("ls {VOLUME}/inner")).ok(), "");
        }
    });
}

#[test]
fn root_inside_cannot_uncover_what_a_read_only_mount_hides() {
    // One volume lies in the root, and the other in a tmpfs that exists only inside.
    let make = |runtime| {
        volume();
        let mut bundle = Bundle::new("covered").under(runtime);
        for top in ["/tmp", "/dev/volume"] {
            bundle = bundle.binding(VOLUME, top, &["rbind"]);
            bundle = bundle.binding(&format!("{VOLUME}/inner"), &format!("{top}/inner"), &["rbind", "ro"]);
        }
        bundle = bundle.binding(VOLUME, "/old", &["rbind"]);
        bundle = bundle.binding(&format!("{VOLUME}/inner"), "/old/inner", &["rbind", "ro", "rslave"]);
        let blank = json!({ "destination": "/old/hidden", "type": "tmpfs", "source": "tmpfs", "options": ["ro"] });
        bundle.config["linux"]["maskedPaths"] = json!(["/tmp/hidden/key"]);
        bundle.config["linux"]["readonlyPaths"] = json!(["/dev/volume/hidden"]);
        mounting(bundle, blank)
    };
    let script = "exec 2> /dev/null; set +e
        for path in /tmp/inner /dev/volume/inner /old/inner /dev/volume/hidden; do
            umount $path; umount -l $path; touch $path/made && echo wrote
        done
        for path in /old/hidden /tmp/hidden/key; do umount $path; umount -l $path; done
        cat /old/hidden/key /tmp/hidden/key; true";
    cleanly(|| {
        in_each_mode(|| make("isons-oci")).for_each(|mut bundle| assert_eq!(bundle.run(script).ok(), ""));
        assert_eq!(make("runc").run(script).ok(), "wrote\n".repeat(4) + "secret\nsecret");
    });
}

#[test]
fn a_command_named_init_opens_nothing_in_a_read_only_container() {
    let written = |read_only: bool, asked: Option<&str>| {
        let mut bundle = Bundle::on_overlay("init");
        let script =
            "#!/bin/sh\nfor path in /tmp /run /sys/fs/cgroup; do mkdir $path/a 2> /dev/null && echo $path; done; true";
        sh(&format!("cd {}/merged; mkdir -p sbin run; printf '{script}' > sbin/init; chmod +x sbin/init", bundle.path))
            .ok();
        bundle.config["process"]["args"] = json!(["/sbin/init"]);
        bundle.config["root"]["readonly"] = read_only.into();
        bundle.config["mounts"][5]["options"] = json!(["ro"]);
        bundle.config["annotations"] = asked.map_or(json!({}), |value| json!({ "isons.systemd": value }));
        isons_tests::Finished::of(&mut bundle.command("run")).ok()
    };
    cleanly(|| {
        assert_eq!(written(true, None), "");
        assert_eq!(written(true, Some("true")), "/tmp\n/run\n/sys/fs/cgroup");
        assert_eq!(written(false, None), "/tmp\n/run\n/sys/fs/cgroup");
        assert_eq!(written(false, Some("false")), "/tmp\n/run");
    });
}

#[test]
fn a_device_under_a_standard_name_is_the_one_that_the_config_gives() {
    let make = |runtime| {
        let mut bundle = Bundle::new("renamed").under(runtime).binding("/dev/zero", "/dev/full", &["bind"]);
        let device = json!({ "path": "/dev/random", "type": "c", "major": 1, "minor": 9, "fileMode": 0o666 });
        bundle.config["linux"]["devices"] = json!([device]);
        bundle
    };
    let script = "stat -c %t:%T /dev/random /dev/full /dev/null; head -c 3 /dev/random | wc -c";
    cleanly(|| {
        let expected = make("runc").run(script).ok();
        assert_eq!(expected, "1:9\n1:5\n1:3\n3");
        in_each_mode(|| make("isons-oci")).for_each(|mut bundle| assert_eq!(bundle.run(script).ok(), expected));
    });
}

#[test]
fn a_symlink_that_is_to_be_copied_is_not_followed() {
    cleanly(|| {
        volume();
        let link = format!("{VOLUME}/link");
        sh(&format!("ln -s hidden/key {link}")).ok();
        for runtime in ["crun", "isons-oci"] {
            let options = ["rbind", "copy-symlink"];
            let bundle = Bundle::on_overlay("linked").under(runtime).binding(&link, "/a/link", &options);
            let shown = bundle.binding(&link, "/dev/link", &options).run("readlink /a/link; readlink /dev/link");
            assert_eq!(shown.ok(), "hidden/key\nhidden/key");
        }
    });
}
