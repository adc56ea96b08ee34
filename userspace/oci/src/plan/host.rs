//! Which containers need the host, and so cannot have a user namespace.

use isons_idmap::Printable;

use crate::config::Spec;
use crate::facts::{Sharing, Whose};
use crate::report::OTHER_RUNTIME;
use crate::request::Request;
use crate::settings::{self, NeedsHost, Settings};

/// Why a container cannot work in a user namespace, as an error.
#[derive(Debug)]
pub(crate) struct Need(pub(crate) String);

impl Need {
    pub(crate) fn of(spec: &Spec, sharing: &Sharing) -> Option<Self> {
        let shared = spec.mounts.iter().find(|it| it.is_bind() && (it.has("shared") || it.has("rshared")));
        // Unless the root is shared too, runc cuts the way back to the host. So it is with podman's build caches.
        let shared = shared.filter(|_| spec.linux.rootfs_propagation.ends_with("shared"));
        let why = match (sharing.pid, shared) {
            _ if sharing.wants_the_hosts_users => "the config's user namespace is the host's".to_owned(),
            _ if !spec.makes("mount") => "a container in a user namespace needs a new mount namespace".to_owned(),
            (Whose::Host, _) => "the host's pid namespace cannot be used in a user namespace".to_owned(),
            (Whose::Lent, _) => "the pid namespace to join is that of a container with no user namespace".to_owned(),
            (Whose::Own, Some(mount)) => format!(
                "the volume {} is shared, and mounts cannot propagate from a user namespace to the host",
                Printable::path(&mount.destination)
            ),
            (Whose::Own, None) => return None,
        };
        Some(Self(why))
    }
}

/// Whether a container that needs the host is to run without a namespace. One that asks for a namespace never does.
pub(crate) fn is_granted(request: &Request, settings: &Settings) -> bool {
    settings.needs_host == NeedsHost::Crun && request.mode.is_none()
}

impl std::fmt::Display for Need {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}; {OTHER_RUNTIME}, or set `needs_host = \"crun\"` in {}", self.0, settings::FILE)
    }
}

impl std::error::Error for Need {}
