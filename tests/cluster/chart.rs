//! The DaemonSet: the guard that it brings, and what its pod may do.

use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use isons_tests::{Sysctl, Userns, isons, sh};
use nix::errno::Errno;
use serde_json::json;

use crate::cluster::{
    self, AGENT, HELM, UNINSTALL, await_ready, create, exec, holder, install, is_refused, pod, until,
};

fn is_ready() -> String {
    format!("kubectl get pod {AGENT} -o jsonpath='{{.items[*].status.containerStatuses[0].ready}}' | grep -x")
}

#[test]
fn a_running_pod_and_the_nodes_own_guard_outlast_the_chart() {
    cluster::start();
    sh("helm uninstall isons --ignore-not-found --wait --timeout 20m").ok();
    let mut older = pod("older");
    older["spec"]["runtimeClassName"].take();
    create(&[older]);
    await_ready("older");
    let start_time = || until("kubectl exec older -- cut -d' ' -f22 /proc/1/stat");
    let started = start_time();
    isons(&["guard", "start", "--policy=strict"]).ok();

    cluster::upgrade("");
    assert!(isons(&["guard", "status"]).ok().contains("mode enforce, policy strict"));
    assert!(fs::read_to_string("/etc/containerd/config.toml").unwrap().contains("/opt/isons/bin/isons-oci"));
    cluster::upgrade("--set runtime.enabled=false,guard.mode=audit,guard.policy=compatible");
    assert!(isons(&["guard", "status"]).ok().contains("mode audit, policy compatible"));
    assert_eq!(sh("kubectl get runtimeclass -o name; ls /opt").ok(), "containerd\nkubernetes");
    sh(UNINSTALL).ok();

    assert!(isons(&["guard", "status"]).ok().contains("mode enforce, policy strict"));
    isons(&["guard", "stop"]).ok();
    cluster::assert_the_node_is_as_it_was();
    assert_eq!(start_time(), started);
    cluster::delete_pods("older");
}

#[test]
fn no_overlap_gets_through_while_the_pod_is_deleted_and_upgraded() {
    install();
    let (_holder, is_over) = (holder("0 600000 10"), AtomicBool::new(false));
    // A refused write leaves the map empty, so one namespace serves every try.
    let intruder = Userns::new();
    let policy = "version = 1\n# $(NODE_NAME)\n[[share]]\nuids = \"700000:10\"\ngids = \"700000:10\"\n";
    fs::write("/tmp/policy.toml", policy).unwrap();
    thread::scope(|scope| {
        let tries = scope.spawn(|| {
            let mut tries = 0;
            while !is_over.load(Ordering::Relaxed) {
                assert_eq!(intruder.write("uid_map", "0 600000 10"), Err(Errno::EPERM), "at try {tries}");
                tries += 1;
                thread::sleep(Duration::from_millis(5));
            }
            tries
        });
        let outcome = std::panic::catch_unwind(|| {
            cluster::delete_pods(AGENT);
            until(&format!("{} true", is_ready()));
            cluster::upgrade("--set guard.mode=enforce --set-file guard.policy=/tmp/policy.toml");
        });
        is_over.store(true, Ordering::Relaxed);
        let tries = tries.join().unwrap();
        assert!(outcome.is_ok() && tries > 100, "{tries} tries");
    });
    let _shared = holder("0 700000 10");
    assert!(!is_refused("0 700000 10"));
    // This also clears the flood of events.
    isons(&["guard", "stop"]).ok();
    assert_eq!(intruder.write("uid_map", "0 600000 10"), Ok(()));
    until(&format!("{} false", is_ready()));
    until(&format!("kubectl logs {AGENT} | grep 'not ready: the node.s guard was stopped or changed'"));
}

#[test]
fn a_node_that_cannot_run_the_guard_is_not_ready_and_says_why() {
    cluster::start();
    let _none = Sysctl::set("user.max_user_namespaces", 0);
    sh(&format!("{HELM} --reset-values --set guard.capacity=1000")).ok();
    until(&format!("kubectl logs {AGENT} | grep 'help: let root make user namespaces'"));
    sh(&format!("{} false", is_ready())).ok();
}

