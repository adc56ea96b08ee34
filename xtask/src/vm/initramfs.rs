//! Packs a guest's files into a cpio archive. It is not compressed: unpacking under emulation would cost more.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cpio::NewcBuilder;
use nix::libc::{S_IFDIR, S_IFREG};

use crate::arch::Arch;
use crate::cross;

enum Content {
    Host(PathBuf),
    /// The init and the root each need the C library, and the archive holds it once.
    Library(PathBuf),
    Text(String),
}

#[derive(Default)]
pub(crate) struct Initramfs {
    files: BTreeMap<PathBuf, Content>,
}

impl Initramfs {
    /// Adds the file or directory `host` as `guest`. Files keep their mode.
    pub(crate) fn copy(&mut self, host: &Path, guest: &Path) -> Result<()> {
        let context = || format!("cannot read {}", host.display());
        let metadata = host.metadata().with_context(context)?;
        if metadata.is_dir() {
            for entry in fs::read_dir(host).with_context(context)? {
                let entry = entry?;
                self.copy(&entry.path(), &guest.join(entry.file_name()))?;
            }
        } else {
            ensure!(metadata.is_file(), "{} is neither a file nor a directory", host.display());
            self.files.insert(guest.to_owned(), Content::Host(host.to_owned()));
        }
        Ok(())
    }

    pub(crate) fn text(&mut self, guest: &Path, text: impl Into<String>) {
        self.files.insert(guest.to_owned(), Content::Text(text.into()));
    }

    /// Adds the shared libraries that `programs` need, under `prefix`.
    pub(crate) fn libraries(&mut self, arch: Arch, programs: &[&Path], prefix: &Path) -> Result<()> {
        let is_elf = |path: &&Path| {
            let mut magic = [0; 4];
            File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok() && magic == *b"\x7fELF"
        };
        for program in programs.iter().copied().filter(is_elf) {
            if arch.is_foreign() {
                for library in cross::libraries(program)? {
                    let guest = prefix.join("lib").join(library.file_name().unwrap_or_default());
                    self.files.insert(guest, Content::Library(library));
                }
                continue;
            }
            // It fails for a static program, which needs nothing.
            let output = Command::new("/lib64/ld-linux-x86-64.so.2")
                .arg("--list")
                .arg(std::path::absolute(program)?)
                .env_remove("LD_LIBRARY_PATH")
                .output()
                .context("cannot run the dynamic linker")?;
            let listing = String::from_utf8_lossy(&output.stdout);
            for library in listing.split_whitespace().filter_map(|word| word.strip_prefix('/')) {
                self.files.insert(prefix.join(library), Content::Library(Path::new("/").join(library)));
            }
        }
        Ok(())
    }

    /// Writes the archive to a file with no name, so that nothing is left however the task ends.
    pub(crate) fn write(&self) -> Result<File> {
        let mut out = BufWriter::with_capacity(1 << 20, tempfile::tempfile()?);
        let directories: BTreeSet<_> = self.files.keys().flat_map(|path| path.ancestors().skip(1)).collect();
        for directory in directories.into_iter().filter(|path| path.parent().is_some()) {
            NewcBuilder::new(&name(directory)?).mode(S_IFDIR | 0o755).write(&mut out, 0).finish()?;
        }
        let mut inodes = BTreeMap::new();
        for (number, (guest, content)) in (1..).zip(&self.files) {
            let mut header = NewcBuilder::new(&name(guest)?);
            let (mode, length, mut bytes): (_, _, Box<dyn Read>) = match content {
                Content::Text(text) => (0o644, text.len() as u64, Box::new(text.as_bytes())),
                Content::Host(host) | Content::Library(host) => {
                    let file = File::open(host).with_context(|| format!("cannot read {}", host.display()))?;
                    let metadata = file.metadata()?;
                    let mut length = metadata.len();
                    if matches!(content, Content::Library(_)) {
                        // The kernel makes a hard link of an empty entry with the inode of an earlier one.
                        let inode = *inodes.entry(host).or_insert(number);
                        header = header.ino(inode).nlink(2);
                        length = if inode == number { length } else { 0 };
                    }
                    (metadata.permissions().mode() & 0o7777, length, Box::new(file.take(length)))
                }
            };
            let length = u32::try_from(length).ok().with_context(|| format!("{} is over 4 GiB", guest.display()))?;
            let mut entry = header.mode(S_IFREG | mode).write(&mut out, length);
            io::copy(&mut bytes, &mut entry)?;
            entry.finish()?;
        }
        cpio::newc::trailer(&mut out)?.flush()?;
        Ok(out.into_inner()?)
    }
}

fn name(guest: &Path) -> Result<String> {
    ensure!(!guest.components().any(|part| part == Component::ParentDir), "a guest's path may not contain `..`");
    let name = guest.to_str().with_context(|| format!("{} is not UTF-8", guest.display()))?;
    Ok(name.trim_start_matches('/').to_owned())
}
