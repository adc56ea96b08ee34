//! `MountDirectory`: an idmapped mount of the caller's directory, or of a foreign-owned tree in one.
//!
//! Everything is decided on the descriptor that is then mounted, so no rename can swap the tree.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::thread;
use std::time::Duration;

use isons_idmap::{BLOCK, FOREIGN};
use isons_sys::mount::{Mount, Restrict};
use isons_sys::ns::{MapLine, RawMaps, UserNs};
use isons_sys::{Call as _, in_child, unmapped_ns};
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use serde::Deserialize;
use serde_json::json;

use crate::broker::Broker;
use crate::call::{Answer, Call, NAMESPACE};
use crate::peer::Peer;
use crate::refusal::{Refusal, Result};
use crate::{foreign, in_a_thread};

const DIRECTORY: &str = "directoryFileDescriptor";

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Auto,
    Foreign,
    Root,
    Identity,
}

pub(crate) fn mount(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let directory = call.descriptor(DIRECTORY)?;
    let namespace = call.optional_namespace(broker)?;
    let wanted = call.take::<Option<Mode>>("mode")?.unwrap_or(Mode::Auto);
    let read_only = call.flag("readOnly")?;
    call.finish()?;
    if namespace.is_none() && !call.peer.is_root() {
        return Err(Refusal::denied("only root may mount a directory without a user namespace"));
    }

    let mode = match (wanted, judge(&directory, &call.peer)?) {
        // Root is root of the host's namespace as it is.
        (Mode::Auto, Mode::Root) if namespace.is_none() => Mode::Identity,
        (Mode::Auto, fitting) => fitting,
        (wanted, fitting) if wanted == fitting || call.peer.is_root() => wanted,
        (_, fitting) => {
            let reason = format!("this directory can be mapped only in the mode {fitting:?}").to_lowercase();
            return Err(Refusal::denied(reason));
        }
    };
    if mode == Mode::Root {
        // The mount stores the caller's ids.
        call.require_lasting_ids()?;
    }
    let mount = bind(&directory, &call.peer)?;
    // Otherwise what the borrower mounts on it would show up on the host.
    mount.make_private()?;
    mount.restrict(Restrict { read_only, no_dev: true, ..Restrict::default() })?;
    if mode != Mode::Identity {
        let (stored, count) = match mode {
            Mode::Foreign => ((FOREIGN.start, FOREIGN.start), BLOCK),
            _ => ((call.peer.uid, call.peer.gid), 1),
        };
        let translator = match &namespace {
            Some(namespace) => translator(namespace, stored, count)?,
            None => translator_for_the_host(stored, count)?,
        };
        idmap(&mount, &translator)?;
    }
    let fds = vec![in_child::seal(mount)?.into()];
    let place = namespace.map_or("the host".into(), |namespace| format!("namespace {}", namespace.inode()));
    let mounted = format_args!("mounted a directory for uid {} (mode {mode:?}, {place})", call.peer.uid);
    broker.log.note(call.peer.account, mounted);
    let fields = json!({ "mountFileDescriptor": 0 });
    Ok(Answer { fields, fds })
}

/// The kernel copies a mount only for someone in its mount namespace. The caller's pid says where to try, and
/// no more: in any namespace, the copy is of `directory`.
fn bind(directory: &OwnedFd, peer: &Peer) -> Result<Mount> {
    let bind = || Mount::bind(directory).map_err(|error| error.errno());
    let bind_as_the_caller = || {
        let path = format!("/proc/{}/ns/mnt", peer.pid.ok_or(Errno::EINVAL)?);
        let namespace = File::open(path).map_err(|_| Errno::EINVAL)?;
        in_a_thread(|| {
            unshare(CloneFlags::CLONE_FS)?;
            setns(namespace, CloneFlags::CLONE_NEWNS)?;
            bind()
        })
    };
    match bind().or_else(|errno| if errno == Errno::EINVAL { bind_as_the_caller() } else { Err(errno) }) {
        Err(Errno::EINVAL) => Err(Refusal::denied(
            "the directory was opened in neither the host's mount namespace nor the caller's, is unbindable, or has \
             mounts below it that the caller may not look under\n  \
             help: open it before leaving the host's mount namespace",
        )),
        mount => Ok(mount.to("make a bind mount")?),
    }
}

pub(crate) fn idmap(mount: &Mount, namespace: &UserNs) -> Result<()> {
    mount.idmap(namespace).map_err(|error| {
        let cause = match error.errno() {
            Errno::EINVAL => "the file system does not support that, or the namespace has no maps",
            Errno::EPERM => "the mount is idmapped already",
            _ => return error.into(),
        };
        Refusal::system(error.errno(), format_args!("cannot make an idmapped mount: {cause}"))
    })
}

