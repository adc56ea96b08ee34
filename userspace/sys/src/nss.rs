//! Lists users and groups through the name service switch.

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::{Mutex, PoisonError};

use isons_idmap::accounts::{Record, Table};
use nix::errno::Errno;

use crate::{Error, Result};

/// A directory's largest groups take megabytes, for their lists of members.
const MAX_RECORD_BYTES: usize = 64 << 20;

/// Every user of every source that lets itself be listed.
pub fn users() -> Result<Table> {
    static CURSOR: Mutex<()> = Mutex::new(());
    let _cursor = CURSOR.lock().unwrap_or_else(PoisonError::into_inner);
    // SAFETY: the mutex guards libc's one cursor, and `pw_name` points into the buffer.
    unsafe {
        libc::setpwent();
        let table = list(libc::getpwent_r, |user| (user.pw_name, user.pw_uid, Some(user.pw_gid)));
        libc::endpwent();
        table.map_err(|errno| Error::new("list the users", errno))
    }
}

/// Every group of every source that lets itself be listed.
pub fn groups() -> Result<Table> {
    static CURSOR: Mutex<()> = Mutex::new(());
    let _cursor = CURSOR.lock().unwrap_or_else(PoisonError::into_inner);
    // SAFETY: the mutex guards libc's one cursor, and `gr_name` points into the buffer.
    unsafe {
        libc::setgrent();
        let table = list(libc::getgrent_r, |group| (group.gr_name, group.gr_gid, None));
        libc::endgrent();
        table.map_err(|errno| Error::new("list the groups", errno))
    }
}

/// # Safety
///
/// `next` must behave as `getpwent_r` does, and `fields` must return a name from its record.
unsafe fn list<T>(
    next: unsafe extern "C" fn(*mut T, *mut c_char, usize, *mut *mut T) -> c_int,
    fields: impl Fn(&T) -> (*mut c_char, u32, Option<u32>),
) -> nix::Result<Table> {
    let mut table = Table::default();
    let mut buffer: Vec<c_char> = vec![0; 16 << 10];
    loop {
        let (mut record, mut found) = (MaybeUninit::uninit(), ptr::null_mut());
        let (strings, length) = (buffer.as_mut_ptr(), buffer.len());
        // SAFETY: every pointer is to memory of ours, of the stated size.
        let status = unsafe { next(record.as_mut_ptr(), strings, length, &raw mut found) };
        // SAFETY: `found` is null, or points to the record that the call filled in.
        match (status, unsafe { found.as_ref() }) {
            (0, Some(found)) => {
                let (name, id, gid) = fields(found);
                if !name.is_null() {
                    // SAFETY: a C string that lasts until the next call.
                    let name = unsafe { CStr::from_ptr(name) }.to_bytes();
                    table.push(Record { name, id, gid });
                }
            }
            (0 | libc::ENOENT, _) => return Ok(table),
            (libc::ERANGE, _) if length < MAX_RECORD_BYTES => buffer.resize(length * 2, 0),
            (status, _) => return Err(Errno::from_raw(status)),
        }
    }
}
