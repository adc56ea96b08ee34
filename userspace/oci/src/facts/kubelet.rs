//! What kubelet knows of a pod, and containerd leaves out of the config of its sandbox.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::config::Spec;

/// The volumes that kubelet fills itself. Asking a remote one for its group could hang.
const OWN_VOLUMES: [&str; 5] = ["projected", "empty-dir", "secret", "configmap", "downward-api"];

/// For a pod's sandbox, the groups of its volumes. kubelet has already given them to the pod's `fsGroup`.
pub(super) fn volume_groups(spec: &Spec, kubelet_dir: &Path) -> Vec<u32> {
    let is_sandbox = spec.cri("container-type") == Some("sandbox");
    let Some(pod) = spec.cri("sandbox-uid").filter(|uid| is_sandbox && !uid.contains(['/', '.'])) else {
        return Vec::new();
    };
    let directories = OWN_VOLUMES.map(|kind| kubelet_dir.join(format!("pods/{pod}/volumes/kubernetes.io~{kind}")));
    let kinds = directories.iter().flat_map(fs::read_dir);
    kinds.flatten().filter_map(|volume| Some(volume.ok()?.metadata().ok()?.gid())).collect()
}
