//! Containers that share other namespaces.

use isons_tests::sh;
use serde_json::json;

use super::{Bundle, in_each_mode};
use crate::host::cleanly;

const SANDBOX: &str = "io.kubernetes.cri.sandbox-id";
const USER: &str = "readlink /proc/self/ns/user";

#[test]
fn whoever_joins_a_containers_namespace_joins_its_user_namespace() {
    cleanly(|| {
        for first in in_each_mode(|| Bundle::new("first")) {
            let first = first.start();
            for (kind, file) in [("network", "net"), ("ipc", "ipc"), ("pid", "pid"), ("user", "user")] {
                let mut second = Bundle::new("second").joining(kind, Some(&first.namespace(file)));
                assert_eq!(second.run(&format!("{USER}; stat -c %u /owned")).ok(), first.user_namespace() + "\n33");
            }
            let other = Bundle::new("other").start();
            assert_ne!(other.user_namespace(), first.user_namespace());
            let torn = Bundle::new("torn").joining("network", Some(&first.namespace("net")));
            torn.joining("ipc", Some(&other.namespace("ipc"))).run("true").fails(1, "can join only one");
        }
    });
}

#[test]
fn a_network_that_the_engine_made_is_set_up_from_outside_and_binds_its_containers() {
    cleanly(|| {
        sh("ip netns add lent; ip -n lent link set lo up; ip -n lent link add near type veth peer far").ok();
        let make = |id| Bundle::new(id).joining("network", Some("/run/netns/lent"));
        for mut first in in_each_mode(|| make("first")) {
            first.config["linux"]["sysctl"] =
                json!({ "net.ipv4.ping_group_range": "0 2147483647", "net.ipv4.ip_default_ttl": "33" });
            let first = first.start();
            let script = format!(
                "{USER}; cd /proc/sys/net/ipv4; cat ip_default_ttl; cut -f1 ping_group_range; ls /sys/class/net; httpd -p 80"
            );
            assert_eq!(make("second").run(&script).ok(), first.user_namespace() + "\n33\n0\nfar\nlo\nnear");
        }
        assert_eq!(sh("ip netns delete lent; cat /proc/sys/net/ipv4/ip_default_ttl").ok(), "64");
    });
}

#[test]
fn the_hosts_namespaces_bind_nobody_but_a_pods_sandbox_does() {
    let make = |id| Bundle::new(id).joining("network", Some("/proc/1/ns/net")).joining("ipc", None);
    cleanly(|| {
        let sandbox = make("sandbox").in_range().annotated(SANDBOX, "sandbox").start();
        assert_ne!(make("stranger").run(USER).ok(), sandbox.user_namespace());
        let mut member = make("member").annotated(SANDBOX, "sandbox");
        assert_eq!(member.run(USER).ok(), sandbox.user_namespace());
        member.config["process"]["user"]["uid"] = 700_000.into();
        member.run("true").fails(1, "has no uid 700000");
        make("orphan").annotated(SANDBOX, "gone").run("true").fails(1, "sandbox gone is not running");
        assert_eq!(sh("cat /proc/sys/net/ipv4/ip_unprivileged_port_start").ok(), "1024");
    });
}
