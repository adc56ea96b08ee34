//! Loads a generation into the kernel.

use std::fs;
use std::path::Path;

use aya::maps::lpm_trie::Key;
use aya::maps::{Array, HashMap, LpmTrie, Map, MapError};
use aya::programs::links::FdLink;
use aya::programs::{Program, ProgramError};
use aya::{Btf, Ebpf, EbpfLoader};
use isons_ebpf_common::{CgroupPath, Offsets, Rule, RuleSet, Settings};

use crate::error::Attempt;
use crate::policy::Compiled;
use crate::{Config, Error, Mode, Result, pins};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/guard.bpf.o"));

/// Room for records that hold no claim yet, and for their notes.
const SLACK: u32 = 4096;

/// The maps of a generation that others read.
const PINNED_MAPS: [&str; 4] = ["NAMESPACES", "INDEX", "ACCOUNTS", "USAGE"];

/// A program, and where it attaches.
pub(crate) struct Hook {
    pub(crate) program: &'static str,
    target: &'static str,
    is_lsm: bool,
}

/// In the order of attaching: nothing is recorded before its death can be seen, and no task is marked
/// before the mark can be acted on and cleared.
pub(crate) const HOOKS: [Hook; 7] = [
    Hook { program: "isons_death", target: "retire_userns_sysctls", is_lsm: false },
    Hook { program: "isons_uid_done", target: "proc_uid_map_write", is_lsm: false },
    Hook { program: "isons_gid_done", target: "proc_gid_map_write", is_lsm: false },
    Hook { program: "isons_text", target: "memdup_user_nul", is_lsm: false },
    Hook { program: "isons_capable", target: "capable", is_lsm: true },
    Hook { program: "isons_uid_write", target: "proc_uid_map_write", is_lsm: false },
    Hook { program: "isons_gid_write", target: "proc_gid_map_write", is_lsm: false },
];

pub(crate) const LOCATE: Hook = Hook { program: "isons_locate", target: "file_ioctl", is_lsm: true };

impl Hook {
    pub(crate) fn kernel_function(&self) -> String {
        format!("{}{}", if self.is_lsm { "bpf_lsm_" } else { "" }, self.target)
    }
}

/// Attached, but not pinned: if this is dropped or the process dies, the kernel removes it.
pub(crate) struct Generation {
    ebpf: Ebpf,
    btf: Btf,
    links: Vec<FdLink>,
}

impl Generation {
    pub(crate) fn attach(number: u32, config: &Config, offsets: &Offsets) -> Result<Self> {
        let policy = config.policy.compile();
        let settings = Settings {
            generation: number,
            enforce: (config.mode == Mode::Enforce).into(),
            compatible: policy.compatible.into(),
            rules: policy.rules.len() as u32,
            max_namespaces: config.capacity,
            max_user_claims: config.user_claims(),
            any_owner: policy.any_owner,
        };
        let pid = std::process::id();
        let mut loader = EbpfLoader::new();
        loader
            .allow_unsupported_maps()
            .override_global("SETTINGS", &settings, true)
            .override_global("OFFSETS", offsets, true)
            .override_global("LOADER", &pid, true)
            .map_max_entries("NAMESPACES", config.capacity + SLACK)
            .map_max_entries("NOTES", config.capacity + SLACK)
            .map_max_entries("INDEX", config.index_entries())
            .map_max_entries("ACCOUNTS", config.capacity)
            .map_max_entries("OWNER_RULES", policy.owners.len() as u32 + 1)
            .map_max_entries("CGROUP_RULES", policy.cgroups.len() as u32 + 1);
        for name in pins::SHARED_MAPS {
            loader.map_pin_path(name, pins::root().join(name));
        }
        let ebpf = loader.load(OBJECT).to("create the guard's tables")?;
        let btf = Btf::from_sys_fs().to("read the kernel's BTF")?;

        let mut generation = Self { ebpf, btf, links: Vec::new() };
        generation.set_policy(&policy).to("load the policy")?;
        for hook in &HOOKS {
            let link = generation.attach_hook(hook)?;
            generation.links.push(link);
        }
        Ok(generation)
    }

    fn set_policy(&mut self, policy: &Compiled) -> Result<(), MapError> {
        let mut rules: Array<_, Rule> = self.map("RULES")?;
        (0..).zip(&policy.rules).try_for_each(|(index, rule)| rules.set(index, rule, 0))?;
        let mut owners: HashMap<_, u64, RuleSet> = self.map("OWNER_RULES")?;
        policy.owners.iter().try_for_each(|(&owner, rules)| owners.insert(u64::from(owner), rules, 0))?;
        let mut cgroups: LpmTrie<_, [u8; CgroupPath::CAPACITY], RuleSet> = self.map("CGROUP_RULES")?;
        policy.cgroups.iter().try_for_each(|(prefix, rules)| {
            let padded = std::array::from_fn(|at| prefix.get(at).copied().unwrap_or(0));
            cgroups.insert(&Key::new(8 * prefix.len() as u32, padded), rules, 0)
        })
    }

    pub(crate) fn map<'a, M: TryFrom<&'a mut Map, Error = MapError>>(&'a mut self, name: &str) -> Result<M, MapError> {
        self.ebpf.map_mut(name).ok_or_else(|| MapError::InvalidName { name: name.into() })?.try_into()
    }

    pub(crate) fn attach_hook(&mut self, hook: &Hook) -> Result<FdLink> {
        macro_rules! attach {
            ($program:ident) => {
                $program
                    .load(hook.target, &self.btf)
                    .and_then(|()| $program.attach())
                    .and_then(|link| $program.take_link(link))
                    .map(FdLink::from)
            };
        }
        let link = match self.ebpf.program_mut(hook.program) {
            Some(Program::FEntry(program)) => attach!(program),
            Some(Program::FExit(program)) => attach!(program),
            Some(Program::Lsm(program)) => attach!(program),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        let action = format!("attach {} to {}", hook.program, hook.kernel_function());
        match link {
            Err(ProgramError::LoadError { io_error, verifier_log }) => {
                let log = verifier_log.to_string();
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(12)..].iter().map(|line| format!("\n  {line}"));
                let help = "\n  help: the guard needs Linux 6.1 or later, and a kernel that is not locked down";
                Err(Error::Failed { action, cause: format!("{io_error}{}{help}", tail.collect::<String>()) })
            }
            Err(ProgramError::SyscallError(error)) => {
                let help = "help: the kernel needs CONFIG_DYNAMIC_FTRACE=y";
                Err(Error::Failed { action, cause: format!("{}\n  {help}", error.io_error) })
            }
            other => other.to(action),
        }
    }

    /// Lets the generation outlive this process.
    pub(crate) fn pin(self, dir: &Path) -> Result<()> {
        let action = format_args!("pin the guard in {}", dir.display());
        fs::create_dir(dir).to(action)?;
        for (name, map) in self.ebpf.maps().filter(|(name, _)| PINNED_MAPS.contains(name)) {
            map.pin(dir.join(name)).to(action)?;
        }
        for (hook, link) in HOOKS.iter().zip(self.links) {
            link.pin(dir.join(hook.program)).to(action)?;
        }
        Ok(())
    }
}
