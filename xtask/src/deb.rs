//! `cargo xtask deb`: the Debian package.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::arch::Arch;
use crate::cargo::{self, Profile, Programs};
use crate::cross;
use crate::process::Run;
use crate::setup::{self, Need};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The field is required. The project has no address, and this domain is reserved for such cases.
const MAINTAINER: &str = "The isons authors <isons@isons.invalid>";
const SCRIPTS: [&str; 3] = ["postinst", "prerm", "postrm"];
/// The start of 2026. The tests' package has this date, so that a commit alone does not make it another.
const FIXED_DATE: &str = "1767225600";
const DOC: &str = "usr/share/doc/isons";

/// Files and directories of the checkout, and where each goes in the package.
const FILES: [(&str, &str); 12] = [
    ("packaging/debian/default", "etc/default/isons"),
    ("packaging/systemd", "usr/lib/systemd/system"),
    ("packaging/debian/preset", "usr/lib/systemd/system-preset/90-isons.preset"),
    ("packaging/debian/copyright", "usr/share/doc/isons/copyright"),
    ("packaging/debian/lintian-overrides", "usr/share/lintian/overrides/isons"),
    ("LICENSE-MIT", "usr/share/doc/isons/LICENSE-MIT"),
    ("CHANGELOG.md", "usr/share/doc/isons/CHANGELOG.md"),
    ("SECURITY.md", "usr/share/doc/isons/SECURITY.md"),
    ("docs", "usr/share/doc/isons/manual"),
    ("packaging/policies", "usr/share/doc/isons/examples/policies"),
    ("packaging/prometheus", "usr/share/doc/isons/examples/prometheus"),
    ("packaging/ansible", "usr/share/doc/isons/examples/ansible"),
];

pub(crate) fn run(arch: Arch) -> Result<PathBuf> {
    let programs = Programs::build_targets(arch, Profile::from_env()?, [])?;
    let directory = cargo::target_directory()?.join("debian");
    // So that isons_*.deb is one file.
    if directory.exists() {
        fs::remove_dir_all(&directory)?;
    }
    // Dates come from the last commit, so that building twice gives the same bytes.
    let git = Command::new("git").current_dir(cargo::workspace()).args(["log", "-1", "--format=%ct"]).read();
    build(&programs, &directory, &std::env::var("SOURCE_DATE_EPOCH").or(git).unwrap_or(FIXED_DATE.into()))
}

/// The package of `programs` for a test. It lies beside them, so it is never taken for the released one.
pub(crate) fn for_tests(programs: &Programs) -> Result<PathBuf> {
    build(programs, &programs.get("isons")?.with_file_name("debian"), FIXED_DATE)
}

/// lintian finds no error in the package.
pub(crate) fn lintian() -> Result<()> {
    setup::need(&[Need::LINTIAN])?;
    let package = for_tests(&Programs::build(Profile::Dev, &[])?)?;
    Command::new("lintian").args(["--allow-root", "--fail-on", "error"]).arg(package).read().map(drop)
}

fn build(programs: &Programs, directory: &Path, epoch: &str) -> Result<PathBuf> {
    setup::need(&[Need::PACKAGE])?;
    let scratch = tempfile::tempdir()?;
    let tree = scratch.path().join("debian/isons");
    add_files(programs, &tree, epoch)?;
    let architecture = programs.arch.debian();
    add_control(scratch.path(), &tree, programs.arch)?;

    Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(&tree).read()?;
    fs::create_dir_all(directory)?;
    let package = directory.join(format!("isons_{VERSION}_{architecture}.deb"));
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.env("SOURCE_DATE_EPOCH", epoch).args(["--root-owner-group", "-Zgzip", "-z6", "--build"]);
    let draft = tempfile::tempdir_in(directory)?;
    dpkg.arg(tree).arg(draft.path().join("deb")).read()?;
    fs::rename(draft.path().join("deb"), &package)?;
    Ok(package)
}

