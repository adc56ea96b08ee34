//! The daemon's log and metrics.

use std::fs::{self, File};
use std::process::Command;

use isons_tests::{Running, eventually, run, sh, spawn};

use crate::fixture::{REFUSED, ask, ensure, fresh, holding, stop};

const LOG: &str = "/tmp/daemon.log";

fn daemon(metrics: &str) -> Running {
    let args = ["daemon", "--no-broker", "--metrics", metrics];
    let daemon = spawn(Command::new("isons").args(args).stderr(File::create(LOG).unwrap()));
    wait_for_line("serving metrics on");
    daemon
}

fn wait_for_line(text: &str) {
    eventually(&format!("the log said {text}"), || fs::read_to_string(LOG).unwrap().contains(text));
}

#[track_caller]
fn assert_metrics(curl: &[&str], expected: &[&str]) {
    let metrics = run(&[&["curl", "--silent", "--fail", "--noproxy", "*"], curl].concat()).ok() + "\n";
    for line in expected {
        assert!(metrics.contains(&format!("\nisons_guard_{line}\n")), "no {line} in\n{metrics}");
    }
    fs::write("/tmp/metrics", metrics).unwrap();
}

#[test]
fn the_daemon_logs_and_counts_refusals_and_enforcement_outlives_it() {
    stop();
    let on_a_socket = daemon("/run/metrics.socket");
    let by_socket = ["--unix-socket", "/run/metrics.socket", "http://localhost/metrics"];
    assert_metrics(&by_socket, &["attached 0", "enforcing 0"]);

    ensure(&[]);
    let start = fresh();
    let holder = holding(start, 10);
    assert_eq!(ask(start, 1), REFUSED);
    wait_for_line(&format!("{start}-{} is held by namespace {}", start + 9, holder.inode()));
    assert_metrics(&by_socket, &["attached 1", "enforcing 1", "writes_total{verdict=\"refused\"} 1"]);
    sh("promtool check metrics < /tmp/metrics").ok();
    assert!(!fs::read_to_string(LOG).unwrap().contains("ERROR"));

    drop(on_a_socket);
    assert_eq!(ask(start + 1, 1), REFUSED);

    let _on_a_port = daemon("9465");
    wait_for_line("serving metrics on 127.0.0.1:9465");
    wait_for_line(&format!("refused uids {0}-{0}", start + 1));
    assert_metrics(&["http://127.0.0.1:9465/metrics"], &["events_total 2", "events_lost_total 0"]);
}
