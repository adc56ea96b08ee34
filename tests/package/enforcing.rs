//! A boot with the guard enforcing, under the policy that `POLICY` names.

use isons_tests::{add_user, run, sh};

use crate::{ISONS, guard_status, property, refuses_an_overlap};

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
    let unit = "[Unit]\nStartLimitIntervalSec=0\n\
                [Service]\nType=oneshot\nDynamicUser=yes\nStateDirectory=a b c d\nLogsDirectory=e\nExecStart=true\n";
    std::fs::write("/run/systemd/system/many.service", unit).unwrap();
    let policy = std::env::var("POLICY").unwrap();
    let started = run(&[ISONS, "guard", "start", "--policy", &policy]);
    assert_eq!((started.status, started.stderr.contains("many.service")), (0, policy == "strict"));
    assert!(run(&[ISONS, "doctor"]).stdout.contains("from starting: many.service"));

    // Whether the kernel frees one namespace before systemd maps the next is a race. After a refused probe, systemd
    // chowns a directory and never idmaps it again, so each try needs new ones.
    let fails = (0..if policy == "strict" { 100 } else { 5 }).any(|_| {
        sh("rm -rf /var/lib/private/[a-d] /var/log/private/e").ok();
        run(&["systemctl", "start", "many"]).status != 0
    });
    assert_eq!(fails, policy == "strict");
    sh("rm /run/systemd/system/many.service; systemctl reset-failed many || true").ok();
}
