//! `AddNetworkToUserNamespace`.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, setns};
use serde_json::json;

use crate::support::daemon::broker;
use crate::support::process::{attempt, new_namespace, new_network};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, eventually, sh};

#[test]
fn a_veth_pair_joins_the_namespace_to_the_host() {
    let service = broker();
    let (namespace, stranger) = (service.borrow(ALICE).namespace, service.borrow(BOB).namespace);
    let refused = service.add_veth(ALICE, &namespace, &new_network(&stranger));
    assert_eq!(refusal(refused), "InvalidParameter networkNamespaceFileDescriptor");

    let network = new_network(&namespace);
    let names = service.add_veth(ALICE, &namespace, &network).expect("a veth pair").fields;
    assert_eq!(names["namespaceInterfaceName"], "host0");
    let host = names["hostInterfaceName"].as_str().expect("a name");
    sh(&format!("ip addr add 10.77.0.1/30 dev {host}; ip link set {host} up"));
    let listener = std::net::TcpListener::bind("10.77.0.1:0").expect("listen");
    let reached = attempt(|| {
        setns(&network, CloneFlags::CLONE_NEWNET)?;
        sh("ip addr add 10.77.0.2/30 dev host0; ip link set host0 up");
        std::net::TcpStream::connect(listener.local_addr()?).map(drop)
    });
    assert_eq!(reached, Ok(()));
    drop(network);
    eventually("the pair is gone", || !Path::new("/sys/class/net").join(host).exists());
}

#[test]
fn a_namespace_has_at_most_sixteen_links() {
    let namespace = broker().borrow(ALICE).namespace;
    let network = new_network(&namespace);
    let add = |name: String| {
        let fields = json!({ "networkNamespaceFileDescriptor": 1, "mode": "veth", "namespaceInterfaceName": name });
        broker().call(ALICE, "AddNetworkToUserNamespace", fields, &[&namespace, &network])
    };
    for unfit in ["eth%d", "", "12", "all", "..", "a b", "a:b", "a/b", "sixteen-letters-"] {
        assert_eq!(refusal(add(unfit.into())), "InvalidParameter namespaceInterfaceName", "{unfit}");
    }
    // Any name will do that systemd takes.
    ["0a", "_b", "c+d@e"].into_iter().for_each(|name| drop(add(name.into()).expect(name)));
    (3..16).for_each(|n| drop(add(format!("eth{n}")).expect("a link")));
    assert_eq!(refusal(add("eth16".into())), "TooManyNetworkInterfaces");
}

#[test]
fn link_names_and_addresses_follow_from_the_leases_name() {
    let link = |name: &str| {
        let namespace = new_namespace(ALICE);
        eventually("the name is free", || broker().allocate(ALICE, &namespace, name, BLOCK).is_ok());
        let network = new_network(&namespace);
        let reply = broker().add_veth(ALICE, &namespace, &network).expect("a veth pair");
        let host = reply.fields["hostInterfaceName"].as_str().expect("a name").to_owned();
        assert_eq!(if_nametoindex(&*format!("ns-{ALICE}-{ALICE}-{name}")).ok(), if_nametoindex(&*host).ok());
        // The same name inside, in another network namespace.
        broker().add_veth(ALICE, &namespace, &new_network(&namespace)).expect("a second pair");
        (sh(&format!("cat /sys/class/net/{host}/address")), host)
    };
    let (first, again, other) = (link("a"), link("a"), link("b"));
    assert!(first == again && first.0 != other.0 && first.1 != other.1, "{first:?} {again:?} {other:?}");
}

#[test]
fn a_tap_carries_frames_and_ends_with_its_lease() {
    sh("modprobe -q tun || true");
    let namespace = broker().borrow(ALICE).namespace;
    let add = |fields| broker().call(ALICE, "AddNetworkToUserNamespace", fields, &[&namespace]);
    let named = add(json!({ "mode": "tap", "namespaceInterfaceName": "eth0" }));
    assert_eq!(refusal(named), "InvalidParameter namespaceInterfaceName");

    let mut reply = add(json!({ "mode": "tap" })).expect("a tap");
    let tap =
        File::from(reply.fds.remove(reply.fields["interfaceFileDescriptor"].as_u64().expect("an index") as usize));
    let host = reply.fields["hostInterfaceName"].as_str().expect("a name");
    let link = Path::new("/sys/class/net").join(host);
    sh(&format!("ip link set {host} up"));
    // A virtio header of ten bytes, and a frame of 60.
    (&tap).write_all(&[[0; 10].as_slice(), &[0xff; 60]].concat()).expect("send a frame");
    assert_eq!(sh(&format!("cd {}; cat statistics/rx_bytes owner", link.display())), format!("60\n{ALICE}"));
    drop(namespace);
    eventually("the tap is gone, though it is still open", || !link.exists());
}
