//! The four rtnetlink requests that the broker makes. Each names its link, and gets only an errno back.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::libc;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with};

const CREATE: i32 = libc::NLM_F_CREATE | libc::NLM_F_EXCL;
const RTM_NEWLINKPROP: u16 = 108;

/// One end of a link.
pub(crate) struct End {
    pub(crate) name: String,
    pub(crate) address: [u8; 6],
}

impl End {
    fn encode(&self) -> Vec<u8> {
        [link(&self.name), attribute(libc::IFLA_ADDRESS, &[&self.address])].concat()
    }
}

pub(crate) fn add_veth(host: &End, alias: &str, inside: &End, network: BorrowedFd<'_>) -> io::Result<()> {
    const VETH_INFO_PEER: u16 = 1;
    let network = attribute(libc::IFLA_NET_NS_FD, &[&network.as_raw_fd().to_ne_bytes()]);
    let peer = attribute(VETH_INFO_PEER, &[&inside.encode(), &network]);
    let (kind, data) = (attribute(libc::IFLA_INFO_KIND, &[b"veth"]), attribute(libc::IFLA_INFO_DATA, &[&peer]));
    request(libc::RTM_NEWLINK, CREATE, &[host.encode(), attribute(libc::IFLA_LINKINFO, &[&kind, &data])])?;
    describe(host, alias)
}

/// Sets the address and the alias of a link that exists.
pub(crate) fn describe(end: &End, alias: &str) -> io::Result<()> {
    request(libc::RTM_SETLINK, 0, &[end.encode(), attribute(libc::IFLA_IFALIAS, &[alias.as_bytes()])])
}

pub(crate) fn add_alternative_name(name: &str, alternative: &str) -> io::Result<()> {
    let alternative = attribute(libc::IFLA_ALT_IFNAME, &[alternative.as_bytes(), b"\0"]);
    let list = attribute(libc::IFLA_PROP_LIST | libc::NLA_F_NESTED as u16, &[&alternative]);
    request(RTM_NEWLINKPROP, CREATE, &[link(name), list])
}

pub(crate) fn remove(name: &str) -> io::Result<()> {
    request(libc::RTM_DELLINK, 0, &[link(name)])
}

/// A `struct ifinfomsg` that is all zero, and so changes no flag, and the link's name.
fn link(name: &str) -> Vec<u8> {
    [vec![0; 16], attribute(libc::IFLA_IFNAME, &[name.as_bytes(), b"\0"])].concat()
}

fn attribute(kind: u16, parts: &[&[u8]]) -> Vec<u8> {
    let payload = parts.concat();
    let mut bytes = [4 + payload.len() as u16, kind].map(u16::to_ne_bytes).concat();
    bytes.extend(payload);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn request(kind: u16, flags: i32, body: &[Vec<u8>]) -> io::Result<()> {
    // `struct nlmsghdr`: length, type, flags, and neither a sequence number nor a port.
    let body = body.concat();
    let length = (16 + body.len() as u32).to_ne_bytes();
    let header = [kind, (libc::NLM_F_REQUEST | libc::NLM_F_ACK | flags) as u16].map(u16::to_ne_bytes);
    let socket = socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
    send(&socket, &[&length[..], header.as_flattened(), &[0; 8], &body].concat(), SendFlags::empty())?;
    // The acknowledgement is a header and a negative errno. The rest of it is cut off.
    let mut reply = [0; 20];
    let (length, _) = recv(&socket, &mut reply, RecvFlags::empty())?;
    let status = reply.last_chunk().filter(|_| length == reply.len()).ok_or(Errno::EPROTO)?;
    match i32::from_ne_bytes(*status) {
        0 => Ok(()),
        negative => Err(io::Error::from_raw_os_error(-negative)),
    }
}
