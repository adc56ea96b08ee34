//! The guest's half of `cargo xtask bench broker`. Prints median microseconds for a call, as JSON.

isons_tests::guest_only!();

#[expect(dead_code, reason = "the tests use the rest")]
mod support;

use std::process::Command;
use std::time::Instant;

use isons_sys::ns::UserNs;
use nix::sys::resource::{Resource, setrlimit};
use serde_json::json;

use support::daemon::{self, SOCKET};
use support::process::new_namespace;
use support::{ALICE, BLOCK, BOB, Service, sh, unique_name};

const LENT: usize = 10_000;
/// nsresourced gives a user 128 ranges, which must cover all the rounds.
const ROUNDS: usize = 5;
const CALLS: usize = 20;

fn main() {
    setrlimit(Resource::RLIMIT_NOFILE, 65_536, 65_536).expect("raise the limit on descriptors");
    sh("sysctl -q user.max_user_namespaces=50000; systemctl start systemd-nsresourced.socket");
    let (ours, theirs) = (Service(SOCKET), Service("/run/systemd/io.systemd.NamespaceResource"));
    let mut held = Vec::new();

    let theirs_alone = median(time_calls(theirs, BOB, ROUNDS * CALLS, &mut held));
    daemon::start(Command::new("isons").args(["daemon", "--ranges-per-user", "20000"]));
    let ours_empty = median(time_calls(ours, ALICE, ROUNDS * CALLS, &mut held));
    time_calls(ours, ALICE, LENT - ROUNDS * CALLS, &mut held);

    // In turns, so that both meet the same noise.
    let (mut our_times, mut their_times) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        our_times.extend(time_calls(ours, ALICE, CALLS, &mut held));
        their_times.extend(time_calls(theirs, ALICE, CALLS, &mut held));
    }
    let figures = json!({
        "lent": LENT,
        "isons": median(our_times),
        "nsresourced": median(their_times),
        "isons_empty": ours_empty,
        "nsresourced_alone": theirs_alone,
    });
    println!("{figures}");
}

/// From connecting to the answer. The namespaces are made beforehand, and kept.
fn time_calls(service: Service, uid: u32, calls: usize, held: &mut Vec<UserNs>) -> Vec<u128> {
    let namespaces: Vec<_> = (0..calls).map(|_| new_namespace(uid)).collect();
    let time = |namespace: &UserNs| {
        let (name, start) = (format!("{}{:x}", unique_name(), namespace.inode() % 0x10000), Instant::now());
        service.allocate(uid, namespace, &name, BLOCK).expect("allocate");
        start.elapsed().as_micros()
    };
    let times = namespaces.iter().map(time).collect();
    held.extend(namespaces);
    times
}

fn median(mut times: Vec<u128>) -> u128 {
    times.sort_unstable();
    times[times.len() / 2]
}
