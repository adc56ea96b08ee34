//! Many namespaces at once.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::{self, Write};

use isons_tests::{Sysctl, eventually, hold_namespace, in_child};
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Uid, seteuid};

const CLONE_NEWUSER_ISOLATED: u64 = 1 << 48;

fn namespaces_held() -> usize {
    let descriptors = fs::read_dir("/proc/self/fd").expect("/proc is mounted").flatten();
    let targets = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok()?.into_os_string().into_string().ok());
    targets.filter(|target| target.starts_with("user:")).collect::<HashSet<_>>().len()
}

/// The kernel's live slab objects.
struct Slabs {
    objects: HashMap<String, u64>,
    bytes: u64,
}

impl Slabs {
    fn now() -> Self {
        fs::write("/proc/sys/vm/drop_caches", "2").expect("caches can be dropped");
        // Objects on a processor's free list count as live until the cache is shrunk.
        for cache in fs::read_dir("/sys/kernel/slab").expect("/sys is mounted").flatten() {
            if !cache.path().is_symlink() {
                fs::write(cache.path().join("shrink"), "1").expect("the cache can be shrunk");
            }
        }
        let mut slabs = Self { objects: HashMap::new(), bytes: 0 };
        for line in fs::read_to_string("/proc/slabinfo").expect("/proc/slabinfo").lines().skip(2) {
            let columns: Vec<_> = line.split_whitespace().collect();
            let [live, size] = [1, 3].map(|index| columns[index].parse::<u64>().expect("a number"));
            // Any fork leaves the address range of its kernel stack behind, until vmalloc purges thousands at once.
            if columns[0] != "vmap_area" {
                *slabs.objects.entry(columns[0].to_owned()).or_default() += live;
                slabs.bytes += live * size;
            }
        }
        slabs
    }

    /// The caches that have gained `least` objects or more since `before`.
    fn grown(&self, before: &Self, least: u64) -> Vec<&String> {
        self.objects
            .iter()
            .filter(|&(name, &live)| live >= before.objects[name] + least)
            .map(|(name, _)| name)
            .collect()
    }
}

/// An unprivileged user makes `count` namespaces, which end after `while_held`.
fn hold(count: u64, while_held: impl FnOnce()) {
    let _limit = Sysctl::set("user.max_user_namespaces", 2 * count);
    in_child(|| {
        setrlimit(Resource::RLIMIT_NOFILE, count + 64, count + 64).expect("setrlimit");
        seteuid(Uid::from_raw(2000)).expect("root can become a user");
        (0..count).for_each(|_| hold_namespace(CLONE_NEWUSER_ISOLATED));
        seteuid(Uid::from_raw(0)).expect("the saved uid is root");
        assert_eq!(namespaces_held() as u64, count);
        while_held();
    });
}

fn all_memory_comes_back(count: u64) {
    // Room for the worker threads that the freeing starts.
    const SLACK: u64 = 512 << 10;
    let before = Slabs::now();
    hold(count, || {
        let held = Slabs::now();
        report(&format!("{} bytes each while held", held.bytes.saturating_sub(before.bytes) / count));
        assert!(!held.grown(&before, count / 2).is_empty(), "the measure does not see the namespaces");
    });
    let mut kept = 0;
    eventually("the memory came back", || {
        let after = Slabs::now();
        // Anything that each namespace leaks, however small, adds `count` objects to some cache.
        let grown = after.grown(&before, count / 2);
        kept = after.bytes.saturating_sub(before.bytes);
        println!("{kept} bytes are not back; caches that have grown: {grown:?}");
        grown.is_empty() && kept < SLACK
    });
    report(&format!("{kept} bytes kept in all"));
}

/// Prints past the harness, which would hold the figure back.
fn report(figure: &str) {
    write!(io::stdout(), "[{figure}] ").and_then(|()| io::stdout().flush()).expect("stdout is open");
}

#[test]
fn the_memory_of_3_000_namespaces_comes_back() {
    all_memory_comes_back(3_000);
}

#[test]
#[ignore = "slow: takes many minutes under emulation"]
fn a_hundred_thousand_fit_in_4_gib_and_their_memory_comes_back() {
    all_memory_comes_back(100_000);
}
