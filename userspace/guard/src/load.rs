//! Loads a generation into the kernel.

use std::fs;
use std::path::Path;

use aya::maps::lpm_trie::Key;
use aya::maps::{Array, HashMap, LpmTrie, MapError};
use aya::{Btf, Ebpf, EbpfLoader};
use isons_bpf::{Attached, Attempt, map, take_map};
use isons_ebpf_common::table::SLOTS_PER_PAGE;
use isons_ebpf_common::{CAST_PLACEHOLDER, CgroupPath, Offsets, Rule, RuleSet, Settings};

use crate::policy::Compiled;
use crate::requests::RequestMaps;
use crate::scout::{self, Scout};
use crate::{Config, Mode, Result, pins, trial};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/guard.bpf.o"));

const PROGRAM: &str = "isons_capable";
/// Room for records that hold no claim any more, and have not been visited since.
const SLACK: u32 = 4096;
/// The maps of a generation that others read, besides those of its [`RequestMaps`].
const PINNED_MAPS: [&str; 2] = ["NAMESPACES", "RESERVE"];

/// Attached and proven, but not pinned: if this is dropped or the process dies, the kernel removes it.
pub(crate) struct Generation {
    ebpf: Ebpf,
    program: Attached,
    pub(crate) requests: RequestMaps,
    pub(crate) scout: Scout,
    pub(crate) btf: Btf,
}

impl Generation {
    /// With a `number`, it shares its events and the right to be in force with the other generations. With none, it
    /// is on its own and can never come into force.
    pub(crate) fn attach(number: Option<u32>, config: &Config, offsets: &Offsets) -> Result<Self> {
        let btf = Btf::from_sys_fs().to("read the kernel's BTF")?;
        let thread = nix::unistd::gettid().as_raw();
        // One loader serves both objects, since making one parses the kernel's BTF again.
        let mut loader = EbpfLoader::new();
        loader.btf(None).override_global("OFFSETS", offsets, true).override_global("LOADER", &thread, false);
        let mut scout = Scout(loader.load(scout::OBJECT).to("create the scout's tables")?);
        let landmarks = scout.find_landmarks(&btf)?;

        let policy = config.policy.compile();
        let buckets = config.index_entries().next_power_of_two() / 2;
        let settings = Settings {
            seed: fastrand::u64(..),
            bucket_mask: buckets - 1,
            max_entries: config.index_entries(),
            generation: number.unwrap_or(1),
            enforce: (config.mode == Mode::Enforce).into(),
            compatible: policy.compatible.into(),
            rules: policy.rules.len() as u32,
            max_namespaces: config.capacity,
            max_user_claims: config.user_claims(),
            any_owner: policy.any_owner,
        };
        let (object, word_type) = with_direct_loads(&btf).unwrap_or_else(|| (OBJECT.to_vec(), 0));
        loader
            .override_global("WORD_TYPE", &word_type, true)
            .override_global("SETTINGS", &settings, true)
            .override_global("LANDMARKS", &landmarks, true)
            .map_max_entries("NAMESPACES", config.capacity + SLACK)
            .map_max_entries("RECORD_LIST", config.capacity + SLACK)
            .map_max_entries("BUCKETS", buckets / 2)
            .map_max_entries("PAGES", config.index_entries().div_ceil(SLOTS_PER_PAGE))
            .map_max_entries("OWNER_RULES", policy.owners.len() as u32 + 1)
            .map_max_entries("CGROUP_RULES", policy.cgroups.len() as u32 + 1);
        for name in pins::SHARED_MAPS.iter().filter(|_| number.is_some()) {
            loader.map_pin_path(name, pins::root().join(name));
        }
        let mut ebpf = loader.load(&object).to("create the guard's tables")?;
        set_policy(&mut ebpf, &policy).to("load the policy")?;
        let program = Attached::new(&mut ebpf, PROGRAM, "capable", &btf)?;

        let action = "open the guard's tables";
        let queue = Some(take_map(&mut ebpf, "NOTES").to(action)?);
        let stamp = Some(take_map(&mut ebpf, "BELL").to(action)?);
        let requests = RequestMaps { usage: take_map(&mut ebpf, ".data.usage").to(action)?, queue, stamp };
        // The trial also waits for any write that the program joined half way, since it takes the same lock.
        trial::run(&mut take_map(&mut ebpf, "TESTER").to(action)?, &requests)?;
        Ok(Self { ebpf, program, requests, scout, btf })
    }

    /// Lets the generation outlive this process.
    pub(crate) fn pin(self, dir: &Path) -> Result<()> {
        let action = format_args!("pin the guard in {}", dir.display());
        fs::create_dir(dir).to(action)?;
        for (name, map) in self.ebpf.maps().filter(|(name, _)| PINNED_MAPS.contains(name)) {
            map.pin(dir.join(name)).to(action)?;
        }
        self.requests.usage.pin(dir.join("USAGE")).to(action)?;
        self.requests.queue.map(|queue| queue.pin(dir.join("NOTES"))).transpose().to(action)?;
        self.requests.stamp.map(|stamp| stamp.pin(dir.join("BELL"))).transpose().to(action)?;
        Ok(self.program.pin(&dir.join(PROGRAM))?)
    }
}

/// The program made to read the kernel's memory by plain loads, and the type that it casts addresses to. Linux 6.1
/// has no such cast, and only on x86-64 does the kernel check that an address is its own before such a load.
fn with_direct_loads(btf: &Btf) -> Option<(Vec<u8>, u32)> {
    let word_type = isons_bpf::struct_id("timespec64", btf).filter(|_| cfg!(target_arch = "x86_64"))?;
    Some((isons_bpf::link_function(OBJECT, CAST_PLACEHOLDER, "bpf_rdonly_cast", btf)?, word_type))
}

fn set_policy(ebpf: &mut Ebpf, policy: &Compiled) -> Result<(), MapError> {
    let mut rules: Array<_, Rule> = map(ebpf, "RULES")?;
    (0..).zip(&policy.rules).try_for_each(|(index, rule)| rules.set(index, rule, 0))?;
    let mut owners: HashMap<_, u64, RuleSet> = map(ebpf, "OWNER_RULES")?;
    policy.owners.iter().try_for_each(|(&owner, rules)| owners.insert(u64::from(owner), rules, 0))?;
    let mut cgroups: LpmTrie<_, [u8; CgroupPath::CAPACITY], RuleSet> = map(ebpf, "CGROUP_RULES")?;
    policy.cgroups.iter().try_for_each(|(prefix, rules)| {
        let padded = std::array::from_fn(|at| prefix.get(at).copied().unwrap_or(0));
        cgroups.insert(&Key::new(8 * prefix.len() as u32, padded), rules, 0)
    })
}
