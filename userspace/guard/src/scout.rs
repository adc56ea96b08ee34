//! Finds addresses in the running kernel, with programs that are attached only for that.

use std::fs::{self, File};
use std::path::Path;

use aya::maps::{Array, HashMap};
use aya::{Btf, Ebpf};
use isons_bpf::{Attached, Attempt};
use isons_ebpf_common::Landmarks;
use isons_sys::ns::UserNs;

use crate::requests::{self, in_new_namespace};
use crate::{Error, Result, Unsupported};

pub(crate) static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/scout.bpf.o"));

/// How many other words that point to the current task are passed over.
const MAX_DECOYS: usize = 32;
/// A semaphore remembers its last reader until another task reads, so it can pass for the lock in one round by chance.
const ROUNDS: usize = 4;

/// It answers only the thread that loaded it.
pub(crate) struct Scout(pub(crate) Ebpf);

impl Scout {
    /// The lock is the word that points to this thread while it writes a map, and not while it opens `setgroups`,
    /// which asks the same question without the lock.
    pub(crate) fn find_landmarks(&mut self, btf: &Btf) -> Result<Landmarks> {
        let _program = Attached::new(&mut self.0, "isons_find_lock", "capable", btf)?;
        let mut from = 0;
        for _ in 0..MAX_DECOYS {
            let found = self.search(from, requests::run_programs)?;
            if found.initial_ns == 0 {
                return Err(unheard());
            } else if found.lock_owner == 0 {
                break;
            }
            if self.is_the_lock(found.lock_owner)? {
                return Ok(found);
            }
            from = found.lock_owner + 8;
        }
        Err(Unsupported::Unproven("it takes no lock that the guard can find").into())
    }

    fn is_the_lock(&mut self, word: u64) -> Result<bool> {
        let open_setgroups = |process: &Path| File::options().write(true).open(process.join("setgroups")).map(drop);
        let control = || Ok(in_new_namespace(open_setgroups)?.to("open a namespace's setgroups")?);
        for _ in 0..ROUNDS {
            if self.search(word, control)?.lock_owner == word
                || self.search(word, requests::run_programs)?.lock_owner != word
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn search(&mut self, from: u64, ask: impl FnOnce() -> Result<()>) -> Result<Landmarks> {
        let action = "look for the kernel's lock on id maps";
        let mut answer: Array<_, Landmarks> = isons_bpf::map(&mut self.0, "LANDMARKS").to(action)?;
        answer.set(0, Landmarks { initial_ns: 0, lock_owner: from }, 0).to(action)?;
        ask()?;
        Ok(answer.get(&0, 0).to(action)?)
    }

    /// A function that gives the address of an open namespace, by its inode.
    pub(crate) fn locator(&mut self, btf: &Btf) -> Result<impl FnMut(u32, &UserNs) -> Option<u64>> {
        let program = Attached::new(&mut self.0, "isons_locate", "file_ioctl", btf)?;
        let mut located: HashMap<_, u32, u64> = isons_bpf::map(&mut self.0, "LOCATED").to("open the scout's table")?;
        Ok(move |inode: u32, open: &UserNs| {
            let _attached_meanwhile = &program;
            // The program answers this question with the namespace's address.
            let address = open.owner().ok().and_then(|_| located.get(&inode, 0).ok());
            let _ = located.remove(&inode);
            address
        })
    }
}

/// Why a program that is attached did not answer.
pub(crate) fn unheard() -> Error {
    // It knows the loader by its id on the host.
    if !fs::read_link("/proc/self/ns/pid").is_ok_and(|link| link.as_os_str() == "pid:[4026531836]") {
        Error::Contained
    } else if isons_sys::lsm::Modules::active().is_none() {
        Unsupported::LsmInactive(String::new()).into()
    } else {
        Error::SelfTest
    }
}
