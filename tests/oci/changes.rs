//! Seeded changes to a container's files, from inside and from outside in turn.
//!
//! The container runs no command of the runtime's for them, so nothing gives that a chance to bring two trees in step.

use fastrand::Rng;

/// The container's command: one shell, which keeps its working directory and its open files from line to line.
pub(crate) const OBEY: &str = "while read -r line < /ctl/in; do eval \"$line\" > /ctl/out 2>&1; done";

/// Defines `inside LINE` for a container that has ./ctl as its /ctl.
pub(crate) const INSIDE: &str =
    "rm -rf ctl; mkdir ctl; mkfifo ctl/in ctl/out; inside() { echo \"$1\" > ctl/in; cat ctl/out; }";

/// The part of the tree that is changed. It has files and directories of a lower layer, and a hard link between two.
pub(crate) const PLAYGROUND: &str = "usr/share";

/// Defines `describe DIRECTORY`, which prints all about a tree but its times.
pub(crate) const DESCRIBE: &str = "describe() (
    cd $1; find . ! -type d -printf '%p %y %m %U:%G %s %l\\n' -o -printf '%p %m %U:%G\\n' | sort
    find . -type f -exec cksum {} + | sort
)";

/// Few names, so that changes meet.
pub(crate) fn path(random: &mut Rng) -> String {
    let names = ["one", "two", "site", "new", "site/page", "site/new", "new/page"];
    format!("{PLAYGROUND}/{}", names[random.usize(..names.len())])
}

pub(crate) fn owner(random: &mut Rng) -> String {
    format!("{}:{}", [0, 33, 70_000][random.usize(..3)], [0, 44][random.usize(..2)])
}

/// A command for busybox that changes or reads the tree at `root`, which ends in a slash. It sets no set-id bit,
/// since the kernel clears those at a write from any user namespace.
pub(crate) fn change(random: &mut Rng, root: &str, step: usize) -> String {
    let [first, second] = [(); 2].map(|()| format!("{root}{}", path(random)));
    match random.usize(..14) {
        0 | 1 => format!("echo {step} >> {first}"),
        2 => format!("echo {step} > {first}"),
        3 => format!("rm -rf {first}"),
        4 => format!("mkdir {first}"),
        5 => format!("mv {first} {second}"),
        6 => format!("ln {first} {second}"),
        7 => format!("rm -f {first}; ln -s {} {first}", ["one", "missing"][random.usize(..2)]),
        8 => format!("chmod {} {first}", ["700", "1755", "644"][random.usize(..3)]),
        9 => format!("chown -h {} {first}", owner(random)),
        10 => format!("truncate -s {} {first}", random.usize(..9)),
        11 => format!("cat {first}"),
        12 => format!("ls {first}"),
        _ => format!("stat -c %F:%a:%u:%g {first}"),
    }
}

/// The same for the container, which also holds files and directories open meanwhile.
pub(crate) fn change_inside(random: &mut Rng, step: usize) -> String {
    let line = match random.usize(..8) {
        0 => format!("command exec 7>> /{}", path(random)),
        1 => format!("echo held {step} >&7"),
        2 => format!("cd /{}; echo {step} >> page", path(random)),
        _ => change(random, "/", step),
    };
    format!("inside '{line}'")
}

/// Asserts that two transcripts are the same, and names the first line at which they are not.
#[track_caller]
pub(crate) fn assert_alike(ours: &str, runcs: &str, script: &str) {
    let lines = |text| str::lines(text).chain(["the end"]);
    let first = lines(ours).zip(lines(runcs)).position(|(ours, runcs)| ours != runcs);
    assert!(first.is_none(), "line {first:?} differs\n--- ours\n{ours}\n--- runc's\n{runcs}\n--- script\n{script}");
}
