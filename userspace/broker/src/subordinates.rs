//! Which subuid entry a uid belongs to. Whoever has an entry can connect as each of its ids.

use std::fs;
use std::os::unix::fs::MetadataExt;

use isons_idmap::{Id, IdRange, Uids};
use isons_ranges::Host;

#[derive(Default)]
pub(crate) struct Subordinates {
    /// The file's inode and change time when it was read.
    stamp: Option<(u64, i64, i64)>,
    /// In ascending order.
    entries: Vec<IdRange<Uids>>,
}

impl Subordinates {
    /// The first id of the entry that has `uid`. Root is in none.
    pub(crate) fn entry_of(&mut self, uid: u32) -> Option<u32> {
        let stat = fs::metadata("/etc/subuid").ok().filter(|_| uid != 0)?;
        let stamp = Some((stat.ino(), stat.ctime(), stat.ctime_nsec()));
        if self.stamp != stamp {
            // A file that cannot be read stops every allocation, which is where that is reported.
            let files = Host::new(None).and_then(|host| host.subid_files()).ok()?;
            self.entries = files.uid.entries().filter_map(|entry| entry.range()).collect();
            self.entries.sort_unstable_by_key(|entry| entry.start());
            self.stamp = stamp;
        }
        let entry = self.entries.iter().find(|entry| entry.contains(Id::new(uid)))?;
        Some(entry.start().get())
    }
}
