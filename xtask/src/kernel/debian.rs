//! Debian's unmodified kernels: downloaded and unpacked, never installed.

use std::collections::BTreeSet;
use std::fmt;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::Image;
use super::modules::{self, Modules};
use crate::apt::Archive;
use crate::arch::Arch;
use crate::cache;
use crate::process::Run;

/// Drivers for hardware that no guest has. They are two thirds of a real-time kernel's modules.
const LEFT_OUT: [&str; 10] = [
    "sound",
    "drivers/gpu",
    "drivers/iio",
    "drivers/infiniband",
    "drivers/media",
    "drivers/net/dsa",
    "drivers/net/ethernet",
    "drivers/net/usb",
    "drivers/net/wireless",
    "drivers/usb",
];

/// One of Debian's kernels, by the name `debian-VERSION[-rt]`. Newer ones sort later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Debian {
    pub(crate) version: Version,
    /// The PREEMPT_RT kernel, in place of the cloud one.
    pub(crate) realtime: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Version {
    /// The newest release of a series, such as 6.12.
    Series(u32, u32),
    Latest,
}

impl Debian {
    pub(super) fn parse(name: &str) -> Option<Self> {
        let name = name.strip_prefix("debian-")?;
        let (version, realtime) = name.strip_suffix("-rt").map_or((name, false), |version| (version, true));
        let version = match version.split_once('.') {
            Some((major, minor)) => Version::Series(major.parse().ok()?, minor.parse().ok()?),
            None => (version == "latest").then_some(Version::Latest)?,
        };
        Some(Self { version, realtime })
    }

    /// The release that the name stood for when it was first used, or at the last `setup --refresh`.
    pub(super) fn image(self, arch: Arch) -> Result<Image> {
        let recipe = cache::key(modules::EARLY.iter().chain(&LEFT_OUT));
        let entry = cache::named("debian-kernels", &arch.qualify(&format!("{self} {recipe}")), || {
            let archive = Archive::open(arch)?;
            let release = self.newest_release(arch, &archive.names("linux-image-")?)?;
            cache::entry("debian-kernels", &cache::key([&release, &recipe]), |entry| unpack(archive, &release, entry))
        })?;
        let modules = Modules::in_entry(&entry)?;
        if modules.is_none() {
            eprintln!("warning: Debian no longer offers the modules of {self}, so it can boot only with no disk");
        }
        Ok(Image { bzimage: entry.join("bzImage"), vmlinux: None, modules })
    }

    /// Picks among the names of packages, and returns the release as `uname -r` gives it.
    fn newest_release(self, arch: Arch, packages: &[String]) -> Result<String> {
        let flavour = format!("-{}-{}", if self.realtime { "rt" } else { "cloud" }, arch.debian());
        let releases = packages.iter().filter_map(|name| {
            let release = name.strip_prefix("linux-image-")?;
            let digits = release.strip_suffix(&flavour)?.split(|c: char| !c.is_ascii_digit());
            let numbers: Vec<u32> = digits.filter_map(|number| number.parse().ok()).collect();
            // A metapackage has two numbers or none.
            (numbers.len() > 2).then(|| (Version::Series(numbers[0], numbers[1]), numbers, release))
        });
        let wanted = releases.clone().filter(|(series, ..)| [*series, Version::Latest].contains(&self.version));
        wanted.max().map(|(.., release)| release.to_owned()).with_context(|| {
            let offered: BTreeSet<_> = releases.map(|(version, ..)| Self { version, ..self }).collect();
            let offered: Vec<_> = offered.iter().map(Self::to_string).collect();
            format!("Debian does not offer {self}; it has {}", offered.join(", "))
        })
    }
}

impl fmt::Display for Debian {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flavour = if self.realtime { "-rt" } else { "" };
        match self.version {
            Version::Series(major, minor) => write!(f, "debian-{major}.{minor}{flavour}"),
            Version::Latest => write!(f, "debian-latest{flavour}"),
        }
    }
}

fn unpack(archive: Archive, release: &str, entry: &Path) -> Result<()> {
    let files = entry.join("files");
    fs::create_dir(&files)?;
    // From 6.19 the image package is empty, and depends on the kernel, the modules and their lists.
    let image = format!("linux-image-{release}");
    let depends = archive.field(&image, "Depends")?;
    let mut packages: Vec<_> = depends.split([' ', ',']).filter(|word| word.ends_with(release)).collect();
    // Backports keeps the signed parts of a release for longer than the rest.
    let offered = archive.names("linux-")?;
    packages.retain(|package| offered.iter().any(|name| name == package));
    packages.push(&image);
    let debs = archive.download(&packages, &files)?;
    drop(archive);

    eprintln!("Unpacking Linux {release}");
    for deb in debs {
        Command::new("dpkg-deb").arg("--extract").arg(deb).arg(&files).read()?;
    }
    if files.join("usr/lib/modules").exists() {
        fs::create_dir_all(files.join("lib"))?;
        fs::rename(files.join("usr/lib/modules"), files.join("lib/modules"))?;
    }
    let installed = files.join("lib/modules");
    let places = [files.join(format!("boot/vmlinuz-{release}")), installed.join(release).join("vmlinuz")];
    let kernel = places.iter().find(|path| path.is_file()).with_context(|| format!("{image} holds no kernel"))?;
    fs::copy(kernel, entry.join("bzImage"))?;
    if installed.join(release).join("kernel").exists() {
        for directory in LEFT_OUT.map(|name| installed.join(release).join("kernel").join(name)) {
            if directory.exists() {
                fs::remove_dir_all(directory)?;
            }
        }
        modules::pack(&files, release, entry)?;
    }
    Ok(fs::remove_dir_all(files)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stands_for_the_newest_release_of_its_series_and_flavour() {
        let packages = [
            "6.1.0-9-cloud-amd64",
            "6.1.0-59-cloud-amd64",
            "6.1.0-60-cloud-amd64-unsigned",
            "6.12-cloud-amd64",
            "6.12.99+deb13-cloud-amd64",
            "6.12.115+deb13.1-cloud-amd64",
            "6.12.115+deb13-cloud-amd64",
            "7.3.4+deb13-rt-amd64",
            "7.10.1+deb13-cloud-amd64",
            "7.3.4+deb13-cloud-amd64",
            "cloud-amd64",
        ]
        .map(|release| format!("linux-image-{release}"));
        let release = |name| {
            Debian::parse(name).unwrap().newest_release(Arch::X86_64, &packages).unwrap_or_else(|e| e.to_string())
        };
        assert_eq!(release("debian-6.1"), "6.1.0-59-cloud-amd64");
        assert_eq!(release("debian-6.12"), "6.12.115+deb13.1-cloud-amd64");
        assert_eq!(release("debian-latest"), "7.10.1+deb13-cloud-amd64");
        assert_eq!(release("debian-latest-rt"), "7.3.4+deb13-rt-amd64");
        assert_eq!(release("debian-6.1-rt"), "Debian does not offer debian-6.1-rt; it has debian-7.3-rt");
    }

    #[test]
    fn a_malformed_name_is_no_debian_kernel() {
        for name in ["debian-", "debian-7", "debian-7.3.4", "debian-rt", "debian-7.3-cloud", "7.3"] {
            assert_eq!(Debian::parse(name), None, "{name}");
        }
    }
}
