//! Pods under the runtime, with the guard enforcing.

use isons_tests::{has_isolated, isons, sh};
use serde_json::json;

use crate::cluster::{await_ready, container, create, delete_pods, exec, install, on_node, pod, until};

#[test]
fn a_pod_has_one_user_namespace_and_all_that_it_has_under_runc() {
    install();
    let mode = sh("kubectl get node lab -o jsonpath='{.metadata.labels.isons\\.mode}'").ok();
    assert_eq!(mode, if has_isolated() { "isolated" } else { "range" });
    let volumes = json!([
        { "name": "scratch", "emptyDir": {} },
        { "name": "secret", "secret": { "secretName": "word", "defaultMode": 0o440 } },
        { "name": "config", "configMap": { "name": "word" } },
    ]);
    let with_volumes = |name, script: &str| {
        let mut container = container(name, &format!("readlink /proc/self/ns/user > /scratch/{name}; {script}"));
        let mounts =
            ["scratch", "secret", "config"].map(|name| json!({ "name": name, "mountPath": format!("/{name}") }));
        container["volumeMounts"] = json!(mounts);
        container
    };
    let (mut sidecar, mut main) = (
        with_volumes("sidecar", "httpd -p 8080 -h /config"),
        with_volumes("main", "echo logged > /dev/stderr; echo >> /scratch/starts"),
    );
    sidecar["restartPolicy"] = json!("Always");
    sidecar["readinessProbe"] = json!({ "httpGet": { "path": "/key", "port": 8080 }, "timeoutSeconds": 60 });
    main["startupProbe"] =
        json!({ "exec": { "command": ["cat", "/scratch/starts"] }, "timeoutSeconds": 60, "failureThreshold": 60 });
    main["resources"] = json!({ "limits": { "memory": "64Mi", "cpu": "1" }, "requests": { "cpu": "10m" } });
    let mut whole = pod("whole");
    whole["spec"] = json!({
        "runtimeClassName": "isons", "volumes": volumes, "containers": [main],
        "initContainers": [with_volumes("init", "exit"), sidecar],
        "securityContext": { "runAsUser": 1_000_660_000, "runAsGroup": 3000, "fsGroup": 1_000_660_001 },
    });
    let events = isons(&["events"]).ok();
    create(&[
        json!({ "apiVersion": "v1", "kind": "Secret", "metadata": { "name": "word" }, "stringData": { "key": "hidden\n" } }),
        json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": { "name": "word" }, "data": { "key": "plain\n" } }),
        whole,
        pod("other"),
    ]);
    await_ready("whole other");

    let inside = exec(
        "whole -c main",
        "id -u; cat /secret/key /config/key /sys/fs/cgroup/memory.max; stat -Lc %g /secret/key; stat -c %u:%g /scratch/init /data/seed
        head -c 3 /var/run/secrets/kubernetes.io/serviceaccount/token; echo; sort -u /scratch/init /scratch/sidecar /scratch/main",
    );
    let (facts, namespace) = inside.rsplit_once('\n').unwrap();
    assert_eq!(facts, "1000660000\nhidden\nplain\n67108864\n1000660001\n1000660000:1000660001\n33:44\neyJ");
    assert_eq!(
        on_node("stat -c %u:%g $KUBELET_DIR/pods/*/volumes/*empty-dir/scratch/main").ok(),
        "1000660000:1000660001"
    );
    assert_eq!(sh("kubectl logs whole -c main").ok(), "logged");
    let copy = "cd /tmp; echo copied > in; kubectl cp -c main in whole:/tmp/file; kubectl cp -c main whole:tmp/file out; cat out";
    assert_eq!(sh(copy).ok(), "copied");

    let address = sh("kubectl get pod whole -o jsonpath='{.status.podIP}'").ok();
    let high = if has_isolated() { 4_000_000_000_u32 } else { 65_535 };
    let other = exec(
        "other",
        &format!("wget -qO- {address}:8080/key; chown {high} /data; stat -c %u /data; readlink /proc/self/ns/user"),
    );
    let theirs = other.strip_prefix(&format!("plain\n{high}\n")).expect(&other);
    assert!(theirs != namespace && ![theirs, namespace].contains(&sh("readlink /proc/1/ns/user").ok().as_str()));
    assert!(isons(&["list"]).ok().contains("default/whole"));
    let cgroups = sh("cat /proc/$(pgrep -x httpd)/cgroup").ok();
    assert!(cgroups.starts_with("0::/kubepods.slice/"), "the pod is outside kubelet's cgroups: {cgroups}");

    on_node("systemctl restart $CONTAINERD_UNIT").ok();
    until("kubectl exec whole -c main -- true");
    // The status is that of a shell that ends with its container.
    let _ = sh("kubectl exec whole -c main -- kill 1");
    until("test $(cat $KUBELET_DIR/pods/*/volumes/*empty-dir/scratch/starts | wc -l) = 2");
    assert_eq!(until("kubectl exec whole -c main -- readlink /proc/self/ns/user"), namespace);
    delete_pods("whole other");
    until("! ls /run/isons-oci/containers/*");
    assert_eq!(isons(&["events"]).ok(), events);
}

#[test]
fn a_pod_that_cannot_have_its_user_namespace_is_described_with_the_cause() {
    install();
    let (mut on_host, mut late) = (pod("on-host"), pod("late"));
    on_host["spec"]["hostPID"] = json!(true);
    late["metadata"]["annotations"] = json!({ "isons.mode": "range" });
    late["spec"]["containers"][0]["securityContext"] = json!({ "runAsUser": 1_000_660_000 });
    create(&[on_host, late]);
    until("kubectl describe pod on-host | grep 'pid namespace cannot be used in a user namespace'");
    until("kubectl describe pod late | grep 'the user namespace has no uid 1000660000'");
    delete_pods("on-host late");
}
