//! From audit to enforce.

use std::fs;

use isons_tests::{Userns, isons};

use crate::fixture::{REFUSED, ask, ensure, event_of, fresh, guard, holding, map_from, range, start, status, stop};

const FILE: &str = "/etc/isons/guard.toml";

struct Installed;

impl Installed {
    fn new(policy: &str) -> Self {
        fs::create_dir_all("/etc/isons").and_then(|()| fs::write(FILE, policy)).unwrap();
        Self
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        fs::remove_file(FILE).unwrap();
    }
}

#[test]
fn an_audit_becomes_a_policy_that_allows_what_was_seen_and_no_more() {
    stop();
    start(&["--mode=audit"]);
    let base = fresh();
    let [a, b] = [(); 2].map(|()| Userns::new());
    map_from("/a.service", &a, &range(base, 100)).unwrap();
    assert_eq!(map_from("/b.service", &b, &range(base + 50, 100)), Ok(()));
    assert_eq!((&event_of(&b)["verdict"], &status()["writes"]["audited"]), (&"audited".into(), &2.into()));

    let suggested = isons(&["guard", "suggest"]).ok();
    let ids = format!("\"{}-{}\"", base + 50, base + 99);
    let rule = format!("owners = [0]\ncgroups = [\"/a.service\", \"/b.service\"]\nuids = {ids}\ngids = {ids}");
    assert_eq!(suggested, format!("version = 1\nbase = \"strict\"\n\n[[share]]\n{rule}"));

    let installed = Installed::new("# Ours.\nversion = 1 # So far.");
    assert_eq!(isons(&["guard", "suggest", "--output", FILE]).ok(), "");
    assert_eq!(fs::read_to_string(FILE).unwrap(), format!("# Ours.\nversion = 1 # So far.\n\n[[share]]\n{rule}\n"));
    guard(&["start", "--mode=enforce"]).ok();
    assert_eq!(status()["policy"], FILE);
    let from = |cgroup, owner, start| map_from(cgroup, &Userns::owned_by(owner), &range(start, 10));
    assert_eq!(from("/c.service", 0, base + 50), REFUSED);
    assert_eq!(from("/b.service/below", 0, base + 50), REFUSED);
    assert_eq!(from("/b.service", 1000, base + 50), REFUSED);
    assert_eq!(from("/b.service", 0, base + 49), REFUSED);
    assert_eq!(from("/b.service", 0, base + 50), Ok(()));
    // What audit mode let through holds its ids.
    assert_eq!(ask(base + 149, 1), REFUSED);

    fs::write(FILE, suggested.replace("owners", "owner")).unwrap();
    guard(&["start", "--mode=audit"]).fails(1, &format!("{FILE}:5: unknown key `owner`"));
    assert_eq!((ask(base + 149, 1), from("/a.service", 0, base + 90)), (REFUSED, Ok(())));

    stop();
    let kept = fs::read(FILE).unwrap();
    guard(&["suggest", "--output", FILE]).fails(1, "the guard is not running");
    assert_eq!(fs::read(FILE).unwrap(), kept);
    drop(installed);
}

#[test]
fn the_foreign_range_is_named_in_its_event_and_shared_by_its_rule() {
    let foreign = "2147352576 2147352576 65536\n";
    let with_own_block = |owner, block| Userns::owned_by(owner).map(&(range(block, 100) + foreign));
    let (block, holder) = (fresh(), Userns::owned_by(1000));
    ensure(&["--policy=compatible"]);
    holder.map(&(range(block, 100) + foreign)).unwrap();
    assert_eq!(with_own_block(1001, fresh()), REFUSED);
    assert!(isons(&["events"]).ok().ends_with("foreign-range.toml shares"));

    fs::write("/tmp/foreign.toml", include_str!("../../packaging/policies/foreign-range.toml")).unwrap();
    start(&["--policy=/tmp/foreign.toml"]);
    assert_eq!((with_own_block(1001, fresh()), with_own_block(1001, block)), (Ok(()), REFUSED));
    assert!(!isons(&["events"]).ok().ends_with("foreign-range.toml shares"));
}

#[test]
fn a_rule_may_name_only_owners_only_cgroups_or_only_ids() {
    let (open, by_owner, by_cgroup) = (fresh(), fresh(), fresh());
    let rules = ["owners = [1000, 1001]", "cgroups = [\"/machine.slice/*\"]", &format!("uids = \"{open}:10\"")];
    fs::write("/tmp/rules.toml", format!("version = 1\n[[share]]\n{}", rules.join("\n[[share]]\n"))).unwrap();
    start(&["--policy=/tmp/rules.toml"]);

    let mut alive = Vec::new();
    let mut take = |cgroup, owner, start| {
        alive.push(Userns::owned_by(owner));
        map_from(cgroup, alive.last().unwrap(), &range(start, 10))
    };
    assert_eq!([1000, 1001, 1002].map(|owner| take("/", owner, by_owner)), [Ok(()), Ok(()), REFUSED]);
    let cgroups = ["/machine.slice/a/b", "/machine.slice/c", "/machine.slices"];
    assert_eq!(cgroups.map(|cgroup| take(cgroup, 0, by_cgroup)), [Ok(()), Ok(()), REFUSED]);
    take("/", 5, open).unwrap();
    assert_eq!((ask(open, 10), Userns::new().write("gid_map", range(open, 10))), (Ok(()), REFUSED));
}

fn settings() -> String {
    let status = status();
    format!("{} {} {}", status["mode"], status["policy"], status["namespaces"]["capacity"]).replace('"', "")
}

#[test]
fn an_option_that_is_left_out_keeps_its_running_value() {
    start(&["--mode=audit", "--policy=compatible", "--capacity=5000"]);
    guard(&["start", "--mode=enforce"]).ok();
    assert_eq!(settings(), "enforce compatible 5000");
    assert_eq!(guard(&["start", "--mode=keep", "--json"]).json()["changed"], false);
}

#[test]
fn after_a_mistake_in_the_stored_policy_a_host_with_no_guard_gets_the_last_that_was_accepted() {
    let base = fresh();
    let _installed = Installed::new(&format!("version = 1\n[[share]]\nuids = \"{base}:10\"\ngids = \"{base}:10\""));
    stop();
    guard(&["start"]).ok();
    fs::write(FILE, "version = 1\nbse = \"strict\"").unwrap();
    let doctor = isons(&["doctor"]);
    assert!(doctor.status == 1 && doctor.stdout.contains("guard.toml:2: unknown key `bse`"), "{doctor:?}");

    stop();
    guard(&["start"]).fails(1, &format!("{FILE}:2: unknown key `bse`"));
    assert_eq!(settings(), format!("enforce {FILE} 125000"));
    let _holder = holding(base, 20);
    assert_eq!((ask(base, 10), ask(base + 10, 10)), (Ok(()), REFUSED));
    guard(&["suggest", "--output", FILE]).fails(1, "unknown key `bse`");
    fs::remove_file("/var/lib/isons/guard.json").unwrap();
}
