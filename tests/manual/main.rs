//! The manual's examples work as they are written, on a host that has the package.

isons_tests::guest_only!();

mod page;
mod shown;

use isons_tests::Sysctl;

use crate::page::{MANUAL, examples, follow};

/// `tree DIR` makes a small stand-in for a distribution. `entered PID` waits until it is in a namespace of its own.
const HELPERS: &str = r#"
    tree() {
        rm -rf $1; mkdir -p $1/bin $1/sbin; cp /bin/busybox $1/bin/sh
        printf '#!/bin/sh\necho booted\n' > $1/sbin/init; chmod +x $1/sbin/init
    }
    entered() { while [ $(readlink /proc/$1/ns/user) = $(readlink /proc/self/ns/user) ]; do sleep 0.1; done; }
    home() { install -d -o ann -g ann /home/ann/trees /home/ann/src; tree /home/ann/trees/trixie; }
"#;

#[test]
fn every_page_with_an_example_is_followed() {
    let pages = std::fs::read_dir(MANUAL).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut pages: Vec<_> = pages.filter(|page| page.ends_with(".md") && !examples(page).is_empty()).collect();
    pages.sort();
    // The tool's own tests run maps.md and ranges.md.
    let followed =
        ["README", "broker", "containers", "exclusive", "guard", "install", "maps", "ranges", "run", "shift"];
    assert_eq!(pages, followed.map(|name| format!("{name}.md")));
}

#[test]
fn readme() {
    follow("README.md", "", &[]);
}

#[test]
fn broker() {
    let link = "ip link add ns-1f0c9a42d7e3 type veth peer host0";
    follow("broker.md", link, &[]);
    isons_tests::sh("ip link delete ns-1f0c9a42d7e3; systemctl disable --now isons-daemon-systemd.socket").ok();
}

#[test]
#[ignore = "slow: starts Docker"]
fn containers() {
    let image = "tree /srv/box; systemctl start docker; ln /srv/box/bin/sh /srv/box/bin/cat
        tar -C /srv/box -c . | docker import - busybox; trap 'systemctl stop docker docker.socket containerd' EXIT";
    follow("containers.md", &format!("{HELPERS} {image}"), &[]);
}

#[test]
fn exclusive() {
    let _level = Sysctl::set("kernel.userns_exclusive", 1);
    let stand_ins = [("a=$!", "a=$!; entered $a"), ("b=$!", "b=$!; entered $b"), ("dmesg", "dmesg -t")];
    follow("exclusive.md", &format!("{HELPERS} trap 'kill $a $b' EXIT"), &stand_ins);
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
    follow("guard.md", &format!("{HELPERS} {overlap}"), &[("isons events", "overlap; isons events")]);
}

#[test]
fn install() {
    follow("install.md", "", &[]);
}

#[test]
fn run() {
    follow("run.md", &format!("{HELPERS} home; tree /srv/trixie"), &[("make install", "true")]);
}

#[test]
fn shift() {
    let range = "usermod --add-subuids 5000000-5999999 --add-subgids 5000000-5999999 root; isons range alloc web";
    let old = "chown -R 100000:100000 /srv/web; echo 'unprivileged: 1' > /srv/web.conf";
    follow("shift.md", &format!("{HELPERS} home; tree /srv/web; {old}; {range}"), &[]);
}
