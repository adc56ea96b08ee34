//! The protocol: a request in, a call on the volume, an answer out.

use std::sync::atomic::Ordering;

use rustix::fs::AtFlags;
use rustix::io::{Errno, Result};
use zerocopy::{Immutable, IntoBytes};

use crate::volume::{Call, Volume};
use crate::wire::{self, Arguments, ForgetOne, InitIn, InitOut, OpenOut, Rename2In, SetxattrIn, Size, feature, opcode};

/// Without `HANDLE_KILLPRIV_V2` the kernel would ask for the file's capabilities at each write. With handles, root
/// inside could open what a mount hides.
const FEATURES: u64 = feature::POSIX_LOCKS
    | feature::FLOCK_LOCKS
    | feature::ATOMIC_O_TRUNC
    | feature::BIG_WRITES
    | feature::DONT_MASK
    | feature::PARALLEL_DIROPS
    | feature::MAX_PAGES
    | feature::HANDLE_KILLPRIV_V2
    | feature::INIT_EXT
    | feature::PASSTHROUGH
    | feature::NO_EXPORT_SUPPORT;

impl Call<'_> {
    /// `spare` has room for a read, and is aligned for `O_DIRECT`.
    pub(crate) fn serve(&self, mut arguments: Arguments<'_>, spare: &mut [u8]) {
        let Self { volume, header, .. } = self;
        // An answer fails only if nobody waits for it.
        let answer = |outcome: Result<&[u8]>| volume.answer(header.unique, outcome).is_ok();
        match header.opcode {
            opcode::FORGET => volume.forget(arguments.take().map(|lookups| ForgetOne { node: header.node, lookups })),
            opcode::BATCH_FORGET => volume.forget(arguments.0.get(size_of::<Size>()..).into_iter().flat_map(forgotten)),
            opcode::INTERRUPT => {
                if let Some(unique) = arguments.take().ok().filter(|unique| volume.pending.interrupt(*unique)) {
                    let _ = volume.answer(unique, Err(Errno::INTR));
                }
            }
            opcode::READ => {
                let count = arguments.take().and_then(|wanted| volume.read(&wanted, spare));
                answer(count.map(|count| &spare[..count]));
            }
            opcode::OPEN | opcode::OPENDIR | opcode::CREATE => match self.open_any(arguments) {
                Ok((entry, opened)) if answer(Ok(&[&entry, opened.as_bytes()].concat())) => {}
                Ok((_, opened)) => drop(volume.release(opened.handle)),
                Err(errno) => drop(answer(Err(errno))),
            },
            _ => drop(answer(self.dispatch(arguments).as_deref().map_err(|errno| *errno))),
        }
    }

    /// With what precedes the open file in the answer.
    fn open_any(&self, mut arguments: Arguments<'_>) -> Result<(Vec<u8>, OpenOut)> {
        match self.header.opcode {
            opcode::OPEN => Ok((Vec::new(), self.open(arguments.take()?)?)),
            opcode::OPENDIR => Ok((Vec::new(), self.open_directory()?)),
            _ => self.create(arguments.take()?, arguments.name()?).map(|(entry, opened)| (bytes(entry), opened)),
        }
    }

    fn dispatch(&self, mut arguments: Arguments<'_>) -> Result<Vec<u8>> {
        let Self { volume, header, .. } = self;
        match header.opcode {
            opcode::INIT => volume.agree(arguments).map(bytes),
            opcode::LOOKUP => {
                let found = self.look_up(arguments.name()?)?;
                volume.habits.note_lookup(header.thread, header.node, &found);
                Ok(bytes(found))
            }
            opcode::MKNOD => self.make_node(arguments.take()?, arguments.name()?).map(bytes),
            opcode::MKDIR => self.make_directory(arguments.take()?, arguments.name()?).map(bytes),
            opcode::SYMLINK => self.make_symlink(arguments.name()?, arguments.text()?).map(bytes),
            opcode::LINK => self.link(arguments.take()?, arguments.name()?).map(bytes),
            opcode::UNLINK => self.remove(arguments.name()?, AtFlags::empty()).map(bytes),
            opcode::RMDIR => self.remove(arguments.name()?, AtFlags::REMOVEDIR).map(bytes),
            opcode::RENAME => {
                let parent = arguments.take()?;
                self.rename(arguments.name()?, parent, arguments.name()?, 0).map(bytes)
            }
            opcode::RENAME2 => {
                let Rename2In { parent, flags, .. } = arguments.take()?;
                self.rename(arguments.name()?, parent, arguments.name()?, flags).map(bytes)
            }
            opcode::READDIR | opcode::READDIRPLUS => self.list(&arguments.take()?, header.opcode != opcode::READDIR),

            opcode::GETATTR => self.get_attributes().map(bytes),
            opcode::SETATTR => self.set_attributes(arguments.take()?).map(bytes),
            opcode::ACCESS => self.check_access(arguments.take()?).map(bytes),
            opcode::READLINK => self.read_link(),
            opcode::STATFS => self.sizes().map(bytes),
            opcode::GETXATTR => sized(arguments.take()?, self.get_xattr(arguments.text()?)?),
            opcode::LISTXATTR => sized(arguments.take()?, self.list_xattrs()?),
            opcode::SETXATTR => {
                let SetxattrIn { size, flags } = arguments.take()?;
                let name = arguments.text()?;
                self.set_xattr(name, arguments.0.get(..size as usize).ok_or(Errno::PROTO)?, flags).map(bytes)
            }
            opcode::REMOVEXATTR => self.remove_xattr(arguments.text()?).map(bytes),

            opcode::WRITE => {
                let written = volume.write(&arguments.take()?, arguments.0)?;
                Ok(bytes(Size { size: written as u32, ..Size::default() }))
            }
            opcode::FLUSH => volume.flush(arguments.take()?).map(bytes),
            opcode::FSYNC | opcode::FSYNCDIR => volume.sync(arguments.take()?).map(bytes),
            opcode::FALLOCATE => volume.allocate(arguments.take()?).map(bytes),
            opcode::LSEEK => volume.seek(arguments.take()?).map(bytes),
            opcode::RELEASE | opcode::RELEASEDIR => volume.release(arguments.take()?).map(bytes),
            opcode::GETLK => self.test_lock(arguments.take()?).map(bytes),
            opcode::SETLK | opcode::SETLKW => {
                self.set_lock(arguments.take()?, header.opcode != opcode::SETLK).map(bytes)
            }
            _ => Err(Errno::NOSYS),
        }
    }
}

