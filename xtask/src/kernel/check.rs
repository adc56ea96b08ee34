//! `cargo xtask kernel check`: each step of the series builds, and so does the whole under other configs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use super::build::{self, Flavour, OBJECTS};
use super::source::{Checkout, Source};
use super::{Linux, checkpatch, edit, layout, series};
use crate::arch::Target;
use crate::process::Run;
use crate::setup::{self, Need};

/// The options that the series adds.
const OPTIONS: [&str; 2] = ["USER_NS_EXCLUSIVE", "USER_NS_ISOLATED"];

/// What to turn off in the lab's config, for each variant under which the series must also build.
const VARIANTS: [(&str, &[&str]); 3] =
    [("with the series' options off", &OPTIONS), ("without user namespaces", &["USER_NS"]), ("for i386", &["64BIT"])];

/// Files that match every pattern of a row may break when ids are wider, though no patch touches them.
const AT_RISK: [&[&str]; 2] = [
    &[r"__(k|vfs)[ug]id_val|(K|VFS)[UG]IDT_INIT|AS_K[UG]IDT|\bscm_creds\b"],
    &[
        "k[ug]id_t|struct flowi|_skb_parms|posix_acl_entry|sk_uid",
        "(BUILD_BUG_ON|static_assert).*(sizeof|offsetof)|CACHELINE_ASSERT|cb_check_size",
    ],
];

/// Files that match this name an id type, or look as if they reach into one.
const USES_IDS: &str = r"\b(k|vfs)[ug]id_t\b|[ug]id(\(\w*\))?\.(val|raw)\b";

/// Each machine for `allmodconfig`, with the options to turn off for it.
const MACHINES: [(&str, Target, &[&str]); 3] = [
    ("x86-64", Target::X86, &[]),
    ("i386", Target::X86, &["64BIT"]),
    ("s390x, which is big-endian", Target::S390, &[]),
];

type Files = BTreeSet<String>;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Part {
    /// checkpatch, and the limit on added lines
    Style,
    /// Each use of the size of a structure that holds an id must have been read
    Layout,
    /// All files that the series touches, at each patch
    Steps,
    /// Those files with each series alone, apart from one that it needs
    Alone,
    /// Those files with the options off, without user namespaces, and for i386
    Variants,
    /// Those and the files at risk from wider ids, under Debian's config
    Debian,
    /// Those and every file that names an id type, under allmodconfig for x86-64, i386 and s390x
    Allmodconfig,
}

/// Checks the commits of `own_tree`, or else `kernel-patches/`. With `full`, each build is of a whole kernel.
pub(super) fn run(source: &Source, own_tree: Option<&Path>, parts: &[Part], full: bool) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let patches =
        &own_tree.map_or_else(|| series::patches(source.linux), |tree| commits_as_patches(tree, scratch.path()))?;
    let last = source.patched_tree(patches)?;
    let touched = changed(source, &source.base_tree()?, &last)?;
    let lab_config = || build::configure(&source.checkout("check", &last)?, &Flavour::Patched.config(source.linux)?);
    let checkout_for = |target: Target, tree: &str| {
        let mut checkout = source.checkout("check", tree)?;
        checkout.target = target;
        anyhow::Ok(checkout)
    };
    let compile_for = |target: Target, what: &str, tree: &str, config: &str, off: &[&str], files: &Files| {
        let checkout = checkout_for(target, tree)?;
        configure(&checkout, config, off)?;
        let targets = if full { vec!["all".into()] } else { configured_objects(&checkout, files)? };
        let count = if full { "a kernel".into() } else { format!("{} of {} files", targets.len(), files.len()) };
        let mut make = build::make(&checkout);
        make.args(["--silent", "--keep-going", "KCFLAGS=-Werror"]);
        make.args(if targets.is_empty() { vec!["prepare".into()] } else { targets });
        make.step(&format!("Compiling {count} {what}"))
    };
    let compile = |what: &str, tree: &str, config: &str, off: &[&str], files: &Files| {
        compile_for(Target::X86, what, tree, config, off, files)
    };
    let at_risk = || {
        let mut files = touched.clone();
        for patterns in AT_RISK {
            files.extend(matching(source, &last, patterns)?);
        }
        anyhow::Ok(files)
    };

    for part in if parts.is_empty() { Part::value_variants() } else { parts } {
        match part {
            Part::Style => {
                eprintln!("Running checkpatch");
                checkpatch::run(source, patches)?;
            }
            Part::Layout => layout::check(source, &last)?,
            Part::Steps => {
                // A patch is as likely to break a file that a later one mends as a file of its own.
                let config = lab_config()?;
                for (index, patch) in patches.iter().enumerate() {
                    let what = format!("at {}", patch.file_name().unwrap_or_default().display());
                    compile(&what, &source.patched_tree(&patches[..=index])?, &config, &[], &touched)?;
                }
            }
            // The long-term base has one list, and a tree of one's own does not say where a series ends.
            Part::Alone if own_tree.is_some() || source.linux != Linux::Main => {
                eprintln!("Skipping `alone`, which is for the main base's patches in kernel-patches/");
            }
            Part::Alone => {
                let config = lab_config()?;
                for (part, needs) in series::PARTS {
                    let tree = source.patched_tree(&series::patches_of(&[needs, &[part]].concat())?)?;
                    let files = changed(source, &source.base_tree()?, &tree)?;
                    compile(&format!("with the series `{part}` alone"), &tree, &config, &[], &files)?;
                }
            }
            Part::Variants => {
                let config = lab_config()?;
                for (what, off) in VARIANTS {
                    compile(what, &last, &config, off, &touched)?;
                }
            }
            Part::Debian => {
                let options = OPTIONS.map(|name| format!("\nCONFIG_{name}=y")).concat();
                let config = source.linux.debian_config("amd64")? + &options;
                compile("under Debian's config", &last, &config, &[], &at_risk()?)?;
            }
            Part::Allmodconfig => {
                setup::need(&[Need::BIG_ENDIAN])?;
                let files = &at_risk()? | &matching(source, &last, &[USES_IDS])?;
                for (machine, target, off) in MACHINES {
                    let config = allmodconfig(&checkout_for(target, &last)?)?;
                    compile_for(target, &format!("under allmodconfig for {machine}"), &last, &config, off, &files)?;
                }
            }
        }
    }
    eprintln!("No fault found.");
    Ok(())
}

