//! Volumes that have no idmapped mounts, with bare bundles. runc supplies the expected values.

mod data;
mod failure;
mod host_trees;
mod locks;
mod rights;

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::sync::Once;

use isons_tests::{become_user, has_isolated, in_child, sh};
use nix::sched::{CloneFlags, setns};

use crate::bundle::Bundle;
use crate::host::cleanly;

/// Where the host has the volume. Containers have it at /v.
const VOLUME: &str = "/srv/oci/volumes/mounted";

/// What it shows: the NFS server's export, the directory behind FUSE, the overlay's upper layer.
const STORE: &str = "/srv/oci/volumes/store";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Nfs4,
    Nfs3,
    /// Every user is uid 1000 to the server, so modes do not tell what one may do.
    NfsForOneUser,
    Fuse,
    Overlay,
    Ramfs,
    Idmapped,
}

/// An empty volume that anybody can write to, until this is dropped.
struct Mounted(Kind);

impl Mounted {
    fn new(kind: Kind) -> Self {
        sh(&format!("mkdir -p {VOLUME} {STORE}/../lower {STORE}/../work; install -d -m 1777 {STORE}")).ok();
        let nfs = |version, options| {
            start_nfs_server();
            format!(
                "exportfs -o rw,no_subtree_check,async,fsid=0,{options} 127.0.0.1:{STORE}
                mount -t nfs -o vers={version} 127.0.0.1:{}",
                if version == 3 { STORE } else { "/" }
            )
        };
        let mount = match kind {
            Kind::Nfs4 => nfs(4, "root_squash"),
            Kind::Nfs3 => nfs(3, "root_squash"),
            Kind::NfsForOneUser => nfs(4, "all_squash,anonuid=1000,anongid=1000"),
            Kind::Fuse => "bindfs store".into(),
            Kind::Overlay => {
                "mount -t overlay -o lowerdir=$PWD/lower,upperdir=$PWD/store,workdir=$PWD/work none".into()
            }
            Kind::Ramfs => "mount -t ramfs -o mode=1777 none".into(),
            Kind::Idmapped => "mount --bind -o X-mount.idmap=b:3000000:0:70000 store".into(),
        };
        let owner = if kind == Kind::Idmapped { 3_000_000 } else { 0 };
        sh(&format!("cd {STORE}/..; chown {owner}:{owner} store; {mount} {VOLUME}")).ok();
        Self(kind)
    }

    fn sh(&self, script: &str) -> String {
        sh(&format!("cd {VOLUME}\n{script}")).ok()
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let is_nfs = matches!(self.0, Kind::Nfs4 | Kind::Nfs3 | Kind::NfsForOneUser);
        let unexport = if is_nfs { "exportfs -ua; exportfs -f" } else { "" };
        let removed = sh(&format!("umount -l {VOLUME}\n{unexport}\nrm -r /srv/oci/volumes"));
        if !std::thread::panicking() {
            removed.ok();
        }
    }
}

fn start_nfs_server() {
    static STARTED: Once = Once::new();
    // For 90 seconds a new server would let only its earlier clients open and lock.
    let start = "printf '[nfsd]\\ngrace-time=10\\nlease-time=10\\n[mountd]\\nmanage-gids=n\\n' > /etc/nfs.conf
        systemctl start nfs-server rpc-statd
        echo Y > /proc/fs/nfsd/v4_end_grace || true; echo Y > /proc/fs/lockd/nlm_end_grace || true";
    STARTED.call_once(|| drop(sh(start).ok()));
}

