//! Switching the guard, and namespaces to try it with.

use std::fs::{self, File};
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use isons_tests::{Finished, Userns, eventually, in_child, isons};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use serde_json::Value;

pub(crate) type Verdict = Result<(), Errno>;
pub(crate) const REFUSED: Verdict = Err(Errno::EPERM);
pub(crate) const PINS: &str = "/sys/fs/bpf/isons-guard";

/// Whether the bare rule is in force.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rule {
    Off,
    On,
}

impl Rule {
    pub(crate) fn apply(self) -> Self {
        match (std::env::var("ISONS_ENFORCER").as_deref(), self) {
            (Ok("exclusive"), _) => {
                assert!(!Path::new(PINS).exists());
                fs::write("/proc/sys/kernel/userns_exclusive", (self as u8).to_string()).unwrap();
            }
            (Ok(other), _) => panic!("ISONS_ENFORCER is {other}"),
            (Err(_), Self::On) => ensure(&[]),
            (Err(_), Self::Off) => stop(),
        }
        self
    }

    /// What a write that overlaps must get.
    pub(crate) fn overlap(self) -> Verdict {
        if self == Self::On { REFUSED } else { Ok(()) }
    }
}

/// The options of the running guard, if they are known. A start takes seconds under emulation.
static OPTIONS: Mutex<Option<String>> = Mutex::new(None);

/// Runs `isons guard`, which may change anything.
pub(crate) fn guard(args: &[&str]) -> Finished {
    *OPTIONS.lock().unwrap() = None;
    isons(&[&["guard"], args].concat())
}

/// What `options` leave out is as on a host with no guard and no policy file.
#[track_caller]
pub(crate) fn start(options: &[&str]) {
    let is_left_out = |default: &&str| !options.iter().any(|it| it.split('=').next() == default.split('=').next());
    let defaults: Vec<_> = ["--policy=strict", "--capacity=125000"].into_iter().filter(is_left_out).collect();
    guard(&[&["start"], options, &defaults].concat()).ok();
    *OPTIONS.lock().unwrap() = Some(options.join(" "));
}

/// Starts the guard, unless it runs with these options.
#[track_caller]
pub(crate) fn ensure(options: &[&str]) {
    if *OPTIONS.lock().unwrap() != Some(options.join(" ")) {
        start(options);
    }
}

pub(crate) fn stop() {
    if Path::new(PINS).exists() {
        guard(&["stop"]).ok();
    }
}

pub(crate) fn status() -> Value {
    isons(&["guard", "status", "--json"]).json()
}

pub(crate) fn events() -> Vec<Value> {
    isons(&["events", "--json"]).ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The newest event about a write to `namespace`. Inodes are reused, so the pid is compared too.
#[track_caller]
pub(crate) fn event_of(namespace: &Userns) -> Value {
    events().into_iter().rfind(|event| event["wanted"]["pid"] == namespace.pid().as_raw()).expect("an event")
}

/// How many eBPF links the kernel has. Each attached program of the guard is one.
pub(crate) fn links() -> usize {
    const BPF_LINK_GET_NEXT_ID: libc::c_int = 31;
    let next = |&after: &u32| {
        let mut attr = [after, 0, 0];
        // SAFETY: the command takes a starting id, room for the next, and flags.
        match Errno::result(unsafe {
            libc::syscall(libc::SYS_bpf, BPF_LINK_GET_NEXT_ID, &raw mut attr, size_of_val(&attr))
        }) {
            Err(Errno::ENOENT) => None,
            result => Some(result.map(|_| attr[1]).unwrap()),
        }
    };
    std::iter::successors(Some(0), next).count() - 1
}

/// The first of 100,000 ids that no test has used, so that none waits for another's namespaces to be freed.
pub(crate) fn fresh() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(10_000_000);
    NEXT.fetch_add(100_000, Ordering::Relaxed)
}

pub(crate) fn range(start: u32, count: u32) -> String {
    format!("0 {start} {count}\n")
}

#[track_caller]
pub(crate) fn holding(start: u32, count: u32) -> Userns {
    let namespace = Userns::new();
    namespace.map(&range(start, count)).unwrap();
    namespace
}

/// A namespace that only a descriptor in flight on the socket keeps alive, where no scan finds it.
pub(crate) fn held_in_flight(start: u32, count: u32) -> UnixDatagram {
    let (sender, receiver) = UnixDatagram::pair().unwrap();
    let file = holding(start, count).open();
    let rights = [ControlMessage::ScmRights(&[file.as_raw_fd()])];
    sendmsg::<()>(sender.as_raw_fd(), &[IoSlice::new(b"x")], &rights, MsgFlags::empty(), None).unwrap();
    receiver
}

/// What a new namespace of root's gets when it asks for these uids.
pub(crate) fn ask(start: u32, count: u32) -> Verdict {
    Userns::new().write("uid_map", range(start, count))
}

/// Runs `write` in a child process, which may change its ids, namespaces and cgroup.
pub(crate) fn apart(write: impl FnOnce() -> Verdict) -> Verdict {
    let (mut reader, mut writer) = io::pipe().unwrap();
    in_child(|| writer.write_all(&[write().err().map_or(0, |errno| errno as u8)]).unwrap());
    let mut errno = [0];
    reader.read_exact(&mut errno).unwrap();
    if errno == [0] { Ok(()) } else { Err(Errno::from_raw(errno[0].into())) }
}

/// Writes both maps of `child`, which only a process of its parent may do.
pub(crate) fn map_within(parent: &Userns, child: &Userns, text: &str) -> Verdict {
    apart(|| {
        parent.enter();
        child.map(text)
    })
}

/// Writes both maps from the cgroup `path`, which is made if need be.
pub(crate) fn map_from(path: &str, namespace: &Userns, text: &str) -> Verdict {
    apart(|| {
        join_cgroup(path);
        namespace.map(text)
    })
}

pub(crate) fn join_cgroup(path: &str) {
    fs::create_dir_all(format!("/sys/fs/cgroup{path}")).unwrap();
    fs::write(format!("/sys/fs/cgroup{path}/cgroup.procs"), "0").unwrap();
}

/// What keeps a namespace alive when it has no process.
pub(crate) enum Keeper {
    Descriptor(#[expect(dead_code, reason = "only held")] File),
    Mount(String),
    Child(#[expect(dead_code, reason = "only held")] Userns),
}

impl Keeper {
    /// One of each, with the first of the 100 ids that its namespace maps.
    pub(crate) fn all() -> [(Self, u32); 3] {
        let keepers: [fn(&Userns) -> Self; 3] =
            [|held| Self::Descriptor(held.open()), Self::mount, |held| Self::Child(held.child())];
        keepers.map(|keep| {
            let start = fresh();
            (keep(&holding(start, 100)), start)
        })
    }

    fn mount(held: &Userns) -> Self {
        let path = format!("/tmp/namespace-{}", held.pid());
        File::create(&path).unwrap();
        mount(Some(&*held.path("ns/user")), &*path, None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().ino(), held.inode());
        Self::Mount(path)
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if let Self::Mount(path) = self {
            umount2(path.as_str(), MntFlags::empty()).unwrap();
        }
    }
}

/// Waits until the kernel has let go of the namespaces that have ended so far.
pub(crate) fn let_the_dead_go() {
    let start = fresh();
    drop(holding(start, 1));
    eventually("a dead namespace's id was free", || ask(start, 1).is_ok());
}
