//! Downloads from Debian's suites, whichever of them this machine runs.
//!
//! apt gets sources, lists and a package database of its own in the cache, so nothing here needs root or changes
//! what the system would install. It still takes proxies and credentials from the system's configuration.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::cache;
use crate::process::Run;
use crate::setup::{self, Need};

const SUITES: [&str; 3] = ["bookworm", "trixie", "trixie-backports"];
const SECURITY_SUITES: [&str; 2] = ["bookworm-security", "trixie-security"];
pub(crate) const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
/// The archive drops a version when the next one arrives, so old lists lead nowhere.
const LISTS_LAST: Duration = Duration::from_secs(3600);

/// A downloaded package.
pub(crate) struct Package {
    pub(crate) deb: PathBuf,
    pub(crate) version: String,
}

/// The package `request`, which is `NAME` for the newest version in any suite, `NAME/SUITE` or `NAME=VERSION`.
///
/// Once it is in the cache, the same request gives the same package with no call to apt, until `setup --refresh`.
pub(crate) fn package(arch: Arch, request: &str) -> Result<Package> {
    let entry = cache::named("packages", &arch.qualify(request), || {
        let archive = Archive::open(arch)?;
        let (name, version) = (archive.field(request, "Package")?, archive.field(request, "Version")?);
        let exact = format!("{name}={version}");
        cache::entry("packages", &cache::key([arch.qualify(&exact)]), |entry| {
            for deb in archive.download(&[&exact], entry)? {
                fs::rename(deb, entry.join("package.deb"))?;
            }
            Ok(fs::write(entry.join("version"), version)?)
        })
    })?;
    Ok(Package { deb: entry.join("package.deb"), version: fs::read_to_string(entry.join("version"))? })
}

/// A directory that holds the files of the packages `requests`, which are as for [`package`].
pub(crate) fn unpacked(arch: Arch, requests: &[&str]) -> Result<PathBuf> {
    cache::named("unpacked", &arch.qualify(&requests.join(" ")), || {
        let debs = requests.iter().map(|request| Ok(package(arch, request)?.deb)).collect::<Result<Vec<_>>>()?;
        cache::entry("unpacked", &cache::key(debs.iter().map(|deb| deb.as_os_str().as_encoded_bytes())), |entry| {
            debs.iter()
                .try_for_each(|deb| Command::new("dpkg-deb").arg("--extract").args([deb, entry]).read().map(drop))
        })
    })
}

/// A line of `sources.list` for a suite of the system's Debian mirror.
pub(crate) fn source_line(suite: &str) -> Result<String> {
    Ok(line(&Mirrors::find()?.main, suite))
}

fn line(uri: &str, suite: &str) -> String {
    format!("deb [signed-by={KEYRING} target=Packages] {uri} {suite} main\n")
}

/// The suites' package lists, which are fresh and locked while this value lives.
pub(crate) struct Archive {
    config: PathBuf,
    _lock: File,
}

impl Archive {
    /// Updates the lists unless they are recent.
    pub(crate) fn open(arch: Arch) -> Result<Self> {
        setup::need(&[Need::DOWNLOADS])?;
        let directory = cache::root()?.join(arch.qualify("apt"));
        let _lock = cache::lock(&directory.with_added_extension("lock"))?;
        let archive = Self { config: directory.join("apt.conf"), _lock };
        let stamp = directory.join("updated");
        let age = stamp.metadata().and_then(|stamp| stamp.modified()).ok().and_then(|time| time.elapsed().ok());
        if age.is_none_or(|age| age > LISTS_LAST) {
            for name in ["lists/partial", "archives/partial", "empty"] {
                fs::create_dir_all(directory.join(name))?;
            }
            fs::write(directory.join("status"), "")?;
            fs::write(directory.join("sources.list"), Mirrors::find()?.sources())?;
            fs::write(&archive.config, config(&directory, arch)?)?;
            archive.command("apt-get").args(["update", "--error-on=any"]).step("Reading Debian's package lists")?;
            fs::write(stamp, "")?;
        }
        Ok(archive)
    }

    /// The names of the packages that start with `prefix`.
    pub(crate) fn names(&self, prefix: &str) -> Result<Vec<String>> {
        Ok(self.command("apt-cache").args(["pkgnames", prefix]).read()?.lines().map(Into::into).collect())
    }

