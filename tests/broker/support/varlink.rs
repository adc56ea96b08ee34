//! Varlink by hand, so that a test can also send what no library would.

use std::fmt::Debug;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde_json::{Value, json};

pub(crate) struct Connection(pub(crate) UnixStream);

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) fields: Value,
    pub(crate) fds: Vec<OwnedFd>,
}

#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) error: String,
    pub(crate) fields: Value,
}

pub(crate) type Outcome = Result<Reply, Refusal>;

impl Connection {
    /// Connects with `uid` as both uid and gid.
    pub(crate) fn open(path: &str, uid: u32) -> io::Result<Self> {
        let become_id = |call, id: u32| {
            // SAFETY: the call takes no pointer. Unlike its wrapper, it changes this thread alone.
            assert_eq!(unsafe { libc::syscall(call, -1, id, -1) }, 0);
        };
        become_id(libc::SYS_setresgid, uid);
        become_id(libc::SYS_setresuid, uid);
        let socket = UnixStream::connect(path);
        become_id(libc::SYS_setresuid, 0);
        become_id(libc::SYS_setresgid, 0);
        let socket = socket?;
        socket.set_read_timeout(Some(isons_tests::PATIENCE))?;
        Ok(Self(socket))
    }

    pub(crate) fn send(&self, bytes: &[u8], fds: &[&dyn AsFd]) -> nix::Result<usize> {
        let fds: Vec<_> = fds.iter().map(|fd| fd.as_fd().as_raw_fd()).collect();
        let rights = [ControlMessage::ScmRights(&fds)];
        let control = if fds.is_empty() { &[][..] } else { &rights };
        sendmsg::<()>(self.0.as_raw_fd(), &[IoSlice::new(bytes)], control, MsgFlags::MSG_NOSIGNAL, None)
    }

    /// The next message, or `None` if the service hung up.
    pub(crate) fn receive(&self) -> Option<Outcome> {
        let (mut text, mut fds) = (Vec::new(), Vec::new());
        while text.last() != Some(&0) {
            let (mut buffer, mut control) = ([0; 4096], nix::cmsg_space!([RawFd; 4]));
            let mut slices = [IoSliceMut::new(&mut buffer)];
            let flags = MsgFlags::MSG_CMSG_CLOEXEC;
            let message = match recvmsg::<()>(self.0.as_raw_fd(), &mut slices, Some(&mut control), flags) {
                Err(nix::Error::ECONNRESET) => return None,
                received => received.expect("an answer in time"),
            };
            for control in message.cmsgs().expect("whole control data") {
                if let ControlMessageOwned::ScmRights(raw) = control {
                    // SAFETY: the kernel has just installed them.
                    fds.extend(raw.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
                }
            }
            let length = Some(message.bytes).filter(|&length| length > 0)?;
            text.extend(&buffer[..length]);
        }
        let mut message: Value = serde_json::from_slice(&text[..text.len() - 1]).expect("JSON");
        let fields = message["parameters"].take();
        Some(match message["error"].as_str() {
            None => Ok(Reply { fields, fds }),
            Some(error) => Err(Refusal { error: error.into(), fields }),
        })
    }

    pub(crate) fn call(&self, method: &str, fields: Value, fds: &[&dyn AsFd]) -> Outcome {
        // A service that turns us away may have hung up already, with its answer on the way.
        let sent = self.send(format!("{}\0", json!({ "method": method, "parameters": fields })).as_bytes(), fds);
        self.receive().unwrap_or_else(|| panic!("no answer to {method}; sending gave {sent:?}"))
    }
}

/// The last word of the error's name, followed by the parameter or errno that it blames.
#[track_caller]
pub(crate) fn refusal<T: Debug>(outcome: Result<T, Refusal>) -> String {
    let Refusal { error, fields } = outcome.expect_err("the call must be refused");
    let name = error.rsplit('.').next().unwrap_or_default();
    match fields["parameter"].as_str().or(fields["errnoName"].as_str()) {
        Some(blamed) => format!("{name} {blamed}"),
        None => name.into(),
    }
}
