//! The guest's half of `cargo xtask bench list`: `list-bench HOLDER COUNT...`, with the counts rising.

isons_tests::guest_only!();

use std::error::Error;
use std::ffi::{c_int, c_void};
use std::fs::{self, File};
use std::os::fd::IntoRawFd;
use std::process::Command;
use std::ptr;
use std::time::{Duration, Instant};

use isons_tests::Sysctl;
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, pause};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const FIRST_ID: u32 = 1_000_000;
const COMMANDS: [&[&str]; 2] = [&["list"], &["who", "1000000"]];

fn main() -> Result<()> {
    let mut args = std::env::args().skip(1);
    let holder = args.next().ok_or("no holder is named")?;
    setrlimit(Resource::RLIMIT_NOFILE, 1 << 20, 1 << 20)?;
    let _limits = ["user.max_user_namespaces", "user.max_mnt_namespaces", "kernel.threads-max", "fs.mount-max"]
        .map(|name| Sysctl::set(name, 1_000_000));
    let mut alive = 0;
    let mut before: Option<Vec<f64>> = None;
    for count in args {
        let count: u32 = count.parse()?;
        (alive..count).try_for_each(|number| add_namespace(&holder, number))?;
        alive = count;
        let costs = COMMANDS.iter().map(|args| millions(args, count)).collect::<Result<Vec<_>>>()?;
        print!("{holder:<12}{count:>10}");
        for (column, cost) in costs.iter().enumerate() {
            let growth = before.as_ref().map(|before| format!("x{:.2}", cost / before[column]));
            print!("{cost:>12.0} {:<7}", growth.unwrap_or_default());
        }
        println!();
        before = Some(costs);
    }
    Ok(())
}

/// Makes a mapped namespace that only `holder` keeps alive. A process has a mount namespace too, as a container's does.
fn add_namespace(holder: &str, number: u32) -> Result<()> {
    extern "C" fn exit(_: *mut c_void) -> c_int {
        0
    }
    extern "C" fn sleep(_: *mut c_void) -> c_int {
        loop {
            pause();
        }
    }
    let flags = libc::CLONE_NEWUSER | libc::CLONE_FILES | libc::CLONE_VM | libc::SIGCHLD;
    let (body, flags): (extern "C" fn(_) -> _, _) =
        if holder == "process" { (sleep, flags | libc::CLONE_NEWNS) } else { (exit, flags) };
    let stack = vec![0_u128; 256].leak().as_mut_ptr_range().end;
    // SAFETY: the child only sleeps or exits, and its stack is never freed.
    let pid = Pid::from_raw(Errno::result(unsafe { libc::clone(body, stack.cast(), flags, ptr::null_mut()) })?);
    for map in ["uid_map", "gid_map"] {
        fs::write(format!("/proc/{pid}/{map}"), format!("0 {} 1000", FIRST_ID + number * 1000))?;
    }
    let link = format!("/proc/{pid}/ns/user");
    match holder {
        "process" => return Ok(()),
        "descriptor" => _ = File::open(link)?.into_raw_fd(),
        "mount" => {
            let target = format!("/tmp/{number}");
            File::create(&target)?;
            mount(Some(link.as_str()), target.as_str(), None::<&str>, MsFlags::MS_BIND, None::<&str>)?;
        }
        _ => return Err(format!("{holder} holds no namespace").into()),
    }
    waitpid(pid, None)?;
    Ok(())
}

/// Under `--icount` a nanosecond is an instruction.
fn millions(args: &[&str], count: u32) -> Result<f64> {
    // What the kernel frees late is not this command's cost.
    std::thread::sleep(Duration::from_secs(1));
    let output = tempfile::NamedTempFile::new()?;
    let start = Instant::now();
    let status = Command::new("isons").args(args).stdout(output.reopen()?).status()?;
    let cost = start.elapsed().as_secs_f64() * 1e3;
    let text = fs::read_to_string(output.path())?;
    let (pattern, expected) = match args {
        ["list"] => (":1000 ", 2 * count),
        _ => ("is held by namespace", 2),
    };
    let found = text.matches(pattern).count();
    if !status.success() || found != expected as usize {
        return Err(format!("`isons {}` ended with {status}, and found {found} of {expected}", args.join(" ")).into());
    }
    Ok(cost)
}
