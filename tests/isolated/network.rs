//! The host's routing rules and firewall take an isolated id for its owner.

use std::io;
use std::net::UdpSocket;

use isons_tests::{become_user, in_child, run};
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};

use crate::{errno, owned_by};

/// The uid that each rule names.
const RULED: u32 = 2000;

/// In a network of its own that `script` sets up, `attempt` must fail for [`RULED`] and the namespaces it owns alone.
fn only_the_owner_is_refused(script: &str, attempt: fn(UdpSocket) -> io::Result<()>, refusal: Errno) {
    let attempt = || errno(UdpSocket::bind("0.0.0.0:0").and_then(attempt));
    let attempt_as = |id| {
        become_user(id);
        attempt()
    };
    in_child(|| {
        unshare(CloneFlags::CLONE_NEWNET).expect("unshare");
        run(&["chroot", "/srv/trixie", "/bin/bash", "-ec", &format!("ip link set lo up; {script}")]).ok();

        in_child(|| assert_eq!(attempt_as(RULED), Err(refusal)));
        owned_by(RULED, || assert_eq!(attempt(), Err(refusal)));
        owned_by(RULED, || assert_eq!(attempt_as(4_000_000_000), Err(refusal)));
        owned_by(RULED + 1, || assert_eq!(attempt_as(RULED), Ok(())));
    });
}

#[test]
fn routing_rules_match_the_owner() {
    let script = format!("ip route add 192.0.2.0/24 dev lo; ip rule add uidrange {RULED}-{RULED} prohibit");
    only_the_owner_is_refused(&script, |socket| socket.connect("192.0.2.1:9"), Errno::EACCES);
}

#[test]
fn nftables_matches_the_owner() {
    let script =
        format!("nft 'table ip t {{ chain c {{ type filter hook output priority 0; skuid {RULED} drop; }}; }}'");
    only_the_owner_is_refused(&script, |socket| socket.send_to(b"", "127.0.0.1:9").map(drop), Errno::EPERM);
}
