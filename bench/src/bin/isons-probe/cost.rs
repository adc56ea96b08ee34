//! Instructions and bytes. Under `--icount`, the guest's clock counts instructions.

use std::ffi::CStr;
use std::fs::{self, File};
use std::hint::black_box;
use std::io::Write;
use std::num::NonZeroU64;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use isons_probe::{Mode, Samples, Value};
use nix::fcntl::{OFlag, open};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use nix::sys::stat::{self, stat};
use nix::unistd::{chown, getuid, sethostname};

use crate::namespace::{Idle, Ids, Namespace, become_user, private_tmp};
use crate::process::{ask, park};
use crate::runtime::Runtime;
use crate::{Report, btf, programs, sys};

const SAMPLES: usize = 5;
/// Calls in one sample.
const CALLS: u32 = 2_000;
/// Forks in one sample: enough to span several RCU grace periods, so that late freeing counts.
const FORKS: u32 = 100;
/// Map writes in one sample.
const WRITES: usize = 21;
const FILE: &CStr = c"/tmp/probed";
/// Ids in each namespace: few enough that 100,000 fit, with room to make more.
const SIZE: u32 = 32_768;
/// Namespaces in one sample of memory.
const BATCH: u32 = 3_000;

/// Hands out ranges that nobody has had, since a dead namespace keeps its claim for a while.
struct NamespaceFactory<'a> {
    runtime: &'a Runtime,
    ranges_taken: u32,
}

impl NamespaceFactory<'_> {
    fn next_ids(&mut self) -> Ids {
        // Stepping by a prime scatters the ranges, so that new ones land among the live ones.
        const SLOTS: u64 = (u32::MAX / SIZE - 2) as u64;
        let slot = u64::from(self.ranges_taken) * 40_507 % SLOTS;
        self.ranges_taken += 1;
        self.runtime.ids((2 + slot as u32) * SIZE, SIZE)
    }

    fn make_and_end(&mut self) -> Result<()> {
        let child = Idle::in_namespace(&self.next_ids())?;
        child.map(drop).context("unused ids were refused")
    }

    /// The write to `uid_map` alone, where the modes differ. It is short, so each write is timed by
    /// itself and a median drops those that a timer tick fell into.
    fn write_map(&mut self) -> Result<Value> {
        if self.runtime.mode == Mode::Isolated {
            return Ok(Value::NotApplicable("An isolated namespace needs no map.".into()));
        }
        let mut write = || {
            let Ids::Mapped(text) = self.next_ids() else { bail!("the mode writes no maps") };
            let child = Idle::unmapped()?;
            let mut file = child.open("uid_map")?;
            let start = Instant::now();
            file.write_all(text.as_bytes())?;
            Ok(start.elapsed().as_nanos() as f64)
        };
        repeat(|| {
            let writes: Result<_> = (0..WRITES).map(|_| write()).collect();
            Ok(Samples::new(writes?).context("no writes")?.median)
        })
    }

    /// Another process holds the namespaces, or each fork would have to copy their descriptors.
    fn add_alive(&mut self, count: u32) -> Result<()> {
        let (holder, taken) = park(|| {
            for _ in 0..count {
                Namespace::new(&self.next_ids())?.keep();
            }
            Ok(self.ranges_taken)
        })?;
        holder.abandon();
        self.ranges_taken = taken;
        Ok(())
    }
}

pub(crate) fn run(runtime: &mut Runtime, report: Report, levels: &[u32]) -> Result<()> {
    check_clock()?;
    let before = kernel_bytes()?;
    runtime.enforce()?;
    let fixed = (kernel_bytes()? - before).max(0.0);
    report.add("bytes.fixed", Value::Count(fixed as u64));

    let note =
        (runtime.mode == Mode::Ranges).then_some("Without `isons range alloc`, which runs once in a container's life.");
    let mut factory = NamespaceFactory { runtime, ranges_taken: 0 };
    let mut alive = 0;
    let mut bytes = Vec::new();
    for &level in levels {
        while alive < level {
            let count = BATCH.min(level - alive);
            let before = kernel_bytes()?;
            factory.add_alive(count)?;
            if count == BATCH {
                bytes.push((kernel_bytes()? - before) / f64::from(BATCH));
            }
            alive += count;
        }
        let make = sample(FORKS, || factory.make_and_end())?;
        report.add_noted(format!("make.{level}"), make, note);
    }
    if let Some(bytes) = Samples::new(bytes) {
        report.add("bytes.namespace", Value::Samples(bytes));
    }

    report.add("unmapped", sample(FORKS, || Ok(Idle::unmapped().map(drop)?))?);
    report.add("write", factory.write_map()?);

    measure_calls(report)?;
    measure_inside(report, "inside", &Namespace::new(&factory.next_ids())?)?;
    if runtime.mode == Mode::Isolated {
        measure_inside(report, "mixed", &Namespace::new(&Ids::Mixed(format!("0 {SIZE} 1")))?)?;
    }
    for (name, size) in btf::struct_sizes(&["cred", "inode", "user_namespace"])? {
        report.add(format!("struct.{name}"), Value::Count(size.into()));
    }
    if matches!(runtime.mode, Mode::GuardStrict | Mode::GuardCompatible) {
        programs::profile(report, "make", FORKS, || factory.make_and_end())?;
        programs::profile(report, "sethostname", CALLS, || Ok(sethostname("probe")?))?;
    }
    Ok(())
}

