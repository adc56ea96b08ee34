//! `cargo xtask demo --cluster`.

use anyhow::Result;

use super::transcript::{Step, play};
use crate::cargo::Programs;
use crate::kernel::Kernel;
use crate::vm::Guest;

pub(super) fn run(programs: &Programs) -> Result<()> {
    let guest = crate::cluster::equip(Guest::new(programs, Kernel::debian(6, 12)))?;
    let steps = [
        Step::new("cd && start-cluster").says("A cluster of one node starts, which takes an emulator some minutes."),
        Step::new("helm install isons packaging/helm/isons --set guard.mode=enforce --wait --timeout 20m")
            .says("One command guards every node, and brings the runtime."),
        Step::new("kubectl get nodes -L isons.mode").shows(" range\n"),
        Step::new(
            r#"kubectl run web --image localhost/box --image-pull-policy Never --overrides '{"spec": {"runtimeClassName": "isons", "securityContext": {"runAsUser": 1000660000}}}'"#,
        )
        .says("A pod asks for it, with a uid that no fixed slice of ids would hold."),
        Step::new("kubectl wait --for condition=Ready --timeout 20m pod/web"),
        Step::new("kubectl exec web -- sh -c 'id -u; cat /proc/self/uid_map'").shows("1000660000\n").shows(" 1879048192 "),
        Step::new("unshare -U tail -f /dev/null & sleep 3; /bin/echo 0 1879048192 65536 > /proc/$!/uid_map")
            .says("Another program on the node tries to map the pod's ids.")
            .fails()
            .shows(super::REFUSED),
        Step::new("sleep 5; kubectl logs daemonset/isons").says("The node's log names the pod.").shows("pod default/web"),
    ];
    play("Kubernetes on an unmodified Debian kernel", &guest, "root", &steps)
}
