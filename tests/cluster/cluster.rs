//! The cluster, and the chart on it.

use std::path::Path;
use std::sync::Once;
use std::thread;
use std::time::{Duration, Instant};
use std::{env, fs};

use isons_tests::{Finished, PATIENCE, Userns, sh};
use nix::errno::Errno;
use serde_json::{Value, json};

pub(crate) const HELM: &str = "helm upgrade --install isons /root/packaging/helm/isons --timeout 20m";
pub(crate) const UNINSTALL: &str = "helm uninstall isons --wait --timeout 20m 2>&1";
pub(crate) const AGENT: &str = "-l app.kubernetes.io/name=isons";

/// The variables of `start-cluster`, each with its default and the chart's value for it.
const PLACES: [[&str; 3]; 3] = [
    ["CONTAINERD_UNIT", "containerd", "runtime.containerd.unit"],
    ["CONTAINERD_CONFIG", "/etc/containerd/config.toml", "runtime.containerd.config"],
    ["KUBELET_DIR", "/var/lib/kubelet", "runtime.settings.kubelet_dir"],
];

/// Runs a script that has those variables.
pub(crate) fn on_node(script: &str) -> Finished {
    let defaults = PLACES.map(|[name, default, _]| format!(": ${{{name}:={default}}}\n")).concat();
    sh(&(defaults + script))
}

/// Helm's options for what this node keeps elsewhere.
fn places() -> String {
    PLACES.iter().filter_map(|[name, _, key]| Some(format!(" --set {key}={}", env::var(name).ok()?))).collect()
}

/// Starts the cluster once in each boot, and notes how the node was before any chart.
pub(crate) fn start() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        sh("start-cluster").ok();
        if !Path::new("/root/node-before").exists() {
            fs::write("/root/node-before", node_state()).expect("write");
        }
    });
}

/// Leaves the chart installed and ready, in enforce mode under its default policy.
pub(crate) fn install() {
    start();
    // A test that failed leaves its pods, and the next would wait for them in vain.
    delete_pods("-l '!app.kubernetes.io/name'");
    let values: Value = serde_json::from_str(&sh("helm get values isons -o json").stdout).unwrap_or_default();
    if values["guard"] != json!({ "mode": "enforce" }) || values["runtime"]["enabled"] == false {
        upgrade("--set guard.mode=enforce");
    }
}

/// Installs or upgrades the chart with only these values and the node's places, and waits for its pod.
pub(crate) fn upgrade(values: &str) {
    sh(&format!("{HELM} --reset-values {values}{}", places())).ok();
    until("kubectl rollout status daemonset/isons --timeout 60s");
}

/// All that the chart changes on a node.
pub(crate) fn node_state() -> String {
    on_node(
        "cd ${CONTAINERD_CONFIG%/*}; find . -type f | sort | xargs tail -v -n +1; ls /opt /sys/fs/bpf
        ls /run /var/lib/containerd $KUBELET_DIR | grep -e isons-node -e isons-trial || true
        ls /etc/isons/oci.toml /var/lib/isons/containerd.json 2> /dev/null || true
        kubectl get node lab -o jsonpath='{.metadata.labels}'",
    )
    .ok()
}

#[track_caller]
pub(crate) fn assert_the_node_is_as_it_was() {
    assert_eq!(node_state(), fs::read_to_string("/root/node-before").expect("read"));
}

/// Repeats `script` until it succeeds, and returns its output. Each call of kubectl costs an emulator seconds.
#[track_caller]
pub(crate) fn until(script: &str) -> String {
    let start = Instant::now();
    loop {
        let finished = on_node(script);
        if finished.status == 0 {
            return finished.ok();
        }
        let state = || sh(&format!("kubectl describe pods; kubectl logs {AGENT} --tail 20")).stdout;
        assert!(start.elapsed() < PATIENCE, "{finished:?}\n{}", state());
        thread::sleep(Duration::from_secs(3));
    }
}

/// A container of the lab's image that runs `script`, and then sleeps until it is told to end.
pub(crate) fn container(name: &str, script: &str) -> Value {
    let script = format!("trap exit TERM; {script}; sleep 999999 & wait");
    json!({ "name": name, "image": "localhost/box", "imagePullPolicy": "Never", "command": ["sh", "-ec", script] })
}

/// A pod under the runtime, with one such container.
pub(crate) fn pod(name: &str) -> Value {
    let spec = json!({ "runtimeClassName": "isons", "containers": [container("main", "true")] });
    json!({ "apiVersion": "v1", "kind": "Pod", "metadata": { "name": name }, "spec": spec })
}

pub(crate) fn create(objects: &[Value]) {
    fs::write("/tmp/objects.json", json!({ "apiVersion": "v1", "kind": "List", "items": objects }).to_string())
        .expect("write");
    sh("kubectl create --validate=false -f /tmp/objects.json").ok();
}

#[track_caller]
pub(crate) fn await_ready(pods: &str) {
    until(&format!("kubectl wait --for condition=Ready --timeout 60s pod {pods}"));
}

#[track_caller]
pub(crate) fn delete_pods(pods: &str) {
    sh(&format!("kubectl delete --timeout 10m pod {pods}")).ok();
}

#[track_caller]
pub(crate) fn exec(target: &str, script: &str) -> String {
    sh(&format!("kubectl exec {target} -- sh -ec '{script}'")).ok()
}

/// A namespace of another user than root's, which no built-in policy lets root's overlap.
pub(crate) fn holder(map: &str) -> Userns {
    let holder = Userns::owned_by(1000);
    holder.map(map).expect("map");
    holder
}

pub(crate) fn is_refused(map: &str) -> bool {
    Userns::new().write("uid_map", map) == Err(Errno::EPERM)
}
