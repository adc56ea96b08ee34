//! How much a run tests.

use serde::Deserialize;

/// Each tier has all of the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Tier {
    /// What most hosts use: Debian's kernels as they are. It builds no kernel.
    #[default]
    Default,
    /// The patched kernel, the slow tests, the cluster, and further kernels of Debian's.
    Full,
    /// What takes hours: every further kernel build, arm64, current engines, the limits of scale, and repeats of slow tests.
    Release,
}

impl Tier {
    /// Says that `name` is left to this tier.
    pub(super) fn announce_skip(self, name: &str) {
        let option = if self == Self::Release { "--release" } else { "--full" };
        println!("{name} ... ignored, {option} runs it");
    }
}
