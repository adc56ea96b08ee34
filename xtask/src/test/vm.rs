//! Tests of `cargo xtask vm` itself, from outside: every other guest test trusts its verdict.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use anyhow::{Result, ensure};

use super::Tally;
use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::process::Run;
use crate::vm::Guest;

type Test = fn() -> Result<()>;

pub(super) fn on_debians_kernel() -> Result<Tally> {
    Ok(run(&[
        ("the_commands_streams_files_and_status_are_its_own", streams_files_and_status),
        ("a_panic_is_status_125_with_the_console", panic),
        ("a_failed_commands_writes_to_a_share_are_on_the_host", shares),
        ("a_bisection_gets_a_crash_as_bad_and_a_wrong_set_up_as_no_verdict", bisect),
        ("a_hang_is_status_125_and_leaves_no_qemu", hang),
        ("resume_tells_guests_apart_by_what_they_boot", digests),
    ]))
}

pub(super) fn on_the_patched_kernel() -> Result<Tally> {
    Ok(run(&[
        ("programs_run_from_a_share", programs_on_a_share),
        ("the_image_that_kernel_build_names_boots", built_image),
    ]))
}

fn run(tests: &[(&str, Test)]) -> Tally {
    tests.iter().map(|(name, test)| Tally::of(&format!("vm::{name}"), test())).sum()
}

fn vm() -> Result<Command> {
    vm_on("debian-6.12")
}

fn vm_on(kernel: &str) -> Result<Command> {
    let mut vm = Command::new(std::env::current_exe()?);
    vm.args(["vm", "--kernel", kernel]).env("ISONS_PROFILE", "dev");
    Ok(vm)
}

pub(super) fn expect(output: &Output, status: i32, in_stderr: &str) -> Result<()> {
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.code() == Some(status), "expected status {status}, got {}\n{stderr}", output.status);
    ensure!(stderr.contains(in_stderr), "expected {in_stderr:?} in stderr:\n{stderr}");
    Ok(())
}

fn streams_files_and_status() -> Result<()> {
    // Every byte value, and more than the pipes and ports on the way can hold.
    let input: Vec<u8> = (0..1_000_000_u32).map(|index| (index % 251 + index / 251 % 6) as u8).collect();
    let mut stdin = tempfile::tempfile()?;
    stdin.write_all(&input)?;
    stdin.rewind()?;
    let directory = tempfile::tempdir()?;
    let script = directory.path().join("script");
    fs::write(&script, "#!/bin/sh\nsleep 9999 &\ncat\nstat -c 'mode %a' $0 > /dev/stderr\nexit 7\n")?;
    fs::set_permissions(&script, fs::Permissions::from_mode(0o741))?;

    let file = format!("--file={}:/tmp/script", script.display());
    let output = vm()?.args([&file, "--", "/tmp/script"]).stdin(stdin).output()?;
    expect(&output, 7, "mode 741\n")?;
    ensure!(output.stdout == input, "stdout is not the input: it has {} bytes", output.stdout.len());
    Ok(())
}

fn panic() -> Result<()> {
    let output = vm()?.args(["--", "sh", "-c", "echo c > /proc/sysrq-trigger"]).output()?;
    expect(&output, 125, "Kernel panic - not syncing: sysrq triggered crash")?;
    ensure!(output.stdout.is_empty(), "the console leaked to stdout");
    Ok(())
}

/// Each program lands in pages that held the one before. Debian's kernels clear those, so this needs the lab's.
fn programs_on_a_share() -> Result<()> {
    let script = "for round in $(seq 10); do for name in basename dirname echo nproc printenv true tty uname; do
                      /host/$name --version; echo 3 > /proc/sys/vm/drop_caches
                  done; done; echo all ran >&2";
    let output = vm_on("patched")?.args(["--share=/usr/bin:/host:ro", "--", "sh", "-ec", script]).output()?;
    expect(&output, 0, "all ran")
}

fn shares() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let [writable, read_only] = ["a b,c:d", "ro"].map(|name| scratch.path().join(name));
    for directory in [&writable, &read_only] {
        fs::create_dir(directory)?;
        fs::write(directory.join("old"), "from the host")?;
    }
    let script = "cd '/tmp/x y,z:1'; cp /ro/old new; rm old; nproc > cpus; cat /sys/class/dmi/id/sys_vendor > vendor
                  mount -o remount,rw /ro; rm /ro/old; exit 3";
    let output = vm()?
        .arg(format!("--share={}:/tmp/x y,z:1", writable.display()))
        .arg(format!("--share={}:/ro:ro", read_only.display()))
        .args(["--cpus=3", "--qemu", "-smbios", "--qemu", "type=1,manufacturer=a b", "--", "sh", "-c", script])
        .output()?;
    expect(&output, 3, "Read-only file system")?;
    let written = ["new", "cpus", "vendor", "old"].map(|name| fs::read_to_string(writable.join(name)).ok());
    let expected = [Some("from the host"), Some("3\n"), Some("a b\n"), None];
    ensure!(written.each_ref().map(Option::as_deref) == expected, "the share holds {written:?}");
    ensure!(read_only.join("old").exists(), "the guest changed a read-only share");
    Ok(())
}

fn bisect() -> Result<()> {
    let crash = ["--", "sh", "-c", "echo c > /proc/sysrq-trigger"];
    expect(&vm()?.arg("--bisect").args(crash).output()?, 1, "Kernel panic")?;
    expect(&vm()?.args(["--bisect", "--qemu=-device", "--qemu=absent"]).args(crash).output()?, 255, "absent")
}

fn built_image() -> Result<()> {
    let image = Command::new(std::env::current_exe()?).args(["kernel", "build"]).read()?;
    expect(&vm_on(&image)?.args(["--", "sh", "-c", "isons run --isolated -- id >&2"]).output()?, 0, "uid=0")
}

fn digests() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    let mut guest = Guest::new(&Programs::build(Profile::Dev, &[])?, Kernel::debian(6, 12));
    guest.files.push((file.path().into(), "/file".into()));
    let first = guest.digest(&["true"])?;
    fs::write(&file, "")?;
    ensure!(guest.digest(&["true"])? == first, "writing the same bytes made it another guest");

    let mut digests = vec![first, guest.digest(&["false"])?];
    for other in [
        Guest { kernel: Kernel::debian(6, 1), ..guest.clone() },
        Guest { append: "preempt=full".into(), ..guest.clone() },
        Guest { env: [("MODE".into(), "".into())].into(), ..guest.clone() },
    ] {
        digests.push(other.digest(&["true"])?);
    }
    fs::write(&file, "edited")?;
    digests.push(guest.digest(&["true"])?);
    ensure!(BTreeSet::from_iter(&digests).len() == digests.len(), "two guests have one digest: {digests:?}");
    Ok(())
}

fn hang() -> Result<()> {
    let mark = format!("hang={}", std::process::id());
    let output = vm()?.args(["--timeout", "2", "--append", &mark, "--", "sleep", "9999"]).output()?;
    expect(&output, 125, "timed out after 2 seconds")?;
    let mut command_lines =
        fs::read_dir("/proc")?.flatten().flat_map(|process| fs::read(process.path().join("cmdline")));
    ensure!(!command_lines.any(|line| String::from_utf8_lossy(&line).contains(&mark)), "QEMU is still running");
    Ok(())
}
