//! Finds where the size of a structure that holds an id is used, for that size differs between `base` and `patched`.
//!
//! It reads the source and not a build, so that it sees every config and architecture at once.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, ensure};

use super::source::Source;
use super::{Linux, series};

/// The uses that somebody has read and found harmless, as lines of `FILE STRUCTURE`.
const REVIEWED: &str = "reviewed-sizes";
const ID_TYPES: [&str; 4] = ["kuid_t", "kgid_t", "vfsuid_t", "vfsgid_t"];
/// A line with one of these only reserves or clears memory.
const HARMLESS: [&str; 8] =
    ["alloc", "kmem_cache", "memset", "obj_size", ".pc_argsize", ".pc_argzero", ".pc_ressize", "BUILD_BUG_ON"];

/// Fails if the uapi defines a structure that holds an id, or if a use of such a structure's size is new.
pub(super) fn check(source: &Source, tree: &str) -> Result<()> {
    eprintln!("Listing the structures that hold an id");
    let mut holders = BTreeSet::from(ID_TYPES.map(String::from));
    let mut newest = holders.clone();
    while !newest.is_empty() {
        let member = format!(r"^\s+(const )?(struct |union )?({})\s+\w[^(*=]*;", alternatives(&newest));
        let listing = grep(source, tree, &["--show-function", "-e", &member])?;
        let found = enclosing_structures(&listing);
        for (file, name) in &found {
            ensure!(!file.contains("/uapi/"), "{name} in {file} holds an id, so its layout changes with the series");
        }
        newest = found.into_iter().map(|(_, name)| name.to_owned()).filter(|name| !holders.contains(name)).collect();
        holders.extend(newest.iter().cloned());
    }

    let size = format!(r"sizeof ?\((struct |union |(?=\w+id_t\)))({})\)", alternatives(&holders));
    let uses = size_uses(&grep(source, tree, &["-e", &size])?, &holders);
    let path = series::directory(Linux::Main).join(REVIEWED);
    let reviewed = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let new: Vec<_> = uses.iter().map(String::as_str).filter(|it| !reviewed.lines().any(|line| line == *it)).collect();
    ensure!(
        new.is_empty(),
        "these files use the size of a structure that grows with the series:\n{}\n  \
         help: mend each use that reaches a disk, a wire, userspace or a hash, and add the others to {}",
        new.join("\n"),
        path.display()
    );
    eprintln!("{} structures hold an id; all {} uses of their sizes are reviewed", holders.len(), uses.len());
    Ok(())
}

fn alternatives(names: &BTreeSet<String>) -> String {
    names.iter().map(String::as_str).collect::<Vec<_>>().join("|")
}

/// The lines that git finds in the kernel's own code, each as `FILE\0TEXT`.
fn grep(source: &Source, tree: &str, options: &[&str]) -> Result<String> {
    let mut git = source.git();
    git.args(["grep", "--perl-regexp", "--null"]).args(options).args([tree, "--", "*.c", "*.h"]);
    // The generated register tables of AMD's GPUs are a third of the tree.
    let output = git.args([":!tools", ":!samples", ":!drivers/gpu/drm/amd/include/asic_reg"]).output();
    let output = output.context("cannot run git")?;
    // The status is 1 when nothing matches.
    ensure!(matches!(output.status.code(), Some(0 | 1)), "git grep: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).replace(&format!("{tree}:"), ""))
}

/// The files and names of the structures among the headings in the output of `git grep --show-function`.
fn enclosing_structures(listing: &str) -> BTreeSet<(&str, &str)> {
    let structures = listing.lines().filter_map(|line| {
        let (file, text) = line.split_once('\0')?;
        let text = text.trim_start_matches("typedef ");
        let (name, _) = text.strip_prefix("struct ").or_else(|| text.strip_prefix("union "))?.split_once('{')?;
        let name = name.trim();
        (!name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')).then_some((file, name))
    });
    structures.collect()
}

fn size_uses(listing: &str, holders: &BTreeSet<String>) -> BTreeSet<String> {
    let mut uses = BTreeSet::new();
    for (file, text) in listing.lines().filter_map(|line| line.split_once('\0')) {
        if !HARMLESS.iter().any(|word| text.contains(word)) {
            let operands = text.split("sizeof").skip(1).filter_map(|rest| rest.split_once(')'));
            let names = operands.filter_map(|(operand, _)| operand.rsplit([' ', '(']).next());
            uses.extend(names.filter(|name| holders.contains(*name)).map(|name| format!("{file} {name}")));
        }
    }
    uses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_makes_a_holder_and_a_local_variable_does_not() {
        let listing =
            "a.h\0struct acl { /* x */\na.h\0\tkuid_t uid;\nb.c\0struct acl *find(void) {\nb.c\0\tkuid_t uid;\n";
        assert_eq!(enclosing_structures(listing), BTreeSet::from([("a.h", "acl")]));
    }

    #[test]
    fn a_stride_counts_as_a_use_and_an_allocation_does_not() {
        let listing = "a.c\0\tp += sizeof(u32) + sizeof(struct acl);\nb.c\0\tp = kmalloc(sizeof(struct acl), 0);\n";
        assert_eq!(size_uses(listing, &BTreeSet::from(["acl".into()])), BTreeSet::from(["a.c acl".into()]));
    }
}