/// Makes tests that call `$test` with each kind of volume. The kinds after the `;` are slow.
macro_rules! on_each {
    ($test:ident: $($quick:ident),*; $($slow:ident),*) => {
        #[expect(non_snake_case)]
        mod $test {
            $(#[test] fn $quick() { crate::host::cleanly(|| super::$test(super::Kind::$quick)) })*
            $(#[test] #[ignore = "slow: one more kind of volume"]
            fn $slow() { crate::host::cleanly(|| super::$test(super::Kind::$slow)) })*
        }
    };
}
use on_each;

/// With the volume at /v, and the host's programs in /usr/bin.
fn bundle(id: &str) -> Bundle {
    let capabilities = ["CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "SETUID", "SETGID", "SETFCAP", "SETPCAP", "KILL"];
    let capabilities = capabilities.map(|name| format!("CAP_{name}")).to_vec();
    let sets = ["bounding", "effective", "permitted"].map(|set| format!("/process/capabilities/{set}"));
    let bundle = sets.iter().fold(Bundle::new(id), |bundle, set| bundle.with(set, capabilities.clone()));
    let programs = [("/usr", "/usr"), ("/usr/lib", "/lib"), ("/usr/lib64", "/lib64")];
    let bundle = programs.into_iter().fold(bundle, |bundle, (from, to)| bundle.binding(from, to, &["bind", "ro"]));
    bundle.binding(VOLUME, "/v", &["rbind"]).with("/process/env", vec!["PATH=/bin:/usr/bin:/usr/sbin"])
}

/// The runtime's modes on this kernel.
fn modes() -> impl Iterator<Item = &'static str> {
    ["range"].into_iter().chain(has_isolated().then_some("isolated"))
}

/// Asserts that `observe` sees in each mode what it sees under runc, each time with a new volume. Returns that.
#[track_caller]
fn as_under_runc(kind: Kind, observe: impl Fn(&Mounted, &dyn Fn(&str) -> Bundle) -> String) -> String {
    let expected = observe(&Mounted::new(kind), &|id| bundle(id).under("runc"));
    for mode in modes() {
        println!("runc has had its turn, and now it is that of {mode} mode");
        let found = observe(&Mounted::new(kind), &|id| bundle(id).annotated("isons.mode", mode));
        let differences = found.lines().zip(expected.lines()).filter(|(ours, runcs)| ours != runcs);
        let differences: Vec<_> = differences.map(|(ours, runcs)| format!("ours: {ours}\nrunc: {runcs}")).collect();
        assert!(found == expected, "in {mode} mode:\n{}\n\n{found}", differences.join("\n"));
    }
    expected
}

/// Runs `body` in /v of a running container, as its user `id`, and returns what that returns.
#[track_caller]
fn within(container: &Bundle, id: u32, body: impl FnOnce() -> String) -> String {
    let mounts = container.namespace("mnt");
    let users = mounts.replace("mnt", "user");
    let has_users = fs::read_link(&users).unwrap() != fs::read_link("/proc/self/ns/user").unwrap();
    let [users, mounts] = [users, mounts].map(|path| File::open(path).unwrap());
    let mut said = tempfile::tempfile().unwrap();
    in_child(|| {
        if has_users {
            setns(users, CloneFlags::CLONE_NEWUSER).unwrap();
        }
        setns(mounts, CloneFlags::CLONE_NEWNS).unwrap();
        become_user(id);
        std::env::set_current_dir("/v").unwrap();
        let text = body();
        said.write_all(text.as_bytes()).unwrap();
    });
    let mut text = String::new();
    said.rewind().and_then(|()| said.read_to_string(&mut text)).unwrap();
    text
}

/// Whether shared mappings of relayed files work.
fn shares_mappings(kind: Kind, mode: &str) -> bool {
    let has_passthrough = !fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.1.");
    has_passthrough && (kind, mode) != (Kind::Fuse, "isolated")
}

#[test]
fn a_single_file_is_a_volume_and_so_is_one_below_another() {
    cleanly(|| {
        let seen = as_under_runc(Kind::Nfs4, |volume, bundle| {
            volume
                .sh("setpriv --reuid 33 --regid 44 --clear-groups sh -ec 'echo old > file; mkdir -p a/b; touch a/b/c'");
            let bundle = bundle("single").binding(&format!("{VOLUME}/file"), "/single", &["bind"]);
            let bundle = bundle.binding(&format!("{VOLUME}/file"), "/dev/late", &["bind", "ro"]);
            let mut bundle = bundle.binding("/etc/hostname", "/v/a/b/c", &["bind", "ro"]).with("/process/user/uid", 33);
            let script =
                "stat -c %u:%g /single; echo new >> /single; cat /dev/late /v/a/b/c; touch /dev/late 2>&1 || true";
            bundle.run(script).ok() + "\n" + &volume.sh("cat file")
        });
        assert_eq!(seen, "33:44\nold\nnew\nlab\ntouch: /dev/late: Read-only file system\nold\nnew");
    });
}
