//! `isons oci install containerd` on the configs that nodes have. The judge is a running containerd's CRI plugin.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use isons_tests::{eventually, isons, sh};
use serde_json::Value;

const PROGRAM: &str = "/usr/local/bin/isons-oci";
const SECOND: &str = r#"plugins."io.containerd.grpc.v1.cri""#;
const THIRD: &str = r#"plugins."io.containerd.cri.v1.runtime""#;
const IMPORTS: &str = "imports = ['conf.d/*.toml']";

fn is_second_release() -> bool {
    sh("containerd --version").ok().contains("containerd/v2")
}

/// A node's own handler, as kubelet's systemd driver needs it.
fn runc(plugin: &str) -> String {
    format!(
        "[{plugin}.containerd.runtimes.runc]\nruntime_type = 'io.containerd.runc.v2'\nprivileged_without_host_devices = true
        [{plugin}.containerd.runtimes.runc.options]\nSystemdCgroup = true\nNoNewKeyring = true\n"
    )
}

/// Runs `body` with only these files in /etc/containerd.
fn with_files(files: &[(&str, &str)], body: impl FnOnce()) {
    sh("mv /etc/containerd /etc/containerd.kept; mkdir -p /etc/containerd/conf.d").ok();
    files.iter().for_each(|(name, text)| fs::write(format!("/etc/containerd/{name}"), text).unwrap());
    let outcome = catch_unwind(AssertUnwindSafe(body));
    sh("rm -r /etc/containerd; mv /etc/containerd.kept /etc/containerd; systemctl reset-failed; systemctl restart containerd")
        .ok();
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
}

fn contents() -> String {
    sh("find /etc/containerd -type f | sort | xargs -r tail -v -n +1").ok()
}

/// Restarts `unit`, and returns the handlers and the default as its CRI plugin reports them.
fn in_force(unit: &str) -> Value {
    const START: &str = r#"{"containerd":"#;
    sh(&format!("systemctl reset-failed; systemctl restart {unit}")).ok();
    // A gRPC frame with a StatusRequest whose `verbose` is set.
    fs::write("/tmp/request", [0, 0, 0, 0, 2, 1 << 3, 1]).unwrap();
    let mut answer = String::new();
    eventually("the CRI was ready", || {
        answer = sh("curl -sS --http2-prior-knowledge --unix-socket /run/containerd/containerd.sock -D - -o - \
            -H content-type:application/grpc --data-binary @/tmp/request http://localhost/runtime.v1.RuntimeService/Status")
        .ok();
        !answer.contains("server is not initialized")
    });
    let (_, config) = answer.split_once(START).unwrap_or_else(|| panic!("{answer}\n{}", contents()));
    serde_json::Deserializer::from_str(config).into_iter().next().unwrap().unwrap()
}

/// Installs and uninstalls. In between, `runc` must still be there, and both have the node's settings if `has_own`.
#[track_caller]
fn assert_registers(files: &[(&str, &str)], has_own: bool, options: &str) {
    with_files(files, || {
        let before = contents();
        let install = || sh(&format!("isons oci install containerd --json {options}")).json();
        install();
        let (found, written) = (in_force("containerd"), contents());
        assert_eq!(found["runtimes"]["isons"]["options"]["BinaryName"], PROGRAM, "{written}");
        assert_eq!(found["defaultRuntimeName"], if options.is_empty() { "runc" } else { "isons" }, "{written}");
        for handler in ["runc", "isons"].map(|name| &found["runtimes"][name]) {
            assert_eq!(handler["runtimeType"], "io.containerd.runc.v2", "{written}");
            let options = &handler["options"];
            let own =
                [&options["SystemdCgroup"], &options["NoNewKeyring"], &handler["privileged_without_host_devices"]];
            assert_eq!(own.map(|value| value == true), [has_own; 3], "{handler}\n{written}");
        }
        let again = install();
        assert_eq!((&again["changed"], &again["checked"]), (&false.into(), &true.into()));
        isons(&["oci", "uninstall", "containerd"]).ok();
        assert_eq!(contents(), before);
    });
}

#[test]
fn a_node_with_no_file_gets_one() {
    assert_registers(&[], false, "");
}

#[test]
fn a_config_with_no_version_line_registers() {
    assert_registers(&[("config.toml", "oom_score = -999\n")], false, "");
    assert_registers(&[("config.toml", "[plugins.cri]\nsandbox_image = 'pause'\n")], false, "--default");
}

