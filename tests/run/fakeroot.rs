//! `--fakeroot` through shadow's real `newuidmap` and `newgidmap`.

use crate::support::{Expect, GROUP, Scratch, USER, add_account, run_with, sh};

#[test]
fn an_ordinary_user_gets_their_subordinate_ids_unless_the_entry_is_disabled() {
    add_account();
    sh("usermod --add-subuids 700000-765535 --add-subgids 800000-865535 ann").prints();
    let tree = Scratch::new().with_busybox();
    tree.sh(&format!("chown -R {USER}:{GROUP} .")).prints();

    let script = "touch /mine /theirs; chown 33:44 /theirs; id -u";
    assert_eq!(run_with(&format!("--fakeroot --rootfs {tree}"), script).unprivileged().prints(), "0");
    assert_eq!(tree.sh("stat -c %u:%g mine theirs").prints(), format!("{USER}:{GROUP}\n700032:800043"));

    sh("isons subid disable ann").prints();
    run_with("--fakeroot", "true").unprivileged().complains(125, "disabled");
    sh("isons subid remove ann").prints();
}
