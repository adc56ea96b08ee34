//! `cargo xtask vm`, and the guests that the other tasks boot.

mod console;
mod foreign;
mod guest;
pub(crate) mod initramfs;
mod monitor;
mod programs;
pub(crate) mod qemu;
pub(crate) mod rootfs;
pub(crate) mod share;
mod trace;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::ArgPredicate;

pub(crate) use self::guest::{DEFAULT_CPUS, Guest};
use self::monitor::{GuestFault, Input, Streams};
pub(crate) use self::rootfs::{Engines, Rootfs};
use self::share::Share;
use crate::arch::Arch;
use crate::cargo::Profile;
use crate::kernel::build::{DidNotBuild, Own};
use crate::kernel::{Kernel, config};
use crate::process::Run;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cargo xtask vm -- isons run --isolated -- id\n  \
                        cargo xtask vm --kernel debian-6.12 --rootfs debian")]
pub(crate) struct Args {
    /// patched, base, debug (KASAN and lockdep), debian-VERSION[-rt] as in debian-6.12 or debian-latest, or a bzImage
    #[arg(long, default_value = "patched")]
    kernel: Kernel,

    /// The machine to emulate
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,

    /// Build this kernel tree as it stands, in place of Debian's source and the series
    #[arg(long, value_name = "DIR")]
    source: Option<PathBuf>,

    /// Lay this fragment over the lab's kernel config. With this or --source, the guest can load the build's modules
    #[arg(long, value_name = "FILE")]
    config: Vec<PathBuf>,

    /// The guest's root file system
    #[arg(long, value_enum, default_value_t, default_value_if("engines", ArgPredicate::IsPresent, "debian"))]
    rootfs: Rootfs,

    /// The Debian guest's container engines. This implies --rootfs debian [default: stable]
    #[arg(long, value_enum)]
    engines: Option<Engines>,

    /// Mount an untouched copy of Debian at /srv/trixie, for booting as a container
    #[arg(long)]
    tree: bool,

    /// Copy a file or directory into the guest, keeping the mode of each file
    #[arg(long, value_name = "HOST:GUEST", value_parser = parse_file)]
    file: Vec<(PathBuf, PathBuf)>,

    /// Mount a directory of the host in the guest, read-only with :ro
    #[arg(long, value_name = "HOST:GUEST[:ro]")]
    share: Vec<Share>,

    /// Add to the kernel's command line
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    append: Vec<String>,

    /// The guest's memory [default: 1024, or 2048 with --rootfs debian]
    #[arg(long, value_name = "MIB", value_parser = clap::value_parser!(u32).range(128..))]
    memory: Option<u32>,

    /// The number of CPUs
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CPUS, conflicts_with = "icount")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    cpus: u8,

    /// Run emulated CPUs at the same time, not in turns. A kernel that patches its code under load can then crash
    #[arg(long, conflicts_with = "icount")]
    parallel: bool,

    /// Add one argument to QEMU's command line
    #[arg(long, value_name = "ARG", allow_hyphen_values = true)]
    qemu: Vec<OsString>,

    /// Fail after this long [default: 1800, or never with a terminal or --gdb]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..))]
    timeout: Option<u64>,

    /// Wait for gdb on port 1234 before the first instruction
    #[arg(long)]
    gdb: bool,

    /// Use one emulated CPU on which a nanosecond is one instruction
    #[arg(long)]
    icount: bool,

    /// End as `git bisect run` expects: 1 if CMD or the kernel fails, and 125 if the kernel does not build
    #[arg(long, requires = "command")]
    bisect: bool,

    /// The command to run as root [default: a shell]
    #[arg(last = true, value_name = "CMD")]
    command: Vec<String>,
}

/// Splits `HOST:GUEST`.
pub(crate) fn parse_file(text: &str) -> Result<(PathBuf, PathBuf), String> {
    match text.rfind(":/") {
        Some(colon @ 1..) if !text.ends_with('/') => Ok((text[..colon].into(), text[colon + 1..].into())),
        _ => {
            Err("expected HOST:GUEST, where GUEST is the full path of the copy, as in notes.txt:/tmp/notes.txt".into())
        }
    }
}

/// Returns the command's exit status.
pub(crate) fn run(args: Args) -> Result<u8> {
    if !args.bisect {
        return boot(args);
    }
    let (good, bad, skip, abort) = (0, 1, 125, 255);
    Ok(boot(args).map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            match () {
                () if error.is::<GuestFault>() => bad,
                () if error.is::<DidNotBuild>() => skip,
                () => abort,
            }
        },
        |status| if status == 0 { good } else { bad },
    ))
}

fn boot(args: Args) -> Result<u8> {
    ensure!(args.engines.is_none() || args.rootfs == Rootfs::Debian, "only --rootfs debian has container engines");
    let input = match (io::stdin().is_terminal(), args.command.is_empty()) {
        (true, true) => Input::Terminal,
        (true, false) => Input::None,
        (false, _) => Input::Stdin,
    };
    let attended = input == Input::Terminal || args.gdb;
    let default_timeout = if attended { u32::MAX.into() } else { guest::DEFAULT_TIMEOUT_SECONDS };
    let config = args.config.iter().map(|path| config::read_fragment(path)).collect::<Result<_>>()?;
    let mut guest = Guest {
        own: Own { tree: args.source, config },
        rootfs: args.rootfs,
        engines: args.engines.unwrap_or_default(),
        tree: args.tree,
        files: args.file,
        shares: args.share,
        append: args.append.join(" "),
        memory_mib: args.memory,
        cpus: args.cpus,
        parallel: args.parallel,
        qemu_args: args.qemu,
        timeout: Duration::from_secs(args.timeout.unwrap_or(default_timeout)),
        icount: args.icount,
        gdb: args.gdb,
        ..Guest::new(&programs::build(args.arch, Profile::from_env()?)?, args.kernel)
    };
    if let (Input::Terminal, Ok(term)) = (input, std::env::var("TERM")) {
        guest.env.insert("TERM".into(), term);
    }
    let command = if args.command.is_empty() { shell(args.rootfs, input)? } else { args.command };
    guest.run_with(&command, Streams { input, stdout: &mut io::stdout(), stderr: &mut io::stderr() })
}

fn shell(rootfs: Rootfs, input: Input) -> Result<Vec<String>> {
    let shell = if rootfs == Rootfs::Debian { "bash" } else { "sh" };
    if input != Input::Terminal {
        return Ok(vec![shell.into()]);
    }
    // QEMU does not tell the guest the size of the terminal.
    let size = Command::new("stty").arg("size").stdin(Stdio::inherit()).read()?;
    let (rows, columns) = size.split_once(' ').context("cannot get the size of the terminal")?;
    Ok(vec!["sh".into(), "-c".into(), format!("stty rows {rows} cols {columns}; exec {shell}")])
}
