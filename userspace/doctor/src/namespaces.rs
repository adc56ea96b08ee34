//! Whether namespaces may be created, and by whom.

use isons_sys::clone::{self, User};
use nix::sched::CloneFlags;

use crate::files::{Host, set_sysctl};
use crate::{Outcome, units};

/// Ample, and about what the kernel itself picks on a machine with 16 GiB.
const PLENTY: u32 = 65_536;

pub(super) fn user(host: Host<'_>) -> Outcome {
    const LIMIT: &str = "user.max_user_namespaces";
    let Some(limit) = host.sysctl(LIMIT) else {
        return host.absent("the kernel has no user namespaces", "boot a kernel with CONFIG_USER_NS");
    };
    if limit == "0" {
        return Outcome::fault(format_args!("{LIMIT} = 0"), set_sysctl(LIMIT, PLENTY));
    }
    // The switches that stop only unprivileged users have checks of their own.
    let explained = !nix::unistd::geteuid().is_root() && unprivileged(host).fix.is_some();
    if host.is_live()
        && !explained
        && let Err(error) = clone::spawn(User::Classic, CloneFlags::empty(), || 0).and_then(|child| child.wait())
    {
        return Outcome::missing(
            format_args!("{LIMIT} = {limit}, but a trial failed: {error}"),
            "look for a seccomp filter, a chroot or a security module around this process",
        );
    }
    Outcome::ok(format_args!("{LIMIT} = {limit}"))
}

pub(super) fn unprivileged(host: Host<'_>) -> Outcome {
    const SWITCH: &str = "kernel.unprivileged_userns_clone";
    match host.sysctl(SWITCH).as_deref() {
        Some("0") => {
            Outcome::missing(format_args!("{SWITCH} = 0, so only root creates user namespaces"), set_sysctl(SWITCH, 1))
        }
        Some(value) => Outcome::ok(format_args!("{SWITCH} = {value}")),
        None => Outcome::ok(format_args!("no {SWITCH} holds users back")),
    }
}

pub(super) fn apparmor(host: Host<'_>) -> Outcome {
    const SWITCH: &str = "kernel.apparmor_restrict_unprivileged_userns";
    const PROFILE: &str = "etc/apparmor.d/isons";
    let allowed = || {
        let profile = host.read_text(PROFILE).unwrap_or_default();
        isons_idmap::text::lines(&profile).any(|(_, line)| line.contains("userns") && !line.contains("deny"))
    };
    match host.sysctl(SWITCH).as_deref() {
        None | Some("0") => Outcome::ok("AppArmor does not restrict user namespaces"),
        Some(_) if allowed() => Outcome::ok(format_args!("/{PROFILE} allows user namespaces")),
        Some(value) => Outcome::missing(
            format_args!("{SWITCH} = {value}, so AppArmor gives users no capabilities in a namespace"),
            format_args!(
                "write `abi <abi/4.0>, profile isons /usr/bin/isons flags=(unconfined) {{ userns, }}` \
                 to /{PROFILE} and load it with `apparmor_parser -r`, or {}",
                set_sysctl(SWITCH, 0)
            ),
        ),
    }
}

pub(super) fn network(host: Host<'_>) -> Outcome {
    const LIMIT: &str = "user.max_net_namespaces";
    let Some(limit) = host.sysctl(LIMIT) else {
        return host.absent("the kernel has no network namespaces", "boot a kernel with CONFIG_NET_NS");
    };
    let units = units::with_private_network(host).join(", ");
    let fix = set_sysctl(LIMIT, PLENTY);
    match (limit.as_str(), units.as_str()) {
        ("0", "") => Outcome::missing(format_args!("{LIMIT} = 0"), fix),
        ("0", _) => Outcome::fault(
            format_args!("{LIMIT} = 0\nthat breaks these units with PrivateNetwork=: {units}"),
            format_args!("{fix}; or give each unit a drop-in with PrivateNetwork=no"),
        ),
        (_, "") => Outcome::ok(format_args!("{LIMIT} = {limit}")),
        (_, _) => {
            Outcome::ok(format_args!("{LIMIT} = {limit}\n0 would break these units with PrivateNetwork=: {units}"))
        }
    }
}
