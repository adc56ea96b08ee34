//! Proves on the running kernel that a generation admits a free map and refuses one that overlaps.
//!
//! Both maps are of the loader's own gid, which claims nothing as a rule. The generation on trial makes an exception
//! for this thread, so the trial needs no free id, and a guard that is in force meanwhile takes no notice of it.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use aya::maps::{Array, MapData};
use isons_bpf::Attempt;
use nix::unistd::{getegid, gettid};

use crate::requests::{RequestMaps, in_new_namespace};
use crate::{Result, Unsupported, scout};

pub(crate) fn run(tester: &mut Array<MapData, u32>, requests: &RequestMaps) -> Result<()> {
    let action = "try the guard out";
    let write = |process: &Path| fs::write(process.join("gid_map"), format!("0 {} 1", getegid()));
    tester.set(0, gettid().as_raw().cast_unsigned(), 0).to(action)?;
    let (free, overlapping) = in_new_namespace(|holder| (write(holder), in_new_namespace(write)))?;
    tester.set(0, 0, 0).to(action)?;

    if requests.usage()?.passes == 0 {
        return Err(scout::unheard());
    }
    let fault = match (free.map_err(|error| error.kind()), overlapping?.map_err(|error| error.kind())) {
        (Ok(()), Err(ErrorKind::PermissionDenied)) => return Ok(()),
        (Ok(()), _) => "a test map that overlaps was not refused",
        (Err(_), _) => "a test map that is free was refused",
    };
    Err(Unsupported::Unproven(fault).into())
}
