//! The guest's half of `cargo xtask bench subid`. It works in the copy of Debian, for its `getsubids`.

isons_tests::guest_only!();

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::chroot;
use std::process::{Command, Stdio};
use std::time::Instant;

use nix::sys::resource::{UsageWho, getrusage};

const TREE: &str = "/srv/trixie";
const FIRST_UID: u32 = 70_000;
const FIRST_SUBORDINATE: u32 = 2_000_000;

/// How many entries, how many of their owners have an account, and the order of the lines.
const CASES: [(u32, u32, &str); 5] = [
    (10_000, 10_000, "shuffled"),
    (100_000, 1, "rising"),
    (100_000, 100_000, "rising"),
    (100_000, 100_000, "shuffled"),
    (1_000_000, 1_000_000, "shuffled"),
];

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    isons_tests::sh(&format!(
        "mount -t tmpfs tmpfs {TREE}/opt; cp $(which isons) {TREE}/opt; mount --bind /dev {TREE}/dev"
    ))
    .ok();
    chroot(TREE)?;
    std::env::set_current_dir("/")?;
    println!("  entries  accounts  order     getsubids  list USER  ratio      check  ratio  check's peak");
    // In rising order, since the peak that the kernel reports is that of all children so far.
    for (entries, accounts, order) in CASES {
        let last = format!("user{}", entries - 1);
        // Only 65,535 full blocks exist. Beyond that the entries are smaller, and `check` reports each.
        let size = 4_000_000_000 / entries;
        let (status, says) = if size < 65_536 { (1, " faults") } else { (0, "") };
        let subid = |n: u32| format!("user{n}:{}:{size}", FIRST_SUBORDINATE + n * size);
        let users = entries - accounts..entries;
        let mut owners: Vec<_> = (0..entries).collect();
        if order == "shuffled" {
            fastrand::Rng::with_seed(1).shuffle(&mut owners);
        }
        write_lines("/etc/subuid", owners.into_iter().map(subid))?;
        fs::copy("/etc/subuid", "/etc/subgid")?;
        write_lines("/etc/passwd", users.clone().map(|n| format!("user{n}:x:{0}:{0}::/:/bin/sh", FIRST_UID + n)))?;
        write_lines("/etc/group", users.map(|n| format!("user{n}:x:{}:", FIRST_UID + n)))?;

        let list = millions(&["/opt/isons", "subid", "list", &last], 0, &last)?;
        let check = millions(&["/opt/isons", "subid", "check"], status, says)?;
        let peak = getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() / 1024;
        let shadow = millions(&["getsubids", &last], 0, &last)?;
        let (list_ratio, check_ratio) = (list / shadow, check / shadow);
        println!(
            "{entries:9} {accounts:9}  {order:8} {shadow:10.0} {list:10.0} {list_ratio:6.2} {check:10.0} {check_ratio:6.2} {peak:9} MiB"
        );
    }
    Ok(())
}

fn write_lines(path: &str, mut lines: impl Iterator<Item = String>) -> io::Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    lines.try_for_each(|line| writeln!(file, "{line}"))?;
    file.into_inner()?.sync_all()
}

/// Millions of instructions, since under `-icount` each takes a nanosecond. A first run loads the program.
fn millions(words: &[&str], status: i32, says: &str) -> Result<f64> {
    Command::new(words[0]).arg("--help").stdout(Stdio::null()).stderr(Stdio::null()).status()?;
    let start = Instant::now();
    let output = Command::new(words[0]).args(&words[1..]).output()?;
    let elapsed = start.elapsed();
    if output.status.code() != Some(status) || !String::from_utf8_lossy(&output.stdout).contains(says) {
        return Err(
            format!("{words:?} ended with {}: {}", output.status, String::from_utf8_lossy(&output.stderr)).into()
        );
    }
    Ok(elapsed.as_secs_f64() * 1e3)
}
