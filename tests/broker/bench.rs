//! The guest's half of `cargo xtask bench broker`. Prints median microseconds for a call, as JSON.

isons_tests::guest_only!();

#[expect(dead_code, reason = "the tests use the rest")]
mod support;

use std::fs::File;
use std::os::fd::AsFd;
use std::process::Command;
use std::time::Instant;

use isons_sys::channel::Channel;
use isons_sys::ns::UserNs;
use isons_tests::{become_user, in_child};
use nix::sched::{CloneFlags, unshare};
use nix::sys::resource::{Resource, setrlimit};
use serde_json::json;

use support::daemon::{self, SOCKET};
use support::image::{HERE, prepare, repart};
use support::{ALICE, BLOCK, BOB, MOUNTS, Service, eventually, sh};

const LENT: usize = 10_000;
/// nsresourced gives a user 128 ranges, which must cover all the rounds.
const ROUNDS: usize = 5;
const CALLS: usize = 20;
const IMAGE_ROUNDS: usize = 7;

fn main() {
    setrlimit(Resource::RLIMIT_NOFILE, 65_536, 65_536).expect("raise the limit on descriptors");
    sh("sysctl -q user.max_user_namespaces=50000; systemctl start systemd-nsresourced.socket systemd-mountfsd.socket");
    let (ours, theirs) = (Service(SOCKET), Service("/run/systemd/io.systemd.NamespaceResource"));
    let mut held = Vec::new();

    let theirs_alone = median(time_calls(theirs, BOB, ROUNDS * CALLS, &mut held));
    daemon::start(Command::new("isons").args(["daemon", "--ranges-per-user", "20000"]));
    let ours_empty = median(time_calls(ours, ALICE, ROUNDS * CALLS, &mut held));
    eprintln!("at first: {ours_empty} µs a call, and nsresourced {theirs_alone} µs");
    let [our_mount, their_mount] =
        time_mounts([(ours, ours), (theirs, Service("/run/systemd/io.systemd.MountFileSystem"))]);
    eprintln!("an image: {our_mount} µs, and mountfsd {their_mount} µs");
    for batch in 2..=LENT / (ROUNDS * CALLS) {
        let time = median(time_calls(ours, ALICE, ROUNDS * CALLS, &mut held));
        if batch % 10 == 0 {
            eprintln!("{} lent: {time} µs a call", batch * ROUNDS * CALLS);
        }
    }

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
        "isons_image": our_mount,
        "mountfsd_image": their_mount,
    });
    println!("{figures}");
}

/// The medians for mounting a signed image of 1 GiB, in turns. Each pair is a lender of ranges and its mounter.
fn time_mounts(services: [(Service, Service); 2]) -> [u128; 2] {
    prepare();
    repart("large.raw", "tree", "root", "erofs", "1G");
    let image = File::open(format!("{HERE}/large.raw")).expect("open");
    let mut runs = services.map(|(lender, mounter)| (lender.borrow(ALICE).namespace, mounter, Vec::new()));
    for _ in 0..IMAGE_ROUNDS {
        for (namespace, mounter, times) in &mut runs {
            let (fields, start) =
                (json!({ "imageFileDescriptor": 0, "userNamespaceFileDescriptor": 1 }), Instant::now());
            let reply = mounter.connect(ALICE).call(&format!("{MOUNTS}.MountImage"), fields, &[&image, &*namespace]);
            times.push(start.elapsed().as_micros());
            drop(reply.expect("mount"));
            eventually("the devices are gone", || sh("udevadm settle; losetup --all").is_empty());
        }
    }
    runs.map(|(.., times)| median(times))
}

/// From connecting to the answer. The namespaces are made beforehand, and kept.
fn time_calls(service: Service, uid: u32, calls: usize, held: &mut Vec<UserNs>) -> Vec<u128> {
    let namespaces = new_namespaces(uid, calls, held);
    let time = |namespace: &UserNs| {
        let (name, start) = (format!("b{:x}", namespace.inode()), Instant::now());
        service.allocate(uid, namespace, &name, BLOCK).expect("allocate");
        start.elapsed().as_micros()
    };
    let times = namespaces.iter().map(time).collect();
    held.extend(namespaces);
    times
}

/// By way of a child that first closes `held`, since each fork copies every descriptor.
fn new_namespaces(uid: u32, count: usize, held: &mut Vec<UserNs>) -> Vec<UserNs> {
    let (ours, theirs) = Channel::pair().expect("a channel");
    let send_one = || {
        unshare(CloneFlags::CLONE_NEWUSER).expect("unshare");
        theirs.send(b".", &[File::open("/proc/self/ns/user").expect("open").as_fd()]).expect("send");
    };
    in_child(|| {
        held.clear();
        become_user(uid);
        (0..count).for_each(|_| in_child(send_one));
    });
    let receive = |_| UserNs::from_fd(ours.receive().expect("receive").expect("a message").1.remove(0));
    (0..count).map(receive).collect::<Result<_, _>>().expect("user namespaces")
}

fn median(mut times: Vec<u128>) -> u128 {
    times.sort_unstable();
    times[times.len() / 2]
}
