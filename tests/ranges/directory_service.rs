//! A directory service in one library: a libsubid plug-in, and an NSS module that finds accounts but lists none.
//!
//! Its records are the lines of `/etc/directory`. Without that file, it is down.
//!
//! ```text
//! user NAME UID GID      member NAME GID
//! uids NAME START COUNT  gids NAME START COUNT
//! ```

#![expect(clippy::missing_safety_doc, reason = "each function has the contract of its C interface")]

use std::ffi::{CStr, c_char, c_int, c_long, c_ulong, c_void};

const SUBID_UNKNOWN_USER: c_int = 1;
const SUBID_UNREACHABLE: c_int = 2;
const NSS_NOT_FOUND: c_int = 0;
const NSS_FOUND: c_int = 1;

unsafe extern "C" {
    safe fn calloc(count: usize, size: usize) -> *mut c_void;
    fn free(memory: *mut c_void);
}

/// `struct passwd`.
#[repr(C)]
pub struct Passwd {
    name_and_password: [*const c_char; 2],
    uid_and_gid: [u32; 2],
    gecos_home_and_shell: [*const c_char; 3],
}

/// A name, and the numbers after it.
type Record = (String, [c_ulong; 2]);

fn records(sort: &str) -> Option<Vec<Record>> {
    let record = |line: &str| {
        let mut words = line.strip_prefix(sort)?.split_whitespace();
        Some((words.next()?.to_owned(), [(); 2].map(|()| words.next().and_then(|it| it.parse().ok()).unwrap_or(0))))
    };
    Some(std::fs::read_to_string("/etc/directory").ok()?.lines().map(str::trim).filter_map(record).collect())
}

fn ranges(id_type: c_int) -> Option<Vec<Record>> {
    records(if id_type == 1 { "uids" } else { "gids" })
}

unsafe fn numbers_of(name: *const c_char, records: Vec<Record>) -> Vec<[c_ulong; 2]> {
    // SAFETY: every caller of the library passes names as C strings.
    let name = unsafe { CStr::from_ptr(name) }.to_bytes();
    records.into_iter().filter(|record| record.0.as_bytes() == name).map(|record| record.1).collect()
}

fn hand_over<T: Copy>(items: &[T], array: &mut *mut T, count: &mut c_int) -> c_int {
    (*array, *count) = (calloc(items.len() + 1, size_of::<T>()).cast(), items.len() as c_int);
    // SAFETY: the new array has room for them.
    unsafe { array.copy_from(items.as_ptr(), items.len()) };
    0
}

/// As with SSSD, an extent has to lie within one range.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shadow_subid_has_range(
    owner: *const c_char,
    start: c_ulong,
    count: c_ulong,
    id_type: c_int,
    has: &mut bool,
) -> c_int {
    let Some(ranges) = ranges(id_type) else { return SUBID_UNREACHABLE };
    // SAFETY: the interface's contract.
    *has = unsafe { numbers_of(owner, ranges) }
        .iter()
        .any(|&[first, size]| first <= start && start + count <= first + size);
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn shadow_subid_list_owner_ranges(
    owner: *const c_char,
    id_type: c_int,
    array: &mut *mut [c_ulong; 2],
    count: &mut c_int,
) -> c_int {
    // SAFETY: the interface's contract.
    match ranges(id_type).map(|ranges| unsafe { numbers_of(owner, ranges) }) {
        None => SUBID_UNREACHABLE,
        Some(owned) if owned.is_empty() => SUBID_UNKNOWN_USER,
        Some(owned) => hand_over(&owned, array, count),
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn shadow_subid_find_subid_owners(
    id: c_ulong,
    id_type: c_int,
    array: &mut *mut u32,
    count: &mut c_int,
) -> c_int {
    let Some((ranges, users)) = ranges(id_type).zip(records("user")) else { return SUBID_UNREACHABLE };
    let owns = |user: &&Record| {
        ranges.iter().any(|(name, [first, size])| *name == user.0 && (*first..first + size).contains(&id))
    };
    hand_over(&Vec::from_iter(users.iter().filter(owns).map(|(_, [uid, _])| *uid as u32)), array, count)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn shadow_subid_free(memory: *mut c_void) {
    // SAFETY: it came from `hand_over`.
    unsafe { free(memory) }
}

fn find_user(wanted: impl Fn(&Record) -> bool, user: &mut Passwd) -> c_int {
    let Some((name, ids)) = records("user").into_iter().flatten().find(wanted) else { return NSS_NOT_FOUND };
    // Leaked, in place of a copy into the caller's buffer.
    user.name_and_password = [(name + "\0").leak().as_ptr().cast(), c"*".as_ptr()];
    user.uid_and_gid = ids.map(|id| id as u32);
    user.gecos_home_and_shell = [c"", c"/tmp", c"/bin/sh"].map(CStr::as_ptr);
    NSS_FOUND
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn _nss_lab_getpwnam_r(
    name: *const c_char,
    user: &mut Passwd,
    _: *mut c_char,
    _: usize,
    _: *mut c_int,
) -> c_int {
    // SAFETY: the interface's contract.
    find_user(|record| record.0.as_bytes() == unsafe { CStr::from_ptr(name) }.to_bytes(), user)
}

/// It lists nobody, but asks the directory all the same, and so waits for as long as a FIFO in that place has no writer.
#[unsafe(no_mangle)]
pub extern "C" fn _nss_lab_setpwent(_: c_int) -> c_int {
    records("user");
    NSS_FOUND
}

#[unsafe(no_mangle)]
pub extern "C" fn _nss_lab_getpwent_r(_: &mut Passwd, _: *mut c_char, _: usize, _: *mut c_int) -> c_int {
    NSS_NOT_FOUND
}

#[unsafe(no_mangle)]
pub extern "C" fn _nss_lab_getpwuid_r(uid: u32, user: &mut Passwd, _: *mut c_char, _: usize, _: *mut c_int) -> c_int {
    find_user(|record| record.1[0] == uid.into(), user)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn _nss_lab_initgroups_dyn(
    name: *const c_char,
    _: u32,
    length: &mut c_long,
    capacity: &mut c_long,
    groups: &mut *mut u32,
    _: c_long,
    _: *mut c_int,
) -> c_int {
    // SAFETY: the interface's contract. The array is written only below its capacity.
    unsafe {
        for [gid, _] in
            numbers_of(name, records("member").unwrap_or_default()).into_iter().take((*capacity - *length) as usize)
        {
            groups.offset(*length as isize).write(gid as u32);
            *length += 1;
        }
    }
    NSS_FOUND
}
