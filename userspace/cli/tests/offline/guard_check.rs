//! `isons guard check`.

use serde_json::json;

use crate::root::Root;

const POLICY: &str = "version = 1\nbase = \"compatible\"\n[[share]]\nowners = [\"carol\"]\n";

#[test]
fn a_policy_is_read_with_the_accounts_under_the_root() {
    let root = Root::new("").with("p.toml", POLICY);
    root.ok("guard check p.toml").prints("policy p.toml is valid: base compatible, 1 rule\n");
    root.with("etc/passwd", "").refused("guard check p.toml").says(&["p.toml:4", "no user `carol`"]);
}

#[test]
fn without_a_name_it_reads_what_start_would() {
    let root = Root::new("");
    assert_eq!(root.json("guard check"), json!({"policy": "strict", "base": "strict", "rules": 0}));
    let root = root.with("etc/isons/guard.toml", POLICY);
    assert_eq!(root.json("guard check"), json!({"policy": "/etc/isons/guard.toml", "base": "compatible", "rules": 1}));
}

#[test]
fn a_mistake_gives_status_1_with_its_line_and_what_was_meant() {
    let ran = Root::new("").with("p.toml", POLICY.replace("owners", "owner")).refused("guard check p.toml");
    let expected = "error: p.toml:4: unknown key `owner`\n  | owner = [\"carol\"]\n  help: did you mean `owners`?\n";
    assert_eq!(ran.stderr, expected);
}

#[test]
fn doctor_finds_a_mistake_in_the_settings_of_the_next_boot() {
    let with = |file, text: &str| Root::new(crate::root::POOL).with(file, text);
    with("etc/isons/guard.toml", "version = 1\nbse = 1").refused("doctor").says(&["guard.toml:2: unknown key `bse`"]);
    for (line, words) in [
        ("ISONS_GUARD_MODE=enfroce", "invalid value 'enfroce'"),
        ("ISONS_GUARD_MODE=enforce # for good", "line 1: systemd takes no comment"),
        ("export ISONS_GUARD_MODE=enforce", "line 1: `export ISONS_GUARD_MODE` is neither"),
        ("ISONS_GUARD_OPTIONS=--capcity=5", "'--capcity'"),
        ("ISONS_GUARD_OPTIONS=\"--policy /etc/gone.toml\"", "cannot read the policy /etc/gone.toml"),
    ] {
        with("etc/default/isons", line).refused("doctor").says(&[words]);
    }
    let sound = "# Ours.\r\nISONS_GUARD_MODE='enforce'\r\nISONS_GUARD_OPTIONS=\"--policy compatible\"\r\nOTHER=1";
    with("etc/default/isons", sound).ok("doctor").says(&["the policy compatible is valid"]);
}
