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
    let path = series::directory(Linux::Main).join(REVIEWED);
    let reviewed = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    eprintln!("Listing the structures that hold an id");
    // One search serves both questions, since each search unpacks the whole tree.
    let kind = format!(r"((struct|union) \w+|{})", ID_TYPES.join("|"));
    let pattern = format!(r"^\s+(const )?{kind}\s+\w[^(*=]*;|sizeof ?\({kind}\)");
    let listing = grep(source, tree, &["--show-function", "-e", &pattern])?;
    let holders = holders(&listing)?;
    let uses = size_uses(&listing, &holders);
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

/// The id types, and each structure that holds one, directly or not. `listing` is from `git grep --show-function`.
fn holders(listing: &str) -> Result<BTreeSet<&str>> {
    let (mut members, mut enclosing) = (Vec::new(), None);
    for (file, text) in listing.lines().filter_map(|line| line.split_once('\0')) {
        if !text.starts_with(char::is_whitespace) {
            enclosing = structure_opened_by(text).map(|name| (file, name));
        } else if let Some((_, outer)) = enclosing.filter(|(its_file, _)| *its_file == file) {
            let inner = text.split_whitespace().find(|word| !["const", "struct", "union"].contains(word));
            members.extend(inner.map(|inner| (file, outer, inner)));
        }
    }
    let mut holders = BTreeSet::from(ID_TYPES);
    loop {
        let known = holders.len();
        for &(file, outer, inner) in &members {
            if holders.contains(inner) {
                ensure!(!file.contains("/uapi/"), "{outer} in {file} holds an id, so the series changes its layout");
                holders.insert(outer);
            }
        }
        if holders.len() == known {
            return Ok(holders);
        }
    }
}

fn structure_opened_by(heading: &str) -> Option<&str> {
    let text = heading.trim_start_matches("typedef ");
    let name = text.strip_prefix("struct ").or_else(|| text.strip_prefix("union "))?.split_once('{')?.0.trim();
    (!name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')).then_some(name)
}

fn size_uses(listing: &str, holders: &BTreeSet<&str>) -> BTreeSet<String> {
    let mut uses = BTreeSet::new();
    for (file, text) in listing.lines().filter_map(|line| line.split_once('\0')) {
        if !HARMLESS.iter().any(|word| text.contains(word)) {
            let operands = text.split("sizeof").skip(1).filter_map(|rest| rest.split_once(')'));
            let names = operands.filter_map(|(operand, _)| operand.rsplit([' ', '(']).next());
            uses.extend(names.filter(|name| holders.contains(name)).map(|name| format!("{file} {name}")));
        }
    }
    uses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_makes_a_holder_and_a_local_variable_does_not() {
        let listing = "a.h\0struct outer {\na.h\0\tstruct acl acl;\na.h\0struct acl { /* x */\na.h\0\tkuid_t uid;\n\
                       b.c\0struct other *find(void) {\nb.c\0\tkuid_t uid;\n";
        assert_eq!(&holders(listing).unwrap() - &BTreeSet::from(ID_TYPES), BTreeSet::from(["acl", "outer"]));
        assert!(holders(&listing.replace("a.h", "include/uapi/a.h")).is_err());
    }

    #[test]
    fn a_stride_counts_as_a_use_and_an_allocation_does_not() {
        let listing = "a.c\0\tp += sizeof(u32) + sizeof(struct acl);\nb.c\0\tp = kmalloc(sizeof(struct acl), 0);\n";
        assert_eq!(size_uses(listing, &BTreeSet::from(["acl"])), BTreeSet::from(["a.c acl".into()]));
    }
}
