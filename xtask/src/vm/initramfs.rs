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
                    self.copy(&library, &prefix.join("lib").join(library.file_name().unwrap_or_default()))?;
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
                self.copy(&Path::new("/").join(library), &prefix.join(library))?;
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
        for (guest, content) in &self.files {
            let (mode, length, mut bytes): (_, _, Box<dyn Read>) = match content {
                Content::Text(text) => (0o644, text.len() as u64, Box::new(text.as_bytes())),
                Content::Host(host) => {
                    let file = File::open(host).with_context(|| format!("cannot read {}", host.display()))?;
                    let metadata = file.metadata()?;
                    (metadata.permissions().mode() & 0o7777, metadata.len(), Box::new(file))
                }
            };
            let length = u32::try_from(length).ok().with_context(|| format!("{} is over 4 GiB", guest.display()))?;
            let mut entry = NewcBuilder::new(&name(guest)?).mode(S_IFREG | mode).write(&mut out, length);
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