#[test]
fn events_name_the_pod_and_the_metrics_count_them() {
    install();
    create(&[pod("holder")]);
    await_ready("holder");
    let map = exec("holder", "echo $(cat /proc/self/uid_map)");
    assert!(is_refused(&map), "{map}");
    until(&format!(
        "kubectl logs {AGENT} | grep 'refused uids.*new namespace is in no pod; the holder is in pod default/holder'"
    ));
    let address = sh(&format!("kubectl get pod {AGENT} -o jsonpath='{{.items[0].status.podIP}}'")).ok();
    let metrics = sh(&format!("curl --fail --silent {address}:9477/metrics")).ok();
    assert!(metrics.contains("isons_guard_enforcing 1") && !metrics.contains("{verdict=\"refused\"} 0"), "{metrics}");
    assert!(sh("kubectl exec daemonset/isons -- isons node exec list").ok().contains("default/holder"));
    cluster::delete_pods("holder");
}

#[test]
fn the_pods_token_can_change_only_our_labels_on_its_own_node() {
    install();
    let uid = sh(&format!("kubectl get pod {AGENT} -o jsonpath='{{.items[0].metadata.uid}}'")).ok();
    create(&[json!({ "apiVersion": "v1", "kind": "Node", "metadata": { "name": "another" } })]);
    let call = |method: &str, node: &str, patch: serde_json::Value| {
        sh(&format!(
            "token=$(cat /var/lib/kubelet/pods/{uid}/volumes/*projected/*/token)
            curl --silent --cacert /var/lib/lab-cluster/ca.crt --oauth2-bearer $token -X {method} --data '{patch}' \
                -H Content-Type:application/merge-patch+json https://10.99.0.1/api/v1/nodes/{node}"
        ))
        .json()
    };
    let label = |key: &str| json!({ "metadata": { "labels": { key: "ready" } } });
    assert_eq!(call("PATCH", "lab", label("isons.runtime"))["kind"], "Node");
    for (method, node, patch, cause) in [
        ("PATCH", "another", label("isons.runtime"), "only its own node"),
        ("PATCH", "lab", label("zone"), "only the labels"),
        ("PATCH", "lab", label("kubernetes.io/os"), "only the labels"),
        ("PATCH", "lab", json!({ "spec": { "unschedulable": true } }), "only the labels"),
        ("GET", "lab", json!({}), "forbidden"),
    ] {
        let answer = call(method, node, patch);
        assert!(answer["message"].as_str().is_some_and(|message| message.contains(cause)), "{answer}");
    }
    sh("kubectl delete node another").ok();
}

/// containerd 1 runs no pod with `hostUsers: false`. This makes the writes that containerd 2 and runc 1.2 make for one.
#[test]
fn the_map_writes_of_kubernetes_own_user_namespaces_pass_the_default_policy() {
    const MAP: &str = "0 2818048 65536";
    install();
    let start_pod = || {
        let own = sh("cut -d: -f3 /proc/$PPID/cgroup").ok();
        let join = |cgroup: &str| fs::write(format!("/sys/fs/cgroup{cgroup}/cgroup.procs"), "0").unwrap();
        join("/system.slice/containerd.service");
        let pod = Userns::new();
        pod.map(MAP).unwrap();
        sh(&format!("nsenter --user --target {} true", pod.pid())).ok();
        // Each lives on in the descriptor that its mount is idmapped with.
        let for_a_mount = |_| {
            let short = Userns::new();
            short.map(MAP).map(|()| short.open())
        };
        let mounts: Result<Vec<File>, _> = (0..3).map(for_a_mount).collect();
        join(&own);
        (pod, mounts)
    };
    let running = start_pod();
    assert!(running.1.is_ok() && is_refused(MAP), "{:?}", running.1);
    drop(running);

    isons(&["guard", "start", "--policy=strict"]).ok();
    isons_tests::eventually("the ids were free", || isons(&["guard", "status", "--json"]).json()["claims"] == 0);
    assert_eq!(start_pod().1.err(), Some(Errno::EPERM));
    isons(&["guard", "start", "--policy=compatible"]).ok();
    until(&format!("{} true", is_ready()));
}
