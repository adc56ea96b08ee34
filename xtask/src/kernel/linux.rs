//! The versions of Linux that the series is kept for.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fmt, fs};

use anyhow::Result;

use crate::apt;
use crate::arch::Arch;
use crate::process::Run;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Linux {
    /// The main base, on which the series is developed
    #[value(name = "7.3")]
    Main,
    /// The long-term base
    #[value(name = "6.12")]
    LongTerm,
}

impl Linux {
    /// The base whose patches suit the kernel tree `directory`: the main one, unless the tree is of the other.
    pub(super) fn of_tree(directory: &Path) -> Self {
        Self::of_makefile(&fs::read_to_string(directory.join("Makefile")).unwrap_or_default())
    }

    fn of_makefile(text: &str) -> Self {
        let value = |name| text.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
        let version = format!("{}.{}", value("VERSION = "), value("PATCHLEVEL = "));
        if version == Self::LongTerm.to_string() { Self::LongTerm } else { Self::Main }
    }

    /// Debian's config for its kernel of `flavour`, such as `amd64` or `cloud-amd64`.
    pub(super) fn debian_config(self, flavour: &str) -> Result<String> {
        let scratch = tempfile::tempdir()?;
        let files = unpack(&apt::package(Arch::X86_64, &format!("linux-config-{self}"))?, scratch.path())?;
        Command::new("xzcat").arg(files.join(format!("linux-config-{self}/config.amd64_none_{flavour}.xz"))).read()
    }
}

/// Unpacks one of the kernel's source or config packages in `directory`, and returns its `/usr/src`.
pub(super) fn unpack(package: &apt::Package, directory: &Path) -> Result<PathBuf> {
    Command::new("dpkg-deb").arg("--extract").arg(&package.deb).arg(directory).read()?;
    Ok(directory.join("usr/src"))
}

impl fmt::Display for Linux {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Main => "7.3",
            Self::LongTerm => "6.12",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_tree_of_the_long_term_base_gets_its_patches() {
        assert_eq!(Linux::of_makefile("VERSION = 6\nPATCHLEVEL = 12\nSUBLEVEL = 9\n"), Linux::LongTerm);
        assert_eq!(Linux::of_makefile("VERSION = 7\nPATCHLEVEL = 12\n"), Linux::Main);
        assert_eq!(Linux::of_makefile(""), Linux::Main);
    }
}
