//! The cgroup subtree that a container manages.

use isons_tests::{run, sh};
use serde_json::json;

use super::{Bundle, in_each_mode};
use crate::host::cleanly;

/// An init system's first step. The name is the container's to choose, and need not be UTF-8.
const LEAVE_THE_TOP: &str =
    r#"cd /sys/fs/cgroup; own=$(printf 'a b\377/c'); mkdir -p "$own"; echo 1 > "$own/cgroup.procs""#;
/// Its second step, which the kernel refuses while a process is in the top cgroup.
const ENABLE: &str = "cd /sys/fs/cgroup; echo +memory +pids > cgroup.subtree_control; cat cgroup.subtree_control";

#[test]
fn root_inside_manages_its_cgroup_below_the_limits() {
    cleanly(|| {
        for mut bundle in in_each_mode(|| Bundle::new("limited")) {
            bundle.config["linux"]["resources"] = json!({ "pids": { "limit": 20 } });
            let script = "cd /sys/fs/cgroup; mkdir sub; echo $$ > sub/cgroup.procs; echo 99 > pids.max || cat pids.max";
            assert_eq!(bundle.run(script).ok(), "20");
        }
    });
}

#[test]
fn a_command_joins_the_first_process_unless_it_is_told_where_to_run() {
    cleanly(|| {
        for bundle in in_each_mode(|| Bundle::new("moved")) {
            let bundle = bundle.start();
            assert_eq!(bundle.exec("cat /proc/self/cgroup").ok(), "0::/");
            bundle.exec(&format!("{LEAVE_THE_TOP}; mkdir chosen")).ok();
            let script = format!("cmp /proc/self/cgroup /proc/1/cgroup; {ENABLE}");
            assert_eq!(bundle.exec(&script).ok(), "memory pids");
            let chosen = run(&["isons-oci", "exec", "--cgroup", "chosen", "moved", "cat", "/proc/self/cgroup"]);
            assert_eq!(chosen.ok(), "0::/chosen");
        }
    });
}

#[test]
fn a_command_that_comes_before_an_init_system_has_moved_is_not_in_its_way() {
    cleanly(|| {
        for mut bundle in in_each_mode(|| Bundle::new("early").binding("/srv/oci/early", "/tmp", &["bind"])) {
            sh("cd /srv/oci/early; printf '#!/bin/sh\\nexec sleep 9999' > systemd; chmod +x systemd").ok();
            bundle.config["process"]["args"] = json!(["/tmp/systemd"]);
            let bundle = bundle.start();
            assert_eq!(bundle.exec("cat /proc/self/cgroup").ok(), "0::/exec");
            assert_eq!(bundle.exec(&format!("{LEAVE_THE_TOP}; {ENABLE}")).ok(), "memory pids");
        }
    });
}
