//! The alert rules.

use std::fs;

use isons_tests::{eventually, run, sh};

use crate::{EXAMPLES, install_if_absent};

#[test]
fn the_rules_fire_when_they_should_and_only_then() {
    install_if_absent();
    run(&["promtool", "test", "rules", &format!("{EXAMPLES}/prometheus/isons.rules.test.yml")]).ok();
}

#[test]
fn the_daemon_serves_every_metric_that_the_rules_name() {
    install_if_absent();
    sh("sed -i 's/DAEMON_OPTIONS=.*/DAEMON_OPTIONS=--metrics 9477/' /etc/default/isons; systemctl restart isons-daemon").ok();
    let scrape = || run(&["curl", "--silent", "--fail", "http://127.0.0.1:9477/metrics"]);
    eventually("the daemon serves metrics", || scrape().status == 0);
    let served = scrape().ok();
    assert!(!fs::exists("/run/isons/broker").unwrap(), "metrics have turned the broker on");
    let rules = fs::read_to_string(format!("{EXAMPLES}/prometheus/isons.rules.yml")).unwrap();
    let named: Vec<_> = rules.split([' ', '(', '[']).filter(|word| word.starts_with("isons_")).collect();
    assert!(!named.is_empty());
    for metric in named {
        assert!(served.lines().any(|line| line.starts_with(metric)), "no {metric} in\n{served}");
    }
}
