//! A typing mistake in the stored settings never leaves the host without its guard.

use isons_tests::{run, sh};

use crate::{ISONS, guard_status, install_if_absent, refuses_an_overlap};

#[test]
fn the_unit_starts_with_the_last_settings_that_were_accepted_and_doctor_names_the_mistake() {
    install_if_absent();
    sh("mkdir -p /etc/isons /tmp/good; cp /etc/default/isons /tmp/as-installed; cd /tmp/good
        printf 'version = 1\nbase = \"compatible\"\n' > guard.toml; sed s/=audit/=enforce/ /etc/default/isons > isons
        cp guard.toml /etc/isons; cp isons /etc/default; systemctl restart isons-guard")
    .ok();
    for (mistake, words) in [
        ("sed -i s/base/bse/ /etc/isons/guard.toml", "unknown key `bse`"),
        ("sed -i s/=enforce/=enfroce/ /etc/default/isons", "invalid value 'enfroce'"),
        ("sed -i s/GUARD_MODE=/GUARD_MOD=/ /etc/default/isons", "`ISONS_GUARD_MOD` is neither"),
    ] {
        // With no guard running, this is what a boot does.
        sh(&format!("{mistake}; {ISONS} guard stop; systemctl reset-failed; systemctl restart isons-guard || true"))
            .ok();
        assert_eq!(guard_status()["policy"], "/etc/isons/guard.toml", "{mistake}");
        assert!(refuses_an_overlap(), "{mistake}");
        let doctor = run(&[ISONS, "doctor"]);
        assert!(doctor.status == 1 && doctor.stdout.contains(words), "{doctor:?}");
        sh("cd /tmp/good; cp guard.toml /etc/isons; cp isons /etc/default").ok();
    }
    sh(&format!(
        "rm /etc/isons/guard.toml; cp /tmp/as-installed /etc/default/isons; {ISONS} guard stop; systemctl stop isons-guard"
    ))
    .ok();
    assert_eq!(guard_status()["running"], false);
    sh("systemctl start isons-guard").ok();
}
