//! Engines that share one range on purpose, under the enforced guard with the example policy for each.

use std::fs;

use isons_tests::{Userns, isons, sh};
use nix::errno::Errno;

use crate::host::{MAP, TREE, cleanly};

fn enforce(policy: &str) {
    isons(&["guard", "start", "--policy", policy]).ok();
}

/// Runs `body` under `policy`, and goes back to the suite's own.
fn under(policy: &str, body: impl FnOnce()) {
    cleanly(|| enforce(policy));
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
    println!("{}", isons(&["events"]).ok());
    enforce("strict");
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

#[track_caller]
fn assert_a_stranger_is_refused(start: u32) {
    assert_eq!(Userns::new().write("uid_map", format!("0 {start} 65536")), Err(Errno::EPERM));
}

#[test]
#[ignore = "slow: starts Docker"]
fn docker_with_userns_remap_runs_two_containers_on_its_range() {
    under("/opt/policies/docker-userns-remap.toml", || {
        let settings = fs::read("/etc/docker/daemon.json").unwrap_or("{}".into());
        sh("useradd --system dockremap; echo dockremap:231072:65536 | tee -a /etc/subuid >> /etc/subgid
            echo '{\"userns-remap\": \"dockremap\"}' > /etc/docker/daemon.json; systemctl restart docker
            docker import /srv/oci/tree.tar box")
        .ok();
        let second = format!("docker run --rm box /bin/sh -c '{MAP}'");
        cleanly(|| {
            let script =
                format!("docker run -d --name first box /bin/sleep 9999 >&2; {second}; docker restart -t 0 first >&2");
            assert_eq!(sh(&script).ok(), "0 231072 65536");
        });
        assert_a_stranger_is_refused(231_072);
        enforce("compatible");
        assert_ne!(sh(&second).status, 0, "the rule is not needed");
        sh("docker rm -f first; systemctl stop docker docker.socket").ok();
        fs::write("/etc/docker/daemon.json", settings).unwrap();
    });
}

#[test]
#[ignore = "slow: starts Incus"]
fn incus_runs_containers_with_and_without_isolated_maps() {
    under("/opt/policies/lxd-default-map.toml", || {
        sh(&format!(
            "mkdir /srv/image; cd /srv/image; cp -a {TREE} rootfs; mkdir -p rootfs/sbin rootfs/dev rootfs/proc rootfs/sys
            printf '#!/bin/sh\\nexec sleep 9999\\n' > rootfs/sbin/init; chmod +x rootfs/sbin/init
            printf 'architecture: %s\\ncreation_date: 1\\n' $(uname -m) > metadata.yaml; tar -cf ../image.tar *
            systemctl start incus.socket; incus storage create default dir; incus image import ../image.tar --alias box"
        ))
        .ok();
        // Starts two containers and restarts one. Returns their maps.
        let pair = |name: &str, options: &str| {
            sh(&format!(
                "for it in {name}1 {name}2; do incus launch -q --storage default {options} box $it >&2; done
                incus restart --force {name}1; for it in {name}1 {name}2; do incus exec $it -- sh -c '{MAP}'; done"
            ))
            .ok()
        };
        cleanly(|| assert_eq!(pair("apart", "-c security.idmap.isolated=true"), "0 1065536 65536\n0 1131072 65536"));
        assert_a_stranger_is_refused(1_065_536);
        cleanly(|| assert_eq!(pair("shared", ""), "0 1000000 1000000000\n0 1000000 1000000000"));
        assert_a_stranger_is_refused(5_000_000);
        cleanly(|| {
            drop(sh("incus delete --force apart1 apart2 shared1 shared2; systemctl stop incus incus.socket").ok())
        });
    });
}
