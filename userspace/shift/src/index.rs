//! A hash table in a temporary file, so that resuming needs no more memory than starting.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::tree::Key;

const SLOT_BYTES: u64 = 32;

/// Finds where each record is in the journal. That is never at 0, which marks a free slot.
pub(crate) struct Index {
    file: File,
    slots: u64,
    hasher: RandomState,
}

impl Index {
    /// Takes at most `capacity` keys.
    pub(crate) fn new(directory: &Path, capacity: u64) -> io::Result<Self> {
        let (file, slots) = (tempfile::tempfile_in(directory)?, capacity * 2 + 1);
        file.set_len(slots * SLOT_BYTES)?;
        Ok(Self { file, slots, hasher: RandomState::new() })
    }

    pub(crate) fn insert(&mut self, key: Key, offset: u64) -> io::Result<()> {
        let words = [key.device, key.inode, key.birth, offset];
        self.file.write_all_at(words.map(u64::to_ne_bytes).as_flattened(), self.probe(key)?.0 * SLOT_BYTES)
    }

    pub(crate) fn get(&self, key: Key) -> io::Result<Option<u64>> {
        Ok(self.probe(key)?.1)
    }

    /// The slot that holds `key`, or the free one where it belongs.
    fn probe(&self, key: Key) -> io::Result<(u64, Option<u64>)> {
        let mut slot = self.hasher.hash_one(key) % self.slots;
        loop {
            let mut words = [[0; 8]; 4];
            self.file.read_exact_at(words.as_flattened_mut(), slot * SLOT_BYTES)?;
            let [device, inode, birth, offset] = words.map(u64::from_ne_bytes);
            if offset == 0 || key == (Key { device, inode, birth }) {
                return Ok((slot, (offset != 0).then_some(offset)));
            }
            slot = (slot + 1) % self.slots;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_index_finds_each_key_and_no_later_inode_with_its_number() {
        let mut index = Index::new(&std::env::temp_dir(), 500).unwrap();
        let key = |inode, birth| Key { device: 0, inode, birth };
        let place = |inode: u64| inode + 1;
        (0..500).for_each(|inode| index.insert(key(inode, 7), place(inode)).unwrap());
        for inode in 0..500 {
            assert_eq!(index.get(key(inode, 7)).unwrap(), Some(place(inode)));
            assert_eq!(index.get(key(inode, 8)).unwrap(), None);
        }
    }
}
