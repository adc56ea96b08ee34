//! A full disk loses nothing.

use std::fs;

use isons_tests::sh;

use crate::isons;

#[test]
fn however_little_room_is_left_a_change_is_whole_or_absent() {
    sh("mkdir /small; mount -t tmpfs -o size=256k tmpfs /small; cd /small; mkdir -p etc usr/bin
        touch usr/bin/newuidmap usr/bin/newgidmap; echo alice:x:1000:1000::/: > etc/passwd
        echo root:1000000:9000000 | tee etc/subuid > etc/subgid
        isons --root . range alloc web; cat /dev/zero > filler || true")
    .ok();
    let files = || {
        ["etc/subuid", "etc/subgid", "var/lib/isons/ranges.json"]
            .map(|file| fs::read(format!("/small/{file}")).unwrap())
    };
    let before = files();
    isons("--root /small range alloc db").fails(1, "No space left");
    isons("--root /small range release web").fails(1, "free some space");

    // One page more each time, so that every write on the way is once the one that fails.
    let filler = fs::File::options().write(true).open("/small/filler").unwrap();
    let mut failures = 0;
    loop {
        let ran = isons("--root /small subid add alice");
        if ran.status == 0 {
            break;
        }
        ran.fails(1, "No space left");
        assert_eq!(files(), before);
        assert_eq!(sh("ls /small/etc /small/var/lib/isons | grep -E '[+]|sub.id[.]' || true").ok(), "");
        filler.set_len(filler.metadata().unwrap().len() - 4096).unwrap();
        failures += 1;
    }
    assert_eq!(failures, 6, "two locks, two backups and two files");
    isons("--root /small subid check").ok();
    isons("--root /small range alloc db").ok();
}
