//! shadow's locks, taken in shadow's order, so that isons and `usermod` take turns.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{process, thread};

use isons_idmap::Printable;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::libc;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::error::OnFile;
use crate::replace::{create_afresh, with_suffix};
use crate::{Error, Host, Result};

/// As long as `lckpwdf` waits.
const PATIENCE: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(5);

/// The right to change `subuid` and `subgid`.
pub(crate) struct ShadowLock {
    // Dropped in this order: shadow tries a file's lock only once after `lckpwdf`.
    _files: [FileLock; 2],
    _passwords: File,
}

impl ShadowLock {
    pub(crate) fn take(host: &Host) -> Result<Self> {
        let deadline = Instant::now() + PATIENCE;
        let etc = host.resolve("etc")?;
        let passwords = lock_passwords(&etc.join(".pwd.lock"), deadline)?;
        let uids = FileLock::take(&etc.join("subuid"), deadline)?;
        let gids = FileLock::take(&etc.join("subgid"), deadline)?;
        Ok(Self { _files: [uids, gids], _passwords: passwords })
    }
}

/// Opens a file that exists only to be locked. Others cannot open it, so they cannot hold it.
pub(crate) fn open_lock_file(path: &Path) -> Result<File> {
    let mut options = File::options();
    options.write(true).create(true).mode(0o600);
    options.custom_flags((OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK).bits());
    options.open(path).on("lock", path)
}

/// The lock of `lckpwdf`. That function is not called, because it knows no other root and
/// takes over SIGALRM.
fn lock_passwords(path: &Path, deadline: Instant) -> Result<File> {
    let file = open_lock_file(path)?;
    let whole_file =
        libc::flock { l_type: libc::F_WRLCK as _, l_whence: libc::SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 };
    loop {
        match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole_file)) {
            Err(Errno::EAGAIN | Errno::EACCES) => wait(path, "another program", deadline)?,
            locked => return locked.map(|_| file).on("lock", path),
        }
    }
}

/// `FILE.lock`, which holds its owner's pid.
struct FileLock(PathBuf);

impl FileLock {
    fn take(file: &Path, deadline: Instant) -> Result<Self> {
        let lock = with_suffix(file, ".lock");
        // One name will do, since the lock on the passwords keeps other copies of isons out.
        let draft = with_suffix(file, ".isons");
        let taken = create_afresh(&draft)
            .and_then(|mut draft| {
                draft.write_all(format!("{}\0", process::id()).as_bytes())?;
                // An empty lock left by a power cut would stop shadow until someone removed it.
                draft.sync_data()
            })
            .on("write", &draft)
            .and_then(|()| link_when_free(&draft, &lock, deadline));
        let _ = fs::remove_file(&draft);
        taken.map(|()| Self(lock))
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // If this fails, the next writer finds that our pid is gone.
        let _ = fs::remove_file(&self.0);
    }
}

fn link_when_free(draft: &Path, lock: &Path, deadline: Instant) -> Result<()> {
    loop {
        match fs::hard_link(draft, lock) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            linked => return linked.on("lock", lock),
        }
        match holder(lock)? {
            None => {}
            Some(pid) if pid == Pid::this() || kill(pid, None) == Err(Errno::ESRCH) => {
                fs::remove_file(lock).on("remove the stale lock", lock)?;
            }
            Some(pid) => wait(lock, &format!("pid {pid}"), deadline)?,
        }
    }
}

/// The pid in `lock`, or `None` if it has been released meanwhile.
fn holder(lock: &Path) -> Result<Option<Pid>> {
    let read = fs::symlink_metadata(lock).and_then(|metadata| {
        let plausible = metadata.is_file() && metadata.len() < 32;
        if plausible { fs::read(lock) } else { Ok(Vec::new()) }
    });
    let bytes = match read {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read.on("read", lock)?,
    };
    match String::from_utf8_lossy(&bytes).trim_end_matches(['\0', '\n']).parse() {
        Ok(pid @ 1..) => Ok(Some(Pid::from_raw(pid))),
        _ => Err(Error::new(format_args!("the lock {} holds no pid", Printable::path(lock)))
            .help("if no other program is changing accounts, delete it")),
    }
}

fn wait(lock: &Path, holder: &str, deadline: Instant) -> Result<()> {
    if Instant::now() >= deadline {
        let (lock, seconds) = (Printable::path(lock), PATIENCE.as_secs());
        return Err(Error::new(format_args!("{holder} still holds the lock {lock} after {seconds} seconds"))
            .help("run it again when that program has finished; nothing was changed"));
    }
    thread::sleep(POLL);
    Ok(())
}
