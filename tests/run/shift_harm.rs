//! `isons shift` stops before it does harm.

use crate::shift::{adorn, shift};
use crate::support::{Expect, Scratch, sh};

/// Every id of a distribution is in both maps once it has moved.
const WIDE: &str = "--from host --to 1000000:1000000000";

fn owners(tree: &Scratch) -> String {
    tree.sh("find . | sort | xargs stat -c '%n %u:%g %a'").prints()
}

#[track_caller]
fn assert_refused(tree: &Scratch, options: &str, words: &str) {
    let before = owners(tree);
    for dry_run in [" --dry-run", ""] {
        shift(tree, &format!("{options}{dry_run}")).complains(1, words);
    }
    assert_eq!(owners(tree), before);
}

#[test]
fn a_tree_that_holds_a_shifted_one_is_refused() {
    for inner_owner in [0, 33] {
        let tree = Scratch::new();
        tree.sh(&format!("mkdir one two; touch one/file two/file; chown -R {inner_owner}:{inner_owner} one")).prints();
        sh(&format!("isons shift {tree}/one {WIDE}")).prints();
        assert_refused(&tree, WIDE, &format!("{tree}/one"));
    }
    let tree = Scratch::new();
    tree.sh("touch copied; chown 1000000:1000000 copied").prints();
    assert_refused(&tree, WIDE, &format!("{tree}/copied already belongs to uid 1000000"));
}

#[test]
fn within_a_shifted_tree_only_a_directory_of_new_files_is_shifted() {
    let tree = Scratch::new();
    tree.sh("mkdir home; touch home/old; chown -R 33:33 home").prints();
    shift(&tree, WIDE).prints();
    tree.sh("mkdir new; touch home/new new/file").prints();
    sh(&format!("isons shift {tree}/home {WIDE}")).complains(1, "has been shifted between these maps before");
    sh(&format!("isons shift {tree}/new {WIDE}")).prints();
    assert_eq!(tree.sh("stat -c %u home/old new/file").prints(), "1000033\n1000000");
}

#[test]
fn an_unfinished_shift_of_an_inner_or_outer_tree_must_end_first() {
    let tree = Scratch::new();
    tree.sh("mkdir -p a/b; touch a/b/file; mount --bind a a; mount -o remount,bind,ro a").prints();
    sh(&format!("isons shift {tree}/a {WIDE}; :")).complains(1, "could not be shifted");
    tree.sh("umount a").prints();
    for other in [".", "a/b"] {
        tree.sh(&format!("isons shift {other} {WIDE}")).complains(1, "is unfinished");
    }
    sh(&format!("isons shift {tree}/a {WIDE}")).prints();
}

#[test]
fn a_file_with_a_name_outside_the_tree_is_never_changed() {
    let (tree, outside) = (Scratch::new(), Scratch::new());
    tree.sh(&format!("touch own {outside}/file; ln own twin; ln {outside}/file shared; ln shared again")).prints();
    assert_refused(&tree, WIDE, "hard links outside the tree");
    assert_eq!(shift(&tree, &format!("{WIDE} --partial --json")).json()["linked_outside"], 1);
    assert_eq!(tree.sh(&format!("stat -c %u twin {outside}/file")).prints(), "1000000\n0");
}

#[test]
fn each_name_of_a_link_that_an_overlay_splits_is_shifted_once() {
    let layers = Scratch::new();
    let mut shown = layers.sh(&format!(
        "modprobe overlay; mkdir lower upper work merged; touch lower/a; ln lower/a lower/b
         mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none merged; trap 'umount merged' EXIT
         touch merged/c; ln merged/c merged/d
         isons shift merged {WIDE} > /dev/null; stat -c %u lower/a merged/*"
    ));
    assert_eq!(shown.prints(), "0\n1000000\n1000000\n1000000\n1000000");
}

#[test]
fn ids_that_the_maps_would_leave_stop_the_shift() {
    let tree = Scratch::new();
    tree.sh("touch file; chown 500000:500000 .; chown 570000:500000 file").prints();
    for to in ["host", "1000000:1000000000"] {
        assert_refused(&tree, &format!("--from 100000:65536 --to {to}"), "outside `--from`");
        assert_refused(&tree, &format!("--from 100000:65536 --to {to} --partial"), "no file");
    }
    assert_refused(&tree, "--from 500000:65536 --to host", "uid 570000");
    assert_refused(&tree, "--from 500000:100000 --to foreign", "uid 570000");
    shift(&tree, "--from 500000:100000 --to host").prints();
    assert_eq!(shift(&tree, "--from 500000:100000 --to host").prints(), "shifted 0 of 2 files");
}

#[test]
fn an_id_that_is_left_in_an_attribute_is_no_success_either() {
    let tree = Scratch::private();
    adorn(tree.path(), 1000);
    shift(&tree, "--from 1000:5 --to 100000:5").complains(1, "uid 1007");
}

#[test]
fn no_file_gets_the_hosts_privileges_where_other_users_can_reach_it() {
    const TO_HOST: &str = "--from 100000:65536 --to host";
    let with = |tree: Scratch, change: &str| {
        tree.sh(&format!("touch file; chmod 755 file; chown -R 100000:100042 .; {change}")).prints();
        tree
    };
    for change in ["chmod u+s file", "chmod g+s file", "chown 101000 file; chmod u+s file"] {
        assert_refused(&with(Scratch::new(), change), TO_HOST, "/file");
        shift(&with(Scratch::private(), change), TO_HOST).prints();
    }
    let capable = with(Scratch::new(), "true");
    adorn(&capable.path().join("file"), 100_000);
    capable.sh("chmod 755 file").prints();
    assert_refused(&capable, TO_HOST, "mode 0700");

    shift(&with(Scratch::new(), "chmod g+s ."), TO_HOST).prints();
    shift(&with(Scratch::new(), "chmod u+s file; chmod 700 ."), TO_HOST).prints();
    shift(&with(Scratch::new(), "chmod u+s file"), "--from 100000:65536 --to foreign").prints();
    let asked = with(Scratch::new(), "chmod u+s file");
    shift(&asked, &format!("{TO_HOST} --allow-setuid")).prints();
    assert_eq!(asked.sh("stat -c %u:%a file").prints(), "0:4755");
}

#[test]
fn the_running_system_is_refused_under_any_name() {
    let point = Scratch::new();
    sh(&format!("mkdir -p /etc/app/keys; mount --bind /etc/app {point}")).prints();
    let dry_run = |directory: &str| sh(&format!("isons shift {directory} --from host --to foreign --dry-run"));
    for directory in ["/", "/etc", "/usr", "/usr/bin", "/var", "/tmp/../etc/app", "/dev", &format!("{point}/keys")] {
        dry_run(directory).complains(1, "the running system");
    }
    dry_run("/etc/app --allow-system").prints();
    dry_run("/ --allow-system").complains(1, "the running system");
    sh(&format!("umount {point}; rm -r /etc/app")).prints();
}