fn commits_as_patches(tree: &Path, directory: &Path) -> Result<Vec<PathBuf>> {
    let git = |args: &[&str]| Command::new("git").arg("-C").arg(tree).args(args).read();
    let base = edit::base_of(tree)
        .with_context(|| format!("{} is not a tree made by `cargo xtask kernel edit`", tree.display()))?;
    let names = git(&["format-patch", "--output-directory", &directory.to_string_lossy(), base])?;
    ensure!(!names.is_empty(), "{} has no commits on top of the base", tree.display());
    Ok(names.lines().map(Into::into).collect())
}

fn allmodconfig(checkout: &Checkout) -> Result<String> {
    build::make(checkout).arg("allmodconfig").read()?;
    build::config_of(checkout)
}

/// Uses `config` without the options `off`, and without debug information and sanitizers, which would only cost time.
fn configure(checkout: &Checkout, config: &str, off: &[&str]) -> Result<()> {
    const COSTLY: [&str; 4] = ["CONFIG_DEBUG_INFO", "CONFIG_KASAN", "CONFIG_KCOV", "CONFIG_UBSAN"];
    let kept = config.lines().filter(|line| !COSTLY.iter().any(|name| line.contains(name))).map(str::to_owned);
    let lines: Vec<_> = kept.chain(off.iter().map(|name| format!("CONFIG_{name}=n"))).collect();
    let result = build::use_config(checkout, &(lines.join("\n") + "\n"))?;
    build::make(checkout).arg("syncconfig").read()?;
    for name in off {
        ensure!(!result.contains(&format!("\nCONFIG_{name}=")), "Kconfig turned CONFIG_{name} on again");
    }
    Ok(())
}

/// The kernel's C files that differ between two trees.
fn changed(source: &Source, old: &str, new: &str) -> Result<Files> {
    let mut diff = source.git();
    diff.args(["diff-tree", "-r", "--name-only", "--diff-filter=d", old, new, "--", "*.c", ":!tools"]);
    Ok(diff.read()?.lines().map(Into::into).collect())
}

fn matching(source: &Source, tree: &str, patterns: &[&str]) -> Result<Files> {
    let mut grep = source.git();
    grep.args(["grep", "--files-with-matches", "--extended-regexp", "--all-match"]);
    grep.args(patterns.iter().flat_map(|pattern| ["-e", pattern])).args([tree, "--", "*.c", ":!tools"]);
    Ok(grep.read()?.lines().filter_map(|line| Some(line.split_once(':')?.1.to_owned())).collect())
}

/// The objects of those `files` that the config builds. Asked for another, make would try to compile it anyway.
fn configured_objects(checkout: &Checkout, files: &Files) -> Result<Vec<String>> {
    // Kbuild is silent if it cannot find the config, and then lists only what every kernel has.
    let has_user_ns = build::config_of(checkout)?.contains("\nCONFIG_USER_NS=y");
    let lists_it = kbuild_entries(checkout, "kernel")?.contains("kernel/user_namespace.o");
    ensure!(lists_it == has_user_ns, "Kbuild's list of objects does not follow the config");

    let mut wanted: BTreeMap<_, _> =
        files.iter().filter_map(|file| Some((format!("{}.o", file.strip_suffix(".c")?), false))).collect();
    let mut directories = vec![".".to_owned(), "lib".to_owned()];
    while let Some(directory) = directories.pop() {
        for entry in kbuild_entries(checkout, &directory)?.split_whitespace() {
            let entry = entry.trim_start_matches("./");
            if let Some(built) = wanted.get_mut(entry) {
                *built = true;
            } else if wanted.keys().any(|object| Path::new(object).starts_with(entry)) {
                directories.push(entry.to_owned());
            }
        }
    }
    wanted.retain(|_, built| *built);
    Ok(wanted.into_keys().collect())
}

/// The objects and subdirectories that Kbuild makes in `directory`.
fn kbuild_entries(checkout: &Checkout, directory: &str) -> Result<String> {
    const LIST: &str = "--eval=list: ; @echo $(real-obj-y) $(real-obj-m) $(lib-y) $(subdir-ym)";
    Command::new("make")
        .args(["-rR", "--silent", "--file=../scripts/Makefile.build", LIST, "list", "srctree=..", "srcroot=.."])
        .args([format!("SRCARCH={}", checkout.target.name), format!("CC={}gcc", checkout.target.prefix)])
        .args(["need-builtin=1", "need-modorder=1", "objtree=.", "VPATH=..", &format!("obj={directory}")])
        .env_remove("MAKEFLAGS")
        .current_dir(checkout.path.join(OBJECTS))
        .read()
        .with_context(|| format!("cannot ask Kbuild what it builds in {directory}"))
}
