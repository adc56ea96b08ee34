//! The manual's examples work as they are written, on a host that has the package.

isons_tests::guest_only!();

mod compose;
mod docker;
mod page;
mod patched;
mod shown;

use crate::docker::{Docker, WAIT_LIMIT, own_range};
use crate::page::{MANUAL, examples, follow};

/// `tree DIR` makes a small stand-in for a distribution. `entered PID` waits until it is in a namespace of its own.
/// `put` is the `echo` of the minimal guest, whose messages the pages show.
const HELPERS: &str = r#"
    tree() {
        rm -rf $1; mkdir -p $1/bin $1/sbin; cp /bin/busybox $1/bin/sh
        printf '#!/bin/sh\necho booted\n' > $1/sbin/init; chmod +x $1/sbin/init
    }
    entered() { while [ $(readlink /proc/$1/ns/user) = $(readlink /proc/self/ns/user) ]; do sleep 0.1; done; }
    mkdir -p /run/busybox; ln -sf /bin/busybox /run/busybox/sh
    put() { /run/busybox/sh -c 'echo "$@"' sh "$@"; }
    home() { install -d -m 700 -o ann -g ann /home/ann/trees /home/ann/src; tree /home/ann/trees/trixie; }
"#;

#[test]
fn every_page_with_an_example_is_followed() {
    let pages = std::fs::read_dir(MANUAL).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut pages: Vec<_> = pages.filter(|page| page.ends_with(".md") && !examples(page).is_empty()).collect();
    pages.sort();
    // The tool's own tests run maps.md and ranges.md.
    let followed = [
        "README",
        "broker",
        "compose",
        "containers",
        "exclusive",
        "guard",
        "install",
        "maps",
        "ranges",
        "run",
        "shift",
    ];
    assert_eq!(pages, followed.map(|name| format!("{name}.md")));
}

#[test]
fn readme() {
    let stand_ins = [
        ("sleep 1000 &", "sleep 1000 & until pgrep -u 1000000 sleep > /dev/null; do sleep 0.1; done"),
        ("-f /dev/null &", "-f /dev/null & entered $!"),
        ("echo 0 ", "put 0 "),
        WAIT_LIMIT,
    ];
    let _docker = Docker::start();
    let printed = follow("README.md", &format!("{HELPERS} trap 'kill $!; pkill -u 1000000' EXIT"), &stand_ins, &[]);
    own_range(printed.by("docker run"));
}

#[test]
fn broker() {
    let link = "ip link add ns-1f0c9a42d7e3 type veth peer host0";
    follow("broker.md", link, &[], &["1104216064"]);
    isons_tests::sh("ip link delete ns-1f0c9a42d7e3; systemctl disable --now isons-daemon-systemd.socket").ok();
}

#[test]
fn containers() {
    let _docker = Docker::start();
    let to_check = "docker create --name agent --pid host busybox true
        docker create --name clock --cap-add SYS_TIME busybox true
        docker create --name web busybox true";
    own_range(follow("containers.md", to_check, &[WAIT_LIMIT], &[]).by("docker run"));
}

#[test]
fn guard() {
    let overlap = "overlap() {
        for name in a b; do
            systemd-run --quiet --unit $name -p Type=exec unshare -U sleep 600
            pid=$(systemctl show --value --property MainPID $name); entered $pid
            systemd-run --quiet --unit write-$name --wait sh -c \"echo 0 100000 65536 > /proc/$pid/uid_map\"
        done
    }
    systemctl restart isons-guard; isons guard stop
    trap 'systemctl stop a b; rm -f /etc/isons/guard.toml; sed -i s/=enforce/=audit/ /etc/default/isons' EXIT";
    follow("guard.md", &format!("{HELPERS} {overlap}"), &[("isons events", "overlap; isons events")], &[]);
}

#[test]
fn install() {
    // The lab's copies stand where the page installs its own.
    let setting = "systemctl stop isons-daemon; cp /usr/local/bin/isons /usr/local/bin/isons-oci .
        trap 'cp isons isons-oci /usr/local/bin' EXIT";
    follow("install.md", setting, &[], &[]);
    assert_eq!(isons_tests::sh("find /usr/local/share /sys/fs/bpf -name '*isons*' -type f").ok(), "");
}

#[test]
fn shift() {
    let range = "usermod --add-subuids 5000000-5999999 --add-subgids 5000000-5999999 root; isons range alloc web";
    let old = "chown -R 100000:100000 /srv/web; echo 'unprivileged: 1' > /srv/web.conf";
    follow("shift.md", &format!("{HELPERS} home; tree /srv/web; {old}; {range}"), &[], &[]);
}
