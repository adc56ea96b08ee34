//! Takes turns with systemd-nsresourced, which lends from the same ids.

use std::fs::{File, TryLockError};
use std::thread;
use std::time::{Duration, Instant};

use isons_sys::{Call as _, unless_missing};
use nix::errno::Errno;

use crate::refusal::{Refusal, Result};

/// It holds this from before it asks userdb about a range until it has written the maps.
const LOCK: &str = "/run/systemd/nsresource/registry/lock";
const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(2);

/// Waits until the call that it is serving, if any, is done. Returns whether it has ever served one.
///
/// The lock is not kept, because nsresourced calls the broker while it holds it.
pub(crate) fn await_its_call() -> Result<bool> {
    let Some(lock) = unless_missing(File::open(LOCK)).to(format_args!("open {LOCK}"))? else { return Ok(false) };
    let deadline = Instant::now() + PATIENCE;
    loop {
        match lock.try_lock_shared() {
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => thread::sleep(PAUSE),
            Err(TryLockError::WouldBlock) => {
                let reason = format!("systemd-nsresourced does not let go of {LOCK}\n  help: restart that service");
                return Err(Refusal::system(Errno::EBUSY, reason));
            }
            locked => {
                return Ok(locked.map(|()| true).map_err(std::io::Error::from).to(format_args!("lock {LOCK}"))?);
            }
        }
    }
}
