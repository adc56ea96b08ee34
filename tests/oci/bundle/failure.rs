//! Refusals, and a runtime that is killed.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use isons_tests::{Finished, eventually, isons, run, sh};
use nix::sys::ptrace;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::Bundle;
use crate::host::{cleanly, leftovers};

#[test]
fn a_container_that_is_gone_is_reported_in_runcs_words() {
    cleanly(|| {
        drop(Bundle::new("gone").start());
        for line in [
            "kill gone",
            "kill --all gone 9",
            "delete gone",
            "state gone",
            "ps --format json gone",
            "update --resources - gone",
            "exec gone true",
            "start gone",
            "pause gone",
            "resume gone",
        ] {
            for runtime in ["runc", "isons-oci"] {
                let finished = sh(&format!("{runtime} {line}"));
                let is_understood = finished.status != 0 && finished.stderr.contains("does not exist");
                assert!(is_understood, "{runtime} {line}: {finished:?}");
            }
        }
    });
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    cleanly(|| {
        sh("mkdir -p /mnt/ram; mount -t ramfs none /mnt/ram").ok();
        type Change = fn(Bundle) -> Bundle;
        let cases: [(Change, &str); 11] = [
            (|it| it.joining("pid", None), "the host's pid namespace"),
            (|it| it.joining("pid", Some("/proc/1/ns/pid")), "the host's pid namespace"),
            (|it| it.joining("user", Some("/proc/1/ns/user")), "user namespace is the host's"),
            (|it| it.joining("mount", None), "needs a new mount namespace"),
            (|it| it.joining("network", Some("/etc/passwd")), "cannot join a network namespace"),
            (|it| it.with("/root/path", "/mnt/ram"), "/mnt/ram is on ramfs, which has no idmapped mounts"),
            (|it| it.binding("/nowhere", "/tmp", &["bind"]), "cannot find /nowhere"),
            (
                |it| it.binding("/etc", "/tmp", &["rbind", "rshared"]).with("/linux/rootfsPropagation", "shared"),
                "cannot propagate",
            ),
            (|it| it.annotated("isons.mode", "host"), "isons.mode is `host`"),
            (|it| it.annotated("isons.size", "64k"), "isons.size is `64k`"),
            (|it| it.annotated("isons.sise", "1"), "no annotation `isons.sise`"),
        ];
        for (change, cause) in cases {
            let mut bundle = change(Bundle::on_overlay("refused"));
            bundle.run("true").fails(1, cause);
            eventually(&format!("nothing was left after {cause}"), || leftovers().is_empty());
        }
        sh("umount /mnt/ram").ok();
    });
}

#[test]
fn a_bad_config_or_a_missing_crun_is_told_in_the_engines_log() {
    cleanly(|| {
        let mut bundle = Bundle::on_overlay("bad");
        let logged = |path: &str, config: &str| {
            fs::write("/srv/oci/bad/config.json", config).unwrap();
            let mut create = Command::new("/usr/local/bin/isons-oci");
            create.args([
                "--log",
                "/srv/oci/bad/log",
                "--log-format",
                "json",
                "create",
                "--bundle",
                "/srv/oci/bad",
                "bad",
            ]);
            assert_eq!(Finished::of(create.env("PATH", path)).status, 1);
            let log = fs::read_to_string("/srv/oci/bad/log").unwrap();
            let last: Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
            assert_eq!(last["level"], "error");
            eventually("nothing was left", || leftovers().is_empty());
            last["msg"].as_str().unwrap().to_owned()
        };
        assert!(logged("/nowhere", &bundle.config.to_string()).contains("install the package `crun`"));
        assert!(logged("/usr/bin", "{\n\"root\": 5}").contains("/srv/oci/bad/config.json: invalid type"));
        assert!(logged("/usr/bin", "{}").contains("missing field `root`"));
        bundle.config["process"]["args"] = json!(["absent"]);
        assert!(logged("/usr/bin", &bundle.config.to_string()).contains("`absent` not found"));
    });
}

