//! The suites under `tests/`, and the guests that each asks for in its `guests.toml`.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;

use super::released::Released;
use super::tier::Tier;
use crate::arch::Arch;
use crate::cargo::{self, Programs};
use crate::kernel::Kernel;
use crate::vm::{self, Engines, Guest, Rootfs};
use crate::{apt, cluster, deb};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Suite {
    #[serde(skip)]
    pub(super) name: String,
    #[serde(rename = "guest")]
    pub(super) guests: Vec<GuestSpec>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct GuestSpec {
    pub(super) arch: Arch,
    pub(super) kernel: Kernel,
    rootfs: Rootfs,
    pub(super) engines: Engines,
    /// Prefixes of the names of the tests to run, or names with a `*` in them. None means all.
    tests: Vec<String>,
    /// The same for those among them to leave out.
    except: Vec<String>,
    /// The first tier that boots it.
    pub(super) tier: Tier,
    /// The first tier that runs its slow tests, if that is not `full` or its own.
    slow: Option<Tier>,
    /// Prefixes of the tests that run in a second boot from the same disk, after the first has lost its power.
    after_reboot: Vec<String>,
    tree: bool,
    /// Whether it has what `start-cluster` needs.
    pub(super) cluster: bool,
    memory: Option<u32>,
    append: String,
    env: BTreeMap<String, String>,
    /// `HOST:GUEST`, with HOST relative to the checkout.
    files: Vec<String>,
    /// Packages of Debian's, each of which is put at /opt/debs/NAME.deb.
    debs: Vec<String>,
    /// Where in the guest to put the Debian package.
    package: Option<PathBuf>,
    /// Where in the guest to put the `isons` of the first release.
    released: Option<PathBuf>,
    /// Where in the guest to put the first `isons-oci` that was released.
    released_runtime: Option<PathBuf>,
    /// Where in the guest to put the Debian package of the first release.
    released_package: Option<PathBuf>,
    before_boot: Vec<String>,
    parallel: bool,
    cpus: Option<u8>,
}

impl Suite {
    pub(super) fn all() -> Result<Vec<Self>> {
        let mut suites = Vec::new();
        for entry in fs::read_dir(cargo::workspace().join("tests"))? {
            let entry = entry?;
            if entry.path().join("main.rs").exists() {
                let path = entry.path().join("guests.toml");
                let context = || format!("cannot read {}", path.display());
                let suite: Self =
                    toml::from_str(&fs::read_to_string(&path).with_context(context)?).with_context(context)?;
                suite.guests.iter().try_for_each(GuestSpec::check).with_context(context)?;
                suites.push(Self { name: entry.file_name().to_string_lossy().into_owned(), ..suite });
            }
        }
        suites.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(suites)
    }
}

impl GuestSpec {
    fn check(&self) -> Result<()> {
        if self.engines == Engines::Current {
            ensure!(self.has_debian(), "a guest with current engines needs `rootfs = \"debian\"`");
        }
        let is_native = !self.arch.is_foreign();
        let earliest = match self.kernel {
            Kernel::Debian(_) if is_native && self.engines == Engines::Stable && !self.cluster => Tier::Default,
            Kernel::Debian(_) => Tier::Full,
            Kernel::Patched if is_native => Tier::Full,
            _ => Tier::Release,
        };
        ensure!(
            self.tier >= earliest,
            "a guest with the kernel {} needs the tier {earliest:?} or a later one, for what must be built for it",
            self.kernel
        );
        ensure!(self.slow_tier() >= self.tier, "`slow` names an earlier tier than the guest's own");
        Ok(())
    }

    pub(super) fn slow_tier(&self) -> Tier {
        self.slow.unwrap_or(self.tier.max(Tier::Full))
    }

    pub(super) fn runs(&self, test: &str) -> bool {
        let matches = |pattern: &String| match pattern.split_once('*') {
            Some((start, end)) => test.starts_with(start) && test.ends_with(end),
            None => test.starts_with(pattern),
        };
        let is_among = |patterns: &[String]| patterns.iter().any(matches);
        (self.tests.is_empty() || is_among(&self.tests)) && !is_among(&self.except)
    }

    pub(super) fn has_debian(&self) -> bool {
        self.rootfs == Rootfs::Debian || self.cluster
    }

    pub(super) fn runs_after_reboot(&self, test: &str) -> bool {
        self.after_reboot.iter().any(|prefix| test.starts_with(prefix))
    }

    pub(super) fn guest(&self, programs: &Programs, kernel: Kernel) -> Result<Guest> {
        let mut files = Vec::new();
        for file in &self.files {
            let (host, guest) = vm::parse_file(file).map_err(|error| anyhow!("{file}: {error}"))?;
            files.push((cargo::workspace().join(host), guest));
        }
        for name in &self.debs {
            files.push((apt::package(self.arch, name)?.deb, format!("/opt/debs/{name}.deb").into()));
        }
        if let Some(path) = &self.package {
            files.push((deb::for_tests(programs)?, path.clone()));
        }
        if let Some(path) = &self.released {
            files.push((Released::get(programs)?.isons, path.clone()));
        }
        if let Some(path) = &self.released_runtime {
            files.push((Released::runtime(programs)?, path.clone()));
        }
        if let Some(path) = &self.released_package {
            files.push((Released::get(programs)?.package, path.clone()));
        }
        let guest = Guest {
            rootfs: self.rootfs,
            engines: self.engines,
            tree: self.tree,
            files,
            env: self.env.clone(),
            before_boot: self.before_boot.clone(),
            append: self.append.clone(),
            memory_mib: self.memory,
            cpus: self.cpus.unwrap_or(vm::DEFAULT_CPUS),
            parallel: self.parallel,
            ..Guest::new(programs, kernel)
        };
        if self.cluster { cluster::equip(guest) } else { Ok(guest) }
    }
}
