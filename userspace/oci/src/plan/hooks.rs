//! The runtime's own hooks, and their places among the config's.

use std::path::Path;

use serde_json::{Value, json};

use super::devices;
use crate::args::Hook;
use crate::config::{Config, Spec};

/// Docker's hook for a container's network, which touches no file.
const SETS_UP_THE_NETWORK: &str = "libnetwork-setkey";

/// Returns whether the config has hooks that may change the container's tree.
pub(super) fn plan(config: &mut Config, program: &Path) -> bool {
    let entry = |hook: &Hook| {
        let words = [vec!["isons-oci".into()], hook.words()].concat();
        json!({ "path": program.to_string_lossy(), "args": words })
    };
    let hooks = &config.spec.hooks;
    let may_touch_files = |hook: &Value| hook["args"][0] != SETS_UP_THE_NETWORK;
    let has_outer = hooks.prestart.iter().chain(&hooks.create_runtime).any(may_touch_files);
    let has_inner = !hooks.create_container.is_empty();

    // crun runs these three kinds in turn, once it has made the container's mounts.
    let first = devices::uncovered(config).into_iter().chain(cgroup(&config.spec));
    let first: Vec<_> = first.chain(has_outer.then_some(Hook::ShowRoot)).map(|hook| entry(&hook)).collect();
    if !first.is_empty() {
        config.list(&["hooks", "prestart"]).splice(..0, first);
    }
    if has_outer {
        config.list(&["hooks", "createRuntime"]).push(entry(&Hook::HideRoot));
    }
    if has_inner {
        config.list(&["hooks", "createRuntime"]).push(entry(&Hook::ShowBundle));
        let inner = config.list(&["hooks", "createContainer"]);
        inner.insert(0, entry(&Hook::OpenHookRoot));
        inner.push(entry(&Hook::CloseHookRoot));
    }
    has_outer || has_inner
}

/// The cgroup exists only once crun runs, so a hook hands it over. A container that can neither write to its cgroup
/// mount nor make another is spared the cost.
fn cgroup(spec: &Spec) -> Option<Hook> {
    let is_writable = spec.mounts.iter().any(|mount| mount.kind.starts_with("cgroup") && !mount.has("ro"));
    (spec.makes("cgroup") && (is_writable || spec.may_have("CAP_SYS_ADMIN"))).then_some(Hook::HandOverCgroup)
}
