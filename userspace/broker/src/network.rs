//! `AddNetworkToUserNamespace`: a veth pair between the host and a borrower's network namespace, or a tap.

use std::os::fd::AsFd;

use isons_sys::ns::UserNs;
use isons_sys::{Call as _, handle, tap_device};
use nix::errno::Errno;
use nix::libc;
use nix::net::if_::if_nametoindex;
use ring::digest::{SHA256, digest};
use serde_json::json;

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::lease::Lease;
use crate::lock;
use crate::netlink::{self, End};
use crate::refusal::{Refusal, Result};

const NETWORK: &str = "networkNamespaceFileDescriptor";
const INTERFACE: &str = "namespaceInterfaceName";
const MAX_LINKS: u32 = 16;
/// In place of the name inside, which a tap lacks. No interface can be called this.
const TAP: &str = "/tap";

pub(crate) fn add_link(broker: &Broker, call: &mut Call) -> Result<Answer> {
    match call.take::<String>("mode")?.as_str() {
        "veth" => add_veth(broker, call),
        "tap" => add_tap(broker, call),
        _ => Err(Refusal::invalid("mode", "the mode is \"veth\" or \"tap\"")),
    }
}

fn add_veth(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let chosen = call.take::<Option<String>>(INTERFACE)?;
    let name = chosen.clone().unwrap_or_else(|| "host0".into());
    if !is_interface_name(&name) {
        let reason = "an interface name has 1 to 15 visible ASCII characters but `/`, `:` and `%`, and is not a number, \
                      `.`, `..`, `all` or `default`";
        return Err(Refusal::invalid(INTERFACE, reason));
    }
    let namespace = call.namespace(broker)?;
    let network = call.descriptor(NETWORK)?;
    call.finish()?;
    if handle::network_owner(&network)?.is_none_or(|owner| owner.inode() != namespace.inode()) {
        return Err(Refusal::invalid(NETWORK, "that is not a network namespace of the user namespace"));
    }

    let lease = count_link(broker, &namespace, false)?;
    let (mut host, mut address) = derive(&lease, &name);
    if if_nametoindex(host.name.as_str()).is_ok() {
        // Another of the lease's network namespaces has a link of that name.
        (host, address) = derive(&lease, &format!("{name}/{}", lease.links));
    }
    let inside = End { name, address };
    // The pair goes with the network namespace, so there is nothing to clean up later.
    netlink::add_veth(&host, &alias(&lease, call), &inside, network.as_fd())
        .to(format_args!("make a veth pair with the end {}", inside.name))?;
    announce(broker, call, &lease, &host, chosen);
    Ok(json!({ "hostInterfaceName": host.name, INTERFACE: inside.name }).into())
}

fn add_tap(broker: &Broker, call: &mut Call) -> Result<Answer> {
    if let Some(field) = [INTERFACE, NETWORK].into_iter().find(|field| call.has(field)) {
        return Err(Refusal::invalid(field, "a tap has a descriptor in place of an end inside"));
    }
    let namespace = call.namespace(broker)?;
    call.finish()?;
    let lease = count_link(broker, &namespace, true)?;
    let (host, _) = derive(&lease, TAP);
    let device = tap_device::create(&host.name, call.peer.uid.into())?;
    netlink::describe(&host, &alias(&lease, call)).to("give the tap its address")?;
    announce(broker, call, &lease, &host, None);
    Ok(Answer { fields: json!({ "hostInterfaceName": host.name, "interfaceFileDescriptor": 0 }), fds: vec![device] })
}

/// Unlike a veth pair, a tap can be kept beyond its namespace.
pub(crate) fn remove_tap(lease: &Lease) -> isons_sys::Result<()> {
    if !lease.details.has_tap {
        return Ok(());
    }
    match netlink::remove(&derive(lease, TAP).0.name).to("remove a tap") {
        Err(error) if error.errno() == Errno::ENODEV => Ok(()),
        removed => removed,
    }
}

/// Recorded first, so that no crash can leave a tap forgotten.
fn count_link(broker: &Broker, namespace: &UserNs, is_tap: bool) -> Result<Lease> {
    let mut leases = lock(&broker.leases);
    let mut lease = leases.of(namespace)?.clone();
    if lease.links == MAX_LINKS {
        let reason = format!("a namespace may ask for {MAX_LINKS} links");
        return Err(Refusal::namespace("TooManyNetworkInterfaces", reason));
    }
    lease.links += 1;
    lease.details.has_tap |= is_tap;
    leases.update(lease.clone())?;
    Ok(lease)
}

/// The host's end, and the address of the other. They follow from the names, so that a container which is started
/// again meets the same firewall rules and gets the same address by DHCP.
fn derive(lease: &Lease, inside: &str) -> (End, [u8; 6]) {
    let hash = digest(&SHA256, format!("{}\0{inside}", lease.name).as_bytes());
    let [name, mut host, mut inside]: [[u8; 6]; 3] =
        std::array::from_fn(|part| std::array::from_fn(|byte| hash.as_ref()[6 * part + byte]));
    for address in [&mut host, &mut inside] {
        // Unicast, and locally administered.
        address[0] = address[0] & !1 | 2;
    }
    // systemd-networkd's stock configuration serves links that are named so.
    let name = format!("ns-{}", name.map(|byte| format!("{byte:02x}")).concat());
    (End { name, address: host }, inside)
}

fn alias(lease: &Lease, call: &Call) -> String {
    format!("{}, for uid {}", lease.name, call.peer.uid)
}

/// Gives the link the alternative name that systemd-nsresourced would, and logs it.
fn announce(broker: &Broker, call: &Call, lease: &Lease, host: &End, inside: Option<String>) {
    let suffix = inside.map(|name| format!("-{name}")).unwrap_or_default();
    // Another link of the lease may have it. The link works without.
    let _ = netlink::add_alternative_name(&host.name, &format!("ns-{}-{}{suffix}", call.peer.uid, lease.name));
    broker.log.note(call.peer.account, format_args!("linked {} to the host by {}", lease.name, host.name));
}

/// As systemd has it.
fn is_interface_name(name: &str) -> bool {
    name.len() < libc::IFNAMSIZ
        && name.bytes().all(|byte| byte.is_ascii_graphic() && !b"/:%".contains(&byte))
        && !name.bytes().all(|byte| byte.is_ascii_digit())
        && ![".", "..", "all", "default"].contains(&name)
}
