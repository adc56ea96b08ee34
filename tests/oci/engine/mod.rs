//! Real engines, each told of the runtime by `isons oci install`.

mod buildkit;
mod containerd;
mod containerd_config;
mod current;
mod foresight;
mod image_mounts;
mod promises;
mod shared_files;

use std::sync::Once;

use isons_tests::{Finished, eventually, isons, sh};

use crate::host::cleanly;

/// Docker or podman, which take the same commands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Engine {
    Docker,
    Podman,
}

impl Engine {
    fn name(self) -> &'static str {
        match self {
            Self::Docker => "docker",
            Self::Podman => "podman",
        }
    }

    /// Runs a script in which `$E` is the engine, and `$RUN` its `run` with the runtime. The image is `box`.
    pub(crate) fn sh(self, script: &str) -> Finished {
        let name = self.name();
        sh(&format!("E={name} RUN='{name} run --runtime isons'; cd /srv/oci\n{script}"))
    }

    /// Runs `body` with the engine ready, and then removes all its containers.
    pub(crate) fn test(self, body: fn(Self)) {
        static PREPARED: [Once; 2] = [const { Once::new() }; 2];
        cleanly(|| {
            PREPARED[self as usize].call_once(|| {
                let settings = "mkdir -p /etc/docker; echo '{\"live-restore\": true}' > /etc/docker/daemon.json";
                self.sh(&format!("[ $E = podman ] || {{ {settings}; systemctl start docker; }}")).ok();
                // Builds have no option for a runtime, so it is the default as well.
                isons(&["oci", "install", self.name(), "--default"]).ok();
                if self == Self::Docker {
                    sh("systemctl reload docker").ok();
                    eventually("Docker knew the runtime", || {
                        sh("docker info -f '{{.DefaultRuntime}}'").ok() == "isons"
                    });
                }
                self.sh("$E import -c 'ENV PATH=/bin:/usr/bin' tree.tar box").ok();
            });
            let outcome = std::panic::catch_unwind(|| body(self));
            self.sh("for id in $($E ps -aq); do $E kill $id || true; done; $E ps -aq | xargs -r $E rm -fv || [ $E = podman ]").ok();
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        });
    }
}

/// Makes a test of each promise, for each engine.
macro_rules! for_both {
    ($module:ident: $($(#[$slow:meta])? $promise:ident,)*) => {
        mod docker {
            $(#[test] $(#[$slow])? fn $promise() { super::Engine::Docker.test(crate::engine::$module::$promise) })*
        }
        mod podman {
            $(#[test] $(#[$slow])? fn $promise() { super::Engine::Podman.test(crate::engine::$module::$promise) })*
        }
    };
}
use for_both;

for_both! {
    promises:
    a_container_runs_with_volumes_limits_and_a_high_user,
    files_are_copied_committed_and_exported_with_plain_ids,
    a_refusal_reaches_the_user,
    the_sandbox_is_what_the_options_say,
    #[ignore = "slow: an engine takes seconds for each command"]
    a_container_is_entered_paused_restarted_and_stopped,
    #[ignore = "slow: an engine takes seconds for each command"]
    an_image_is_built_with_plain_ids,
    #[ignore = "slow: an engine takes seconds for each command"]
    containers_talk_over_a_bridge_and_share_a_network,
    #[ignore = "slow: boots a distribution"]
    debian_boots_without_privileges,
}

#[test]
fn podman_gives_a_pod_one_user_namespace() {
    Engine::Podman.test(|engine| {
        let script = "podman pod create --infra-image box --infra-command 'sleep 9999' pod > /dev/null
            $RUN -d --pod pod --name server box httpd -f -p 80 -h /etc > /dev/null
            $RUN --rm --pod pod box sh -c 'until wget -qO- 127.0.0.1/motd; do sleep 1; done; readlink /proc/self/ns/user'
            for pid in $(podman ps --format '{{.Pid}}'); do readlink /proc/$pid/ns/user; done
            readlink /proc/self/ns/user; podman pod rm -f -t 0 pod > /dev/null";
        let shown = engine.sh(script).ok();
        let ["first", client, infra, server, host] = shown.lines().collect::<Vec<_>>()[..] else { panic!("{shown}") };
        assert!(client == infra && client == server && client != host, "{shown}");
    });
}
