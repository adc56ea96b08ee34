//! Adds files and lines to the kernel's stack traces.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::Run;

/// A place in the code, as the kernel prints it: `vfs_read+0x335/0x370`, with `[module]` after it if it is in one.
#[derive(Debug, PartialEq)]
struct Place<'a> {
    symbol: &'a str,
    offset: u64,
    module: Option<&'a str>,
}

impl<'a> Place<'a> {
    fn in_line(line: &'a str) -> Option<Self> {
        let (before, after) = line.split_once("+0x")?;
        // The unwinder marks what merely lay on the stack.
        if before.contains(" ? ") {
            return None;
        }
        let (offset, rest) = after.split_once("/0x")?;
        let offset = u64::from_str_radix(offset, 16).ok()?;
        // A trace holds return addresses, and the call is just before each.
        let is_exact = ["RIP: ", "pc : ", "WARNING: "].iter().any(|label| before.contains(label));
        Some(Self {
            symbol: before.rsplit([' ', ':']).next()?,
            offset: offset.saturating_sub((!is_exact).into()),
            module: rest.split_once(" [").and_then(|(_, name)| name.split([' ', ']']).next()),
        })
    }

    /// The file to look in, with the section if it is a module, and the address there.
    fn question(&self, vmlinux: &Path) -> Option<((PathBuf, Option<String>), String)> {
        let Some(module) = self.module else {
            return Some(((vmlinux.to_owned(), None), format!("{}+{:#x}", self.symbol, self.offset)));
        };
        // The lab keeps a build's modules beside its vmlinux. Each section of one starts at address 0.
        let object = vmlinux.with_file_name(format!("modules/{module}.ko"));
        let table = Command::new("objdump").arg("--syms").arg(&object).read().ok()?;
        let (section, start) = find_symbol(&table, self.symbol)?;
        Some(((object, Some(section.to_owned())), format!("{:#x}", start.checked_add(self.offset)?)))
    }
}

/// The section and address of the function `symbol`, from `objdump --syms`.
fn find_symbol<'a>(table: &'a str, symbol: &str) -> Option<(&'a str, u64)> {
    table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [address, .., "F", section, _size, name] if name == symbol => {
            Some((section, u64::from_str_radix(address, 16).ok()?))
        }
        _ => None,
    })
}

/// Appends its source to each line that names a place. Where that cannot be found, the line stays as it is.
pub(super) fn annotate(lines: &mut [String], vmlinux: &Path) {
    let ask = |(number, line): (usize, &String)| Some((Place::in_line(line)?.question(vmlinux)?, number));
    let mut questions: Vec<_> = lines.iter().enumerate().filter_map(ask).collect();
    questions.sort();
    for batch in questions.chunk_by(|((a, _), _), ((b, _), _)| a == b) {
        let (((object, section), _), _) = &batch[0];
        let mut addr2line = Command::new("addr2line");
        addr2line.arg("--exe").arg(object).args(section.iter().flat_map(|section| ["--section", section]));
        addr2line.args(batch.iter().map(|((_, address), _)| address));
        for ((_, number), source) in batch.iter().zip(addr2line.read().unwrap_or_default().lines()) {
            if !source.starts_with('?') && !source.ends_with('?') {
                lines[*number] += &format!(" ({})", within_tree(source));
            }
        }
    }
}

/// Drops the build directory, which is `obj` at the top of the tree, and addr2line's remarks.
fn within_tree(source: &str) -> &str {
    let source = source.split(" (discriminator").next().unwrap_or(source);
    let source = source.split_once("/obj/").map_or(source, |(_, relative)| relative);
    source.trim_start_matches("../").trim_start_matches("./")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_faulting_instruction_is_looked_up_exactly() {
        let place = |symbol, offset, module| Some(Place { symbol, offset, module });
        assert_eq!(Place::in_line("[ 6.6] RIP: 0010:fault.cold+0xca/0x500"), place("fault.cold", 0xca, None));
        assert_eq!(Place::in_line("[ 6.6]  load+0x10/0x20 [toy 1f2e]"), place("load", 0xf, Some("toy")));
        assert_eq!(Place::in_line("[ 6.6]  ? stale+0x10/0x20"), None);
        assert_eq!(within_tree("/cache/build/patched/obj/../fs/open.c:7 (discriminator 2)"), "fs/open.c:7");
    }

    #[test]
    fn a_modules_function_is_found_in_its_own_section() {
        let table = "0010 l     F .text\t001e load_more\n0020 l     F .init.text\t00b8 load";
        assert_eq!(find_symbol(table, "load"), Some((".init.text", 0x20)));
    }
}