    /// A field of the package's control file, which is empty if the package does not have it.
    pub(crate) fn field(&self, request: &str, field: &str) -> Result<String> {
        let missing = || format!("Debian has no package {request} in {}", SUITES.join(", "));
        let record = self.command("apt-cache").args(["show", "--no-all-versions", request]).read();
        let record = record.with_context(missing)?;
        ensure!(!record.is_empty(), missing());
        let value = record.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": "));
        Ok(value.unwrap_or_default().to_owned())
    }

    /// Downloads packages, without what they depend on, into the empty `directory`.
    pub(crate) fn download(&self, requests: &[&str], directory: &Path) -> Result<Vec<PathBuf>> {
        let label = format!("Downloading {}", requests.join(", "));
        self.command("apt-get").arg("download").args(requests).current_dir(directory).step(&label)?;
        fs::read_dir(directory)?.map(|file| Ok(file?.path())).collect()
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.arg("--config-file").arg(&self.config).env("LC_ALL", "C");
        command
    }
}

fn config(directory: &Path, arch: Arch) -> Result<String> {
    let at = directory.to_str().filter(|path| !path.contains(['"', '\n']));
    let at = at.with_context(|| format!("apt cannot work in {directory:?}; set ISONS_CACHE to a plainer path"))?;
    // Backports count as much as any other suite, and the system's hooks have no business with these lists.
    Ok(format!(
        r#"Dir::Etc::SourceList "{at}/sources.list";
Dir::Etc::SourceParts "{at}/empty";
Dir::Etc::Preferences "{at}/status";
Dir::Etc::PreferencesParts "{at}/empty";
Dir::State::Lists "{at}/lists";
Dir::State::Status "{at}/status";
Dir::Cache "{at}";
Dir::Cache::pkgcache "pkgcache.bin";
Dir::Cache::srcpkgcache "";
Acquire::GzipIndexes "false";
Acquire::Retries "3";
APT::Default-Release "/./";
#clear APT::Update;
#clear APT::Architectures;
APT::Architecture "{}";
"#,
        arch.debian()
    ))
}

#[derive(Debug, PartialEq)]
struct Mirrors {
    main: String,
    security: Option<String>,
}

impl Mirrors {
    /// `$ISONS_DEBIAN_MIRROR`, or those that the system's apt uses.
    fn find() -> Result<Self> {
        if let Some(main) = std::env::var("ISONS_DEBIAN_MIRROR").ok().filter(|uri| !uri.is_empty()) {
            return Ok(Self { main, security: None });
        }
        let of_system = || {
            let listing = Command::new("apt-get").args(["indextargets", "--format", "$(LABEL)|$(REPO_URI)"]).read();
            listing.map(|listing| Self::among(&listing))
        };
        if let Some(mirrors) = of_system()? {
            return Ok(mirrors);
        }
        // Container images come without lists, and only the lists say whose an archive is.
        setup::update_package_lists()?;
        of_system()?.context("apt's sources name no Debian mirror\n  help: set ISONS_DEBIAN_MIRROR to the URL of one")
    }

    fn among(listing: &str) -> Option<Self> {
        let labelled = |label| listing.lines().find_map(|line| line.strip_prefix(label)).map(str::to_owned);
        Some(Self { main: labelled("Debian|")?, security: labelled("Debian-Security|") })
    }

    fn sources(&self) -> String {
        let main = SUITES.map(|suite| (&self.main, suite));
        let security = self.security.iter().flat_map(|uri| SECURITY_SUITES.map(|suite| (uri, suite)));
        main.into_iter().chain(security).map(|(uri, suite)| line(uri, suite)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_debians_own_archives_are_taken_for_mirrors() {
        let vendor = "Vendor|file:/vendor/\nDebian Backports|file:/backports/\n";
        assert_eq!(Mirrors::among(vendor), None);
        let mirrors = Mirrors::among(&format!("{vendor}Debian-Security|file:/security/\nDebian|file:/main/\n"));
        assert_eq!(mirrors, Some(Mirrors { main: "file:/main/".into(), security: Some("file:/security/".into()) }));
    }
}
