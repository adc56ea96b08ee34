//! A boot with the guard enforcing, under the policy that `POLICY` names.

use std::collections::HashMap;
use std::fs::{self, File};
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use isons_tests::{add_user, eventually, run, sh, spawn};
use serde_json::Value;

use crate::{ISONS, guard_status, property, refuses_an_overlap};

/// Where systemd takes a `DynamicUser=` from.
const DYNAMIC_UIDS: RangeInclusive<u32> = 61_184..=65_519;

#[test]
fn no_unit_fails_and_a_user_can_log_in() {
    let status = guard_status();
    let policy = std::env::var("POLICY").unwrap();
    assert_eq!((&status["mode"], &status["policy"]), (&"enforce".into(), &policy.into()));

    add_user("alice", 1500);
    let session =
        "loginctl show-session --value --property State $XDG_SESSION_ID; systemctl --user is-active basic.target";
    let login = ["systemd-run", "--quiet", "--pipe", "--wait", "--uid=alice", "--property=PAMName=login", "sh", "-ec"];
    let logged_in = run(&[&login[..], &[&session.replace('$', "$$")]].concat());
    // These have the same sandbox as logind, and start on demand.
    let asked = sh("hostnamectl hostname; timedatectl show");

    println!("{}", sh("isons events; journalctl --boot --priority warning").ok());
    assert_eq!((logged_in.ok().as_str(), asked.status), ("active\nactive", 0));
    assert_eq!(run(&["systemctl", "--failed", "--no-legend"]).ok(), "");
    assert_eq!(property("systemd-logind", "NRestarts"), "0");
    assert!(refuses_an_overlap());
}

#[test]
fn services_that_the_policy_would_break_are_named_beforehand() {
    let unit = "[Service]\nType=oneshot\nDynamicUser=yes\nStateDirectory=a b\nLogsDirectory=c\nExecStart=true\n";
    fs::write("/run/systemd/system/many.service", unit).unwrap();
    let policy = std::env::var("POLICY").unwrap();
    let started = run(&[ISONS, "guard", "start", "--policy", &policy]);
    assert_eq!((started.status, started.stderr.contains("many.service")), (0, policy == "strict"));
    assert!(run(&[ISONS, "doctor"]).stdout.contains("from starting: many.service"));

    let (has_started, kept) = start_and_keep_namespaces("many.service");
    sh("rm /run/systemd/system/many.service; systemctl reset-failed many || true").ok();
    let events = run(&[ISONS, "events", "--json"]).ok();
    let is_for_a_kept_one = |line: &str| {
        let event: Value = serde_json::from_str(line).unwrap();
        event["holder"]["inode"].as_u64().is_some_and(|holder| kept.contains_key(&holder))
            && event["wanted"]["start"].as_u64().is_some_and(|start| DYNAMIC_UIDS.contains(&(start as u32)))
    };
    // `strict` refuses the second directory its namespace. Under `compatible` all three map the same uid at once.
    let expected = if policy == "strict" { (false, 1, true) } else { (true, 3, false) };
    assert_eq!((has_started, kept.len(), events.lines().any(is_for_a_kept_one)), expected, "{events}");
}

/// Says whether `unit` started, and gives each namespace that systemd mapped to its dynamic uid, by inode.
///
/// Left alone, the kernel may or may not free one before systemd maps the next. An open descriptor ends that race.
fn start_and_keep_namespaces(unit: &str) -> (bool, HashMap<u64, File>) {
    // systemd forks a helper for each namespace, and kills it once that is mapped. The pause before the kill leaves time to
    // open the namespace. The one before the fork lets the kernel free the last probe, since systemd chowns a directory
    // whose probe is refused.
    let calls = "clone,kill,pidfd_send_signal";
    let pauses = [format!("--trace={calls}"), format!("--inject={calls}:delay_enter=500ms")];
    let _tracer = spawn(Command::new("strace").args(["-qqf", "--output=/dev/null", "--attach=1"]).args(pauses));
    eventually("strace has attached", || !fs::read_to_string("/proc/1/status").unwrap().contains("TracerPid:\t0\n"));

    let mut start = spawn(Command::new("systemctl").args(["start", unit]));
    let mut kept = HashMap::new();
    eventually("the start has ended", || {
        let pids = fs::read_to_string(format!("/sys/fs/cgroup/system.slice/{unit}/cgroup.procs")).unwrap_or_default();
        kept.extend(pids.lines().filter_map(namespace_on_a_dynamic_uid));
        start.try_wait().unwrap().is_some()
    });
    (start.wait().unwrap().success(), kept)
}

fn namespace_on_a_dynamic_uid(pid: &str) -> Option<(u64, File)> {
    let map = fs::read_to_string(format!("/proc/{pid}/uid_map")).ok()?;
    map.split_whitespace().nth(1)?.parse().ok().filter(|outside| DYNAMIC_UIDS.contains(outside))?;
    let namespace = File::open(format!("/proc/{pid}/ns/user")).ok()?;
    Some((namespace.metadata().unwrap().ino(), namespace))
}
