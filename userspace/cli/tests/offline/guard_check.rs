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
