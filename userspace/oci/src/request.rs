//! Which kind of namespace a config asks for, and which ids it must have.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;

use crate::config::{Spec, User};

/// No longer stretch of host ids avoids the foreign range.
const MAX_SIZE: u32 = 2_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Isolated,
    Range,
}

#[derive(Debug)]
pub(crate) struct Request {
    /// `None` leaves the choice to the kernel's abilities.
    pub(crate) mode: Option<Mode>,
    pub(crate) size: Option<u32>,
    pub(crate) named: Named,
}

/// Ids inside the container that must exist.
#[derive(Debug, Default)]
pub(crate) struct Named {
    pub(crate) uids: BTreeSet<u32>,
    pub(crate) gids: BTreeSet<u32>,
}

impl Named {
    pub(crate) fn of_user(user: &User) -> Self {
        Self { uids: [user.uid].into(), gids: user.gids().collect() }
    }
}

impl Request {
    pub(crate) fn of(spec: &Spec) -> Result<Self> {
        let (mut mode, mut size) = (None, None);
        for (key, value) in spec.annotations.iter().filter(|(key, _)| key.starts_with("isons.")) {
            let shown = Printable::short(value);
            match (key.as_str(), value.trim()) {
                ("isons.mode", "isolated") => mode = Some(Mode::Isolated),
                ("isons.mode", "range") => mode = Some(Mode::Range),
                ("isons.mode", _) => bail!("the annotation isons.mode is `{shown}`; it takes `isolated` or `range`"),
                ("isons.size", text) => {
                    let number = text.parse().ok().filter(|size| (1..=MAX_SIZE).contains(size));
                    size = Some(number.with_context(|| {
                        format!("the annotation isons.size is `{shown}`; it takes a number from 1 to {MAX_SIZE}")
                    })?);
                }
                _ => bail!("there is no annotation `{}`, only isons.mode and isons.size", Printable::short(key)),
            }
        }
        ensure!(
            size.is_none() || mode != Some(Mode::Isolated),
            "the annotation isons.size is the size of a range, and isons.mode=isolated has every id; remove one"
        );
        let mut named = Named::of_user(&spec.process.user);
        named.gids.extend(crate::kubelet::volume_groups(spec));
        // devpts, for one, names the group of terminals.
        let options = spec.mounts.iter().filter(|mount| !mount.is_bind()).flat_map(|mount| &mount.options);
        for (key, id) in options.filter_map(|option| option.split_once('=')) {
            match key {
                "uid" => named.uids.extend(id.parse::<u32>()),
                "gid" => named.gids.extend(id.parse::<u32>()),
                _ => {}
            }
        }
        let last = u32::MAX;
        ensure!(!named.uids.contains(&last) && !named.gids.contains(&last), "{last} is not a uid or a gid");
        Ok(Self { mode: mode.or(size.map(|_| Mode::Range)), size, named })
    }
}
