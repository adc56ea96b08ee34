//! Trees of the foreign range: whose one is, who can reach it, and `MakeDirectory`, which starts one.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use isons_idmap::FOREIGN;
use isons_sys::Call as _;
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::{Mode, fchmod, mkdirat};
use nix::unistd::{UnlinkatFlags, fchown, setfsgid, setfsuid, unlinkat};
use rustix::fs::{AtFlags, FileType, Statx, StatxFlags, statx};
use serde_json::{Value, json};

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::in_a_thread;
use crate::peer::Peer;
use crate::refusal::{Refusal, Result};

const PARENT: &str = "parentFileDescriptor";
/// How far above a foreign directory its user's may be.
const MAX_LEVELS: usize = 16;
/// How far above a foreign tree the directory that closes it off may be. A client chooses the depth.
const MAX_DEPTH: usize = 256;
const NAME_MAX: usize = 255;

fn look_at(file: impl AsFd) -> isons_sys::Result<Statx> {
    let wanted = StatxFlags::TYPE | StatxFlags::MODE | StatxFlags::UID | StatxFlags::INO | StatxFlags::MNT_ID;
    statx(file, "", AtFlags::EMPTY_PATH, wanted).map_err(io::Error::from).to("look at a directory")
}

fn parent_of(directory: &OwnedFd) -> isons_sys::Result<OwnedFd> {
    let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    openat(directory, "..", flags, Mode::empty()).to("open the directory above")
}

/// Refuses any other file, as the field `parameter`.
pub(crate) fn directory_owner(directory: &OwnedFd, parameter: &str) -> Result<u32> {
    let stat = look_at(directory)?;
    match FileType::from_raw_mode(stat.stx_mode.into()) {
        FileType::Directory => Ok(stat.stx_uid),
        _ => Err(Refusal::invalid(parameter, "the descriptor is not a directory")),
    }
}

/// A foreign tree belongs to the owner of the nearest other directory above it, on the same mount. Anyone can
/// put a mount of another's tree on a directory of their own.
pub(crate) fn require_tree_of(uid: u32, directory: &OwnedFd) -> Result<()> {
    let refuse = |fault: &str| {
        let help = "have it moved into a directory that you own";
        Err(Refusal::denied(format_args!("the foreign-owned tree {fault}\n  help: {help}")))
    };
    let mount = look_at(directory)?.stx_mnt_id;
    let mut above: Option<OwnedFd> = None;
    for _ in 0..MAX_LEVELS {
        let parent = parent_of(above.as_ref().unwrap_or(directory))?;
        let stat = look_at(above.insert(parent))?;
        if stat.stx_mnt_id != mount {
            return refuse("is a mount of its own, so nothing shows whose it is");
        } else if stat.stx_uid == uid {
            return Ok(());
        } else if !FOREIGN.contains(&stat.stx_uid) {
            return refuse(&format!("lies in a directory of uid {}, not of yours ({uid})", stat.stx_uid));
        }
    }
    refuse(&format!("has no directory of yours within {MAX_LEVELS} levels above, on its mount"))
}

/// Any user can act as any foreign id, so a tree's own modes keep nobody out. `directory`, or one above it, must.
pub(crate) fn require_privacy(peer: &Peer, directory: &OwnedFd) -> Result<()> {
    let is_trusted = |owner| !FOREIGN.contains(&owner) && (peer.is_root() || [0, peer.uid].contains(&owner));
    // With an ACL, the group's bits are the most that any named user or group gets.
    let is_closed = |stat: &Statx| stat.stx_mode & 0o011 == 0 && is_trusted(stat.stx_uid);
    let mut above: Option<OwnedFd> = None;
    let mut last = None;
    for _ in 0..MAX_DEPTH {
        let current = above.as_ref().unwrap_or(directory);
        let stat = look_at(current)?;
        let place = Some((stat.stx_mnt_id, stat.stx_dev_major, stat.stx_dev_minor, stat.stx_ino));
        if is_closed(&stat) {
            return Ok(());
        } else if std::mem::replace(&mut last, place) == place {
            break;
        }
        above = Some(parent_of(current)?);
    }
    Err(Refusal::denied(
        "other users can reach this directory, and so could read and change a foreign-owned tree there\n  \
         help: run `chmod 700` on a directory of yours above the tree, such as your home",
    ))
}

pub(crate) fn make_directory(broker: &Broker, call: &mut Call) -> Result<Answer> {
    call.require_lasting_ids()?;
    let parent = call.descriptor(PARENT)?;
    let name: String = call.take("name")?;
    if !(1..=NAME_MAX).contains(&name.len()) || name.contains(['/', '\0']) || [".", ".."].contains(&&*name) {
        return Err(Refusal::invalid("name", "the name must be that of one directory, in at most 255 bytes"));
    }
    let mode = take_mode(call)?;
    call.finish()?;
    let (peer, owner) = (call.peer, directory_owner(&parent, PARENT)?);
    if owner != peer.uid && !peer.is_root() {
        let reason = format!("the parent directory belongs to uid {owner}, not to you ({})", peer.uid);
        return Err(Refusal::denied(reason));
    }
    require_privacy(&peer, &parent)?;

    // As the caller, who can put another directory in its place. Only one of theirs is then given away.
    let made = in_a_thread(|| {
        setfsgid(peer.gid.into());
        setfsuid(peer.uid.into());
        mkdirat(&parent, name.as_str(), Mode::S_IRWXU)?;
        openat(&parent, name.as_str(), OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::empty())
    });
    let directory = made.to("make the directory")?;
    let (stat, mount) = (look_at(&directory)?, look_at(&parent)?.stx_mnt_id);
    if stat.stx_uid != peer.uid || stat.stx_mnt_id != mount {
        return Err(Refusal::system(Errno::EEXIST, "another directory took the place of the new one"));
    }
    let given = fchown(&directory, Some(FOREIGN.start.into()), Some(FOREIGN.start.into()));
    given.and_then(|()| fchmod(&directory, mode)).to("give the directory to the foreign range").inspect_err(|_| {
        // The first error says more than this one would.
        let _ = unlinkat(&parent, name.as_str(), UnlinkatFlags::RemoveDir);
    })?;
    broker.log.note(peer.account, format_args!("made a foreign-owned directory for uid {}", peer.uid));
    Ok(Answer { fields: json!({ "directoryFileDescriptor": 0 }), fds: vec![directory] })
}

/// A number, or octal text. As with systemd, others never get to write.
fn take_mode(call: &mut Call) -> Result<Mode> {
    let mode = match call.take("mode")? {
        Value::Null => Some(0o700),
        Value::String(text) => u64::from_str_radix(&text, 8).ok(),
        number => number.as_u64(),
    };
    let mode = mode.filter(|&mode| mode <= 0o7777).ok_or_else(|| Refusal::invalid("mode", "that is no file mode"))?;
    Ok(Mode::from_bits_truncate(mode as u32 & 0o775))
}
