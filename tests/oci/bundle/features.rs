//! What `features` claims, beside what the runtime does.

use isons_tests::run;
use serde_json::Value;

use super::Bundle;
use crate::host::cleanly;

fn mount_options(features: &Value) -> Vec<&str> {
    features["mountOptions"].as_array().unwrap().iter().map(|option| option.as_str().unwrap()).collect()
}

#[test]
fn what_a_user_namespace_takes_away_is_not_claimed() {
    let [ours, cruns] = ["isons-oci", "crun"].map(|runtime| run(&[runtime, "features"]).json());
    assert!(mount_options(&cruns).contains(&"rshared") && !mount_options(&ours).contains(&"rshared"));
    assert_eq!(ours["annotations"]["org.opencontainers.runc.checkpoint.enabled"], "false");
    assert_eq!(ours["linux"], cruns["linux"]);
}

#[test]
#[ignore = "slow: starts two containers for each of some 60 options"]
fn every_mount_option_that_is_claimed_gives_a_volume_the_flags_that_runc_gives() {
    let features = run(&["isons-oci", "features"]).json();
    cleanly(|| {
        let flags = |runtime, option| {
            let mut bundle = Bundle::new("claimed").under(runtime).binding("/srv", "/tmp", &["rbind", option]);
            let shown = bundle.run("awk '$5 == \"/tmp\" {print $6}' /proc/self/mountinfo");
            (shown.status == 0).then(|| shown.stdout.replace(",idmapped", ""))
        };
        let both = |option| (option, flags("runc", option), flags("isons-oci", option));
        // The kernel ignores `mand`, with a warning that would fail the guest.
        let options = mount_options(&features).into_iter().filter(|option| !option.contains("mand"));
        let compared: Vec<_> = options.map(both).filter(|it| it.1.is_some()).collect();
        let differing: Vec<_> = compared.iter().filter(|(_, runcs, ours)| runcs != ours).collect();
        assert!(compared.len() > 30 && differing.is_empty(), "of {}: {differing:#?}", compared.len());
    });
}
