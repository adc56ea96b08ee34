//! `AddNetworkToUserNamespace`: a veth pair between the host and a borrower's network namespace.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use isons_sys::{Call as _, handle};
use nix::errno::Errno;
use nix::libc;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with};
use serde_json::json;

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::lock;
use crate::refusal::{Refusal, Result};

const NETWORK: &str = "networkNamespaceFileDescriptor";
const INTERFACE: &str = "namespaceInterfaceName";
const MAX_LINKS: u32 = 16;

pub(crate) fn add_veth(broker: &Broker, call: &mut Call) -> Result<Answer> {
    if call.take::<String>("mode")? != "veth" {
        return Err(Refusal::invalid("mode", "the only mode is \"veth\""));
    }
    let inside = call.take::<Option<String>>(INTERFACE)?.unwrap_or_else(|| "host0".into());
    if !is_interface_name(&inside) {
        let reason = "an interface name is a letter and up to 14 letters, digits, `_`, `-` or `.`";
        return Err(Refusal::invalid(INTERFACE, reason));
    }
    let namespace = call.namespace()?;
    let network = call.descriptor(NETWORK)?;
    call.finish()?;
    if handle::network_owner(&network)?.is_none_or(|owner| owner.inode() != namespace.inode()) {
        return Err(Refusal::invalid(NETWORK, "that is not a network namespace of the user namespace"));
    }

    let name = {
        let mut leases = lock(&broker.leases);
        let mut lease = leases.of(&namespace)?.clone();
        if lease.links == MAX_LINKS {
            let reason = format!("a namespace may ask for {MAX_LINKS} links");
            return Err(Refusal::namespace("TooManyNetworkInterfaces", reason));
        }
        lease.links += 1;
        let name = lease.name.clone();
        leases.update(lease)?;
        name
    };
    // systemd-networkd's stock configuration serves veth links that are named so.
    let host = format!("ns-{:08x}", fastrand::u32(..));
    let alias = format!("{name}, for uid {}", call.peer.uid);
    // The pair goes with the network namespace, so there is nothing to clean up later.
    send_request(&new_veth(&host, &alias, &inside, network.as_fd()))
        .to(format_args!("make a veth pair with the end {inside}"))?;
    broker.log.note(call.peer.account, format_args!("linked {name} to the host by {host}"));
    Ok(json!({ "hostInterfaceName": host, INTERFACE: inside }).into())
}

fn is_interface_name(name: &str) -> bool {
    name.len() < libc::IFNAMSIZ
        && name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

/// An `RTM_NEWLINK` message.
fn new_veth(host: &str, alias: &str, inside: &str, network: BorrowedFd<'_>) -> Vec<u8> {
    const VETH_INFO_PEER: u16 = 1;
    // `struct ifinfomsg`, all zero: a new link, down.
    let link = || vec![0; 16];
    let name = |name: &str| attribute(libc::IFLA_IFNAME, &[name.into(), vec![0]]);
    let network = attribute(libc::IFLA_NET_NS_FD, &[network.as_raw_fd().to_ne_bytes().into()]);
    let peer = attribute(VETH_INFO_PEER, &[link(), name(inside), network]);
    let kind = attribute(libc::IFLA_INFO_KIND, &["veth".into()]);
    let info = attribute(libc::IFLA_LINKINFO, &[kind, attribute(libc::IFLA_INFO_DATA, &[peer])]);
    let body = [link(), name(host), attribute(libc::IFLA_IFALIAS, &[alias.into()]), info].concat();

    // `struct nlmsghdr`: length, type, flags, and neither a sequence number nor a port.
    let flags = libc::NLM_F_REQUEST | libc::NLM_F_ACK | libc::NLM_F_CREATE | libc::NLM_F_EXCL;
    let length = (16 + body.len() as u32).to_ne_bytes();
    let header = [libc::RTM_NEWLINK, flags as u16].map(u16::to_ne_bytes);
    [&length[..], header.as_flattened(), &[0; 8], &body].concat()
}

fn attribute(kind: u16, parts: &[Vec<u8>]) -> Vec<u8> {
    let payload = parts.concat();
    let mut bytes = [4 + payload.len() as u16, kind].map(u16::to_ne_bytes).concat();
    bytes.extend(payload);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn send_request(message: &[u8]) -> io::Result<()> {
    let socket = socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
    send(&socket, message, SendFlags::empty())?;
    // The acknowledgement is a header and a negative errno. The rest of it is cut off.
    let mut reply = [0; 20];
    let (length, _) = recv(&socket, &mut reply, RecvFlags::empty())?;
    let status = reply.last_chunk().filter(|_| length == reply.len()).ok_or(Errno::EPROTO)?;
    match i32::from_ne_bytes(*status) {
        0 => Ok(()),
        negative => Err(io::Error::from_raw_os_error(-negative)),
    }
}
