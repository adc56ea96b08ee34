//! A node that loses its power, and then `helm uninstall`.

use std::fs;

use isons_tests::{isons, sh};

use crate::cluster::{self, UNINSTALL, await_ready, create, exec, holder, is_refused, on_node, pod, until};

#[test]
fn before_the_reboot_a_pod_stores_a_file() {
    cluster::install();
    let mut lasting = pod("lasting");
    lasting["spec"]["volumes"] = serde_json::json!([{ "name": "kept", "emptyDir": {} }]);
    lasting["spec"]["containers"][0]["volumeMounts"] = serde_json::json!([{ "name": "kept", "mountPath": "/kept" }]);
    create(&[lasting]);
    await_ready("lasting");
    exec("lasting", "touch /kept/file /file; chown 7:8 /kept/file /file");
}

#[test]
fn after_it_the_guard_and_the_pod_are_back_and_the_chart_can_leave() {
    assert_eq!(isons(&["guard", "status"]).ok(), "guard not running");
    cluster::start();
    assert_eq!(until("kubectl exec lasting -- stat -c %u:%g /kept/file"), "7:8");
    assert!(!exec("lasting", "cat /proc/self/uid_map").contains("4294967295"));
    until("isons guard status | grep 'mode enforce'");
    let _holder = holder("0 500000 10");
    assert!(is_refused("0 500000 10"));
    assert_eq!(on_node("find /var/lib/containerd $KUBELET_DIR -xdev -uid +65535 -o -gid +65535").ok(), "");

    let said = sh(UNINSTALL).ok();
    assert!(said.contains("The runtime is kept on these nodes, because pods still use it: lab."), "{said}");
    assert_eq!(isons(&["guard", "status"]).ok(), "guard not running");
    assert_eq!(exec("lasting", "echo alive"), "alive");
    cluster::delete_pods("lasting");
    assert!(fs::exists("/opt/isons/bin/crun").unwrap());

    cluster::upgrade("");
    let said = sh(UNINSTALL).ok();
    assert!(said.contains("isons has left every node."), "{said}");
    cluster::assert_the_node_is_as_it_was();
    assert_eq!(sh("kubectl get runtimeclass,daemonset,job,validatingadmissionpolicy -o name").ok(), "");
    assert_eq!(sh("find /var/lib/containerd -path '*/work/isons'").ok(), "");
}