#[test]
fn a_drop_ins_settings_are_taken() {
    let main = format!("version = 2\n{IMPORTS}\n");
    let node = format!("version = 2\n[{SECOND}.containerd]\ndefault_runtime_name = 'runc'\n{}", runc(SECOND));
    for options in ["", "--default"] {
        assert_registers(&[("config.toml", &main), ("conf.d/node.toml", &node)], true, options);
    }
}

/// containerd 1 lets a drop-in replace the plugin's whole table, and containerd 2 adds it.
#[test]
fn a_drop_in_about_something_else_does_not_hide_the_handler() {
    let main = format!("version = 2\n{IMPORTS}\n{}", runc(SECOND));
    let other = format!("version = 2\n[{SECOND}]\nsandbox_image = 'pause'\n");
    assert_registers(&[("config.toml", &main), ("conf.d/other.toml", &other)], is_second_release(), "");
}

/// In containerd 2, handlers under the plugin's new name hide all those under its old one.
#[test]
fn an_older_drop_ins_handlers_are_not_hidden() {
    let (main, node) = (format!("version = 3\n{IMPORTS}\n"), format!("version = 2\n{}", runc(SECOND)));
    assert_registers(&[("config.toml", &main), ("conf.d/node.toml", &node)], true, "");
}

#[test]
fn inline_tables_are_edited() {
    let runc = "{ runtime_type = 'io.containerd.runc.v2', privileged_without_host_devices = true, \
                options = { SystemdCgroup = true, NoNewKeyring = true } }";
    let text = format!(
        "version = 2\n[{SECOND}]\ncontainerd = {{ default_runtime_name = 'runc', runtimes = {{ runc = {runc} }} }}\n"
    );
    assert_registers(&[("config.toml", &text)], true, "--default");
}

#[test]
fn a_handler_that_containerd_ignores_is_moved_to_where_it_counts() {
    let ignored = format!(
        "version = 2\n{IMPORTS}\n[{SECOND}.containerd.runtimes.isons]\nruntime_type = 'io.containerd.runc.v2'
        options.BinaryName = '{PROGRAM}'\n"
    );
    let node = if is_second_release() { format!("version = 3\n{}", runc(THIRD)) } else { runc(SECOND) };
    with_files(&[("config.toml", &ignored), ("conf.d/node.toml", &node)], || {
        assert_eq!(in_force("containerd")["runtimes"]["isons"], Value::Null);
        isons(&["oci", "install", "containerd"]).ok();
        assert_eq!(in_force("containerd")["runtimes"]["isons"]["options"]["SystemdCgroup"], true, "{}", contents());
        assert_eq!(contents().matches("BinaryName").count(), 1);
    });
}

#[test]
fn a_config_with_which_no_pod_could_get_the_handler_is_refused_and_stays() {
    for (text, cause) in [
        ("disabled_plugins = ['cri']\n", "only containerd's CRI plugin reads handlers"),
        ("version = 2\nimports = ['gone.toml']\n", "/etc/containerd/gone.toml, which is not there"),
        ("version = 2\noom_score = 'low'\n", "containerd refuses it"),
        ("version = 99\n", "containerd refuses it"),
    ] {
        with_files(&[("config.toml", text)], || {
            let before = contents();
            isons(&["oci", "install", "containerd"]).fails(1, cause);
            assert_eq!(contents(), before);
        });
    }
}

#[test]
fn the_config_that_a_unit_names_is_the_one_that_is_edited() {
    let text = format!("version = 2\n{}", runc(SECOND));
    with_files(&[("node.toml", &text)], || {
        // As a Kubernetes distribution does, this unit starts containerd as a child.
        sh("systemctl stop containerd; mkdir -p /run/systemd/system; cat > /run/systemd/system/node.service <<END
[Service]
Type=notify
NotifyAccess=all
ExecStart=sh -c 'containerd -c /etc/containerd/node.toml & wait'
END
            systemctl daemon-reload; systemctl start node")
        .ok();
        isons(&["oci", "install", "containerd", "--unit", "nose"]).fails(1, "systemd has no unit nose.service");
        let shown = isons(&["oci", "install", "containerd", "--unit", "node"]).ok();
        let found = in_force("node");
        let undone = sh("isons oci uninstall containerd; systemctl stop node").ok();
        assert_eq!(found["runtimes"]["isons"]["options"]["BinaryName"], PROGRAM);
        assert!([shown, undone].iter().all(|said| said.contains("`systemctl restart node`")));
        assert_eq!(sh("cat /etc/containerd/*.toml").stdout, text);
    });
}
