//! shadow's plug-ins for subordinate ids, which a `subid:` line in `nsswitch.conf` names.
//!
//! The interface is `struct subid_nss_ops` in shadow's `lib/prototypes.h`. libsubid is not used in between, because
//! it gives the same answer for an unknown user as for a directory that is down.

use std::ffi::{CStr, CString, c_char, c_int, c_ulong, c_void};
use std::{mem, ptr, slice};

use isons_idmap::{Kind, Printable};

/// The versions of libsubid that pass over a plug-in without `shadow_subid_free`.
const STRICT_LIBRARIES: [&CStr; 2] = [c"libsubid.so.5", c"libsubid.so.6"];

type HasRange = unsafe extern "C" fn(*const c_char, c_ulong, c_ulong, c_int, *mut bool) -> c_int;
type ListRanges = unsafe extern "C" fn(*const c_char, c_int, *mut *mut [c_ulong; 2], *mut c_int) -> c_int;
type FindOwners = unsafe extern "C" fn(c_ulong, c_int, *mut *mut libc::uid_t, *mut c_int) -> c_int;
type Free = unsafe extern "C" fn(*mut c_void);

/// A loaded plug-in. It stays loaded until the process ends.
#[derive(Debug)]
pub struct Plugin {
    has_range: HasRange,
    list_ranges: ListRanges,
    find_owners: FindOwners,
    free: Free,
}

/// Why a plug-in gave no answer.
#[derive(Debug, thiserror::Error)]
pub enum PluginError {
    /// shadow would use the files instead.
    #[error("{}", Printable::new(.0))]
    Unusable(String),
    /// Its directory is down.
    #[error("it cannot reach its directory")]
    Unreachable,
    /// It gave this status.
    #[error("it failed with status {0}")]
    Failed(c_int),
}

impl Plugin {
    /// Loads `libsubid_NAME.so`, under the conditions under which shadow does.
    pub fn load(name: &str) -> Result<Self, PluginError> {
        let file = format!("libsubid_{name}.so");
        let path = CString::new(file.clone()).ok().filter(|_| !name.contains('/') && name.len() <= 50);
        let library = open(&path.ok_or_else(|| PluginError::Unusable("that is no name for a plug-in".into()))?)?;
        let symbol = |name: &CStr| {
            // SAFETY: the handle is never closed, and `name` is a C string.
            let address = unsafe { libc::dlsym(library, name.as_ptr()) };
            let missing = || PluginError::Unusable(format!("{file} has no function {}", name.to_string_lossy()));
            Some(address).filter(|address| !address.is_null()).ok_or_else(missing)
        };
        let free = match symbol(c"shadow_subid_free") {
            Err(_) if STRICT_LIBRARIES.iter().all(|library| open(library).is_err()) => libc::free as *mut c_void,
            found => found?,
        };
        // SAFETY: shadow's interface gives the functions of these names these types.
        unsafe {
            Ok(Self {
                has_range: mem::transmute::<*mut c_void, HasRange>(symbol(c"shadow_subid_has_range")?),
                list_ranges: mem::transmute::<*mut c_void, ListRanges>(symbol(c"shadow_subid_list_owner_ranges")?),
                find_owners: mem::transmute::<*mut c_void, FindOwners>(symbol(c"shadow_subid_find_subid_owners")?),
                free: mem::transmute::<*mut c_void, Free>(free),
            })
        }
    }

    /// The start and count of each of a user's ranges, as `getsubids` lists them. An unknown user has none.
    pub fn ranges(&self, user: &[u8], kind: Kind) -> Result<Vec<[c_ulong; 2]>, PluginError> {
        let Ok(user) = CString::new(user) else { return Ok(Vec::new()) };
        // SAFETY: the arguments are as the interface wants them, and the call returns such an array.
        unsafe { self.collect(|array, count| (self.list_ranges)(user.as_ptr(), id_type(kind), array, count)) }
    }

    /// The uids of the users who have `id` in a range. Some plug-ins always fail at this.
    pub fn owners(&self, id: u32, kind: Kind) -> Result<Vec<u32>, PluginError> {
        // SAFETY: the arguments are as the interface wants them, and the call returns such an array.
        unsafe { self.collect(|array, count| (self.find_owners)(id.into(), id_type(kind), array, count)) }
    }

    /// The question that `newuidmap` asks about each extent.
    pub fn has_range(&self, user: &[u8], kind: Kind, start: u32, count: u32) -> Result<bool, PluginError> {
        let (Ok(user), mut has) = (CString::new(user), false) else { return Ok(false) };
        // SAFETY: both pointers are to memory of ours that outlasts the call.
        let status =
            unsafe { (self.has_range)(user.as_ptr(), start.into(), count.into(), id_type(kind), &raw mut has) };
        Ok(is_known(status)? && has)
    }

    /// # Safety
    ///
    /// If `call` succeeds, it must have stored null or an array from this plug-in, and the array's length.
    unsafe fn collect<T: Copy>(
        &self,
        call: impl FnOnce(*mut *mut T, *mut c_int) -> c_int,
    ) -> Result<Vec<T>, PluginError> {
        let (mut array, mut count) = (ptr::null_mut(), 0);
        if !is_known(call(&raw mut array, &raw mut count))? || array.is_null() {
            return Ok(Vec::new());
        }
        // SAFETY: the caller's promise. The array is ours to free, and is not used afterwards.
        unsafe {
            let items = slice::from_raw_parts(array, count.try_into().unwrap_or(0)).to_vec();
            (self.free)(array.cast());
            Ok(items)
        }
    }
}

fn open(library: &CStr) -> Result<*mut c_void, PluginError> {
    // SAFETY: the library is one that the system's own setuid programs load. After a failure, `dlerror` returns null
    // or a C string that lasts until this thread's next call.
    unsafe {
        let handle = libc::dlopen(library.as_ptr(), libc::RTLD_LAZY);
        if !handle.is_null() {
            return Ok(handle);
        }
        let reason = libc::dlerror().as_ref().map_or(library, |text| CStr::from_ptr(text));
        Err(PluginError::Unusable(reason.to_string_lossy().into_owned()))
    }
}

/// `enum subid_type`.
fn id_type(kind: Kind) -> c_int {
    match kind {
        Kind::Uid => 1,
        Kind::Gid => 2,
    }
}

/// From `enum subid_status`: whether the plug-in knows the user.
fn is_known(status: c_int) -> Result<bool, PluginError> {
    match status {
        0 => Ok(true),
        1 => Ok(false),
        2 => Err(PluginError::Unreachable),
        status => Err(PluginError::Failed(status)),
    }
}
