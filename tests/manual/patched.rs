//! The pages whose examples need the patched kernel.

use isons_tests::Sysctl;

use crate::HELPERS;
use crate::page::follow;

#[test]
fn exclusive() {
    let _level = Sysctl::set("kernel.userns_exclusive", 1);
    let stand_ins =
        [("a=$!", "a=$!; entered $a"), ("b=$!", "b=$!; entered $b"), ("dmesg", "dmesg -t"), ("echo 0 ", "put 0 ")];
    follow("exclusive.md", &format!("{HELPERS} trap 'kill $a $b' EXIT"), &stand_ins, &["2093809664"]);
}

#[test]
fn run() {
    let list = "isons run --range default -- sleep 1000 & until pgrep -u 1000000 sleep > /dev/null; do sleep 0.1; done
        isons list; pkill -u 1000000";
    let stand_ins = [("make install", "true"), ("at.deb", "/opt/debs/at.deb"), ("isons list", list)];
    follow(
        "run.md",
        &format!("{HELPERS} home; tree /var/lib/machines/trixie; systemctl start isons-daemon.socket"),
        &stand_ins,
        &["65 more", "176 (sleep)"],
    );
}
