//! `cargo xtask demo`: both halves of isons at work, with real commands and their real output.

mod cluster;
mod docker;
mod transcript;

use std::thread;

use anyhow::Result;

use self::transcript::{Step, play};
use crate::arch::Arch;
use crate::cargo::{Profile, Programs};
use crate::heartbeat::Work;
use crate::kernel::Kernel;
use crate::kernel::build::Own;
use crate::setup::{self, Need};
use crate::vm::Guest;

const REFUSED: &str = "Operation not permitted";

pub(crate) fn run(on_a_cluster: bool) -> Result<()> {
    let _work = Work::start("Preparing the demo");
    // One call of apt, and first, so that sudo asks while someone is still watching.
    setup::need(&[Need::EBPF, Need::DOWNLOADS, Need::QEMU, Need::MODULES])?;
    let programs = thread::scope(|scope| {
        if !on_a_cluster {
            // If this fails, the guest that needs it tries again and reports it.
            scope.spawn(|| Kernel::DEBIAN_LATEST.image(Arch::X86_64, &Own::default()));
        }
        Programs::build(Profile::Dev, &[])
    })?;
    if on_a_cluster { cluster::run(&programs) } else { on_hosts(&programs) }?;
    println!("\nEvery step turned out as described.");
    Ok(())
}

fn on_hosts(programs: &Programs) -> Result<()> {
    // Debian's kernel needs no build, so a newcomer sees something early.
    play("Debian's newest kernel, unmodified", &Guest::new(programs, Kernel::DEBIAN_LATEST), "root", &unmodified())?;
    docker::run(programs)?;
    play("The patched kernel", &Guest::new(programs, Kernel::Patched), "alice", &patched())?;
    play("The patched kernel, with the broker", &Guest::new(programs, Kernel::Patched), "root", &brokered())
}

fn unmodified() -> Vec<Step> {
    let container = || Step::new("isons run --range default -- sleep 1000 &").until("pidof sleep");
    let bare_namespace = || Step::new("unshare -U tail -f /dev/null &").until("pidof tail");
    let same_range = || Step::new("echo 0 1000000 65536 > /proc/$!/uid_map");
    vec![
        Step::new("uname -r").shows("cloud-amd64"),
        container().says("One runtime starts a container on host ids 1000000 and up."),
        bare_namespace().says("Another knows nothing of that, and maps the same ids."),
        same_range(),
        Step::new("echo 0 1000000 65536 > /proc/$!/gid_map"),
        Step::new("nsenter -U -t $! kill $(pidof sleep)")
            .says("So root in the second container can kill the process of the first.")
            .until("! pidof sleep"),
        Step::new("pidof sleep || echo gone").shows("gone"),
        Step::new("kill $!").until("! pidof tail && ! pidof isons"),
        Step::new("isons guard start").says("The same again, with the guard."),
        container(),
        bare_namespace(),
        same_range().fails().shows(REFUSED),
        Step::new("isons list").says("The list shows the holder and its owner.").shows("1000000").shows("root"),
        Step::new("isons events").says("The guard says what it refused.").shows("1000000"),
        Step::new("echo 0 1065536 65536 > /proc/$!/uid_map").says("The range next to it is free."),
    ]
}

fn patched() -> Vec<Step> {
    vec![
        Step::new("id").says("An ordinary user, with no subuid entry.").shows("uid=1000(alice)"),
        Step::new("isons subid list alice --json").shows(r#"{"uid":[],"gid":[]}"#),
        Step::new("isons run --isolated --user 4000000000 -- sh -c 'id -u; exec sleep 1000' &")
            .says("She starts an isolated namespace, and is uid 4000000000 in it.")
            .until("pidof sleep")
            .shows("4000000000\n"),
        Step::new(
            "isons run --isolated --user 4000000000 -- sh -c 'id -u; kill $(pidof sleep); exec tail -f /dev/null' &",
        )
        .says("The same number in a second one is a stranger: the kill fails.")
        .until("pidof tail")
        .shows("4000000000\n")
        .shows(REFUSED),
        Step::new("stat -c %U /proc/$(pidof sleep) /proc/$(pidof tail)")
            .says("From outside, both show their owner.")
            .shows("alice\nalice\n"),
        Step::new(
            "nsenter -U -t $(pidof sleep) isons run --isolated --user 4294967294 -- \
             sh -c 'id -u; cat /proc/self/uid_map; exec watch true > /dev/null' &",
        )
        .says("A third nests inside the first, and has the whole range again.")
        .until("pidof watch")
        .shows("4294967294\n")
        .shows(" 4294967295\n"),
        Step::new("isons list").shows("alice"),
        Step::new("chmod 700 ~ && echo mine > ~/notes"),
        Step::new(
            "isons run -- unshare -m sh -ec 'id -u; cat ~/notes; mount -t tmpfs none /tmp; cd /tmp; \
             touch file; chown 2000000:42 file; tar cf ~/tree.tar file'",
        )
        .says("With no mode she is a root that keeps her own files, and has every other id as well.")
        .shows("0\nmine\n"),
        Step::new("ls -l ~/tree.tar; tar tvf ~/tree.tar").shows("alice").shows("2000000/42"),
    ]
}

fn brokered() -> Vec<Step> {
    vec![
        Step::new("isons daemon 2> /dev/null &")
            .says("Root starts the broker, and gives a tree in alice's home to the foreign range.")
            .until("test -S /run/isons/broker"),
        Step::new("chmod 700 ~alice && mkdir -p ~alice/tree/bin && cp /bin/busybox ~alice/tree/bin/sh"),
        Step::new("isons shift ~alice/tree --from host --to foreign"),
        Step::new("su alice -c 'isons run --isolated --user 4000000000 --rootfs ~/tree -- sh -c \"echo pid \\$\\$; id -u; ls -ln /\"'")
            .says("She runs it as a container with the whole range, with no subuid entry and no setuid program.")
            .shows("pid 1\n4000000000\n"),
    ]
}
