//! Where the namespace's ids come from.

use std::path::Path;

use isons_idmap::{BLOCK, Id, IdMap, Maps};
use isons_ranges::Host;
use isons_run::Ids;
use nix::unistd::{User, getegid, geteuid};

use crate::output;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// Mode: an id space of its own, with every id (needs the patched kernel)
    #[arg(long, group = "mode")]
    isolated: bool,

    /// Who owns the isolated namespace [default: you; GID defaults to the account's group]
    #[arg(long, value_name = "UID[:GID]", value_parser = super::parse_ids)]
    #[arg(requires = "isolated", conflicts_with_all = ["range", "fakeroot", "dynamic"])]
    owner: Option<(u32, Option<u32>)>,

    /// Mode: a range from `isons range alloc`, or `default`
    #[arg(long, value_name = "NAME", group = "mode")]
    range: Option<String>,

    /// Mode: your own id as root, and your subordinate ids above it
    #[arg(long, group = "mode")]
    fakeroot: bool,

    /// Mode: 65,536 ids that the broker lends for this run
    #[arg(long, group = "mode")]
    dynamic: bool,
}

impl Args {
    pub(super) fn resolve(&self, root: Option<&Path>, has_broker: bool, has_trees: bool) -> anyhow::Result<Ids> {
        if self.isolated {
            Ok(Ids::Isolated {
                owner: self.owner.map(|(uid, gid)| (Id::new(uid), Id::new(gid.unwrap_or_else(|| group_of(uid))))),
            })
        } else if let Some(name) = &self.range {
            Ok(Ids::Mapped(output::warn(Host::new(root)?.range_maps(name)?)))
        } else if self.fakeroot {
            fakeroot(root)
        } else if self.dynamic {
            Ok(Ids::Dynamic)
        } else {
            best(root, has_broker, has_trees)
        }
    }
}

/// The account's primary group or, with no account, the same number.
fn group_of(uid: u32) -> u32 {
    User::from_uid(uid.into()).ok().flatten().map_or(uid, |account| account.gid.as_raw())
}

/// In order of how little the namespace shares with others.
fn best(root: Option<&Path>, has_broker: bool, has_trees: bool) -> anyhow::Result<Ids> {
    let is_root = geteuid().is_root();
    if isons_sys::clone::isolated_supported() && (is_root || has_broker || !has_trees) {
        Ok(Ids::Isolated { owner: None })
    } else if has_broker {
        Ok(Ids::Dynamic)
    } else if is_root {
        let (uids, gids) = output::warn(Host::new(root)?.free_range(BLOCK, true)?);
        Ok(Ids::Mapped(Maps { uid: IdMap::from_range(uids), gid: IdMap::from_range(gids) }))
    } else {
        fakeroot(root)
    }
}

fn fakeroot(root: Option<&Path>) -> anyhow::Result<Ids> {
    let (host, uid) = (Host::new(root)?, geteuid());
    if let Some(mut user) = host.user_by_uid(Id::new(uid.as_raw()))? {
        // The process's gid, not the account's, is the one that `newgidmap` allows.
        user.gid = Id::new(getegid().as_raw());
        match host.fakeroot(&user) {
            Err(error) if error.is_no_entry() => {}
            maps => return Ok(Ids::Mapped(output::warn(maps?))),
        }
    }
    output::warning(format_args!(
        "uid {uid} has no entry in /etc/subuid, so only that one id is mapped, as root\n  \
         help: root can add one with `isons subid add {uid}`"
    ));
    Ok(Ids::OwnId)
}
