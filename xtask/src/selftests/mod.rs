//! Builds the kernel's selftests from the patched source, and runs them in guests.

mod comparison;
mod report;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use self::comparison::FAIL_IN_A_CONTAINER;
use self::report::{Report, Verdict};
use crate::cache;
use crate::cargo::{Profile, Programs};
use crate::kernel::build::{self, OBJECTS};
use crate::kernel::source::Source;
use crate::kernel::{Kernel, Linux};
use crate::process::{self, Run};
use crate::test::Tally;
use crate::vm::Guest;

const SELFTESTS: &str = "tools/testing/selftests";
/// The collections that the patches add.
const OURS: [&str; 2] = ["exclusive_userns", "userns"];
/// The kernel's own collections that come closest to what the series changes.
const THEIRS: [&str; 8] = [
    "capabilities",
    "clone3",
    "filesystems/nsfs",
    "filesystems/statmount",
    "mount",
    "mount_setattr",
    "namespaces",
    "pidfd",
];
/// Programs that tests run, and that are not tests.
const HELPERS: [&str; 2] = ["pidfd_exec_helper", "validate_cap"];
/// The lab's kernels have these, but start only the last by default.
const SECURITY_MODULES: &str = "tomoyo,safesetid,bpf";

/// Runs each argument `TRIES:PROGRAM` in its own directory, where it looks for its helpers. A line of its own opens each
/// try's output, and another gives its status.
const RUNNER: &str = r#"
    for argument; do
        p=${argument#*:}
        for _ in $(seq "${argument%%:*}"); do
            echo "@run $p"; cd "/selftests/${p%/*}"; timeout 900 "./${p##*/}" 2>&1; status=$?
            echo "@status $status"; [ $status = 0 ] && break
        done
    done; true"#;
/// Copies the guest's programs to a tree, and runs the other arguments there under the `isons run` option `$1`.
const CONTAIN: &str = r#"
    mkdir -p /srv/root/tmp /srv/root/mnt; chmod 700 /srv; chmod 1777 /srv/root/tmp; cp -a /bin /etc /lib* /sbin /selftests /usr /srv/root
    isons range alloc wide --size 100000000 > /dev/null
    mode=$1; shift; exec isons run "$mode" --rootfs /srv/root -- "$@""#;

/// Runs the series' selftests. The lab's kernel has all that they need, so a skip is a failure.
pub(crate) fn series_passes(kernel: Kernel) -> Result<Tally> {
    let mut tally = Tally::default();
    for (program, report) in run(&OURS, kernel, &[])? {
        for (verdict, name) in &report.results {
            let result = if *verdict == Verdict::Passed { Ok(()) } else { Err(anyhow!("{verdict:?}")) };
            tally += Tally::of(&format!("{program}::{name}"), result);
        }
        let all_passed = report.results.iter().all(|(verdict, _)| *verdict == Verdict::Passed);
        if !all_passed {
            println!("{}", report.output);
        } else if report.status != Some(0) || report.results.is_empty() {
            tally += Tally::of(&program, Err(anyhow!("it ended early\n{}", report.output)));
        }
    }
    Ok(tally)
}

/// Runs the kernel's own selftests with and without the series. Each program must fare the same on both.
pub(crate) fn others_are_unchanged() -> Result<Tally> {
    let base = run(&THEIRS, Kernel::Base, &[])?;
    let patched = run(&THEIRS, Kernel::Patched, &[])?;
    Ok(comparison::compare([("base", base), ("patched", patched)], &[]))
}

/// Runs the kernel's own selftests in a classic container and in an isolated one. Each must fare the same in both.
pub(crate) fn others_fare_alike_inside() -> Result<Tally> {
    let inside = |mode| run(&THEIRS, Kernel::Patched, &["sh", "-ec", CONTAIN, "sh", mode]);
    let classic = inside("--range=wide")?;
    let isolated = inside("--isolated")?;
    Ok(comparison::compare([("classic", classic), ("isolated", isolated)], FAIL_IN_A_CONTAINER))
}

/// `wrapper` is a command that runs its arguments.
fn run(collections: &[&str], kernel: Kernel, wrapper: &[&str]) -> Result<BTreeMap<String, Report>> {
    let linux = if kernel == Kernel::PatchedLongTerm { Linux::LongTerm } else { Linux::Main };
    let built = build(linux, collections)?;
    let mut guest = Guest::new(&Programs::build(Profile::Dev, &[])?, kernel);
    guest.append = format!("lsm={SECURITY_MODULES}");
    // The tests of idmapped mounts make themselves a disk.
    guest.files.push(("/sbin/mke2fs".into(), "/usr/local/bin/mkfs.ext4".into()));
    let mut tests = Vec::new();
    for collection in collections {
        for entry in fs::read_dir(built.join(collection))? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if entry.metadata()?.permissions().mode() & 0o111 != 0 {
                guest.files.push((entry.path(), Path::new("/selftests").join(collection).join(&name)));
                tests.extend((!HELPERS.contains(&name.as_str())).then(|| format!("{collection}/{name}")));
            }
        }
    }
    tests.sort();
    eprintln!("Running {} selftest programs on {}", tests.len(), guest.kernel);
    let arguments = Vec::from_iter(tests.iter().map(|test| format!("{}:{test}", comparison::tries(test))));
    let mut command = [wrapper, &["sh", "-c", RUNNER, "sh"]].concat();
    command.extend(arguments.iter().map(String::as_str));
    let reports = report::parse(&guest.read(&command)?);
    ensure!(!tests.is_empty() && reports.keys().eq(&tests), "not every selftest program ran");
    Ok(reports)
}

/// A directory with a subdirectory of programs for each of `collections`.
fn build(linux: Linux, collections: &[&str]) -> Result<PathBuf> {
    let source = Source::open(linux)?;
    let tree = source.series_tree()?;
    let inputs = [SELFTESTS, "include/uapi"].map(|path| format!("{tree}:{path}"));
    let key = cache::key([source.git().arg("rev-parse").args(inputs).read()?, collections.join(" ")]);
    cache::entry("selftests", &key, |entry| {
        let checkout = source.checkout("patched", &tree)?;
        build::make(&checkout).arg("headers").step("Exporting the kernel's headers")?;
        for collection in collections {
            crate::setup::need(&[crate::setup::Need::KERNEL_CHECKS])?;
            let output = entry.join(collection);
            fs::create_dir_all(&output)?;
            process::tethered("make")
                .arg(format!("OUTPUT={}", output.display()))
                .arg(format!(
                    "KHDR_INCLUDES=-isystem {}{OBJECTS}/usr/include",
                    "../".repeat(collection.split('/').count() + 3)
                ))
                .env_remove("MAKEFLAGS")
                .env_remove("ARCH")
                .env_remove("CROSS_COMPILE")
                .current_dir(checkout.path.join(SELFTESTS).join(collection))
                .read()
                .with_context(|| format!("cannot build the {collection} selftests"))?;
        }
        Ok(())
    })
}
