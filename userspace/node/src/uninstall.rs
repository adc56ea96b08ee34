//! The hook of `helm uninstall`. A pod that ends cannot tell an uninstall from an eviction, so the hook first
//! replaces every pod by one that cleans its node up.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::api::Api;
use crate::{KEPT, RUNTIME_LABEL};

const POLL: Duration = Duration::from_secs(2);

/// Has the DaemonSet `name` clean every node up, and waits for that. Returns the nodes that keep the runtime.
pub fn uninstall(namespace: &str, name: &str, patience: Duration) -> Result<Vec<String>> {
    let (api, path) = (Api::of_this_pod()?, format!("/apis/apps/v1/namespaces/{namespace}/daemonsets/{name}"));
    let patch = json!({ "spec": {
        "updateStrategy": { "rollingUpdate": { "maxUnavailable": "100%" } },
        "template": { "spec": { "containers": [{ "name": "isons", "env": [{ "name": "ISONS_CLEAN_UP", "value": "true" }] }] } },
    } });
    let (mut set, start) = (api.patch(&path, &patch).context("cannot change the DaemonSet")?, Instant::now());
    while !is_rolled_out(&set) {
        ensure!(
            start.elapsed() < patience,
            "some nodes have not cleaned up within {} s\n  \
             help: `kubectl -n {namespace} get pods -o wide` shows which, and their logs say why; \
             uninstall again, or add --no-hooks to leave those nodes as they are",
            patience.as_secs()
        );
        thread::sleep(POLL);
        match api.get(&path) {
            Ok(now) => set = now,
            // containerd is restarting, perhaps below the API server.
            Err(error) => tracing::warn!("{error:#}"),
        }
    }
    api.names(&format!("/api/v1/nodes?labelSelector={RUNTIME_LABEL}%3D{KEPT}"))
}

fn is_rolled_out(set: &Value) -> bool {
    // A count of zero is left out.
    let count = |key: &str| set["status"][key].as_u64().unwrap_or(0);
    let wanted = count("desiredNumberScheduled");
    Some(count("observedGeneration")) >= set["metadata"]["generation"].as_u64()
        && (count("updatedNumberScheduled"), count("numberReady")) == (wanted, wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pods_from_before_the_patch_do_not_count() {
        let set = |observed, updated, ready| {
            let status = json!({ "observedGeneration": observed, "desiredNumberScheduled": 2, "updatedNumberScheduled": updated, "numberReady": ready });
            is_rolled_out(&json!({ "metadata": { "generation": 5 }, "status": status }))
        };
        assert!(set(5, 2, 2));
        assert!(!set(4, 2, 2) && !set(5, 1, 2) && !set(5, 2, 1));
    }
}
