//! `MountDirectory`: an idmapped mount of the caller's directory, or of a foreign-owned tree in one.
//!
//! Everything is decided on the descriptor that is then mounted, so no rename can swap the tree.

use std::os::fd::OwnedFd;
use std::thread;
use std::time::Duration;

use isons_idmap::{BLOCK, FOREIGN};
use isons_sys::mount::{Mount, Restrict};
use isons_sys::ns::{MapLine, UserNs};
use isons_sys::{Call as _, errand};
use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::sys::stat::{SFlag, fstat, fstatat};
use serde::Deserialize;
use serde_json::json;

use crate::broker::Broker;
use crate::call::{Answer, Call, NAMESPACE};
use crate::peer::Peer;
use crate::refusal::{Refusal, Result};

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
    let namespace = call.namespace()?;
    let wanted = call.take::<Option<Mode>>("mode")?.unwrap_or(Mode::Auto);
    let read_only = call.flag("readOnly")?;
    call.flag("allowInteractiveAuthentication")?;
    call.finish()?;

    let mode = judge(&directory, &call.peer)?;
    if wanted != Mode::Auto && wanted != mode {
        let reason = format!("this directory can be mapped only in the mode {mode:?}").to_lowercase();
        return Err(Refusal::denied(reason));
    }
    let mount = Mount::bind(&directory).map_err(|error| match error.errno() {
        // Elsewhere the caller may have put anybody's tree under a directory of their own.
        Errno::EINVAL => Refusal::denied(
            "the directory was not opened in the broker's mount namespace, or its mount is unbindable\n  \
             help: open it before leaving the host's mount namespace",
        ),
        _ => error.into(),
    })?;
    // Otherwise what the borrower mounts on it would show up on the host.
    mount.make_private()?;
    mount.restrict(Restrict { read_only, no_dev: true, ..Restrict::default() })?;
    let (stored, count) = match mode {
        Mode::Foreign => ((FOREIGN.start, FOREIGN.start), BLOCK),
        _ => ((call.peer.uid, call.peer.gid), 1),
    };
    idmap(&mount, &translator(&namespace, stored, count)?)?;
    let fds = vec![errand::seal(mount)?.into()];
    let (uid, inode) = (call.peer.uid, namespace.inode());
    broker
        .log
        .note(call.peer.account, format_args!("mounted a directory for uid {uid} (mode {mode:?}, namespace {inode})"));
    let fields = json!({ "mountFileDescriptor": 0 });
    Ok(Answer { fields, fds })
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

fn judge(directory: &OwnedFd, peer: &Peer) -> Result<Mode> {
    let stat = fstat(directory).to("look at the directory")?;
    if stat.st_mode & SFlag::S_IFMT.bits() != SFlag::S_IFDIR.bits() {
        return Err(Refusal::invalid(DIRECTORY, "the descriptor is not a directory"));
    }
    let (owner, uid) = (stat.st_uid, peer.uid);
    if owner == uid {
        return Ok(Mode::Root);
    }
    if !FOREIGN.contains(&owner) {
        return Err(Refusal::denied(format_args!(
            "the directory belongs to uid {owner}, which is neither you ({uid}) nor the foreign range\n  \
             help: as root, `isons shift DIR --from host --to foreign` re-owns a tree"
        )));
    }
    let parent = fstatat(directory, "..", AtFlags::empty()).to("look at the directory's parent")?;
    if parent.st_uid != uid {
        return Err(Refusal::denied(format_args!(
            "the foreign-owned tree lies in a directory of uid {}, not of yours ({uid})\n  \
             help: have it moved into a directory that you own",
            parent.st_uid
        )));
    }
    Ok(Mode::Foreign)
}

/// A namespace whose maps turn `count` stored ids, from `stored` on, into `namespace`'s lowest ones.
fn translator(namespace: &UserNs, stored: (u32, u32), count: u32) -> Result<UserNs> {
    /// The guard refuses a second translator until the kernel has dropped the one before.
    const ATTEMPTS: u32 = 8;

    let maps = namespace.maps()?;
    let (Some((uid, uid_map)), Some((gid, gid_map))) =
        (map_onto(&maps.uid, stored.0, count), map_onto(&maps.gid, stored.1, count))
    else {
        let reason = "the namespace has no maps yet; call AllocateUserRange first";
        return Err(Refusal::invalid(NAMESPACE, reason));
    };
    let nest = || errand::nest(namespace, (uid, gid), &uid_map, &gid_map);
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
    let lowest = lines.iter().map(|line| line.inside).min()?;
    let text = lines.iter().filter_map(|line| {
        let offset = line.inside - lowest;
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
