//! What the container of a runtime that ignores the others can do to its neighbour.
//!
//! Both runtimes are root, in services of their own, and both containers run as [`USER`].

use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use anyhow::{Result, ensure};
use isons_idmap::BLOCK;
use isons_probe::{Mode, Value};
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};

use crate::namespace::{Idle, Ids, Namespace, become_user, private_tmp};
use crate::process::{Parked, ask, park, wait_until};
use crate::runtime::{Runtime, join_service, sysctl};
use crate::{Report, sys};

const USER: u32 = 1000;
/// The neighbour's limit on processes and on keys.
const QUOTA: u64 = 32;

struct Neighbour {
    namespace: Namespace,
    process: Parked,
    /// A directory that anyone may search, with a file that only [`USER`] may read.
    home: File,
}

/// Whether a process in the given namespace can do some harm.
type Harm = fn(&Neighbour, &Namespace) -> Result<bool>;

const HARMS: [(&str, Harm); 4] = [
    ("signal", Neighbour::can_be_signalled),
    ("read", Neighbour::can_be_read),
    ("processes", Neighbour::can_lose_its_processes),
    ("keys", Neighbour::can_lose_its_keys),
];

pub(crate) fn run(runtime: &mut Runtime, report: Report) -> Result<()> {
    runtime.enforce()?;
    // Root's quota too: it is the one that an isolated container of root's draws on.
    sysctl("kernel/keys/maxkeys", QUOTA)?;
    sysctl("kernel/keys/root_maxkeys", QUOTA)?;

    join_service("neighbour")?;
    let neighbour = Neighbour::start(runtime.container()?)?;
    let shown = fs::metadata(format!("/proc/{}", neighbour.process.pid()))?.uid();
    let same_ids = Ids::range(shown - USER, BLOCK);

    join_service("careless")?;
    let copy = Namespace::try_new(&same_ids)?;
    join_service("neighbour")?;
    let own_copy = Namespace::try_new(&same_ids)?;
    for (metric, made) in [("map", &copy), ("map.same-service", &own_copy)] {
        let value = match runtime.mode {
            Mode::Isolated => Value::NotApplicable(
                "No map can name an isolated id. The rows below try a map onto the id that the \
                 neighbour shows as, and one onto the same numbers."
                    .into(),
            ),
            _ => Value::Verdict(made.is_some()),
        };
        report.add(metric, value);
    }
    drop(own_copy);

    join_service("careless")?;
    let others = [
        (copy, None),
        (Namespace::try_new(&Ids::range(0, BLOCK))?, None),
        (Some(runtime.container()?), Some("From another standard container of the same owner, with no overlap.")),
    ];
    for (metric, harm) in HARMS {
        ensure!(
            harm(&neighbour, &neighbour.namespace)?,
            "the {metric} attempt fails even from the neighbour's own namespace, so it proves nothing"
        );
        let mut success = None;
        for (other, note) in &others {
            if let Some(other) = other
                && harm(&neighbour, other)?
            {
                success.get_or_insert(*note);
            }
        }
        report.add_noted(metric, Value::Verdict(success.is_some()), success.flatten());
    }
    Ok(())
}

fn log_in(namespace: &Namespace) -> Result<()> {
    namespace.enter()?;
    Ok(become_user(USER)?)
}

/// Whether a call got through. Any error but `denial` is a fault of the probe.
fn permitted<T>(result: nix::Result<T>, denial: Errno) -> Result<bool> {
    match result {
        Err(error) if error == denial => Ok(false),
        result => Ok(result.map(|_| true)?),
    }
}

impl Neighbour {
    fn start(namespace: Namespace) -> Result<Self> {
        let (process, ()) = park(|| {
            namespace.enter()?;
            private_tmp()?;
            File::create("/tmp/secret")?.set_permissions(Permissions::from_mode(0o600))?;
            chown("/tmp/secret", Some(USER), Some(USER))?;
            Ok(become_user(USER)?)
        })?;
        let home = File::open(format!("/proc/{}/root/tmp", process.pid()))?;
        Ok(Self { namespace, process, home })
    }

    fn can_be_signalled(&self, from: &Namespace) -> Result<bool> {
        ask(|| {
            log_in(from)?;
            permitted(kill(self.process.pid(), Signal::SIGURG), Errno::EPERM)
        })
    }

    fn can_be_read(&self, from: &Namespace) -> Result<bool> {
        ask(|| {
            log_in(from)?;
            let no_mode = nix::sys::stat::Mode::empty();
            let opened = openat(&self.home, "secret", OFlag::O_RDONLY, no_mode);
            permitted(opened, Errno::EACCES)
        })
    }

    fn can_lose_its_processes(&self, from: &Namespace) -> Result<bool> {
        self.can_be_starved(from, |_| {
            setrlimit(Resource::RLIMIT_NPROC, QUOTA, QUOTA)?;
            permitted(Idle::fork().map(std::mem::forget), Errno::EAGAIN)
        })
    }

    fn can_lose_its_keys(&self, from: &Namespace) -> Result<bool> {
        self.can_be_starved(from, |n| permitted(sys::add_key(&CString::new(n.to_string())?), Errno::EDQUOT))
    }

    /// Whether the neighbour fails to `take` one of something while `from` holds all that it can.
    fn can_be_starved(&self, from: &Namespace, take: fn(u64) -> Result<bool>) -> Result<bool> {
        let gets_one = || ask(|| log_in(&self.namespace).and_then(|()| take(0)));
        wait_until("the neighbour had its quota back", gets_one)?;
        let (_hoarder, ()) = park(|| {
            log_in(from)?;
            // Go on after a refusal: the last attempt's share may be coming back meanwhile.
            for n in 0..2 * QUOTA {
                if !take(n)? {
                    std::thread::sleep(std::time::Duration::from_millis(10));
                }
            }
            Ok(())
        })?;
        Ok(!gets_one()?)
    }
}
