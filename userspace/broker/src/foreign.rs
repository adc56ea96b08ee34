//! Trees of the foreign range: whose one is, and `MakeDirectory`, which starts one.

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
use crate::refusal::{Refusal, Result};

const PARENT: &str = "parentFileDescriptor";
/// How far above a foreign directory its user's may be.
const MAX_LEVELS: usize = 16;
const NAME_MAX: usize = 255;

fn look_at(file: impl AsFd) -> isons_sys::Result<Statx> {
    let stat = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::TYPE | StatxFlags::UID | StatxFlags::MNT_ID);
    stat.map_err(io::Error::from).to("look at a directory")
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
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        let parent = openat(above.as_ref().unwrap_or(directory), "..", flags, Mode::empty());
        let stat = look_at(above.insert(parent.to("open the directory above")?))?;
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