#[test]
fn a_second_container_of_one_id_is_refused_and_the_first_is_unharmed() {
    cleanly(|| {
        let bundle = Bundle::on_overlay("twice").start();
        Finished::of(&mut bundle.command("create")).fails(1, "already exists");
        assert_ne!(run(&["isons-oci", "delete", "twice"]).status, 0);
        bundle.exec("echo more >> /owned").ok();
    });
}

/// Kills `command` as it enters its system call number `step`. Returns how many it made, if it ended before that.
fn kill_at(step: usize, command: &mut Command) -> Option<usize> {
    // SAFETY: the child makes one system call.
    unsafe { command.pre_exec(|| Ok(ptrace::traceme()?)) };
    #[expect(clippy::zombie_processes, reason = "waitpid reaps it")]
    let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let pid = Pid::from_raw(child.id() as i32);
    waitpid(pid, None).unwrap();
    ptrace::setoptions(pid, ptrace::Options::PTRACE_O_TRACESYSGOOD).unwrap();
    let (mut stops, mut signal) = (0, None);
    while stops <= step.saturating_mul(2) {
        ptrace::syscall(pid, signal.take()).unwrap();
        match waitpid(pid, None).unwrap() {
            WaitStatus::PtraceSyscall(_) => stops += 1,
            WaitStatus::Stopped(_, passed) => signal = Some(passed),
            ended => {
                assert_eq!(ended, WaitStatus::Exited(pid, 0));
                return Some(stops / 2);
            }
        }
    }
    kill(pid, Signal::SIGKILL).unwrap();
    waitpid(pid, None).unwrap();
    None
}

/// Kills `create`, and then `delete`, at `kills` evenly spread system calls, or at every one.
fn kill_along_the_way(kills: usize) {
    cleanly(|| {
        let namespaces = || isons(&["list", "--json"]).json().as_array().unwrap().len();
        let before = namespaces();
        let bundle = Bundle::on_overlay("killed").binding("/etc", "/tmp", &["rbind", "ro"]);
        let delete = || {
            let mut command = Command::new("isons-oci");
            command.args(["delete", "--force", "killed"]);
            command
        };
        let check = |what: String| {
            Finished::of(&mut delete()).ok();
            assert_eq!(sh("ls -d /run/crun/killed /sys/fs/cgroup/oci-killed || true").ok(), "", "after {what}");
            let engines =
                sh("cd /srv/oci/killed/merged; touch probe; grep -c killed/merged /proc/mounts; stat -fc %t .");
            assert_eq!(engines.ok(), "1\n794c7630", "after {what}");
            eventually(&format!("nothing was left after {what}"), || leftovers().is_empty());
        };
        let steps = [&mut bundle.command("create"), &mut delete()].map(|command| kill_at(usize::MAX, command).unwrap());
        // From the end, since the last calls are the ones that make things.
        let spread = |steps: usize| (0..steps).rev().step_by(steps.div_ceil(kills));
        for step in spread(steps[0]) {
            kill_at(step, &mut bundle.command("create"));
            check(format!("a kill at call {step} of create"));
        }
        for step in spread(steps[1]) {
            Finished::of(&mut bundle.command("create")).ok();
            kill_at(step, &mut delete());
            check(format!("a kill at call {step} of delete"));
        }
        println!("create makes {} system calls, and delete {}", steps[0], steps[1]);
        eventually("the namespaces were gone", || namespaces() <= before);
        assert_eq!(sh("find /srv/oci/killed -uid +65535 -o -gid +65535").ok(), "");
    });
}

#[test]
fn a_killed_runtime_leaves_nothing() {
    kill_along_the_way(4);
}

#[test]
#[ignore = "slow: creates a container some hundred times"]
fn a_runtime_that_is_killed_at_many_steps_leaves_nothing() {
    kill_along_the_way(150);
}

#[test]
fn a_container_whose_deletion_never_came_is_cleared_by_the_next_call() {
    cleanly(|| {
        let _forgotten = Bundle::on_overlay("forgotten").start();
        run(&["crun", "delete", "--force", "forgotten"]).ok();
        assert_ne!(leftovers(), "");
        Bundle::new("next").run("true").ok();
        eventually("nothing was left", || leftovers().is_empty());
    });
}
