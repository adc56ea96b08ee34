//! `--rootfs` and `--bind` as root, in any mode.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use isons_tests::eventually;
use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::support::{Expect, FOREIGN, IDLE, Running, Scratch, run, sh};

fn inside(tree: &Scratch, script: &str) -> Command {
    run(&format!("--rootfs {tree}"), script)
}

fn host_state() -> String {
    sh("cat /proc/self/mountinfo; find /sys/fs/cgroup -type d").prints()
}

#[test]
fn the_command_is_pid_1_of_new_namespaces_with_the_kernels_file_systems() {
    let tree = Scratch::tree();
    let script = "for kind in pid mnt uts ipc cgroup; do readlink /proc/self/ns/$kind; done";
    let host = sh(script).prints();
    assert_eq!(inside(&tree, script).prints().lines().filter(|link| !host.contains(link)).count(), 5);

    let script = "echo $$ $container $SECRET; cat /proc/self/cgroup; hostname box; test -d /sys/kernel
        touch /run/a /dev/shm/a; head -c1 /dev/urandom > /dev/null; test -c /dev/pts/ptmx";
    for options in ["", "--net"] {
        let mut command = run(&format!("--rootfs {tree} {options}"), script);
        assert_eq!(command.env("SECRET", "x").prints(), "1 isons\n0::/");
    }
}

#[test]
fn the_tree_keeps_its_owners_and_stores_plain_ids() {
    let tree = Scratch::tree();
    tree.sh("touch old; chown 33:44 old").prints();
    assert_eq!(inside(&tree, "stat -c %u:%g / /old; touch /new; chown 55:66 /new").prints(), "0:0\n33:44");
    assert_eq!(tree.sh("stat -c %u:%g . old new").prints(), "0:0\n33:44\n55:66");
}

#[test]
fn a_foreign_tree_is_mapped_whole_and_a_users_directory_to_root() {
    let (tree, home) = (Scratch::tree(), Scratch::new());
    sh(&format!("isons shift {tree} --from host --to foreign; chown 1500:1600 {home}")).prints();
    let script = "touch /new /work/new; chown 5:6 /new; stat -c %u:%g / /work";
    assert_eq!(run(&format!("--rootfs {tree} --bind {home}:/work"), script).prints(), "0:0\n0:0");
    assert_eq!(tree.sh("stat -c %u:%g new").prints(), format!("{}:{}", FOREIGN + 5, FOREIGN + 6));
    assert_eq!(home.sh("stat -c %u:%g new").prints(), "1500:1600");
}

/// A process closes its descriptors early in `execve`, and gets its files in /proc back only later. Many descriptors
/// widen that gap, and on one CPU its parent often runs within it.
#[test]
fn a_users_directory_is_mapped_however_long_the_holder_of_its_map_takes_to_start() {
    const DESCRIPTORS: u64 = 100_000;
    let (home, target) = (Scratch::private(), Scratch::new());
    home.sh("chown 1500:1600 .").prints();
    let mut command = run(&format!("--bind {home}:{target}"), &format!("stat -c %u:%g {target}"));
    let slow_down = || {
        setrlimit(Resource::RLIMIT_NOFILE, DESCRIPTORS, DESCRIPTORS)?;
        for number in 1000..DESCRIPTORS {
            // SAFETY: nothing owns a descriptor of this number.
            Errno::result(unsafe { libc::dup2(2, number as i32) })?;
        }
        let mut first = CpuSet::new();
        first.set(0)?;
        Ok(sched_setaffinity(Pid::from_raw(0), &first)?)
    };
    // SAFETY: the closure makes only system calls.
    unsafe { command.pre_exec(slow_down) };
    for _ in 0..20 {
        assert_eq!(command.prints(), "0:0");
    }
}

#[test]
fn a_bind_works_without_a_root_and_stays_inside() {
    let (source, target) = (Scratch::private(), Scratch::new());
    run(&format!("--bind {source}:{target}"), &format!("touch {target}/new")).prints();
    assert_eq!([source.sh("ls").prints(), target.sh("ls").prints()], ["new", ""]);
}

#[test]
fn root_inside_cannot_lift_read_only_or_nodev() {
    let (tree, data) = (Scratch::tree(), Scratch::new());
    tree.sh("mknod zero c 1 5; head -c1 zero").prints();
    let options = format!("--rootfs {tree} --bind {data}:/data:ro");
    run(&options, "mount -o remount,bind,rw,nodev /data || touch /data/new").complains(1, "Read-only");
    run(&options, "mount -o remount,bind,dev / || head -c1 /zero").complains(1, "Permission denied");
    run(&options, "mount -o remount,bind,nodev,nosuid /").exits(0);
}

#[test]
fn a_symlink_in_the_tree_leads_no_mount_point_to_the_host() {
    let (tree, data, host) = (Scratch::tree(), Scratch::private(), Scratch::new());
    tree.sh(&format!("chmod 777 {host}; mkdir -p .{host}; ln -s {host} link")).prints();
    run(&format!("--rootfs {tree} --bind {data}:/link/point"), "true").prints();
    assert_eq!([host.sh("ls").prints(), tree.sh(&format!("ls .{host}")).prints()], ["", "point"]);
}

