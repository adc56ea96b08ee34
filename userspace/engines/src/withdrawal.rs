//! Taking the runtime out of one engine without stranding its containers.

use std::path::Path;

use anyhow::Result;
use isons_ranges::Host;

use crate::containers::Dependents;
use crate::{Engine, containerd, docker, dockerd, podman, stand_in};

/// What [`Engine::withdraw`] did.
#[derive(Debug)]
pub struct Withdrawal {
    /// Whether the engine's file changed.
    pub changed: bool,
    /// The containers that were made with the runtime.
    pub dependents: Dependents,
}

impl Engine {
    /// Brings back the default that the runtime replaced, and takes the runtime out. While containers need its name,
    /// that name is kept for a retired copy of `ours`, which is this version's `isons-oci`.
    pub fn withdraw(self, host: &Host, ours: &Path) -> Result<Withdrawal> {
        let registered = self.registration(host)?;
        let dependents = Dependents::of(self, host);
        let keeps_the_name = match &registered {
            Some(_) => dependents.need_the_name() || !dependents.doubts.is_empty(),
            None if self == Self::Docker && dockerd::takes_runtimes_as_options(host)? => false,
            // They were stranded by an earlier release, or made before the engine had read its file again.
            None => dependents.need_the_name(),
        };
        let program = registered.as_ref().map_or(ours, |found| &found.program);
        let changed = match keeps_the_name {
            true => stand_in::provide(host, program, ours).and_then(|stand_in| self.retire(host, &stand_in)),
            false => self.uninstall(host),
        };
        // Also after a failure, which may have left a copy that nothing names.
        let tidied = stand_in::tidy(host, program).and_then(|()| stand_in::tidy(host, ours));
        Ok(Withdrawal { changed: changed.and_then(|changed| tidied.map(|()| changed))?, dependents })
    }

    /// The runtime's entry keeps its other settings, which its containers were made with.
    fn retire(self, host: &Host, stand_in: &Path) -> Result<bool> {
        let stand_in = crate::as_text(stand_in)?;
        match self {
            Self::Docker => self.change(host, |text| {
                let text = docker::restore_default(text, dockerd::may_be_running(host))?;
                docker::install(&text, stand_in, false).map(Some)
            }),
            Self::Podman => {
                self.change(host, |text| podman::install(&podman::restore_default(text)?, stand_in, false).map(Some))
            }
            Self::Containerd => containerd::retire(host, stand_in),
        }
    }
}
