//! A host that is set to enforce, and was booted with `isons.guard=audit`.

use std::fs;

use isons_tests::{run, sh};

use crate::{ISONS, guard_status, refuses_an_overlap};

#[test]
fn the_boot_option_overrides_the_settings_until_they_are_reloaded() {
    assert_eq!((guard_status()["mode"].as_str(), refuses_an_overlap()), (Some("audit"), false));
    sh("systemctl reload isons-guard").ok();
    assert!(refuses_an_overlap());

    fs::write("/tmp/cmdline", "quiet isons.guard=off\n").unwrap();
    let boot = format!("mount --bind /tmp/cmdline /proc/cmdline; {ISONS} guard start --obey-boot-option");
    run(&[ISONS, "guard", "stop"]).ok();
    run(&["unshare", "--mount", "sh", "-ec", &boot]).fails(0, "isons.guard=off keeps the guard from starting");
    assert_eq!(guard_status()["running"], false);
}
