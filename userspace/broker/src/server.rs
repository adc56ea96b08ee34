//! Accepts connections and gives each a thread.
//!
//! Anything done with a client's descriptor, even closing it, can wait on a file system that the
//! client controls. With a thread of its own, a client holds up nobody else.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use aya::maps::{MapData, RingBuf};
use isons_sys::Call as _;
use nix::sys::signal::{SigEvent, SigevNotify, Signal};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use nix::unistd::{Pid, gettid};
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinSet, spawn_blocking};

use crate::bounds::Bounds;
use crate::broker::Broker;
use crate::call::Call;
use crate::leases::Leases;
use crate::listen::Sockets;
use crate::peer::{Connections, MAX_CONNECTIONS, Peer};
use crate::refusal::Refusal;
use crate::wire::{Channel, Response};
use crate::{Error, Options, image, isolation, kernel, methods, prepare, reaper};

/// How long a client may take over one message, or leave an answer unread.
const PATIENCE: Duration = Duration::from_secs(60);

/// The broker, loaded and listening. Calls wait until [`Server::run`].
pub struct Server {
    broker: Broker,
    sockets: Sockets,
    deaths: RingBuf<MapData>,
}

impl Server {
    /// How many blocking threads the runtime must allow: one for each connection, and some to spare.
    pub const THREADS: usize = 2 * MAX_CONNECTIONS + 64;

    /// Loads the programs, takes over the leases of the daemon before, and binds the sockets.
    ///
    /// `activated` are the sockets that a service manager passed.
    pub fn start(options: &Options, activated: Vec<OwnedFd>) -> Result<Self, Error> {
        prepare::process()?;
        let mut sockets = Sockets::claim(options.serve_systemd_paths)?;
        let kernel::Kernel { tables, inspector, sightings, deaths, has_isolation } =
            kernel::load(&Bounds::of(options.pool.as_ref()))?;
        let broker = Broker::restore(Leases::restore(tables, inspector)?, sightings, has_isolation, options)?;
        image::remove_leftovers();
        sockets.listen(activated)?;
        Ok(Self { broker, sockets, deaths })
    }

    /// Serves until dropped. Leases and the fence around them outlast it.
    pub async fn run(mut self) -> Result<(), Error> {
        let _alarms = signal(SignalKind::alarm()).to("handle SIGALRM")?;
        let broker = Arc::new(self.broker);
        let connections = Arc::<Connections>::default();
        let mut tasks = JoinSet::new();
        for listener in self.sockets.take_listeners() {
            listener.set_nonblocking(true).to("set up a socket")?;
            let listener = UnixListener::from_std(listener).to("watch a socket")?;
            tasks.spawn(accept(listener, Arc::clone(&broker), Arc::clone(&connections)));
        }
        let deaths = self.deaths;
        let reaped = spawn_blocking(move || reaper::run(deaths, &broker)).await;
        isons_bpf::Attempt::to(reaped, "watch for ended namespaces")?
    }
}

async fn accept(listener: UnixListener, broker: Arc<Broker>, connections: Arc<Connections>) {
    loop {
        let accepted = listener.accept().await.and_then(|(socket, _)| {
            let credentials = socket.peer_cred()?;
            Ok((
                socket.into_std()?,
                broker.peer(credentials.uid(), credentials.gid(), credentials.pid().map(Pid::from_raw)),
            ))
        });
        let (socket, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        match connections.admit(peer.account, broker.limits.connections) {
            Ok(permit) => {
                let broker = Arc::clone(&broker);
                spawn_blocking(move || {
                    if let Err(error) = serve(&broker, peer, socket) {
                        tracing::debug!("hung up on uid {}: {error}", peer.uid);
                    }
                    drop(permit);
                });
            }
            Err(refusal) => turn_away(socket, refusal),
        }
    }
}

/// Answers the first call before it is read. A new socket has room for that, so this cannot wait.
fn turn_away(socket: UnixStream, refusal: Refusal) {
    let Ok(mut channel) = Channel::new(socket, Some(Duration::from_millis(1))) else { return };
    // The client may be gone already.
    let _ = channel.respond(&refusal.into(), Vec::new());
    // Closing also closes the descriptors of the unread call. A TCP socket among them can linger for
    // as long as the client likes, but only until a signal comes.
    let _alarm = interrupt_this_thread();
    drop(channel);
}

/// Sends this thread SIGALRM every 10 ms, until the timer is dropped.
fn interrupt_this_thread() -> nix::Result<Timer> {
    let notify = SigevNotify::SigevThreadId { signal: Signal::SIGALRM, thread_id: gettid().as_raw(), si_value: 0 };
    let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, SigEvent::new(notify))?;
    timer.set(Expiration::Interval(Duration::from_millis(10).into()), TimerSetTimeFlags::empty())?;
    Ok(timer)
}

/// Answers calls until the client hangs up, or sends something that is no call.
fn serve(broker: &Broker, mut peer: Peer, socket: UnixStream) -> zlink::Result<()> {
    peer.may_be_isolated = peer.may_be_isolated && !isolation::is_outside(&socket, peer.pid);
    let mut channel = Channel::new(socket, Some(PATIENCE))?;
    loop {
        let (call, fds) = match channel.receive() {
            Err(zlink::Error::UnexpectedEof) => return Ok(()),
            received => received?,
        };
        let request = call.method();
        let fields = request.parameters.clone().unwrap_or_default();
        let (response, fds) = match methods::dispatch(broker, &request.method, Call::new(peer, fields, fds)) {
            Ok(answer) => (Response { error: None, parameters: answer.fields }, answer.fds),
            Err(refusal) => (refusal.into(), Vec::new()),
        };
        if !call.oneway() {
            channel.respond(&response, fds)?;
        }
    }
}