impl Volume {
    fn agree(&self, mut arguments: Arguments<'_>) -> Result<InitOut> {
        let offer: InitIn = arguments.take()?;
        if offer.major != wire::VERSION.0 {
            return Err(Errno::PROTO);
        }
        let offered = u64::from(offer.flags) | u64::from(arguments.take::<u32>().unwrap_or(0)) << 32;
        let wanted = FEATURES
            | if self.profile.follows_modes { feature::POSIX_ACL } else { 0 }
            | if self.profile.caches_attributes { feature::DO_READDIRPLUS } else { 0 };
        let agreed = offered & wanted;
        self.has_passthrough.store(agreed & feature::PASSTHROUGH != 0, Ordering::Relaxed);
        Ok(InitOut {
            major: wire::VERSION.0,
            minor: wire::VERSION.1,
            readahead: offer.readahead,
            flags: agreed as u32,
            more_flags: (agreed >> 32) as u32,
            // A release beyond this many would be overtaken by its caller's next request.
            background: u16::MAX,
            congestion: u16::MAX,
            max_write: wire::MAX_TRANSFER as u32,
            max_pages: (wire::MAX_TRANSFER / 4096) as u16,
            time_step: 1,
            stack_depth: 1 + u32::from(self.profile.is_stacked),
            ..InitOut::default()
        })
    }

    fn forget(&self, forgotten: impl IntoIterator<Item = ForgetOne>) {
        for ForgetOne { node, lookups } in forgotten {
            let gone = self.nodes().forget(node, lookups);
            drop(gone);
        }
    }
}

fn forgotten(list: &[u8]) -> impl Iterator<Item = ForgetOne> {
    let mut list = Arguments(list);
    std::iter::from_fn(move || list.take().ok())
}

fn bytes(message: impl IntoBytes + Immutable) -> Vec<u8> {
    message.as_bytes().to_vec()
}

/// With no `room` the caller asks only how long the value is.
fn sized(room: Size, value: Vec<u8>) -> Result<Vec<u8>> {
    match room.size as usize {
        0 => Ok(bytes(Size { size: value.len() as u32, ..Size::default() })),
        room if value.len() <= room => Ok(value),
        _ => Err(Errno::RANGE),
    }
}
