//! Has the programs work on their tables, which they do only under the kernel's lock on id maps.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use aya::maps::{Array, MapData, Queue};
use isons_bpf::Attempt;
use isons_ebpf_common::{Note, Usage};

use crate::{Result, Unsupported};

/// Each prompt visits at least this many records.
const RECORDS_PER_PROMPT: u64 = 2048;

/// Calls `f` with the /proc directory of a process in a new namespace.
pub(crate) fn in_new_namespace<T>(f: impl FnOnce(&Path) -> T) -> Result<T> {
    Ok(isons_sys::blank::with_proc_dir(f).map_err(Unsupported::NoNamespace)?)
}

/// Makes the programs run, by a write that is malformed and so claims nothing.
pub(crate) fn prompt() -> Result<()> {
    match in_new_namespace(|process| fs::write(process.join("gid_map"), "\n"))? {
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        written => Ok(written.to("write to the map of a new namespace")?),
    }
}

/// The maps through which a generation takes requests.
pub(crate) struct Desk {
    pub(crate) usage: Array<MapData, Usage>,
    /// `None` for the programs of a release that takes no such requests.
    pub(crate) notes: Option<Queue<MapData, Note>>,
    /// `None` for those that look for notes at every write.
    pub(crate) bell: Option<Array<MapData, u64>>,
}

impl Desk {
    pub(crate) fn usage(&self) -> Result<Usage> {
        Ok(self.usage.get(&0, 0).to("read the guard's tables")?)
    }

    /// Returns once the programs have done what `notes` ask. There may be at most [`isons_ebpf_common::NOTES`].
    pub(crate) fn request(&mut self, notes: &[Note]) -> Result<()> {
        if let Some(queue) = &mut self.notes {
            notes.iter().try_for_each(|note| queue.push(note, 0)).to("leave a request for the guard")?;
        }
        if let Some(bell) = &mut self.bell {
            // Any number that it has not just shown will do, and another loader may ring at the same time.
            bell.set(0, fastrand::u64(..), 0).to("leave a request for the guard")?;
        }
        // This bounds the wait on a host where more requests keep coming.
        for _ in 0..self.usage()?.namespaces / RECORDS_PER_PROMPT + 8 {
            prompt()?;
            if self.usage()?.unsettled == 0 {
                break;
            }
        }
        Ok(())
    }
}
