//! What doctor says of a mode is what happens when it is tried.

use serde_json::Value;

fn report() -> Value {
    serde_json::from_str(&crate::isons("doctor --json").stdout).unwrap()
}

fn usable(report: &Value, mode: &str) -> Option<bool> {
    report["modes"].as_array().unwrap().iter().find(|found| found["name"] == mode).unwrap()["usable"].as_bool()
}

mod any {
    use isons_tests::{Sysctl, run};

    use super::{report, usable};

    #[test]
    fn a_limit_of_zero_is_seen_to_block_what_it_blocks() {
        crate::forget_ranges();
        let before = report();
        for (limit, mode, flag) in
            [("user.max_user_namespaces", "range", "-U"), ("user.max_net_namespaces", "net", "-n")]
        {
            assert_eq!(usable(&before, mode), Some(true));
            run(&["unshare", flag, "true"]).ok();
            let _zero = Sysctl::set(limit, 0);
            assert_eq!(usable(&report(), mode), Some(false));
            run(&["unshare", flag, "true"]).fails(1, "No space left");
        }
    }

    #[test]
    fn the_guard_is_usable_though_securityfs_is_not_mounted() {
        run(&["umount", "/sys/kernel/security"]).ok();
        let report = report();
        run(&["mount", "-t", "securityfs", "securityfs", "/sys/kernel/security"]).ok();
        assert_eq!(usable(&report, "guard"), Some(true));
    }
}

mod debian {
    use isons_tests::{Sysctl, run_as};

    use super::{report, usable};

    #[test]
    fn an_unmodified_kernel_lacks_the_patched_modes() {
        let report = report();
        assert_eq!([usable(&report, "exclusive"), usable(&report, "isolated")], [Some(false); 2]);
    }

    #[test]
    fn debians_switch_is_named_when_it_stops_users() {
        let says_so = || run_as(1000, &["isons", "doctor"]).stdout.contains("unprivileged_userns_clone=1");
        assert!(!says_so());
        let _off = Sysctl::set("kernel.unprivileged_userns_clone", 0);
        assert!(says_so());
        run_as(1000, &["unshare", "-U", "true"]).fails(1, "not permitted");
    }
}

mod patched {
    use super::{report, usable};

    #[test]
    fn the_patched_kernel_has_both_modes() {
        let report = report();
        assert_eq!([usable(&report, "exclusive"), usable(&report, "isolated")], [Some(true); 2]);
    }
}
