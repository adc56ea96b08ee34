//! Finding and reading system files.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path, PathBuf};

use isons_idmap::Printable;
use isons_idmap::text::NotText;
use nix::errno::Errno;
use nix::fcntl::OFlag;

use crate::error::OnFile;
use crate::{Error, Result};

/// The largest system file that is read. A million subuid entries take about 30 MiB.
pub(crate) const MAX_FILE_MIB: u64 = 128;

/// The largest map, `raw.idmap` or idmap JSON. The kernel's largest map is 11 KiB.
const MAX_INPUT_MIB: u64 = 1;

/// As many as the kernel follows.
const MAX_SYMLINKS: usize = 40;

/// The running system, or a directory that stands for one.
#[derive(Clone, Debug)]
pub struct Host {
    root: Option<PathBuf>,
}

impl Host {
    /// With a `root`, files come from under it, accounts from its `etc/passwd` and `etc/group`
    /// alone, and no namespace is live.
    pub fn new(root: Option<&Path>) -> Result<Self> {
        if let Some(root) = root {
            fs::metadata(root.join(".")).on("use the root directory", root)?;
        }
        Ok(Self { root: root.map(Path::to_owned) })
    }

    pub(crate) fn is_live(&self) -> bool {
        self.root.is_none()
    }

    /// The path of a system file as the user knows it, for messages.
    pub(crate) fn shown(&self, file: impl AsRef<Path>) -> PathBuf {
        self.root.as_deref().unwrap_or(Path::new("/")).join(file)
    }

    /// Where `file`, such as `etc/subuid`, really is. Symlinks are followed as they would be
    /// after `chroot`, so that an image's absolute link never leads to this machine's own file.
    /// The file need not exist.
    pub(crate) fn resolve(&self, file: impl AsRef<Path>) -> Result<PathBuf> {
        let mut done = PathBuf::new();
        let mut rest = file.as_ref().to_owned();
        let mut links = 0;
        loop {
            let mut components = rest.components();
            let Some(component) = components.next() else {
                return Ok(self.shown(done));
            };
            let mut after = components.as_path().to_owned();
            match component {
                Component::RootDir => done.clear(),
                Component::ParentDir => drop(done.pop()),
                Component::CurDir | Component::Prefix(_) => {}
                Component::Normal(name) => match fs::read_link(self.shown(done.join(name))) {
                    Ok(_) if links == MAX_SYMLINKS => {
                        return Err(Errno::ELOOP).on("follow", &self.shown(file));
                    }
                    Ok(target) => (links, after) = (links + 1, target.join(after)),
                    // Not a link. If it is something worse, opening it will say so.
                    Err(_) => done.push(name),
                },
            }
            rest = after;
        }
    }

    pub(crate) fn exists(&self, file: impl AsRef<Path>) -> bool {
        self.resolve(file).is_ok_and(|path| path.exists())
    }

    /// The contents of a system file, or `None` if there is no such file.
    pub(crate) fn read(&self, file: impl AsRef<Path>) -> Result<Option<Vec<u8>>> {
        self.read_up_to(file, MAX_FILE_MIB)
    }

    /// A file with an account or an entry on each line, which is empty if it is missing. A stray NUL spoils only its
    /// own line. One in the first character would hide every line, and their ids would pass for free.
    pub(crate) fn read_table(&self, file: &str) -> Result<Vec<u8>> {
        let bytes = self.read(file)?.unwrap_or_default();
        if bytes.iter().take(2).any(|&byte| byte == 0) {
            return Err(io::Error::other(NotText)).on("read", &self.shown(file));
        }
        Ok(bytes)
    }

    /// The contents of a system file, under the limit of [`read_input`].
    pub(crate) fn read_small(&self, file: impl AsRef<Path>) -> Result<Option<Vec<u8>>> {
        self.read_up_to(file, MAX_INPUT_MIB)
    }

    fn read_up_to(&self, file: impl AsRef<Path>, mib: u64) -> Result<Option<Vec<u8>>> {
        let shown = self.shown(&file);
        // Opening a FIFO would otherwise wait for a writer.
        let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        let mut options = File::options();
        options.read(true).custom_flags(flags.bits());
        let opened = match options.open(self.resolve(&file)?) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened.on("read", &shown)?,
        };
        if !opened.metadata().on("read", &shown)?.is_file() {
            return Err(io::Error::other("it is not a regular file")).on("read", &shown);
        }
        read_at_most(opened, mib, &shown).map(Some)
    }

    /// A small file's text, trimmed, or `None` if it cannot be read.
    pub(crate) fn read_text(&self, file: impl AsRef<Path>) -> Option<String> {
        let bytes = self.read(file).ok()??;
        Some(String::from_utf8_lossy(&bytes).trim().to_owned())
    }

    /// Where `program` is: in `PATH`, or in one of the usual directories.
    pub(crate) fn find_program(&self, program: &str) -> Option<PathBuf> {
        const USUAL: [&str; 5] = ["usr/local/bin", "usr/bin", "bin", "usr/sbin", "sbin"];
        let path = std::env::var_os("PATH").filter(|_| self.is_live());
        let searched = path.iter().flat_map(std::env::split_paths);
        searched
            .filter(|directory| directory.is_absolute())
            .chain(USUAL.map(PathBuf::from))
            .filter_map(|directory| self.resolve(directory.join(program)).ok())
            .find(|path| path.is_file())
    }
}

/// Reads a small file that the user named, which may be a pipe.
pub fn read_input(path: &Path) -> Result<Vec<u8>> {
    read_at_most(File::open(path).on("read", path)?, MAX_INPUT_MIB, path)
}

/// Reads standard input, under the limit of [`read_input`].
pub(crate) fn read_stdin() -> Result<Vec<u8>> {
    let shown = Path::new("stdin");
    read_at_most(io::stdin().as_fd().try_clone_to_owned().on("read", shown)?.into(), MAX_INPUT_MIB, shown)
}

fn read_at_most(file: File, mib: u64, shown: &Path) -> Result<Vec<u8>> {
    let limit = mib << 20;
    let size = file.metadata().on("read", shown)?.len();
    let mut bytes = Vec::new();
    if size <= limit {
        bytes.reserve(size as usize + 1);
        let read = file.take(limit + 1).read_to_end(&mut bytes);
        read.on("read", shown)?;
    }
    if size.max(bytes.len() as u64) > limit {
        let shown = Printable::path(shown);
        return Err(Error::new(format_args!("{shown} is larger than the limit of {mib} MiB"))
            .help("check that it is the right file"));
    }
    Ok(bytes)
}