fn measure_calls(report: Report) -> Result<()> {
    fs::write(FILE.to_str()?, "")?;
    type Call<'a> = &'a dyn Fn() -> nix::Result<()>;
    let calls: [(&str, u32, Call<'_>); 6] = [
        ("getuid", CALLS, &|| {
            black_box(getuid());
            Ok(())
        }),
        ("stat", CALLS, &|| stat(FILE).map(drop)),
        ("open", CALLS, &|| open(FILE, OFlag::O_RDONLY, stat::Mode::empty()).map(drop)),
        ("sethostname", CALLS, &|| sethostname("probe")),
        ("fork", FORKS, &|| Idle::fork().map(drop)),
        ("socket", CALLS, &|| socket(AddressFamily::Inet, SockType::Datagram, SockFlag::empty(), None).map(drop)),
    ];
    for (name, repeats, call) in calls {
        quiesce();
        report.add(format!("call.{name}"), sample(repeats, || Ok(call()?))?);
    }
    Ok(())
}

/// `stat` and `open` on a private file of one's own, which translate and compare its ids. They are measured for the
/// container's root and for uid 1, since a mixed namespace maps the one and isolates the other.
fn measure_inside(report: Report, prefix: &str, container: &Namespace) -> Result<()> {
    for (suffix, id) in [("", 0), (".user", 1)] {
        let [stats, opens] = ask(|| {
            container.enter()?;
            private_tmp()?;
            File::options().write(true).create_new(true).mode(0o600).open(FILE.to_str()?)?;
            chown(FILE, Some(id.into()), Some(id.into()))?;
            become_user(id)?;
            quiesce();
            let stats = sample(CALLS, || Ok(stat(FILE).map(drop)?))?;
            quiesce();
            Ok([stats, sample(CALLS, || Ok(open(FILE, OFlag::O_RDONLY, stat::Mode::empty()).map(drop)?))?])
        })?;
        report.add(format!("{prefix}.stat{suffix}"), stats);
        report.add(format!("{prefix}.open{suffix}"), opens);
    }
    Ok(())
}

/// Instructions for each call of `work`.
fn sample(repeats: u32, mut work: impl FnMut() -> Result<()>) -> Result<Value> {
    repeat(|| {
        let start = Instant::now();
        for _ in 0..repeats {
            work()?;
        }
        Ok(start.elapsed().as_nanos() as f64 / f64::from(repeats))
    })
}

/// The samples follow a warm-up and each other without a pause, so each inherits as much deferred
/// work as it leaves.
fn repeat(mut batch: impl FnMut() -> Result<f64>) -> Result<Value> {
    batch()?;
    let samples: Result<_> = (0..SAMPLES).map(|_| batch()).collect();
    Ok(Value::Samples(Samples::new(samples?).context("no samples")?))
}

fn check_clock() -> Result<()> {
    const ROUNDS: NonZeroU64 = NonZeroU64::new(10_000_000).expect("not zero");
    quiesce();
    let start = Instant::now();
    sys::spin(ROUNDS);
    let ratio = start.elapsed().as_nanos() as f64 / (2 * ROUNDS.get()) as f64;
    ensure!((ratio - 1.0).abs() < 0.01, "an instruction takes {ratio:.3} ns and not 1: boot the guest with --icount");
    Ok(())
}

/// Lets deferred work finish; `kfree_rcu` waits up to five seconds. Idle time is not emulated.
fn quiesce() {
    std::thread::sleep(Duration::from_secs(6));
}

/// The kernel's dynamic memory, without the caches that it can drop.
fn kernel_bytes() -> Result<f64> {
    crate::runtime::sysctl("vm/drop_caches", 2)?;
    quiesce();
    let meminfo = fs::read_to_string("/proc/meminfo")?;
    let field = |name: &str| -> Result<f64> {
        let line = meminfo.lines().find_map(|line| line.strip_prefix(name));
        let kib = line.with_context(|| format!("/proc/meminfo lacks {name}"))?;
        Ok(kib.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
    };
    Ok(field("Slab:")? + field("VmallocUsed:")? + field("Percpu:")?)
}