fn add_files(programs: &Programs, tree: &Path, epoch: &str) -> Result<()> {
    for directory in ["DEBIAN", "etc/isons", "usr/bin"] {
        fs::create_dir_all(tree.join(directory))?;
    }
    for (from, to) in FILES {
        let to = tree.join(to);
        fs::create_dir_all(to.parent().unwrap_or(tree))?;
        Command::new("cp").args(["-R", "--dereference"]).arg(cargo::workspace().join(from)).arg(to).read()?;
    }
    for name in ["isons", "isons-oci"] {
        let mut strip = Command::new(programs.arch.tool("strip"));
        strip.args(["--remove-section=.comment", "-o"]).arg(tree.join("usr/bin").join(name));
        strip.arg(programs.get(name)?).read()?;
    }

    let share = tree.join("usr/share");
    // The manual pages and completions come from a build that runs here.
    let native = programs.arch.is_foreign().then(|| Programs::build(Profile::Dev, &[])).transpose()?;
    Command::new(native.as_ref().unwrap_or(programs).get("isons")?).arg("generate").arg(&share).read()?;
    // Debian's zsh looks here for what packages bring.
    fs::rename(share.join("zsh/site-functions"), share.join("zsh/vendor-completions"))?;

    let date = Command::new("date").args(["--utc", "--rfc-email", &format!("--date=@{epoch}")]).read()?;
    let changelog = tree.join(DOC).join("changelog");
    fs::write(
        &changelog,
        format!("isons ({VERSION}) unstable; urgency=medium\n\n  * Version {VERSION}.\n\n -- {MAINTAINER}  {date}\n"),
    )?;
    Command::new("gzip").args(["-9", "--no-name", "--recursive"]).arg(share.join("man")).arg(changelog).read()?;
    Ok(())
}

fn add_control(scratch: &Path, tree: &Path, arch: Arch) -> Result<()> {
    let source = cargo::workspace().join("packaging/debian");
    let control = tree.join("DEBIAN");
    for script in SCRIPTS {
        fs::copy(source.join(script), control.join(script))?;
        fs::set_permissions(control.join(script), Permissions::from_mode(0o755))?;
    }
    fs::write(control.join("conffiles"), "/etc/default/isons\n")?;

    let listing = Command::new("find").current_dir(tree).args(["usr", "-type", "f"]).read()?;
    let mut files: Vec<_> = listing.lines().collect();
    files.sort_unstable();
    fs::write(control.join("md5sums"), Command::new("md5sum").current_dir(tree).args(&files).read()? + "\n")?;
    let sizes = files.iter().map(|file| Ok(fs::metadata(tree.join(file))?.len().div_ceil(1024)));
    let kibibytes = sizes.sum::<Result<u64>>()?;

    // dpkg-shlibdeps works only in a source package.
    fs::write(scratch.join("debian/control"), "Source: isons\n\nPackage: isons\nArchitecture: any\n")?;
    let mut shlibdeps = Command::new("dpkg-architecture");
    // After `--command`, unlike `-c`, it would split `-lDIRECTORY` in two.
    shlibdeps.current_dir(scratch).args(["--host-arch", arch.debian(), "-c", "dpkg-shlibdeps", "-O"]);
    if arch.is_foreign() {
        let libraries = cross::libraries(&tree.join("usr/bin/isons"))?;
        shlibdeps.args(libraries.iter().filter_map(|library| Some(format!("-l{}", library.parent()?.display()))));
    }
    // A cross compiler's libraries name their packages as foreign ones, or as its own.
    let suffixes = [format!(":{}", arch.debian()), format!("-{}-cross", arch.debian())];
    let libraries = shlibdeps.arg(tree.join("usr/bin/isons")).read()?;
    let libraries = suffixes.iter().fold(libraries, |text, suffix| text.replace(suffix, ""));
    let text = fs::read_to_string(source.join("control"))?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", arch.debian())
        .replace("@MAINTAINER@", MAINTAINER)
        .replace("@SIZE@", &kibibytes.to_string())
        .replace("@LIBRARIES@", libraries.trim_start_matches("shlibs:Depends="));
    Ok(fs::write(control.join("control"), text)?)
}
