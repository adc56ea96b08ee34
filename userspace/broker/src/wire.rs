//! Varlink messages over a blocking Unix socket, with limits on what the peer may send.
//!
//! zlink frames and encodes the messages. Its own sockets set no limits, and its server handles one
//! call at a time, where a call here may wait for a file system that the caller controls.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use zlink::connection::PassedCredentials;
use zlink::connection::socket::{ReadHalf, ReadResult, Socket, WriteHalf};
use zlink::{Call, Connection};

/// The longest message. A real one has a few hundred bytes.
const MAX_BYTES: usize = 64 * 1024;
/// The most descriptors in a message. No method takes more than three.
const MAX_DESCRIPTORS: usize = 8;

pub(crate) type Object = Map<String, Value>;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Request {
    pub(crate) method: String,
    #[serde(default)]
    pub(crate) parameters: Option<Object>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Response {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
    #[serde(default)]
    pub(crate) parameters: Value,
}

pub(crate) struct Channel(Connection<Stream>);

impl Channel {
    /// The peer has `patience` to finish a message that it has begun, and to take each of ours. It may idle.
    pub(crate) fn new(socket: UnixStream, patience: Option<Duration>) -> io::Result<Self> {
        socket.set_nonblocking(false)?;
        socket.set_write_timeout(patience)?;
        Ok(Self(Connection::new(Stream { socket, patience })))
    }

    pub(crate) fn receive(&mut self) -> zlink::Result<(Call<Request>, Vec<OwnedFd>)> {
        finish(self.0.receive_call())
    }

    pub(crate) fn respond(&mut self, response: &Response, fds: Vec<OwnedFd>) -> zlink::Result<()> {
        // This sends its argument as it is, whether or not that names an error.
        finish(self.0.send_error(response, fds))
    }

    pub(crate) fn call(&mut self, request: Request, fds: Vec<OwnedFd>) -> zlink::Result<(Response, Vec<OwnedFd>)> {
        let sent = finish(self.0.send_call(&Call::new(request), fds));
        // `receive_reply` would drop the reason that comes with a standard error. A server that
        // turns us away says why and hangs up, so its answer counts even if sending failed.
        match finish(self.0.receive_call::<Response>()) {
            Ok((response, fds)) => Ok((response.method().clone(), fds)),
            Err(error) => sent.and(Err(error)),
        }
    }
}

fn finish<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking socket never yields"),
    }
}

#[derive(Debug)]
struct Stream {
    socket: UnixStream,
    patience: Option<Duration>,
}

impl Socket for Stream {
    type ReadHalf = Reader;
    type WriteHalf = Writer;

    const CAN_TRANSFER_FDS: bool = true;

    fn split(self) -> (Reader, Writer) {
        let socket = Rc::new(self.socket);
        let reader = Reader { socket: Rc::clone(&socket), patience: self.patience, unfinished: Unfinished::default() };
        (reader, Writer(socket))
    }
}

/// What has arrived of the message being read.
#[derive(Debug, Default)]
struct Unfinished {
    bytes: usize,
    descriptors: usize,
    since: Option<Instant>,
}

#[derive(Debug)]
struct Reader {
    socket: Rc<UnixStream>,
    patience: Option<Duration>,
    unfinished: Unfinished,
}

impl ReadHalf for Reader {
    async fn read(&mut self, buffer: &mut [u8]) -> zlink::Result<ReadResult> {
        // A time-out of zero is an error, which is the right outcome here.
        let left = self.patience.zip(self.unfinished.since).map(|(limit, since)| limit.saturating_sub(since.elapsed()));
        self.socket.set_read_timeout(left)?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
            let data = &mut [IoSliceMut::new(buffer)];
            recvmsg(&*self.socket, data, &mut control, RecvFlags::CMSG_CLOEXEC)
        })
        .map_err(io::Error::from)?;
        let mut fds = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                fds.extend(rights);
            }
        }

        let data = &buffer[..received.bytes];
        self.unfinished.bytes += data.iter().take_while(|&&byte| byte != 0).count();
        self.unfinished.descriptors += fds.len();
        if self.unfinished.bytes > MAX_BYTES
            || self.unfinished.descriptors > MAX_DESCRIPTORS
            || received.flags.contains(ReturnFlags::CTRUNC)
        {
            return Err(zlink::Error::BufferOverflow);
        }
        if let Some(end) = data.iter().rposition(|&byte| byte == 0) {
            let bytes = data.len() - end - 1;
            self.unfinished = Unfinished {
                bytes,
                // The kernel ends a read with the data that the descriptors came with.
                descriptors: if bytes == 0 { 0 } else { fds.len() },
                since: None,
            };
        }
        if self.unfinished.bytes > 0 {
            self.unfinished.since.get_or_insert_with(Instant::now);
        }
        Ok(ReadResult::new(received.bytes).set_fds(fds))
    }
}

#[derive(Debug)]
struct Writer(Rc<UnixStream>);

impl WriteHalf for Writer {
    async fn write(&mut self, mut data: &[u8], fds: &[impl AsFd], _: Option<&PassedCredentials>) -> zlink::Result<()> {
        let fds: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(&fds)) {
            return Err(zlink::Error::BufferOverflow);
        }
        while !data.is_empty() {
            let slices = [IoSlice::new(data)];
            let sent = retry_on_intr(|| sendmsg(&*self.0, &slices, &mut control, SendFlags::NOSIGNAL))
                .map_err(io::Error::from)?;
            data = &data[sent..];
            control.clear();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::thread;

    use super::*;

    /// Sends a call of exactly `length` bytes.
    fn receive_call_of(length: usize) -> zlink::Result<String> {
        let (mut client, server) = UnixStream::pair()?;
        let padding = " ".repeat(length - r#"{"method":"a.B"}"#.len());
        thread::spawn(move || write!(client, "{{\"method\":{padding}\"a.B\"}}\0"));
        Ok(Channel::new(server, None)?.receive()?.0.method().method.clone())
    }

    #[test]
    fn a_message_may_reach_the_limit_but_not_pass_it() {
        assert_eq!(receive_call_of(MAX_BYTES).unwrap(), "a.B");
        let refused = receive_call_of(MAX_BYTES + 1);
        assert!(matches!(refused, Err(zlink::Error::BufferOverflow)));
    }

    #[test]
    fn a_peer_may_idle_between_messages_for_longer_than_the_deadline() {
        let (mut client, server) = UnixStream::pair().unwrap();
        thread::spawn(move || {
            for _ in 0..2 {
                thread::sleep(Duration::from_millis(30));
                client.write_all(b"{\"method\":\"a.B\"}\0").unwrap();
            }
        });
        let mut channel = Channel::new(server, Some(Duration::from_millis(1))).unwrap();
        assert!(channel.receive().is_ok() && channel.receive().is_ok());
    }

    #[test]
    fn a_trickle_does_not_extend_the_deadline() {
        let (mut client, server) = UnixStream::pair().unwrap();
        thread::spawn(move || {
            while client.write_all(b" ").is_ok() {
                thread::sleep(Duration::from_millis(5));
            }
        });
        let mut channel = Channel::new(server, Some(Duration::from_millis(50))).unwrap();
        assert!(matches!(channel.receive(), Err(zlink::Error::Io(_))));
    }
}