#[test]
fn no_descriptor_but_the_standard_three_is_inherited() {
    let tree = Scratch::tree();
    let script = format!("isons run $MODE --rootfs {tree} -- sh -c 'ls /proc/1/fd; true' 7< /");
    assert_eq!(sh(&script).prints(), "0\n1\n2");
}

#[test]
fn the_cgroup_is_delegated_and_nothing_is_left_afterwards() {
    let tree = Scratch::tree();
    sh("mount --make-rshared /").prints();
    let before = host_state();
    let script = "mkdir -p /sys/fs/cgroup/a/b /mnt; echo 1 > /sys/fs/cgroup/a/b/cgroup.procs; mount -t tmpfs none /mnt
        sleep 1000 & cat /proc/1/cgroup";
    assert_eq!(inside(&tree, script).prints(), "0::/a/b");
    sh(&format!("isons run $MODE --rootfs {tree} -- /nowhere")).exits(127);
    assert_eq!(host_state(), before);
    sh("mount --make-rprivate /").prints();
}

#[test]
fn a_killed_supervisor_takes_the_container_along_and_the_next_run_tidies_up() {
    let (tree, before) = (Scratch::tree(), host_state());
    let running = Running::start(&mut inside(&tree, IDLE));
    let process = format!("/proc/{}", running.supervised());
    drop(running);
    eventually("the container ends", || !fs::exists(&process).unwrap());
    inside(&tree, "true").prints();
    assert_eq!(host_state(), before);
}

#[test]
fn pid_1_ends_on_a_signal_that_it_does_not_handle() {
    let tree = Scratch::tree();
    assert_eq!(Running::start(&mut inside(&tree, IDLE)).end_by(Signal::SIGTERM), Some(143));
    let trapping = "trap 'exit 7' TERM; echo ready; while sleep 0.1; do :; done";
    assert_eq!(Running::start(&mut inside(&tree, trapping)).end_by(Signal::SIGTERM), Some(7));
}

#[test]
fn powering_off_is_success_and_rebooting_is_133() {
    let tree = Scratch::tree();
    assert_eq!(inside(&tree, "echo bye > /dev/console; poweroff -f").prints(), "bye");
    inside(&tree, "reboot -f").exits(133);
}

#[test]
fn a_tree_of_roots_that_other_users_can_reach_is_refused_with_the_fix() {
    let parent = Scratch::new();
    let (tree, mount_point) = (Scratch::tree(), Scratch::new());
    // The tree's own mode is no protection, since root inside can change it.
    parent.sh(&format!("cp -a {tree} tree; chmod 700 tree")).prints();
    let plant = "chmod 755 /; cp /bin/busybox /planted; chmod 4755 /planted";
    let rootfs = format!("--rootfs {parent}/tree");
    run(&rootfs, plant).complains(125, "could leave a set-uid file of the host's root");
    run(&rootfs, plant).complains(125, "a directory of root's with mode 0700");
    run(&format!("--bind {parent}/tree:{mount_point}"), "true").complains(125, "set-uid");
    for above in ["chown 1500 .; chmod 700 .", "chown 0:1600 .; chmod 750 .", "chown 0:0 .; chmod 701 ."] {
        parent.sh(above).prints();
        run(&rootfs, plant).complains(125, "set-uid");
    }
    assert_eq!(parent.sh("ls tree").prints(), "bin");

    run(&format!("--bind {parent}/tree:{mount_point}:ro"), "true").prints();
    run(&format!("{rootfs} --allow-setuid"), plant).prints();
    assert_eq!(parent.sh("stat -c %u:%a tree/planted").prints(), "0:4755");
    parent.sh("mount --bind tree tree; mount -o remount,bind,nosuid tree").prints();
    run(&rootfs, "true").prints();
    parent.sh("umount tree; chmod 710 .").prints();
    run(&rootfs, "true").prints();
}

#[test]
fn mounts_below_a_tree_that_are_left_out_are_named() {
    let (tree, data) = (Scratch::tree(), Scratch::private());
    let mounts = format!("{tree}/var {data}/a/b");
    sh(&format!("for point in {mounts} {tree}/var/log; do mkdir -p $point; mount -t tmpfs none $point; done")).prints();
    let said = |options: &str| run(&format!("--rootfs {tree} --bind {data}:/data {options}"), "true").exits(0).1;
    let (without, with) = (said(""), said(&format!("--bind {tree}/var:/var --bind {data}/a/b:/data/a/b")));
    sh(&format!("umount {tree}/var/log {mounts}")).prints();
    assert!(without.contains(&format!("--bind {tree}/var:/var")), "{without}");
    assert!(without.contains(&format!("--bind {data}/a/b:/data/a/b")), "{without}");
    assert!(with.contains(&format!("--bind {tree}/var/log:/var/log")) && !with.contains("/a/b"), "{with}");
}
