//! The threads that serve all of a container's volumes. One always waits for the next request, however many are stuck.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::{io, thread};

use isons_sys::channel::Channel;
use isons_sys::heap;
use isons_sys::ns::UserNs;
use nix::sched::{CloneFlags, unshare};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use rustix::io::Errno;
use zerocopy::TryFromBytes;

use crate::callers::Callers;
use crate::lock;
use crate::profile::Profile;
use crate::volume::{Call, Volume};
use crate::wire::{Arguments, InHeader, MAX_TRANSFER, TransferIn};

const MOST_THREADS: usize = 4096;

/// How long a spare thread waits for work, in milliseconds.
const IDLE: u16 = 5000;

/// For `O_DIRECT`.
const ALIGNMENT: usize = 4096;

/// A connection wakes one thread, and no other until that has read its request.
const ONE_REQUEST: EpollFlags = EpollFlags::EPOLLIN.union(EpollFlags::EPOLLONESHOT);

struct Workers {
    epoll: Epoll,
    callers: Callers,
    volumes: Mutex<HashMap<u64, Arc<Volume>>>,
    on_removal: Condvar,
    is_staging: AtomicBool,
    threads: AtomicUsize,
    idle: AtomicUsize,
}

/// Takes volumes from `channel` until that is closed, and returns when the last of them has been unmounted.
pub(crate) fn serve(users: UserNs, channel: Channel) -> io::Result<()> {
    let workers = Arc::new(Workers {
        epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
        callers: Callers::new(users).map_err(io::Error::other)?,
        volumes: Mutex::default(),
        on_removal: Condvar::new(),
        is_staging: true.into(),
        threads: 0.into(),
        idle: 0.into(),
    });
    workers.add_thread()?;
    for number in 0.. {
        let Some((profile, descriptors)) = channel.receive().map_err(io::Error::other)? else { break };
        let [device, tree] = descriptors.try_into().map_err(|_| Errno::MFILE)?;
        let profile = Profile::try_read_from_bytes(&profile).map_err(|_| Errno::PROTO)?;
        let volume = Arc::new(Volume::new(device, tree, profile).map_err(io::Error::other)?);
        lock(&workers.volumes).insert(number, volume.clone());
        workers.epoll.add(&volume.device, EpollEvent::new(ONE_REQUEST, number))?;
        channel.send(b"served", &[]).map_err(io::Error::other)?;
    }
    workers.is_staging.store(false, Ordering::Relaxed);
    drop(workers.on_removal.wait_while(lock(&workers.volumes), |volumes| !volumes.is_empty()));
    Ok(())
}

impl Workers {
    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let workers = self.clone();
        let count = |change: fn(&AtomicUsize, usize, Ordering) -> usize| {
            change(&self.threads, 1, Ordering::Relaxed);
            change(&self.idle, 1, Ordering::Relaxed);
        };
        count(AtomicUsize::fetch_add);
        let started = thread::Builder::new().stack_size(512 << 10).spawn(move || {
            // A request that is never answered would hold its caller for ever. Ending fails them all.
            if !std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| workers.work())).is_ok_and(|it| it.is_ok()) {
                std::process::abort();
            }
            workers.threads.fetch_sub(1, Ordering::Relaxed);
        });
        started.map(drop).inspect_err(|_| count(AtomicUsize::fetch_sub))
    }

    fn work(self: &Arc<Self>) -> nix::Result<()> {
        // For a umask of its own.
        unshare(CloneFlags::CLONE_FS)?;
        let mut memory = [(); 2].map(|()| vec![0; MAX_TRANSFER + 3 * ALIGNMENT]);
        let [request, spare] = &mut memory;
        let request = aligned(request, size_of::<InHeader>() + size_of::<TransferIn>());
        let spare = aligned(spare, 0);
        let mut patience = Some(IDLE);
        loop {
            let mut events = [EpollEvent::empty()];
            match self.epoll.wait(&mut events, patience) {
                Ok(0) if self.retire() => return Ok(()),
                Ok(0) => {
                    heap::rest();
                    patience = None;
                }
                Ok(_) => {
                    if self.idle.fetch_sub(1, Ordering::Relaxed) == 1
                        && self.threads.load(Ordering::Relaxed) < MOST_THREADS
                    {
                        // Without one, the next request only waits for this.
                        let _ = self.add_thread();
                    }
                    self.attend(events[0].data(), request, spare)?;
                    self.idle.fetch_add(1, Ordering::Relaxed);
                    patience = Some(IDLE);
                }
                Err(nix::errno::Errno::EINTR) => {}
                Err(errno) => return Err(errno),
            }
        }
    }

    /// Returns whether another thread is idle, so that this one may end.
    fn retire(&self) -> bool {
        self.idle.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |idle| (idle > 1).then(|| idle - 1)).is_ok()
    }

    fn attend(&self, number: u64, request: &mut [u8], spare: &mut [u8]) -> nix::Result<()> {
        let Some(volume) = lock(&self.volumes).get(&number).cloned() else { return Ok(()) };
        let listen = || self.epoll.modify(&volume.device, &mut EpollEvent::new(ONE_REQUEST, number));
        let length = match rustix::io::read(&volume.device, &mut *request) {
            Ok(length) => length,
            // The mount is gone. So must its copy be, which may be of another container's root.
            Err(Errno::NODEV | Errno::CONNABORTED) => {
                lock(&self.volumes).remove(&number);
                self.on_removal.notify_one();
                return Ok(());
            }
            Err(_) => return listen(),
        };
        let mut arguments = Arguments(&request[..length]);
        let header: InHeader = arguments.take().map_err(|_| nix::errno::Errno::EPROTO)?;
        // The next request may have to wait for this one, or interrupt it.
        volume.pending.begin(&header);
        listen()?;
        let is_staging = self.is_staging.load(Ordering::Relaxed);
        Call { volume: &volume, callers: &self.callers, header, is_staging }.serve(arguments, spare);
        volume.pending.end(header.unique);
        Ok(())
    }
}

/// The part of `memory` in which the byte at `offset` is aligned.
fn aligned(memory: &mut [u8], offset: usize) -> &mut [u8] {
    let start = memory[offset..].as_ptr().align_offset(ALIGNMENT);
    &mut memory[start..]
}
