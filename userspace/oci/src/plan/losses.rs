//! What a container that would start in a user namespace can do under runc and not there.
//!
//! What every container loses, such as `mknod`, is left to the manual.

use std::path::PathBuf;

use isons_idmap::Printable;

use crate::config::Spec;
use crate::facts::{Sharing, Whose};

/// The kernel asks for these in the host's user namespace, for all that they allow or for much of it.
const OVER_THE_HOST: [&str; 17] = [
    "CAP_AUDIT_CONTROL",
    "CAP_AUDIT_READ",
    "CAP_BLOCK_SUSPEND",
    "CAP_BPF",
    "CAP_LINUX_IMMUTABLE",
    "CAP_MAC_ADMIN",
    "CAP_MAC_OVERRIDE",
    "CAP_PERFMON",
    "CAP_SYSLOG",
    "CAP_SYS_ADMIN",
    "CAP_SYS_MODULE",
    "CAP_SYS_PACCT",
    "CAP_SYS_RAWIO",
    "CAP_SYS_RESOURCE",
    "CAP_SYS_TIME",
    "CAP_SYS_TTY_CONFIG",
    "CAP_WAKE_ALARM",
];
const OVER_A_NETWORK: [&str; 2] = ["CAP_NET_ADMIN", "CAP_NET_RAW"];
const AS_LIMITS: [&str; 2] = ["CAP_SYS_NICE", "CAP_IPC_LOCK"];

/// The volumes, by their paths inside, in which the container would be a stranger.
#[derive(Debug, Default)]
pub(crate) struct Volumes {
    /// Each is a socket, or a directory with one.
    pub(crate) sockets: Vec<PathBuf>,
    /// Each is on /proc, /sys or the like, or has those below it.
    pub(crate) kernel_views: Vec<PathBuf>,
}

pub(crate) fn of(spec: &Spec, sharing: &Sharing, volumes: &Volumes) -> Vec<String> {
    let among = |names: &[&str]| Vec::from_iter(names.iter().copied().filter(|name| spec.may_have(name))).join(", ");
    let mut losses = Vec::new();
    let mut add = |is_lost: bool, text: String| losses.extend(is_lost.then_some(text));

    let over_the_host = among(&OVER_THE_HOST);
    let is_privileged = spec.allows_every_device();
    add(is_privileged, "privileges give no power over the host, and open no device that is closed to users".to_owned());
    add(!is_privileged && !over_the_host.is_empty(), format!("{over_the_host} would give no power over the host"));

    let over_a_network = among(&OVER_A_NETWORK);
    add(
        sharing.network != Whose::Own && !over_a_network.is_empty(),
        format!("{over_a_network} would do nothing in its network namespace, which belongs to the host"),
    );
    add(
        sharing.network == Whose::Host && spec.may_have("CAP_NET_BIND_SERVICE"),
        "the host's ports below 1024 would be closed to it".to_owned(),
    );
    add(sharing.ipc == Whose::Host, "it would be a stranger to the host's System V objects".to_owned());

    for name in AS_LIMITS.iter().filter(|name| spec.may_have(name) && !spec.process.starts_with(name)) {
        add(true, format!("its user starts without {name}, and no set-uid program or file capability could give that"));
    }
    for path in volumes.sockets.iter().map(Printable::path) {
        add(true, format!("a server behind a socket in the volume {path} would see another uid than the one inside"));
    }
    for path in volumes.kernel_views.iter().map(Printable::path) {
        add(true, format!("among the kernel's own files in the volume {path}, it would have any user's rights"));
    }
    losses
}
