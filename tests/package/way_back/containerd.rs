//! containerd's CRI handler, called as kubelet would, and `ctr`, which names the program itself.

use std::fs;

use isons_tests::{eventually, run, sh};

use super::{RETIRED_ISONS, assert_nothing_is_left, import, is_hosts, names, oci, prepare};

const CONFIG: &str = "version = 2\n[plugins.\"io.containerd.grpc.v1.cri\"]\nsandbox_image = \"localhost/box:latest\"\n";

/// A field of a protobuf message, with fewer than 128 bytes.
fn field(number: u8, contents: impl AsRef<[u8]>) -> Vec<u8> {
    [&[number << 3 | 2, contents.as_ref().len() as u8], contents.as_ref()].concat()
}

/// Calls a method of the CRI by gRPC, and returns the answer's message.
#[track_caller]
fn call(method: &str, message: &[u8]) -> Vec<u8> {
    fs::write("/tmp/request", [&[0, 0, 0, 0, message.len() as u8], message].concat()).unwrap();
    let mut headers = String::new();
    eventually("the CRI was ready", || {
        headers = sh(&format!(
            "curl -sS --http2-prior-knowledge --unix-socket /run/containerd/containerd.sock -D - -o /tmp/answer \
                -H content-type:application/grpc --data-binary @/tmp/request \
                http://localhost/runtime.v1.RuntimeService/{method}"
        ))
        .ok();
        !headers.contains("not initialized")
    });
    assert!(headers.contains("grpc-status: 0"), "{method}: {headers}");
    fs::read("/tmp/answer").unwrap().split_off(5)
}

/// Starts a pod on the node's network with the handler, and returns its id.
fn run_pod(name: &str) -> String {
    let metadata = field(1, [field(1, name), field(2, name), field(3, "shop")].concat());
    let nodes_network = field(8, field(2, field(1, [1 << 3, 2])));
    let answer = call("RunPodSandbox", &[field(1, [metadata, nodes_network].concat()), field(2, "isons")].concat());
    String::from_utf8(answer[2..].to_vec()).unwrap()
}

fn has_namespace(namespace: &str, id: &str) -> bool {
    let pid = sh(&format!("ctr -n {namespace} tasks list | awk '$1 == \"{id}\" {{print $2}}'")).ok();
    !is_hosts(&fs::read_to_string(format!("/proc/{pid}/uid_map")).unwrap())
}

#[test]
fn pods_and_tasks_outlast_an_uninstall_and_the_package() {
    prepare();
    fs::write("/etc/containerd/config.toml", CONFIG).unwrap();
    oci("install containerd");
    sh(&format!(
        "systemctl restart containerd; {}
        for space in k8s.io default; do podman save localhost/box | ctr -n $space images import -; done
        ctr run -d --runc-binary /usr/bin/isons-oci localhost/box:latest task",
        import("podman")
    ))
    .ok();
    let (running, stopped) = (run_pod("running"), run_pod("stopped"));
    call("StopPodSandbox", &field(1, &stopped));

    let report = oci("uninstall containerd");
    sh("systemctl restart containerd").ok();
    // This is how kubelet starts a stopped pod.
    call("RemovePodSandbox", &field(1, &stopped));
    let started = run_pod("stopped");
    assert!(has_namespace("k8s.io", &running) && !has_namespace("k8s.io", &started));
    assert_eq!(names(&report), ["shop/running", "shop/stopped", "task"]);

    let shown = run(&["dpkg", "--purge", "isons"]).ok();
    assert!(shown.contains("  task"), "{shown}");
    assert!(!is_hosts(&sh("ctr tasks exec --exec-id map task cat /proc/self/uid_map").ok()));
    for pod in [running, started] {
        call("StopPodSandbox", &field(1, &pod));
        call("RemovePodSandbox", &field(1, &pod));
    }
    sh(&format!("ctr tasks delete --force task; ctr containers delete task; {RETIRED_ISONS} oci retire")).ok();
    assert_eq!(fs::read_to_string("/etc/containerd/config.toml").unwrap(), CONFIG);
    assert_nothing_is_left();
}
