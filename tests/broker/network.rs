//! `AddNetworkToUserNamespace`.

use std::path::Path;

use nix::sched::{CloneFlags, setns};
use serde_json::json;

use crate::support::daemon::broker;
use crate::support::process::{attempt, new_network};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BOB, eventually, sh};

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
    assert_eq!(refusal(add("eth%d".into())), "InvalidParameter namespaceInterfaceName");
    (0..16).for_each(|n| drop(add(format!("eth{n}")).expect("a link")));
    assert_eq!(refusal(add("eth16".into())), "TooManyNetworkInterfaces");
}
