//! `isons shift` against `chown -R`, on a scratch tree on this machine's own file system.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::timing::{median, time};
use crate::cargo::{self, Profile, Programs};
use crate::process::{jobs, privileged};

const FILES: usize = 200_000;
const FILES_PER_DIRECTORY: usize = 100;
const ROUNDS: usize = 5;
/// The second overlaps the host's ids, so that every change has to wait for its record.
const TARGETS: [&str; 2] = ["foreign", "1000000:1000000000"];

#[derive(clap::Args)]
pub(super) struct Args {
    /// Measure this binary, in place of a new build
    #[arg(long, value_name = "FILE")]
    isons: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let isons = match args.isons {
        Some(isons) => isons,
        None => Programs::build(Profile::from_env()?, &[])?.get("isons")?.into(),
    };
    if !nix::unistd::geteuid().is_root() {
        let mut again = privileged("env")?;
        again.arg(std::env::current_exe()?).args(["bench", "shift", "--isons"]).arg(isons);
        ensure!(again.status()?.success(), "the benchmark failed");
        return Ok(());
    }

    let scratch = tempfile::tempdir_in(cargo::workspace().join("target"))?;
    let (tree, small) = (scratch.path().join("tree"), scratch.path().join("small"));
    populate(&tree, FILES)?;
    populate(&small, FILES / 10)?;
    let shift = |tree: &Path, to: &str| {
        let mut command = Command::new(&isons);
        command.arg("--root").arg(scratch.path()).arg("shift").arg(tree).args(["--from", "host", "--to", to]);
        command
    };
    // Neither command is to pay for what the other has left to be written.
    let timed =
        |command: &mut Command| time(Command::new("sync").arg("--file-system").arg(&tree)).and_then(|_| time(command));

    println!("median of {ROUNDS} alternating runs on {FILES} files, with {} cores", jobs());
    for to in TARGETS {
        let (mut shift_times, mut chown_times) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            // The record of the last round would have the tree's attributes read, as a first shift does not.
            let _ = fs::remove_dir_all(scratch.path().join("var"));
            let (seconds, said) = timed(&mut shift(&tree, to))?;
            let inodes = FILES + FILES / FILES_PER_DIRECTORY + 1;
            ensure!(said == format!("shifted {inodes} of {inodes} files"), "the shift was incomplete: {said}");
            shift_times.push(seconds);
            chown_times.push(timed(Command::new("chown").args(["-R", "0:0"]).arg(&tree))?.0);
        }
        let [ours, chown] = [shift_times, chown_times].map(median);
        println!("to {to}: chown -R {chown:.2} s, isons shift {ours:.2} s, ratio {:.2}", ours / chown);
    }
    let few = peak_kib(&mut shift(&small, TARGETS[1]))?;
    let many = peak_kib(&mut shift(&tree, TARGETS[1]))?;
    println!("peak memory: {few} KiB for {} files, {many} KiB for {FILES}", FILES / 10);
    Ok(())
}

fn populate(tree: &Path, files: usize) -> Result<()> {
    for number in 0..files / FILES_PER_DIRECTORY {
        let directory = tree.join(number.to_string());
        fs::create_dir_all(&directory)?;
        (0..FILES_PER_DIRECTORY).try_for_each(|file| File::create(directory.join(file.to_string())).map(drop))?;
    }
    Ok(())
}

/// The last high-water mark that /proc showed before the command ended.
fn peak_kib(command: &mut Command) -> Result<u64> {
    let mut child = command.stdout(Stdio::null()).spawn()?;
    let path = format!("/proc/{}/status", child.id());
    let read = || {
        std::thread::sleep(Duration::from_millis(2));
        let status = fs::read_to_string(&path).ok()?;
        status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()
    };
    let peak = std::iter::from_fn(read).last();
    ensure!(child.wait()?.success(), "the shift failed");
    peak.context("the shift ended before its memory could be read")
}
