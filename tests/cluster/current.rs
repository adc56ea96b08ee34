//! What needs containerd 2, or a node that can mount NFS.

use isons_tests::{isons, sh};
use serde_json::json;

use crate::cluster::{self, AGENT, await_ready, create, delete_pods, exec, install, is_refused, on_node, pod, until};

const MAP: &str = "echo $(cat /proc/self/uid_map)";
const LABEL: &str = "kubectl get node lab -o jsonpath='{.metadata.labels.isons\\.runtime}'";

/// This comes first, while containerd has not had the runtime.
#[test]
fn a_node_is_labelled_ready_only_once_a_pod_can_start() {
    cluster::start();
    let config = || on_node("cat $CONTAINERD_CONFIG").ok();
    let before = config();
    // This kernel's containers need a view, and that needs FUSE.
    sh("mv /dev/fuse /dev/fuse.kept").ok();
    let outcome = std::panic::catch_unwind(|| cluster::upgrade("--set guard.mode=enforce"));
    sh("mv /dev/fuse.kept /dev/fuse").ok();
    outcome.unwrap();
    let said = sh(&format!("kubectl logs {AGENT} --tail 100")).ok();
    assert_eq!(sh(LABEL).ok(), "unusable", "{said}");
    assert!(said.lines().any(|line| line.contains("cannot start a pod") && line.contains("/dev/fuse")), "{said}");
    assert_eq!(config(), before);

    delete_pods(AGENT);
    until(&format!("{LABEL} | grep -x ready"));
    until("kubectl rollout status daemonset/isons --timeout 60s");
}

#[test]
fn kubernetes_own_user_namespace_runs_beside_ours_under_the_enforced_guard() {
    install();
    let refusals = || isons(&["events"]).ok().matches("refused").count();
    let before = refusals();
    let mut theirs = pod("theirs");
    theirs["spec"]["runtimeClassName"].take();
    theirs["spec"]["hostUsers"] = json!(false);
    let mut both = pod("both");
    both["spec"]["hostUsers"] = json!(false);
    create(&[theirs, both, pod("ours")]);
    await_ready("theirs both ours");
    assert_eq!(refusals(), before, "{}", isons(&["events"]).ok());

    let script = format!("stat -c %u:%g /data/seed; cat /proc/self/attr/current /proc/1/attr/current | uniq; {MAP}");
    let maps = ["theirs", "both", "ours"].map(|name| {
        let shown = exec(name, &script);
        shown.strip_prefix("33:44\ncri-containerd.apparmor.d (enforce)\n").expect(&shown).to_owned()
    });
    let [theirs, both, ours] = &maps;
    assert!(theirs.ends_with(" 65536") && both.ends_with(" 65536") && theirs != both, "{maps:?}");
    assert!(ours.ends_with(" 262144"), "{ours}");
    assert!(maps.iter().all(|map| is_refused(map)), "{maps:?}");
    delete_pods("theirs both ours");
}

#[test]
fn two_pods_share_an_nfs_volume_with_plain_ids() {
    install();
    sh("install -d -m 1777 /srv/export; echo served > /srv/export/seed; chown 33:44 /srv/export/seed
        echo '/srv/export 10.99.0.1(rw,no_subtree_check,root_squash)' > /etc/exports
        mkdir -p /etc/nfs.conf.d; printf '[nfsd]\\ngrace-time = 10\\nlease-time = 10\\n' > /etc/nfs.conf.d/lab.conf
        systemctl start nfs-server")
    .ok();
    let with_volume = |name, user: u32| {
        let mut pod = pod(name);
        pod["spec"]["securityContext"] = json!({ "runAsUser": user, "runAsGroup": 3000 });
        pod["spec"]["volumes"] = json!([{ "name": "shared", "nfs": { "server": "10.99.0.1", "path": "/srv/export" } }]);
        pod["spec"]["containers"][0]["volumeMounts"] = json!([{ "name": "shared", "mountPath": "/shared" }]);
        pod
    };
    create(&[with_volume("writer", 1_000_660_000), with_volume("reader", 0)]);
    await_ready("writer reader");
    let written = exec("writer", "cd /shared; cat seed; echo written > page; stat -c %u:%g seed page");
    assert_eq!(written, "served\n33:44\n1000660000:3000");
    let read = exec("reader", "cd /shared; cat page; touch squashed; rm seed 2> /dev/null || echo kept");
    assert_eq!(read, "written\nkept");
    assert_eq!(sh("cd /srv/export; stat -c %u:%g page squashed").ok(), "1000660000:3000\n65534:3000");
    delete_pods("writer reader");
    until("! grep ' nfs4\\? ' /proc/mounts");
    sh("systemctl stop nfs-server").ok();
}
