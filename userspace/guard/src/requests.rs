//! Has the programs work on their tables, which they do only under the kernel's lock on id maps.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use aya::maps::{Array, MapData, Queue};
use isons_bpf::Attempt;
use isons_ebpf_common::{Request, Usage};

use crate::{Result, Unsupported};

/// Each run of the programs visits at least this many records.
const RECORDS_PER_RUN: u64 = 2048;

/// Calls `f` with the /proc directory of a process in a new namespace.
pub(crate) fn in_new_namespace<T>(f: impl FnOnce(&Path) -> T) -> Result<T> {
    Ok(isons_sys::unmapped_ns::with_proc_dir(f).map_err(Unsupported::NoNamespace)?)
}

/// Makes the programs run, by a write that is malformed and so claims nothing.
pub(crate) fn run_programs() -> Result<()> {
    match in_new_namespace(|process| fs::write(process.join("gid_map"), "\n"))? {
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        written => Ok(written.to("write to the map of a new namespace")?),
    }
}

/// The maps through which a generation takes requests.
pub(crate) struct RequestMaps {
    pub(crate) usage: Array<MapData, Usage>,
    /// `None` for the programs of a release that takes no such requests.
    pub(crate) queue: Option<Queue<MapData, Request>>,
    /// Changed after each batch. `None` for programs that look at the queue at every write.
    pub(crate) stamp: Option<Array<MapData, u64>>,
}

impl RequestMaps {
    pub(crate) fn usage(&self) -> Result<Usage> {
        Ok(self.usage.get(&0, 0).to("read the guard's tables")?)
    }

    /// Returns once the programs have carried out `requests`. There may be at most [`isons_ebpf_common::MAX_REQUESTS`].
    pub(crate) fn send(&mut self, requests: &[Request]) -> Result<()> {
        if let Some(queue) = &mut self.queue {
            requests.iter().try_for_each(|request| queue.push(request, 0)).to("leave a request for the guard")?;
        }
        if let Some(stamp) = &mut self.stamp {
            // Any number that it has not just shown will do, and another loader may set one at the same time.
            stamp.set(0, fastrand::u64(..), 0).to("leave a request for the guard")?;
        }
        // This bounds the wait on a host where more requests keep coming.
        for _ in 0..self.usage()?.namespaces / RECORDS_PER_RUN + 8 {
            run_programs()?;
            if self.usage()?.unsettled == 0 {
                break;
            }
        }
        Ok(())
    }
}
