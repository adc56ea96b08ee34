//! The checks of `isons doctor` on whether the host has ids to give out, and the means to give them.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

pub use isons_doctor::{Check, Mode, Outcome, Report, Status};
use isons_idmap::{Kind, Printable};
use nix::sys::statvfs::{FsFlags, statvfs};

use crate::{Error, Host, SubidSource};

/// `subid check` shows the rest.
const SHOWN_FINDINGS: usize = 10;

/// The checks of the kernel and of the ids, without those that need the guard's or a runtime's own code.
///
/// The caller must have only one thread, since one check forks.
pub fn examine(host: &Host) -> Report {
    Report::new(isons_doctor::kernel_checks(host).into_iter().chain(checks(host)).collect())
}

/// The checks of the ids alone.
pub fn checks(host: &Host) -> Vec<Check> {
    let checks = [
        ("shadow", shadow(host)),
        ("newuidmap", helpers(host)),
        ("subid-source", source(host)),
        ("subid", subid(host)),
        ("accounts", accounts(host)),
        ("pool", pool(host)),
        ("store", store(host)),
        ("broker", broker(host)),
    ];
    let kubelet = crate::kubelet::check(host).map(|it| ("kubelet", it.unwrap_or_else(|e| failed(Status::Unknown, e))));
    checks.into_iter().chain(kubelet).map(|(name, outcome)| Check { name, outcome }).collect()
}

impl isons_doctor::Files for Host {
    fn is_live(&self) -> bool {
        self.is_live()
    }

    fn locate(&self, file: &Path) -> Option<PathBuf> {
        self.resolve(file).ok()
    }

    fn text(&self, file: &Path) -> Option<String> {
        self.read_text(file)
    }
}

fn failed(status: Status, error: Error) -> Outcome {
    let (cause, fix) = error.into_parts();
    Outcome::new(status, cause, Some(fix).filter(|fix| !fix.is_empty()))
}

fn shadow(host: &Host) -> Outcome {
    match host.has_shadow() {
        Ok(true) => Outcome::ok("subuid, subgid, newuidmap and newgidmap are all there"),
        Ok(false) => Outcome::ok("none of subuid, subgid, newuidmap and newgidmap is there"),
        Err(error) => failed(Status::Fault, error),
    }
}

fn helpers(host: &Host) -> Outcome {
    for program in ["newuidmap", "newgidmap"] {
        let Some(path) = host.find_program(program) else {
            return Outcome::missing(
                format_args!("there is no {program}"),
                "install the package `uidmap` (Debian) or `shadow-utils` (Fedora)",
            );
        };
        let shown = Printable::path(&path);
        if !is_privileged(&path) {
            return Outcome::missing(
                format_args!("{shown} is not setuid root and has no file capabilities"),
                "reinstall its package",
            );
        }
        if host.is_live() && statvfs(&path).is_ok_and(|mount| mount.flags().contains(FsFlags::ST_NOSUID)) {
            return Outcome::missing(format_args!("{shown} is on a nosuid mount"), "remount it with `suid`");
        }
    }
    match Vec::from_iter([Kind::Uid, Kind::Gid].into_iter().filter_map(|kind| host.symlink_warning(kind))).join("\n") {
        warnings if warnings.is_empty() => Outcome::ok("newuidmap and newgidmap are privileged"),
        warnings => Outcome::missing(warnings, "keep the entries in plain files in /etc"),
    }
}

fn is_privileged(program: &Path) -> bool {
    let setuid_root = |file: fs::Metadata| file.uid() == 0 && file.mode() & nix::libc::S_ISUID != 0;
    fs::metadata(program).is_ok_and(setuid_root)
        || rustix::fs::getxattr(program, "security.capability", &mut [0; 64]).is_ok()
}

fn source(host: &Host) -> Outcome {
    let source = host.subid_source();
    match (&source, source.warning()) {
        (_, None) => Outcome::ok("subordinate ids come from subuid and subgid"),
        (SubidSource::Ignored(..), Some(cause)) => Outcome::missing(cause, "put that right, or write `subid: files`"),
        (_, Some(detail)) => Outcome::ok(detail),
    }
}

fn accounts(host: &Host) -> Outcome {
    match host.account_warnings().first() {
        None => Outcome::ok("passwd and group are plain text"),
        Some(warning) => failed(Status::Fault, Error::new(warning)),
    }
}

fn subid(host: &Host) -> Outcome {
    let check = match host.check() {
        Ok(check) => check,
        Err(error) => return failed(Status::Fault, error),
    };
    let analysis = check.analysis();
    let mut faults = analysis.findings().filter(|finding| finding.is_fault()).peekable();
    if faults.peek().is_none() {
        return Outcome::ok("`isons subid check` finds no fault");
    }
    let mut detail = String::new();
    for fault in faults.by_ref().take(SHOWN_FINDINGS) {
        let _ = writeln!(detail, "{}:{}: {fault}", host.subid_shown(fault.kind), fault.line);
    }
    if let more @ 1.. = faults.count() {
        let _ = writeln!(detail, "and {more} more");
    }
    Outcome::fault(detail.trim_end(), "`isons subid check` gives the next step for each")
}

fn pool(host: &Host) -> Outcome {
    if host.has_shadow().is_err() {
        return Outcome::unknown("it depends on shadow's set-up");
    }
    match host.subid_files().and_then(|files| host.pools(&files)) {
        Ok(pools) => {
            let uids = pools.uid.ids().total();
            let gids = pools.gid.ids().total();
            let source = pools.owner.map_or("built in".to_owned(), |owner| format!("of {owner}"));
            Outcome::ok(format_args!("{uids} uids and {gids} gids, {source}"))
        }
        Err(error) => failed(Status::Missing, error),
    }
}

fn store(host: &Host) -> Outcome {
    let examine = || {
        let mut ranges = host.stored()?;
        let count = ranges.len();
        let hidden = crate::conflicts::namesakes(&ranges);
        host.released()?;
        // A host need not have a pool, which another check reports.
        ranges.extend(host.default_range());
        hidden.into_iter().chain(host.conflicts(&ranges)?).next().map_or(Ok(count), Err)
    };
    match examine() {
        Ok(count) => Outcome::ok(format_args!("named ranges: {count}")),
        Err(error) => failed(Status::Fault, error),
    }
}

fn broker(host: &Host) -> Outcome {
    const SOCKET: &str = "run/isons/broker";
    let file = host.resolve(SOCKET).ok().and_then(|path| fs::metadata(path).ok());
    match file.is_some_and(|file| file.file_type().is_socket()) {
        true => Outcome::ok(format_args!("/{SOCKET} is a socket")),
        false => Outcome::missing(
            format_args!("there is no socket at /{SOCKET}"),
            "`systemctl enable --now isons-daemon.socket`, or run `isons daemon`",
        ),
    }
}
