//! Messages and descriptors between a process and its child.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType, recvmsg, sendmsg, socketpair,
};

use crate::{Call, Result};

/// A longer message is cut short.
const MAX_MESSAGE: usize = 16 * 1024;

/// One end of a socket pair that keeps message boundaries and closes on exec.
#[derive(Debug)]
pub struct Channel(OwnedFd);

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Channel {
    /// Two ends that are connected to each other.
    pub fn pair() -> Result<(Self, Self)> {
        let flags = SockFlag::SOCK_CLOEXEC;
        let (a, b) = socketpair(AddressFamily::Unix, SockType::SeqPacket, None, flags).to("make a socket pair")?;
        Ok((Self(a), Self(b)))
    }

    /// `bytes` must not be empty, since that is how the end of the stream reads.
    pub fn send(&self, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> Result<()> {
        let fds: Vec<_> = fds.iter().map(AsRawFd::as_raw_fd).collect();
        let data = [IoSlice::new(&bytes[..bytes.len().min(MAX_MESSAGE)])];
        let rights = [ControlMessage::ScmRights(&fds)];
        let flags = MsgFlags::MSG_NOSIGNAL;
        sendmsg::<()>(self.0.as_raw_fd(), &data, &rights, flags, None).map(drop).to("send a message")
    }

    /// The next message with up to two descriptors, or `None` once the other end is closed.
    pub fn receive(&self) -> Result<Option<(Vec<u8>, Vec<OwnedFd>)>> {
        let mut bytes = vec![0; MAX_MESSAGE];
        let mut control = nix::cmsg_space!([RawFd; 2]);
        let mut fds = Vec::new();
        let length = loop {
            let mut data = [IoSliceMut::new(&mut bytes)];
            let flags = MsgFlags::MSG_CMSG_CLOEXEC;
            let message = match recvmsg::<()>(self.0.as_raw_fd(), &mut data, Some(&mut control), flags) {
                // A reset says that the peer left without reading. What it sent is still queued.
                Err(Errno::EINTR | Errno::ECONNRESET) => continue,
                received => received.to("receive a message")?,
            };
            for control in message.cmsgs().to("receive a descriptor")? {
                if let ControlMessageOwned::ScmRights(raw) = control {
                    // SAFETY: the kernel has just installed these descriptors for us.
                    fds.extend(raw.iter().map(|&fd| unsafe { OwnedFd::from_raw_fd(fd) }));
                }
            }
            break message.bytes;
        };
        bytes.truncate(length);
        Ok((length > 0).then_some((bytes, fds)))
    }
}
