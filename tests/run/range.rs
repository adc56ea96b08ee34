//! `--range` and the modes' failures on an unmodified kernel.

use crate::support::{Expect, GROUP, IDLE, Running, Scratch, USER, add_account, namespace_of, run_with, sh};

const UID_MAP: &str = "echo $(cat /proc/self/uid_map)";

#[test]
fn an_unpatched_kernel_is_named_as_the_cause() {
    run_with("--isolated", "true").complains(125, "kernel lacks isolated user namespaces");
}

#[test]
fn a_range_is_mapped_with_its_raw_lines() {
    sh("echo 'uid 1500 1000' | isons range alloc raw --base 3000000 --raw /dev/stdin").prints();
    assert_eq!(run_with("--range raw", UID_MAP).prints(), "0 3000000 1000 1000 1500 1 1001 3001001 64535");
    run_with("--range raw --user 70000", "true").complains(125, "cannot become gid 70000");
    run_with("--range other", "true").complains(125, "other");
}

#[test]
fn a_tree_that_the_range_owns_is_used_as_it_is() {
    let tree = Scratch::tree();
    sh(&format!("isons range alloc owned --base 4000000; isons shift {tree} --from host --to 4000000:65536")).prints();
    run_with(&format!("--range owned --rootfs {tree}"), "touch /new; chown 5 /new").prints();
    assert_eq!(tree.sh("stat -c %u new").prints(), "4000005");
}

#[test]
fn when_the_guard_refuses_the_holder_is_named() {
    let holder = Running::start(&mut run_with("--range default", IDLE));
    run_with("--range default", "true").exits(0);
    sh("isons guard start").prints();
    let (_, said) = run_with("--range default", "true").exits(125);
    sh("isons guard stop").prints();
    let pid = holder.supervised();
    for words in ["uids 1000000-1065535".into(), format!("namespace {}", namespace_of(pid)), format!("{pid} (sleep)")] {
        assert!(said.contains(&words), "{words} is not in {said}");
    }
}

#[test]
fn fakeroot_with_no_entry_maps_only_the_user_and_says_so() {
    add_account();
    let (map, said) = run_with("--fakeroot", UID_MAP).unprivileged().exits(0);
    assert_eq!(map, format!("0 {USER} 1"));
    assert!(said.contains("no entry in /etc/subuid"), "{said}");

    let tree = Scratch::new().with_busybox();
    tree.sh(&format!("chown -R {USER}:{GROUP} .")).prints();
    let (owner, said) = run_with(&format!("--fakeroot --rootfs {tree}"), "stat -c %u /bin").unprivileged().exits(0);
    assert_eq!(owner, "0");
    assert!(said.contains("no cgroup of its own"), "{said}");
}