/// The mode that fits the directory's owner.
fn judge(directory: &OwnedFd, peer: &Peer) -> Result<Mode> {
    let owner = foreign::directory_owner(directory, DIRECTORY)?;
    let uid = peer.uid;
    match FOREIGN.contains(&owner) {
        _ if owner == uid => Ok(Mode::Root),
        true => {
            if !peer.is_root() {
                foreign::require_tree_of(uid, directory)?;
            }
            foreign::require_privacy(peer, directory).map(|()| Mode::Foreign)
        }
        false if peer.is_root() => Ok(Mode::Identity),
        false => Err(Refusal::denied(format_args!(
            "the directory belongs to uid {owner}, which is neither you ({uid}) nor the foreign range\n  \
             help: as root, `isons shift DIR --from host --to foreign` re-owns a tree"
        ))),
    }
}

/// A namespace whose maps turn `count` stored ids, from `stored` on, into the host's from 0.
fn translator_for_the_host(stored: (u32, u32), count: u32) -> Result<UserNs> {
    Ok(unmapped_ns::with_proc_dir(|process| {
        for (name, first) in [("uid_map", stored.0), ("gid_map", stored.1)] {
            fs::write(process.join(name), format!("{first} 0 {count}")).to("map ids onto the host's")?;
        }
        UserNs::open(&process.join("ns/user"))
    })??)
}

/// A namespace whose maps turn `count` stored ids, from `stored` on, into `namespace`'s lowest ones.
fn translator(namespace: &UserNs, stored: (u32, u32), count: u32) -> Result<UserNs> {
    /// The guard refuses a second translator until the kernel has dropped the one before.
    const ATTEMPTS: u32 = 8;

    let mut maps = namespace.maps()?;
    if namespace.is_isolated()? && !maps.uid.is_empty() && !maps.gid.is_empty() {
        // It has the ids that its maps leave out too.
        maps = RawMaps { uid: vec![MapLine::WHOLE], gid: vec![MapLine::WHOLE] };
    }
    let (Some((uid, uid_map)), Some((gid, gid_map))) =
        (map_onto(&maps.uid, stored.0, count), map_onto(&maps.gid, stored.1, count))
    else {
        let reason = "the namespace has no maps yet; call AllocateUserRange first";
        return Err(Refusal::invalid(NAMESPACE, reason));
    };
    let nest = || in_child::nest(namespace, (uid, gid), &uid_map, &gid_map);
    for attempt in 0..ATTEMPTS {
        match nest() {
            Err(error) if error.errno() == Errno::EPERM => thread::sleep(Duration::from_millis(5 << attempt)),
            made => return Ok(made?),
        }
    }
    nest().map_err(|error| {
        let help = "if the guard refused that, `isons events` says why";
        Refusal::system(error.errno(), format_args!("{error}\n  help: {help}"))
    })
}

/// The lowest id inside `lines`, and a map of `count` ids from `stored` onto it and those above it.
fn map_onto(lines: &[MapLine], stored: u32, count: u32) -> Option<(u32, String)> {
    // Delegated and foreign ranges are not the namespace's own, even where its own ids lie above them.
    let is_passed_through =
        |line: &&MapLine| line.inside == line.outside && line.count == BLOCK && line.inside >= BLOCK;
    let lowest = lines.iter().min_by_key(|line| (is_passed_through(line), line.inside))?.inside;
    let text = lines.iter().filter_map(|line| {
        let offset = line.inside.checked_sub(lowest)?;
        let length = line.count.min(count.saturating_sub(offset));
        (length > 0).then(|| format!("{} {} {length}\n", stored + offset, line.inside))
    });
    Some((lowest, text.collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(lines: &[(u32, u32)]) -> Vec<MapLine> {
        let line = |&(inside, count)| MapLine { inside, outside: MapLine::NO_ID, count };
        lines.iter().map(line).collect()
    }

    #[test]
    fn only_ids_that_the_namespace_has_are_mapped() {
        let fakeroot = lines(&[(1, 100_000), (0, 1), (200_000, 5)]);
        assert_eq!(map_onto(&fakeroot, 500, BLOCK), Some((0, "501 1 65535\n500 0 1\n".into())));
        assert_eq!(map_onto(&fakeroot, 500, 1), Some((0, "500 0 1\n".into())));
        assert_eq!(map_onto(&lines(&[(33, 1)]), 500, BLOCK), Some((33, "500 33 1\n".into())));
        assert_eq!(map_onto(&lines(&[(0, u32::MAX)]), 500, BLOCK), Some((0, "500 0 65536\n".into())));
        assert_eq!(map_onto(&[], 500, 1), None);
    }
}
