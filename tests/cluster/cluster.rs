//! The cluster, and the chart on it.

use std::fs;
use std::path::Path;
use std::sync::Once;
use std::thread;
use std::time::{Duration, Instant};

use isons_tests::{PATIENCE, Userns, sh};
use nix::errno::Errno;
use serde_json::{Value, json};

pub(crate) const HELM: &str = "helm upgrade --install isons /root/packaging/helm/isons --timeout 20m";
pub(crate) const UNINSTALL: &str = "helm uninstall isons --wait --timeout 20m 2>&1";
pub(crate) const AGENT: &str = "-l app.kubernetes.io/name=isons";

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
    let wanted = json!({ "guard": { "mode": "enforce" } });
    if serde_json::from_str(&sh("helm get values isons -o json").stdout).ok() != Some(wanted) {
        upgrade("--set guard.mode=enforce");
    }
}

/// Installs or upgrades the chart with only these values, and waits for its pod.
pub(crate) fn upgrade(values: &str) {
    sh(&format!("{HELM} --reset-values {values}")).ok();
    until("kubectl rollout status daemonset/isons --timeout 60s");
}

/// All that the chart changes on a node.
pub(crate) fn node_state() -> String {
    sh("cat /etc/containerd/config.toml; ls /opt /etc/containerd /sys/fs/bpf; ls /run | grep isons-node || true
        kubectl get node lab -o jsonpath='{.metadata.labels}'")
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
        let finished = sh(script);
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
